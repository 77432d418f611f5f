"""Predicting each station, or each reading, from all the others at the fit's own parameters."""

from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from airkrige.base.machine import require_memory, within_memory
from airkrige.base.threads import thread_count, thread_map
from airkrige.data.coordinates.geometry import positions
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.posterior import Posterior, likely_components
from airkrige.models.kriging.conditional import Sites
from airkrige.models.ops.evidence import columns
from airkrige.models.ops.solver import Cost, KrigingFactor
from airkrige.models.problem import Problem
from airkrige.models.structure import Structure

# Every station is left out alone while days × stations³ is at most this, which is 160 stations for a year. The rule
# does not depend on the model, so that models are compared on the same task.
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
    """Return how many groups the stations are left out in: one for each, unless that is too expensive."""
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
    (T, d), structure = problem.z.shape, problem.structure.for_prediction
    all_at_once, cost = _cheaper_method(problem)
    require_memory(cost.memory, "Leaving out stations", "Give validation stations, or fit fewer stations or days.")
    label = station_groups(problem.network)[problem.measured]
    sets = [np.ones(d, bool)] if all_at_once else [label == group for group in np.unique(label)]
    means, sds = np.empty((2, count, T, d))
    drawn, own = np.empty((draws, T, d), np.float32), list(posterior.fitted_own_means())
    generator = np.random.default_rng(seed)
    rows = posterior.allocate(draws, generator)

    def at_draw(task: tuple[int, np.ndarray], rng: np.random.Generator) -> None:
        draw, held = task
        share, values, prior = drawn[rows[draw]], posterior.values[draw], posterior.beta_prior(draw)
        B = columns(problem.z - own[draw], problem.X, *prior)
        if all_at_once:
            errors, variance, spread = structure.kriging.leave_out(structure.factor(values), B, len(share), rng)
            mean = problem.z - errors
            found = mean + spread
        else:
            # A lone station stays in the structure, with no readings.
            kept = ~held | held.all()
            observed = (problem.observed & ~held)[:, kept]
            rest = Structure(problem.covariance, structure.positions[kept], observed, predicting=True)
            given = rest.conditional(values, B[:, kept], prior)
            sites = Sites(structure.positions[held], structure.same[held][:, kept], np.arange(T), problem.X[:, held])
            (mean, variance), level = given.moments(sites), np.broadcast_to(own[draw], (T, d))[:, held]
            mean, variance = mean + level, variance + given.noise
            found = np.sqrt(given.noise) * rng.standard_normal((len(share), *mean.shape)) + level
            if len(share):
                found += given.sample(sites, len(share), "time", rng)
        means[draw][:, held], sds[draw][:, held] = mean, np.sqrt(variance)
        share[..., held] = problem.transform.inverse(found)

    tasks = list(product(range(count), sets))
    with thread_map(within_memory(thread_count(cores, cost.seconds), cost.memory)) as mapper:
        mapper(at_draw, tasks, generator.spawn(len(tasks)))
    for array in (means, sds, drawn):
        array[:, ~problem.observed] = np.nan
    distribution = Distribution(problem.widen(means), problem.widen(sds), posterior.weights, problem.transform)
    return LeftOut(distribution, problem.widen(drawn), group_count(T, len(problem.measured)))


def leave_out_cost(problem: Problem) -> Cost:
    """Estimate all of `leave_stations_out`, on one core."""
    each = _cheaper_method(problem)[1]
    return Cost(min(likely_components(problem), _MOST_COMPONENTS) * each.seconds, each.memory)


def _cheaper_method(problem: Problem) -> tuple[bool, Cost]:
    """Return whether one factorisation should serve all stations, or each group be conditioned afresh, and the cost."""
    structure, stations = problem.structure.for_prediction, len(problem.measured)
    solver, cost = structure.solver, structure.solver.cost()
    groups = group_count(solver.days, stations)
    passes = min(groups, solver.stations)
    afresh = Cost(6 * passes * (1 - 1 / passes) ** 3 * cost.seconds, cost.memory)
    at_once = structure.kriging.leave_out_cost(solver)
    if groups == stations and at_once.seconds < afresh.seconds and at_once.memory < max(2e9, 4 * cost.memory):
        return True, at_once
    return False, afresh


def _spread_out(distance: np.ndarray, groups: int) -> np.ndarray:
    """Put each station in the group whose nearest member is farthest from it, starting with the most crowded."""
    d = len(distance)
    label, nearest, sizes = np.empty(d, int), np.full((groups, d), np.inf), np.zeros(groups)
    for station in np.argsort(np.sort(distance, 1)[:, :groups].sum(1), kind="stable"):
        label[station] = group = np.where(sizes < d / groups, nearest[:, station], -1).argmax()
        nearest[group], sizes[group] = np.minimum(nearest[group], distance[station]), sizes[group] + 1
    return label


def conditional_log_densities(posterior: Posterior, cores: int | None = None) -> np.ndarray:
    """Return log p(reading | all other readings, parameters), as (sample, reading).

    With a = Σ⁻¹r and q the diagonal of Σ⁻¹, a reading's conditional error is a/q and its variance 1/q.
    """
    problem = posterior.problem
    structure, observed = problem.structure.for_prediction, problem.observed

    def at_draw(values: dict[str, float], level: np.ndarray) -> np.ndarray:
        factor = structure.factor(values)
        assert isinstance(factor, KrigingFactor)
        solved, diagonal = factor.solve_with_diagonal(np.where(observed, problem.z - level, 0.0)[..., None])
        a, q = solved[observed, 0], diagonal[observed]
        return (np.log(q / (2 * np.pi)) - a**2 / q) / 2

    with thread_map(thread_count(cores, 3 * structure.solver.cost().seconds)) as mapper:
        return np.array(mapper(at_draw, posterior.values, posterior.levels()))
