"""From tables to records: one frame with a row a reading, in our own column names.

Its columns are `source` and `row`, which say where the row came from; `station`; `time`, still as text; `ending`;
and, where the tables have them, `value`, `instrument`, `period`, `end`, positions and covariates. `low`, `high`,
`unverified`, `indicative`, `primary`, `hours` (as `check --out` lists them), `unmodelled` (no model takes the reading)
and `unjudged` (no verdict does) are there only if some row needs them, and are NaN or "" in the rows of other tables.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing, name_key, nearest
from airkrige.data.account import Account
from airkrige.data.exports.clean import CLEAN_COLUMNS, MARKS, hours_of
from airkrige.data.formats.cells import Table, place_of, recode, where
from airkrige.data.ingest import shapes
from airkrige.data.ingest.classes import note_labels, read_classes, read_primary
from airkrige.data.ingest.columns import Chooser
from airkrige.data.ingest.mixtures import refuse_labelled_mixture
from airkrige.data.ingest.request import ALL_END, PREFIX, UNKNOWN, Metadata, Request
from airkrige.data.ingest.selection import find_value, note_pollutant, select_pollutant, select_rows, value_column
from airkrige.data.ingest.station_file import StationFile
from airkrige.data.ingest.values import read_values, refuse_unread_flags
from airkrige.data.options import parse_rule
from airkrige.data.parsing.dates import join_time
from airkrige.data.parsing.melting import melt_hours
from airkrige.data.parsing.numbers import NUMBER, OTHER, parse_numbers, require_numbers
from airkrige.data.parsing.vocabulary import is_pollutant, is_running, rank, statistic_in
from airkrige.data.units import conversion, heading_unit

_NO_CLASS = ("NA", "N/A", "#N/A", "n/a", "NaN", "nan", "NULL", "null", "n.d.", "-999", "-9999")


def extract(table: Table, file: StationFile | None, request: Request, metadata: Metadata) -> pd.DataFrame:
    """Return the records of one table, and add to the `metadata`. A table with nothing that was asked for has none."""
    account = request.account
    account.state("Read", f"{request.alias or table.name} ({counted(len(table.frame), 'row')})")
    chooser, time = _to_long(table, request)
    table = chooser.table
    if not request.options.stations and chooser.positions():
        file = None
    station = _station_column(chooser, time, file)
    labelled = bool(chooser.pollutant() or (file and file.chooser.pollutant()))
    if _lacks_pollutant(chooser, bool(table.hints.export) or (request.like is None and not chooser.pollutant())):
        asked = str(request.options.value)
        cause = f"{table.name} has no column {asked!r} for `value`. {nearest(asked, table.columns)}"
        metadata.why_empty = metadata.why_empty or cause
        account.note(f"Left out {table.name}, which has no {asked}.", warn=True)
        return pd.DataFrame()
    value, wanted = value_column(chooser, request, time, labelled)
    rules = request.options.select or (_inherited_rules(chooser, station, file) if value else ())
    note_labels(chooser, station, metadata)
    cause = select_rows(chooser, rules, station, file, request)
    if wanted and not table.frame.empty:
        cause = select_pollutant(chooser, wanted, station, file, request)
    if table.hints.filter_rows and not table.frame.empty:
        table.hints.filter_rows()
    if table.frame.empty:
        metadata.why_empty = metadata.why_empty or cause
        return pd.DataFrame()
    metadata.utc |= table.hints.utc or any(re.search(r"(?i)(utc|gmt)[)\]]?$", column) for column in time)
    metadata.aliases |= table.hints.aliases
    if table.hints.dayfirst is not None:
        metadata.dayfirst = table.hints.dayfirst
    used = {"station": station, "time": ",".join(time), "value": value, "end": chooser.end(time)}
    used |= {role: chooser.choose(role) for role in ("instrument", "period")}
    ending = ALL_END if table.hints.days_end else chooser.marks_end(time)
    records: dict[str, Any] = {
        "source": table.constant(f"{table.name}, {table.row_word}"),
        "row": table.frame.index.to_numpy(dtype=np.int32),
        "ending": np.full(len(table.frame), UNKNOWN if ending is None else ending, dtype=np.int8),
    }
    records |= {role: table.text(c) for role in ("station", "instrument", "period", "end") if (c := used[role])}
    if time:
        records["time"] = join_time(table, time)
    if value:
        used |= note_pollutant(chooser, value, wanted, request, metadata)
        for label in [value, *(records["period"].categories if "period" in records else [])]:
            if not is_running(label) and (statistic := statistic_in(label)):
                metadata.statistics.setdefault(statistic, f"{label!r} in {table.name}")
        if is_running(value):
            records["period"] = table.constant(value)
        readings, units, consulted = read_values(chooser, value, account)
        records |= readings
        if hours := table.hints.roles.get("hours"):
            # A verdict takes the hours, and not the value that was worked out from them.
            records["hours"] = hours_of(table, hours, np.asarray(records["value"], float))
            records["unjudged"] = (records["hours"] != "") & np.isnan(records.get("low", np.nan))
        metadata.units |= dict.fromkeys(sorted(units), table.name)
        used |= consulted
    places, place_columns = read_places(chooser, account, metadata)
    used |= place_columns
    if request.options.covariates is None and request.like is None and table.columns[:5] == CLEAN_COLUMNS:
        # In a table that `airkrige check` wrote, every further column is a covariate.
        metadata.chosen["covariates"] = tuple(c for c in table.columns[5:] if c not in (*used.values(), *MARKS))
        request = request.with_options(covariates=metadata.chosen["covariates"])
    covariates, covariate_columns = read_covariates(chooser, request, metadata)
    if value in covariate_columns:
        raise InputError(f"{table.name}: {value!r} is the value, so it cannot be a covariate. Leave it out.")
    chosen = {role: column for role, column in used.items() if column}
    taken = [*chosen.values(), *time, *covariate_columns]
    if value:
        others = [*time, *(column for role, column in chosen.items() if role not in ("flag", "instrument"))]
        if (indicative := read_classes(chooser, station, others, metadata.classes)).any():
            records["indicative"] = indicative
        if (primary := read_primary(chooser)).any():
            records["primary"] = primary
        # An agency's own labels are dealt with, and so are those that the user has listed.
        listed = {
            chooser.find(name)
            for name, negated, _ in map(parse_rule, (*rules, *request.options.indicative, *request.options.primary))
            if not negated
        }
        spare = [column for column in table.columns if column not in (*taken, *listed)]
        if "flag" not in chosen:
            refuse_unread_flags(chooser, value, [*taken, *filter(None, listed)])
        known = table.hints.export or refuse_labelled_mixture(table, records | places, spare) or listed - {station}
        metadata.unnamed |= not (known or labelled or rank(value, "value") in (2, 3))
    account.state("Columns", ", ".join(f"{role} = {column!r}" for role, column in chosen.items()))
    if unused := [column for column in table.columns if column not in (*taken, *MARKS)]:
        account.state("Unused columns", listing(unused, 30))
    # The option `end` is a date, and not the column of ends.
    metadata.chosen |= {role: c for role, c in chosen.items() if role != "end" and hasattr(request.options, role)}
    return pd.DataFrame(records | places | covariates, copy=False)


def _to_long(table: Table, request: Request) -> tuple[Chooser, list[str]]:
    """Return a chooser for the table in long form, and its time columns."""
    options, account = request.options, request.account
    chooser = Chooser(shapes.melt_dates(table, account), options, request.inherited)
    for first, second in (("x", "y"), ("lon", "lat")):
        # The names of positions may be those in the station file.
        if options.stations and not chooser.find(getattr(options, first) or ""):
            unset: dict[str, Any] = {first: None, second: None}
            chooser.options = replace(chooser.options, **unset)
    if options.layout != "wide":
        chooser.table = melt_hours(chooser.table, account)
    roles = chooser.table.hints.roles
    time = ["time"] if chooser.table.headings == "time" else chooser.time()
    if not time and request.like is None:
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
        chooser.options = replace(chooser.options, station=None)
    return chooser, time


def _station_column(chooser: Chooser, time: list[str], file: StationFile | None) -> str | None:
    """Return the column of IDs. A table with neither IDs nor positions is one station, named after its file."""
    table, column = chooser.table, chooser.choose("station")
    if (not column or table.headings == "station") and not chooser.positions() and table.hints.blocks > 1 and time:
        times = pd.DataFrame({"time": join_time(table, time), "station": table.text(column) if column else ""})
        if times.duplicated().mean() > 0.25:
            raise InputError(
                f"{table.name} has {table.hints.blocks} blocks under the same header, with the same times, and no "
                "column says whose each is. Add a column of station IDs, or save each block as a file of its own."
            )
    stem = re.sub(r"(?i)(\.[a-z]\w*)??(\.(gz|bz2|xz))?$", "", Path(table.name).name, count=1)
    if file and "." in stem and not file.lists([stem]) and file.lists([stem.split(".")[0]]):
        stem = stem.split(".")[0]  # As in Bexley.2024.csv.
    if column and not chooser.named("station") and "station" not in table.hints.roles:
        column = _usable_ids(table, column, file if chooser.options.stations else None)
        # An agency's file of one station may be listed under the file's name, and not the agency's own.
        own = table.text(column).categories if file and table.hints.export and not table.hints.aliases else ()
        if not (file and len(own) == 1 and file.lists([stem]) and not file.lists(own)):
            return column
    elif column or chooser.positions():
        return column
    table.frame["file name"] = table.constant(stem)
    return "file name"


def _usable_ids(table: Table, best: str, file: StationFile | None) -> str:
    """Return the first column of IDs, from `best` on, that has few blanks and matches the station file."""
    others = [column for column in table.columns if column != best and rank(column, "station") in (0, 1, 2)]
    for column in [best, *sorted(others, key=lambda name: rank(name, "station") or 0)] if others else ():
        ids = table.text(column)
        if (ids == "").mean() <= 0.1 and (file is None or file.lists(ids.categories)):
            return column
    return best


def _lacks_pollutant(chooser: Chooser, may_lack: bool) -> bool:
    """Return whether a table has columns for other pollutants only, as the file of one station may."""
    table, wanted = chooser.table, chooser.options.value
    if not (may_lack and wanted and is_pollutant(wanted)) or "value" in table.hints.roles:
        return False
    ranks = {rank(column, "value") for column in table.columns}
    return bool(table.hints.export or ranks & {2, 3}) and not ranks & {0, 1} and not find_value(chooser, wanted)


def _inherited_rules(chooser: Chooser, station: str | None, file: StationFile | None) -> tuple[str, ...]:
    """Return the network's rules that apply here too. Its choice of stations does not."""
    names = {rule: parse_rule(rule)[0] for rule in chooser.inherited.select}
    columns = {rule: chooser.find(name) or (file and file.chooser.find(name)) for rule, name in names.items()}
    return tuple(
        rule for rule, column in columns.items() if column and rank(column, "station") is None and column != station
    )


