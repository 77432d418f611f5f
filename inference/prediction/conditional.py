"""The exact Gaussian distribution of the true value at new sites, given the readings and one set of parameters.

Coefficients with normal priors are integrated out here too, so only the covariance's parameters are mixed over
by simulation. `separable.py` and `nonseparable.py` are the two ways to compute it.
"""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import numpy as np

from airkrige.models.covariance.parameters import NOISE
from airkrige.models.covariance.terms import Values
from airkrige.models.ops.evidence import evidence
from airkrige.models.structure import Structure

Joint = Literal["time", "space", "both", "common"]


class Sites(NamedTuple):
    """S sites on D days. `same` (S, d) marks the fitted station that a site is, and `days` index the time axis."""

    positions: np.ndarray
    same: np.ndarray
    days: np.ndarray
    X: np.ndarray

    def part(self, which: slice) -> "Sites":
        """Return some of the sites."""
        return Sites(self.positions[which], self.same[which], self.days, self.X[:, which])


class Conditional(ABC):
    """`B` holds the columns [z − Xm, Xs] of `ops.evidence`, for the coefficients' `prior` (m, s)."""

    def __init__(self, structure: Structure, values: Values, B: np.ndarray, prior: np.ndarray) -> None:
        self.structure, self.values, self.B, self.prior = structure, values, B, prior
        self.noise = float(values[NOISE.name])

    def distance(self, places: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """Return the km from places to `others`, by default the stations, as the covariance sees them."""
        structure = self.structure
        return structure.covariance.distance(self.values, places, structure.positions if others is None else others)

    def _learn_trend(self, gram: np.ndarray) -> None:
        """Set `mixing` and `trend`, for which B @ mixing and X @ trend are the residual and the trend.

        The first column of each is at the coefficients' posterior mean, and the rest multiply independent
        standard normal variables.
        """
        found, (mean, spread) = evidence(0.0, gram, 0), self.prior
        whitened = np.column_stack([found.mean, found.root])
        self.mixing = np.vstack([np.eye(1, len(gram)), -whitened])
        self.trend = spread[:, None] * whitened
        self.trend[:, 0] += mean

    @abstractmethod
    def moments(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance, each (D, S)."""

    @abstractmethod
    def sample(self, sites: Sites, n: int, joint: Joint, rng: np.random.Generator) -> np.ndarray:
        """Return (n, D, S) draws, joint in time at each site, in space on each day, or in both.

        Nothing is promised of the dependence that is not asked for. "common" is joint in time, with the same random
        numbers at every site: a site's draws then change smoothly with its place, and not at all with its company.
        """


def pieces(count: int, size: float) -> list[slice]:
    """Cut `count` things into slices of at most `size`, and of at least one."""
    step = max(1, int(size))
    return [slice(start, start + step) for start in range(0, count, step)]
