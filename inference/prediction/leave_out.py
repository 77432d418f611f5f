"""Predicting each station, or each reading, from all the others at the fit's own parameters."""

from itertools import compress, product
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from airkrige.base.errors import warn
from airkrige.base.machine import require_memory, within_memory
from airkrige.base.names import listing
from airkrige.base.threads import thread_count, thread_map
from airkrige.data.coordinates.geometry import positions
from airkrige.data.layout import in_cells
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.posterior import Posterior
from airkrige.models.covariance.parameters import NOISE
from airkrige.models.kriging.conditional import Conditional, Sites
from airkrige.models.ops.evidence import columns
from airkrige.models.ops.kalman.filtering import CHUNK
from airkrige.models.ops.solver import KrigingFactor
from airkrige.models.problem import Problem
from airkrige.models.structure import Structure

# Stations within so many km are one site, since one would give the other's readings away.
TWINS = 0.1
# Such a site may need the rest conditioned on afresh, so beyond this many they share groups.
_TWIN_GROUPS = 12
# A sum of fields leaves out up to so many stations together as one block of Σ⁻¹.
_BLOCK = 3
# Where the rest is conditioned on afresh, so many draws give the variance of a station's mean error.
_LEVEL_DRAWS = 64
# A gap that is to be predicted counts as a reading with so many times the model's variance, which tells nothing.
_VAGUE = 1e8
_SET_BYTES = 1e9


class LeftOut(NamedTuple):
    """Each wanted cell's `distribution` given other stations, and `draws` (n, T, d) that are joint in time.

    Both are NaN at other cells. A model with a secondary pollutant is given the station's own readings of it only in
    `paired`. `level_variances` (component, d) are those of each station's mean error, before any calibration.
    """

    distribution: Distribution
    draws: np.ndarray
    paired: Distribution | None = None
    level_variances: np.ndarray = np.empty(0)


class _Set(NamedTuple):
    """Groups of a neighbourhood's stations, each left out as a block of Σ⁻¹; or one, with the rest taken `afresh`."""

    neighbourhood: int
    groups: list[np.ndarray]
    afresh: bool


def site_labels(places: np.ndarray) -> np.ndarray:
    """Number the sites from 0. Stations within 100 m of one another, or in a chain of such, share a number."""
    tree = KDTree(places)
    return connected_components(tree.sparse_distance_matrix(tree, TWINS, output_type="coo_matrix"), directed=False)[1]


def station_groups(network: xr.Dataset) -> np.ndarray:
    """Return the group that each station is left out with. A site's stations share one, and near sites do not."""
    sites = site_labels(where := positions(network))
    labels, first, sizes = np.unique(sites, return_index=True, return_counts=True)
    if (shared := sizes > 1).sum() > _TWIN_GROUPS:
        places = where[first[shared]]
        labels[shared] = labels[shared][_spread_out(cdist(places, places), _TWIN_GROUPS)]
    return labels[sites]


