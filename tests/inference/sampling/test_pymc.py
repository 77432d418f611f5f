"""`model.pymc` as an ordinary PyMC model."""

import warnings

import arviz as az
import numpy as np
import oracles
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import clone_replace
from synthetic import BETA, TRUTH, fixed_fit, simulated_network

import airkrige as ak
from airkrige.inference.sampling.diagnostics import scalars
from airkrige.models.compat import group, inference_data
from airkrige.models.graphs import QUICK, compile_quickly, no_compiler


@pytest.mark.parametrize("name", TRUTH)
def test_the_observed_variable_has_the_dense_density_and_gradient(name):
    network = simulated_network(name, stations=5, days=7, gaps=0.2)
    network["value"][0, 0] = np.nan
    model, p = ak.Model(name, network).pymc, TRUTH[name]
    point = np.array([*p.values(), *BETA])
    with no_compiler():
        z, inputs = model["z"], [model[key] for key in [*p, "beta"]]
        density = pm.logp(z, model.rvs_to_values[z], warn_rvs=False)
        free = [variable.type() for variable in inputs]
        density = clone_replace(density, dict(zip(inputs, free, strict=True)))
        value, *gradient = compile_quickly(free, [density, *pt.grad(density, free)])(*map(np.array, p.values()), BETA)

    def dense(x):
        return oracles.Gaussian(name, dict(zip(p, x, strict=False)), network, x[len(p) :]).log_likelihood()

    assert value == pytest.approx(dense(point), rel=1e-8)
    np.testing.assert_allclose(np.hstack(gradient), oracles.finite_differences(dense, point), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["B", "A3-1"])
def test_pymc_draws_readings_from_the_right_gaussian(name):
    network = simulated_network(name, stations=3, days=4, gaps=0.2)
    model, dense = ak.Model(name, network).pymc, oracles.Gaussian(name, TRUTH[name], network, BETA)
    posterior = group(fixed_fit(name, network, beta=BETA).idata, "posterior")
    trace = inference_data({"posterior": posterior.isel(draw=[0] * 400).assign_coords(draw=range(400))})
    with no_compiler(), model:
        drawn = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False, compile_kwargs={"mode": QUICK})
    z = group(drawn, "posterior_predictive")["z"].values
    oracles.assert_draws_match(z.reshape(1600, -1), dense.X @ BETA, dense.sigma)


@pytest.mark.parametrize("name", TRUTH)
def test_prior_predictive_is_labelled_and_repeatable(name):
    network = simulated_network(name, stations=4, days=5)
    model = ak.Model(name, network)
    first, second = (group(model.prior_predictive(20, seed=1), "prior_predictive")["z"] for _ in range(2))
    assert first.sizes == {"chain": 1, "draw": 20, "reading": network.value.count()}
    assert np.isfinite(first).all() and first.equals(second)


def assert_same_posterior(theirs, ours):
    """Compare by quantile, since a small network leaves long tails."""
    ess = theirs.summary()[["ess_bulk", "ess_tail"]].min(axis=1)
    drawn = dict(scalars(group(theirs.idata, "posterior")))
    for parameter, draws in scalars(group(ours.idata, "posterior")):
        assert ess[parameter] > 20
        for share in (0.1, 0.5, 0.9):
            error = np.sqrt(share * (1 - share) * (1 / ess[parameter] + 1 / 400))
            assert np.mean(drawn[parameter] < np.quantile(draws, share)) == pytest.approx(share, abs=4 * error)


SHORT = {"draws": 130, "tune": 80, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def round_model(name, solver="auto"):
    """Its posterior is round enough for short chains, and the readings move it well away from the priors."""
    centres = {"sigma2_omega": -2.2, "sigma2_eps": -3, "theta": -4, "theta1": -1, "theta2": -4}
    priors = {key: pm.LogNormal.dist(centres[key], 0.35) for key in TRUTH[name]}
    return ak.Model(name, simulated_network(name, stations=5, days=8), trend="1", priors=priors, solver=solver)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::airkrige.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["blocks", "kronecker", "kalman", "toeplitz", "dense"])
