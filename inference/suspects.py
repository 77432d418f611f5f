"""Readings that are implausible given all the others, and stations that drift or jump against their neighbours.

Real errors have heavier tails than a Gaussian's, and are wider at some stations and on some days. So each error is
divided by a robust sd, from the median size of the network's own errors. The errors come from the rough likelihood's
algebra. The worst readings are set aside first, because a bad reading makes its neighbours look wrong too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import maximum_filter1d
from scipy.spatial import KDTree

from airkrige.base.threads import spare_map
from airkrige.data.account import Account
from airkrige.data.coordinates.steps import format_time
from airkrige.data.ingest.review import stuck_runs
from airkrige.data.measured import with_values
from airkrige.models.covariance.terms import Values
from airkrige.models.problem import Problem
from airkrige.models.rough import FINE, Rough, guessed
from airkrige.models.structure import Structure

COLUMNS = ["station", "time", "observed", "expected", "z", "reason"]
DROPPED = "suspect, and left out of the fit; `suspects='keep'` would keep them"
# The robust sds beyond which a reading, or a change in a station's level, is suspect.
_READING_SDS, _CHANGE_SDS = 6.5, 4.0
# A wild reading widens the errors that it is measured by, so one that is this far is set aside and measured again.
_CANDIDATE_SDS = 5.0
_PASSES, _NEIGHBOURS = 8, 6
# A large network is searched for one change of level for so many stations.
_STATIONS_A_CHANGE = 40
# A rise or fall is an episode if two neighbours share this much of it.
_SHARED = 0.6
# The least readings in a run of one value, and on each side of a change of level.
_STUCK, _SIDE = 7, 10


class Suspects(NamedTuple):
    # A row for each suspect reading, and one for each station that changes level.
    table: pd.DataFrame
    # The network's cells to drop, as (T, d): those listed, and the suspect stretch of each station that changed level.
    cells: np.ndarray


def without_suspects(network: xr.Dataset, cells: np.ndarray) -> xr.Dataset:
    """Return the network without these suspects. They are counted in its account and in a warning."""
    if not cells.any():
        return network
    account = Account.of(network)
    account.drop(int(cells.sum()), DROPPED)
    return account.attach(with_values(network, network.value.where(~cells).values))


class _LeaveOutErrors:
    """How each reading differs from its prediction by the rest of its neighbourhood. Cells set aside count as gaps.

    `given_rest` is a reading's error given every other reading, and `given_neighbours` given the other stations alone.
    """

    def __init__(self, problem: Problem, values: Values, z: np.ndarray) -> None:
        self._problem, self._values, self._z, self.used = problem, values, z, np.zeros(z.shape, bool)
        self.filled = guessed(z[..., None], problem.observed)[..., 0]
        self.given_rest, self.given_neighbours = np.full((2, *z.shape), np.nan)

    def without(self, aside: np.ndarray) -> "_LeaveOutErrors":
        """Set these cells aside in place of any others, and compute again each neighbourhood that this changes."""
        hoods, before = self._problem.neighbourhoods, self.used
        self.used = self._problem.observed & ~aside
        changed, guess = (self.used != before).any(0), np.where(self.used, self._z, self.filled)

        def again(members: np.ndarray, core: np.ndarray) -> None:
            if changed[members].any():
                found = np.array(self._among(members, guess[:, members]))[..., members.searchsorted(core)]
                self.filled[:, core], self.given_rest[:, core], self.given_neighbours[:, core] = found

        spare_map(again, hoods.members, hoods.cores)
        return self

    def _among(self, stations: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        whole, used = self._problem.structure, self.used[:, stations]
        rough = Rough(Structure(whole.covariance, whole.positions[stations], used, "exact"), FINE)
        cosines, filled = rough.cosines, rough.fill(self._values, guess[..., None])
        errors, variances = rough.left_out(self._values, cosines.rotate(filled))
        precisions = np.repeat(1 / variances, np.diff(cosines.edges), 0).T[..., None]
        given_rest = cosines.restore(errors * precisions)[..., 0] / precisions.mean(1).T
        given_neighbours = cosines.restore(errors)[..., 0]
        return filled[..., 0], np.where(used, given_rest, np.nan), np.where(used, given_neighbours, np.nan)


def _median(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the median of what is not NaN, keeping the axis."""
    return np.nanmedian(np.where(np.isnan(values).all(axis, keepdims=True), 0.0, values), axis, keepdims=True)


