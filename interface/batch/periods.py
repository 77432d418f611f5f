"""The periods that a data set is cut into."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Any

import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError

_SEASONS = ("djf", "mam", "jja", "son")
# Quarters of a year that ends in November are the meteorological seasons.
_CALENDARS = {"monthly": "M", "quarterly": "Q", "seasonal": "Q-NOV", "yearly": "Y"}
_FORMS = (
    f"Give all, {', '.join(_CALENDARS)}, or a period such as 2019, 2019-01, 2019-Q1, 2019-DJF, "
    '2019-01-15/2019-02-14 or {name = "winter", start = 2018-10-01, end = 2019-03-31}.'
)


@dataclass(frozen=True)
class DateRange:
    """A job's period: whole days from `start` to `end`. "all", and a calendar such as "monthly", have no dates."""

    name: str
    start: date | None = None
    end: date | None = None

    def within(self, network: xr.Dataset) -> list["DateRange"]:
        """Return the periods of a calendar that the network touches, or else this period."""
        if self.start is not None or self.name not in _CALENDARS:
            return [self]
        return [_named(span) for span in network.indexes["time"].to_period(_CALENDARS[self.name]).unique()]

    def cut(self, data: xr.Dataset) -> xr.Dataset:
        """Return the steps that start in this period."""
        return data if self.start is None else data.sel(time=slice(str(self.start), str(self.end)))


WHOLE = DateRange("all")


def parse_period(given: Any) -> DateRange:
    """Return the period that a job file's text, year or table stands for."""
    if isinstance(given, dict) and set(given) == {"name", "start", "end"} and isinstance(given["name"], str):
        return _between(given["name"], given["start"], given["end"])
    text = str(given).strip().lower()
    if text == WHOLE.name or text in _CALENDARS:
        return DateRange(text)
    if re.fullmatch(r"[\d-]+/[\d-]+", text):
        return _between(text.replace("/", "_"), *text.split("/"))
    if re.fullmatch(r"(1[89]|2[01])\d\d(-(0[1-9]|1[0-2]|q[1-4]))?", text):
        return _named(pd.Period(text.upper()))
    if re.fullmatch(r"(1[89]|2[01])\d\d-\w+", text) and text[5:] in _SEASONS:
        return _named(pd.Period(f"{text[:4]}Q{_SEASONS.index(text[5:]) + 1}", _CALENDARS["seasonal"]))
    raise InputError(f"{given!r} is not a period. {_FORMS}")


def _named(span: pd.Period) -> DateRange:
    seasonal = span.freqstr == _CALENDARS["seasonal"]
    name = f"{span.qyear}-{_SEASONS[span.quarter - 1]}" if seasonal else str(span).replace("Q", "-q")
    return DateRange(name, span.start_time.date(), span.end_time.date())


def _between(name: str, first: Any, last: Any) -> DateRange:
    try:
        start, end = date.fromisoformat(str(first)), date.fromisoformat(str(last))
    except ValueError:
        raise InputError(f"{first} and {last} are not both days. Write each as in 2019-01-31.") from None
    if end < start:
        raise InputError(f"The period from {start} to {end} ends before it starts. Swap the dates.")
    if start.year < 1800 or end.year > 2200:
        raise InputError(f"The period from {start} to {end} is out of range. Correct the mistyped year.")
    return DateRange(name, start, end)
