"""Predicting each station, or each reading, from all the others at the fit's own parameters."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import cholesky, lapack
from scipy.spatial.distance import cdist

from airkrige.base.machine import require_memory, within_memory
from airkrige.base.threads import thread_count, thread_map
from airkrige.data.coordinates.geometry import positions
from airkrige.inference.prediction.conditional import Sites
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.posterior import Posterior, likely_components, prediction_structure
from airkrige.inference.prediction.predictor import make_conditional
from airkrige.models.covariance.terms import Values
from airkrige.models.ops.evidence import columns, evidence
from airkrige.models.ops.kalman.filtering import Kalman, KalmanFactor
from airkrige.models.ops.kalman.precision import precisions_cost, station_precisions
from airkrige.models.ops.solver import Cost, Factor, inner
from airkrige.models.ops.stationary import StationaryFactor
from airkrige.models.problem import Problem
from airkrige.models.structure import Structure

# Every station is left out alone while days × stations³ is at most this, which is 160 stations for a year. The rule
# knows nothing of the model, so that models are compared on the same task.
_MOST_FOR_SINGLES = 1.5e9
_GROUPS = 6
_MOST_COMPONENTS = 8


class LeftOut(NamedTuple):
    """Each reading's `distribution` given other stations, and `draws` (n, T, d) that are joint in time at a station.

    Both are of concentrations, and NaN at gaps. `groups` is the number of sets of stations that were left out in turn.
    """

    distribution: Distribution
    draws: np.ndarray
    groups: int


def group_count(days: int, stations: int) -> int:
    """Return the number of groups in which a network's stations are left out: one each, unless that is too dear."""
    return stations if days * stations**3 <= _MOST_FOR_SINGLES else min(_GROUPS, stations)


def station_groups(network: xr.Dataset) -> np.ndarray:
    """Return the group that each station is left out with. Near neighbours are in different ones."""
    where = positions(network)
    return _spread_out(cdist(where, where), group_count(network.sizes["time"], network.sizes["station"]))


def leave_stations_out(
    posterior: Posterior, cores: int | None = None, draws: int = 0, seed: int | None = None
) -> LeftOut:
    """Predict each station from those outside its group.

    Coefficients with normal priors are estimated again without the group. The covariance's parameters are not.
    """
    posterior = posterior.enough(_MOST_COMPONENTS)
    problem, count = posterior.problem, len(posterior)
    (T, d), structure = problem.z.shape, prediction_structure(problem)
    groups, (by_precision, cost) = group_count(T, d), _cheaper_method(structure)
    require_memory(cost.memory, "Leaving out stations", "Give validation stations, or fit fewer stations or days.")
    label = station_groups(problem.network)
    means, sds = np.empty((2, count, T, d))
    drawn, own = np.empty((draws, T, d), np.float32), list(posterior.own_means(problem.network))

    def at_draw(task: tuple[int, int], rng: np.random.Generator) -> None:
        (draw, group), share = task, drawn[task[0] :: count]
        values, prior = posterior.values[draw], posterior.beta_prior(draw)
        B = columns(problem.z - own[draw], problem.X, *prior)
        if by_precision:
            held = np.ones(d, bool)
            errors, variance, spread = _by_precision(problem, structure, values, B, len(share), rng)
            mean = problem.z - errors
            found = mean + spread
        else:
            held = label == group
            kept = ~held | (d == 1)
            observed, solver = (problem.observed & ~held)[:, kept], "kalman" if structure.fields else "auto"
            rest = Structure(problem.covariance, structure.positions[kept], observed, solver)
            given = make_conditional(rest, values, B[:, kept], prior)
            sites = Sites(structure.positions[held], structure.same[held][:, kept], np.arange(T), problem.X[:, held])
            (mean, variance), level = given.moments(sites), np.broadcast_to(own[draw], (T, d))[:, held]
            mean, variance = mean + level, variance + given.noise
            found = np.sqrt(given.noise) * rng.standard_normal((len(share), *mean.shape)) + level
            if len(share):
                found += given.sample(sites, len(share), "time", rng)
        means[draw][:, held], sds[draw][:, held] = mean, np.sqrt(variance)
        share[..., held] = problem.transform.inverse(found)

    tasks = list(product(range(count), range(1 if by_precision else groups)))
    with thread_map(within_memory(thread_count(cores, cost.seconds), cost.memory)) as mapper:
        mapper(at_draw, tasks, np.random.default_rng(seed).spawn(len(tasks)))
    for array in (means, sds, drawn):
        array[:, ~problem.observed] = np.nan
    return LeftOut(Distribution(means, sds, np.ones(count), problem.transform), drawn, groups)


