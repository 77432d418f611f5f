"""A slow reference for a posterior with several modes. It climbs nowhere, and shares no search with the product.

The space is cut into four regions, by whether each of D's two fields has a long memory. In each, a population drawn
from the prior is tempered towards the posterior (sequential Monte Carlo), on the rough likelihood if that is much
cheaper. One population for the whole space loses modes that only gain weight late in the tempering.

The last steps use the exact likelihood alone: a mixture of normals is fitted to the populations, and its draws are
weighed, until enough of them count (adaptive multiple importance sampling).
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from airkrige.inference.sampling.target import RoughTarget, Target

POPULATION, MOVES, LAST_HEAT, LONG = 140, 3, 0.8, 0.85
BATCH, MOST_BATCHES, ENOUGH = 1000, 10, 600


def regions(values) -> np.ndarray:
    """Return 0 where neither field has a long memory, 1 for the local one, 2 for the regional one, and 3 for both."""
    return (np.asarray(values["rho_local"]) > LONG) + 2 * (np.asarray(values["rho_regional"]) > LONG)


def effective_size(log_weights: np.ndarray) -> float:
    return float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)))


class Normals:
    """A mixture of normals fitted to weighted points by EM. A fifth of each one's draws are 1.6 times as wide."""

    def __init__(self, points: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator) -> None:
        weights, size = weights / weights.sum(), points.shape[1]
        points, weights = points[weights > 1e-7], weights[weights > 1e-7]
        weights = weights / weights.sum()
        worth, whole = 1 / (weights**2).sum(), np.cov(points.T, aweights=weights)
        centres = points[rng.choice(len(points), count, p=weights)]
        nearest = (((points[:, None] - centres) ** 2 / whole.diagonal()).sum(2)).argmin(1)
        share = np.eye(count)[nearest].T
        for _ in range(12):
            mass = (share * weights).sum(1) + 1e-9
            self.means = share * weights @ points / mass[:, None]
            own = np.array(
                [(points - m).T * w @ (points - m) for m, w in zip(self.means, share * weights, strict=True)]
            )
            # A component with few points borrows the others' shape.
            prior = size / worth
            spread = (own + prior * own.sum(0)) / (mass + prior)[:, None, None]
            self.shares, self.roots = mass / mass.sum(), np.linalg.cholesky(spread + 1e-9 * np.eye(size))
            terms = self._terms(points)
            share = np.exp(terms - logsumexp(terms, 0))
        self.shares = 0.8 * self.shares + 0.2 * (mass > 1e-4) / (mass > 1e-4).sum()

    def _terms(self, points: np.ndarray) -> np.ndarray:
        squares = np.array(
            [(((points - m) @ w.T) ** 2).sum(1) for m, w in zip(self.means, np.linalg.inv(self.roots), strict=True)]
        )
        shape = np.logaddexp(np.log(0.8) - squares / 2, np.log(0.2) - points.shape[1] * np.log(1.6) - squares / 5.12)
        return shape + (np.log(self.shares) - np.log(np.diagonal(self.roots, 0, 1, 2)).sum(1))[:, None]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(self._terms(points), 0)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        which = rng.choice(len(self.shares), n, p=self.shares / self.shares.sum())
        white = rng.standard_normal((n, self.means.shape[1])) * np.where(rng.random((n, 1)) < 0.2, 1.6, 1)
        return self.means[which] + np.einsum("nij,nj->ni", self.roots[which], white)


def _prior(target: Target, points: np.ndarray, region: int) -> np.ndarray:
    log_prior, values = target.space.describe(points)
    return np.where(regions(values) == region, log_prior, -np.inf)


