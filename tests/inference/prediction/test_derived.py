"""Latent fields, leave-out densities, ranges and correlations, against dense Gaussian algebra."""

import numpy as np
import oracles
import pytest
from cases import SOLVERS, case, own_term
from scipy.stats import norm
from synthetic import BETA, TRUTH, fixed_fit, simulated_network

import airkrige as ak
from airkrige.data.transforms import get_transform
from airkrige.inference.prediction import leave_out
from airkrige.inference.prediction.leave_out import leave_stations_out
from airkrige.models.compat import group
from airkrige.models.ops.kalman import filtering


@pytest.fixture(scope="module")
def network():
    network = simulated_network(stations=5, days=6, gaps=0.15).copy(deep=True)
    network["value"][3], network["value"][:, 2] = np.nan, np.nan
    return network


def given_the_rest(dense, own):
    """Return the mean and standard deviation of the readings `own`, given the others."""
    prior = dense.X @ dense.m
    gain = np.linalg.solve(dense.sigma[np.ix_(~own, ~own)], dense.sigma[np.ix_(~own, own)]).T
    covariance = dense.sigma[np.ix_(own, own)] - gain @ dense.sigma[np.ix_(~own, own)]
    return prior[own] + gain @ (dense.z - prior)[~own], np.sqrt(covariance.diagonal())


def check_stations_left_out(fit, dense, level_error=1e-7):
    left, seen = leave_stations_out(fit.internal.posterior.thinned(1), seed=0), fit.network.value.notnull().values
    mixture, precision = left.distribution, np.linalg.inv(dense.sigma)
    assert np.isnan(mixture.means[0][~seen]).all()
    for station in set(dense.cells.station):
        own = dense.cells.station == station
        found = mixture.means[0][seen][own], mixture.sds[0][seen][own]
        np.testing.assert_allclose(found, given_the_rest(dense, own), rtol=1e-7)
        level = left.level_variances[0, np.nonzero(seen)[1][own][0]]
        assert level == pytest.approx(np.linalg.inv(precision[np.ix_(own, own)]).mean(), rel=level_error)


@pytest.mark.parametrize("beta", [None, BETA], ids=["integrated", "fixed"])
@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("afresh", [False, True], ids=["precision", "afresh"])
def test_leave_stations_out(network, name, beta, afresh, monkeypatch):
    if afresh:
        monkeypatch.setattr("airkrige.inference.prediction.leave_out._BLOCK", 0)
    covariance, kernel, p, _ = case(name)
    monkeypatch.setattr(leave_out, "_LEVEL_DRAWS", 2000)
    fit, dense = fixed_fit(covariance, network, p, beta), oracles.Gaussian(kernel, p, network, beta)
    check_stations_left_out(fit, dense, 0.15 if afresh else 1e-7)


@pytest.mark.parametrize("steps", [1, 3, 7])
@pytest.mark.parametrize("name", ["B", "C", "E"])
def test_a_long_period_is_left_out_in_chunks_with_the_same_result(name, steps, monkeypatch):
    monkeypatch.setattr(filtering, "CHUNK", steps)
    monkeypatch.setattr(leave_out, "_SET_BYTES", 1 if steps == 7 else 1e9)
    network, (covariance, kernel, p, _) = simulated_network(stations=5, days=13, gaps=0.25), case(name)
    fit, dense = fixed_fit(covariance, network, p), oracles.Gaussian(kernel, p, network)
    check_stations_left_out(fit, dense)
    own, draws = (
        dense.cells.station == dense.cells.station[0],
        leave_stations_out(fit.internal.posterior.centre, 1, 4000, 1).draws,
    )
    joint = np.linalg.inv(np.linalg.inv(dense.sigma)[np.ix_(own, own)])
    oracles.assert_draws_match(draws[:, network.value.notnull().values][:, own], given_the_rest(dense, own)[0], joint)


@pytest.mark.parametrize("name", ["C", "E", "A3-1"])
@pytest.mark.parametrize("steps", [3, 400])
def test_a_gap_is_predicted_from_the_other_stations_and_tells_them_nothing(name, steps, monkeypatch):
    monkeypatch.setattr(filtering, "CHUNK", steps)
    network, (covariance, kernel, p, _) = simulated_network(stations=5, days=8, gaps=0.25), case(name)
    posterior = fixed_fit(covariance, network, p).internal.posterior.centre
    left = leave_stations_out(posterior, 1, 4000, 1, wanted=np.ones((8, 5), bool))
    for station in range(5):
        others = oracles.Gaussian(kernel, p, network.drop_isel(station=station), scaled_on=network)
        mean, joint = others.predict(network.isel(station=[station]))
        found = left.distribution[:, station]
        np.testing.assert_allclose([found.means[0], found.sds[0] ** 2], [mean, joint.diagonal()], rtol=1e-6)
        last = slice(5 if steps == 3 else 0, None)
        oracles.assert_draws_match(left.draws[:, last, station], mean[last], joint[last, last])


