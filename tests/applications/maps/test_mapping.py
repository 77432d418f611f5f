"""A map's figures: against `predict`, against dense draws, and however the work is shared out."""

import pickle
import tracemalloc
from concurrent.futures import Executor, Future

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import as_sites, flat, quick_fit, small_grid
from oracles import Gaussian
from synthetic import TRUTH, fixed_fit, simulated_network

import airkrige as ak
from airkrige.applications.maps import chunks, covariates
from airkrige.data.datasets.catalogue import piemonte_grid
from airkrige.data.grids import grid as grid_module
from airkrige.inference.prediction.distribution import Distribution


def assert_agrees_with_predict(fit, grid, forward=np.log, **options):
    found, expected = fit.map(grid, limit=40, draws=40, **options), fit.predict(as_sites(grid), **options)
    for name in ("mean", "median", "lower", "upper"):
        np.testing.assert_allclose(flat(found[name]), expected[name], rtol=1e-6)
    above = 1 - Distribution.of(expected).transformed.cdf(forward(40))
    np.testing.assert_allclose(flat(found.prob_exceed), above, atol=1e-6)
    np.testing.assert_allclose(flat(found.days_above), above.sum(0), atol=1e-5)
    np.testing.assert_allclose(flat(found.period_mean), expected["mean"].mean("time"), rtol=1e-6)
    return found


@pytest.mark.parametrize("model", TRUTH)
def test_cells_agree_with_predict_forecasts_included(model):
    found = assert_agrees_with_predict(quick_fit(model, simulated_network(model, days=10)), small_grid(12))
    assert "Forecast: 2 steps after the last reading, 2024-01-10" in found.notes
    assert "noise included" in found.quantity


@pytest.mark.parametrize(("transform", "forward"), [("sqrt", np.sqrt), ("none", float)])
def test_other_transforms_and_the_true_concentration(fit, transform, forward):
    found = assert_agrees_with_predict(
        quick_fit("C", fit.network, transform=transform), small_grid(), forward, noise=False
    )
    assert "true concentration" in found.quantity


def test_a_stack_and_an_updated_fit_agree_with_predict(fit):
    assert_agrees_with_predict(ak.Stack([fit, quick_fit("A3-1", fit.network)], {"C": 0.7, "A3-1": 0.3}), small_grid())
    updated = quick_fit("C", fit.network.isel(time=slice(8))).update(fit.network.isel(time=slice(8, None)))
    assert "Forecast" not in assert_agrees_with_predict(updated, small_grid()).notes


@pytest.mark.parametrize("model", ["C", "D", "A3-2"])
def test_period_figures_match_those_of_dense_draws(model, as_defined):
    network, grid = simulated_network(model, days=12), small_grid(shape=(2, 2))
    found = quick_fit(model, network).map(grid, rule=ak.Rule("own", 35, 5, 42), percentile=75, draws=20_000, seed=1)
    mean, covariance = Gaussian(model, TRUTH[model], network).predict(as_sites(grid))
    draws = np.exp(np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000)).reshape(-1, 12, 4)
    each = {"period_mean": draws.mean(1), "days_above": (draws > 35).sum(1), "percentile": np.sort(draws, 1)[:, 8]}
    for name, values in each.items():
        np.testing.assert_allclose(flat(found[name]), values.mean(0), rtol=0.02, atol=0.05)
        for end, share in (("lower", 0.025), ("upper", 0.975)):
            slack = {"atol": 1} if name == "days_above" else {"rtol": 0.04}
            np.testing.assert_allclose(flat(found[f"{name}_{end}"]), np.quantile(values, share, 0), **slack)
    daily, yearly = each["days_above"] > 5, each["period_mean"] > 42
    for name, broken in {"prob_break_daily": daily, "prob_break_yearly": yearly, "prob_break": daily | yearly}.items():
        np.testing.assert_allclose(flat(found[name]), broken.mean(0), atol=0.02)


def test_period_intervals_cover_on_simulated_networks():
    covered = []
    for seed in range(60):
        whole = simulated_network("C", stations=9, days=40, gaps=0, seed=seed)
        site = whole.isel(station=8, drop=False).reset_coords(drop=True)
        grid = site[["wind", "height"]].expand_dims(y=whole.y.values[8:], x=whole.x.values[8:])
        found = quick_fit("C", whole.isel(station=slice(8))).map(grid, limit=35, daily=False, seed=seed, cores=1)
        truth = {"period_mean": site.value.mean(), "days_above": (site.value > 35).sum()}
        covered.append([found[f"{k}_lower"].item() <= v <= found[f"{k}_upper"].item() for k, v in truth.items()])
    # At 95%, fewer than 52 of 60 has a chance of 0.003.
    assert (np.sum(covered, 0) >= 52).all()


