"""A cheap guess at the log posterior, learnt from computed likelihoods. It only steers where to compute the next."""

import numpy as np

from airkrige.inference.sampling.regression import Coordinates, Regression
from airkrige.inference.sampling.target import Target

# A point that lies this far below the best in log density teaches nothing.
_FARTHEST = 100.0
_SMALL_SD, _LARGE_SD = 1.5, 4.0


class Surrogate:
    """Learns from the log posterior `density` at `points`. Of more than `most_points`, the last are kept."""

    def __init__(self, target: Target, points: np.ndarray, density: np.ndarray, most_points: int) -> None:
        self._space, drop = target.space, density.max() - density
        near = drop <= max(_FARTHEST, np.sort(drop)[min(4 * target.size, len(drop) - 1)])
        kept = np.flatnonzero(near & np.isfinite(drop))[-most_points:]
        points, density = points[kept], density[kept]
        log_prior, values = self._space.describe(points)
        best = np.argsort(-density)[: max(int(0.7 * len(density)), 2)]
        self._coordinates, self._highest = Coordinates(target, points[best]), (density - log_prior).max() + 2
        self._regression = Regression(self._coordinates(points, values), density - log_prior, density)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the guess. It is raised where it is a little unsure, so that tails and ridges are explored.

        It is lowered where it is very unsure, since far from the points a quadratic can turn upward.
        """
        log_prior, values = self._space.describe(points)
        mean, sd = self._regression(self._coordinates(points, values))
        guess = log_prior + np.minimum(mean, self._highest) + np.minimum(sd, _SMALL_SD) - sd**2 / (sd + _LARGE_SD)
        return np.where(np.isfinite(guess), guess, -np.inf)