@pytest.mark.parametrize("groups", [9, 6], ids=["alone", "in groups"])
@pytest.mark.parametrize("name", ["E", "A3-1"])
def test_left_out_stations_are_drawn_jointly_in_time(name, groups, monkeypatch):
    monkeypatch.setattr(leave_out, "station_groups", lambda network: np.arange(9) % groups)
    network, (covariance, kernel, p, _) = simulated_network(stations=9, days=4, gaps=0.15), case(name)
    left = leave_stations_out(fixed_fit(covariance, network, p).internal.posterior.thinned(1), draws=4000, seed=1)
    dense, seen = oracles.Gaussian(kernel, p, network), network.value.notnull().values
    label, mixture = leave_out.station_groups(network)[np.nonzero(seen)[1]], left.distribution
    for each in set(label):
        own = label == each
        mean, sd = given_the_rest(dense, own)
        np.testing.assert_allclose([mixture.means[0][seen][own], mixture.sds[0][seen][own]], [mean, sd], rtol=1e-7)
        first = dense.cells.station[own] == dense.cells.station[own][0]
        joint = np.linalg.inv(np.linalg.inv(dense.sigma)[np.ix_(own, own)])[np.ix_(first, first)]
        oracles.assert_draws_match(left.draws[:, seen][:, own][:, first], mean[first], joint)


def test_leave_stations_out_by_the_toeplitz_solver():
    network = simulated_network(stations=7, days=70, gaps=0.03)
    fit = fixed_fit("A3-1", network)
    assert fit.internal.record.solver == "toeplitz"
    check_stations_left_out(fit, oracles.Gaussian("A3-1", TRUTH["A3-1"], network))


@pytest.mark.parametrize("name", SOLVERS)
def test_each_readings_log_likelihood_is_conditional_on_the_others(network, name):
    covariance, kernel, p, _ = case(name)
    dense = oracles.Gaussian(kernel, p, network, BETA)
    found = group(fixed_fit(covariance, network, p, BETA).with_log_likelihood(thin=8), "log_likelihood")["z"]
    expected = [norm.logpdf(dense.z[own], *given_the_rest(dense, own))[0] for own in np.eye(len(dense.z), dtype=bool)]
    np.testing.assert_allclose(found, np.tile(expected - dense.z, (4, 1, 1)), rtol=1e-7)
    np.testing.assert_array_equal(found.station, dense.cells.station)


@pytest.mark.parametrize("power", [0, 0.2, 0.5, 1])
def test_log_likelihoods_are_densities_of_the_concentration_whatever_the_power(network, power):
    transform, white = get_transform(power), ak.Field("own", "independent", "white")
    z = transform.forward(network.value.values[network.value.notnull().values])
    values, step = {"sigma2_own": z.var() / 2, "sigma2_eps": z.var() / 2}, 1e-5
    fit = fixed_fit(white, network, values, [z.mean()], transform.name, trend="1")
    above, below = (norm.cdf(transform.forward(transform.inverse(z) + h), z.mean(), z.std()) for h in (step, -step))
    found = group(fit.with_log_likelihood(thin=8), "log_likelihood")["z"][0, 0]
    np.testing.assert_allclose(found, np.log((above - below) / (2 * step)), atol=1e-4)


def test_a_zero_has_no_density_to_compare_across_powers(network):
    fit = fixed_fit("A1", network.assign(value=network.value.fillna(0)), beta=BETA, transform="sqrt")
    with pytest.warns(ak.DataWarning, match="Compare only fits that share"):
        assert np.isfinite(group(fit.with_log_likelihood(thin=8), "log_likelihood")["z"]).all()


@pytest.mark.parametrize(
    ("name", "field", "dims", "silenced"),
    [
        ("B", "eta", ("time",), ["sigma2_omega"]),
        ("B-static", "omega", ("station",), ["sigma2_eta"]),
        ("C", "omega", ("time", "station"), []),
        ("D", "local", ("time", "station"), ["sigma2_regional", "sigma2_site"]),
        # A field may share its name with a coordinate.
        ("by-station", "station_field", ("station",), ["sigma2_drift"]),
    ],
)
def test_latent_fields(network, name, field, dims, silenced):
    covariance, kernel, p, _ = case(name)
    dense, draws = oracles.Gaussian(kernel, p, network), fixed_fit(covariance, network, p).latent(3000, seed=1)[field]
    assert draws.dims == ("draw", *dims)
    some = network.isel({dim: [0] for dim in ("time", "station") if dim not in dims})
    cells, alone = oracles.cells_of(some, dense.origin), p | dict.fromkeys(silenced, 0.0)
    own, cross = (oracles.covariance(kernel, alone, cells, other) for other in (cells, dense.cells))
    oracles.assert_draws_match(draws.values.reshape(3000, -1), *dense.condition(0, own, cross))


