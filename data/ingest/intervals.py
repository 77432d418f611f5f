"""How long each reading of one instrument lasts, where that changes: as when a logger goes from hours to minutes."""

import numpy as np

from airkrige.data.coordinates.steps import DAY_SECONDS
from airkrige.data.ingest.timeline import Schedule

_HOUR = 3_600


def seconds_covered(instants: np.ndarray, offsets: np.ndarray, number: int, plan: Schedule, most: float) -> np.ndarray:
    """Return how long each reading of a series lasts, up to the `most` seconds."""
    usual, longest = plan.interval[number], np.fmin(plan.longest[number], most)
    covered = _changing_intervals(instants, usual, min(longest, DAY_SECONDS / 4), plan.ending[number])
    if longest >= DAY_SECONDS > usual and plan.daily == "mean":
        covered[_daily_readings(instants + offsets, usual)] = DAY_SECONDS
    return covered


def _changing_intervals(instants: np.ndarray, usual: float, longest: float, ending: bool) -> np.ndarray:
    """Return the logger's interval at each of these ordered times, in seconds.

    An interval other than the `usual` one counts if it is kept for over a day, in runs that missing readings would not
    leave by chance. It then holds until a run of another. `ending` says that a reading covers the time before it.
    """
    gaps = np.diff(instants).astype(float)
    if (gaps != usual).sum() < 10:
        return np.full(len(instants), usual)
    gaps[np.abs(gaps / usual - 1) < 0.2] = usual
    first = np.flatnonzero(np.diff(gaps, prepend=0))
    gap, count = gaps[first], np.diff(first, append=len(gaps))
    long = (count >= 10) & (gap <= longest) & (gap != usual)
    lengths, which = np.unique(gap[long], return_inverse=True)
    known = lengths[np.bincount(which, (gap * count)[long]) >= 30 * _HOUR]
    if not known.size:
        return np.full(len(instants), usual)
    steady = np.isin(gap, [usual, *known]) & (count >= 3)
    latest = np.searchsorted(first[steady], np.arange(len(instants)) - int(ending), side="right") - 1
    return gap[steady][np.maximum(latest, 0)]


def _daily_readings(clock: np.ndarray, usual: float) -> np.ndarray:
    """Return which of these ordered local times are days' values: three or more in a row, each alone at midnight."""
    if not (np.diff(clock) > DAY_SECONDS / 2).any():
        return np.zeros(len(clock), dtype=bool)
    days, seconds = np.divmod(clock, DAY_SECONDS)
    alone = (np.diff(days, prepend=-np.inf) > 0) & (np.diff(days, append=np.inf) > 0)
    # A reading that ends at midnight has been moved back to its start.
    alone &= (seconds == 0) | (seconds >= DAY_SECONDS - usual)
    middle = np.flatnonzero(alone[:-2] & alone[1:-1] & alone[2:]) + 1
    daily = np.zeros(len(clock), dtype=bool)
    daily[np.concatenate([middle - 1, middle, middle + 1])] = True
    return daily