class Pickling(Executor):
    """Runs a task from its pickle."""

    def submit(self, *task):
        function, *arguments = pickle.loads(pickle.dumps(task))
        (future := Future()).set_result(function(*arguments))
        return future


def test_chunks_cores_and_executors_change_nothing(fit, monkeypatch):
    options = {"grid": small_grid(), "rule": "eu-pm10-2030", "seed": 3, "draws": 64}
    whole = fit.map(**options)
    xr.testing.assert_identical(fit.map(**options, cores=1), whole)
    assert not fit.map(**options | {"seed": 4}).period_mean_upper.equals(whole.period_mean_upper)
    for module, name, value in ((chunks, "_MOST_CELLS", 4), (grid_module, "_BAND", 1)):
        monkeypatch.setattr(module, name, value)
    chunked = fit.map(**options)
    xr.testing.assert_allclose(chunked, whole, rtol=1e-6)
    xr.testing.assert_identical(fit.map(**options, executor=Pickling()), chunked)


def test_an_unseeded_map_records_a_seed_that_repeats_it(fit):
    first = fit.map(small_grid())
    xr.testing.assert_identical(fit.map(small_grid(), seed=first.seed), first)


def test_memory_does_not_grow_with_the_grid_if_the_days_go_to_a_file(tmp_path, monkeypatch):
    fit, peaks = quick_fit("A1", simulated_network("A1", days=200)), []
    for module, name, value in (
        (chunks, "_MOST_CELLS", 100),
        (grid_module, "_BAND", 4e4),
        (covariates, "_VALUES_AT_ONCE", 2e4),
    ):
        monkeypatch.setattr(module, name, int(value))
    for rows in (10, 40):
        small_grid(200, shape=(rows, 20)).to_netcdf(path := tmp_path / f"{rows}.nc", engine="h5netcdf")
        tracemalloc.start()
        fit.map(path, out=tmp_path / "map.nc", draws=40, cores=1).close()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Holding the 600 further cells' wind would take 0.96 MB, and their daily figures 2 MB.
    assert peaks[1] < peaks[0] + 5e5


def test_a_map_that_cannot_fit_is_refused(fit, monkeypatch):
    with pytest.raises(ak.InputError, match=r"cells, needs about .* larger cells"):
        fit.map(resolution=1e-4, interpolate=True)
    monkeypatch.setattr("airkrige.base.machine.available_memory", lambda: 1e8)
    with pytest.raises(ak.InputError, match="`daily=False`"):
        fit.map(small_grid())


def test_periods_are_labelled_and_split_by_calendar_year():
    network = simulated_network("A1", stations=4, days=380).assign_coords(time=pd.date_range("2022-12-25", periods=380))
    fit, grid = quick_fit("A1", network), small_grid(380, "2022-12-25", (2, 2))
    found = fit.map(grid, rule="eu-pm10", draws=40)
    assert found.prob_break.dims == ("year", "y", "x") and list(found.year) == [2022, 2023, 2024]
    assert found.period.splitlines()[:2] == [
        "2022-12-25 to 2022-12-31: 7 days, short of a year",
        "2023-01-01 to 2023-12-31: 365 days, the whole of 2023",
    ]
    np.testing.assert_allclose(found.days_above.sel(year=2023), found.prob_exceed.sel(time="2023").sum("time"), 1e-5)
    assert not found.whole_year and "no verdict" in found.notes
    year = fit.map(grid, rule="eu-pm10", draws=40, start="2023-01-01", end="2023-12-31")
    assert year.whole_year and "no verdict" not in year.notes and year.prob_break.dims == ("y", "x")
    assert "365 days, not a calendar year" in fit.map(grid, draws=40, end="2023-12-24").period
    assert fit.map(grid, draws=40, end="2023-01-05", by_year=True).sizes["year"] == 2
    assert "11 days with 1 more missing" in fit.map(grid.isel(time=np.r_[:5, 6:12])).period


def test_weekly_steps_are_counted_as_steps_and_refuse_a_daily_rule(fit):
    weekly = fit.network.assign_coords(time=pd.date_range("2024-01-01", periods=12, freq="7D")).assign_attrs(step="7D")
    fit, grid = quick_fit("C", weekly), small_grid(freq="7D")
    with pytest.raises(ak.InputError, match=r"counts days.*7D"):
        fit.map(grid, rule="eu-pm10")
    found = fit.map(grid, limit=50, rule=ak.Rule("yearly", yearly_limit=40))
    assert "steps_above" in found and "days_above" not in found and "12 steps of 7D" in found.period
    xr.testing.assert_equal(found.prob_break, found.prob_break_yearly)


