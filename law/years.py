"""From an objective's days to its statistic and coverage in each year, and over the years that the law averages."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from airkrige.law.days import Days
from airkrige.law.objectives import Objective
from airkrige.law.statistics import rank, weighted_mean

# The days between readings that count as a sampler's schedule.
_SCHEDULES = {"eu": range(3, 8), "us": range(2, 13)}
# In US law, so many samples in each quarter prove a mean too high, and a quarter this full may have its gaps filled.
_US_SAMPLES, _US_FILLABLE = 11, 0.5
# The coverage that each of three summers needs, if their mean has the objective's own.
_US_SUMMER = 0.75
# Every state's ozone season holds May to September, and some are the whole year.
_US_SEASONS = [(first, last) for first in range(1, 6) for last in range(9, 13)]


class Year(NamedTuple):
    """Each station's `value` and `coverage`, the `least` that its gaps allow the value to be, and if it is `valid`."""

    value: np.ndarray
    coverage: np.ndarray
    least: np.ndarray
    valid: np.ndarray


def judged_years(objective: Objective, days: Days, dates: pd.DatetimeIndex, due: np.ndarray) -> dict[int, Year]:
    """Return the figure that the law judges in each year. `due` is what `scheduled` returns."""
    years = {year: _one_year(objective, days, dates, due, year) for year in map(int, dates.year.unique())}
    if objective.years == 1:
        return years
    nothing = Year(*(np.full(days.value.shape[1], each) for each in (np.nan, 0.0, 0.0, False)))
    found = {}
    for year in years:
        span = range(year - objective.years + 1, year + 1)
        each = Year(*map(np.array, zip(*(years.get(one, nothing) for one in span), strict=True)))
        if objective.conventions == "us":
            found[year] = _design_value(objective, each, days, dates, due, span)
        else:
            is_over = year < dates.year[-1] or days.weight[dates >= f"{year}-12-01"].any()
            found[year] = _mean_of_valid_years(objective, each, is_over)
    return found


def scheduled(objective: Objective, days: Days, dates: pd.DatetimeIndex) -> np.ndarray:
    """Return the readings that are due on each day, as (day, station): 1, or 1/3 for a sampler of one day in three.

    A quarter's schedule is its commonest interval between readings, if half of its intervals are that one. In the EU
    it must hold all year, or the year's percentile would lean towards the seasons with more readings.
    """
    due = np.ones(days.weight.shape)
    for _, within in _quarters(dates) if objective.sampling else ():
        for station in np.flatnonzero(days.weight[within].mean(0) < 0.75):
            intervals = np.bincount(np.diff(np.flatnonzero(days.weight[within, station] == 1)), minlength=1)
            usual = intervals.argmax()
            if usual in _SCHEDULES[objective.conventions] and 2 * intervals[usual] >= intervals.sum():
                due[within, station] = 1 / usual
    for within in (dates.year == year for year in dates.year.unique() if objective.conventions == "eu"):
        due[within] = np.where(np.ptp(due[within], axis=0) == 0, due[within], 1)
    return due


def _quarters(dates: pd.DatetimeIndex) -> Iterator[tuple[pd.Period, np.ndarray]]:
    quarters = dates.to_period("Q")
    return ((quarter, quarters == quarter) for quarter in quarters.unique())


