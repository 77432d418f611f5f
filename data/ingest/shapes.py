"""Bringing a table to one row a reading: its margins, and the wide layouts."""

import re

import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing
from airkrige.data.account import Account
from airkrige.data.formats.cells import Table, cell_text, number_text, recode
from airkrige.data.ingest.columns import Chooser
from airkrige.data.parsing.dates import looks_like_date
from airkrige.data.parsing.melting import melt
from airkrige.data.parsing.numbers import holds_words
from airkrige.data.parsing.vocabulary import (
    is_pollutant,
    looks_like_flag,
    pollutant_in,
    pollutant_named,
    rank,
    split_heading,
    unit_in,
    without_unit,
)
from airkrige.data.units import heading_unit

_SUMMARY = re.compile(
    r"(?i)(grand )?(totale?|sum|mean|average|avg|media|(min|max)(imum|date|time)?|count|num|std|data(?= ?\[?%))\b"
)


def trim_margins(chooser: Chooser, time: str, account: Account) -> dict[str, pd.Series]:
    """Remove a row of units under the header and notes under the data.

    Return any rows of positions, which a wide table may have under its header.
    """
    table = chooser.table
    frame, start, end = table.frame, 0, len(table.frame)
    positions = {}
    while start < min(end - 1, 6) and not re.search(r"\d", label := cell_text(frame[time].iloc[start])):
        cells = frame.iloc[start].map(cell_text)
        if role := next((role for role in ("x", "y", "lon", "lat") if rank(label, role) is not None), None):
            positions[role] = frame.iloc[start]
        elif any(is_pollutant(without_unit(cell)) for cell in cells) and is_wide(chooser, [time]):
            _join_headings(table, cells, time)
        elif not any(re.fullmatch(r"[-+\d.,]*\d", cell) for cell in cells):
            table.units |= {column: cell.strip("()[]") for column, cell in cells.items() if _is_unit(cell)}
            account.note(f"{table.name}: took {table.row_word} {frame.index[start]} for units, not data.")
        else:
            break
        start += 1
    while end > max(start + 1, len(frame) - 30) and not looks_like_date(cell_text(frame[time].iloc[end - 1])):
        cells = [text for text in map(cell_text, frame.iloc[end - 1]) if text]
        words = not any(re.fullmatch(r"[-+\d.,]*\d", cell) for cell in cells)
        if len(cells) > 1 and not words and not _SUMMARY.match(cells[0]):
            break
        end -= 1
    if end < len(frame) and chooser.options.time_format and re.search(r"\d", cell_text(frame[time].iloc[end])):
        end = len(frame)
    if end < len(frame):
        first = next((text for text in map(cell_text, frame.iloc[end]) if text), "")
        account.note(
            f"{table.name}: skipped {counted(len(frame) - end, table.row_word)} under the data: {first[:60]!r}."
        )
    table.frame = frame.iloc[start:end].copy(deep=False)
    return positions


def _join_headings(table: Table, cells: pd.Series, time: str) -> None:
    """Add to each station's heading what the row under it says is measured. A blank heading is the one before it."""
    names, station = [], ""
    for column, cell in cells.items():
        station = station if re.fullmatch(r"column \d+", column) else table.repeats.get(column, column)
        plain = column == time or not cell or rank(cell, "hour") is not None
        names.append(column if plain else f"{station} {pollutant_named(cell) or cell} {unit_in(cell)}")
    table.repeats.clear()
    table.name_columns(names)


def _is_unit(cell: str) -> bool:
    return bool(unit_in(cell) or heading_unit(f"_({cell.strip('()[]')})"))


def is_wide(chooser: Chooser, time: list[str]) -> bool:
    """Return whether a table has a column a station."""
    if chooser.options.layout:
        return chooser.options.layout == "wide"
    if not time or chooser.options.station or chooser.choose("station") or chooser.positions():
        return False
    if chooser.options.value and chooser.find(chooser.options.value):
        return False
    return not any(rank(column, "value") in (0, 1, 2) for column in chooser.table.columns)


def melt_stations(chooser: Chooser, kept: list[str], positions: dict[str, pd.Series], account: Account) -> Table:
    """Turn a column a station into columns `station` and `value`."""
    table = chooser.table
    others = [column for column in table.columns if re.fullmatch(r"column \d+|Unnamed: \d+", column)]
    marks = [column for column in table.columns if column not in kept and looks_like_flag(column)]
    others += marks
    others += [column for column in table.columns if column not in kept and holds_words(table, column, chooser.options)]
    stations = [column for column in table.columns if column not in kept and column not in others]
    # Headings such as "Bexley PM10" name a pollutant too, and those of others and of the weather may lie between.
    if (wanted := pollutant_named(chooser.options.value or "")) and (
        own := [column for column in stations if pollutant_named(column) == wanted]
    ):
        others, stations = others + [column for column in stations if column not in own], own
    if not stations:
        raise InputError(f"{table.name} has no column of readings beside {listing(kept)}. Check `separator`.")
    following = dict(zip(table.columns, table.columns[1:], strict=False))
    flags = [following[column] if following.get(column) in marks else None for column in stations]
    if not all(flags):
        # A single column of flags is for the whole row.
        flags, kept = [], kept + marks
    if ignored := [column for column in dict.fromkeys(others) if column not in (*kept, *flags)]:
        account.state("Unused columns", listing(ignored))
    headers = [table.repeats.get(column, column) for column in stations]
    names = list(map(without_unit, headers))
    units = [
        unit_in(h) if h != name else unit_in(table.units.get(h, "")) for h, name in zip(headers, names, strict=True)
    ]
    long, which = melt(table, kept, {"value": stations} | ({"flag": flags} if flags else {}))
    frame = long.frame
    if all(pollutants := [pollutant_in(name) for name in names]):
        headings = len(set(names))
        names, statistics = map(list, zip(*map(split_heading, names), strict=True))
        if len(set(zip(names, pollutants, strict=True))) < headings:
            # A station has several statistics, which must be chosen from as pollutants are.
            pollutants = [" ".join(pair).strip() for pair in zip(pollutants, statistics, strict=True)]
        frame["pollutant"] = recode(which, pollutants)
        if any(statistics):
            frame["averaging time"] = recode(which, statistics)
    frame["station"] = recode(which, names)
    if any(units):
        frame["unit"] = recode(which, units)
    for role, row in positions.items():
        frame[role] = recode(which, [number_text(cell) for cell in row[stations]])
    account.state("Layout", "wide, a column a station")
    long.headings = long.hints.roles["station"] = "station"
    long.hints.roles["value"] = "value"
    return long


def melt_dates(table: Table, account: Account) -> Table:
    """Turn a column a date, if the table has them, into columns `time` and `value`."""
    dates = [column for column in table.columns if not column.isdigit() and looks_like_date(column)]
    if len(dates) < 2:
        return table
    long, which = melt(table, [column for column in table.columns if column not in dates], {"value": dates})
    long.frame["time"] = recode(which, dates)
    account.state("Layout", "wide, a column a date")
    long.headings = long.hints.roles["time"] = "time"
    long.hints.roles["value"] = "value"
    return long
