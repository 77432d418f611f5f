"""`Model`: its likelihood, its refusals, and extending it in PyMC."""

import pickle
import tracemalloc

import numpy as np
import oracles
import pymc as pm
import pytest
from cases import case, own_term
from synthetic import BETA, TRUTH, simulated_network

import airkrige as ak
from airkrige.base import machine
from airkrige.inference.prediction.leave_out import leave_stations_out
from airkrige.inference.sampling.space import Space
from airkrige.models.compat import group

QUICKLY = {"seed": 1, "min_ess": 100, "progress": False}


def middle_draw(fit):
    """Return the one draw that `predict(components=1)` uses."""
    return {name: draw.values[..., 0] for name, draw in fit.internal.posterior.thinned(1).draws.data_vars.items()}


def predicted(fit, sites):
    return fit.predict(sites, components=1)["transformed_mean"].values.ravel()


@pytest.fixture(scope="module")
def sites():
    return simulated_network(stations=2, days=17, seed=5).assign_coords(station=["new", "newer"])


@pytest.mark.parametrize("name", TRUTH)
def test_log_likelihood(small, name):
    model, p = ak.Model(name, small, priors={"beta": pm.Normal.dist(1, 2)}), TRUTH[name]
    assert model.log_likelihood(p, BETA) == pytest.approx(oracles.Gaussian(name, p, small, BETA).log_likelihood(), 1e-8)
    assert model.log_likelihood(p) == pytest.approx(oracles.Gaussian(name, p, small, None, 1, 2).log_likelihood(), 1e-8)


@pytest.mark.parametrize("change", [{"rho": 1.0}, {"theta": np.nan}, {"sigma2_eps": -9}])
def test_invalid_parameters_have_no_likelihood(small, change):
    assert ak.Model("C", small).log_likelihood(TRUTH["C"] | change, BETA) == -np.inf


def test_log_likelihood_says_what_it_lacks(small):
    with pytest.raises(ak.InputError, match="also needs values for rho"):
        ak.Model("C", small).log_likelihood(TRUTH["A1"])
    for beta in ([1.0], 1.0):
        with pytest.raises(ak.InputError, match="each of Intercept, wind, height"):
            ak.Model("C", small).log_likelihood(TRUTH["C"], beta)


@pytest.mark.parametrize("name", ["A2", "A3-1", "A3-2", "B", "B-static", "D"])
def test_every_model_converges_and_covers_the_truth(name):
    fit = ak.Model(name, simulated_network(name, stations=8, days=15)).fit(**QUICKLY)
    assert fit.converged and set(fit.summary().index) == {*TRUTH[name], "beta[Intercept]", "beta[wind]", "beta[height]"}
    for parameter, value in TRUTH[name].items():
        assert 0 < (group(fit.idata, "posterior")[parameter] < value).mean() < 1


@pytest.mark.parametrize("shape", [(1, 5), (8, 1)])
def test_one_day_or_one_station_can_be_fitted(shape):
    network = simulated_network(days=8, gaps=0).isel(time=slice(shape[0]), station=slice(shape[1]))
    fit = ak.Model("C", network, trend="1").fit(**QUICKLY)
    assert fit.converged and np.isfinite(predicted(fit, network)).all()


def test_a_model_with_no_trend(small, sites, tmp_path):
    ak.Model("A1", small, trend="0").fit(**QUICKLY).save(tmp_path / "fit.nc")
    fit = ak.load_fit(tmp_path / "fit.nc")
    assert list(fit.summary().index) == ["sigma2_omega", "theta", "sigma2_eps"]
    dense = oracles.Gaussian("A1", middle_draw(fit), small, np.zeros(3))
    np.testing.assert_allclose(predicted(fit, sites), dense.predict(sites)[0], atol=1e-9)


def test_a_coefficient_with_a_prior_that_is_not_normal(small, sites):
    # The readings put this coefficient near -0.2, so only the prior can hold it above 0.
    fit = ak.Model("A1", small, priors={"beta[wind]": pm.HalfNormal.dist(1)}).fit(**QUICKLY)
    posterior, draw = group(fit.idata, "posterior"), middle_draw(fit)
    assert fit.converged and set(posterior) == {*TRUTH["A1"], "beta"}
    assert (posterior["beta"].sel(coefficient="wind") > 0).all()
    np.testing.assert_allclose(
        predicted(fit, sites), oracles.Gaussian("A1", draw, small, draw["beta"]).predict(sites)[0]
    )


def wind_effect(sites):
    # The name is like those that the model gives to its own helpers.
    return pm.Normal("beta_1", 0, 1) * sites["wind"].values


