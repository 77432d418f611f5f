"""The US EPA's Air Quality System: its daily and hourly files, its API, and "Download Daily Data"."""

import re
from functools import partial

import numpy as np
import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.names import name_key
from airkrige.data.formats.cells import Table, combine, where
from airkrige.data.measured import COVERAGE
from airkrige.data.parsing.numbers import parse_numbers
from airkrige.data.parsing.tables import Page
from airkrige.data.parsing.vocabulary import STATISTICS

NAME = "US EPA AQS"
_MAXIMUM = ("1st Max Value", "first_max_value")


def read(page: Page) -> Table | None:
    """Months come first, and some files split a site's ID in three."""
    split = page.has("State Code", "County Code") and (page.has("Site Num") or page.has("Site Number"))
    if not page.has("POC") or not (split or page.has("Site ID") or page.has("AQS Site ID")):
        return None
    table = page.table()
    table.hints.dayfirst, table.hints.hour_ending = False, False
    if split and not page.has("Site ID"):
        state, county = table.text(table.named("State Code")), table.text(table.named("County Code"))
        area = combine(state, county, lambda first, second: first.zfill(2) + second.zfill(3))
        site = table.text(table.named("Site Num", "Site Number"))
        table.frame["Site ID"] = combine(area, site, lambda first, second: first + second.zfill(4))
    # Code 88502 is PM2.5 from instruments that are not approved for comparison with the standard.
    if (code := table.named("Parameter Code", "AQS Parameter Code")) and "88502" in table.text(code).categories:
        table.frame["grade"] = table.rewrite(code, lambda text: "non-regulatory" if text == "88502" else "regulatory")
    if page.has("Arithmetic Mean", "Date Local"):
        # The daily files of ozone hold only 8-hour means, whose mean is not that of the day.
        eight_hours = where(_text(table, "Sample Duration"), lambda text: text.upper().startswith("8-HR")).all()
        daily = page.options.daily or ("max8h" if eight_hours else "mean")
        table.hints.roles["period"] = None
        if daily != "mean" and (maximum := table.named(*_MAXIMUM)):
            table.frame["statistic"] = table.constant(STATISTICS[daily])
            table.hints.roles |= {"value": maximum, "period": "statistic"}
        table.hints.filter_rows = partial(_one_row_a_day, table, page, daily)
    elif page.has("Year", "Arithmetic Mean"):
        raise InputError(f"{table.name} holds AQS's annual summaries, and a year is not a day. Use its daily files.")
    elif count := table.named("Daily Obs Count"):
        table.hints.filter_rows = lambda: setattr(table.hints, "coverage", _coverage(table, page, count))
    return table


def _text(table: Table, name: str) -> pd.Categorical:
    column = table.named(name)
    return table.text(column) if column else table.constant("")


def _numbers(table: Table, page: Page, *names: str) -> np.ndarray:
    if column := table.named(*names):
        return parse_numbers(table, column, page.options, page.account).plain()
    return np.full(len(table.frame), np.nan)


def _one_row_a_day(table: Table, page: Page, daily: str) -> None:
    """Keep one of a monitor's rows for a day. AQS has one for each duration, standard and treatment of events."""
    account, duration = page.account, {"mean": "(?!.*RUN)", "max": "1 HOUR", "max8h": "8-HR"}[daily]
    fitting = where(_text(table, "Sample Duration"), re.compile(duration, re.IGNORECASE).match)
    named = name_key(page.options.value or "") == "arithmeticmean"
    if daily == "mean" and not fitting.any():
        raise InputError(
            f"{table.name} holds running means, and no day's mean. Give `daily='max8h'`, or hourly values."
        )
    if daily != "mean" and (not fitting.any() or named or "value" not in table.hints.roles):
        raise InputError(
            f"{table.name}: the daily {daily} needs the column {_MAXIMUM[0]!r} on rows whose Sample Duration is "
            f"{duration}. Leave out `value`, or use AQS's hourly file."
        )
    account.drop((~fitting).sum(), f"not of the duration that `daily={daily!r}` needs", warn=False)
    table.keep(fitting)
    durations, standards = _text(table, "Sample Duration"), _text(table, "Pollutant Standard")
    keys = ["Site ID", "POC", "Parameter Code", "Parameter Name", "Parameter", "Date Local"]
    days = pd.DataFrame({key: _text(table, key).codes for key in keys})
    coverage = _coverage(table, page, "Observation Count")
    short = coverage < COVERAGE
    # A day of few hours is still valid if it exceeds the standard with zeros for the rest (40 CFR 50, Appendix N).
    # AQS then has its 24-hour block mean. That is no substitute for the coverage of a user who asks for more.
    kinds = [where(durations, re.compile(kind, re.IGNORECASE).search) for kind in ("24.*BLK", "BLK")]
    preference = np.select([*kinds, short], [1, 3, 2], 0)
    # Prefer rows that include exceptional events, then plain hourly means, then the newest standard.
    order = np.lexsort(
        (
            -np.argsort(np.argsort([text[-4:] for text in standards.categories]))[standards.codes],
            preference,
            where(_text(table, "Event Type"), lambda text: "exclu" in text.lower()),
        )
    )
    spare = days.iloc[order].duplicated().sort_index().to_numpy()
    account.drop(spare.sum(), "another summary of the same monitor's day; exceptional events are included", warn=False)
    table.keep(~spare)
    has_short = pd.Series(short).groupby([days[key] for key in keys]).transform("any").to_numpy()
    table.hints.coverage = np.where(kinds[0] & has_short, np.fmin(coverage, COVERAGE), coverage)[~spare]


def _coverage(table: Table, page: Page, count: str) -> np.ndarray:
    """Return the share of its observations that each day has. One sample of 24 hours is a whole day."""
    share = _numbers(table, page, "Observation Percent", "Percent Complete") / 100
    hourly = where(_text(table, "Sample Duration"), lambda text: text.upper() == "1 HOUR")
    hours = _numbers(table, page, count) / 24
    return np.where(hourly & ~np.isnan(hours), hours, share)
