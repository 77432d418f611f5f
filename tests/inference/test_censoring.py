"""Censored readings are drawn within their bounds, and the draws are spread as the hidden values were."""

import numpy as np
import pandas as pd
import pytest
from synthetic import TRUTH, fixed_fit, simulated_network

import airkrige as ak
from airkrige.data.measured import as_measured
from airkrige.inference.censoring import Bounds
from airkrige.inference.readings import measured_of
from airkrige.models.catalogue import resolve
from airkrige.models.problem import Problem
from airkrige.models.trend.design import Trend

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")


def as_table(network):
    return network.to_dataframe().reset_index().astype({"value": object})


def read(table, **options):
    return ak.read_network(table, value="value", covariates=["wind", "height"], crs="EPSG:32632", **options)


@pytest.mark.parametrize("solver", ["exact", "composite"])
def test_draws_are_spread_as_the_hidden_values_were(solver, monkeypatch):
    monkeypatch.setattr("airkrige.models.structure.GROUP", 8)
    network = simulated_network("D", stations=16, days=250, seed=1)
    truth = network.value.values
    least, most = np.nanquantile(truth, [0.4, 0.9])
    below, above = truth < least, truth > most
    bounds = Bounds(np.select([below, above], [0, most], np.nan), np.select([below, above], [least, np.inf], np.nan))
    network = bounds.guessed(network)
    for _ in range(2):
        problem = Problem(resolve("D"), network, Trend(network, None), "log", solver)
        network = bounds.drawn(problem, TRUTH["D"])
    drawn = network.value.values
    assert (drawn[below] <= least).all() and (drawn[above] >= most).all()
    np.testing.assert_array_equal(drawn[~below & ~above], truth[~below & ~above])
    for cells in (below, above):
        ours, hidden = np.log(drawn[cells]), np.log(truth[cells])
        assert ours.mean() == pytest.approx(hidden.mean(), abs=0.05)
        assert ours.std() == pytest.approx(hidden.std(), rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_every_kind_of_bound_is_fitted_and_what_was_measured_stays(seed, without_sampling, tmp_path):
    table = as_table(simulated_network("C", 6, 20, gaps=0, seed=seed))
    rows = np.random.default_rng(seed).choice(len(table), 4, replace=False)
    table.loc[rows, "value"] = ["<20", ">90", 0, -1]
    network = read(table)
    ak.Model("C", network).fit(seed=1, cores=1, progress=False).save(tmp_path / "fit.nc")
    fit = ak.load_fit(tmp_path / "fit.nc")
    below, above, *zeros = fit.network.value.values.ravel()[rows]
    assert 0 < below <= 20 and above >= 90 and 0 < min(zeros) <= max(zeros) < np.sort(network.value, None)[3]
    assert measured_of(fit).steps.high.values.ravel()[rows].tolist() == [20, np.inf, 0, -1]
    assert fit.fill_gaps().value.values.ravel()[rows[2:]].tolist() == [0, -1]
    assert fit.update(table).network.value.equals(fit.network.value)


def test_an_update_draws_its_new_bounds():
    table = as_table(simulated_network("C", 6, 20, gaps=0))
    table.loc[[110, 117], "value"] = ["<200", ">5"]
    fit = fixed_fit("C", read(table[:90])).update(table[90:])
    truth = simulated_network("C", 6, 20, gaps=0).value.values.ravel()[[110, 117]]
    np.testing.assert_allclose(np.log(fit.network.value.values.ravel()[[110, 117]] / truth), 0, atol=1)


def test_steps_under_an_hour_keep_their_bounds():
    network = simulated_network("C", 6, 20, gaps=0)
    table = as_table(network.assign_coords(time=pd.date_range("2020-01-01", periods=20, freq="15min")))
    # The last hour has too few readings for a mean.
    table.loc[[3, 40, 100], "value"] = ["<20", ">90", "<30"]
    given = read(table[:102], step="15min")
    bounds = Bounds.of(given, "log")
    assert np.flatnonzero(bounds.cells).tolist() == [3, 40, 100]
    assert np.array(bounds)[:, bounds.cells].tolist() == [[0, 90, 0], [20, np.inf, 30]]
    assert as_measured(given).steps is None
    for other in (
        given.isel(time=slice(2, None)),
        fixed_fit("C", read(table[12:60], step="15min")).update(table[60:]).network,
    ):
        assert Bounds.of(other, "log").cells.sum() == 2
    hourly = ak.read_network(given, step="1h")
    assert as_measured(hourly).minutes is None and Bounds.of(hourly, "log").cells.sum() == 2


def test_a_network_that_is_mostly_bounds_is_refused():
    network = simulated_network("C", 6, 20, gaps=0)

    def below(share, table):
        limit = float(network.value.quantile(share))
        return read(table.assign(value=table["value"].mask(table["value"] < limit, f"<{limit}")))

    assert ak.Model("C", below(0.6, as_table(network))).name == "C"
    with pytest.raises(ak.InputError, match=r"75% of the readings are only bounds.*uncensored values"):
        ak.Model("C", below(0.75, as_table(network)))
    # Every day has an hour that is a bound, and yet its mean is known closely.
    hours = as_table(network.reindex(time=pd.date_range(network.time.values[0], periods=96, freq="h"), method="ffill"))
    hours.loc[hours["time"].dt.hour == 3, "value"] = "<5"
    assert Bounds.of(read(hours), "log").cells.all() and ak.Model("C", read(hours)).name == "C"


def test_a_network_of_zeros_is_refused():
    network = simulated_network("C", 4, 5)
    with pytest.raises(ak.InputError, match="every value is zero or negative"):
        ak.Model("C", network.assign(value=0 * network.value))
