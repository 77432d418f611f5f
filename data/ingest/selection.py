"""Finding the rows and the column that `select` and `value` ask for, and refusing a mixture of pollutants."""

from collections.abc import Iterable, Sequence

import numpy as np

from airkrige.base.errors import InputError
from airkrige.base.names import listing, name_key, nearest
from airkrige.data.formats.cells import Table, where
from airkrige.data.ingest.columns import Chooser
from airkrige.data.ingest.request import Metadata, Request
from airkrige.data.ingest.station_file import StationFile
from airkrige.data.options import ReadOptions, parse_rule
from airkrige.data.parsing.vocabulary import (
    bare_key,
    is_other_thing,
    is_pollutant,
    looks_like_flag,
    pollutant_in,
    pollutant_named,
    rank,
    split_annotation,
    unit_in,
    without_method,
)


def select_rows(
    chooser: Chooser, rules: Sequence[str], station: str | None, file: StationFile | None, request: Request
) -> str:
    """Keep the rows that meet every rule. A rule's column may be the station file's. If none is left, say why."""
    for rule in rules:
        name, negated, wanted = parse_rule(rule)
        column, holder = chooser.find(name) or (station if name.lower() == "station" else None), chooser
        if column is None and file and station and (column := file.chooser.find(name)):
            holder = file.chooser
        column = column or chooser.require(name, "select")
        labels = list(holder.table.text(column).categories)
        kept = meeting(rule, labels)
        listed = None if holder is chooser else file
        _keep(chooser.table, column, kept, station, listed, rule, request, unlisted=negated)
        if chooser.table.frame.empty:
            hint = "It takes whole values, with no wildcards. " if "*" in wanted else ""
            return f"{request.source}: `select={rule!r}` leaves no rows. {hint}{nearest(wanted, sorted(labels))}"
    return ""


def meeting(rule: str, labels: Iterable[str]) -> set[str]:
    """Return the labels that meet a rule such as "Site!=A,B"."""
    _, negated, wanted = parse_rule(rule)
    keys = {text.strip().casefold() for text in [wanted, *wanted.split(",")]}
    return {label for label in labels if (label.casefold() in keys) != negated}


def select_pollutant(
    chooser: Chooser, wanted: str, station: str | None, file: StationFile | None, request: Request
) -> str:
    """Keep the rows of one pollutant, if the table or the station file labels them. If none is left, say why."""
    holder = chooser if chooser.pollutant() or file is None else file.chooser
    if (column := holder.pollutant()) is None:
        return ""
    labels = list(holder.table.text(column).categories)
    kept = set(labels_for(wanted, labels, holder.table))
    if not kept and chooser.table.headings and (holder is not chooser or len(labels) == 1):
        # For a wide table, `value` is only a name.
        return ""
    _keep(chooser.table, column, kept, station, None if holder is chooser else file, f"`value={wanted!r}`", request)
    if not chooser.table.frame.empty:
        return ""
    hint = nearest(wanted, [*sorted(labels), *chooser.table.columns])
    return f"{chooser.table.name} has no column or pollutant {wanted!r} for `value`. {hint}"


def _keep(
    table: Table,
    column: str,
    kept: set[str],
    station: str | None,
    file: StationFile | None,
    rule: str,
    request: Request,
    unlisted: bool = False,
) -> None:
    """Keep the rows whose `column` is in `kept`. With a `file`, the column is looked up there by station."""
    if file is None or station is None:
        rows = where(table.text(column), kept.__contains__)
    else:
        ids = table.text(station)
        file.wanted &= where(file.table.text(column), kept.__contains__)
        owner = file.match(list(ids.categories), station, table.hints.aliases)
        absent = ~np.isin(np.arange(len(ids.categories)), owner)[ids.codes]
        rows = np.isin(np.arange(len(ids.categories)), owner[file.wanted])[ids.codes] | absent
        if not unlisted:
            request.account.drop(absent.sum(), f"their station is not in {file.table.name}, so {rule} cannot apply")
            table.keep(~absent)
            rows = rows[~absent]
    request.account.drop((~rows).sum(), f"not selected by {rule}", warn=False)
    table.keep(rows)


def _meant(table: Table, text: str) -> str:
    """Return the usual name of the pollutant that a table means by a heading or a cell, or ""."""
    return table.hints.pollutants.get(text) or pollutant_named(text)


def labels_for(wanted: str, labels: Iterable[str], table: Table) -> list[str]:
    """Return the labels that are spelt as `wanted`, or failing that, all that name the same pollutant."""
    labels = list(labels)
    if not is_pollutant(wanted) or split_annotation(wanted)[1]:
        return [label for label in labels if name_key(label) == name_key(wanted)]
    alike = [label for label in labels if _meant(table, label) == pollutant_named(wanted)]
    return [label for label in alike if bare_key(label) == bare_key(wanted)] or alike


def find_value(chooser: Chooser, wanted: str) -> str | None:
    """Return the column of that name, or the one that holds that pollutant."""
    if column := chooser.find(wanted):
        return column
    found = labels_for(wanted, _pollutant_columns(chooser), chooser.table)
    # Beside OZONE, a column such as OZONE_Measured says something about it.
    found = [c for c in found if not any(bare_key(c).startswith(k) for k in set(map(bare_key, found)) - {bare_key(c)})]
    if len(found) > 1:
        raise InputError(f"{chooser.table.name}: {wanted} may be any of {listing(found)}. Give `value` the exact name.")
    return chooser.find(found[0]) if found else None


