"""The samplers, against a posterior computed by brute force, and the checks on their convergence."""

from datetime import timedelta

import numpy as np
import oracles
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from synthetic import TRUTH, simulated_network
from unsampled import in_turn

import airkrige as ak
from airkrige.base import threads as parallel
from airkrige.inference.sampling import nuts, proposal
from airkrige.inference.sampling.diagnostics import shortcomings, summarise
from airkrige.inference.sampling.limits import Deadline, parse_budget
from airkrige.inference.sampling.regression import Regression
from airkrige.inference.sampling.space import Space
from airkrige.inference.sampling.surrogate import Surrogate
from airkrige.inference.sampling.target import Target
from airkrige.models.compat import group, pareto_k


@pytest.fixture(scope="module")
def tiny():
    return simulated_network("A1", stations=4, days=6)


def target_of(model):
    return Target(Space(model._declaration), in_turn)


def tiny_model(network):
    priors = {"base": "paper", "theta": pm.LogNormal.dist(-4, 1), "beta": pm.Normal.dist(1, 2)}
    return ak.Model("A1", network, trend="wind", priors=priors)


@pytest.fixture(scope="module")
def exact(tiny):
    """The mean and sd of each log parameter and coefficient of `tiny_model`, summed over a grid."""
    dense = oracles.Gaussian("A1", TRUTH["A1"], tiny, mean=1.0, spread=2.0, names=["wind"])
    axes = np.linspace(-4, 2.5, 27), np.linspace(-9, 1, 27), np.linspace(-4, 2.5, 27)
    logs = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    omega, theta, eps = np.exp(logs.T)[..., None, None]
    sigma = oracles.noisy_covariance("A1", {"sigma2_omega": omega, "theta": theta, "sigma2_eps": eps}, dense.cells)
    sigma += dense.X @ dense.V @ dense.X.T
    inverse, residual, cross = np.linalg.inv(sigma), dense.z - dense.X @ dense.m, dense.V @ dense.X.T
    density = -(np.linalg.slogdet(sigma)[1] + inverse @ residual @ residual) / 2 + stats.norm(-4, 1).logpdf(logs[:, 1])
    density += (stats.invgamma(2).logpdf(np.exp(logs[:, ::2])) + logs[:, ::2]).sum(1)
    weights = np.exp(density - density.max())
    means = np.column_stack([logs, dense.m + inverse @ residual @ cross.T])
    variances = np.column_stack([0 * logs, np.diagonal(dense.V - cross @ inverse @ cross.T, axis1=1, axis2=2)])
    mean = np.average(means, 0, weights)
    return mean, np.sqrt(np.average(variances + (means - mean) ** 2, 0, weights))


def assert_exact(fit, exact):
    posterior, (mean, sd) = group(fit.idata, "posterior"), exact
    logs = [np.log(posterior[name].values) for name in ("sigma2_omega", "theta", "sigma2_eps")]
    draws = np.array([*logs, *posterior["beta"].transpose("coefficient", ...).values])
    standard = (draws - mean[:, None, None]) / sd[:, None, None]
    for moment, expected in ((standard, 0), (standard**2, 1)):
        found = summarise({str(i): values for i, values in enumerate(moment)})
        assert ((found["mean"] - expected).abs() / found["sd"] * np.sqrt(found["ess_bulk"])).max() < 4
    assert fit.converged


def test_the_quick_sampler_is_exact(tiny, exact):
    fit = tiny_model(tiny).fit(seed=1, min_ess=2000, progress=False)
    assert fit.sampler == "quick"
    assert_exact(fit, exact)


def test_the_quick_sampler_stays_exact_with_a_wrong_surrogate(tiny, exact, monkeypatch):
    class Tilted(Surrogate):
        """Left uncorrected, this would move log theta by about one standard deviation."""

        def __call__(self, points):
            return super().__call__(points) + 1.5 * np.tanh(points[:, 1] + 4)

    monkeypatch.setattr(proposal, "Surrogate", Tilted)
    fit = tiny_model(tiny).fit(seed=1, min_ess=1000, progress=False)
    assert fit.sampler == "quick" and group(fit.idata, "sample_stats").attrs["efficiency"] < 0.7
    assert_exact(fit, exact)


@pytest.fixture
def brief_tuning(monkeypatch):
    monkeypatch.setattr(nuts, "TUNE", 25)


@pytest.mark.filterwarnings("ignore::airkrige.ConvergenceWarning")
def test_nuts_is_repeatable(tiny, brief_tuning):
    fits = [tiny_model(tiny).fit(seed=1, sampler="nuts", draws=10, cores=cores, progress=False) for cores in (1, 2)]
    assert fits[0].sampler == "nuts"
    assert group(fits[0].idata, "posterior").equals(group(fits[1].idata, "posterior"))


