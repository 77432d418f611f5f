"""The time axis of a map: which steps it covers, and the periods that they make."""

import datetime
import re
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import counted
from airkrige.data.coordinates.steps import DAY, format_step, format_time, off_grid
from airkrige.data.network import time_step
from airkrige.data.options import ReadOptions

_RELATIVE = {"yesterday": -1, "today": 0, "tomorrow": 1}


class Period(NamedTuple):
    """Consecutive `steps` of a map. It is `whole` if they are all the steps of the calendar `year`."""

    steps: slice
    year: int
    whole: bool
    label: str


def _items(given: Any) -> np.ndarray:
    return np.atleast_1d(np.asarray(given, dtype=None if hasattr(given, "dtype") else object))


def is_relative(given: Any) -> bool:
    """Return whether any of the dates is a word such as "today"."""
    return any(isinstance(item, str) and item in _RELATIVE for item in _items(given))


def parse_dates(given: Any) -> np.ndarray:
    """Return one or more dates, in order. Text must be ISO, since 01/02/2024 is ambiguous."""
    times = []
    for item in _items(given):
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
        today = pd.Timestamp.now(ReadOptions.of(network).timezone).date()
        days = [str(today + datetime.timedelta(_RELATIVE[d])) if is_relative(d) else d for d in _items(date)]
        times = asked = _steps_of_dates(days, origin, step)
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
        for item in _items(given):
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
