"""Settings and data that every folder of tests shares."""

import gc
import os
from collections import Counter
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from synthetic import simulated_network

import airkrige as ak

TESTS = Path(__file__).parent

matplotlib.use("Agg")
# The few graphs that are compiled to C run for less time than optimising them would take.
os.environ["PYTENSOR_FLAGS"] = "gcc__cxxflags=-O0," + os.environ.get("PYTENSOR_FLAGS", "")

# Derandomising seeds each test by its own name. Nothing may depend on how busy the machine is.
settings.register_profile(
    "repeatable", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("repeatable")
os.environ["AIRKRIGE_PACE"] = "1"


def pytest_configure():
    # With PyMC and every test in memory, the collector's passes take a large share of the run.
    gc.set_threshold(100_000)


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Order the files so that two workers compile each kernel once, and end together.

    The manual is the longest file, and its examples compile and cache the kernels. Meanwhile the other worker reads
    data, which needs none. Then come the files with slow tests, so that only short ones are left at the end.
    """
    slow = Counter(item.path for item in items if item.get_closest_marker("slow"))

    def place(item):
        return item.path != TESTS / "test_docs.py", not item.path.is_relative_to(TESTS / "data"), -slow[item.path]

    items.sort(key=place)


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


@pytest.fixture
def without_sampling(monkeypatch):
    """Fit models in this process as ever, but with stand-in draws."""
    from unsampled import rough_modes, sample

    monkeypatch.setattr("airkrige.inference.sampling.run.sample", sample)
    monkeypatch.setattr("airkrige.inference.preparation.rough_modes", rough_modes)


@pytest.fixture(scope="session")
def small():
    return simulated_network("C", stations=6, days=15)


@pytest.fixture(scope="session")
def fitted(small):
    """Model C, really sampled."""
    return ak.Model("C", small).fit(seed=1, progress=False)
