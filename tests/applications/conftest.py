import pytest
from grids import quick_fit
from synthetic import simulated_network


@pytest.fixture(scope="module")
def fit():
    """Model C on 8 stations over 12 days."""
    return quick_fit("C", simulated_network("C", days=12))


@pytest.fixture
def as_defined(monkeypatch):
    """Map the paper's models as the dense Gaussian has them, with no lasting error added."""
    monkeypatch.setattr("airkrige.inference.prediction.predictor.lasting_share", lambda *given, **named: 0.0)
