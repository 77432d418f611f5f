"""Finding the posterior's mode, and its spread there, for the samplers to start from."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from airkrige.base.errors import InputError
from airkrige.base.threads import Mapper
from airkrige.inference.sampling.limits import Deadline
from airkrige.inference.sampling.target import Target

# Differences are quicker than compiling the gradient until one set of them takes about this many seconds.
_DIFFERENCES_UP_TO = 0.06
_STEP, _CURVATURE_STEP = 1e-5, 1e-2
# A flat direction is given this standard deviation, which spans most of any bounded prior.
_WIDEST = 2.0


class Laplace(NamedTuple):
    """A rough normal approximation to the posterior."""

    mean: np.ndarray
    covariance: np.ndarray

    def updated(self, points: np.ndarray) -> "Laplace":
        """Return the moments of some draws, with a little of this covariance in case the draws hardly moved."""
        flat = points.reshape(-1, len(self.mean))
        return Laplace(flat.mean(0), np.cov(flat.T) + 0.05 * self.covariance)


def starting_point(target: Target, typical: Mapping[str, float]) -> np.ndarray:
    """Return a point where the prior is high and the parameters are near their `typical` values.

    The prior alone is no guide: the middle of the paper's U(0, 1) decay is so short a range that the likelihood
    is flat there.
    """
    point, grid = np.zeros(target.size), np.linspace(-25, 25, 201)
    for i in range(target.size):
        points = np.tile(point, (len(grid), 1))
        points[:, i] = grid
        merit, values = target.describe(points)
        for name, value in typical.items():
            merit = merit - 3 * (np.arcsinh(20 * values[name] / value) - np.arcsinh(20)) ** 2
        if np.isfinite(merit).any():
            point[i] = grid[np.nanargmax(merit)]
    return point


def _downhill(target: Target, point: np.ndarray, mapper: Mapper) -> tuple[float, np.ndarray]:
    """Return minus the log posterior, and its gradient."""
    if target.has_gradient and target.seconds * target.size > _DIFFERENCES_UP_TO:
        density, gradient = mapper(target.with_gradient, [point])[0]
    else:
        densities = target.log_density(np.vstack([point, point + _STEP * np.eye(target.size)]), mapper)
        with np.errstate(invalid="ignore"):
            density, gradient = densities[0], (densities[1:] - densities[0]) / _STEP
    if not (np.isfinite(density) and np.isfinite(gradient).all()):
        return np.inf, np.zeros(target.size)
    return -density, -gradient


def not_finite(target: Target, point: np.ndarray) -> InputError:
    """Return the error for a posterior that cannot be computed where the search starts."""
    values = ", ".join(f"{name}={value:.3g}" for name, value in target.values_at(point).items())
    return InputError(
        f"The posterior or its gradient is not finite at {values}. Check that the priors allow only valid values, "
        "that a covariance of your own is positive definite, and that it takes powers with airkrige.power."
    )


def climb(
    target: Target,
    start: np.ndarray,
    mapper: Mapper,
    near: Laplace | None = None,
    steps: int = 120,
    deadline: Deadline | None = None,
) -> np.ndarray:
    """Climb from `start`, on the axes of `near` if given. The samplers adapt further, so this need not be precise."""
    root = np.eye(target.size) if near is None else np.linalg.cholesky(near.covariance)
    first: list[float] = []

    def bounded(white: np.ndarray) -> tuple[float, np.ndarray]:
        height, slope = _downhill(target, start + root @ white, mapper)
        if not first:
            if not np.isfinite(height):
                raise not_finite(target, start)
            first.append(height)
        # The line search backs away from a large value but stops at an infinite one. The shift makes `ftol` absolute.
        return min(height - first[0], 1e3) + 1e8, slope @ root

    def watch(_: np.ndarray) -> None:
        if deadline and deadline.passed:
            raise StopIteration

    options = {"ftol": 5e-11 if near is None else 3e-10, "maxcor": 30, "maxfun": steps}
    found = minimize(bounded, np.zeros(target.size), jac=True, method="L-BFGS-B", callback=watch, options=options)
    return start + root @ found.x


def curvature(target: Target, mode: np.ndarray, mapper: Mapper) -> Laplace:
    """Return the normal distribution that curves as the posterior does at `mode`."""
    slope = _downhill(target, mode, mapper)[1]
    steps = _CURVATURE_STEP * np.eye(target.size)
    hessian = np.array([_downhill(target, mode + step, mapper)[1] - slope for step in steps])
    bends, axes = np.linalg.eigh((hessian + hessian.T) / (2 * _CURVATURE_STEP))
    return Laplace(mode, axes / np.maximum(np.abs(bends), _WIDEST**-2) @ axes.T)
