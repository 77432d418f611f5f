"""The time axis of a map: which steps it covers, the periods that they make, and a grid's own times on those steps."""

import datetime
import re
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import counted
from airkrige.data.coordinates.steps import DAY, format_step, format_time, off_grid
from airkrige.data.grids.files import lazy_variable
from airkrige.data.network import time_step
from airkrige.data.options import ReadOptions

_VALUES_AT_ONCE = 2**23


class Period(NamedTuple):
    """Consecutive `steps` of a map. It is `whole` if they are all the steps of the calendar `year`."""

    steps: slice
    year: int
    whole: bool
    label: str


def parse_dates(given: Any) -> np.ndarray:
    """Return one or more dates, in order. Text must be ISO, since 01/02/2024 is ambiguous."""
    times = []
    for item in np.atleast_1d(np.asarray(given, dtype=None if hasattr(given, "dtype") else object)):
        iso = isinstance(item, str) and re.fullmatch(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?", item)
        try:
            time = (
                pd.Timestamp(str(item) if iso else item)
                if iso or isinstance(item, datetime.date | np.datetime64)
                else None
            )
        except ValueError:
            time = None
        if time is None or not 1800 <= time.year <= 2200:
            raise InputError(f"{item!r} is not a date. Write it as in 2006-01-30, or 2006-01-30T14:00.")
        times.append(time.tz_localize(None).to_datetime64())
    if not times:
        raise InputError("The list of dates is empty. Give one or more, or leave it out to map them all.")
    return np.unique(np.array(times, "datetime64[ns]"))


def choose_steps(
    offered: np.ndarray | None, network: xr.Dataset, source: str, date: Any, start: Any, end: Any
) -> tuple[np.ndarray, list[str]]:
    """Return the steps to map, and notes. `offered` has the steps with covariates, or is None if all have them."""
    step, (origin, last) = time_step(network), network.time.values[[0, -1]]
    if date is not None and (start is not None or end is not None):
        raise InputError("Give `date` for single days, or `start` and `end` for a period, but not both.")
    if date is not None:
        times = asked = _steps_of_dates(date, origin, step)
    else:
        low, high = (None if given is None else parse_dates(given)[0] for given in (start, end))
        if high is not None and step < DAY and high == high.astype("datetime64[D]") and len(str(end)) == 10:
            high += (DAY - step).to_timedelta64()
        if offered is not None:
            times = offered
        else:
            times = pd.date_range(origin, last if high is None else high, freq=step, unit="ns").to_numpy()
        times = np.sort(
            times[(times >= (times if low is None else low)) & (times <= (times if high is None else high))]
        )
        asked = times[:0]
    usable = (times >= origin) & ~off_grid(times, origin, step) & (offered is None or np.isin(times, offered))
    if not usable.any() or (len(asked) and not usable.all()):
        limits = "" if offered is None else f", and {source} runs from {span(np.sort(offered))}"
        what = f"{format_time(asked[~usable][0])} cannot be mapped" if len(asked) else "There is no step to map"
        raise InputError(
            f"{what}: the fit has steps of {format_step(step)} from {format_time(origin)}{limits}. "
            "Choose other dates, or give a grid with the covariates of these."
        )
    notes = []
    if not usable.all():
        notes.append(f"Left out {counted(int((~usable).sum()), 'step')} before the fit's start, {format_time(origin)}.")
    times = times[usable]
    if date is None and (
        (low is not None and low <= times[0] - step) or (high is not None and high >= times[-1] + step)
    ):
        notes.append(f"Of the period asked for, only {span(times)} can be mapped from this fit and grid.")
    return times, notes


def _steps_of_dates(given: Any, origin: np.datetime64, step: pd.Timedelta) -> np.ndarray:
    """Return the steps that dates stand for. A date with no clock time stands for all the steps of its day."""
    found = [parse_dates(given)]
    if step < DAY:
        found = []
        for item in np.atleast_1d(np.asarray(given, dtype=None if hasattr(given, "dtype") else object)):
            start = parse_dates(item)
            first, size = start[0] + (origin - start[0]) % step.to_timedelta64(), step.to_timedelta64()
            found.append(np.arange(first, start[0] + DAY.to_timedelta64(), size) if len(str(item)) == 10 else start)
    return np.unique(np.concatenate(found))


def periods(times: np.ndarray, step: pd.Timedelta, by_year: bool) -> list[Period]:
    """Return one period, or one for each calendar year."""
    years = pd.DatetimeIndex(times).year.to_numpy()
    cuts = [0, *(np.flatnonzero(np.diff(years)) + 1 if by_year else []), len(times)]
    found = []
    for first, stop in pairwise(cuts):
        own, year = times[first:stop], int(years[first])
        gaps = int((own[-1] - own[0]) // step) + 1 - len(own)
        before, after = pd.Timestamp(own[0]) - step, pd.Timestamp(own[-1]) + step
        whole = not gaps and years[stop - 1] == year and before.year < year < after.year
        length = counted(len(own), "day") if step == DAY else f"{counted(len(own), 'step')} of {format_step(step)}"
        length += f" with {gaps:,} more missing" if gaps else ""
        verdict = "not a calendar year" if not gaps and longer_than(own, step, 364) else "short of a year"
        label = f"{span(own)}: {length}, {f'the whole of {year}' if whole else verdict}"
        found.append(Period(slice(int(first), int(stop)), year, bool(whole), label))
    return found


def longer_than(times: np.ndarray, step: pd.Timedelta, days: int) -> bool:
    """Return whether the steps, from the start of the first to the end of the last, span more than `days`."""
    return bool(times[-1] - times[0] + step > days * DAY)


def span(times: np.ndarray) -> str:
    return f"{format_time(times[0])} to {format_time(times[-1])}"


@dataclass(frozen=True)
class TimeBins:
    """A grid's times, grouped by the network's `steps`. `members` has the indices of the times within each step.

    A step with fewer than `least` values is a gap.
    """

    steps: np.ndarray
    members: list[np.ndarray]
    least: float
    notes: list[str]

    def on_steps(self, variable: xr.Variable, classes: bool) -> xr.Variable:
        """Return a lazy variable on `steps`, with the mean or the commonest class within each."""
        if "time" not in variable.dims:
            return variable
        if (longest := max(map(len, self.members))) == 1:
            return variable.isel(time=np.concatenate(self.members))
        if variable.dtype.kind not in "iufb":
            raise InputError("A grid of classes in text cannot be brought to a longer step. Give them as numbers.")
        others = [dim for dim in variable.dims if dim != "time"]

        def read(steps: slice, *rest: slice) -> np.ndarray:
            part, members = variable.isel(dict(zip(others, rest, strict=True))), self.members[steps]
            found = np.empty((len(members), *(part.sizes[dim] for dim in others)))
            count = max(1, _VALUES_AT_ONCE // (longest * max(1, found[:1].size)))
            for first in range(0, len(members), count):
                some = members[first : first + count]
                block = part.isel(time=np.concatenate(some)).load().transpose("time", *others).to_numpy()
                for step, own in enumerate(np.split(block, np.cumsum([len(each) for each in some])[:-1]), first):
                    found[step] = self._reduce(own.astype(float), classes, is_bearing(variable))
            return found

        shape = (len(self.steps), *(variable.sizes[dim] for dim in others))
        return lazy_variable(("time", *others), shape, read, variable.attrs)

    def _reduce(self, values: np.ndarray, classes: bool, direction: bool) -> np.ndarray:
        known = np.isfinite(values)
        if classes:
            # Imported here because it is slow to load.
            from scipy import stats

            typical = stats.mode(values, 0, nan_policy="omit").mode
        elif direction:
            typical = bearing(np.where(known, as_vector(values), 0).sum(0))
        else:
            typical = np.where(known, values, 0).sum(0) / np.maximum(known.sum(0), 1)
        return np.where(known.sum(0) >= self.least, typical, np.nan)


def is_bearing(variable: xr.Variable) -> bool:
    """Return whether a variable is a compass bearing, for which the mean of 350° and 10° is 0°."""
    names = f"{variable.attrs.get('standard_name')} {variable.attrs.get('long_name')}".lower()
    return "direction" in names and str(variable.attrs.get("units", "")).lower().startswith("deg")


def as_vector(degrees: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.radians(degrees))


def bearing(vectors: np.ndarray) -> np.ndarray:
    return np.angle(vectors, deg=True).round(9) % 360


def bin_times(times: np.ndarray, network: xr.Dataset, source: str) -> TimeBins:
    """Place a grid's times on the network's steps. Times closer together than a step are pooled."""
    step, origin = time_step(network), network.time.values[0]
    if times.dtype.kind != "M" or not times.size or np.isnat(times).any() or len(np.unique(times)) < len(times):
        raise InputError(
            f"{source}: the times must be distinct dates of the ordinary calendar. Convert or drop the rest."
        )
    times, notes = times.astype("datetime64[ns]"), []
    own = pd.Timedelta(np.median(np.diff(np.sort(times)))) if len(times) > 1 else step
    options = ReadOptions.of(network)
    days = times.astype("datetime64[D]").astype("datetime64[ns]")
    if own < DAY and (zone := options.timezone):
        times = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()
        notes.append(f"The times of {source} were taken as UTC, and moved to {zone}.")
    if own >= step and (astray := off_grid(times, origin, step)).any():
        if not (step == DAY and len(np.unique(times - days)) == 1 and not off_grid(days, origin, step).any()):
            raise InputError(
                f"{source}: {format_time(times[astray][0])} is not one of the fit's steps, which are "
                f"{format_step(step)} from {format_time(origin)}. Give it on those steps, or on shorter ones."
            )
        notes.append(f"The times of {source}, all at {pd.Timestamp(times[0]):%H:%M}, were each taken as a whole day.")
    least = max(1.0, options.min_coverage * (step / own))
    groups = pd.Series(times).groupby((times - origin) // step.to_timedelta64()).indices
    kept = {place: members for place, members in sorted(groups.items()) if len(members) >= least}
    if not kept:
        raise InputError(f"{source} has too few times to fill a step of {format_step(step)}. Give whole steps.")
    if own < step:
        lost = len(groups) - len(kept)
        short = f", leaving out {counted(lost, 'step')} with under {least:g} of them" if lost else ""
        notes.append(f"The {format_step(own)} values of {source} were averaged to steps of {format_step(step)}{short}.")
    return TimeBins(origin + np.array(list(kept)) * step.to_timedelta64(), list(kept.values()), least, notes)
