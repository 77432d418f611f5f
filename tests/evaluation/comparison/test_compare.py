"""Comparisons with real fits. They are small, and A1 and C are the cheapest models."""

import copy
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from synthetic import simulated_network

import airkrige as ak
from airkrige.data.transforms import get_transform
from airkrige.evaluation.comparison.plan import plan_comparison
from airkrige.evaluation.validation.schemes import station_folds
from airkrige.inference.prediction.distribution import Distribution
from airkrige.models.ops.solver import Cost

QUICK = {"seed": 3, "min_ess": 100, "cores": 1, "progress": False}
HELD = ["s8", "s9", "s10", "s11"]


@pytest.fixture(scope="module")
def network():
    return simulated_network("C", stations=12, days=40, seed=4)


@pytest.fixture(scope="module")
def comparison(network):
    return ak.compare(network, models="a1, C", holdout=HELD, **QUICK)


def test_the_table_has_the_papers_criteria_and_the_pooled_scores(comparison, network):
    table = comparison.criteria
    assert list(table.index) == ["A1", "C", "stack", "trend", "idw"]
    assert table.loc[["A1", "C"], ["parameters", "non_conjugate"]].to_numpy().tolist() == [[3, 3], [4, 2]]
    assert (table.loc[["A1", "C"], ["fit_seconds", "predict_seconds"]] > 0).all(axis=None)
    held_out = network.sel(station=HELD)
    prediction = comparison.fits["C"].predict(held_out)
    assert table.loc["C", "rmse"] == pytest.approx(float(np.sqrt(((prediction["mean"] - held_out.value) ** 2).mean())))
    pd.testing.assert_frame_equal(comparison.scores.loc["C"].drop(columns="mqi"), ak.score(prediction, held_out))
    assert not set(HELD) & set(comparison.fits["C"].network.station.values)
    assert table.loc["trend", "rmse"] > table.loc[comparison.recommended, "rmse"]
    assert f"Use model {comparison.recommended}" in comparison.advice
    assert "Ur = 0.28" in repr(comparison)


def test_fitted_stations_are_scored_beside_the_validation_stations(comparison, network):
    table, alone = comparison.criteria, ak.compare(network.drop_sel(station=HELD), models="A1", **QUICK).criteria
    for score in ("n", "rmse", "crps", "period_rmse", "period_coverage"):
        assert table.loc["A1", f"left_out_{score}"] == pytest.approx(alone.loc["A1", score])
    both = (table["n"] * table["crps"] + table["left_out_n"] * table["left_out_crps"]) / table["all_n"]
    np.testing.assert_allclose(table["all_crps"], both.astype(float))
    best = table.loc[["A1", "C"], "all_crps"].min()
    np.testing.assert_allclose(table["behind_best"], 100 * (table["all_crps"] / best - 1), atol=1e-5)
    assert comparison.differences[["resampled", "all_resampled"]].drop_duplicates().to_numpy().tolist() == [[4, 12]]


def test_period_scores_agree_with_the_fits_own_joint_draws(comparison, network):
    held_out, table = network.sel(station=HELD), comparison.periods.loc["C"].loc[HELD]
    draws = comparison.fits["C"].sample(held_out, 4000, seed=0).where(held_out.value.notnull())
    means = draws.mean("time")
    for column, expected in zip(("lower", "upper"), means.quantile([0.025, 0.975], "draw"), strict=True):
        assert (abs(table[column] - expected.values) < 0.5 * means.std("draw").values).all()
    errors = means.mean("draw") - held_out.value.mean("time")
    days = (draws > comparison.limit).sum("time").mean("draw") - (held_out.value > comparison.limit).sum("time")
    found = comparison.criteria.loc["C", ["period_rmse", "days_above_rmse"]].tolist()
    assert found == pytest.approx([float((each**2).mean()) ** 0.5 for each in (errors, days)], rel=0.06)
    assert comparison.limit == pytest.approx(float(comparison.network.value.quantile(0.9)), rel=0.01)


