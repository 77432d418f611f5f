"""From tables to records: one frame with a row a reading, in our own column names.

Its columns are `source` and `row`, which say where the row came from; `station`; `time`, still as text; `ending`,
which is 1 or 0 if times are known to end or to start their periods, and else -1; and, where the tables have them,
`value`, `instrument`, `period`, `end`, positions and covariates.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing, nearest
from airkrige.data.formats.cells import Table
from airkrige.data.ingest import shapes
from airkrige.data.ingest.columns import CLEAN_COLUMNS, Chooser
from airkrige.data.ingest.covariates import PREFIX, read_covariate
from airkrige.data.ingest.flags import warn_of_unused
from airkrige.data.ingest.pollutants import find_value, note_pollutant, value_column
from airkrige.data.ingest.selection import select_pollutant, select_rows
from airkrige.data.ingest.state import Reading
from airkrige.data.ingest.station_file import StationFile
from airkrige.data.ingest.values import read_values
from airkrige.data.options import parse_rule
from airkrige.data.parsing.datecolumns import join_time
from airkrige.data.parsing.melting import melt_hours
from airkrige.data.parsing.numbers import parse_numbers, require_numbers
from airkrige.data.parsing.vocabulary import is_pollutant, is_running, rank, statistic_in


def extract(table: Table, file: StationFile | None, reading: Reading) -> pd.DataFrame:
    """Return the records of one table, which are none if it has nothing that was asked for."""
    account = reading.account
    account.state("Read", f"{reading.alias or table.name} ({counted(len(table.frame), 'row')})")
    chooser, time = _lengthen(table, reading)
    table = chooser.table
    if reading.options.stations:
        # The names of positions may be those in the station file.
        if not chooser.find(chooser.options.x or ""):
            chooser.options = replace(chooser.options, x=None, y=None)
        if not chooser.find(chooser.options.lon or ""):
            chooser.options = replace(chooser.options, lon=None, lat=None)
    elif chooser.positions():
        file = None
    station = _station_column(chooser, time, file)
    if _lacks_pollutant(chooser, reading):
        return pd.DataFrame()
    value, wanted = value_column(
        chooser, reading, time, bool(chooser.pollutant() or (file and file.chooser.pollutant()))
    )
    rules = reading.options.select or (_usual_rules(chooser, station, file) if value else ())
    select_rows(chooser, rules, station, file, reading)
    if wanted and not table.frame.empty:
        select_pollutant(chooser, wanted, station, file, reading)
    if table.hints.sift and not table.frame.empty:
        table.hints.sift()
    if table.frame.empty:
        return pd.DataFrame()
    table.hints.utc |= any(re.search(r"(?i)(utc|gmt)[)\]]?$", column) for column in time)
    _take_hints(table, reading)
    used = {"station": station, "time": ",".join(time), "value": value, "end": chooser.end(time)}
    used |= {role: chooser.choose(role) for role in ("instrument", "period")}
    ending = chooser.marks_end(time)
    records: dict[str, Any] = {
        "source": table.constant(f"{table.name}, {table.row_word}"),
        "row": table.frame.index.to_numpy(dtype=np.int32),
        "ending": np.full(len(table.frame), -1 if ending is None else ending, dtype=np.int8),
    }
    records |= {role: table.text(c) for role in ("station", "instrument", "period", "end") if (c := used[role])}
    if time:
        records["time"] = join_time(table, time)
    if value:
        used |= note_pollutant(chooser, value, wanted, reading)
        _note_statistic(table, [value, *(records["period"].categories if "period" in records else [])], reading)
        records["value"], units, consulted = read_values(chooser, value, account)
        reading.units |= dict.fromkeys(sorted(units), table.name)
        used |= consulted
    places, place_columns = read_places(chooser, reading)
    used |= place_columns
    if reading.options.covariates is None and reading.like is None and table.columns[:5] == CLEAN_COLUMNS:
        others = [column for column in table.columns[5:] if column not in used.values()]
        reading.options = replace(reading.options, covariates=tuple(others))
    covariates, covariate_columns = read_covariates(chooser, reading)
    if value in covariate_columns:
        raise InputError(f"{table.name}: {value!r} is the value, so it cannot be a covariate. Leave it out.")
    chosen = {role: column for role, column in used.items() if column}
    if value:
        taken = [*chosen.values(), *time, *covariate_columns]
        warn_of_unused(chooser, value, taken, account)
        _warn_of_twins(table, records, taken, reading)
    _record_choices(table, chosen, time + covariate_columns, reading)
    return pd.DataFrame(records | places | covariates, copy=False)


def _lengthen(table: Table, reading: Reading) -> tuple[Chooser, list[str]]:
    """Return a chooser for the table in long form, and its time columns."""
    options, account = reading.options, reading.account
    chooser = Chooser(shapes.melt_dates(table, account), options, reading.usual)
    if options.layout != "wide":
        chooser.table = melt_hours(chooser.table, account)
    roles = chooser.table.hints.roles
    time = ["time"] if chooser.table.headings == "time" else chooser.time()
    if not time and reading.like is None:
        raise InputError(
            f"{table.name} has no column of dates among {listing(table.columns, 20)}. Name it with `time`. "
            "Give a file of positions as `stations`."
        )
    if time and (hour := roles.get("hour")) and hour not in time:
        time.append(hour)
    if "value" in roles or chooser.table.headings:
        return chooser, time
    positions = shapes.trim_margins(chooser, time[0], account) if len(time) in (1, 2) else {}
    if not table.hints.export and shapes.is_wide(chooser, time):
        names = [*(options.covariates or ()), *(parse_rule(rule)[0] for rule in options.select)]
        beside = [chooser.pollutant(), chooser.end(time), chooser.choose("period"), *map(chooser.find, names)]
        kept = list(dict.fromkeys([*time, *filter(None, beside), *chooser.candidates("unit")]))
        chooser.table = shapes.melt_stations(chooser, kept, positions, account)
        chooser.options = replace(options, station=None)
    return chooser, time


def _station_column(chooser: Chooser, time: list[str], file: StationFile | None) -> str | None:
    """Return the column of IDs. With a file for each station, the file's name is all that says which."""
    table, column = chooser.table, chooser.choose("station")
    if (not column or table.headings == "station") and not chooser.positions() and table.hints.blocks > 1 and time:
        times = pd.DataFrame({"time": join_time(table, time), "station": table.text(column) if column else ""})
        if times.duplicated().mean() > 0.25:
            raise InputError(
                f"{table.name} has {table.hints.blocks} blocks under the same header, with the same times, and no "
                "column says whose each is. Add a column of station IDs, or save each block as a file of its own."
            )
    if column and not chooser.named("station") and "station" not in table.hints.roles:
        return _usable_ids(table, column, file if chooser.options.stations else None)
    if column or chooser.positions():
        return column
    table.frame["file name"] = table.constant(Path(table.name).name.split(".")[0])
    return "file name"