def read_places(chooser: Chooser, account: Account, metadata: Metadata) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Return a table's positions as they are written, and the columns that hold them."""
    table, columns = chooser.table, chooser.positions()
    places = {}
    for role, column in columns.items():
        numbers = parse_numbers(table, column, chooser.options, account, role)
        require_numbers(numbers, table, column)
        places[role] = numbers.plain()
    if "x" in columns:
        stated = table.units.get(columns["x"]) or columns["x"].lower().replace("_", " ").strip(")]").replace("(", " ")
        unit = stated.replace("[", " ").split()[-1]
        metadata.xy_unit = {"km": "km", "m": "m", "metres": "m", "meters": "m"}.get(unit, metadata.xy_unit)
        metadata.crs = table.crs or metadata.crs
    return places, columns


def read_covariates(chooser: Chooser, request: Request, metadata: Metadata) -> tuple[dict[str, Any], list[str]]:
    """Return those of the wanted covariates that a table has, and the columns that hold them."""
    metadata.columns += chooser.table.columns
    found = {name: column for name in request.options.covariates or () if (column := chooser.find(name))}
    covariates, table = {}, chooser.table
    for wanted, column in found.items():
        name = request.variable_name(wanted)
        covariates[PREFIX + name] = cells = _read_covariate(
            chooser, column, request.is_categorical(wanted), request.account
        )
        if isinstance(cells, np.ndarray) and (unit := table.units.get(column) or heading_unit(column)):
            ours = request.units.setdefault(
                name, unit if request.like is None else request.like[name].attrs.get("units", "")
            )
            if change := conversion(unit, ours, f"{column!r} in {table.name}"):
                covariates[PREFIX + name] = cells * change[0] + change[1]
                request.account.note(f"Covariate {name!r} was converted from {unit} to {ours}.")
    return covariates, list(found.values())