def _pollutant_columns(chooser: Chooser) -> list[str]:
    table = chooser.table
    named = [column for column in table.columns if column in table.hints.pollutants or rank(column, "value") in (2, 3)]
    return [column for column in named if column not in table.repeats and not chooser.is_covariate(column)]


def value_column(chooser: Chooser, request: Request, time: list[str], labelled: bool) -> tuple[str | None, str | None]:
    """Return the column of concentrations, and the pollutant to look for in the rows if `value` did not name a column.

    `labelled` says whether rows are labelled with their pollutant, here or in the station file.
    """
    wanted = chooser.options.value
    if request.like is not None and wanted in (None, chooser.inherited.value):
        return _sites_column(chooser, str(request.like.attrs["value_name"]), labelled) if time else (None, None)
    if wanted and (column := find_value(chooser, wanted)):
        return column, None
    if wanted and not labelled and chooser.table.hints.roles.get("value") != "value":
        chooser.require(wanted, "value")
    return _obvious_column(chooser, request, time), wanted


def _sites_column(chooser: Chooser, name: str, labelled: bool) -> tuple[str | None, str | None]:
    # Another pollutant must not be taken for the network's just because it is the only one here.
    table, ours = chooser.table, ("", pollutant_named(name))
    generic = [c for c in chooser.candidates("value") if name == "value" or _meant(table, c) in ours]
    column = chooser.named("value") or find_value(chooser, name) or next(iter(generic), None)
    rows = chooser.pollutant() if labelled else None
    return column, name if rows and labels_for(name, table.text(rows).categories, table) else None


def _obvious_column(chooser: Chooser, request: Request, time: list[str]) -> str:
    table = chooser.table
    if column := table.hints.roles.get("value"):
        return column
    unasked = Chooser(table, ReadOptions(covariates=chooser.options.covariates))
    if not any(rank(column, "value") in (0, 1) for column in unasked.candidates("value")):
        measured = _measured_columns(unasked)
        if len(measured) > 1:
            raise InputError(f"{table.name}: the value may be any of {listing(measured, 20)}. Choose with `value`.")
    if column := unasked.choose("value") or Chooser(table, ReadOptions()).choose("value"):
        return column
    taken = {*time, chooser.choose("station"), *chooser.positions().values()}
    taken |= set(map(chooser.find, request.options.covariates or ()))
    left = [column for column in table.columns if column not in taken and not column.startswith("column ")]
    if not left:
        raise InputError(f"{table.name} has no column left to hold the concentrations. Add one, or give `value`.")
    if len(left) > 1:
        raise InputError(
            f"{table.name}: name the column of concentrations with `value`. There are: {listing(left, 20)}."
        )
    request.account.note(
        f"{table.name}: took {left[0]!r}, the only column left, for the value. See `value`.", warn=True
    )
    return left[0]


def _measured_columns(chooser: Chooser) -> list[str]:
    """Return the columns that hold different pollutants, going by their names or by their units."""
    table, named = chooser.table, _pollutant_columns(chooser)
    by_unit = [
        column
        for column in table.columns
        if unit_in(f"{column} {table.units.get(column, '')}")
        and column not in (*named, *table.repeats)
        and not chooser.is_covariate(column)
        and not looks_like_flag(column)
    ]
    kinds = {_meant(table, column) or column for column in named + by_unit}
    return [column for column in table.columns if column in named + by_unit] if len(kinds) > 1 else []


def note_pollutant(
    chooser: Chooser, value: str, wanted: str | None, request: Request, metadata: Metadata
) -> dict[str, str]:
    """Note what a table measures, and refuse a mixture. Return the column that says so, by role."""
    # Beside a column named for its pollutant, "pollutant" is something else, such as the one that sets an index.
    table, column = chooser.table, None if rank(value, "value") == 2 else chooser.pollutant()
    labels = [text for text in table.text(column).categories if text] if column else []
    if column and column not in map(chooser.find, request.selected_columns()):
        require_one(table, column, labels)
    if rank(value, "value") in (0, 1) or value == table.hints.roles.get("value"):
        name = pollutant_in(value) or (short_name(table, *labels) if labels else wanted)
    else:
        name = short_name(table, value)
    for said in filter(None, (wanted if not labels else None, name)):
        metadata.pollutants.setdefault(said, table.name)
    return {"pollutant": column} if column else {}


def require_one(table: Table, column: str, labels: list[str]) -> None:
    """Refuse labels that name more than one pollutant. A method after the name makes no difference."""
    if len({(without_method(label), _meant(table, label) or name_key(label)) for label in labels}) > 1:
        names = sorted(labels)
        meant = [
            f"{name} ({table.hints.pollutants[name]})" if table.hints.pollutants.get(name) else name for name in names
        ]
        rule, pollutant = f"{column}={names[0]}", _meant(table, names[0]) or names[0]
        raise InputError(
            f"{table.name} mixes pollutants: column {column!r} has {listing(meant, 20)}. Choose one, as in "
            f"`select={rule!r}` or `value={pollutant!r}`."
        )


def short_name(table: Table, label: str, *others: str) -> str:
    """Return what to call a pollutant: its label if that is short and plain, or else its usual name."""
    if is_other_thing(label):
        return label
    name = split_annotation(label)[0]
    shared = all(bare_key(other) == bare_key(label) for other in others)
    return name if shared and len(name) <= 12 and pollutant_in(name) else _meant(table, label) or name