def test_models_of_different_powers_are_scored_on_the_same_readings(network):
    dirty = network.copy(deep=True)
    dirty["value"][3, 0], dirty["value"][5, 1], dirty["value"][7, 2] = 0, -1, 9000
    models = {"log": "C", "power": {"covariance": "A1", "transform": "boxcox"}}
    with pytest.warns(ak.DataWarning):
        result = ak.compare(dirty, models=models, suspects="drop", rule="eu-pm10", **QUICK)
    assert set(result.criteria["n"]) == {int(dirty.value.count())}
    assert result.criteria["nmbf"].notna().all() and result.limit == pytest.approx(50.5)
    assert any("eu-pm10 rounds" in note for note in result.notes)
    assert not result.fits["log"].network.value[3, 0] <= 0 and np.isnan(result.fits["log"].network.value[7, 2])
    assert result.criteria.loc["power", "power"] == result.fits["power"].power
    assert result.pointwise["log"]["observed"][7, 2] == 9000


def test_transformed_scores_share_one_scale_whatever_the_powers(network):
    models = {"log": "A1", "root": {"covariance": "A1", "transform": 0.3}}
    result = ak.compare(network, models=models, holdout=HELD, scale="transformed", **QUICK)
    for cells in result.pointwise.values():
        np.testing.assert_allclose(cells["observed"], np.log(result.held_out.value))
    np.testing.assert_allclose(result.criteria["crps"], result.criteria["transformed_crps"])
    assert result.criteria.loc["root", "crps"] == pytest.approx(result.criteria.loc["log", "crps"], rel=0.25)


def test_each_fold_learns_its_own_power(network):
    network = network.assign(value=np.log(network.value) ** 2.5)
    result = ak.compare(network, models="A1", transform="boxcox", folds=2, **QUICK)
    held = station_folds(network, 2, seed=QUICK["seed"])
    powers = [get_transform(ak.Model("A1", network.drop_sel(station=g), transform="boxcox").transform) for g in held]
    assert powers[0] != powers[1]
    for group, power in zip(held, powers, strict=True):
        assert Distribution.of(result.predictions["A1"].sel(station=group)).transform == power


def test_a_budget_skips_the_expensive_model_which_is_no_failure(network, monkeypatch):
    monkeypatch.setattr(ak.Model, "estimate", lambda model, sampler: Cost({"A1": 1, "D": 7200}[model.name], 1e6))
    result = ak.compare(network, models="D,A1", budget="10m", **QUICK)
    assert result.skipped == {"D": "It would take about 2 hours, and the budget is 10 minutes."}
    assert not result.failures and list(result.fits) == ["A1"]


def test_the_stack_is_weighted_without_the_held_out_readings(comparison, network):
    changed = network.assign(value=network.value.where(~network.station.isin(HELD), network.value * 3))
    with ThreadPoolExecutor(1) as executor:
        again = ak.compare(changed, models=["A1", "C"], holdout=HELD, executor=executor, **QUICK)
    pd.testing.assert_series_equal(again.stack.weights, comparison.stack.weights)
    assert again.criteria.loc["stack", "rmse"] > 2 * comparison.criteria.loc["stack", "rmse"]
    weights = comparison.stack.weights
    mixed = sum(weight * comparison.predictions[name]["mean"] for name, weight in weights.items())
    np.testing.assert_allclose(comparison.predictions["stack"]["mean"], mixed, rtol=1e-9)


