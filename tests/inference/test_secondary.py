"""A primary pollutant that a secondary informs: against the dense Gaussian of both, by simulation, and in use."""

import pickle
from dataclasses import replace

import numpy as np
import oracles
import pandas as pd
import pytest
import shapely
import xarray as xr
from grids import even_levels, multiplied_out
from pollutants import INTERCEPT, OWN, SLOPE, WIND, informed_fit, two_pollutants
from synthetic import TRUTH, fixed_fit

import airkrige as ak
from airkrige.evaluation.validation.predicting import left_out
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.secondary import paired, secondary_network

pytestmark = pytest.mark.filterwarnings("ignore:Some predictions are flagged")

QUICK = {"seed": 1, "min_ess": 50, "cores": 1, "progress": False}


def with_gaps(network, share, seed):
    return network.assign(value=network.value.where(np.random.default_rng(seed).random(network.value.shape) > share))


@pytest.fixture(scope="module")
def case():
    """Stations 0 to 3 measure both, 4 to 6 only PM10, and 7 and 8 neither. Each reading of PM2.5 has one of PM10."""
    pm25, whole = two_pollutants(9, 7)
    pm10 = with_gaps(whole.isel(station=slice(7), time=slice(6)), 0.15, 1)
    pm25 = with_gaps(pm25.isel(station=slice(4), time=slice(6)), 0.15, 2)
    return pm25.assign(value=pm25.value.where(pm10.value.notnull())), pm10, whole.drop_vars("value")


def dense(pm25, pm10, sites, noise):
    """Condition the joint Gaussian of both pollutants at every cell of `sites`, which hold all the stations."""
    cells, X = oracles.cells_of(sites, sites.time.values[0]), oracles.design(sites, pm10)
    true_w = oracles.covariance("C", TRUTH["C"], cells, cells) + 100 * X @ X.T
    true_z = SLOPE**2 * true_w + oracles.covariance("C", OWN, cells, cells)
    w = true_w + TRUTH["C"]["sigma2_eps"] * np.eye(len(X))
    z = SLOPE**2 * w + oracles.noisy_covariance("C", OWN, cells)
    level = INTERCEPT + WIND * sites.wind.values.ravel()
    logs = [np.log(each.value.reindex_like(sites).values.ravel()) for each in (pm10, pm25)]
    residual = np.concatenate([logs[0], logs[1] - level])
    seen = ~np.isnan(residual)
    # A new measurement of the primary shares the secondary's reading, and has noise of its own.
    target = z if noise else true_z
    shared = z - OWN["sigma2_eps"] * np.eye(len(X)) if noise else true_z
    cross = np.hstack([SLOPE * (w if noise else true_w), shared])[:, seen]
    gain = np.linalg.solve(np.block([[w, SLOPE * w], [SLOPE * w, z]])[np.ix_(seen, seen)], cross.T).T
    return level + gain @ residual[seen], target - gain @ cross.T


@pytest.mark.parametrize("noise", [True, False])
def test_predictions_and_joint_draws_are_those_of_the_dense_gaussian_of_both(case, noise):
    pm25, pm10, sites = case
    fit, (mean, covariance) = informed_fit(pm25, pm10), dense(*case, noise)
    found = fit.predict(sites, noise=noise, components=1)
    np.testing.assert_allclose(found.transformed_mean.values.ravel(), mean, atol=1e-6)
    np.testing.assert_allclose(found.transformed_sd.values.ravel() ** 2, np.diag(covariance), atol=1e-6)
    draws = fit.sample(sites, 4000, joint="both", noise=noise, seed=1, cores=1)
    oracles.assert_draws_match(np.log(draws.values).reshape(4000, -1), mean, covariance)