def leave_stations_out(
    posterior: Posterior,
    cores: int | None = None,
    draws: int = 0,
    seed: int | np.random.Generator | None = None,
    wanted: np.ndarray | None = None,
) -> LeftOut:
    """Predict each measured station from those outside its group. The draws are on the model's scale.

    The `wanted` (T, d) cells are by default the readings. They may be gaps too, such as suspects that were dropped.
    Coefficients with normal priors are estimated again without the group. The covariance's parameters are not.
    """
    problem, count = posterior.problem, len(posterior)
    (T, d), hoods = problem.z.shape, problem.neighbourhoods
    wanted = problem.observed if wanted is None else problem.narrow(wanted) & np.isfinite(problem.X).all(2)
    sets, memory = _plan(problem, wanted)
    require_memory(memory, "Leaving out stations", "Give validation stations, or fit fewer stations or days.")
    (means, sds), levels = np.empty((2, count, T, d)), np.full((count, d), np.nan)
    drawn, own = np.empty((draws, T, d), np.float32), list(posterior.fitted_own_means())
    generator = np.random.default_rng(seed)
    rows = posterior.allocate(draws, generator)

    def at_draw(task: tuple[int, _Set], rng: np.random.Generator) -> None:
        draw, (number, groups, afresh) = task
        share, values, prior = drawn[rows[draw]], posterior.values[draw], posterior.beta_prior(draw)
        structure, members = hoods.structure(number), hoods.members[number]
        # A station's twin may be in another core. It is hidden too, and its own core predicts it.
        hidden, level = np.concatenate(groups), np.broadcast_to(own[draw], (T, d))
        stations = hidden[in_core := hoods.core_of[hidden] == number]
        gaps = (wanted & ~problem.observed)[:, members] & np.isin(members, stations)
        residual, held = (problem.z - level)[:, members], members.searchsorted(stations)
        residual[gaps] = 0.0
        B = columns(residual, problem.X[:, members], *prior)
        # The groups that hold these stations are replaced by the neighbourhood, from which they can be taken out.
        others = [not np.isin(group, stations).any() for group, _ in problem.structure.groups]
        elsewhere = grams[draw][others].sum(0) if grams else np.zeros((0, 0))
        if not afresh:
            excess = _VAGUE * problem.covariance.variance(values) * gaps
            if gaps.any():
                structure = Structure(problem.covariance, structure.positions, structure.observed | gaps, "kalman")
                values = values | {NOISE.name: values[NOISE.name] + excess}
            sets = [members.searchsorted(group) for group in groups]
            found = structure.kriging.leave_out(structure.factor(values), B, sets, elsewhere, excess, len(share), rng)
            errors, variance, of_mean, spread = found if in_core.all() else (each[..., in_core] for each in found)
            mean = residual[:, held] - errors
        else:
            # A lone site stays in the structure, with no readings.
            hidden = np.isin(members, hidden)
            kept = ~hidden | hidden.all()
            observed = (structure.observed & ~hidden)[:, kept]
            rest = Structure(problem.covariance, structure.positions[kept], observed, predicting=True)
            gram = elsewhere + rest.factor(values).gram(B[:, kept])[1] if grams else None
            given = rest.conditional(values, B[:, kept], prior, gram)
            same = structure.same[held][:, kept]
            sites = Sites(structure.positions[held], same, np.arange(T), problem.X[:, stations])
            (mean, variance), seen = given.moments(sites), problem.observed[:, stations]
            # The level has draws of its own, so that it is the same however many others are asked for.
            for_level, spread = (_drawn_errors(given, sites, mean, n, rng) for n in (_LEVEL_DRAWS, len(share)))
            variance += given.noise
            of_mean = np.mean((for_level.sum(1, where=seen) / np.maximum(seen.sum(0), 1)) ** 2, 0)
        mean = mean + level[:, stations]
        means[draw][:, stations], sds[draw][:, stations], levels[draw, stations] = mean, np.sqrt(variance), of_mean
        share.T[stations] = (mean + spread).T

    tasks = list(product(range(count), sets))
    with thread_map(within_memory(thread_count(cores, 10 * hoods.largest.solver.cost().seconds), memory)) as mapper:
        grams = mapper(posterior.group_grams, range(count), own) if len(hoods) > 1 else []
        mapper(at_draw, tasks, generator.spawn(len(tasks)))
    for array in (means, sds, drawn):
        array[:, ~wanted] = np.nan
    distribution = Distribution(problem.widen(means), problem.widen(sds), posterior.weights, problem.transform)
    return LeftOut(distribution, problem.widen(drawn), None, problem.widen(levels))


