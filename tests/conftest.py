"""Settings and data that every folder of tests shares."""

import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from synthetic import simulated_network

import airkrige as ak

matplotlib.use("Agg")

# Derandomising seeds each test by its own name. Nothing may depend on how busy the machine is.
settings.register_profile(
    "repeatable", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")
os.environ["AIRKRIGE_PACE"] = "1"


def _shared_folder(name):
    root = os.environ.get("AIRKRIGE_DATA")
    if not root or not (folder := Path(root).expanduser() / name).is_dir():
        pytest.skip(f"AIRKRIGE_DATA does not name a folder that holds {name}/")
    return folder


@pytest.fixture(scope="session")
def piemonte():
    """The fitting network and the validation stations."""
    _shared_folder("piemonte")
    return ak.load_dataset("piemonte")


@pytest.fixture(scope="session")
def reference():
    """The folder of values on Piemonte that were computed apart from airkrige."""
    return _shared_folder("reference")


@pytest.fixture(scope="session")
def small():
    return simulated_network("C", stations=6, days=15)


@pytest.fixture(scope="session")
def fitted(small):
    """Model C, really sampled."""
    return ak.Model("C", small).fit(seed=1, progress=False)
