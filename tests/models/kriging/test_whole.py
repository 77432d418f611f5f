"""The mean by conjugate gradients, against dense algebra."""

import numpy as np
import oracles
import pytest
from cases import case

from airkrige.models.kriging.conditional import Sites
from airkrige.models.kriging.whole import WholeMean
from airkrige.models.ops.evidence import columns


@pytest.mark.parametrize("seed", range(60))
def test_the_mean_is_exact_for_any_unit_gaps_noise_memory_and_prior(seed):
    rng = np.random.default_rng(seed)
    covariance, kernel, p, _ = case(rng.choice(["E", "D", "B", "A1", "C", "matern", "by-station"]))
    T, d, k, unit = rng.choice([1, 2, 12]), 25, rng.integers(3), 10.0 ** rng.choice([-6, 0, 5])
    p = {name: rng.uniform(-0.9, 0.99) if name.startswith("rho") else value for name, value in p.items()}
    p["sigma2_eps"] = 10 ** rng.uniform(-3, 0)
    p = {name: value * unit**2 if name.startswith("sigma2") else value for name, value in p.items()}
    places = rng.uniform(0, 60, (d + 5, 2))
    places[1] = places[0]
    cells, X = (
        oracles.table(range(T), places),
        np.dstack([np.ones((T, d + 5)), rng.normal(size=(T, d + 5, 1))])[..., :k],
    )
    prior = unit * np.array([rng.normal(size=k), 10.0 ** rng.integers(0, 4, k)])
    rows, sigma = X.reshape(len(cells.step), k), oracles.noisy_covariance(kernel, p, cells)
    z = np.linalg.cholesky(sigma) @ rng.normal(size=len(rows)) + rows @ np.full(k, 5 * unit)
    observed = rng.random((T, d)) > rng.uniform(0, 0.7)
    seen, new = (np.hstack([observed & ~flag, np.full((T, 5), flag)]).ravel() for flag in (np.False_, np.True_))

    sigma += rows * prior[1] ** 2 @ rows.T
    gain = np.linalg.solve(sigma[np.ix_(seen, seen)], sigma[np.ix_(seen, new)]).T
    expected = rows[new] @ prior[0] + gain @ (z - rows @ prior[0])[seen]
    sd = np.sqrt((sigma[np.ix_(new, new)] - gain @ sigma[np.ix_(seen, new)]).diagonal())

    B = columns(np.where(observed, z.reshape(T, -1)[:, :d], np.nan), X[:, :d], *prior)
    whole = WholeMean(covariance, places[:d], observed, p, B, prior)
    found = whole.at(np.arange(d), Sites(places[d:], np.zeros((5, d), bool), np.arange(T), X[:, d:]))
    assert whole.converged
    assert (np.abs(found.ravel() - expected) / sd).max() < 0.01


def test_gaps_cost_few_iterations(monkeypatch):
    monkeypatch.setattr("airkrige.models.kriging.whole._MOST_ITERATIONS", 25)
    (covariance, _, p, _), rng = case("E"), np.random.default_rng(0)
    observed = rng.random((60, 200)) > 0.3
    B = (observed * rng.normal(size=observed.shape))[..., None]
    assert WholeMean(covariance, rng.uniform(0, 100, (200, 2)), observed, p, B, np.empty((2, 0))).converged