@pytest.mark.parametrize("noise", [True, False])
def test_a_maps_draws_are_those_of_the_dense_gaussian_of_both(case, noise):
    pm25, pm10, sites = case
    n, new = 4000, sites.isel(station=[7, 8])
    engine = informed_fit(pm25, pm10).internal.predictor(sites.time.values[-1], 3)
    # The two pollutants share out the draws differently.
    [own] = engine.members
    engine.members[0] = replace(own, link=own.link._replace(posterior=own.link.posterior.thinned(2)))
    cells, (mean, covariance) = np.arange(63).reshape(7, 9)[:, 7:], dense(*case, noise)
    for joint, groups in (("both", [cells.ravel()]), ("common", cells.T)):
        draws = multiplied_out(engine, new, n, joint, noise)[0]
        for site, some in enumerate(groups):
            found = draws.reshape(n, -1) if joint == "both" else draws[..., site]
            oracles.assert_draws_match(found, mean[some], covariance[np.ix_(some, some)])
    levels = np.sqrt(covariance[np.ix_(some, some)].mean()) * even_levels(n)
    np.testing.assert_allclose(np.sort(np.abs(found.mean(1) - mean[some].mean())), levels, atol=1e-4)


def test_daily_period_and_area_intervals_hold_in_simulations():
    daily, period, area = [], [], []
    for seed in range(30):
        pm25, pm10 = two_pollutants(16, 15, seed)
        pm10 = with_gaps(pm10.isel(station=slice(10)), 0.1, seed)
        fitted = pm25.isel(station=slice(6))
        fit = informed_fit(fitted.assign(value=fitted.value.where(pm10.value.notnull())), pm10, integrated=True)
        sites = pm25.isel(station=slice(8, None))
        engine, truth = fit.internal.predictor(sites.time.values[-1], 1, 1), sites.value.values
        daily.append(engine.distribution(sites).cdf(truth))
        draws = engine.draw(sites, 200, np.random.default_rng(seed), "both")
        period.append((draws.mean(1) < truth.mean(0)).mean(0))
        area.append((draws.mean(2) < truth.mean(1)).mean(0))
    daily, period, area = (np.mean(np.abs(np.array(each) - 0.5) < 0.475) for each in (daily, period, area))
    assert 0.935 < daily < 0.97
    assert 0.91 < period < 0.99
    assert 0.91 < area < 0.99


def test_one_file_and_a_pickle_hold_both_and_so_does_a_stack(case, tmp_path):
    pm25, pm10, sites = case
    fit, alone = informed_fit(pm25, pm10), fixed_fit("A1", pm25)
    stack = ak.Stack([fit, alone], {"C": 0.7, "A1": 0.3})
    expected = 0.7 * fit.predict(sites)["mean"] + 0.3 * alone.predict(sites)["mean"]
    np.testing.assert_allclose(stack.predict(sites)["mean"], expected)
    for saved in (stack, fit):
        saved.save(tmp_path / "fit.nc")
        for again in (ak.load_fit(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(saved))):
            xr.testing.assert_allclose(again.predict(sites), saved.predict(sites))
    assert "PM10" not in again.network
    assert again.secondary.idata.observed_data.sizes["reading"] == pm10.value.count()


def test_a_map_and_its_area_have_the_uncertainty_of_the_secondary(case):
    pm25, pm10, _ = case
    fit, rng = informed_fit(pm25, pm10), np.random.default_rng(0)
    cells = {"time": pm25.time, "y": [5030.0, 5060.0], "x": [430.0, 460.0]}
    wind, height = rng.uniform(-1, 1, (6, 2, 2)), pm25.height.values.reshape(2, 2)
    grid = xr.Dataset({"wind": (tuple(cells), wind), "height": (("y", "x"), height)}, cells)
    sites = grid.stack(station=("y", "x")).reset_index("station").assign_coords(station=list("abcd"))
    mapped, draws = fit.map(grid, draws=2000, seed=1, cores=1), fit.sample(sites, 2000, joint="both", seed=2, cores=1)
    np.testing.assert_allclose(mapped["upper"].values.reshape(6, 4), fit.predict(sites)["upper"], rtol=1e-4)
    np.testing.assert_allclose(mapped.period_mean_upper.values.ravel(), draws.mean("time").quantile(0.975, "draw"), 0.1)
    area = fit.area_mean(grid, noise=True, draws=2000, seed=1, cores=1)
    np.testing.assert_allclose(area["upper"], draws.mean("station").quantile(0.975, "draw"), rtol=0.1)


