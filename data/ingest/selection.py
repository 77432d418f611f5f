"""Keeping the rows that `select` and `value` ask for."""

from collections.abc import Sequence

import numpy as np

from airkrige.base.names import nearest
from airkrige.data.formats.cells import Table, where
from airkrige.data.ingest.columns import Chooser
from airkrige.data.ingest.pollutants import labels_for
from airkrige.data.ingest.state import Reading
from airkrige.data.ingest.station_file import StationFile
from airkrige.data.options import parse_rule


def select_rows(
    chooser: Chooser, rules: Sequence[str], station: str | None, file: StationFile | None, reading: Reading
) -> None:
    """Keep the rows that meet every rule. A rule's column may be the station file's."""
    for rule in rules:
        name, negated, wanted = parse_rule(rule)
        column, holder = chooser.find(name) or (station if name.lower() == "station" else None), chooser
        if column is None and file and station and (column := file.chooser.find(name)):
            holder = file.chooser
        column = column or chooser.require(name, "select")
        keys = {text.strip().casefold() for text in [wanted, *wanted.split(",")]}
        labels = list(holder.table.text(column).categories)
        kept = {label for label in labels if (label.casefold() in keys) != negated}
        listed = None if holder is chooser else file
        _keep(chooser.table, column, kept, station, listed, rule, reading, unlisted=negated)
        if chooser.table.frame.empty:
            reading.unmet.append(
                f"{reading.source}: `select={rule!r}` leaves no rows. {nearest(wanted, sorted(labels))}"
            )
            return


def select_pollutant(
    chooser: Chooser, wanted: str, station: str | None, file: StationFile | None, reading: Reading
) -> None:
    """Keep the rows of one pollutant, if they or the station file say which is whose."""
    holder = chooser if chooser.pollutant() or file is None else file.chooser
    if (column := holder.pollutant()) is None:
        return
    labels = list(holder.table.text(column).categories)
    kept = set(labels_for(wanted, labels, holder.table))
    if not kept and chooser.table.headings and (holder is not chooser or len(labels) == 1):
        # For a wide table, `value` is only a name.
        return
    _keep(chooser.table, column, kept, station, None if holder is chooser else file, f"`value={wanted!r}`", reading)
    if chooser.table.frame.empty:
        hint = nearest(wanted, [*sorted(labels), *chooser.table.columns])
        reading.unmet.append(f"{chooser.table.name} has no column or pollutant {wanted!r} for `value`. {hint}")


def _keep(
    table: Table,
    column: str,
    kept: set[str],
    station: str | None,
    file: StationFile | None,
    rule: str,
    reading: Reading,
    unlisted: bool = False,
) -> None:
    """Keep the rows whose cell is among `kept`, in their own column or in their station's rows of the file."""
    if file is None or station is None:
        rows = where(table.text(column), kept.__contains__)
    else:
        ids = table.text(station)
        file.wanted &= where(file.table.text(column), kept.__contains__)
        owner = file.match(list(ids.categories), station, table.hints.aliases)
        absent = ~np.isin(np.arange(len(ids.categories)), owner)[ids.codes]
        rows = np.isin(np.arange(len(ids.categories)), owner[file.wanted])[ids.codes] | absent
        if not unlisted:
            reading.account.drop(absent.sum(), f"their station is not in {file.table.name}, so {rule} cannot apply")
            table.keep(~absent)
            rows = rows[~absent]
    reading.account.drop((~rows).sum(), f"not selected by {rule}", warn=False)
    table.keep(rows)