def test_nuts_stops_at_a_multiple_of_its_estimate_with_what_it_has(tiny, brief_tuning, monkeypatch):
    monkeypatch.setattr(nuts, "GRADIENTS_A_DRAW", 0.2)
    with pytest.warns(ak.ConvergenceWarning, match="NUTS was stopped at 5 times its estimate"):
        fit = tiny_model(tiny).fit(seed=1, sampler="nuts", draws=100, progress=False)
    assert 10 <= group(fit.idata, "posterior").sizes["draw"] < 100
    assert np.isfinite(fit.predict(tiny, components=2)["mean"]).all()


@pytest.mark.parametrize("sampler", ["quick", "corrected", "nuts"])
def test_sampling_ends_with_its_budget(tiny, sampler, monkeypatch):
    monkeypatch.setattr(Deadline, "left", 0.0)
    with pytest.warns(ak.ConvergenceWarning, match="the budget ran out"):
        fit = tiny_model(tiny).fit(seed=1, sampler=sampler, budget="1h", progress=False)
    assert fit.sampler == sampler and group(fit.idata, "posterior").sizes["draw"] < 100


def test_a_fit_far_beyond_its_budget_is_refused(tiny):
    with pytest.raises(ak.FitError, match=r"would take about .* and the budget is"):
        tiny_model(tiny).fit(budget=0.01)


def test_budgets_are_read_as_people_write_them():
    given = [90, "90", "90s", "1.5m", "1 min 30 s", "0.025h", timedelta(seconds=90)]
    assert list(map(parse_budget, given)) == [90] * len(given)
    for wrong in ("soon", "10 ms", "-1m", 0, True, "3 weeks", np.nan):
        with pytest.raises(ak.InputError, match="such as 90s"):
            parse_budget(wrong)


def test_a_prior_with_a_random_mean_is_sampled(tiny):
    """The readings hardly inform theta, so log theta keeps most of the variance 0.1² + 1 that the two levels give."""
    prior = pm.LogNormal.dist(pm.Normal.dist(-4, 1), 0.1)
    flat = pm.LogNormal.dist(-4, np.hypot(1, 0.1))
    two, one = (ak.Model("A1", tiny, priors={"theta": p}).fit(seed=1, progress=False) for p in (prior, flat))
    two, one = (np.log(group(fit.idata, "posterior")["theta"].values) for fit in (two, one))
    assert two.std() == pytest.approx(one.std(), rel=0.15) and abs(two.mean() - one.mean()) < 0.2 * one.std()


@pytest.mark.slow
def test_nuts_is_exact(tiny, exact):
    assert_exact(tiny_model(tiny).fit(seed=1, sampler="nuts", draws=300, min_ess=200, progress=False), exact)


def test_ordered_parameters_are_sampled_exactly(tiny):
    """Fields too faint to matter leave the excess of one decay over the other with its prior."""
    covariance = ak.Field("long") + ak.Field("short", shorter_than="theta_long")
    priors = dict.fromkeys(["sigma2_long", "sigma2_short"], pm.LogNormal.dist(-20, 0.1))
    priors |= {"theta_long": pm.LogNormal.dist(-4, 0.7), "theta_short": pm.LogNormal.dist(-5, 1)}
    fit = ak.Model(covariance, tiny, priors=priors).fit(seed=1, min_ess=1500, progress=False)
    draws = group(fit.idata, "posterior")
    excess = np.log(draws["theta_short"] - draws["theta_long"]).values
    assert fit.converged and (excess.mean(), excess.std()) == pytest.approx((-5, 1), abs=0.08)


def test_an_unconverged_fit_says_so_everywhere(tiny, tmp_path, brief_tuning):
    with pytest.warns(ak.ConvergenceWarning, match="bulk ESS of .* below 400"):
        fit = tiny_model(tiny).fit(seed=1, sampler="nuts", draws=10, progress=False)
    fit.save(tmp_path / "fit.nc")
    for each in (fit, ak.load_fit(tmp_path / "fit.nc"), ak.Stack([fit], {"A1": 1})):
        assert not each.converged and "NOT CONVERGED" in repr(each) and "NOT CONVERGED" in each._repr_html_()
        assert each.predict(tiny).attrs["converged"] == 0