def test_an_update_is_as_if_both_had_been_given_at_first_and_needs_both():
    pm25, pm10 = two_pollutants(8, 12)
    pm25, early, late = pm25.isel(station=slice(4)), {"time": slice(8)}, {"time": slice(8, None)}
    sites, fit = pm10.drop_vars("value").assign_coords(x=pm10.x + 3), informed_fit(pm25[early], pm10[early])
    updated = fit.update(pm25[late], secondary=pm10[late])
    expected = informed_fit(pm25, pm10).predict(sites)["mean"]
    np.testing.assert_allclose(updated.predict(sites)["mean"], expected, rtol=1e-3)
    in_turn = fit.update(None, secondary=pm10[late]).update(pm25[late])
    np.testing.assert_allclose(in_turn.predict(sites)["mean"], expected, rtol=1e-3)
    with pytest.raises(ak.InputError, match="16 of 16 readings fall on steps when no station measures"):
        fit.update(pm25[late])
    with pytest.raises(ak.InputError, match="fitted without a secondary"):
        fixed_fit("C", pm25[early]).update(pm25[late], secondary=pm10[late])


@pytest.fixture(scope="module")
def faulty():
    """PM10 at 12 stations, of which one that has no PM2.5 reads 1,000 times too much on one day, and PM2.5 at 6."""
    pm25, pm10 = two_pollutants(12, 40, seed=3)
    pm10.value[30, 9] *= 1000
    return pm25, pm10


def assert_no_hot_spot(fit, pm25):
    assert fit.secondary.network.value[30, 9].isnull()
    assert 0.3 < fit.predict(pm25.isel(station=[9]))["mean"][30, 0] / pm25.value[30, 9] < 3


def test_a_fit_learns_the_slope_and_takes_a_faulty_secondary_reading_for_a_gap(faulty):
    pm25, pm10 = faulty
    model = ak.Model("C", pm25.isel(station=slice(6)), secondary=pm10)
    with pytest.raises(ak.InputError, match=r"fit model\.secondary"):
        _ = model.pymc
    with pytest.warns(ak.DataWarning, match="The secondary PM10: Set aside 1 reading: suspect"):
        fit = model.fit(**QUICK)
    assert_no_hot_spot(fit, pm25)
    low, high, percent = fit.effects().loc["PM10", ["from", "to", "percent"]]
    assert np.log1p(percent / 100) / np.log(high / low) == pytest.approx(SLOPE, abs=0.05)
    assert Distribution.of(fit.predict(pm25)).sds[:, :, 6:].mean() < 0.2
    assert "z" in ak.Model("C", fit.network, secondary=fit.secondary).pymc.named_vars


def test_a_faulty_reading_is_a_gap_in_an_update_and_in_a_fit_that_is_given(faulty):
    pm25, pm10 = faulty
    fit = informed_fit(pm25.isel(station=slice(6), time=slice(25)), pm10.isel(time=slice(25)))
    with pytest.warns(ak.DataWarning, match="The secondary PM10: Set aside 1 reading"):
        updated = fit.update(pm25.isel(station=slice(6)), secondary=pm10)
    assert_no_hot_spot(updated, pm25)
    assert_no_hot_spot(updated.update(None, secondary=pm10), pm25)
    with pytest.warns(ak.DataWarning, match="The secondary PM10: Set aside 1 reading"):
        assert ak.Model("C", pm25, secondary=fixed_fit("C", pm10)).secondary.network.value[30, 9].isnull()


def test_stations_are_paired_by_their_place():
    pm25, pm10 = two_pollutants(4, 3)
    pm10 = pm10.assign_coords(station=["other", "s1", "s3", "s2"], x=pm10.x + np.array([0.02, 0.2, 0.2, 0]).T)
    found = paired(pm10, pm25)
    assert list(found.station.values) == ["s0", "s1", "s3 (secondary)", "s3"]
    np.testing.assert_allclose(found.x - pm25.x.values, [0, 0, 0.2, 0], atol=1e-9)


