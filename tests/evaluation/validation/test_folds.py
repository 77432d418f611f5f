import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airkrige.base.errors import InputError
from airkrige.data.reading import read_network
from airkrige.evaluation.validation.schemes import make_scheme, station_folds


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(stations=st.integers(2, 40), spatial=st.booleans(), extent=st.sampled_from([3, 1000]), data=st.data())
def test_folds_are_a_balanced_partition(network_of, stations, spatial, extent, data):
    points = np.random.default_rng(0).integers(extent, size=(stations, 2))
    network, site = network_of(np.ones((1, stations)), points), {f"s{i}": tuple(xy) for i, xy in enumerate(points)}
    k = data.draw(st.integers(2, len(set(site.values()))))
    folds = station_folds(network, k, spatial=spatial, seed=1)
    assert len(folds) == k
    assert sorted(name for fold in folds for name in fold) == sorted(network["station"].values)
    sizes = [len({site[name] for name in fold}) for fold in folds]
    assert np.ptp(sizes) <= 1 and sum(sizes) == len(set(site.values()))


def test_the_seed_decides_random_folds(simulated):
    network = simulated()
    assert station_folds(network, 3, seed=1) == station_folds(network, 3, seed=1) != station_folds(network, 3, seed=2)


def test_spatial_folds_find_clusters(network_of):
    centres = np.array([[0, 0], [100, 10], [40, 90], [150, 120], [230, 0]])
    points = np.tile(centres, (4, 1)) + np.random.default_rng(0).normal(size=(20, 2))
    folds = station_folds(network_of(np.ones((1, 20)), points), 5, spatial=True)
    assert sorted(folds) == [[f"s{i}" for i in range(first, 20, 5)] for first in range(5)]


@pytest.mark.parametrize(("stations", "k"), [(5, 1), (5, 6), (5, 2.5), (1, 2)])
def test_impossible_folds_are_refused(simulated, stations, k):
    with pytest.raises(InputError, match="stations"):
        station_folds(simulated(stations), k)


def test_a_validation_file_is_cut_to_the_networks_period():
    network = read_network("lombardy", start="2019-02", end="2019-02-10")
    assert make_scheme(network, validation="lombardy").splits[0].test.sizes["time"] == 10
