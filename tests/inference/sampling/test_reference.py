"""Agreement on real readings with values that are computed apart from airkrige.

Piemonte's are stored, and need `AIRKRIGE_DATA`. Lombardy ships with the package, and is held to the same limits.
"""

import json

import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri, softmax
from synthetic import TRUTH, fixed_fit

import airkrige as ak

MODELS = ["A1", "A2", "A3-1", "A3-2", "B", "B-static", "C"]


def assert_moments(summary, mean, sd):
    assert (np.abs(summary["mean"] - mean) / sd).max() < 0.3
    assert np.abs(summary["sd"] / sd - 1).max() < 0.25


@pytest.fixture
def fixed(reference):
    return json.loads((reference / "likelihoods.json").read_text())


@pytest.mark.parametrize("name", MODELS)
def test_log_likelihoods(piemonte, fixed, name):
    model, expected = ak.Model(name, piemonte[0], priors="paper"), fixed["models"][name]
    at_beta = model.log_likelihood(expected["parameters"], list(fixed["beta"].values()))
    assert at_beta == pytest.approx(expected["loglik"], rel=1e-8)
    assert model.log_likelihood(expected["parameters"]) == pytest.approx(expected["loglik_beta_integrated"], rel=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_predictions(piemonte, reference, fixed, name):
    expected = pd.read_csv(reference / "predictions.csv", parse_dates=["time"]).query("model == @name")
    fit = fixed_fit(name, piemonte[0], fixed["models"][name]["parameters"], list(fixed["beta"].values()))
    rows = {key: xr.DataArray(expected[key].to_numpy()) for key in ("time", "station")}
    found = fit.predict(piemonte[1], components=1).sel(rows)
    assert len(expected) > 100
    for column in ("transformed_mean", "transformed_sd"):
        np.testing.assert_allclose(found[column], expected[column], rtol=1e-8)


def share_of_short_ranges(model, medians):
    """Sum B-static's posterior over the lasting field's two parameters, which hardly depend on the others."""
    edges = np.geomspace(1e-4, 1, 25)
    thetas, variances = np.sqrt(edges[:-1] * edges[1:]), np.geomspace(0.04, 8, 20)
    density = [
        [model.log_likelihood({**medians, "theta": theta, "sigma2_omega": each}) for each in variances]
        for theta in thetas
    ]
    mass = softmax(density + np.log(thetas)[:, None] + np.log(variances) + stats.invgamma(2).logpdf(variances))
    return mass[thetas > 0.1].sum()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["A1", "A2", "A3-1", "A3-2", "B", "B-static", "C"])
def test_posteriors(piemonte, reference, name):
    network, validation = piemonte
    fit = ak.Model(name, network, priors="paper").fit(seed=1, progress=False)
    expected = pd.read_csv(reference / "posteriors.csv", index_col=["model", "parameter"]).loc[name]
    found = fit.summary().loc[expected.index]
    assert fit.converged and found["r_hat"].max() <= 1.01 and found["ess_bulk"].min() >= 400
    if name == "B-static":
        # These two have tails so long that their moments are unstable.
        long = ["sigma2_omega", "theta"]
        # The reference has nothing where theta is so large that the sites are independent, but a grid finds mass there.
        main = fit.idata.posterior["theta"].values < 0.1
        far = share_of_short_ranges(ak.Model(name, network, priors="paper"), expected["median"])
        assert far > 0.015 and 1 - main.mean() == pytest.approx(far, abs=0.015)
        for parameter in long:
            draws = fit.idata.posterior[parameter].values[main]
            shares = [np.mean(draws < expected.loc[parameter, key]) for key in ("lower", "median", "upper")]
            assert (np.abs(np.subtract(shares, [0.025, 0.5, 0.975])) < [0.02, 0.07, 0.02]).all()
        found, expected = found.drop(long), expected.drop(long)
    assert_moments(found, expected["mean"], expected["sd"])
    assert fit.sampler == ("corrected" if name.startswith("A3") else "quick")
    if name == "C":
        errors = fit.predict(validation)["transformed_mean"] - np.log(validation.value)
        assert np.sqrt((errors**2).mean()) < 0.3477


