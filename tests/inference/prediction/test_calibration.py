"""The scale and tails that leaving out shows, the lasting error of models with no site term, and twin stations."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from pollutants import informed_by, two_pollutants, with_covariate
from synthetic import fixed_fit, simulated_network

import airkrige as ak
from airkrige.applications.maps.draws import paired_draws
from airkrige.evaluation.validation.schemes import make_scheme, station_folds
from airkrige.inference.fit import calibrated, settled
from airkrige.inference.prediction import posterior, reuse
from airkrige.inference.prediction.calibration import calibrate
from airkrige.inference.prediction.kriging import Kriging
from airkrige.inference.prediction.leave_out import site_labels
from airkrige.inference.prediction.observation import TAILS
from airkrige.inference.readings import raw_readings

DAYS = 80


def one_draw(fit, **options):
    return fit.internal.predictor(components=1, cores=1, **options)


def fit_of(model, network):
    return fixed_fit(model, network, trend="1")


@pytest.fixture(scope="module")
def uneven():
    """A fit and held-out sites. In the east, the second half of the period is far noisier than the model says."""
    whole = simulated_network("D", stations=48, days=DAYS, gaps=0.05)
    rough = (np.arange(DAYS) >= DAYS // 2)[:, None] & (whole.x > whole.x.median()).values
    whole["value"] = whole.value * np.exp(0.8 * rough * np.random.default_rng(1).normal(size=rough.shape))
    network, sites = ak.split_stations(whole, whole.station.values[36:])
    return calibrated(fit_of("D", network), 1), sites, rough[:, 36:]


def test_intervals_widen_where_and_when_the_errors_are_large(uneven):
    fit, sites, rough = uneven
    plain, found = (one_draw(each).distribution(sites) for each in (fit_of("D", fit.network), fit))
    before, after = (np.abs(each.cdf(sites.value) - 0.5) > 0.475 for each in (plain, found))
    assert before[rough].mean() > 0.25 and after[rough].mean() < 0.12 and after[~rough].mean() < 0.08
    ratio = found.transformed_sd / plain.transformed_sd
    assert ratio[rough].mean() > 1.4 * ratio[~rough].mean()
    np.testing.assert_allclose(found.transformed_mean, plain.transformed_mean)


def test_the_lasting_variance_is_that_of_all_the_draws_that_are_mixed(uneven):
    posterior, sites = uneven[0].internal.posterior.thinned(2), uneven[1]
    draws = posterior.draws.assign(sigma2_site=posterior.draws["sigma2_site"] * [1, 9])
    first, second, both = (
        Kriging(posterior.with_draws(draws.isel(sample=some))).level_variance(sites, True)
        for some in ([0], [1], [0, 1])
    )
    assert (second > 2 * first).all()
    np.testing.assert_allclose(both, (first + second) / 2)


def as_draws(parts):
    errors = np.concatenate([each.make(slice(0, 10**6)) + each.offsets[..., None] for _, each in parts])
    return (parts[0][1].mean + np.concatenate([errors, -errors])).mT


@pytest.mark.parametrize("steps", [slice(None), slice(60, 61), slice(30, 50)])
@pytest.mark.parametrize("how", ["time", "common", "both"])
def test_draws_have_the_calibrated_spread(uneven, steps, how):
    predictor, sites = one_draw(uneven[0]), uneven[1].isel(time=steps, station=slice(5))
    if how == "time":
        draws = np.log(predictor.draw(sites, 2000, np.random.default_rng(0)))
    else:
        draws = as_draws(paired_draws(predictor, sites, 4000, 0, how, True))
    found = predictor.distribution(sites)
    ratio, level = draws.std(0) / found.transformed_sd, np.abs(2 * found.transformed.cdf(draws) - 1)
    assert (level < 0.5).mean() == pytest.approx(0.5, abs=0.025)
    assert (level < 0.99).mean() == pytest.approx(0.99, abs=0.005)
    assert ratio.mean() == pytest.approx(1, abs=0.05) and np.abs(ratio - 1).max() < 0.2


def test_a_stations_own_errors_are_not_in_its_left_out_scale(uneven):
    given = one_draw(uneven[0]).members[0].observation
    worse = given.calibration.copy(deep=True)
    worse["daily"][:, 0], worse["lasting"][0] = -2 * worse.daily[:, 0], 4
    before, after = given.scale(None), replace(given, calibration=worse).scale(None)
    np.testing.assert_allclose(after.daily[:, 0], before.daily[:, 0], rtol=0.01)
    assert after.lasting[0] == before.lasting[0] and np.abs(after.daily / before.daily - 1).max() > 0.1


def test_the_calibration_is_saved_and_follows_an_update(uneven, tmp_path):
    fit, sites, _ = uneven
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(*(each.predict(sites, components=1) for each in (fit, ak.load_fit(tmp_path / "fit.nc"))))
    early = calibrated(fit_of("D", fit.network.isel(time=slice(DAYS // 2))), 1)
    updated = early.update(fit.network.isel(time=slice(DAYS // 2, None)))
    xr.testing.assert_allclose(updated.internal.groups["calibration"], fit.internal.groups["calibration"], atol=1e-3)


def assert_calibrated(fit, sites, **options):
    """The prediction is the calibration's three normals, and is wider where the model alone is too narrow."""
    found, state = fit.predict(sites, components=1, **options), fit.internal
    groups = {name: group for name, group in state.groups.items() if name != "calibration"}
    plain = type(fit)(state.record, groups, state.covariance).predict(sites, components=1)
    ratio = (found.transformed_sd / plain.transformed_sd).values[:, (sites.x > sites.x.median()).values]
    assert found.component_weight.values.tolist() == TAILS.tolist()
    assert ratio[DAYS // 2 :].mean() > 1.2 * ratio[: DAYS // 2].mean()


def test_the_calibration_reaches_an_executor(uneven):
    with ThreadPoolExecutor(1) as pool:
        assert_calibrated(*uneven[:2], executor=pool)


@pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
def test_draws_from_elsewhere_and_a_model_with_a_secondary_are_calibrated(uneven, without_sampling):
    fit, sites, _ = uneven
    model = ak.Model("D", fit.network, trend="1", suspects="keep")
    sampled = model.fit(seed=1, cores=1, progress=False)
    assert_calibrated(model.from_idata(sampled.idata), sites)
    other = simulated_network("D", stations=48, days=DAYS, gaps=0).isel(station=slice(36))
    informed = ak.Model(
        "D", fit.network, trend="1", suspects="keep", secondary=fit_of("D", other.assign_attrs(value_name="NO2"))
    )
    assert_calibrated(informed.fit(seed=1, cores=1, progress=False), sites)


@pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
def test_readings_that_were_dropped_as_far_off_still_count_in_the_tails():
    network = simulated_network("D", stations=24, days=DAYS, gaps=0)
    network["value"] *= np.where(np.random.default_rng(0).random(network.value.shape) < 0.01, 30, 1)
    fit = settled(fit_of("D", network), None, drop=True)
    fit.internal.groups["readings"] = raw_readings(
        network, fit.network, fit.network.value.isnull().values, fit_of("D", network).suspects()
    )
    wide = [
        np.exp(each.log_tails[2])
        for each in (calibrate(fit.internal.posterior), calibrated(fit).internal.groups["calibration"])
    ]
    assert wide[0] < 1.6 and wide[1] > 2.2


def test_a_forecast_keeps_the_recent_scale_and_then_forgets_it(uneven):
    fit, sites, rough = uneven
    later = sites.isel(time=[-1, -1]).assign_coords(time=sites.time.values[-1] + np.array([1, 90], "timedelta64[D]"))
    tomorrow, far = one_draw(fit).members[0].observation.scale(later).daily[:, rough[-1]]
    assert (tomorrow > 1.2 * far).all()


@pytest.mark.parametrize(("model", "stations"), [("D", 8), ("C", 30)])
def test_few_stations_and_the_papers_models_are_not_calibrated(model, stations):
    fit = fit_of(model, simulated_network(model, stations=stations, days=10))
    assert calibrated(fit) is fit


def test_level_sets_the_interval(uneven):
    fit, sites, _ = uneven
    found = fit.predict(sites, level=0.5, components=1)
    chances = one_draw(fit).distribution(sites).cdf
    np.testing.assert_allclose([chances(found["lower"]) - 0.25, chances(found["upper"]) - 0.75], 0, atol=1e-6)
    with pytest.raises(ak.InputError, match="level"):
        fit.predict(sites, level=95)


@pytest.mark.parametrize("how", ["time", "common", "both"])
def test_a_model_with_no_site_term_gets_the_lasting_error_that_it_shows(how):
    whole = simulated_network("A1", stations=70, days=DAYS, gaps=0)
    whole["value"] = whole.value * np.exp(np.random.default_rng(0).normal(0, 0.15, 70))
    network, sites = ak.split_stations(whole, whole.station.values[30:])
    fit, true, held, spread = fit_of("A1", network), np.log(sites.value).mean("time").values, [], []
    for lasting in (False, True):
        predictor = one_draw(fit, lasting=lasting)
        if how == "time":
            draws = np.log(predictor.draw(sites, 400, np.random.default_rng(0)))
        else:
            draws = as_draws(paired_draws(predictor, sites, 800, 0, how, True))
        lower, upper = np.quantile(draws.mean(1), [0.025, 0.975], axis=0)
        held.append(((lower < true) & (true < upper)).mean())
        spread.append(draws.std(0).mean())
    assert held[0] < 0.6 and held[1] > 0.87
    assert spread[1] == pytest.approx(spread[0], rel=0.06)


def with_twins(count):
    network = simulated_network("C", stations=16, days=12)
    twins = network.isel(station=slice(count))
    twins = twins.assign_coords(
        station=[f"{name}b" for name in twins.station.values], x=("station", twins.x.values + 0.09)
    )
    return xr.concat([network, twins], "station", "minimal")


def test_sites_join_stations_on_one_spot_and_in_a_chain():
    assert site_labels(np.array([[0, 0], [5, 0], [0, 0], [0.09, 0], [0.18, 0], [5.11, 0]])).tolist() == [
        0,
        1,
        0,
        0,
        0,
        2,
    ]


@pytest.mark.parametrize("count", [2, 16])
def test_no_station_is_predicted_from_its_twin(count):
    network = with_twins(count)
    changed = network.copy(deep=True)
    changed["value"][:, 16] *= 3
    before, after = (one_draw(fit_of("C", each)).left_out().distribution.mean for each in (network, changed))
    np.testing.assert_allclose(after[:, [0, 16]], before[:, [0, 16]])
    assert np.nanmax(np.abs(after / before - 1)) > 0.01


def test_no_scheme_parts_twins():
    network = with_twins(4)
    names = network.station.values
    for spatial in (False, True):
        for fold in station_folds(network, 5, spatial=spatial):
            assert all((name in fold) == (f"{name}b" in fold) for name in names[:4])
    with pytest.warns(ak.DataWarning, match="within 100 m"):
        assert names[16] not in make_scheme(network, holdout=[names[0]]).network.station


@pytest.mark.parametrize("informed", [False, True])
def test_scores_take_what_the_calibration_left_out_and_no_result_changes(informed, monkeypatch):
    monkeypatch.setattr(posterior, "_EXPENSIVE_SECONDS", 0)
    monkeypatch.setattr(posterior, "_TIGHT_STATIONS", 0)
    (network, other), calls, real = two_pollutants(14, 20), [], reuse.leave_stations_out
    first = fixed_fit("C", other)
    state = fixed_fit("D", with_covariate(network, "PM10", first.internal.posterior), beta=[2, 0, 0, 0.5]).internal
    # The draws give the secondary a slope, and predictions integrate over the coefficients.
    fit = ak.Fit(replace(state.record, normal_beta=[[0.0] * 4, [10.0] * 4]), state.groups, state.covariance)
    monkeypatch.setattr(reuse, "leave_stations_out", lambda *given: calls.append(given[2]) or real(*given))

    def scored():
        own = informed_by(first, "PM10", calibrated(fit, 1)) if informed else calibrated(fit, 1)
        found = own.internal.predictor(cores=1, quick=True).left_out(20, 3)
        return found.draws, found.distribution.means, found.distribution.sds

    twice = scored()
    with reuse.to_be_scored(20):
        once = scored()
    assert calls == [0, 20, 20]
    for ours, expected in zip(once, twice, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
def test_a_reading_that_is_only_a_bound_counts_in_the_calibration(without_sampling):
    network = simulated_network("D", stations=12, days=20, gaps=0)
    table = network["value"].to_dataframe().reset_index()[["station", "time", "x", "y", "value"]]
    most = table["value"].quantile(0.9)
    table["value"] = [f">{most:.2f}" if value > most else f"{value:.3f}" for value in table["value"]]
    given = ak.read_network(table.assign(x=1000 * table["x"], y=1000 * table["y"]), crs=network.attrs["crs"])
    fit = ak.Model("D", given, transform="log", suspects="keep").fit(seed=1, cores=1, progress=False)
    assert given["value"].count() < 240 == fit.internal.groups["calibration"]["daily"].count()