def _drawn_errors(given: Conditional, sites: Sites, mean: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draw (n, T, S) departures of readings from their `mean`, joint in time."""
    if not n:
        return np.empty((0, *mean.shape))
    return given.sample(sites, n, "time", rng) - mean + rng.normal(0, np.sqrt(given.noise), (n, *mean.shape))


def leave_out_memory(problem: Problem) -> float:
    """Estimate the bytes that `leave_stations_out` takes on one core."""
    return _plan(problem, problem.observed)[1]


def _plan(problem: Problem, wanted: np.ndarray) -> tuple[list[_Set], float]:
    """Return the sets of stations with `wanted` cells, and the bytes that one takes.

    One factorisation serves many small groups. A large one needs the rest conditioned on afresh.
    """
    hoods, label = problem.neighbourhoods, station_groups(problem.network)[problem.measured]
    (T, d), separable = hoods.largest.observed.shape, problem.covariance.separable
    site, has_gap = site_labels(positions(problem.network))[problem.measured], (wanted & ~problem.observed).any(0)
    # The filter holds the chunks of each pair of stations in a group until all are made.
    each, sets, most = 8.0 * T * (min(T, CHUNK) + 6 * d) * separable, list[_Set](), 0
    for number, (core, members) in enumerate(zip(hoods.cores, hoods.members, strict=True)):
        small = []
        for group in np.unique(label[core[wanted[:, core].any(0)]]):
            hidden = members[np.isin(site[members], site[core[label[core] == group]])]
            # Only the Kalman filter can give each cell its own noise, and so predict a gap on the way.
            if len(hidden) <= _BLOCK and (separable or (len(hidden) == 1 and not has_gap[hidden[0]])):
                small.append(hidden)
            else:
                sets.append(_Set(number, [hidden], True))
        pairs = np.cumsum([len(group) ** 2 for group in small], dtype=int)
        turns = (pairs * each / _SET_BYTES).astype(int)
        sets += [_Set(number, list(compress(small, turns == turn)), False) for turn in np.unique(turns)]
        most = max(most, pairs.max(initial=0))
    return sets, hoods.largest.solver.cost().memory + min(each * most, _SET_BYTES)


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
    hoods, observed = problem.neighbourhoods, problem.observed
    structures = [hoods.structure(number) for number in range(len(hoods))]

    def at_draw(values: dict[str, float], level: np.ndarray) -> np.ndarray:
        residual, both = np.where(observed, problem.z - level, 0.0), np.empty((2, *observed.shape))
        for structure, members, core in zip(structures, hoods.members, hoods.cores, strict=True):
            factor = structure.factor(values)
            assert isinstance(factor, KrigingFactor)
            solved, diagonal = factor.solve_with_diagonal(residual[:, members, None])
            both[..., core] = np.array([solved[..., 0], diagonal])[..., members.searchsorted(core)]
        a, q = both[:, observed]
        return (np.log(q / (2 * np.pi)) - a**2 / q) / 2

    with thread_map(thread_count(cores, 3 * hoods.largest.solver.cost().seconds)) as mapper:
        return np.array(mapper(at_draw, posterior.values, posterior.levels()))


def alone_in_class(problem: Problem, readings: np.ndarray) -> np.ndarray:
    """Mark and name the readings that need a coefficient of which the stations outside their group say nothing.

    Such a reading would be predicted from the coefficient's prior. It has a category that no other station has, or
    differs in a column that is the same at all the others, as with a category that is written as 0 and 1.
    """
    trend, network, alone = problem.trend, problem.network, np.zeros_like(readings)
    classes = {name: in_cells(network, name) for name in trend.levels if name in trend.covariates}
    codes = {name: np.unique(cells.astype(str), return_inverse=True)[1] for name, cells in classes.items()}
    X, observed = trend.design(network), problem.widen(problem.observed, False)
    lowest = np.min(X, axis=0, where=observed[..., None], initial=np.inf)
    highest = np.max(X, axis=0, where=observed[..., None], initial=-np.inf)
    for label in np.unique(labels := station_groups(network)):
        held, causes = labels == label, []
        for name, cells in classes.items():
            code = codes[name].reshape(cells.shape)
            lacking = readings & held & ~np.isin(code, code[observed & ~held])
            causes += [(lacking, f"has {name} = {listing(np.unique(cells[lacking]))}")] if lacking.any() else []
        if not causes and observed[:, ~held].any(axis=0).sum() > 1:
            for column in np.flatnonzero(lowest[~held].min(axis=0) == highest[~held].max(axis=0)):
                lacking = readings & held & (X[..., column] != lowest[~held, column].min())
                causes += [(lacking, f"varies in {trend.names[column]}")] if lacking.any() else []
        for lacking, cause in causes:
            stations = listing(network.station.values[lacking.any(axis=0)])
            warn(f"{lacking.sum()} readings at {stations} are not scored when left out: no other station {cause}.")
            alone |= lacking
    return alone