def leave_out_cost(problem: Problem) -> Cost:
    """Estimate all of `leave_stations_out`, on one core."""
    each = _cheaper_method(prediction_structure(problem))[1]
    return Cost(min(likely_components(problem), _MOST_COMPONENTS) * each.seconds, each.memory)


def _cheaper_method(structure: Structure) -> tuple[bool, Cost]:
    """The blocks of the precision cost the cube of the days, and conditioning afresh one more power of the stations."""
    solver, cost = structure.solver, structure.solver.cost()
    groups = group_count(solver.days, solver.stations)
    afresh = Cost(6 * groups * (1 - 1 / groups) ** 3 * cost.seconds, cost.memory)
    if groups < solver.stations:
        return False, afresh
    if not isinstance(solver, Kalman):
        return True, Cost(4 * cost.seconds, cost.memory)
    blocks = precisions_cost(solver)
    if blocks.seconds < afresh.seconds and blocks.memory < max(2e9, 4 * cost.memory):
        return True, blocks
    return False, afresh


def _spread_out(distance: np.ndarray, groups: int) -> np.ndarray:
    """Label the stations, the most crowded first, each with the group whose nearest member is farthest from it."""
    d = len(distance)
    label, nearest, sizes = np.empty(d, int), np.full((groups, d), np.inf), np.zeros(groups)
    for station in np.argsort(np.sort(distance, 1)[:, :groups].sum(1), kind="stable"):
        label[station] = group = np.where(sizes < d / groups, nearest[:, station], -1).argmax()
        nearest[group], sizes[group] = np.minimum(nearest[group], distance[station]), sizes[group] + 1
    return label


def _by_precision(
    problem: Problem, structure: Structure, values: Values, B: np.ndarray, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each reading's error of prediction, its variance, and n draws of that error.

    The inverse of a station's block of Σ⁻¹ is its covariance given the others.
    """
    factor = structure.factor(values)
    solved, (error, variance), draws = factor.solve(B), np.zeros((2, *problem.z.shape)), np.zeros((n, *problem.z.shape))
    gram = inner(B, solved)
    for station, block in enumerate(_precision_blocks(factor, structure)):
        days = problem.observed[:, station]
        if not days.any():
            continue
        root = lapack.dtrtri(cholesky(block[np.ix_(days, days)], check_finite=False))[0]
        # These are each column's errors of prediction from the other stations.
        errors = root @ (root.T @ solved[days, station])
        trend = evidence(0.0, gram - solved[days, station].T @ errors, 0)
        root = np.hstack([root, errors[:, 1:] @ trend.root])
        error[days, station], variance[days, station] = errors[:, 0] - errors[:, 1:] @ trend.mean, (root**2).sum(1)
        draws[:, days, station] = rng.standard_normal((n, root.shape[1])) @ root.T
    return error, variance, draws


def _precision_blocks(factor: Factor, structure: Structure) -> Iterable[np.ndarray]:
    if isinstance(factor, KalmanFactor):
        return station_precisions(factor)
    assert isinstance(factor, StationaryFactor)
    return map(factor.station_precision, range(structure.solver.stations))


def conditional_log_densities(posterior: Posterior, cores: int | None = None) -> np.ndarray:
    """Return log p(reading | all other readings, parameters), as (sample, reading).

    With a = Σ⁻¹r and q the diagonal of Σ⁻¹, a reading's conditional error is a/q and its variance 1/q.
    """
    problem = posterior.problem
    structure, observed = prediction_structure(problem), problem.observed

    def at_draw(values: dict[str, float], level: np.ndarray) -> np.ndarray:
        factor, residual = structure.factor(values), np.where(observed, problem.z - level, 0.0)[..., None]
        if isinstance(factor, KalmanFactor):
            solved, diagonal = factor.solve_with_diagonal(residual)
        else:
            solved = factor.solve(residual)
            diagonal = np.column_stack([block.diagonal() for block in _precision_blocks(factor, structure)])
        a, q = solved[observed, 0], diagonal[observed]
        return (np.log(q / (2 * np.pi)) - a**2 / q) / 2

    with thread_map(thread_count(cores, 3 * structure.solver.cost().seconds)) as mapper:
        return np.array(mapper(at_draw, posterior.values, posterior.levels()))