def _robust_sd(errors: np.ndarray) -> np.ndarray:
    """Return the errors' robust sd as (T, d), widened at stations and on days where they are wider."""
    size = np.abs(errors - _median(errors, 0)) * 1.4826
    usual = max(float(_median(size.ravel(), 0)[0]), 1e-3 * float(np.nanmean(size)), 1e-300)
    by_station = np.clip(_median(size, 0), usual, 2 * usual)
    # Without a bound, a wild reading would hide in the errors that it causes at the other stations.
    return by_station * np.clip(_median(size / by_station, 1), 1, 2 if errors.shape[1] > 4 else 1)


def _standardised(errors: np.ndarray) -> np.ndarray:
    return np.nan_to_num((errors - _median(errors, 0)) / _robust_sd(errors))


def find_suspects(problem: Problem, values: Values, own_mean: np.ndarray | float = 0.0) -> Suspects:
    """Search the problem's readings at these parameters."""
    seen, y, times = problem.observed, problem.y, problem.network.time.values
    coefficients = np.linalg.lstsq(problem.X[seen], (problem.z - own_mean)[seen], rcond=None)[0]
    level = np.nan_to_num(problem.X @ coefficients + own_mean)
    z, aside, rows = problem.z - level, np.zeros(seen.shape, bool), list[tuple[Any, ...]]()
    without = _LeaveOutErrors(problem, values, z).without
    scores = _standardised(without(aside).given_neighbours)
    for station, days in stuck_runs(np.where(seen, y, np.nan), _STUCK):
        # Runs at a detection limit, or in calm spells, are what the neighbours would lead one to expect.
        if np.sqrt(np.mean(scores[days, station] ** 2)) > 1.5:
            aside[days, station] = True
            rows += [(t, station, scores[t, station], f"stuck at one value for {len(days)} readings") for t in days]
    scores = _far_readings(problem, z, lambda cells: without(aside | cells))
    sides = np.where(scores > 0, "above", "below")
    rows += [(t, i, scores[t, i], f"far {sides[t, i]} what the other readings imply") for t, i in np.argwhere(scores)]
    aside |= scores != 0
    for _ in range(max(_PASSES, z.shape[1] // _STATIONS_A_CHANGE)):
        errors = without(aside).given_neighbours
        if not (change := _largest_change(errors, _lasting) or _largest_change(errors, _passing)):
            break
        station, days, start, score, kind = change
        aside[days, station], stretch = True, " to ".join(format_time(times[t]) for t in days[[0, -1]])
        reason = f"station {kind} against its neighbours; the readings of {stretch} are suspect"
        rows.append((start, station, score, reason))
    expected, names = (
        problem.transform.inverse(without(aside).filled + level),
        problem.network.station.values[problem.measured],
    )
    table = pd.DataFrame(
        [(names[i], times[t], y[t, i], expected[t, i], score, reason) for t, i, score, reason in rows], columns=COLUMNS
    ).astype({"time": times.dtype, "observed": float, "expected": float, "z": float})
    return Suspects(table, problem.widen(aside, False))


def _far_readings(problem: Problem, z: np.ndarray, without: Callable[[np.ndarray], _LeaveOutErrors]) -> np.ndarray:
    """Return the score of each reading that is far from what the rest imply, and 0 for the others."""
    found, near = np.zeros(z.shape), _nearest_others(problem.structure.positions[:, :2])
    eligible = ~_in_episode(problem.z, near)
    for _ in range(_PASSES):
        errors = without(found != 0)
        given_rest, given_neighbours = _standardised(errors.given_rest), _standardised(errors.given_neighbours)
        score = np.where(np.abs(given_rest) > np.abs(given_neighbours), given_rest, given_neighbours) * eligible
        size = np.abs(score)
        worst = (size > _CANDIDATE_SDS) & (size >= size[:, near].max(2, initial=0))
        worst &= (np.abs(given_neighbours) > _READING_SDS) | (size >= maximum_filter1d(size, 5, axis=0))
        if not worst.any():
            break
        found[worst] = score[worst]
    # A reading that was flagged beside a worse one may prove sound, now that both are set aside.
    errors = without(found != 0)
    now = np.nan_to_num(z - errors.filled) / np.minimum(
        _robust_sd(errors.given_rest), _robust_sd(errors.given_neighbours)
    )
    size = np.minimum(abs(now), np.sqrt(abs(now * found)))
    return np.where(size > _READING_SDS, np.sign(now) * size, 0.0)


def _nearest_others(xy: np.ndarray) -> np.ndarray:
    """Return each station's nearest neighbours. Among those on one spot, a station may not come first itself."""
    near = KDTree(xy).query(xy, range(1, min(_NEIGHBOURS + 1, len(xy)) + 1))[1]
    itself_last = np.argsort(near == np.arange(len(xy))[:, None], axis=1, kind="stable")
    return np.take_along_axis(near, itself_last[:, :-1], axis=1)


def _in_episode(z: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Mark the readings that rise or fall from their station's running median as two of its neighbours do."""
    if near.shape[1] < 2:
        return np.zeros(z.shape, bool)
    change = np.nan_to_num(z - pd.DataFrame(z).rolling(15, center=True, min_periods=1).median().to_numpy())
    second = np.sort(change[:, near] * np.sign(change)[..., None], 2)[..., -2]
    # A station that is wrong for weeks shows no such change, and is no episode.
    return (second >= _SHARED * np.abs(change)) & (np.abs(change) > 2 * np.median(np.abs(change)))


def _lasting(sums: np.ndarray, cuts: np.ndarray, n: int) -> tuple[int, int]:
    """Return the stretch after the likeliest single change, given the errors' cumulative sums at the cuts."""
    return cuts[np.argmax(sums**2 / (cuts * (n - cuts)))], n


def _passing(sums: np.ndarray, cuts: np.ndarray, n: int) -> tuple[int, int]:
    """Return the stretch between a change and the change back, as when a monitor is repaired."""
    first, last = sorted(cuts[[sums.argmin(), sums.argmax()]])
    return first, max(last, first + 1)


def _largest_change(
    errors: np.ndarray, stretch: Callable[[np.ndarray, np.ndarray, int], tuple[int, int]]
) -> tuple[int, np.ndarray, int, float, str] | None:
    """Return the station whose level changes most, if that stands out among the stations and among its own days.

    The result is (station, suspect days, day of the change, score, kind of change). The suspect days are those on
    the side of the change where the station differs more from its neighbours.
    """
    found = []
    for station, series in enumerate(errors.T):
        days = np.flatnonzero(~np.isnan(series))
        e, n = series[days], len(days)
        if n < 2 * _SIDE:
            continue
        cuts = np.arange(max(_SIDE, n // 20), n - max(_SIDE, n // 20) + 1)
        cut, end = stretch(np.cumsum(e - e.mean())[cuts - 1], cuts, n)
        changed = (cut <= np.arange(n)) & (np.arange(n) < end)
        before, after = np.median(e[~changed]), np.median(e[changed])
        rest = e - np.where(changed, after, before)
        straight = np.polyval(np.polyfit(days, e, 1), days)
        drifts = end == n and np.mean((e - straight) ** 2) < rest.var()
        step = straight[-1] - straight[0] if drifts else after - before
        # After a change back, the level that was returned to is taken as the right one.
        later = abs(after) > abs(before) or end < n
        side = days[changed == later]
        # Sound stations stray for a short while, or for the whole of a long summer.
        may_be_fault = end == n or 2 * _SIDE <= len(side) <= 0.4 * n
        scatter = (e - straight if drifts else rest).std() if may_be_fault else np.inf
        found.append((abs(after - before), step, scatter, station, side, side[0 if later else -1], drifts))
    if len(found) < 3:
        return None
    # Sound stations change level too, with the seasons. Their usual change sets the scale.
    usual = 1.4826 * np.median([each[0] for each in found])
    for _, step, scatter, station, side, start, drifts in sorted(found, key=lambda each: -abs(each[1])):
        score = step / max(0.7 * usual, 1e-300)
        if abs(score) > _CHANGE_SDS and abs(step) > 2.5 * scatter:
            return station, side, start, score, f"{'drifts' if drifts else 'jumps'} {'up' if step > 0 else 'down'}"
    return None