def require_covariates(records: pd.DataFrame, request: Request, metadata: Metadata) -> None:
    """Refuse to go on if a wanted covariate is in none of the tables."""
    for name in request.options.covariates or ():
        if PREFIX + request.variable_name(name) not in records:
            why = (
                "for `covariates`"
                if request.like is None
                else "and the network has that covariate, so add the column or give it in `layers`"
            )
            raise InputError(f"{request.source} has no column {name!r} {why}. {nearest(name, metadata.columns)}")


def _read_covariate(
    chooser: Chooser, column: str, categorical: bool | None, account: Account
) -> np.ndarray | pd.Categorical:
    """Return a column as numbers or as classes. If `categorical` is None, the cells decide."""
    table, options = chooser.table, chooser.options
    if categorical is None and name_key(column) in map(name_key, options.categorical):
        categorical = True
    if not categorical:
        numbers = parse_numbers(table, column, options, account)
        if categorical is False or (numbers.kinds == OTHER).sum() <= (numbers.kinds == NUMBER).sum():
            require_numbers(numbers, table, column, f", or `categorical={column!r}` if the column holds classes")
            return numbers.plain()
    cells = table.text(column)
    return recode(cells.codes, ["" if text in (*_NO_CLASS, *options.missing) else text for text in cells.categories])