def _moved(points, likelihood, heat, target, region, rng, independent):
    """Make one Metropolis step of each point: by differential evolution, or from a mixture fitted to the others."""
    n, size = points.shape
    if independent:
        proposed, back = np.empty(points.shape), np.empty(n)
        for half in (np.arange(n) < n // 2, np.arange(n) >= n // 2):
            mixture = Normals(points[~half], np.ones((~half).sum()), 1, rng)
            proposed[half] = mixture.draw(half.sum(), rng)
            back[half] = mixture.log_density(points[half]) - mixture.log_density(proposed[half])
    else:
        moving = rng.random((n, size)) < rng.choice([0.3, 1.0], (n, 1))
        step = rng.uniform(0.2, 1.7, (n, 1)) / np.sqrt(np.maximum(moving.sum(1, keepdims=True), 1))
        proposed, back = points + moving * step * (rng.permutation(points) - rng.permutation(points)), 0.0
    prior, now = (_prior(target, each, region) for each in (proposed, points))
    found = np.array([each.log_likelihood for each in target.evaluate(proposed)[1]]) if heat else likelihood
    with np.errstate(invalid="ignore"):
        taken = np.log(rng.random(n)) < prior - now + heat * (found - likelihood) + back
    return np.where(taken[:, None], proposed, points), np.where(taken, found, likelihood)


def _tempered(exact: Target, region: int, rng: np.random.Generator) -> np.ndarray:
    space, target = exact.space, exact
    points, likelihood, heat = 3 * rng.standard_normal((100 * POPULATION, exact.size)), np.zeros(POPULATION), 0.0
    points = points[np.isfinite(_prior(exact, points, region))][:POPULATION]
    for _ in range(300):
        points, _ = _moved(points, likelihood, 0.0, exact, region, rng, independent=False)
    centre = np.median(points, 0)
    while heat < LAST_HEAT:
        if exact.seconds > 1.5e-3 and space.structure.observed.mean() > 0.7:
            target = RoughTarget(exact, 20, centre, seed=0)
        if target is not exact or not heat:
            likelihood = np.maximum([each.log_likelihood for each in target.evaluate(points)[1]], -1e12)

        def spare(step, likelihood=likelihood):
            return effective_size(step * likelihood) - POPULATION * 0.5

        step = LAST_HEAT - heat if spare(LAST_HEAT - heat) > 0 else brentq(spare, 1e-14, LAST_HEAT - heat)
        weights = np.exp(step * (likelihood - likelihood.max()))
        kept = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(POPULATION) + rng.random()) / POPULATION)
        points, likelihood, heat = points[kept], likelihood[kept], heat + step + 1e-12
        for move in range(2 * MOVES if heat > 0.02 else MOVES):
            points, likelihood = _moved(points, likelihood, heat, target, region, rng, independent=move % 2 == 1)
        centre = points[likelihood.argmax()]
    return points


def reference(exact: Target, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return points, their exact log posteriors, and their log importance weights."""
    rng = np.random.default_rng(seed)
    populations = [_tempered(exact, region, rng) for region in range(4)]
    # Each mixture counts for the batches that were drawn from it.
    mixtures = [(0.5, Normals(points, np.ones(POPULATION), 2, rng)) for points in populations]
    drawn = np.vstack([mixture.draw(BATCH // 2, rng) for _, mixture in mixtures])
    density = exact.log_density(drawn)
    while True:
        proposed = logsumexp([np.log(count) + mixture.log_density(drawn) for count, mixture in mixtures], 0)
        log_weights, batches = density - proposed, len(mixtures) - 4
        if batches == MOST_BATCHES or (batches >= 2 and effective_size(log_weights) >= ENOUGH):
            return drawn, density, log_weights
        # Weights that are too uneven to fit a mixture to are flattened.
        flat = next(p for p in 0.9 ** np.arange(60) if effective_size(p * log_weights) > 250)
        mixtures.append((1, Normals(drawn, np.exp(flat * (log_weights - log_weights.max())), 8, rng)))
        new = mixtures[-1][1].draw(BATCH, rng)
        drawn, density = np.vstack([drawn, new]), np.append(density, exact.log_density(new))