def _usable_ids(table: Table, best: str, file: StationFile | None) -> str:
    """Return the best column of IDs, unless it has many blanks or is not the station file's, and another will do."""
    others = [column for column in table.columns if column != best and rank(column, "station") in (0, 1, 2)]
    for column in [best, *sorted(others, key=lambda name: rank(name, "station") or 0)] if others else ():
        ids = table.text(column)
        if (ids == "").mean() <= 0.1 and (file is None or file.lists(ids.categories)):
            return column
    return best


def _warn_of_twins(table: Table, records: dict[str, Any], used: list[str], reading: Reading) -> None:
    """Name an unused column that tells apart the rows of one station and time. It may be that of the pollutants."""
    if not {"station", "time"} <= records.keys():
        return
    keys = [records[role].codes for role in ("station", "time", "instrument", "period") if role in records]
    rows = np.flatnonzero(keys[0] == keys[0][0])[:50_000]
    sample = pd.DataFrame({number: codes[rows] for number, codes in enumerate(keys)})
    if sample.duplicated().mean() < 0.25:
        return
    for column in (c for c in table.columns if c not in used and c not in reading.selected_columns()):
        cells = table.text(column)[rows]
        if len(labels := list(cells.unique())) <= 40 and not sample.assign(cell=cells).duplicated().any():
            reading.account.note(
                f"Rows of one station and time differ in column {column!r}, which has {listing(labels)}, and were "
                f"averaged. If they measure different things, give `select={f'{column}={labels[0]}'!r}`.",
                warn=True,
            )
            return