def test_the_saved_folder_has_the_designs_files(comparison, tmp_path):
    comparison.save(tmp_path)
    columns = {
        "criteria.csv": "model parameters fit_seconds predict_seconds min_ess rmse coverage crps stars",
        "scores.csv": "model station n rmse correlation nmbf wnnr nnr coverage crps",
        "periods.csv": "model station n observed mean lower upper covered crps observed_days_above days_above fitted",
        "suspects.csv": "station time observed expected z reason",
        "C/summary.csv": "parameter mean sd lower upper ess_bulk r_hat",
        "C/predictions.csv": "station time observed mean median lower upper transformed_mean transformed_sd",
    }
    for name, wanted in columns.items():
        assert set(wanted.split()) <= set(pd.read_csv(tmp_path / name).columns)
    assert "beta[wind]" in set(pd.read_csv(tmp_path / "C" / "summary.csv")["parameter"])
    pd.testing.assert_series_equal(ak.load_fit(tmp_path / "stack" / "fit.nc").weights, comparison.stack.weights)
    for name in ("C", "stack"):
        saved = ak.load_fit(tmp_path / name / "fit.nc")
        assert (saved.period_coverage, saved.period_stations) == (comparison.criteria.all_period_coverage[name], 12)
    with pytest.raises(ak.InputError, match="`overwrite=True`"):
        comparison.save(tmp_path)


@pytest.mark.slow
def test_the_quick_cross_validation_agrees_with_real_refits():
    small = simulated_network("C", stations=7, days=60, seed=5)
    quick, refitted = (ak.compare(small, models="C", **QUICK, **more) for more in ({}, {"folds": 7}))
    assert "reuses one fit" in quick.method
    one, other = (each.predictions["C"].where(small.value.notnull()) for each in (quick, refitted))
    shift = (one.transformed_mean - other.transformed_mean) / other.transformed_sd
    assert float(np.sqrt((shift**2).mean())) < 0.1
    assert float((one.transformed_sd / other.transformed_sd).mean()) == pytest.approx(1, abs=0.05)
    assert quick.criteria.loc["C", "crps"] == pytest.approx(refitted.criteria.loc["C", "crps"], rel=0.04)
    np.testing.assert_allclose(*(each.criteria.loc[["trend", "idw"], "rmse"] for each in (quick, refitted)))


def test_a_forecast_sees_only_readings_that_are_old_enough(network):
    result = ak.compare(network, models="C", forecast=4, lead=2, **QUICK)
    fit, last = result.fits["C"], network.isel(time=[-1])
    assert fit.network.sizes["time"] == 36
    expected = fit.update(network.isel(time=slice(36, 38))).predict(last, components=8)
    np.testing.assert_allclose(Distribution.of(result.predictions["C"]).means[:, -1:], Distribution.of(expected).means)
    latest = network.value.to_pandas().ffill().iloc[-3]
    np.testing.assert_allclose(result.predictions["persistence"]["median"][-1], latest)
    assert set(result.differences["resampled"]) == {4}


def test_forecasts_count_the_episodes_caught_and_the_false_alarms(network):
    limit = round(float(network.value[-8:].median()))
    result = ak.compare(network, models="C", forecast=8, limit=limit, **QUICK)
    readings = result.held_out.value.values.ravel()
    for name, prediction in result.predictions.items():
        pairs = [(y > limit, mean > limit) for y, mean in zip(readings, prediction["mean"].values.ravel(), strict=True)]
        pairs = [pair for pair, y in zip(pairs, readings, strict=True) if np.isfinite(y)]
        caught, missed, false = (pairs.count(pair) for pair in [(True, True), (True, False), (False, True)])
        row = result.criteria.loc[name, ["episodes", "episodes_caught", "false_alarms"]]
        assert row.tolist() == [caught + missed, caught, false]
    assert 0 < caught < caught + missed and false > 0
    assert f"Persistence caught {result.criteria.episodes_caught['persistence']}," in result.advice
    assert "episodes  caught" in repr(result)


def test_baselines_keep_the_zeros_that_a_model_keeps(network):
    coarse = network.assign(value=np.floor(network.value / network.value.median()))
    with pytest.warns(ak.DataWarning):
        result = ak.compare(coarse, models={"log": "A1", "root": {"covariance": "A1", "transform": "sqrt"}}, **QUICK)
    for name in ("trend", "idw"):
        assert float(result.predictions[name]["mean"].mean()) == pytest.approx(float(coarse.value.mean()), rel=0.2)
    assert any("baselines take the sqrt" in note for note in result.notes)


