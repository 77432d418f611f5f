"""The regular time axis: its step, and the times on it."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from airkrige.base.errors import InputError, ignore_warnings

DAY = pd.Timedelta(days=1)
HOUR = pd.Timedelta(hours=1)
DAY_SECONDS = 86_400
MOST_CELLS = 50_000_000


def parse_duration(text: str) -> pd.Timedelta | None:
    """Return a time of a second or more that is written with its units, as in "7D" or "1h30m", or else None."""
    # pandas takes 90 for nanoseconds, 1,5h for 15 hours, and 1MS, its own name for a month, for a millisecond.
    if "," in text or not re.search("[a-z]", text, re.IGNORECASE):
        return None
    with suppress(ValueError, OverflowError), ignore_warnings(".* is deprecated"):
        if (length := pd.Timedelta(text)) >= pd.Timedelta(seconds=1):
            return length
    return None


def parse_step(text: str) -> pd.Timedelta:
    """Return the length of a step written as in "1D", "7D" or "1h"."""
    step = parse_duration(f"1{text}" if text.isalpha() else text)
    # To some, 1m is a month.
    if step is None or step != step.round("s") or step.days > 10_000 or text.strip().endswith("m"):
        raise InputError(f"The step {text!r} is not a fixed length of time. Write it as in 1h, 1D or 7D.")
    return step


def format_step(step: pd.Timedelta) -> str:
    """Write a step in the largest unit that divides it."""
    return f"{step // pd.Timedelta(1, step.resolution_string)}{step.resolution_string}"


def format_time(time: np.datetime64 | pd.Timestamp) -> str:
    """Write a time in ISO form, without the clock if it is midnight."""
    return pd.Timestamp(time).isoformat().removesuffix("T00:00:00")


def infer_step(times: np.ndarray) -> pd.Timedelta:
    """Return the step of these times.

    Whole days apart means daily, unless every gap is whole weeks: a network that samples every third day still has
    daily values, and the days between are gaps.
    """
    seconds = int(np.gcd.reduce(np.diff(np.unique(times.astype("datetime64[s]"))).astype(np.int64), initial=0))
    if seconds == 0 or (seconds % DAY_SECONDS == 0 and seconds % (7 * DAY_SECONDS)):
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