def _lacks_pollutant(chooser: Chooser, reading: Reading) -> bool:
    """Return whether a table has columns for other pollutants only, as one of an agency's stations may."""
    table, wanted = chooser.table, chooser.options.value
    if not (wanted and table.hints.export and is_pollutant(wanted)) or find_value(chooser, wanted):
        return False
    if "value" in table.hints.roles or any(rank(column, "value") in (0, 1) for column in table.columns):
        return False
    reading.unmet.append(f"{table.name} has no column {wanted!r} for `value`. {nearest(wanted, table.columns)}")
    reading.account.note(f"Left out {table.name}, which has no {wanted}.", warn=True)
    return True


def _usual_rules(chooser: Chooser, station: str | None, file: StationFile | None) -> tuple[str, ...]:
    """Return the network's rules that apply here too. Its choice of stations does not."""
    names = {rule: parse_rule(rule)[0] for rule in chooser.usual.select}
    columns = {rule: chooser.find(name) or (file and file.chooser.find(name)) for rule, name in names.items()}
    return tuple(
        rule for rule, column in columns.items() if column and rank(column, "station") is None and column != station
    )


def _take_hints(table: Table, reading: Reading) -> None:
    reading.aliases |= table.hints.aliases
    reading.utc |= table.hints.utc
    if table.hints.dayfirst is not None:
        reading.usual = replace(reading.usual, dayfirst=table.hints.dayfirst)


def _note_statistic(table: Table, labels: list[str], reading: Reading) -> None:
    """Note what a column's name, or the labels of its periods, say that the values are."""
    for label in labels:
        if is_running(label) and statistic_in(label) in (None, "mean"):
            reading.account.note(f"Values of {label!r} are running means, which blur one day into the next.", warn=True)
        elif statistic := statistic_in(label):
            reading.statistics.setdefault(statistic, f"{label!r} in {table.name}")


def read_places(chooser: Chooser, reading: Reading) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Return a table's positions as they are written, and the columns that hold them."""
    table, columns = chooser.table, chooser.positions()
    places = {}
    for role, column in columns.items():
        numbers = parse_numbers(table, column, chooser.options, reading.account, role)
        require_numbers(numbers, table, column)
        places[role] = numbers.plain()
    if "x" in columns:
        stated = table.units.get(columns["x"]) or columns["x"].lower().replace("_", " ").strip(")]").replace("(", " ")
        unit = stated.replace("[", " ").split()[-1]
        reading.xy_unit = {"km": "km", "m": "m", "metres": "m", "meters": "m"}.get(unit, reading.xy_unit)
        reading.crs = table.crs or reading.crs
    return places, columns


def read_covariates(chooser: Chooser, reading: Reading) -> tuple[dict[str, Any], list[str]]:
    """Return those of the wanted covariates that a table has, and the columns that hold them."""
    reading.columns += chooser.table.columns
    found = {name: column for name in reading.options.covariates or () if (column := chooser.find(name))}
    covariates = {
        PREFIX + reading.variable_name(name): read_covariate(
            chooser, column, reading.is_categorical(name), reading.account
        )
        for name, column in found.items()
    }
    return covariates, list(found.values())


def require_covariates(records: pd.DataFrame, reading: Reading) -> None:
    """Refuse to go on if a wanted covariate is in none of the tables."""
    for name in reading.options.covariates or ():
        if PREFIX + reading.variable_name(name) not in records:
            why = (
                "for `covariates`"
                if reading.like is None
                else "and the network has that covariate, so add the column or give it in `layers`"
            )
            raise InputError(f"{reading.source} has no column {name!r} {why}. {nearest(name, reading.columns)}")


def _record_choices(table: Table, used: dict[str, str], also: list[str], reading: Reading) -> None:
    reading.account.state("Columns", ", ".join(f"{role} = {column!r}" for role, column in used.items()))
    if unused := [column for column in table.columns if column not in (*used.values(), *also)]:
        reading.account.state("Unused columns", listing(unused, 30))
    reading.chosen |= {role: column for role, column in used.items() if hasattr(reading.options, role)}