def concatenate(frames: list[pd.DataFrame], request: Request, metadata: Metadata) -> pd.DataFrame:
    """Return the records as one frame, without those that lack a station or a time. Empty the list, to free memory."""
    frames[:] = [frame for frame in frames if not frame.empty]
    if not frames:
        raise InputError(metadata.why_empty) if metadata.why_empty else no_values(request)
    names = dict.fromkeys(name for frame in frames for name in frame)
    records = (
        frames[0]
        if len(frames) == 1
        else pd.DataFrame({n: _concatenated(frames, n, request) for n in names}, copy=False)
    )
    frames.clear()
    for name in ("station", "time"):
        if name in records:
            records = _drop_blank(records, name, request)
    return records


def no_values(request: Request) -> InputError:
    """Return the error for a source of which nothing is left."""
    reasons = "; ".join(f"{count:,} {reason}" for reason, count in request.account.set_aside.items())
    return InputError(
        f"{request.source} has no usable value. {f'Set aside: {reasons}.' if reasons else 'Check `value`.'}"
    )


def _concatenated(frames: list[pd.DataFrame], name: str, request: Request) -> np.ndarray | pd.Categorical:
    having = [frame for frame in frames if name in frame]
    lacking = [frame for frame in frames if name not in frame]
    if lacking and (name in ("station", "time") or (name.startswith(PREFIX) and request.like is None)):
        raise InputError(
            f"{_file(lacking[0])} has no column for {name.removeprefix(PREFIX)!r}, though {_file(having[0])} has. "
            "Give the files the same columns."
        )
    texts = [frame for frame in having if isinstance(frame[name].dtype, pd.CategoricalDtype)]
    if not texts:
        return np.concatenate([frame[name] if name in frame else np.full(len(frame), np.nan) for frame in frames])
    if len(texts) < len(having):
        covariate = name.removeprefix(PREFIX)
        raise InputError(
            f"Covariate {covariate!r} holds text in {_file(texts[0])} and numbers in another file. "
            f"Correct it, or give `categorical={covariate!r}`."
        )
    return union_categoricals(
        [frame[name].array if name in frame else recode(np.zeros(len(frame), int), [""]) for frame in frames]
    )


def _file(frame: pd.DataFrame) -> str:
    return str(frame["source"].iloc[0]).rpartition(",")[0]


def _drop_blank(records: pd.DataFrame, name: str, request: Request) -> pd.DataFrame:
    blank = where(records[name].array, lambda text: not text)
    if not blank.any():
        return records
    lost = blank & records["value"].notna().to_numpy() if "value" in records else blank
    if lost.sum() > max(1, len(records) / 10) or blank.all():
        raise InputError(
            f"{place_of(records, blank)}: the {name} is empty, as on {counted(int(blank.sum()), 'row')} in all. "
            "If the cells were merged or left blank to mean the same as above, fill them in."
        )
    request.account.drop(lost.sum(), f"the row has no {name}")
    return records[~blank]