def test_a_mean_function_is_fitted_predicted_and_saved(small, sites, tmp_path):
    # The paper's flat prior on theta adds a second mode, and a prediction would mix a draw of each.
    priors = {"base": "paper", "theta": pm.LogNormal.dist(-4, 0.5)}
    fit = ak.Model("A1", small, trend="1", mean=wind_effect, priors=priors).fit(**QUICKLY)
    found, expected = fit.summary().loc["beta_1"], ak.Model("A1", small, trend="wind", priors=priors).fit(**QUICKLY)
    expected = expected.summary().loc["beta[wind]"] / float(small.wind.std(ddof=1))
    assert found["mean"] == pytest.approx(expected["mean"], abs=0.3 * expected["sd"])
    assert found["sd"] == pytest.approx(expected["sd"], rel=0.25)
    draw = middle_draw(fit)
    rest = small.assign(value=small.value * np.exp(-draw["beta_1"] * small.wind))
    dense = oracles.Gaussian("A1", draw, rest, names=())
    expected = dense.predict(sites)[0] + draw["beta_1"] * sites.wind.values.ravel()
    fit.save(tmp_path / "fit.nc")
    for each in (fit, ak.load_fit(tmp_path / "fit.nc", mean=wind_effect)):
        np.testing.assert_allclose(predicted(each, sites), expected)
    seen = small.value.notnull().values[:, 0]
    others = oracles.Gaussian("A1", draw, rest.isel(station=slice(1, None)), names=())
    expected = others.predict(small.isel(station=[0]))[0] + draw["beta_1"] * small.wind.values[:, 0]
    np.testing.assert_allclose(
        leave_stations_out(fit.internal.posterior.thinned(1)).distribution.means[0][seen, 0], expected[seen]
    )
    with pytest.raises(ak.InputError, match=r"load_fit\(path, mean=...\)"):
        ak.load_fit(tmp_path / "fit.nc").predict(sites)


def test_a_mean_by_station_serves_the_fitted_stations_only(small, sites):
    model = ak.Model("A1", small, trend="1", mean=lambda sites: pm.Normal("offset", 0, 0.1, dims="station"))
    fit = model.fit(**QUICKLY)
    means = group(fit.idata, "posterior").mean(["chain", "draw"])
    expected = np.log(small.value) - means["beta"].item() - means["offset"]
    np.testing.assert_allclose(fit.residuals(), expected, atol=0.03)
    with pytest.raises(ak.InputError, match="belongs to the fitted stations"):
        fit.predict(sites)


def test_a_mean_that_uses_the_coefficients_keeps_them_in_the_sampler(small):
    model = ak.Model("A1", small, mean=lambda sites: pm.modelcontext(None)["beta"][1] * sites["wind"].values ** 2)
    assert Space(model._declaration).size == 6


def test_potentials_and_deterministics_count(small):
    model = ak.Model("A1", small)
    with model.pymc as pymc:
        pm.Potential("known decay", pm.logp(pm.Normal.dist(0.1, 0.001), pymc["theta"]))
        pm.Potential("known slope", pm.logp(pm.Normal.dist(0.3, 0.001), pymc["beta"][1]))
        pm.Deterministic("range", 3 / pymc["theta"])
        pm.Deterministic("constant", 0 * pymc["theta"] + 0.1)
    fit = pickle.loads(pickle.dumps(model)).fit(**QUICKLY)
    summary = fit.summary()
    assert fit.converged
    np.testing.assert_allclose(summary.loc[["theta", "beta[wind]", "range"], "mean"], [0.1, 0.3, 30], rtol=0.01)
    np.testing.assert_allclose(summary.loc[["theta", "beta[wind]"], "sd"], 0.001, rtol=0.25)


def test_a_stationary_term_is_fitted_predicted_and_saved(small, sites, tmp_path):
    fit, path = ak.Model(own_term(), small, priors="paper").fit(**QUICKLY), tmp_path / "fit.nc"
    fit.save(path)
    expected = oracles.Gaussian(case("own").kernel, middle_draw(fit), small).predict(sites)[0]
    assert fit.converged
    for each in (fit, ak.load_fit(path, covariance=own_term()), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_allclose(predicted(each, sites), expected)
    assert ak.load_fit(path).summary().equals(fit.summary())
    with pytest.raises(ak.InputError, match=r"load_fit\(path, covariance=...\)"):
        ak.load_fit(path).predict(sites)
    with pytest.raises(ak.InputError, match="was fitted with stretched"):
        ak.load_fit(path, covariance=ak.Field("other"))


def test_a_covariance_that_is_not_positive_definite_is_refused(small):
    term = ak.Stationary(lambda h, lag, size: size * (h + lag), {"size": pm.Uniform.dist(5, 6)})
    with pytest.raises(ak.InputError, match="positive definite"):
        ak.Model(term, small).fit(**QUICKLY)


@pytest.mark.parametrize("name", ["D", "A3-2"])
def test_a_model_pickles(small, name):
    model = ak.Model(name, small, trend="poly(wind, 2)")
    again = pickle.loads(pickle.dumps(model))
    assert repr(again) == repr(model)
    assert again.log_likelihood(TRUTH[name], BETA) == model.log_likelihood(TRUTH[name], BETA)


def test_fits_and_stacks_pickle(fitted, sites):
    for each in (fitted, ak.Stack([fitted], {"C": 1})):
        expected = predicted(each, sites)
        np.testing.assert_array_equal(predicted(pickle.loads(pickle.dumps(each)), sites), expected)


def test_a_model_too_large_is_refused_before_it_allocates(monkeypatch):
    network = simulated_network("A1", stations=300, days=400)
    monkeypatch.setattr(machine, "available_memory", lambda: 4e9)
    tracemalloc.start()
    try:
        with pytest.raises(ak.InputError, match=r"300 stations and 400 steps needs about .* GB.*cheaper model"):
            ak.Model("A3-1", network, solver="exact")
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


def test_a_model_shows_its_trend_covariance_and_priors(small):
    model = ak.Model("d", small, name="<D>")
    for line in (
        "Intercept + wind + height",
        "rho_local^l",
        "theta_local - theta_regional ~ LogNormal(",
        "beta[wind] ~",
    ):
        assert line in repr(model) and line in model._repr_html_()
    assert "<D>" not in model._repr_html_()