def _one_year(objective: Objective, days: Days, dates: pd.DatetimeIndex, due: np.ndarray, year: int) -> Year:
    within = dates.year == year
    value, weight, due, months = days.value[within], days.weight[within], due[within], dates.month[within].to_numpy()
    quarters = [(months - 1) // 3 == number for number in range(4)]
    summer = (months >= 4) & (months <= 9)
    seasons = [objective.season] if objective.season else _US_SEASONS
    parts = {
        "year": [months > 0],
        "halves": [summer, ~summer],
        "quarters": quarters,
        "summer": [(months >= first) & (months <= last) for first, last in seasons],
    }[objective.coverage_of]
    coverage = np.min([(weight[part] / due[part]).mean(0) for part in parts], 0).clip(max=1)
    valid = coverage.round(2 if objective.conventions == "us" else 9) >= objective.coverage
    # Whatever a gap held, it could not undo a value that is already too high.
    proven = np.ones(len(coverage), bool)
    if objective.statistic == "count":
        above = np.nan_to_num(value) if objective.averaging == "hour" else value > objective.threshold
        figure = np.where(weight.any(0) | above.any(0), above.sum(0), np.nan)
    elif objective.statistic == "mean":
        figure, proven = weighted_mean(value, weight / due), valid
    elif objective.statistic == "quarters":
        means = np.array([weighted_mean(value[part], weight[part]) for part in quarters])
        figure = weighted_mean(means, 1.0 * ~np.isnan(means))
        proven = np.min([weight[part].sum(0) for part in quarters], 0) >= _US_SAMPLES
    elif objective.statistic == "peak_season":
        figure = _peak_season(objective, days, dates, year)
    else:
        figure = np.fmax(_ranked(objective, value), _ranked(objective, np.where(weight > 0, value, np.nan)))
        too_many = (objective.allowed > 0) & ((value > objective.threshold).sum(0) > objective.allowed)
        proven = valid | too_many | (objective.statistic == "highest") | (objective.conventions == "us")
    return Year(figure, coverage, np.where(proven & ~np.isnan(figure), figure, 0), valid & ~np.isnan(figure))


def _ranked(objective: Objective, value: np.ndarray) -> np.ndarray:
    """Return each station's percentile, or its highest value after the allowed ones."""
    found = np.full(value.shape[1], np.nan)
    for station, (ordered, count) in enumerate(zip(np.sort(value.T), (~np.isnan(value)).sum(0), strict=True)):
        if objective.statistic == "highest":
            index = count - objective.allowed - 1
        else:
            index = rank(objective.percentile or 100, count, objective.next_rank)
        found[station] = ordered[index] if index >= 0 else np.nan
    return found


def _peak_season(objective: Objective, days: Days, dates: pd.DatetimeIndex, year: int) -> np.ndarray:
    """Return the highest mean of six months that end in the year and have enough coverage."""
    months, means = dates.year * 12 + dates.month, []
    for last in range(year * 12 + 1, year * 12 + 13):
        within = (months > last - 6) & (months <= last)
        enough = days.weight[within].sum(0) >= objective.coverage * 365 / 2
        means.append(np.where(enough & (months[0] <= last - 5), weighted_mean(*(x[within] for x in days)), np.nan))
    return np.fmax.reduce(means)


def _mean_of_valid_years(objective: Objective, each: Year, is_over: bool) -> Year:
    """Average as the EEA does. A year that is short of readings still counts if it has too many days."""
    bound = objective.allowed if objective.statistic == "count" else objective.threshold
    used = each.valid | (each.least > bound)
    value = weighted_mean(each.value, 1.0 * used)
    least = np.where(used.any(0), value, 0)
    if not is_over:  # The last year may yet become valid, with no further day above the limit.
        so_far = weighted_mean(each.least, np.vstack([used[:-1], np.ones(len(value))]))
        least = np.minimum(least, so_far)
    coverage = np.where(used.any(0), weighted_mean(each.coverage, 1.0 * used), each.coverage[-1])
    return Year(
        np.where(used.any(0), value, each.value[-1]), coverage, least, np.logical_and(each.valid.any(0), is_over)
    )


def _design_value(
    objective: Objective, each: Year, days: Days, dates: pd.DatetimeIndex, due: np.ndarray, span: range
) -> Year:
    """Average as the EPA does: every year must be valid, unless the gaps could hardly change the verdict."""
    value, least = weighted_mean(each.value, 1.0 * ~np.isnan(each.value)), each.least.mean(0)
    if objective.coverage_of == "summer":
        coverage = each.coverage.mean(0)
        valid = (coverage.round(2) >= objective.coverage) & (each.coverage.min(0).round(2) >= _US_SUMMER)
        return Year(value, coverage, least, valid)
    coverage, valid = each.coverage.min(0), each.valid.all(0)
    if (fillable := ~valid & (coverage.round(2) >= _US_FILLABLE)).any():
        worst = _with_highest_in_gaps(objective, days, dates, due, span)
        tried = np.mean([_one_year(objective, worst, dates, due, year).value for year in span], 0)
        valid |= fillable & (tried <= objective.threshold)
    return Year(value, coverage, least, valid)


def _with_highest_in_gaps(
    objective: Objective, days: Days, dates: pd.DatetimeIndex, due: np.ndarray, span: range
) -> Days:
    """Fill the missed samples of each quarter that is too empty with that quarter's highest value in all the years."""
    value, weight, in_span = days.value.copy(), days.weight.copy(), dates.year.isin(span)
    for quarter, within in _quarters(dates):
        if quarter.year in span:
            highest = np.fmax.reduce(days.value[in_span & (dates.quarter == quarter.quarter)])
            had, wanted = days.weight[within].sum(0), due[within].sum(0)
            missed = np.where(had < objective.coverage * wanted, np.round(wanted - had), 0)
            gaps = days.weight[within] == 0
            gaps &= gaps.cumsum(0) <= missed
            value[within], weight[within] = np.where(gaps, highest, value[within]), np.where(gaps, 1, weight[within])
    return Days(value, weight)
