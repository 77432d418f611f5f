"""The city and the region of Madrid: a column for each hour or each day of the month, and a flag after each."""

import calendar
import re

import numpy as np

from airkrige.data.formats.cells import Table, combine, recode, where
from airkrige.data.parsing.melting import melt, melt_hours
from airkrige.data.parsing.tables import Page

NAME = "Madrid"
_POLLUTANTS = {
    "1": "SO2", "6": "CO", "7": "NO", "8": "NO2", "9": "PM2.5", "10": "PM10", "12": "NOx", "14": "O3", "20": "toluene",
    "30": "C6H6",
}  # fmt: skip


def read(page: Page) -> Table | None:
    """V marks a valid value, T one that is not yet checked, and N one that is not valid."""
    if not page.has("PROVINCIA", "MUNICIPIO", "ESTACION", "MAGNITUD", "V01"):
        return None
    table = page.table()
    columns = {column.upper(): column for column in table.columns}
    station, magnitude, town = columns["ESTACION"], columns["MAGNITUD"], table.text(columns["MUNICIPIO"])
    area = combine(table.text(columns["PROVINCIA"]), town, lambda first, second: first + second[-3:].zfill(3))
    codes = combine(area, table.text(station), lambda first, second: first + second.zfill(3))
    if len(town.categories) > 1:
        # Each town numbers its stations from 1.
        table.frame[station] = codes
    else:
        table.hints.aliases = {own: area[0] + own.zfill(3) for own in table.text(station).categories}
    table.hints.pollutants = {text: _POLLUTANTS.get(text.lstrip("0"), "") for text in table.text(magnitude).categories}
    units = {"": "", "CO": "mg/m³"}
    table.frame["unit"] = table.rewrite(magnitude, lambda code: units.get(table.hints.pollutants[code], "µg/m³"))
    table.hints.flags = {"V": True, "T": True, "N": False}
    table.hints.unverified = ("T",)
    return _melt_days(table, columns) if "D01" in columns else melt_hours(table, page.account)


def _melt_days(wide: Table, columns: dict[str, str]) -> Table:
    days = [name[1:] for name in columns if re.fullmatch(r"D\d\d", name) and f"V{name[1:]}" in columns]
    stacked = {"value": [columns[f"D{day}"] for day in days], "flag": [columns[f"V{day}"] for day in days]}
    table, which = melt(wide, [c for c in wide.columns if c not in stacked["value"] + stacked["flag"]], stacked)
    table.frame["day"] = recode(which, days)
    months = combine(table.text(columns["ANO"]), table.text(columns["MES"]), lambda year, month: f"{year}-{month}")
    # Every month has 31 columns.
    table.keep(np.logical_not(where(combine(months, table.text("day"), "{}-{}".format), _past_the_end)))
    return table


def _past_the_end(date: str) -> bool:
    match = re.fullmatch(r"(\d{4})-(0?[1-9]|1[0-2])-(\d\d)", date)
    return match is not None and int(match[3]) > calendar.monthrange(int(match[1]), int(match[2]))[1]