def test_dates_give_daily_figures_alone(fit):
    found = fit.map(small_grid(), date=["2024-01-09", np.datetime64("2024-01-03")])
    assert list(found.time.dt.day) == [3, 9] and "period_mean" not in found and "prob_exceed" not in found
    np.testing.assert_allclose(found["mean"], fit.map(small_grid())["mean"][[2, 8]], rtol=1e-6)


def test_cells_far_outside_the_fitted_range_are_flagged(fit):
    grid, (low, high) = small_grid(), np.quantile(fit.network.height, [0, 1])
    grid["height"][0, :2] = high + np.array([0.51, 0.49]) * (high - low)
    grid["wind"][3, 2, 2] = -98
    found = fit.map(grid)
    assert np.argwhere(found.extrapolated.values).tolist() == [[0, 0]] and "1 for height" in found.notes
    assert found.extrapolated_daily.sum() == 13 and found.extrapolated_daily[3, 2, 2]
    assert found["mean"].notnull().all()
    with pytest.warns(ak.DataWarning, match="stations' units"):
        fit.map(grid.assign(height=grid.height + 273))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limit": -1}, "above 0"),
        ({"limit": float("nan")}, "a finite number"),
        ({"limit": 40, "rule": "eu-pm10"}, "has the daily limit 50"),
        ({"rule": "eu-pm2.5"}, "is for PM2.5, and the readings are of 'PM10'"),
        ({"draws": 5}, "40 or more"),
        ({"percentile": 0.9}, "1 or more"),
        ({"seed": -1}, "0 or more"),
        ({"date": "01/02/2024"}, "not a date"),
        ({"date": "2024-02-30"}, "not a date"),
        ({"date": "2024-03-01"}, "2024-03-01 cannot be mapped.*to 2024-01-12"),
        ({"date": "2024-01-02", "end": "2024-01-05"}, "not both"),
        ({"start": "2024-01-09", "end": "2024-01-05"}, "no step to map"),
        ({"daily": False, "period": False}, "nothing to map"),
        ({"resolution": 4}, "has its own cells"),
        ({"sheet": "a"}, "`sheet` is for reading a table"),
        ({"limt": 50}, "'limt'"),
    ],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(ak.InputError, match=message):
        fit.map(small_grid(), **options)


def test_piemonte_flags_the_alps(piemonte):
    fit = quick_fit("C", piemonte[0].assign(value=piemonte[0].value.where(piemonte[0].value > 0)))
    found, altitude = fit.map("piemonte", date="2006-01-30"), piemonte_grid().A.values
    assert found["mean"].count() == 4032
    assert found.extrapolated.values[altitude > 800].all() and found.extrapolated.values[altitude < 500].mean() < 0.01


@pytest.mark.parametrize(("model", "added"), [("A1", True), ("B", True), ("C", True), ("A3-1", True), ("D", False)])
def test_a_model_with_no_memory_of_a_site_gets_a_lasting_error_in_its_period_figures(model, added):
    fit = fixed_fit(model, simulated_network(model, days=5))
    period, daily = (fit.map(resolution=60, interpolate=True, period=wanted) for wanted in (True, False))
    assert ("lasting_error_added" in period.attrs) == added and "lasting_error_added" not in daily.attrs
    assert period.period_mean.notnull().all() and (period.period_mean_lower < period.period_mean_upper).all()


def test_a_similar_covariate_is_needed_on_the_grid_and_the_message_says_why():
    network, grid = simulated_network("D", stations=6, days=6), small_grid(6)
    model = ak.Model("A1", network, trend="~ wind", similar="height")
    fit = model.fit(seed=1, min_ess=20, progress=False)
    with pytest.raises(ak.InputError, match=r"`similar` covariate.*needs 'height'.*`layers={'height'"):
        fit.map(grid[["wind"]])
    np.testing.assert_allclose(flat(fit.map(grid, period=False)["mean"]), fit.predict(as_sites(grid))["mean"], 1e-5)


def test_a_map_records_the_posterior_draws_that_it_mixed(fitted, monkeypatch):
    monkeypatch.setattr("airkrige.inference.prediction.posterior._is_expensive", lambda problem: True)
    result, used = fitted.map(small_grid(), period=False), fitted.internal.posterior.enough()
    assert (result.posterior_draws, result.posterior_draws_error) == (len(used), used.error) and used.error > 0
    assert f"Figures use {len(used)} set" in result.notes
