"""A covariance's spectrum at a few frequencies and distances: coordinates in which the likelihood is nearly quadratic.

The likelihood depends on the parameters only through the covariance function. Along a curved ridge, and from one mode
to another, that function hardly changes. Each coordinate is the log of a variance that n readings measure, times
√(n/2), so that a step of 1 is about one standard error.
"""

import numpy as np

from airkrige.models.covariance.parameters import NOISE
from airkrige.models.covariance.terms import Values
from airkrige.models.ops.cosine import Cosines
from airkrige.models.structure import Structure

_BANDS, _LAGS = 8, 8
# Pairs of stations: so many of nearest neighbours, which hold most of the information, and these quantiles of all.
_NEAR, _NEAR_SHARE, _FAR = 7, 0.7, (0.15, 0.4, 0.8)


class Signature:
    """In each band of frequencies: the variance of a group's mean, and the variogram of some pairs of stations."""

    def __init__(self, structure: Structure) -> None:
        steps, stations = structure.observed.shape
        cosines = Cosines(steps, _BANDS)
        groups = len(structure.groups)
        self._covariance, self._stations = structure.covariance, stations / groups
        self._lags, interpolation = _few_lags(steps)
        self._weights = cosines.weights @ interpolation
        first, second = _few_pairs(structure)
        self._squared_steps = (structure.positions[first] - structure.positions[second]) ** 2
        shares = [_NEAR_SHARE / _NEAR] * _NEAR + [(1 - _NEAR_SHARE) / len(_FAR)] * len(_FAR)
        readings = np.outer(np.diff(cosines.edges), np.r_[groups, (stations - groups) * np.array(shares)])
        self._scale = np.sqrt(readings * structure.observed.mean() / 2)[..., None]

    def __call__(self, values: Values) -> np.ndarray:
        """Return the coordinates, as (n, ·), of parameters that each have n values."""
        noise = values[NOISE.name]
        weights = [np.ones(len(noise))] * 2 + [values[kappa] ** 2 for kappa in self._covariance.kappas]
        with np.errstate(all="ignore"):
            distance = np.vstack([np.zeros(len(noise)), np.sqrt(self._squared_steps @ np.array(weights))])
            same = np.arange(len(distance))[:, None] == 0
            by_lag = self._covariance(values, distance, self._lags[:, None, None], same)
            table = np.tensordot(self._weights, np.broadcast_to(by_lag, (len(self._lags), *distance.shape)), 1)
            own = table[:, :1] + noise
            mean = own / self._stations + table[:, -len(_FAR) :].mean(1, keepdims=True)
            variances = np.maximum(np.concatenate([mean, own - table[:, 1:]], 1), noise / (self._stations + 1))
            return (self._scale * np.log(variances)).reshape(-1, len(noise)).T


def _few_lags(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return some lags, and the matrix that interpolates every lag from them.

    Even and odd lags are interpolated apart, since a negative autocorrelation alternates in sign.
    """
    even = 2 * np.unique(np.r_[0, np.geomspace(1, max(steps // 2, 1), _LAGS).round()])
    lags = np.arange(steps)
    hats = [np.interp(lags, even + odd, unit) * (lags % 2 == odd) for odd in (0, 1) for unit in np.eye(len(even))]
    return np.r_[even, even + 1], np.array(hats).T


def _few_pairs(structure: Structure) -> tuple[np.ndarray, np.ndarray]:
    """Return the two stations of each near pair, and then of each far pair. A pair is within one group."""
    nearest, every = [], []
    for group, part in structure.groups:
        apart = part.distance + np.diag(np.full(len(group), np.inf))
        rows, columns = np.triu_indices(len(group), min(1, len(group) - 1))
        nearest.append((apart.min(1), group, group[apart.argmin(1)]))
        every.append((part.distance[rows, columns], group[rows], group[columns]))
    near, far = np.hstack(nearest), np.hstack(every)
    near = near[1:, np.argsort(near[0])[np.linspace(0, near.shape[1] - 1, _NEAR).round().astype(int)]]
    far = far[1:, np.argsort(far[0])[(np.array(_FAR) * far.shape[1]).astype(int)]]
    first, second = np.hstack([near, far]).astype(int)
    return first, second
