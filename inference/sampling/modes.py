"""The search for every mode of a posterior that matters, from scattered starts.

Real readings have more time scales than a covariance has fields, so the fields can share out the work in several ways.
Each way is a mode. The climbs use the cheapest likelihood that keeps their shape, and the exact one weighs their ends.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import cycle, repeat
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import qmc

from airkrige.base.errors import InputError
from airkrige.inference.sampling.climbing import Mode, climb, mode_at
from airkrige.inference.sampling.limits import (
    CHAINS,
    MATTERS,
    MOST_GAPS,
    MOST_PARAMETERS,
    ROUND,
    SCOUTED,
    Deadline,
    fine_bands,
    rough_will_do,
    small_groups_will_do,
)
from airkrige.inference.sampling.space import Space
from airkrige.inference.sampling.student import StudentMixture
from airkrige.inference.sampling.target import GroupedTarget, RoughTarget, Target
from airkrige.models.rough import COARSE

# Modes within this many log units of the largest are kept as candidates.
_MAY_MATTER, _MOST_MODES = 25.0, 6
_MOST_STARTS = 72
# Where starts put a parameter of memory, from its typical value: for an AR(1), rho is near 0.2, 0.8 and 0.99.
_MEMORIES = np.array([-1.3, 0.5, 3.2])
# So many of a large network's modes are climbed from again, with a local field's log decay this far above typical.
_SHORTENED, _SHORTER = 3, 4.5
# The gaps are filled again until that moves the mode by less than this many standard deviations.
_SETTLED, _MOST_FILLS = 1.5, 10
# A network has few readings if an exact likelihood takes under this many seconds.
_FEW_READINGS = 0.02


class Search(NamedTuple):
    """The modes, the largest first, with heights on the exact density; the starts; and whether more might find more."""

    modes: list[Mode]
    starts: int
    unfinished: bool

    def mixture(self, power: float = 1.0) -> StudentMixture:
        """Return a Student-t at each mode, weighted by its mass to a power."""
        masses = np.exp([power * (mode.log_mass - self.modes[0].log_mass) for mode in self.modes])
        points, _, covariances = map(np.array, zip(*self.modes, strict=True))
        return StudentMixture(masses, points, covariances)

    def modes_of(self, points: np.ndarray) -> np.ndarray:
        """Return the mode that each of some draws (…, size) belongs to, numbered from 0 for the one with most."""
        nearest = self.mixture().likeliest(points.reshape(-1, points.shape[-1]))
        return np.argsort(np.argsort(-np.bincount(nearest), kind="stable"))[nearest].reshape(points.shape[:-1])

    def chain_starts(self, rng: np.random.Generator) -> np.ndarray:
        """Return a start for each chain. They take the modes with 0.5% or more in turn, and then points near those."""
        modes = [mode for mode, share in zip(self.modes, self.mixture().weights, strict=True) if share >= 0.005]
        return np.array(
            [
                rng.multivariate_normal(mode.point, mode.covariance * 0.25 * (chain >= len(modes)))
                for chain, mode in zip(range(CHAINS), cycle(modes))
            ]
        )


def find_modes(
    exact: Target,
    start: np.ndarray,
    rng: np.random.Generator,
    deadline: Deadline,
    *,
    roughly: bool = False,
    brief: bool = False,
    known: Sequence[np.ndarray] = (),
) -> Search:
    """Search around `start`. With `roughly`, the modes are placed by the rough likelihood too, where that will do.

    A `brief` search makes one round of starts, and places the modes less precisely. A later search goes on from the
    points that are `known` from it: a full one needs a round less, and a brief one only climbs from them.
    """
    searches, seed = [], int(rng.integers(2**31))
    least = 1 + ROUND if brief or known else 1 + 2 * ROUND
    for stations in () if brief and known else _scouted_stations(exact.space, rng):
        scout = exact if stations is None else Target(exact.space, exact.mapper, stations)
        scout = GroupedTarget(scout) if _climbs_in_groups(scout) else scout
        scout, first = _settled(scout, (*known, start)[0], COARSE if _climbs_roughly(scout, COARSE) else None, seed)
        searches.append(_scatter(scout, first, start, rng, deadline, least, least if brief else _MOST_STARTS))
    modes, bands = list[Mode](), COARSE if brief else fine_bands(exact.structure)
    whole = GroupedTarget(exact) if _climbs_in_groups(exact) else exact

    roughly = (roughly or brief) and _climbs_roughly(exact, bands)

    def candidates() -> Iterator[tuple[np.ndarray, bool]]:
        """Yield the points to climb from, and whether on the rough likelihood."""
        yield from ((point, roughly) for point in (*(mode.point for each in searches for mode in each.modes), *known))
        if len(searches) > 1 and not brief:
            yield from zip(
                _with_short_ranges(exact.space, _largest(modes, np.inf)[:_SHORTENED], start), repeat(roughly)
            )
        elif not brief and _climbs_roughly(exact, COARSE) and not exact.structure.observed.all():
            # Where readings are few, a mode can be shallower than the noise in the filled gaps.
            yield from zip(
                _other_memories(exact, modes, start, seed), repeat(roughly and exact.seconds > _FEW_READINGS)
            )

    for point, rough in candidates():
        if modes and deadline.passed:
            break
        if _inside(point, modes) is not None:
            continue
        target, mode = _settled(whole, point, bands if rough else None, seed, modes)
        if _same_as(target, mode.point, modes) is None:
            modes.append(mode._replace(height=exact.log_density(mode.point[None])[0]))
    if whole is not exact and not brief:
        modes = _moved_to(exact, modes, deadline)
    if not np.isfinite(max(mode.height for mode in modes)):
        raise exact.not_finite(modes[0].point)
    starts, unfinished = sum(each.starts for each in searches), any(each.unfinished for each in searches)
    return Search(_largest(modes, np.inf if brief else MATTERS), starts, unfinished)


def _with_short_ranges(space: Space, modes: Sequence[Mode], typical: np.ndarray) -> Iterator[np.ndarray]:
    """Yield each mode with a local field's range cut to a station's own surroundings, unless it is short already.

    Stations that each drift on their own can be a large network's best mode, and no mode at all of a few clusters.
    """
    for mode in modes:
        for index in space.local_decays:
            if mode.point[index] < typical[index] + _SHORTER / 2:
                yield np.where(np.arange(space.size) == index, typical[index] + _SHORTER, mode.point)


def _other_memories(exact: Target, modes: Sequence[Mode], typical: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    """Make each of the largest mode's memories long if it is short, and short if long. Yield the high tops from there.

    The scattered climbs share gaps that were filled at one mode, and long gaps can then hide a mode of another memory.
    """
    longer, (best, *_) = _longer_memory(exact.space, typical), _largest(modes, np.inf)
    for index in np.flatnonzero(longer):
        point = np.where((longer != 0) | exact.space.beyond_covariance, best.point, typical)
        is_long = longer[index] * (point[index] - typical[index]) > _MEMORIES[1]
        point[index] = typical[index] + longer[index] * _MEMORIES[0 if is_long else 2]
        # A user's covariance may not be valid there.
        with suppress(InputError):
            for _ in range(2):
                rough = RoughTarget(exact, COARSE, point, seed)
                [(point, _)] = climb(rough, point[None], lambda at: best.distance(at) < 3)
        if best.distance(point) >= 3 and exact.log_density(point[None])[0] > best.height - _MAY_MATTER:
            yield point


def _moved_to(exact: Target, modes: Sequence[Mode], deadline: Deadline) -> list[Mode]:
    """Climb on from the modes of small groups, except those too low to catch up with the largest."""
    moved, gain = list[Mode](), 0.0
    for mode in _largest(modes, np.inf):
        if moved and (deadline.passed or mode.log_mass + 2 * gain < moved[0].log_mass - _MAY_MATTER):
            break
        [(point, height)] = climb(exact, mode.point[None], lambda at: _inside(at, moved) is not None)
        gain = max(gain, height - mode.height)
        if _same_as(exact, point, moved) is None:
            moved.append(mode._replace(point=point, height=height))
    return moved


def _largest(modes: Sequence[Mode], margin: float) -> list[Mode]:
    ranked = sorted(modes, key=lambda mode: -mode.log_mass)[:_MOST_MODES]
    return [mode for mode in ranked if mode.log_mass >= ranked[0].log_mass - margin]


def _scouted_stations(space: Space, rng: np.random.Generator) -> Iterator[np.ndarray | None]:
    """Yield None for all of a small network. A large one is searched twice, each time on four clusters of stations.

    Stations with few gaps are preferred, since the rough likelihood will do for them.
    """
    xy, coverage = space.structure.positions[:, :2], space.structure.observed.mean(0)
    if len(xy) <= 2 * SCOUTED:
        yield None
        return
    full = np.flatnonzero(coverage >= 1 - MOST_GAPS)
    among = full if len(full) >= SCOUTED else np.arange(len(xy))
    for _ in range(2):
        centres = rng.choice(among, 4, replace=False)
        yield among[np.unique(np.argsort(cdist(xy[centres], xy[among]))[:, : SCOUTED // 4])]


def _climbs_in_groups(target: Target) -> bool:
    return target.size <= MOST_PARAMETERS and small_groups_will_do(target.structure)


def _climbs_roughly(target: Target, bands: int) -> bool:
    """With many parameters, the exact likelihood's gradient is cheaper than the rough one's differences."""
    return target.size <= MOST_PARAMETERS and rough_will_do(target.structure, bands, target.columns.shape[2])


def _settled(
    exact: Target, point: np.ndarray, bands: int | None, seed: int, known: Sequence[Mode] = ()
) -> tuple[Target, Mode]:
    """Climb to a mode, on the rough likelihood if `bands` are given, and return the target that was climbed too.

    The rough likelihood's gaps are filled again after each climb, which is stochastic EM with one draw.
    """
    mode = None
    for _ in range(_MOST_FILLS if bands else 1):
        target = RoughTarget(exact, bands, point, seed) if bands else exact
        before, [(point, height)] = point, climb(target, point[None], lambda at: _inside(at, known) is not None)
        if not np.isfinite(height):
            raise target.not_finite(point)
        if (index := _inside(point, known)) is not None:
            return target, known[index]
        mode = mode._replace(point=point, height=height) if mode else mode_at(target, point, height)
        if mode.distance(before) < _SETTLED:
            break
    assert mode is not None
    return target, mode


def _inside(point: np.ndarray, modes: Sequence[Mode]) -> int | None:
    return next((index for index, mode in enumerate(modes) if mode.distance(point) < 1.5), None)


def _same_as(target: Target, point: np.ndarray, modes: Sequence[Mode]) -> int | None:
    """Return the index of a mode that no valley parts from the top of a climb."""
    if (index := _inside(point, modes)) is not None:
        return index
    for index, mode in enumerate(modes):
        path = target.log_density(np.linspace(point, mode.point, 5))
        if path[1:-1].min() > min(path[0], path[-1]) - 0.1 and path[0] < path[-1] + 1:
            return index
    return None


def _scatter(
    target: Target,
    first: Mode,
    typical: np.ndarray,
    rng: np.random.Generator,
    deadline: Deadline,
    least: int,
    most: int,
) -> Search:
    """Climb in rounds, until one adds no mode that matters and each such mode has been reached twice."""
    modes, visits, starts, beyond = [first], [1], 1, target.space.beyond_covariance
    centre, longer = np.where(beyond, first.point, typical), _longer_memory(target.space, typical)
    # A covariance of few parameters has few ways to share out the work.
    least, added, lone = min(least, most, 2 * size if (size := int((~beyond).sum())) <= 5 else least), True, False
    while (starts < least or added or lone) and starts < most and not deadline.passed:
        known = len(modes)
        offsets = _offsets(longer, target.space.widths, min(ROUND, least - 1), rng)
        for point, height in climb(target, centre + offsets * ~beyond, lambda at: _inside(at, modes) is not None):
            starts += 1
            if height < max(mode.height for mode in modes) - 2 * _MAY_MATTER:
                continue
            if (index := _same_as(target, point, modes)) is None:
                modes.append(mode_at(target, point, height))
                visits.append(1)
            else:
                visits[index] += 1
        # Modes with under 1% of the largest's mass do not prolong the search.
        large = np.array([mode.log_mass for mode in modes]) > max(mode.log_mass for mode in modes) - np.log(100)
        added, lone = bool(large[known:].any()), bool((np.array(visits)[large] == 1).any())
    return Search(_largest(modes, _MAY_MATTER), starts, added)


def _longer_memory(space: Space, point: np.ndarray) -> np.ndarray:
    """Return 1 or −1 where a coordinate's rise lengthens or shortens a memory and keeps the variance, and else 0."""
    values = space.describe(point + 0.1 * np.eye(space.size + 1, space.size))[1]
    covariance = space.structure.covariance(values, np.zeros((1, 1)), np.array([[0.0], [4.0]]), np.ones((1, 1), bool))
    by_lag = np.broadcast_to(covariance, (2, space.size + 1))
    now, later = np.round((by_lag[:, :-1] - by_lag[:, -1:]) / by_lag[0, -1], 9)
    return np.sign(later) * (now == 0)


def _offsets(longer: np.ndarray, widths: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return scattered steps from the typical point. Nine of them give two memories every pair of lengths."""
    # A Latin hypercube puts starts on both sides of every parameter.
    offsets = 0.9 * widths * ndtri(qmc.LatinHypercube(len(longer), rng=rng).random(count))
    memories = np.flatnonzero(longer)
    for place, coordinate in enumerate(rng.permutation(memories)):
        levels = np.arange(count) // 3**place % 3 if place < 2 else rng.integers(3, size=count)
        offsets[:, coordinate] = longer[coordinate] * _MEMORIES[levels] + 0.25 * offsets[:, coordinate]
    return offsets
