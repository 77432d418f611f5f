"""Taiwan's Ministry of Environment: its yearly files and its open data, with a column an hour."""

import re

from airkrige.data.formats.cells import Table, where
from airkrige.data.parsing.melting import hour_columns, melt_hours
from airkrige.data.parsing.tables import Page

NAME = "Taiwan MOENV"
_UNITS = dict.fromkeys(("SO2", "NO", "NO2", "NOx", "O3"), "ppb") | {"PM10": "µg/m³", "PM2.5": "µg/m³", "CO": "ppm"}


def read(page: Page) -> Table | None:
    """Take the mark off the end of each value, as its flag."""
    if not (page.has("日期", "測站", "測項") or page.has("SiteName", "MonitorDate", "MonitorValue00")):
        return None
    table = page.table()
    # Later files rule a line under the header.
    table.keep(~where(table.text(table.columns[0]), lambda text: set(text) == {"-"}))
    if "測項" in table.columns and "單位" not in table.columns:
        table.frame["unit"] = table.rewrite("測項", lambda name: _UNITS.get(name, ""))
    if not hour_columns(table):
        return table
    table = melt_hours(table, page.account)
    table.frame["flag"] = table.rewrite("value", lambda text: _split(text)[1])
    table.frame["value"] = table.rewrite("value", lambda text: text and (_split(text)[0] or "-"))
    table.hints.flags = dict.fromkeys("#*xA", False)
    return table


def _split(text: str) -> tuple[str, str]:
    # An instrument, a program, a person or an alarm found the value invalid.
    marked = re.fullmatch(r"([-+\d.]*)\s*([#*xA])", text)
    return (marked[1], marked[2]) if marked else (text, "")
