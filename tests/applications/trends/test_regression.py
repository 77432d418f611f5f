"""The exact draws against the declared model, and the intervals against invented truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax
from years import invented_years

from airkrige.applications.trends import regression
from airkrige.applications.trends.regression import Regression

EVENT = [(pd.Timestamp("2017-03-09"), pd.Timestamp("2017-05-03"))]


def series(levels, seed=0, **more):
    table = invented_years(levels, 1, seed, **more).set_index("date")
    return table["PM10"], table[["wind"]]


@pytest.fixture(scope="module")
def sparse():
    """A model with few readings, so that its priors matter, and gaps of many lengths."""
    readings, weather = series([0, 0.2, -0.1])
    return Regression(readings.where(np.random.default_rng(1).random(len(readings)) < 0.12), weather, EVENT)


def dense(model, shape, size):
    """Return the covariances, over the daily variance, of the daily errors, the levels and the readings."""
    days, (share, memory) = model.days[model.seen], regression._SHAPES[shape]
    errors = model.rho ** np.abs((days.values[:, None] - days.values) / np.timedelta64(1, "D"))
    months = model.months[:, None]
    levels = share * (months // 12 == months.T // 12) + (1 - share) * memory ** np.abs(months - months.T)
    levels, design = levels * regression._SDS[size] ** 2, model.design[model.seen]
    return errors, levels, errors + levels[np.ix_(model._month, model._month)] + design @ design.T


def test_the_declared_density_is_the_dense_one(sparse):
    from airkrige.models.graphs import QUICK, no_compiler

    with no_compiler():
        logp = sparse.declare().compile_logp(jacobian=False, mode=QUICK)
    for draw in range(3):
        at = {name: each.values[0, draw] for name, each in sparse.posterior.items()}
        variance, (errors, levels, _) = at["sigma2"], dense(sparse, at["level_shape"], at["level_size"])
        mean = sparse.design[sparse.seen] @ at["beta"] + at["level"][sparse._month]
        wanted = (
            stats.multivariate_normal.logpdf(sparse.log, mean, variance * errors)
            + stats.multivariate_normal.logpdf(at["level"], cov=variance * levels)
            + stats.norm.logpdf(at["beta"], 0, variance**0.5).sum()
            + stats.invgamma.logpdf(variance, regression._ALPHA, scale=regression._BETA)
            + np.log(regression._PRIOR[at["level_shape"], at["level_size"]])
        )
        point = {name: at[name] for name in ("beta", "level", "level_shape", "level_size")}
        assert logp(point | {"sigma2_log__": np.log(variance)}) == pytest.approx(wanted, rel=1e-6)


def test_the_draws_follow_the_dense_posterior(sparse):
    alpha, columns = regression._ALPHA + len(sparse.log) / 2, regression._FLAT * sparse.design[sparse.seen, 1:3]
    logs, first, second = [], [], []
    for shape, size in np.ndindex(len(regression._SHAPES), len(regression._SDS)):
        root = np.linalg.cholesky(dense(sparse, shape, size)[2])
        white = np.linalg.solve(root, np.column_stack([sparse.log, columns]))
        gram = white.T @ white
        beta = regression._BETA + gram[0, 0] / 2
        logs.append(np.log(regression._PRIOR[shape, size]) - np.log(root.diagonal()).sum() - alpha * np.log(beta))
        first.append([*gram[0, 1:], size, shape, beta / (alpha - 1)])
        second.append(gram[0, 1:] ** 2 + beta / (alpha - 1) * (regression._FLAT**2 - gram.diagonal()[1:]))
    mean, names = softmax(logs) @ first, ("slope", "events", "level_size", "level_shape", "sigma2")
    draws = np.array([sparse.posterior[name].values.ravel() for name in names])
    assert (np.abs(draws.mean(1) - mean) < 4 * draws.std(1) / regression.DRAWS**0.5).all()
    assert draws[:2].std(1) == pytest.approx(np.sqrt(softmax(logs) @ second - mean[:2] ** 2), rel=0.08)


def test_intervals_count_years_and_not_days():
    held, widths, errors, rhos = 0, [], [], []
    for seed in range(20):
        levels = np.random.default_rng(seed).normal(0, 0.08, 5)
        model = Regression(*series(levels, seed), EVENT)
        rhos.append(model.rho)
        exact = 2 * stats.linregress(range(5), levels).stderr * stats.t.ppf(0.975, 3)
        widths.append(np.ptp(np.quantile(model.posterior["slope"], (0.025, 0.975))) / exact)
        held += np.prod(np.quantile(model.posterior["events"], (0.025, 0.975))) < 0
        means, sds = model.adjusted(range(2016, 2021))
        error = np.log(means) - levels
        errors += list((error - error.mean()) / sds / 0.8**0.5)
    assert np.mean(rhos) == pytest.approx(0.4, abs=0.05)
    assert 0.85 < np.median(widths) < 1.3 and held >= 17
    assert 0.75 < np.std(errors) < 1.25
