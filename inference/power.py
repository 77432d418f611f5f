"""Estimating the Box-Cox power by maximum likelihood, with the rough likelihood at the posterior's modes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import boxcox, logsumexp

from airkrige.inference.sampling.limits import MATTERS
from airkrige.models.covariance.terms import Values
from airkrige.models.ops.cosine import Columns
from airkrige.models.ops.evidence import columns
from airkrige.models.problem import Problem
from airkrige.models.rough import FINE, Rough, guessed

# The search starts at a power that can take zeros.
FIRST_TRANSFORM = "power 0.25"
_NODES = np.array([0.0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0])
# A reading below this share of the median stands for the whole interval from zero to there.
_RESOLUTION = 0.01


class RoughMode(NamedTuple):
    """The covariance's parameters at a mode, its log mass, and the user's mean there as (T, d), or 0 if there is none.

    `step` leads from the typical point to the mode. Typical values scale with the readings, so it suits any power.
    """

    values: Values
    log_mass: float = 0.0
    own_mean: np.ndarray | float = 0.0
    step: np.ndarray = np.empty(0)


def best_power(problem: Problem, modes: Sequence[RoughMode], roughly: bool = False) -> float:
    """Return the power, to two decimals, that makes the readings most probable, summed over the modes.

    Their masses are those at the problem's own power. With `roughly`, the gaps are only guessed.
    """
    modes = [mode for mode in modes if mode.log_mass >= max(each.log_mass for each in modes) - MATTERS]
    profiles = [_profile(problem, mode.values, roughly) for mode in modes]
    grid, own = np.arange(round(100 * profiles[0].x[0]), 101) / 100, problem.transform.power
    masses = [mode.log_mass + profile(grid) - profile(own) for mode, profile in zip(modes, profiles, strict=True)]
    return float(grid[logsumexp(masses, 0).argmax()])


def _profile(problem: Problem, values: Values, roughly: bool) -> CubicSpline:
    """Return the log-likelihood of the readings as a function of the power, under this covariance's shape.

    The coefficients and the overall variance are fitted afresh for each power.
    """
    y, seen = problem.y, problem.observed
    y = np.where(seen, y / np.median(y[seen & (y > 0)]), 1.0)
    # The log has no place for a zero.
    powers = _NODES[1:] if (y == 0).any() else _NODES
    k, rough = problem.X.shape[2], Rough(problem.structure, FINE)
    z = np.where(seen[..., None], boxcox(y[..., None], powers), 0.0)
    X = columns(problem.z, problem.X, np.zeros(k), np.ones(k))[..., 1:]
    # The scaling shifts z, so it needs an intercept even if the trend has none.
    filled = guessed(np.concatenate([z, X, seen[..., None] * 1.0], 2), seen)
    filled = filled if roughly else rough.fill(values, filled)
    _, gram = rough.gram(values, Columns.whole(rough.cosines.rotate(filled)))
    n, cross = len(powers), gram[len(powers) :, : len(powers)]
    squares = gram.diagonal()[:n] - (cross * np.linalg.lstsq(gram[n:, n:], cross, rcond=1e-12)[0]).sum(0)
    jacobian = (powers - 1) * np.log(np.maximum(y[seen], _RESOLUTION)).sum()
    return CubicSpline(powers, jacobian - seen.sum() / 2 * np.log(np.maximum(squares, 1e-300)))
