"""Widening a composite likelihood's posterior to the true spread of its estimates.

With H the composite likelihood's information and J the variance of its score under the whole covariance, the
posterior's variance is H⁻¹, and the estimates' is the sandwich H⁻¹JH⁻¹ (Godambe). Both are computed in the rough
likelihood's bands of cosines, as if there were no gaps. Only the ratio of the two sds is used, since H⁻¹ itself is far
from the posterior's variance where a parameter is weakly identified.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np
import xarray as xr
from scipy.special import expit, logit

from airkrige.models.covariance.field import lagged
from airkrige.models.covariance.parameters import NOISE, Prior
from airkrige.models.covariance.terms import Values
from airkrige.models.ops.cosine import Cosines
from airkrige.models.priors import data_scale
from airkrige.models.problem import Problem
from airkrige.models.rough import Rough
from airkrige.models.structure import Structure

# The relative step of a derivative, and the precision of a default prior on the log of a parameter.
_STEP, _PRIOR = 1e-6, 1.5**-2
# More bands change a stretch by under 4%, and each costs as much again.
_BANDS = 4
_Map = Callable[[np.ndarray], np.ndarray]


def widened(posterior: xr.Dataset, problem: Problem, labels: xr.DataArray | None) -> xr.Dataset:
    """Stretch the draws of each parameter and coefficient about the centre of their mode, which `labels` may give."""
    modes = np.zeros(posterior["beta"].shape[:2], int) if labels is None else labels.values.astype(int)
    largest, names = modes == np.bincount(modes.ravel()).argmax(), problem.covariance.names
    ratios = sd_ratios(problem, {name: np.median(posterior[name].values[largest]) for name in names})
    scale, posterior = data_scale(problem.z, problem.structure), posterior.copy(deep=True)
    for parameter, ratio in zip(problem.covariance.parameters, ratios, strict=False):
        draws = posterior[parameter.name].values
        free, back = _unbounded(parameter.default(scale).prior, draws)
        draws[:] = back(_stretched(free, ratio, modes))
    posterior["beta"].values[:] = _stretched(posterior["beta"].values, ratios[len(names) :], modes)
    return posterior


def _unbounded(prior: object, draws: np.ndarray) -> tuple[np.ndarray, _Map]:
    """Return draws on a scale on which stretching keeps them valid, and the way back."""
    if isinstance(prior, Prior) and prior.distribution == "Uniform":
        lower, width = prior.arguments["lower"], prior.arguments["upper"] - prior.arguments["lower"]
        return logit((draws - lower) / width), lambda free: lower + width * expit(free)
    return (np.log(draws), np.exp) if (draws > 0).all() else (draws, np.asarray)


def _stretched(draws: np.ndarray, ratio: np.ndarray, modes: np.ndarray) -> np.ndarray:
    centres = np.empty(draws.shape)
    for mode in np.unique(modes):
        centres[modes == mode] = draws[modes == mode].mean(0)
    return centres + ratio * (draws - centres)


def sd_ratios(problem: Problem, values: Values) -> np.ndarray:
    """Return the true sd over the posterior's, for the covariance's parameters and then the coefficients."""
    structure, names, p = problem.structure, problem.covariance.names, len(problem.covariance.names)
    cosines = Rough(structure, _BANDS).cosines
    counts, X = np.diff(cosines.edges)[:, None, None], cosines.rotate(np.nan_to_num(problem.X))
    H, parts = np.diag([_PRIOR] * p + [0.0] * X.shape[2]), []
    for group, _ in structure.groups:
        own = _between(structure, cosines, values, group, group)
        moved = [_between(structure, cosines, {**values, n: values[n] * (1 - _STEP)}, group, group) for n in names]
        precision, slopes = np.linalg.inv(own), (own - np.array(moved)) / _STEP
        pulled, solved = precision @ slopes @ precision, cosines.times(precision, X[group])
        H[:p, :p] += np.tensordot(counts * pulled, slopes, ((1, 2, 3), (1, 2, 3))) / 2
        H[p:, p:] += np.tensordot(solved, X[group], ((0, 1), (0, 1)))
        parts.append((group, pulled, solved))
    # J is H plus the covariances between the scores of different groups.
    shared = np.zeros(H.shape)
    for (one, pulled, solved), (other, their_pulled, their_solved) in combinations(parts, 2):
        across = _between(structure, cosines, values, one, other)
        shared[:p, :p] += np.tensordot(counts * pulled @ across, across @ their_pulled, ((1, 2, 3), (1, 2, 3))) / 2
        for band, matrix in zip(cosines.bands, across, strict=True):
            shared[p:, p:] += np.tensordot(
                solved[:, band], np.tensordot(matrix, their_solved[:, band], 1), ((0, 1), (0, 1))
            )
    variance = np.linalg.inv(H)
    return np.sqrt(1 + 2 * (variance @ shared @ variance).diagonal() / variance.diagonal())


def _between(structure: Structure, cosines: Cosines, values: Values, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return each band's covariance between two sets of stations."""
    covariance, same, lags = structure.covariance, a[:, None] == b, np.arange(float(len(structure.observed)))
    distance = covariance.distance(values, structure.positions[a], structure.positions[b])
    if structure.fields:
        in_time = np.transpose([lagged(each.coefficient(values), lags) for each in structure.fields])
        in_space = [each.in_space(values, distance, same) for each in structure.fields]
        return np.tensordot(cosines.weights @ in_time, in_space, 1) + values[NOISE.name] * same
    by_lag = covariance(values, distance, lags[:, None, None], same)
    return np.tensordot(cosines.weights, by_lag, 1) + values[NOISE.name] * same
