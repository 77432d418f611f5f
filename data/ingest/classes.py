"""Finding the stations' kinds and areas, and the indicative and primary instruments, in the columns of any table."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.names import listing, nearest
from airkrige.data.formats.cells import Table, where
from airkrige.data.ingest.columns import Chooser
from airkrige.data.ingest.request import Metadata, Request
from airkrige.data.ingest.selection import meeting
from airkrige.data.kinds import INDICATIVE, NAMED, TRAITS, classes_in
from airkrige.data.options import parse_rule
from airkrige.data.parsing.vocabulary import bare_key, rank

# A column with more labels than this holds names or addresses.
_MOST_LABELS = 40
_PRIMARY = re.compile(r"(is|naaqs)?primary(monitor|instrument)?")
_NAME = re.compile(
    r"(airqualitystation|(local)?site|stations?|location)?name|"
    r"(nom|nome|nombre|nazwa|denominazione)(de|du)?(station|site|stazione|estacion|stacji)?"
)


def _rule_columns(chooser: Chooser, station: str | None) -> dict[str, str]:
    """Return the column that each rule of `indicative` names, where the table has it."""
    rules = chooser.options.indicative or chooser.inherited.indicative
    names = {rule: parse_rule(rule, "indicative", "Type=sensor")[0] for rule in rules}
    found = {rule: chooser.find(name) or (name.lower() == "station" and station) for rule, name in names.items()}
    return {rule: column for rule, column in found.items() if column}


def note_labels(chooser: Chooser, station: str | None, metadata: Metadata) -> None:
    """Note what the rules of `indicative` could match, before any rows are left out."""
    for rule, column in _rule_columns(chooser, station).items():
        metadata.labels[rule].update(chooser.table.text(column).categories)


def read_classes(
    chooser: Chooser, station: str | pd.Categorical | None, others: Collection[str], stations: dict[str, set[str]]
) -> np.ndarray:
    """Add to the `stations` of each kind and area, and return which rows are of indicative instruments.

    `station` is the column of IDs, or each row's ID. The `others` are columns that have another use.
    """
    table = chooser.table
    indicative = np.full(len(table.frame), table.hints.indicative)
    for rule, column in _rule_columns(chooser, station if isinstance(station, str) else None).items():
        cells = table.text(column)
        indicative |= where(cells, meeting(rule, cells.categories).__contains__)
    for column in table.columns:
        if station is not None and column not in others and _NAME.fullmatch(bare_key(column)):
            _note_names(table.text(station) if isinstance(station, str) else station, table.text(column), stations)
        if column in others or not _may_hold_classes(table, column):
            continue
        cells = table.text(column)
        classes = classes_in(column, cells.categories)
        indicative |= where(cells, {label for label in classes if INDICATIVE in classes[label]}.__contains__)
        if classes and station is not None:
            ids = table.text(station) if isinstance(station, str) else station
            pairs = pd.DataFrame({"id": ids, "label": cells}).drop_duplicates().query("label != ''")
            # What changes at most stations, such as a mark of the rush hour, is no class of theirs.
            if 2 * pairs["id"].duplicated().sum() <= pairs["id"].nunique():
                for name, label in zip(pairs["id"], pairs["label"], strict=True):
                    for each in classes.get(label, set()) - {INDICATIVE}:
                        stations[each].add(name)
    return indicative


def read_primary(chooser: Chooser) -> np.ndarray:
    """Return which rows are of a site's primary instrument: by the rules of `primary`, or by a column that says so."""
    table, given = chooser.table, chooser.options.primary
    said = [f"{column}=y,yes,t,true,1" for column in table.columns if _PRIMARY.fullmatch(bare_key(column))]
    primary = np.zeros(len(table.frame), bool)
    for rule in given or chooser.inherited.primary or said:
        name = parse_rule(rule, "primary", "POC=1")[0]
        if column := chooser.require(name, "primary") if given else chooser.find(name):
            primary |= where(cells := table.text(column), meeting(rule, cells.categories).__contains__)
    return primary


def _note_names(ids: pd.Categorical, names: pd.Categorical, stations: dict[str, set[str]]) -> None:
    pairs = pd.DataFrame({"id": ids, "name": names}).drop_duplicates().query("name != ''")
    # A column that most stations share a label of names something else, such as the pollutant.
    if 2 * pairs["name"].nunique() > len(pairs):
        for station, name in pairs.to_numpy():
            stations[NAMED + name].update({station} - {name})


def _may_hold_classes(table: Table, column: str) -> bool:
    if rank(column, "station") is not None and bare_key(column) not in ("sensor", "monitor"):
        return False
    if pd.api.types.is_numeric_dtype(table.frame[column]) and not classes_in(column, ["0", "1"]):
        return False
    # The first rows rule out most columns, which is far quicker than to read them whole.
    return len(set(map(str, table.frame[column].iloc[:200]))) <= _MOST_LABELS and (
        len(table.text(column).categories) <= _MOST_LABELS
    )


def settle_indicative(records: pd.DataFrame, request: Request, metadata: Metadata) -> pd.DataFrame:
    """List the stations that have only indicative readings. At the others, such readings are for the model alone."""
    for rule in request.options.indicative:
        name, _, wanted = parse_rule(rule)
        if rule not in metadata.labels:
            raise InputError(
                f"{request.source} has no column {name!r} for `indicative`. {nearest(name, metadata.columns)}"
            )
        if not meeting(rule, metadata.labels[rule]):
            raise InputError(f"`indicative={rule!r}` matches no row. {nearest(wanted, sorted(metadata.labels[rule]))}")
    if "indicative" not in records:
        return records
    marked, ids, codes = (
        records["indicative"].to_numpy() > 0,
        records["station"].cat.categories,
        records["station"].cat.codes.to_numpy(),
    )
    present = records[[name for name in ("value", "low") if name in records]].notna().any(axis=1).to_numpy()
    some, others = (np.bincount(codes[rows], minlength=len(ids)) > 0 for rows in (marked, present & ~marked))
    metadata.classes[INDICATIVE].update(ids[some & ~others])
    if (some & others).any():
        request.account.note(
            f"At {listing(ids[some & others])}, the indicative readings inform a model, and only the others are judged."
        )
    return records.assign(unjudged=(marked & others[codes]) | (records.get("unjudged", 0) > 0))


def state_classes(classes: pd.DataFrame, request: Request) -> None:
    """Say in the account how many stations each class has."""
    request.account.facts.pop("Stations", None)
    for trait in TRAITS:
        if counts := [f"{count:,} {name}" for name, count in sorted(classes[trait].value_counts().items()) if name]:
            request.account.state("Stations", ", ".join(counts))
    if count := int(classes[INDICATIVE].sum()):
        request.account.state("Stations", f"{count:,} indicative, which decide no measured verdict")