def test_a_comparisons_values_can_be_assigned_and_its_working_parts_are_hidden(comparison):
    mine = copy.copy(comparison)
    for name in ("advice", "fits", "network", "held_out", "failures", "problems", "suspects", "anything"):
        setattr(mine, name, getattr(comparison, name, None))
    mine.advice = "Signed."
    assert repr(mine).startswith("Signed.")
    assert not {"of", "scheme", "runs", "featured", "screened_by", "period_advice"} & set(dir(comparison))


def test_a_failed_or_unconverged_model_is_reported_and_stops_no_other(network, monkeypatch, tmp_path):
    fit = ak.Model.fit

    def troubled(model, **sampling):
        if model.name == "<b>../broken":
            raise MemoryError("no room")
        result = fit(model, **sampling)
        result.problems += ["R-hat of theta is 1.2"] * (model.name == "=1+1")
        return result

    monkeypatch.setattr(ak.Model, "fit", troubled)
    models = {"A1": "A1", "<b>../broken": "C", "=1+1": ak.Field("mine", "matern32")}
    with pytest.warns(ak.ConvergenceWarning, match="R-hat"):
        result = ak.compare(network, models=models, holdout=HELD, **QUICK)
    assert list(result.failures) == ["<b>../broken"]
    assert result.failures["<b>../broken"].startswith("MemoryError: no room (at test_compare.py:")
    assert (result.recommended, result.stack) == ("A1", None)
    assert result.criteria.loc["=1+1", ["parameters", "non_conjugate"]].tolist() == [3, 1]
    assert "NOT CONVERGED" in repr(result)
    assert "<b>" not in result._repr_html_()
    result.save(tmp_path / "out")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert "'=1+1" in set(pd.read_csv(tmp_path / "out" / "criteria.csv")["model"])
    assert "no room" in (tmp_path / "out" / "failures.csv").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"models": "A1,Z"}, "no model 'Z'"),
        ({"models": {"stack": "C"}}, "taken"),
        ({"folds": 3, "holdout": "s1"}, "Give one of them"),
        ({"spatial_folds": True}, "number of folds"),
        ({"lead": 2}, "applies to forecasts"),
        ({"forecast": 30}, "too few"),
        ({"holdout": "s99"}, "no station 's99'"),
        ({"trend": "wnd"}, "Did you mean 'wind'"),
        ({"scale": "log"}, "`scale` must be"),
        ({"fairmode": "0.2,50"}, "Ur,RV,alpha"),
        ({"sampler": "gibbs"}, "`sampler` must be 'auto'"),
        ({"transform": "cube"}, "no transform"),
        ({"budget": "soon"}, "90s, 10m"),
        ({"budget": 0.01}, "not even A1. It would take about"),
        ({"limit": 40, "rule": "eu-pm10"}, "Leave out `limit=40`"),
        ({"rule": "eu-pm2.5"}, "the readings are of 'PM10'"),
    ],
)
def test_bad_arguments_are_refused_before_any_fit(network, monkeypatch, arguments, message):
    monkeypatch.delattr(ak.Model, "fit")
    with pytest.raises(ak.InputError, match=message):
        ak.compare(network, **arguments)


def test_fitted_readings_are_refused_as_validation(network):
    with pytest.raises(ak.InputError, match="repeats readings of the fitted stations 's0'"):
        ak.compare(network, validation=network.isel(station=[0]))


def test_cancelled_work_is_a_failure_with_a_cause(network):
    class Cancelling(Executor):
        def submit(self, *arguments):
            future = Future()
            future.cancel()
            future.set_running_or_notify_cancel()
            return future

    with pytest.raises(ak.FitError, match="A1: It was cancelled"):
        ak.compare(network, models="A1", executor=Cancelling(), progress=False)


def test_the_plan_has_the_fits_own_time_and_the_memory_to_leave_out_each_station():
    network = simulated_network("C", stations=60, days=200)
    left_out, held_out = (plan_comparison(network, "C", how).costs["C"] for how in ({}, {"forecast": 1}))
    assert left_out.seconds == ak.Model("C", network).estimate().seconds
    assert left_out.memory > held_out.memory + 8 * 60 * 200**2