def test_a_gneiting_model_has_no_latent_state(network):
    with pytest.raises(ak.InputError, match="noise=False"):
        fixed_fit("A3-1", network).latent()


def test_residuals_and_replicates(network):
    fit, dense = fixed_fit("C", network, beta=BETA), oracles.Gaussian("C", TRUTH["C"], network, BETA)
    residuals = fit.residuals().values
    np.testing.assert_allclose(residuals[~np.isnan(residuals)], dense.z - dense.X @ BETA)
    each = [group(fit.posterior_predictive(thin=1, seed=seed), "posterior_predictive")["z"] for seed in range(30)]
    oracles.assert_draws_match(np.reshape(each, (-1, len(dense.z))), dense.X @ BETA, dense.sigma)


@pytest.mark.parametrize("name", SOLVERS)
def test_correlation(network, name):
    covariance, kernel, p, _ = case(name)
    cells = oracles.table(range(4), [[0.0, 0], [30, 0]])
    sigma = oracles.noisy_covariance(kernel, p, cells)
    found = fixed_fit(covariance, network, p).correlation([0, 30], np.arange(4)[:, None])
    np.testing.assert_allclose(found.ravel(), sigma[0] / sigma[0, 0], rtol=1e-10)


@pytest.mark.parametrize("rho", [0.7, -0.7])
def test_ranges_of_exponential_decay(network, rho):
    p = TRUTH["B"] | {"rho": rho}
    every_other_day = network.assign_coords(time=network.time[0].values + np.arange(6) * np.timedelta64(2, "D"))
    ranges = fixed_fit("B", every_other_day.assign_attrs(step="2D"), p).ranges()["median"]
    np.testing.assert_allclose(ranges["omega"], [np.sqrt(0.15), np.log(20) / p["theta"], 0], atol=1e-5)
    np.testing.assert_allclose(ranges["eta"], [np.sqrt(0.08 / 0.51), np.inf, 2 * np.log(0.05) / np.log(0.7)], atol=1e-5)
    assert ranges["noise", "sd"] == pytest.approx(np.sqrt(0.03))


def test_ranges_of_a_gneiting_term(network):
    p = TRUTH["A3-2"]
    ranges = fixed_fit("A3-2", network).ranges()["median"]["omega"]
    for h, lag in ((ranges["range_km"], 0.0), (0.0, ranges["range_days"])):
        assert oracles.KERNELS["A3-2"](p, h, lag, h == 0) / p["sigma2_omega"] == pytest.approx(0.05, rel=1e-3)


def test_terms_of_one_name_each_have_their_ranges(network):
    terms = ak.Field("stretched") + own_term() + ak.Field("noise", "independent")
    p = case("own").values | {"sigma2_stretched": 0.04, "theta_stretched": 0.1, "sigma2_noise": 0.01}
    sd = fixed_fit(terms, network, p).ranges()["median"].xs("sd", level="quantity")
    np.testing.assert_allclose(sd**2, [0.04, 0.3, 0.01, 0.03])
    assert sd["noise"] == pytest.approx(np.sqrt(0.03))


@pytest.mark.parametrize("steps", [2, 400])
@pytest.mark.parametrize("name", ["C", "E"])
def test_stations_at_one_site_are_left_out_as_one_block_with_their_gaps(name, steps, monkeypatch):
    monkeypatch.setattr(filtering, "CHUNK", steps)
    network, (covariance, kernel, p, _) = simulated_network(stations=8, days=7, gaps=0.25), case(name)
    site = np.array([0, 1, 0, 3, 4, 1, 6, 1])
    network = network.assign_coords({axis: ("station", network[axis].values[site]) for axis in "xy"})
    posterior, seen = fixed_fit(covariance, network, p).internal.posterior.centre, network.value.notnull().values
    left = leave_stations_out(posterior, 1, 4000, 1, wanted=np.ones((7, 8), bool))
    for station in range(8):
        others = oracles.Gaussian(kernel, p, network.isel(station=site != site[station]), scaled_on=network)
        (mean, joint), own = others.predict(network.isel(station=[station])), seen[:, station]
        found = left.distribution[:, station]
        np.testing.assert_allclose([found.means[0], found.sds[0] ** 2], [mean, joint.diagonal()], rtol=1e-5)
        assert left.level_variances[0, station] == pytest.approx(joint[np.ix_(own, own)].mean(), rel=1e-5)
        oracles.assert_draws_match(left.draws[:, own, station], mean[own], joint[np.ix_(own, own)])
