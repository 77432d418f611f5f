import pytest
from synthetic import simulated_network

import airkrige as ak


@pytest.fixture(scope="session")
def small():
    return simulated_network("C", stations=6, days=15)


@pytest.fixture(scope="session")
def fitted(small):
    """Model C, really sampled."""
    return ak.Model("C", small).fit(seed=1, progress=False)
