"""Predictions at fixed parameters, against dense Gaussian conditionals."""

import numpy as np
import oracles
import pytest
from cases import SOLVERS, case
from synthetic import BETA, fixed_fit, simulated_network

import airkrige as ak
from airkrige.inference.prediction import posterior
from airkrige.models.kriging import separable
from airkrige.models.ops.kalman import filtering


@pytest.fixture(scope="module")
def whole():
    """Eight stations on twelve days. Of the first six, one has no reading and two share a spot; one day is empty."""
    whole = simulated_network(stations=8, days=12, gaps=0.15).copy(deep=True)
    whole["value"][4], whole["value"][:, 2] = np.nan, np.nan
    return whole.assign_coords({axis: ("station", whole[axis].values[[0, 1, 2, 3, 4, 0, 6, 7]]) for axis in "xy"})


@pytest.fixture(scope="module")
def network(whole):
    return whole.isel(time=slice(9), station=slice(6))


def both(name, network, beta=None):
    covariance, kernel, p, _ = case(name)
    return fixed_fit(covariance, network, p, beta), oracles.Gaussian(kernel, p, network, beta)


def assert_moments(prediction, mean, covariance):
    np.testing.assert_allclose(prediction["transformed_mean"].values.ravel(), mean, rtol=1e-8)
    np.testing.assert_allclose(prediction["transformed_sd"].values.ravel() ** 2, covariance.diagonal(), rtol=1e-7)


@pytest.mark.parametrize("beta", [None, BETA], ids=["integrated", "fixed"])
@pytest.mark.parametrize("name", SOLVERS)
def test_predict(whole, network, name, beta):
    fit, dense = both(name, network, beta)
    for sites, noise in [
        (whole.isel(time=slice(9), station=[6, 7]), True),
        (network, False),
        (whole.isel(time=[2, 3, 7], station=[7, 1]), False),
        (whole.isel(time=[11]), True),
        (whole, True),
    ]:
        prediction = fit.predict(sites, noise=noise, components=2)
        assert_moments(prediction, *dense.predict(sites.sel(prediction[["time", "station"]].indexes), noise))


def test_a_large_state_is_handled_in_stretches_and_single_precision(whole, network, monkeypatch):
    monkeypatch.setattr(separable, "_LARGE", 0)
    monkeypatch.setattr(separable, "_BATCH", 1e5)
    monkeypatch.setattr(filtering, "_STRETCH_BYTES", 1)
    fit, dense = both("E", network)
    for sites in (
        whole.isel(station=[6]),
        whole.isel(station=[0, 1, 3, 6, 7] * 2).assign_coords(station=list("abcdefghij")),
    ):
        found, (mean, covariance) = fit.predict(sites, components=1), dense.predict(sites)
        np.testing.assert_allclose(found["transformed_mean"].values.ravel(), mean, rtol=1e-8)
        np.testing.assert_allclose(found["transformed_sd"].values.ravel() ** 2, covariance.diagonal(), rtol=1e-5)
    sites = whole.isel(station=[6, 7], time=[0, 4, 5])
    draws = np.log(fit.sample(sites, 4000, joint="both", seed=1).values)
    oracles.assert_draws_match(draws.reshape(4000, -1), *dense.predict(sites))


def test_a_tile_of_a_large_state_is_predicted_through_a_few_combinations_of_its_elements(monkeypatch):
    monkeypatch.setattr(separable, "_LARGE", 0)
    network, (rows, columns) = simulated_network("D", stations=30, days=3), np.indices((10, 10)).reshape(2, -1)
    sites = network.isel(station=[0] * 100).drop_vars("value").assign_coords(station=list(map(str, range(100))))
    sites = sites.assign_coords(x=sites.x + 2 + 0.2 * columns, y=sites.y + 2 + 0.2 * rows)
    fit, dense = both("E", network)
    predictor = fit.internal.predictor(network.time.values[-1], 1).parts[0]
    conditional = predictor.conditional(0)
    assert conditional._basis(conditional._project(predictor.split(sites)[0][0].sites)[0]).shape[1] < 15
    np.testing.assert_allclose(
        predictor.distribution(sites).sds.ravel() ** 2, dense.predict(sites)[1].diagonal(), rtol=3e-4
    )