def test_pm_sample_agrees_with_fit_on_each_solver(solver):
    model = round_model("A2" if solver in ("kronecker", "kalman") else "A1", solver)
    # Compiling a graph takes longer than these short chains do, and the next test covers it.
    with no_compiler(), model.pymc:
        theirs = model.from_idata(pm.sample(**SHORT, nuts_sampler="pymc", compile_kwargs={"mode": QUICK}))
    assert theirs.internal.record.solver == solver
    assert_same_posterior(theirs, model.fit(seed=1, progress=False))


@pytest.fixture(scope="module")
def model():
    return round_model("A2")


@pytest.fixture(scope="module")
def own(model):
    return model.fit(seed=1, progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"cores": 2}, {"nuts_sampler": "nutpie"}], ids=["default", "nutpie"])
def test_draws_of_pm_sample_make_an_ordinary_fit(own, options, tmp_path):
    model = round_model("A2")
    with warnings.catch_warnings(record=True) as caught, model.pymc:
        trace = pm.sample(**SHORT | options)
        replicates = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
    assert not [warning for warning in caught if "object mode" in str(warning.message)]
    assert np.isfinite(group(replicates, "posterior_predictive")["z"]).all()
    assert model.pymc.observed_RVs == [model.pymc["z"]]
    with pytest.warns(ak.ConvergenceWarning, match="ESS"):
        fit = model.from_idata(trace)
    assert_same_posterior(fit, own)
    ours, theirs = own.predict(model.network), fit.predict(model.network)
    assert (abs(theirs["transformed_mean"] - ours["transformed_mean"]) / ours["transformed_sd"]).max() < 0.5
    assert group(fit.with_log_likelihood(thin=50), "log_likelihood")["z"].shape == (2, 3, model.network.value.count())
    fit.save(tmp_path / "fit.nc")
    assert ak.load_fit(tmp_path / "fit.nc").summary().equals(fit.summary())
    with pytest.raises(ak.InputError, match="not draws of Model A2 on this network"):
        ak.Model("A2", model.network.assign(value=model.network.value * 2), trend="1").from_idata(trace)


@pytest.mark.slow
def test_draws_of_pm_fit_predict_but_cannot_be_checked(model, own):
    with no_compiler(), model.pymc:
        trace = pm.fit(300, random_seed=1, progressbar=False).sample(50, random_seed=1)
    with pytest.warns(ak.ConvergenceWarning, match="one chain"):
        fit = model.from_idata(trace)
    assert not fit.converged and np.isfinite(fit.predict(model.network, components=2)["mean"]).all()


def test_draws_come_back_through_arviz_from_netcdf(model, own, tmp_path):
    own.save(tmp_path / "fit.nc")
    fit = model.from_idata(az.from_netcdf(tmp_path / "fit.nc"))
    assert fit.converged and (fit.sampler, fit.seed) == ("quick", 1) and fit.summary().equals(own.summary())


@pytest.mark.parametrize(
    ("other", "named"),
    [
        (lambda network: ak.Model("B", network), "their covariance is"),
        (lambda network: ak.Model("A2", network, trend="wind"), "their trend is"),
        (lambda network: ak.Model("A2", network, trend="1", transform="sqrt"), "their transform is log"),
        (lambda network: ak.Model("A2", network.assign_coords(x=network.x * 2), trend="1"), "their network is"),
    ],
)
def test_draws_of_another_model_are_refused_by_name(model, own, other, named):
    with pytest.raises(ak.InputError, match=named):
        other(model.network).from_idata(own.idata)


def test_bare_draws_are_judged_by_what_they_carry(model, own):
    posterior = group(own.idata, "posterior")
    assert model.from_idata(inference_data({"posterior": posterior})).sampler == "external"
    for spoilt, message in [
        (posterior.drop_vars("theta1"), "they lack .?theta1"),
        (posterior.assign(sigma2_eta=posterior["theta1"]), "they have .?sigma2_eta"),
        (posterior.assign(theta1=posterior["theta1"].where(posterior.draw > 0)), "draws of theta1 are missing"),
    ]:
        with pytest.raises(ak.InputError, match=message):
            model.from_idata(inference_data({"posterior": spoilt}))
    with pytest.raises(ak.InputError, match="no posterior"):
        model.from_idata(model.prior_predictive(5, seed=1))
