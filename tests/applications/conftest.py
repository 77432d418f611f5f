import pytest
from grids import quick_fit
from synthetic import simulated_network


@pytest.fixture(scope="module")
def fit():
    """Model C on 8 stations over 12 days."""
    return quick_fit("C", simulated_network("C", days=12))
