"""Gaussian-process regression of a log-likelihood, or of the difference between two, on the points of a space.

The process is a sum of a line, a quadratic and smooth bumps in each of several sets of coordinates. The size of each
part is set by the marginal likelihood.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, lapack, svd
from scipy.optimize import minimize

from airkrige.inference.sampling.target import Target
from airkrige.models.covariance.terms import Values

# Sets of coordinates of the same n points, each (n, ·).
Inputs = Sequence[np.ndarray]

_MOST_AXES, _ROWS_AT_ONCE, _TO_FIT_SIZES = 24, 128, 200
_CONSTANT = 1e4
# The centres of the weak priors on the sd of a line, a quadratic and bumps, and of the noise.
_USUAL_PARTS, _USUAL_NOISE, _LEAST_NOISE = (1.0, 0.05, 0.5), 0.02, 2e-3


class Coordinates:
    """A point's signature and the point itself, each centred and scaled to the spread of some `points`."""

    def __init__(self, target: Target, points: np.ndarray) -> None:
        self._target = target
        signature = target.signature(target.space.describe(points)[1])
        self._centres, self._spread = (signature.mean(0), points.mean(0)), points.std(0) + 1e-9
        # The default driver, which divides and conquers, can fail to converge on so nearly singular a matrix.
        centred = (signature - self._centres[0]) / np.sqrt(len(points))
        _, spread, axes = svd(centred, full_matrices=False, lapack_driver="gesvd")
        # Axes that vary little matter more than their spread says, and less than if all were made equal.
        spread = np.maximum(spread[:_MOST_AXES], 1e-6)
        self._axes = axes[:_MOST_AXES].T * np.sqrt(target.size / spread.sum() / spread)

    def __call__(self, points: np.ndarray, values: Values) -> list[np.ndarray]:
        signature = self._target.signature(values)
        with np.errstate(all="ignore"):
            sets = (signature - self._centres[0]) @ self._axes, (points - self._centres[1]) / self._spread
        return [np.nan_to_num(each, nan=1e6).clip(-1e6, 1e6) for each in sets]


class Regression:
    """Learns `y` at `inputs`. A point whose log posterior `density` is far below the best is fitted more loosely."""

    def __init__(self, inputs: Inputs, y: np.ndarray, density: np.ndarray) -> None:
        size = inputs[1].shape[1]
        self._inputs, self._level, self._sharpness = inputs, y[density.argmax()], 1 / (6 * size)
        looseness = 1 + (np.maximum(density.max() - density - size, 0) / 3) ** 2
        some = np.unique(np.linspace(0, len(y) - 1, _TO_FIT_SIZES).round().astype(int))
        few = [each[some] for each in inputs]
        parts = [part for each in few for part in self._parts(each, each)]
        sizes = _best_sizes(np.array([*parts, np.diag(looseness[some] ** 2)]), y[some] - self._level)
        self._sizes, self.noise = sizes[:-1].reshape(-1, 3), sizes[-1]
        kernel = self._kernel(inputs, inputs)
        kernel += np.diag(self.noise * looseness**2 + 1e-11 * kernel.diagonal())
        self._whiten = lapack.dtrtri(np.linalg.cholesky(kernel), lower=True)[0]
        self._dual = self._whiten.T @ (self._whiten @ (y - self._level))

    def _parts(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        inner = a @ b.T
        bumps = inner * (2 * self._sharpness)
        bumps -= self._sharpness * (a**2).sum(1)[:, None]
        bumps -= self._sharpness * (b**2).sum(1)
        return inner, inner**2, np.exp(np.minimum(bumps, 0, out=bumps), out=bumps)

    def _kernel(self, a: Inputs, b: Inputs) -> np.ndarray:
        total = np.full((len(a[0]), len(b[0])), _CONSTANT)
        for sizes, left, right in zip(self._sizes, a, b, strict=True):
            for size, part in zip(sizes, self._parts(left, right), strict=True):
                blas.daxpy(part.ravel(), total.ravel(), a=size)
        return total

    def __call__(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the sd at each point."""
        squares = np.array([(each**2).sum(1) for each in inputs])
        line, quadratic, bumps = self._sizes.T
        mean, variance = np.empty(squares.shape[1]), _CONSTANT + line @ squares + quadratic @ squares**2 + bumps.sum()
        for start in range(0, len(mean), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            cross = self._kernel([each[rows] for each in inputs], self._inputs)
            mean[rows] = self._level + cross @ self._dual
            known = blas.dtrmm(1.0, self._whiten, cross.T, lower=True, overwrite_b=True)
            variance[rows] -= np.einsum("kn,kn->n", known, known)
        return mean, np.sqrt(np.maximum(variance, 0))

    def most_uncertain(self, candidates: Inputs, n: int) -> list[int]:
        """Pick n candidates in turn, each where the regression would still be least certain after those before."""
        known = self._whiten @ self._kernel(self._inputs, candidates)
        covariance, chosen = self._kernel(candidates, candidates) - known.T @ known, list[int]()
        for _ in range(min(n, len(covariance))):
            variance = covariance.diagonal().copy()
            variance[chosen] = -np.inf
            chosen.append(best := int(variance.argmax()))
            covariance = covariance - np.outer(covariance[best], covariance[best]) / (variance[best] + self.noise)
        return chosen


def _best_sizes(parts: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the variance of each part that makes y most probable, under a weak prior. The last part is the noise."""
    usual = np.log([*_USUAL_PARTS * (len(parts) // 3), _USUAL_NOISE])

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        sizes = np.exp(2 * logs)
        lower, failed = lapack.dpotrf(_CONSTANT + np.tensordot(sizes, parts, 1), lower=True)
        if failed:
            return 1e12, np.zeros(len(logs))
        whiten = lapack.dtrtri(lower, lower=True)[0]
        inverse = whiten.T @ whiten
        dual, prior = inverse @ y, (logs - usual) / 2
        value = y @ dual / 2 + np.log(lower.diagonal()).sum() + prior @ prior / 2
        slope = sizes * np.tensordot(parts, inverse - np.outer(dual, dual), 2) + prior / 2
        return value / len(y), slope / len(y)

    bounds = [(-9.0, 6.0)] * (len(parts) - 1) + [(np.log(_LEAST_NOISE), 4.0)]
    return np.exp(2 * minimize(loss, usual, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 25}).x)