COVARIATES = ("altitude", "wind", "boundary_layer", "temperature", "rain", "emissions")
# The paper's priors: the variances are IG(2, 1), and the rest uniform on these ranges.
RANGES = {"theta": (0, 1), "theta1": (0.3, 3), "theta2": (0, 1), "rho": (-1, 1)}


def lombardy(days):
    parts = [part.isel(time=slice(days)) for part in ak.load_dataset("lombardy")]
    return [part.assign(value=part.value.where(part.value > 0)) for part in parts]


@pytest.mark.parametrize("name", MODELS)
def test_log_likelihoods_and_predictions_on_lombardy(name):
    network, validation = lombardy(40)
    dense = oracles.Gaussian(name, TRUTH[name], network, names=COVARIATES)
    assert ak.Model(name, network, priors="paper").log_likelihood(TRUTH[name]) == pytest.approx(
        dense.log_likelihood(), rel=1e-8
    )
    found, (mean, covariance) = fixed_fit(name, network).predict(validation, components=1), dense.predict(validation)
    np.testing.assert_allclose(found["transformed_mean"].values.ravel(), mean, rtol=1e-8)
    np.testing.assert_allclose(found["transformed_sd"].values.ravel(), np.sqrt(covariance.diagonal()), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sampler"), [("A1", "quick"), ("A2", "quick"), ("B", "corrected"), ("C", "corrected")]
)
def test_posteriors_on_lombardy(name, sampler):
    """The reference is importance sampling on the dense likelihood. The fit's draws only place its proposal."""
    network, names = lombardy(21)[0], list(TRUTH[name])
    fit = ak.Model(name, network, priors="paper").fit(seed=1, sampler=sampler, progress=False)
    priors = [stats.uniform(RANGES[n][0], np.ptp(RANGES[n])) if n in RANGES else stats.invgamma(2) for n in names]
    # Under the priors these scores are independent and standard normal.
    scores = np.array([ndtri(p.cdf(fit.idata.posterior[n].values.ravel())) for n, p in zip(names, priors, strict=True)])
    proposal = stats.multivariate_t(scores.mean(1), 1.2 * np.cov(scores), df=6, seed=1)
    points, rows = proposal.rvs(500).clip(-7, 7), []
    dense = oracles.Gaussian(name, TRUTH[name], network, names=COVARIATES)
    pairs, trend = oracles.separations(dense.cells, dense.cells), dense.X @ dense.V @ dense.X.T
    # Far fewer pairs are distinct than the matrix has entries.
    distinct, place = np.unique(pairs[0] + 1j * pairs[1], return_inverse=True)
    for values in np.column_stack([p.ppf(ndtr(column)) for p, column in zip(priors, points.T, strict=True)]):
        p = dict(zip(names, values, strict=True))
        sigma = oracles.KERNELS[name](p, distinct.real, distinct.imag, None)[place] + trend
        lower = np.linalg.cholesky(sigma + p["sigma2_eps"] * np.eye(len(sigma)))
        z, cross = (solve_triangular(lower, given, lower=True) for given in (dense.z, dense.X @ dense.V))
        likelihood, variances = -z @ z / 2 - np.log(lower.diagonal()).sum(), dense.V.diagonal() - (cross**2).sum(0)
        rows.append((likelihood, np.r_[values, z @ cross], np.r_[0 * values, variances]))
    likelihoods, means, variances = map(np.array, zip(*rows, strict=True))
    weights = softmax(likelihoods + stats.norm.logpdf(points).sum(1) - proposal.logpdf(points))
    assert fit.converged and 1 / (weights @ weights) > 200
    found = fit.summary().loc[[*names, *(f"beta[{each}]" for each in ("Intercept", *COVARIATES))]]
    assert_moments(found, weights @ means, np.sqrt(weights @ (variances + (means - weights @ means) ** 2)))
