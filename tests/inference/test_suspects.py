"""Faults that are planted in a simulated network are found, and nothing else is."""

import numpy as np
import pymc as pm
import pytest
from synthetic import fixed_fit, simulated_network

import airkrige as ak

VALUES = {"sigma2_omega": 0.1, "theta": 0.004, "rho": 0.7, "sigma2_eps": 0.01}


@pytest.fixture
def network():
    return simulated_network("C", stations=16, days=120, gaps=0.05, values=VALUES)


def found(network):
    return fixed_fit("C", network, VALUES).suspects()


def test_a_clean_network_has_none(network):
    table = found(network)
    assert table.empty and list(table) == ["station", "time", "observed", "expected", "z", "reason"]


@pytest.mark.parametrize(("reading", "side"), [(2000, "above"), (1e-3, "below"), (1e-27, "below")])
def test_one_wild_reading_is_listed_without_its_neighbours(network, reading, side):
    truth = network.value[50, 3].item()
    network["value"][50, 3] = reading
    ((_, row),) = found(network).iterrows()
    assert (row.station, row.time, row.observed) == ("s3", network.time.values[50], reading)
    assert side in row.reason and (row.z > 0) == (side == "above") and row.expected == pytest.approx(truth, rel=0.4)


@pytest.mark.parametrize("stations", [3, 5, 12])
@pytest.mark.parametrize("reading", [1e5, 1e-4])
def test_a_wild_reading_does_not_hide_in_a_small_network(stations, reading):
    network = simulated_network("C", stations, 40, seed=4)
    network["value"][7, 2] = reading
    assert list(fixed_fit("C", network).suspects().observed) == [reading]


@pytest.mark.parametrize("scatter", [0, 0.5], ids=["exactly", "nearly"])
def test_a_stuck_monitor_is_listed(network, scatter):
    network["value"][40:48, 5] = 992 + scatter * np.random.default_rng(0).normal(size=8)
    table = found(network)
    assert set(table.station) == {"s5"} and set(table.time) == set(network.time.to_index()[40:48])


@pytest.mark.parametrize(
    ("factor", "kind"),
    [
        (np.where(np.arange(120) < 80, 1, 0.55), "jumps down"),
        (np.geomspace(1, 2.2, 120), "drifts up"),
        (np.where(abs(np.arange(120) - 60) < 20, 3, 1), "jumps up"),
    ],
)
def test_a_station_that_changes_against_its_neighbours_is_listed(network, factor, kind):
    network["value"][:, 7] *= factor
    table = found(network)
    assert set(table.station) == {"s7"} and table.reason.str.contains(kind).sum() == 1


@pytest.mark.parametrize("reach", [np.inf, 45], ids=["everywhere", "in one corner"])
def test_a_regional_episode_is_not_suspect(network, reach):
    inside = np.hypot(network.x - network.x[0], network.y - network.y[0]).values < reach
    assert inside.sum() >= 3
    network["value"][60:62] *= np.where(inside, 6, 1)
    assert found(network).empty


def test_the_papers_models_drop_suspects_only_when_asked(network):
    network["value"][50, 3], network["value"][90, 9] = 2000, 1e-3
    assert ak.Model("C", network).network.value.count() == network.value.count()
    with pytest.warns(ak.DataWarning, match="2 .*suspect"):
        kept = ak.Model("C", network, suspects="drop").network.value
    assert kept.count() == network.value.count() - 2 and np.isnan([kept[50, 3], kept[90, 9]]).all()


def test_what_a_users_mean_explains_is_not_dropped(network):
    network["fire"] = 0 * network.value.fillna(0)
    # Day 90 is a gap.
    network["fire"][[20, 50, 90], 3] = 1
    network["value"] *= np.exp(4 * network.fire)

    def mean(sites):
        return pm.Normal("smoke", 0, 5) * sites.fire.values

    options = {"trend": "wind + height", "suspects": "drop"}
    assert ak.Model("C", network, mean=mean, **options).network.value.count() == network.value.count()
    with pytest.warns(ak.DataWarning, match="2 .*suspect"):
        assert ak.Model("C", network, **options).network.value.count() == network.value.count() - 2


@pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
def test_d_drops_a_faulty_monitor_unasked_and_so_do_its_updates(network, without_sampling, tmp_path):
    network["value"][70:, 7] *= 4
    network["value"][115, 2] = 3000
    first = network.isel(time=slice(110))
    assert ak.Model("D", first, suspects="keep").network.value.count() == first.value.count()
    ak.Model("D", first).fit(seed=1, cores=1, progress=False).save(tmp_path / "fit.nc")
    fit = ak.load_fit(tmp_path / "fit.nc")
    assert list(fit.suspects().station) == ["s7"] and fit.network.value[70:, 7].isnull().all()
    for day in (110, 115):
        fit = fit.update(network.isel(time=[day]))
    lost = (fit.network.value.isnull() & network.value.notnull()).isel(time=[*range(111), 115])
    assert lost[:, 7].sum() == network.value[[*range(70, 111), 115], 7].count() and lost.sum() == lost[:, 7].sum() + 1
    assert sorted(fit.suspects().station) == ["s2", "s7"] and fit.fill_gaps().value[115, 2] == 3000
