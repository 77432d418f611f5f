"""The European Environment Agency's downloads: Parquet files, and the CSV files before them."""

import re

import numpy as np
import pandas as pd

from airkrige.data.formats.cells import Table, combine, where
from airkrige.data.parsing.tables import Page

NAME = "EEA"
_POLLUTANTS = {
    "1": "SO2", "5": "PM10", "7": "O3", "8": "NO2", "9": "NOx", "10": "CO", "20": "C6H6", "38": "NO", "6001": "PM2.5",
}  # fmt: skip


def read(page: Page) -> Table | None:
    """Pollutants have codes, and hourly and daily sampling points come mixed."""
    if not (page.has("Samplingpoint", "Start", "Value") or page.has("SamplingPoint", "DatetimeBegin", "Concentration")):
        return None
    table = page.table()
    table.hints.pollutants, table.hints.hour_ending = _POLLUTANTS, False
    if period := table.named("AggType", "AveragingTime"):
        start, kinds = table.named("Start", "DatetimeBegin"), table.rewrite(period, str.lower)
        if (kinds == "day").any():
            table.frame[start] = combine(table.text(start), kinds, _own_day)
        table.hints.roles["end"] = None

        def filter_rows() -> None:
            usual = where(table.text(period), lambda text: text.lower() in ("hour", "day", ""))
            page.account.drop(np.sum(~usual), f"neither hourly nor daily, by column {period}")
            table.keep(usual)

        table.hints.filter_rows = filter_rows
    return table


def _own_day(start: str, kind: str) -> str:
    """Return the day of a daily value. Every country's are stamped in one zone, so a day may start at 23:00."""
    if kind != "day" or not (iso := re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d", start)):
        return start
    time = pd.to_datetime(iso[0], errors="coerce") + pd.Timedelta(hours=12)
    return start if pd.isna(time) else time.date().isoformat()
