import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from synthetic import simulated_network

from airkrige.data.transforms import get_transform
from airkrige.evaluation.validation.predicting import Predicted, join
from airkrige.inference.prediction.distribution import Distribution

NETWORK = simulated_network(stations=5, days=6, gaps=0)
LOG = get_transform("log")


def prediction_of(sites, means, weights):
    means = np.broadcast_to(means, (len(weights), *sites.value.shape))
    return Distribution(means, np.full(means.shape, 0.3), weights, LOG).dataset(sites.coords, {})


@given(st.lists(st.lists(st.floats(0.01, 1), min_size=1, max_size=4), min_size=2, max_size=2), st.integers(0, 99))
def test_joined_predictions_keep_each_stations_distribution(weights, seed):
    rng = np.random.default_rng(seed)
    groups = NETWORK.isel(station=[3, 0]), NETWORK.isel(station=[1, 4, 2])
    parts = [
        prediction_of(sites, rng.normal(size=(len(own), *sites.value.shape)), own)
        for sites, own in zip(groups, weights, strict=True)
    ]
    joined, draws, _ = join([Predicted(part, part.x.values[None]) for part in parts], NETWORK)
    np.testing.assert_array_equal(draws[0], NETWORK.x)
    assert list(joined.station.values) == list(NETWORK.station.values)
    for part in parts:
        np.testing.assert_allclose(
            Distribution.of(joined.sel(station=part.station)).transformed.cdf(0.2),
            Distribution.of(part).transformed.cdf(0.2),
            atol=1e-10,
        )
