"""The file that lists the stations or sensors, and finding the readings' stations in it."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.names import listing
from airkrige.data.formats.cells import Table
from airkrige.data.formats.sources import expand
from airkrige.data.ingest.columns import Chooser
from airkrige.data.ingest.request import Request
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.tables import load_tables
from airkrige.data.parsing.vocabulary import rank


def loose_id(name: str) -> str:
    """Return an ID without what spreadsheets and agencies change: case, leading zeros and a country prefix."""
    return re.sub(r"^[A-Z]{2}/|\.0$", "", name).casefold().lstrip("0")


class StationFile:
    """A station file, which is read when first needed. `column` is the one in which the IDs were last found."""

    def __init__(self, path: str, request: Request) -> None:
        self.path = path
        self.request = request
        self.column = ""
        self._cells: dict[str, tuple[pd.Categorical, list[str]]] = {}

    @cached_property
    def table(self) -> Table:
        given, inherited = self.request.options, self.request.inherited
        # Options that describe the layout of the readings' file say nothing of this one.
        options = replace(
            given,
            header_line=None,
            separator=None,
            sheet=given.stations_sheet or inherited.stations_sheet,
            encoding=given.stations_encoding or inherited.stations_encoding or given.encoding,
        )
        parts = expand(self.path)
        try:
            tables = [t for part in parts for t in load_tables(part, options, self.request.account, positions=True)]
        except InputError as error:
            advice = re.sub(r"`(encoding|sheet)`", r"`stations_\1`", str(error))
            advice = re.sub(
                r"(?i)give (its )?`(separator|header_line)`[^.]*", "save it as plain CSV with a header", advice
            )
            raise InputError(advice) from error
        if len(tables) > 1:
            raise InputError(f"`stations` takes one table, and {self.path} has {len(tables)}. Join them into one file.")
        return tables[0]

    @cached_property
    def chooser(self) -> Chooser:
        return Chooser(self.table, ReadOptions())

    @cached_property
    def wanted(self) -> np.ndarray:
        """The mask of the rows that meet the selection."""
        return np.ones(len(self.table.frame), dtype=bool)

    @cached_property
    def _ids(self) -> set[str]:
        columns = [c for c in self.table.columns if rank(c, "station") is not None] or self.table.columns[:1]
        return {loose_id(text) for column in columns for text in self.table.text(column).categories if text}

    def lists(self, ids: Iterable[str]) -> bool:
        """Return whether any of these is in a column of IDs."""
        return not self._ids.isdisjoint(map(loose_id, filter(None, ids)))

    def match(self, ids: list[str], heading: str | None, aliases: Mapping[str, str]) -> np.ndarray:
        """Return for each row the place of its station among `ids`, or -1. `heading` is the IDs' own column."""
        same = self.chooser.find(heading) if heading else None
        first = self.column or same or self.chooser.choose("station") or self.table.columns[0]
        # A column of row numbers can match numeric IDs by chance, so the one with the right name goes first.
        column, owner = first, self._owners(first, ids, aliases)
        if (owner < 0).all() and not self.column:
            owners = {name: self._owners(name, ids, aliases) for name in self.table.columns}
            column = max(owners, key=lambda name: (len(set(owners[name]) - {-1}), rank(name, "station") is not None))
            owner = owners[column]
        column, owner = column if (owner >= 0).any() else first, self._with_former_ids(owner, ids)
        if (owner >= 0).any():
            self.column = column
        return owner

    def _with_former_ids(self, owner: np.ndarray, ids: list[str]) -> np.ndarray:
        table = self.table
        for column in filter(re.compile(r"(?i)(old|former|previous|stary)\b").match, table.columns):
            lost = {name: number for number, name in enumerate(ids) if number not in owner}
            for row, text in enumerate(table.text(column)):
                if owner[row] < 0 and (former := [name for name in re.split(r",\s*", text) if name in lost]):
                    owner[row] = lost[former[0]]
                    self.request.account.note(f"{table.name}: found some stations by their IDs in {column!r}.")
        return owner

    def require(self, ids: list[str], heading: str | None, aliases: Mapping[str, str]) -> np.ndarray:
        """As `match`, but refuse a file that lists none of the stations."""
        self.column = ""
        table, owner = self.table, self.match(ids, heading, aliases)
        if not self.column:
            first = self.chooser.choose("station") or table.columns[0]
            message = (
                f"{table.name} lists none of the stations {listing(ids, 4)}. Its column {first!r} has "
                f"{listing(table.text(first).categories, 4)}. "
            )
            if heading == "file name":
                message += "No column of IDs was found in the readings, so each file's name was taken. "
            message += "Use the same IDs in both files, and check which column of the readings `station` should name."
            if not "".join(ids).isascii():
                message += " If names are garbled, give `encoding` or `stations_encoding`."
            raise InputError(message)
        return owner

    def _owners(self, column: str, ids: list[str], aliases: Mapping[str, str]) -> np.ndarray:
        if column not in self._cells:
            cells = self.table.text(column)
            self._cells[column] = cells, [loose_id(text) if text else "\n" for text in cells.categories]
        cells, keys = self._cells[column]
        exact = {name: number for number, name in enumerate(ids)}
        unlisted = {name: number for name, number in exact.items() if name not in cells.categories}
        near = {loose_id(aliases.get(name, name)): number for name, number in unlisted.items()}
        near |= {loose_id(name): number for name, number in unlisted.items()}
        owners = [exact.get(text, near.get(key, -1)) for text, key in zip(cells.categories, keys, strict=True)]
        return np.array(owners)[cells.codes]