def test_few_draws_predict_as_many_do_within_the_error_that_is_stated(monkeypatch):
    whole = simulated_network("C", stations=30, days=40)
    network, sites = whole.isel(station=slice(20)), whole.isel(station=slice(20, None))
    fit = ak.Model("C", network).fit(seed=1, min_ess=100, progress=False)
    many = fit.predict(sites)
    monkeypatch.setattr(posterior, "_EXPENSIVE_SECONDS", 0)
    engine, few = fit.internal.predictor(whole.time.values[-1]), fit.predict(sites)
    assert engine.components == 1 and engine.error == posterior.ALLOWED_ERROR
    for name in ("transformed_mean", "transformed_sd"):
        assert np.sqrt((((few[name] - many[name]) / many["transformed_sd"]) ** 2).mean()) < engine.error


def test_predict_by_the_toeplitz_solver():
    whole = simulated_network(stations=9, days=70, gaps=0.03)
    fit, dense = both("A3-2", whole.isel(time=slice(68), station=slice(7)))
    assert fit.internal.predictor(whole.time.values[-1], 1).parts[0].structure.solver.name == "toeplitz"
    for sites in (whole.isel(station=[0, 8]), whole.isel(time=[3, 69])):
        assert_moments(fit.predict(sites, components=1), *dense.predict(sites))


@pytest.mark.parametrize("shape", [(1, 4), (5, 1), (1, 1)])
@pytest.mark.parametrize("name", ["A1", "B", "D", "A3-1"])
def test_predict_from_one_day_or_one_station(name, shape):
    whole = simulated_network(stations=5, days=6, gaps=0)
    network, p = whole.isel(time=slice(shape[0]), station=slice(shape[1])), case(name).values
    expected = oracles.Gaussian(name, p, network, names=()).predict(whole)
    assert_moments(fixed_fit(name, network, trend="1").predict(whole, components=1), *expected)


def test_a_fitted_station_is_itself_though_its_position_is_rounded(network):
    """With the small gamma of real data, a Gneiting correlation falls by a tenth within a metre."""
    p = case("A3-1").values | {"c": 0.5, "gamma": 0.11}
    rounded = network.assign_coords(x=network.x.round(3), y=network.y.round(3))
    prediction = fixed_fit("A3-1", network, p).predict(rounded, components=1)
    assert_moments(prediction, *oracles.Gaussian("A3-1", p, network).predict(network))


def test_a_prediction_mixes_over_the_draws_of_the_parameters(whole, network):
    fit, first = both("C", network)
    fit.internal.groups["posterior"]["theta"][2:] = 0.2
    second = oracles.Gaussian("C", first.p | {"theta": 0.2}, network)
    (m1, v1), (m2, v2) = first.predict(whole), second.predict(whole)
    prediction = fit.predict(whole, components=4)
    assert_moments(prediction, (m1 + m2) / 2, (v1 + v2) / 2 + np.diag((m1 - m2) ** 2 / 4))
    means = [np.exp(m + v.diagonal() / 2) for m, v in ((m1, v1), (m2, v2))]
    np.testing.assert_allclose(prediction["mean"].values.ravel(), np.mean(means, 0), rtol=1e-8)


