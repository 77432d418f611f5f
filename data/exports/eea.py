"""The European Environment Agency's downloads: Parquet files, and the CSV files before them."""

import re

import numpy as np
import pandas as pd

from airkrige.data.formats.cells import Table, combine, recode, where
from airkrige.data.parsing.tables import Page
from airkrige.data.parsing.vocabulary import POLLUTANT_CODES

NAME = "EEA"


def read(page: Page) -> Table | None:
    """Pollutants have codes, and hourly and daily sampling points come mixed. Every country's times are in UTC+1."""
    if not (page.has("Samplingpoint", "Start", "Value") or page.has("SamplingPoint", "DatetimeBegin", "Concentration")):
        return None
    table = page.table()
    table.hints.pollutants, table.hints.hour_ending = POLLUTANT_CODES, False
    if label := table.named("AggType", "AveragingTime"):
        start = table.named("Start", "DatetimeBegin")
        table.frame["period"] = periods = _periods(table, label, start)
        table.frame[start] = combine(table.text(start), periods, _own_time)
        table.hints.roles |= {"end": None, "period": "period"}

        def filter_rows() -> None:
            usual = where(table.text("period"), lambda text: text in ("hour", "day", ""))
            page.account.drop(np.sum(~usual), f"neither hourly nor daily, by column {label}")
            table.keep(usual)
            if (varying := where(table.text(label), lambda text: text.lower() == "var")).any():
                keys = (
                    table.text(table.named("Samplingpoint")).codes,
                    table.rewrite(start, lambda text: text[:13]).codes,
                )
                spare = varying & ~pd.Series(varying).groupby(list(keys)).transform("all").to_numpy()
                page.account.drop(spare.sum(), "marked 'var', in an hour or a day that has a regular row")
                table.keep(~spare)

        table.hints.filter_rows = filter_rows
    return table


def _periods(table: Table, label: str, start: str) -> pd.Categorical:
    """Return what each row covers. For one of variable length, its start and end decide."""
    kinds, end = table.rewrite(label, str.lower), table.named("End", "DatetimeEnd")
    if not end or "var" not in kinds.categories:
        return kinds
    first, last = (pd.to_datetime(table.text(c).astype(str), utc=True, errors="coerce") for c in (start, end))
    minutes = ((last - first).round("min").total_seconds() / 60).where(kinds == "var")
    codes = np.select([minutes == 60, abs(minutes - 1_440) <= 60], [0, 1], kinds.codes + 2)
    return recode(codes, ["hour", "day", *kinds.categories])


def _own_time(start: str, kind: str) -> str:
    """Return an hour with its offset, or the day of a daily value, which in UTC+1 may start at 23:00."""
    if not (iso := re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d)?", start)):
        return start
    if kind != "day":
        return f"{start}+01:00" if start == iso[0] else start
    time = pd.to_datetime(iso[0], errors="coerce") + pd.Timedelta(hours=12)
    return start if pd.isna(time) else time.date().isoformat()