@pytest.mark.parametrize("written", ["columns", "rows", "selected rows", "own file"])
def test_a_secondary_is_read_as_the_network_was(tmp_path, written):
    pm25, pm10 = two_pollutants(4, 5)
    table = pm10.rename(value="PM10").assign({"PM2.5": pm25.value}).to_dataframe().reset_index()
    options, source = {"value": "PM2.5", "max_value": 1e4}, "PM10"
    if written.endswith("rows"):
        table = table.melt(["time", "station", "x", "y", "wind", "height"], var_name="pollutant")
        options = {"select": "pollutant=PM2.5"} if written == "selected rows" else options
    elif written == "own file":
        table.drop(columns="PM2.5").to_csv(source := tmp_path / "own.csv", index=False)
    table.to_csv(tmp_path / "export.csv", index=False)
    network = ak.read_network(tmp_path / "export.csv", covariates="wind", crs="EPSG:32632", xy_unit="km", **options)
    found = secondary_network(source, network.isel(time=slice(1, None)))
    np.testing.assert_allclose(found.value, pm10.value[1:])
    assert (found.attrs["value_name"], list(found.data_vars)) == ("PM10", ["value", "wind"])


def test_a_secondary_that_cannot_serve_is_refused(case):
    pm25, pm10, _ = case
    later = pm10.assign_coords(time=pm10.time + pd.Timedelta(days=3))
    for secondary, options, message in [
        (pm25, {}, "has the network's own readings"),
        (later, {}, "when no station measures the secondary PM10, first on 2024-01-01"),
        (pm10.isel(time=slice(None, None, 2)).assign_attrs(step="2D"), {}, "the same `step`"),
        (pm10.drop_vars("wind"), {"trend": "wind"}, "lacks 'wind'"),
        (fixed_fit("C", pm10), {"trend": "wind"}, "uses 'height', and this model does not"),
        (informed_fit(pm25, pm10), {}, "has a secondary"),
        ("PM10", {}, "not read from files"),
        ("wind", {}, "both the `secondary` and a covariate"),
        ("absent.csv", {}, "There is no file"),
    ]:
        with pytest.raises(ak.InputError, match=message):
            ak.Model("C", pm25, secondary=secondary, **options)


def test_an_assessment_estimates_the_other_stations_and_checks_itself_with_neither_monitor(tmp_path):
    pm25, pm10 = two_pollutants(8, 20)
    fit, others = informed_fit(pm25.isel(station=slice(5)), pm10), pm25.isel(station=slice(5, None))
    options = {"resolution": 50, "interpolate": True, "draws": 1000, "seed": 1, "cores": 1}
    found = fit.assess(rule=ak.Rule("own", 25, 5, 20), zones={"all": shapely.box(400, 5000, 500, 5100)}, **options)
    table = found.estimated.set_index("station")
    assert (list(table.index), list(table["zone"])) == (["s5", "s6", "s7"], ["all"] * 3)
    np.testing.assert_allclose(table["estimated_mean"], fit.predict(others)["mean"].mean("time"), rtol=0.02)
    assert found.zones["stations"].iloc[-1] == 5
    np.testing.assert_allclose(found.left_out["predicted"], left_out(fit, fit.network, 1, 1).prediction["mean"])
    ak.save_assessment(found, tmp_path)
    assert "Estimates at stations that measure only PM10" in (tmp_path / "assessment.html").read_text(encoding="utf-8")
    assert list(pd.read_csv(tmp_path / "estimated_stations.csv")["station"]) == list(table.index)


def test_a_secondary_with_neighbourhoods_of_its_own_maps_as_the_whole_does():
    pm25, pm10 = two_pollutants(70, 4)
    whole = informed_fit(pm25.isel(station=slice(12)), pm10)
    state, options = whole.internal, {"resolution": 12, "interpolate": True, "period": False, "cores": 1}
    record = replace(state.record, secondary_record=state.record.secondary_record | {"neighbours": 50})
    parted = type(whole)(record, state.groups, state.covariance)
    assert len(parted.secondary.internal.posterior.problem.neighbourhoods) > 1
    found, expected = (fit.map(**options) for fit in (parted, whole))
    assert 0 < np.abs(np.log(found["upper"] / expected["upper"])).mean() < 0.01
    assert "uses every station, and its uncertainty the 50 stations around it" in found.attrs["notes"]
