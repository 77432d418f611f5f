"""AirNow: the files of US embassies and consulates, and the hourly observations (HourlyAQObs)."""

import pandas as pd

from airkrige.data.formats.cells import Table, combine
from airkrige.data.parsing.tables import Page

NAME = "AirNow"


def read(page: Page) -> Table | None:
    """Take the hour's own concentration, and not the NowCast, which is a weighted mean of the last twelve.

    The embassies stamp an hour at its end, and HourlyAQObs at its start. AirNow verifies none of its readings.
    """
    if page.has("AQSID", "GMTOffset", "ValidDate", "ValidTime"):
        return _observations(page.table())
    if not page.has("Date (LT)", "Raw Conc.", "QC Name"):
        return None
    table = page.table()
    table.hints.roles |= {"time": "Date (LT)", "value": "Raw Conc.", "flag": "QC Name"}
    table.hints.dayfirst, table.hints.preliminary = False, True
    # A table that has lost some of AirNow's columns was edited, and its times may have been too.
    table.hints.hour_ending = page.has("Duration") or None
    return table


def _observations(table: Table) -> Table:
    """Times are in UTC, beside the hours from there to each site's standard time. "Status" is the site's."""
    utc = combine(table.text(table.named("ValidDate")), table.text(table.named("ValidTime")), "{} {}".format)
    table.frame["local time"] = combine(utc, table.text(table.named("GMTOffset")), _local)
    table.hints.roles |= {"time": "local time", "hour": None, "flag": None}
    table.hints.ignored = [table.named(name) for name in ("Status", "ValidDate", "ValidTime")]
    table.hints.hour_ending, table.hints.preliminary = False, True
    return table


def _local(utc: str, offset: str) -> str:
    try:
        return (pd.Timestamp(utc) + pd.Timedelta(hours=float(offset))).isoformat()
    except ValueError:  # The general reader names the row.
        return f"{utc} at GMTOffset {offset!r}"
