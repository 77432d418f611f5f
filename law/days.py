"""The values that an objective is judged on, day by day, from readings as they were measured."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.data.coordinates.steps import DAY, HOUR, parse_step
from airkrige.data.maxima import daily_maxima, running_sums
from airkrige.data.measured import COVERAGE, Measured
from airkrige.law.objectives import DAILY_VALUES, Objective

End = Literal["low", "high"]
ENDS: tuple[End, ...] = ("low", "high")
# A day needs 18 of its hours. US ozone needs 13 of its 17 means, each with 6 of its 8 hours.
_HOURS_A_DAY, _HOURS_OF_EIGHT, _US_MEANS_A_DAY = 18, 6, 13
# The lowest daily mean that is above the US standard for PM2.5.
_US_DAILY_PM = 35.5


class Days(NamedTuple):
    """Each day's `value` as (day, station), and its `weight`: how much of the day counts towards the coverage."""

    value: np.ndarray
    weight: np.ndarray

    def joined(self, other: "Days", end: End) -> "Days":
        """Return these days, but the `other`'s where these lack over a quarter of the day and it has more.

        Where both are whole they may be from two instruments, so the `end` of their range is taken.
        """
        whole = self.weight >= COVERAGE
        better = ~whole & ((other.weight > self.weight) | np.isnan(self.value))
        value = np.where(whole, (np.fmin if end == "low" else np.fmax)(self.value, other.value), self.value)
        return Days(np.where(better, other.value, value), np.where(better, other.weight, self.weight))


def calendar(measured: Measured) -> pd.DatetimeIndex:
    """Return every day of the years that the readings touch."""
    times = [part.indexes["time"] for part in (measured.hours, measured.steps) if part is not None]
    first, last = min(each[0] for each in times), max(each[-1] for each in times)
    return pd.date_range(f"{first.year}-01-01", f"{last.year}-12-31", unit="ns")


def hourly(measured: Measured, name: str, days: pd.DatetimeIndex) -> np.ndarray:
    """Return a variable of the hours as (day, hour, station), with NaN in the gaps."""
    assert measured.hours is not None
    hours = pd.date_range(days[0], periods=24 * len(days), freq=HOUR, unit="ns")
    # Where the clock is half an hour from UTC, hours can start on the half hour.
    own = measured.hours[name].astype(float).assign_coords(time=measured.hours.indexes["time"].floor(HOUR))
    return own.reindex(time=hours).values.reshape(len(days), 24, -1)


def stepwise(steps: xr.Dataset, name: str, days: pd.DatetimeIndex) -> np.ndarray:
    """Return a variable of the longer readings as (day, station). A week's reading stands on each of its days."""
    reach = parse_step(steps.attrs["step"]) - HOUR
    own = steps[name].astype(float).assign_coords(time=steps.indexes["time"].floor(DAY))
    return own.reindex(time=days, method="ffill", tolerance=reach).values


def needs(objective: Objective) -> str:
    """Say what readings an objective can be judged on."""
    return "hourly readings" + ("" if objective.averaging == "hour" else f", or {DAILY_VALUES[objective.averaging]}")


def steps_serve(measured: Measured, objective: Objective) -> bool:
    """Return whether an objective can use the readings that were given for a day or longer.

    Daily values that nobody named are taken for means, and never for maxima.
    """
    if measured.steps is None:
        return False
    held, is_daily = measured.daily or "mean", parse_step(measured.steps.attrs["step"]) == DAY
    wanted = "max" if objective.averaging == "hour" else objective.averaging
    return held == wanted and (is_daily or objective.statistic == "mean")


def days_for(objective: Objective, measured: Measured, end: End, days: pd.DatetimeIndex) -> Days:
    """Return the days that an objective is judged on, with every bound such as <10 taken at one `end`.

    For an objective of hours, a day's value is its number of hours above the limit.
    """
    shape = len(days), len(measured.stations)
    found = Days(np.full(shape, np.nan), np.zeros(shape))
    if measured.hours is not None:
        found = _from_hours(objective, hourly(measured, end, days))
    if measured.steps is None:
        return found
    value = stepwise(measured.steps, end, days)
    seen = ~np.isnan(value)
    if measured.short_maxima is not None and objective.conventions == "us":
        # As in `_from_hours`: a short day's highest hour is ranked, and its 8-hour mean counts if it is too high.
        short = stepwise(measured.short_maxima, "low", days)
        proves = (short > objective.threshold) & (objective.averaging == "max8h")
        value, seen = np.where(proves | (~seen & (objective.averaging == "max")), short, value), seen | proves
    if objective.averaging == "hour" and parse_step(measured.steps.attrs["step"]) == DAY:
        # A day whose mean or maximum is above the limit has 1 to 24 such hours. Only a maximum shows that it has none.
        value = np.where(seen, (value > objective.threshold) * (1 if end == "low" else 24), np.nan)
        found = found._replace(value=np.where(np.isnan(found.value) & (value > 0), value, found.value))
        value = np.where(found.weight >= COVERAGE, np.nan, value)
    return found.joined(Days(value, 1.0 * seen), end) if steps_serve(measured, objective) else found


def _from_hours(objective: Objective, hours: np.ndarray) -> Days:
    is_us = objective.conventions == "us"
    if objective.averaging == "max8h":
        return _highest_eight(objective, hours)
    count, total = (~np.isnan(hours)).sum(1), np.nansum(hours, 1)
    some, enough = np.where(count > 0, count, np.nan), count >= _HOURS_A_DAY
    if objective.averaging == "hour":
        return Days((hours > objective.threshold).sum(1) + 0 * some, count / 24)
    if objective.averaging == "max":
        # US law also ranks the maxima of short days, though they add nothing to the coverage.
        return Days(np.where(enough | is_us, np.fmax.reduce(hours, 1), np.nan), 1.0 * enough)
    if objective.statistic == "mean":
        return Days(total / some, count / 24)
    value = np.where(enough, total / some, np.nan)
    if is_us:  # A short day counts if it is above the daily standard even with zeros in its gaps.
        value = _cut(np.where(~enough & (total / 24 >= _US_DAILY_PM), total / 24, value), 1)
    return Days(value, 1.0 * ~np.isnan(value))


def _highest_eight(objective: Objective, hours: np.ndarray) -> Days:
    """Return each day's highest 8-hour mean: of those that end in it, or in the US that start from 7:00."""
    days, series, limit = len(hours), hours.reshape(-1, hours.shape[2]), objective.threshold
    if objective.conventions == "eu":
        highest = daily_maxima(series, np.arange(days).repeat(24), "max8h", COVERAGE)[1]
        return Days(highest, 1.0 * ~np.isnan(highest))
    series = np.pad(_cut(series, objective.decimals or 0), [(0, 7), (0, 0)], constant_values=np.nan)
    total, count = (each[7:].reshape(hours.shape)[:, 7:] for each in running_sums(series, 8))
    # Too few hours, or too few means, still count if they prove that the day was above the limit.
    means = total / np.select([count >= _HOURS_OF_EIGHT, total / 8 > limit], [count, 8], np.nan)
    highest = np.fmax.reduce(means, 1)
    enough = ((~np.isnan(means)).sum(1) >= _US_MEANS_A_DAY) | (highest > limit)
    return Days(np.where(enough, highest, np.nan), 1.0 * enough)


def _cut(values: np.ndarray, decimals: int) -> np.ndarray:
    return np.floor(np.round(values * 10**decimals, 6)) / 10**decimals
