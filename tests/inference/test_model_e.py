"""A learnt power, covariates that count as distance, and Model E, which has both."""

import numpy as np
import oracles
import pymc as pm
import pytest
from cases import case
from scipy.optimize import minimize_scalar
from scipy.special import boxcox, inv_boxcox
from synthetic import TRUTH, fixed_fit, simulated_network

import airkrige as ak
from airkrige.data.transforms import get_transform
from airkrige.inference.power import RoughMode, best_power
from airkrige.inference.sampling.space import Space


class WithHeight(oracles.Gaussian):
    """Height, times kappa, is a third coordinate."""

    def __init__(self, monkeypatch, kernel, p, network):
        def cells_of(sites, origin):
            places = np.column_stack([sites.x, sites.y, p["kappa_height"] * sites.height])
            return oracles.table((sites.time.values - origin) // np.timedelta64(1, "D"), places, sites.station.values)

        monkeypatch.setattr(oracles, "cells_of", cells_of)
        super().__init__(kernel, p, network)


@pytest.fixture(scope="module")
def whole():
    return simulated_network(stations=7, days=7)


@pytest.mark.parametrize("name", ["A1", "A2", "E", "A3-2"])
def test_height_is_one_more_coordinate(whole, name, monkeypatch, tmp_path):
    network, p = whole.isel(station=slice(5)), case(name).values | {"kappa_height": 30.0}
    dense = WithHeight(monkeypatch, name, p, network)
    fixed_fit(name, network, p, similar=["height"]).save(tmp_path / "fit.nc")
    found, (mean, covariance) = ak.load_fit(tmp_path / "fit.nc").predict(whole, components=1), dense.predict(whole)
    np.testing.assert_allclose(found["transformed_mean"].values.ravel(), mean, rtol=1e-8)
    np.testing.assert_allclose(found["transformed_sd"].values.ravel() ** 2, covariance.diagonal(), rtol=1e-7)
    model = ak.Model(name, network, transform="log", similar=["height"], priors={"base": "paper"})
    assert model.log_likelihood(p) == pytest.approx(dense.log_likelihood(), rel=1e-8)
    target = Space(model._declaration)
    point = np.random.default_rng(0).uniform(-2, -1, target.size)
    slope = oracles.finite_differences(lambda point: target.with_gradient(point)[0], point)
    np.testing.assert_allclose(target.with_gradient(point)[1], slope, rtol=1e-5, atol=1e-5)


def test_sites_need_what_counts_as_distance(whole):
    fit = fixed_fit("A1", whole, TRUTH["A1"] | {"kappa_height": 1.0}, trend="1", similar=["height"])
    with pytest.raises(ak.InputError, match="height"):
        fit.predict(whole.drop_vars("height").assign_coords(station=list("abcdefg")))


@pytest.mark.parametrize(("similar", "message"), [("wind", "not one fixed number"), ("hieght", "height")])
def test_what_cannot_count_as_distance_is_refused(whole, similar, message):
    with pytest.raises(ak.InputError, match=message):
        ak.Model("A1", whole, similar=similar)


@pytest.mark.parametrize(
    ("name", "taken"),
    [("altitude", True), ("Quota (m)", True), ("elevation_m", True), ("mixing_height", False), ("A", False)],
)
def test_e_takes_what_is_plainly_a_height(whole, name, taken):
    network = whole.rename(height=name)
    assert list(ak.Model("E", network).covariance.similar) == [name] * taken
    assert not ak.Model("D", network).covariance.similar and not ak.Model("E", network, similar=[]).covariance.similar


def with_power(power, **size):
    network = simulated_network("C", **size)
    z = np.log(network.value) - 3.5
    return network.assign(value=30 * inv_boxcox(z / 2, power))


def test_the_power_is_the_dense_likelihoods_best():
    network = with_power(0.3, stations=6, days=30, gaps=0)
    dense = oracles.Gaussian("A1", TRUTH["A1"], network, np.zeros(3))
    y, white = np.exp(dense.z), np.linalg.inv(np.linalg.cholesky(dense.sigma))

    def deviance(power):
        squares = np.linalg.lstsq(white @ dense.X, white @ boxcox(y, power))[1][0]
        return len(y) * np.log(squares) - 2 * (power - 1) * dense.z.sum()

    expected = minimize_scalar(deviance, bounds=(0, 1)).x
    assert 0.1 < expected < 0.9
    assert best_power(ak.Model("A1", network).internal.problem, [RoughMode(TRUTH["A1"])]) == pytest.approx(
        expected, abs=0.011
    )


@pytest.mark.parametrize("power", [0.0, 0.6])
def test_a_power_is_recovered_whatever_the_units(power):
    network = with_power(power, stations=15, days=150)
    found = [ak.Model("C", network.assign(value=network.value * unit), transform="boxcox") for unit in (1, 1e-3)]
    first, second = (get_transform(each.transform).power for each in found)
    assert first == pytest.approx(power, abs=0.1) and second == pytest.approx(first, abs=0.011)


def test_zeros_and_negative_readings_count_as_zero_under_a_power(whole):
    network = whole.copy(deep=True)
    network["value"][0, :3] = [0, -2, -0.5]
    with pytest.warns(ak.DataWarning, match="reading"):
        model = ak.Model("A1", network, transform=0.3)
    assert (
        model.network.value[0, :3].values == pytest.approx([0, 0, 0]) and model.internal.problem.observed[0, :3].all()
    )


@pytest.mark.slow
def test_e_says_what_it_learnt_and_remembers_it(tmp_path):
    network = with_power(0.5, stations=12, days=25).rename(height="altitude")
    network["altitude"] = 300 + 100 * network.altitude
    fit = ak.Model("E", network).fit(seed=1, min_ess=100, progress=False)
    fit.save(tmp_path / "fit.nc")
    loaded = ak.load_fit(tmp_path / "fit.nc")
    assert fit.converged and (loaded.power, loaded.similar) == (fit.power, ["altitude"]) and fit.power > 0.1
    for words in ("altitude was taken for a height", f"estimated as {fit.power:g}", "100 m of altitude counts as"):
        assert words in repr(loaded)


def test_a_stack_of_powers_draws_from_the_distribution_that_it_predicts(whole):
    network, sites = whole.isel(station=slice(5)), whole.isel(station=[6], time=[2])
    fits = [fixed_fit("A1", network), fixed_fit("C", network, transform="power 0.4")]
    stack = ak.Stack(fits, {"A1": 0.4, "C": 0.6})
    found, draws = stack.predict(sites).squeeze(), stack.sample(sites, 20000, seed=1).values.ravel()
    means = [fit.predict(sites)["mean"].item() for fit in fits]
    assert stack.transform == "mixed" and found["mean"].item() == pytest.approx(0.4 * means[0] + 0.6 * means[1])
    shares = [np.mean(draws < found[name].item()) for name in ("lower", "median", "upper")]
    assert (np.abs(np.subtract(shares, [0.025, 0.5, 0.975])) < [0.005, 0.015, 0.005]).all()


def test_code_of_the_users_own_needs_a_fixed_transform(whole):
    term = ak.Stationary(lambda h, lag, v: v * pm.math.exp(-h - lag), {"v": pm.LogNormal.dist(-2, 1)})
    for covariance, options in (("E", {"mean": lambda sites: pm.Normal("shift", 0, 0.1)}), (term, {})):
        with pytest.raises(ak.InputError, match="Give the `transform`"):
            ak.Model(covariance, whole, transform="boxcox", **options)
        assert ak.Model(covariance, whole, transform="sqrt", **options).transform == "sqrt"


def test_a_discrete_mean_is_left_out_of_the_search_with_a_warning(whole):
    model = ak.Model("A1", whole, suspects="drop", mean=lambda sites: pm.Bernoulli("shift", 0.5))
    with pytest.warns(ak.DataWarning, match="discrete"):
        assert model.network.value.equals(ak.Model("A1", whole, suspects="drop").network.value)


def test_reading_a_models_power_does_not_change_the_model(whole):
    model = ak.Model("A1", whole, transform="boxcox")
    before = repr(model), model.estimate(), model.internal.problem.transform.name
    assert model.transform != before[2]
    assert (repr(model), model.estimate(), model.internal.problem.transform.name) == before
