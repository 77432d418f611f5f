"""Readings that cannot identify a model are named before any sampling."""

import numpy as np
import pytest
from synthetic import simulated_network

import airkrige as ak
from airkrige.models.identifiability import check_identifiable


@pytest.fixture
def network():
    return simulated_network(stations=5, days=20)


def twice(network, move):
    network["value"][:, 3] = network.value[:, 1].values
    return network.assign_coords(
        {a: ("station", network[a].values[[0, 1, 2, 1, 4]] + move * np.eye(5)[3]) for a in "xy"}
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda network: network.assign(value=network.value * 0 + 20), "every reading is 20"),
        (lambda network: network.assign(value=network.value * 0 + network.x), "no station's reading ever changes"),
        (lambda network: twice(network, 0), r"entered twice \(.?s1 = s3"),
    ],
)
@pytest.mark.parametrize("name", ["C", "E"])
def test_a_fit_is_refused(network, name, spoil, message):
    with pytest.raises(ak.InputError, match=message):
        ak.Model(name, spoil(network)).fit(progress=False)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda network: twice(network, 5), "at different places: .?s1 = s3"),
        (lambda network: network.assign_coords(x=network.x * 0, y=network.y * 0), "All 5 stations are at one spot"),
    ],
)
def test_a_fit_is_warned_of(network, spoil, message):
    with pytest.warns(ak.DataWarning, match=message):
        check_identifiable(ak.Model("C", spoil(network)).internal.problem)


@pytest.mark.filterwarnings("error")
def test_stations_that_agree_only_at_a_detection_limit_pass(network):
    network["value"][:, :2] = 5.0
    assert check_identifiable(ak.Model("C", network).internal.problem) is None
