"""The priors, as the PyMC model holds them, against SciPy."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from synthetic import simulated_network

import airkrige as ak
from airkrige.models.graphs import compile_quickly, no_compiler

UNIT, TEN, VARIANCE = stats.uniform(0, 1), stats.uniform(0, 10), stats.invgamma(2, scale=1)
GNEITING = {"a": TEN, "alpha": UNIT, "c": TEN, "gamma": UNIT}
LEVEL = {"theta": UNIT, "sigma2_eta": VARIANCE, "rho": stats.uniform(-1, 2)}
PAPER = {
    "A1": {"theta": UNIT},
    "A2": {"theta1": stats.uniform(0.3, 2.7), "theta2": UNIT},
    "A3-1": GNEITING | {"b": UNIT},
    "A3-2": GNEITING | {"nu": TEN, "tau": UNIT},
    "B": LEVEL,
    "B-static": LEVEL,
    "C": {"theta": UNIT, "rho": stats.uniform(-1, 2)},
}


@pytest.fixture(scope="module")
def network():
    return simulated_network(stations=5, days=8)


def log_prior(model, name, x):
    with no_compiler():
        return compile_quickly([], [pm.logp(model.pymc[name], np.asarray(x, float))])()[0]


@pytest.mark.parametrize("name", PAPER)
def test_the_papers_priors_are_the_papers(network, name):
    model = ak.Model(name, network, priors="paper")
    expected = PAPER[name] | {"sigma2_omega": VARIANCE, "sigma2_eps": VARIANCE, "beta": stats.norm(0, 10)}
    assert {variable.name for variable in model.pymc.free_RVs} == set(expected)
    x = np.array([-1.1, -0.9, 0.01, 0.29, 0.31, 0.99, 1.01, 2.9, 3.1, 9.9, 10.1])[:, None] * np.ones(3)
    for parameter, prior in expected.items():
        np.testing.assert_allclose(log_prior(model, parameter, x), prior.logpdf(x), rtol=1e-6, err_msg=parameter)


def test_terms_that_the_paper_lacks_keep_the_defaults(network):
    paper, default = (ak.Model("D", network, priors=name) for name in ("paper", "default"))
    assert log_prior(paper, "theta_site", 0.1) == log_prior(default, "theta_site", 0.1)
    assert log_prior(paper, "sigma2_eps", 0.1) == pytest.approx(VARIANCE.logpdf(0.1))


@pytest.mark.parametrize(
    ("prior", "expected", "shown"),
    [
        (lambda: pm.Gamma.dist(2, 100), stats.gamma(2, scale=0.01).logpdf, "Gamma(2, 100)"),
        (lambda: pm.Exponential.dist(50), stats.expon(scale=0.02).logpdf, "Exponential(50)"),
        (lambda: pm.TruncatedNormal.dist(0, 0.1, lower=0), stats.halfnorm(0, 0.1).logpdf, "TruncatedNormal(0, 0.1"),
        (
            lambda: pm.Truncated.dist(pm.Gamma.dist(2, 100), upper=0.05),
            lambda x: stats.gamma(2, scale=0.01).logpdf(x) - stats.gamma(2, scale=0.01).logcdf(0.05),
            "TruncatedGamma",
        ),
    ],
)
def test_one_prior_is_replaced_and_the_rest_stay(network, prior, expected, shown):
    model = ak.Model("A1", network, priors={"base": "paper", "theta": prior()})
    assert log_prior(model, "theta", 0.02) == pytest.approx(expected(0.02), rel=1e-6)
    assert log_prior(model, "sigma2_eps", 0.1) == pytest.approx(VARIANCE.logpdf(0.1))
    assert f"theta ~ {shown}" in repr(model)


def test_a_fit_keeps_within_a_truncated_prior(network):
    model = ak.Model("A1", network, priors={"theta": pm.Truncated.dist(pm.Gamma.dist(2, 100), upper=0.005)})
    fit = model.fit(seed=1, min_ess=100, progress=False)
    theta = fit.idata.posterior["theta"]
    assert fit.converged and 0 < theta.min() < theta.max() < 0.005


def test_one_distribution_serves_several_parameters_independently(network):
    shared = pm.HalfNormal.dist(1)
    model = ak.Model("A1", network, priors={"sigma2_omega": shared, "sigma2_eps": shared})
    prior = model.prior_predictive(100, seed=1).prior
    assert abs(np.corrcoef(prior["sigma2_omega"][0], prior["sigma2_eps"][0])[0, 1]) < 0.4


def test_the_prior_of_one_coefficient_overrides_that_of_all(network):
    model = ak.Model("A1", network, priors={"beta": pm.Normal.dist(1, tau=4), "beta[wind]": pm.Normal.dist(-1, 3)})
    np.testing.assert_allclose(log_prior(model, "beta", np.zeros(3)), stats.norm([1, -1, 1], [0.5, 3, 0.5]).logpdf(0))


def test_the_defaults_follow_the_units_of_the_data(network):
    other = network.assign(value=1000 * network.value + 50).assign_coords(x=7 * network.x, y=7 * network.y)
    before, after = (ak.Model("C", data, transform="none") for data in (network, other))
    for name, factor in (("sigma2_omega", 1e6), ("sigma2_eps", 1e6), ("theta", 1 / 7), ("rho", 1)):
        x = np.array([0.02, 0.7])
        np.testing.assert_allclose(
            log_prior(after, name, factor * x) + np.log(factor), log_prior(before, name, x), 1e-6
        )
    beta = np.array([30.0, -4, 2])
    moved = log_prior(after, "beta", 1000 * beta + [50, 0, 0]) + np.log(1000)
    np.testing.assert_allclose(moved, log_prior(before, "beta", beta), 1e-6)


def test_the_local_field_of_d_always_has_the_shorter_range(network):
    prior = ak.Model("D", network).prior_predictive(100, seed=1).prior
    assert (prior["theta_local"] > prior["theta_regional"]).all()


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (lambda: "flat", "Choose default or paper"),
        (lambda: None, "or a mapping"),
        (lambda: {"thetta": pm.HalfNormal.dist()}, "Did you mean 'theta'"),
        (lambda: {"theta": 0.1}, "one scalar distribution"),
        (lambda: {"theta": pm.HalfNormal.dist(shape=2)}, "one scalar distribution"),
        (lambda: {"theta": 2 * pm.HalfNormal.dist()}, "one scalar distribution"),
        (lambda: {"sigma2_eps": pm.Normal.dist(0.1, 1)}, r"sigma2_eps allows values outside 0 to inf.*pm.Truncated"),
        (lambda: {"rho": pm.HalfNormal.dist(1)}, "rho allows values outside -1 to 1"),
    ],
)
def test_a_bad_prior_is_refused(network, priors, message):
    with pytest.raises(ak.InputError, match=message):
        ak.Model("C", network, priors=priors())


@pytest.mark.parametrize("name", ["beta", "beta[wind]", "sigma2_eps", "sigma2_site"])
def test_a_prior_on_a_scale_that_is_still_to_be_learnt_is_refused(network, name):
    with pytest.raises(ak.InputError, match="`transform`"):
        ak.Model("E", network, priors={name: pm.HalfNormal.dist(1)})


def test_priors_that_have_a_scale_or_need_none_are_taken(network):
    assert ak.Model("E", network, priors="paper").transform == "log"
    assert "Gamma(2, 100)" in repr(ak.Model("E", network, priors={"theta_site": pm.Gamma.dist(2, 100)}))