def test_a_seed_fixes_the_fit_whatever_the_cores(tiny, monkeypatch):
    monkeypatch.setattr(parallel, "_WORTH_A_THREAD", 0)
    model = ak.Model("C", tiny)
    fits = [model.fit(seed=seed, cores=cores, min_ess=50, progress=False) for seed, cores in ((1, 1), (1, 3), (2, 1))]
    one, three, other = (group(fit.idata, "posterior") for fit in fits)
    assert one.equals(three) and not one.equals(other)


@pytest.mark.parametrize("name", TRUTH)
def test_the_sampled_density_is_the_dense_posterior(tiny, name):
    """Its likelihood is the dense one, and its analytic gradient that of its value."""
    target = target_of(ak.Model(name, tiny, priors={"beta": pm.Normal.dist(1, 2)}))
    point = np.random.default_rng(0).uniform(-2, -1, target.size)

    def density(point):
        return target.log_density(point[None])[0]

    log_prior, values = target.space.describe(point[None])
    dense = oracles.Gaussian(name, {key: value[0] for key, value in values.items()}, tiny, mean=1.0, spread=2.0)
    assert density(point) - log_prior[0] == pytest.approx(dense.log_likelihood(), rel=1e-8)
    value, gradient = target.space.with_gradient(point)
    assert value == pytest.approx(density(point), rel=1e-8)
    np.testing.assert_allclose(gradient, oracles.finite_differences(density, point), rtol=1e-5, atol=1e-5)
    for wild in (np.nan, 800.0):
        assert density(point + wild) == target.space.with_gradient(point + wild)[0] == -np.inf


@pytest.mark.parametrize("shape", [0.2, 1.0])
def test_pareto_k_measures_the_upper_tail(shape):
    weights = stats.genpareto(shape).ppf((np.arange(4000) + 0.5) / 4000)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.1)


def test_the_checks_catch_each_way_of_failing():
    good = np.random.default_rng(0).normal(size=(4, 500))

    def found(draws):
        return " ".join(shortcomings(summarise({"fine": good, "odd": draws}), 400))

    assert found(good[::-1]) == ""
    assert "R-hat of odd" in found(good + np.array([[0], [0], [0], [0.6]]))
    assert "R-hat of odd" in found(np.ones((4, 500)))
    assert "bulk ESS of odd" in found(good[:, :50].repeat(10, 1))
    row = pd.DataFrame({"r_hat": 1.0, "ess_bulk": 900, "ess_tail": 90}, ["odd"])
    assert shortcomings(row, 400) == ["tail ESS of odd is 90, below 400"]


@pytest.mark.parametrize(
    "setting",
    [
        {"sampler": "gibbs"},
        {"seed": -1},
        {"seed": 1.5},
        {"draws": 3},
        {"draws": 50.5},
        {"min_ess": np.nan},
        {"cores": 0},
    ],
)
def test_bad_settings_are_refused(tiny, setting):
    with pytest.raises(ak.InputError, match=next(iter(setting))):
        ak.Model("A1", tiny).fit(**setting)


def test_the_regression_knows_its_errors():
    rng = np.random.default_rng(0)
    points, fresh = rng.normal(size=(2, 150, 3))

    def height(x):
        return np.sin(x[:, 0]) + 0.3 * x[:, 1] ** 2 - x[:, 2] ** 2

    regression = Regression([points[:, :2], points], height(points), np.zeros(150))
    mean, sd = regression([fresh[:, :2], fresh])
    assert np.abs(mean - height(fresh)).mean() < 0.02 and np.mean(np.abs(mean - height(fresh)) < 3 * sd) > 0.9
    far = np.vstack([fresh, [9.0, 0, 0]])
    assert regression.most_uncertain([far[:, :2], far], 2)[0] == 150


def test_the_surrogate_is_close_near_its_points_and_promises_nothing_far_from_them(tiny):
    target = target_of(tiny_model(tiny))
    points = np.array([-1, -4, -1]) + 0.5 * np.random.default_rng(0).normal(size=(160, 3))
    density = target.log_density(points)
    surrogate = Surrogate(target, points[:80], density[:80], 80)
    assert np.median(np.abs(surrogate(points[80:]) - density[80:])) < 0.05
    assert (surrogate(points[0] + 25 * np.vstack([np.eye(3), -np.eye(3)])) < density.max() - 5).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::airkrige.DataWarning")
def test_the_quick_sampler_follows_the_ridges_of_a3_2_on_lombardy():
    fit = ak.Model("A3-2", ak.load_dataset("lombardy")[0]).fit(seed=1, min_ess=100, cores=1, progress=False)
    assert fit.converged and group(fit.idata, "sample_stats").attrs["efficiency"] > 0.5