@pytest.mark.parametrize("joint", ["time", "space", "both"])
@pytest.mark.parametrize("name", ["B", "D", "A3-1"])
def test_draws_are_joint_where_asked(whole, network, name, joint):
    fit, dense = both(name, network)
    sites = whole.isel(time=[3, 4, 8, 10], station=[1, 6, 7])
    mean, covariance = dense.predict(sites)
    draws = np.log(fit.sample(sites, 4000, joint=joint, seed=1).values).reshape(4000, -1)
    cells = np.arange(12).reshape(4, 3)
    for together in {"time": cells.T, "space": cells, "both": [cells.ravel()]}[joint]:
        oracles.assert_draws_match(draws[:, together], mean[together], covariance[np.ix_(together, together)])


@pytest.mark.parametrize("name", ["B", "D", "A3-2"])
def test_update_conditions_on_newer_readings_and_keeps_the_scaling(whole, network, name):
    fit, before = both(name, network)
    updated = fit.update(whole.isel(time=slice(9, 10), station=slice(6))).update(whole.isel(time=slice(11)))
    after = oracles.Gaussian(name, before.p, whole.isel(time=slice(11)), scaled_on=network)
    assert_moments(updated.predict(whole, components=1), *after.predict(whole))
    assert_moments(fit.predict(whole, components=1), *before.predict(whole))


@pytest.mark.parametrize("name", ["C", "A3-1"])
def test_fill_gaps(network, name):
    fit, dense = both(name, network)
    mean, covariance = dense.predict(network)
    filled, gaps, variance = fit.fill_gaps(), network.value.isnull().values.ravel(), covariance.diagonal()
    np.testing.assert_array_equal(filled["filled"].values.ravel(), gaps)
    for column, expected in (("value", mean + variance / 2), ("upper", mean + 1.959964 * np.sqrt(variance))):
        expected = np.where(gaps, np.exp(expected), network.value.values.ravel())
        np.testing.assert_allclose(filled[column].values.ravel(), expected, rtol=1e-5)


def test_a_stack_is_the_weighted_mixture_of_its_members(whole, network):
    fits = [fixed_fit(name, network) for name in ("A1", "A3-1", "C")]
    stack = ak.Stack(fits, {"C": 0, "A3-1": 3, "A1": 1})
    assert stack.weights.to_dict() == {"A1": 0.25, "A3-1": 0.75}
    sites = whole.isel(time=[4, 10], station=[1, 7])
    (m1, v1), (m2, v2) = (both(name, network)[1].predict(sites) for name in ("A1", "A3-1"))
    mean, covariance = (m1 + 3 * m2) / 4, (v1 + 3 * v2) / 4 + np.outer(m1 - m2, m1 - m2) * 3 / 16
    assert_moments(stack.predict(sites), mean, covariance)
    oracles.assert_draws_match(
        np.log(stack.sample(sites, 4000, joint="both", seed=1).values).reshape(-1, 4), mean, covariance
    )
    assert_moments(stack.update(whole).predict(sites).isel(time=[1]), *_updated(whole, network, sites.isel(time=[1])))


def _updated(whole, network, sites):
    pair = (oracles.Gaussian(name, case(name).values, whole, scaled_on=network) for name in ("A1", "A3-1"))
    (m1, v1), (m2, v2) = (dense.predict(sites) for dense in pair)
    return (m1 + 3 * m2) / 4, (v1 + 3 * v2) / 4 + np.outer(m1 - m2, m1 - m2) * 3 / 16


@pytest.mark.parametrize("weights", [{"A1": 1}, {"A1": -1, "C": 2}, {"A1": 0, "C": 0}, {"A1": np.inf, "C": 1}])
def test_a_stack_refuses_bad_weights(network, weights):
    with pytest.raises(ak.InputError, match="weight for each fit"):
        ak.Stack([fixed_fit("A1", network), fixed_fit("C", network)], weights)


def test_a_stack_refuses_fits_that_are_not_alike(whole, network):
    for other in (fixed_fit("C", whole), fixed_fit("C", network.assign(value=2 * network.value))):
        with pytest.raises(ak.InputError, match="share one network"):
            ak.Stack([fixed_fit("A1", network), other], {"A1": 1, "C": 1})
