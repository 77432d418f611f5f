"""The regular time axis: its step, and the times on it."""

import re

import numpy as np
import pandas as pd

from airkrige.base.errors import InputError

DAY = pd.Timedelta(days=1)
HOUR = pd.Timedelta(hours=1)
DAY_SECONDS = 86_400
MOST_CELLS = 50_000_000
_SECONDS = {"w": 604_800, "week": 604_800, "d": 86_400, "day": 86_400, "h": 3_600, "hour": 3_600, "min": 60, "s": 1}


def parse_step(text: str) -> pd.Timedelta:
    """Return the length of a step written as in "1D", "7D" or "1h"."""
    match = re.fullmatch(r"([1-9]\d{0,3})?\s*(w|week|d|day|h|hour|min|s)s?", text.strip().lower())
    if not match:
        raise InputError(f"The step {text!r} is not a fixed length of time. Write it as in 1h, 1D or 7D.")
    return pd.Timedelta(seconds=int(match[1] or 1) * _SECONDS[match[2]])


def format_step(step: pd.Timedelta) -> str:
    """Write a step in the largest unit that divides it."""
    seconds = int(step.total_seconds())
    unit = next(unit for unit in ("D", "h", "min", "s") if seconds % _SECONDS[unit.lower()] == 0)
    return f"{seconds // _SECONDS[unit.lower()]}{unit}"


def format_time(time: np.datetime64 | pd.Timestamp) -> str:
    """Write a time in ISO form, without the clock if it is midnight."""
    return pd.Timestamp(time).isoformat().removesuffix("T00:00:00")


def infer_step(times: np.ndarray) -> pd.Timedelta:
    """Return the step of these times.

    Whole days apart means daily, unless every gap is whole weeks: a network that samples every third day still has
    daily values, and the days between are gaps.
    """
    seconds = int(np.gcd.reduce(np.diff(np.unique(times.astype("datetime64[s]"))).astype(np.int64), initial=0))
    if seconds == 0 or (seconds % _SECONDS["d"] == 0 and seconds % _SECONDS["w"]):
        return DAY
    return pd.Timedelta(seconds=seconds)


def off_grid(times: np.ndarray, origin: np.datetime64, step: pd.Timedelta) -> np.ndarray:
    """Return which times are not a whole number of steps from the origin."""
    return (times - origin) % step.to_timedelta64() != np.timedelta64(0, "s")


def full_axis(times: np.ndarray, step: pd.Timedelta, stations: int, source: str) -> np.ndarray:
    """Return every step from the first of the times to the last."""
    first, last = times.min().astype("datetime64[s]"), times.max().astype("datetime64[s]")
    length = np.timedelta64(int(step.total_seconds()), "s")
    count = int((last - first) // length) + 1
    if count * stations > MOST_CELLS:
        raise InputError(
            f"{source}: {format_time(first)} to {format_time(last)} in steps of {format_step(step)} at {stations:,} "
            f"stations makes {count * stations:,} cells, and the most is {MOST_CELLS:,}. Check the first and last "
            "dates and the station column, or give a longer `step`."
        )
    return (first + np.arange(count) * length).astype("datetime64[ns]")
