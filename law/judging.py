"""The law's verdict on each station, year and objective, from the readings alone."""

from dataclasses import replace

import numpy as np
import pandas as pd

from airkrige.base.errors import InputError
from airkrige.data.measured import Measured
from airkrige.law.days import ENDS, Days, calendar, days_for, hourly, needs, steps_serve, stepwise
from airkrige.law.objectives import DAILY_VALUES, Objective
from airkrige.law.rules import Rule
from airkrige.law.statistics import within_bounds
from airkrige.law.years import Year, judged_years, scheduled

EXCEEDS, COMPLIES, UNCERTAIN, NOT_JUDGED = "exceeds (measured)", "complies (measured)", "uncertain", "not judged"
WITHIN_BOUNDS = "it depends on readings such as <10 or >1000, or on which of two instruments is the primary"
INDICATIVE = "an indicative instrument"
COLUMNS = ["station", "year", "objective", "value", "limit", "coverage", "verdict"]
COLUMNS += ["unit", "value_lower", "value_upper", "provisional", "remark"]


def rule_for(measured: Measured, rule: Rule) -> Rule:
    """Return the rule in the readings' units, or refuse readings on which none of it can be judged."""
    rule = rule.for_readings(measured.value_name, measured.units)
    if measured.hours is None and not any(steps_serve(measured, each) for each in rule.objectives):
        wanted, cure = rule.statistic, "Give hourly readings"
        if measured.daily or wanted == "mean":
            step = "" if measured.steps is None else measured.steps.attrs["step"]
            held = f"these are {DAILY_VALUES[measured.daily or wanted]}" if step == "1D" else f"these are of {step}"
        else:
            held, cure = "nothing says what these daily values are", f"If they are those, give `daily={wanted!r}`"
        raise InputError(f"Rule {rule.name!r} judges {needs(rule.objectives[0])}, and {held}. {cure}.")
    return rule


def has_bounds(measured: Measured) -> bool:
    """Return whether any reading is a range: a bound such as <10, or the readings of two instruments."""
    parts = [part for part in (measured.hours, measured.steps) if part is not None]
    return len(parts) > 1 or any((part.low < part.high).any() for part in parts)


def marked_days(measured: Measured, name: str, dates: pd.DatetimeIndex) -> np.ndarray:
    """Return the days, as (day, station), that have a reading, for "low"; or an "unverified" one."""
    found = np.zeros((len(dates), len(measured.stations)), bool)
    parts = [] if measured.hours is None else [hourly(measured, name, dates)]
    for part in parts + ([] if measured.steps is None else [stepwise(measured.steps, name, dates)[:, None]]):
        found |= (~np.isnan(part) if name == "low" else part == 1).any(1)
    return found


def judge(measured: Measured, rule: Rule) -> pd.DataFrame:
    """Return a row of `COLUMNS` for each objective, in each year in which a station has readings.

    Every statistic rises with the readings. So a verdict that holds with all bounds at their low end, and again with
    all at their high end, holds for every value within them.
    """
    dates, bounded = calendar(measured), has_bounds(measured)
    seen, unverified = (marked_days(measured, name, dates) for name in ("low", "unverified"))
    tables = []
    for objective in rule.objectives:
        ends = ENDS if bounded or objective.averaging == "hour" else ENDS[:1]
        days = [days_for(objective, measured, end, dates) for end in ends]
        due = scheduled(objective, days[0], dates)
        for variant, applies in _variants(objective, due, dates):
            figures = [judged_years(variant, each, dates, due) for each in days]
            for year, low in figures[0].items():
                span = (dates.year > year - objective.years) & (dates.year <= year)
                table = _rows(variant, low, figures[-1][year], rule.units or measured.units)
                table["provisional"] = unverified[span].any(0)
                _mark_unjudged(table, objective, measured, Days(*(each[span] for each in days[0])))
                table = table.assign(station=measured.stations.index, year=year)
                tables.append(table[seen[dates.year == year].any(0) & applies[year]])
    table = pd.concat(tables).rename_axis("order").sort_values(["order", "year"], kind="stable")
    return table.reset_index()[COLUMNS]


def _variants(
    objective: Objective, due: np.ndarray, dates: pd.DatetimeIndex
) -> list[tuple[Objective, dict[int, np.ndarray]]]:
    """Return the forms of an objective, with the stations that each applies to in each year.

    A sampler that runs on a schedule would count too few days, so it is judged by the percentile.
    """
    by_rank = objective.sampling and objective.statistic == "count" and objective.percentile is not None
    sampled = {int(year): (due[dates.year == year] < 1).any(0) & by_rank for year in dates.year.unique()}
    forms = [(objective, {year: ~marked for year, marked in sampled.items()})]
    return forms + ([(replace(objective, statistic="percentile"), sampled)] if by_rank else [])


def _rows(objective: Objective, low: Year, high: Year, units: str) -> pd.DataFrame:
    is_count = objective.statistic == "count"
    # A mean of several years' counts is rounded too.
    bound = objective.allowed + 0.5 - 1e-9 if is_count else objective.threshold
    exceeds, complies = low.least > bound, high.valid & (high.value <= bound)
    is_open = (high.value > bound) & ~(low.value > bound)
    value = within_bounds(low.value, high.value)
    if objective.conventions == "us" and objective.decimals is not None:  # A design value is stated rounded.
        scale = 10**objective.decimals
        value = np.floor(np.round(value * scale, 9) + (0 if objective.truncate else 0.5)) / scale
    few = "too few readings" + (f" in its {objective.years} years" if objective.years > 1 else "")
    return pd.DataFrame(
        {
            "objective": objective.name,
            "value": value,
            "limit": objective.allowed if is_count else objective.limit,
            "coverage": low.coverage,
            "verdict": np.select([exceeds, complies], [EXCEEDS, COMPLIES], UNCERTAIN),
            "unit": objective.unit(units),
            "value_lower": low.value,
            "value_upper": high.value,
            "remark": np.select([exceeds | complies, is_open], ["", WITHIN_BOUNDS], few),
        }
    )


def _mark_unjudged(table: pd.DataFrame, objective: Objective, measured: Measured, days: Days) -> None:
    """Take the verdict from the stations that lack the objective's kind of reading, and from indicative ones."""
    lacking = ~days.weight.any(0) & (table["verdict"] != EXCEEDS) & (not steps_serve(measured, objective))
    if measured.hours is not None:
        lacking &= measured.hours.low.isnull().all("time").values
    table.loc[lacking, ["verdict", "remark"]] = NOT_JUDGED, f"it needs {needs(objective)}"
    table.loc[measured.stations["indicative"].to_numpy(bool), ["verdict", "remark"]] = NOT_JUDGED, INDICATIVE
