"""Deciding which column holds what."""

import re
from dataclasses import dataclass, field

import numpy as np

from airkrige.base.errors import InputError
from airkrige.base.names import listing, name_key, nearest
from airkrige.data.exports.clean import CLEAN_COLUMNS
from airkrige.data.formats.cells import Table, cell_text
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.dates import looks_like_date
from airkrige.data.parsing.vocabulary import bare_key, is_pollutant, pollutant_named, rank, words

_START = re.compile(r"(?i)start|begin|from|d[eé]but|inizio|inicio|date[ _]?on$")
_END = re.compile(r"(?i:(\b|_)(end|ending|to|fin)(\b|_))|(?<=[a-z])(End|Ending|To)(?![a-z])")


@dataclass
class Chooser:
    """Finds a table's columns: those that the user named, else those that the network was read with, else by name."""

    table: Table
    options: ReadOptions
    inherited: ReadOptions = field(default_factory=ReadOptions)

    def find(self, wanted: str) -> str | None:
        """Return the column of that name, give or take case, spaces and a bracketed unit."""
        for key in (str, name_key, bare_key):
            matches = [column for column in self.table.columns if key(column) and key(column) == key(wanted)]
            # Without its point PM1.0 would be PM10, and without its brackets any "Particles (PM10)" would be any other.
            matches = [c for c in matches if len({pollutant_named(c), pollutant_named(wanted)} - {""}) < 2]
            if len(matches) > 1:
                raise InputError(
                    f"{self.table.name}: {wanted!r} may be any of {listing(matches)}. Give the exact name."
                )
            if matches:
                return self._unrepeated(matches[0])
        return None

    def require(self, wanted: str, option: str) -> str:
        """Return the column that an option names."""
        column = self.find(wanted)
        if column is None:
            hint = nearest(wanted, self.table.columns)
            raise InputError(f"{self.table.name} has no column {wanted!r} for `{option}`. {hint}")
        return column

    def named(self, role: str) -> str | None:
        """Return the column that the user named for a role, now or when the network was read."""
        given, inherited = getattr(self.options, role, None), getattr(self.inherited, role, None)
        if given is not None and given != inherited:
            return self.require(given, role)
        return self.find(inherited) if inherited else None

    def is_covariate(self, column: str) -> bool:
        """Return whether the user asked for a column as a covariate, so that it can have no other role."""
        return bare_key(column) in map(bare_key, self.options.covariates or ())

    def candidates(self, role: str) -> list[str]:
        """Return the columns whose names fit a role best."""
        ranks = {c: place for c in self.table.columns if (place := rank(c, role)) is not None}
        if role in self.table.hints.roles:
            return list(filter(None, [self.table.hints.roles[role]]))
        if role in ("value", "hour", "flag", "unit", "instrument"):
            ranks = {column: place for column, place in ranks.items() if not self.is_covariate(column)}
        return [c for c, place in ranks.items() if place == min(ranks.values()) and c not in self.table.repeats]

    def choose(self, role: str) -> str | None:
        """Return the one column for a role, if there is one."""
        if column := self.named(role):
            return column
        found = self.candidates(role)
        if role in found:
            found = [role]
        if len(found) > 1 and role in ("value", "x", "y", "lon", "lat"):
            raise InputError(f"{self.table.name}: the {role} may be any of {listing(found)}. Choose with `{role}`.")
        return self._unrepeated(found[0]) if found else None

    def beside(self, value: str, role: str) -> str | None:
        """Return a value's own column for a role: "PM10_flag" for "PM10", or the next of several named "Status"."""
        table, keys = self.table, list(filter(None, [name_key(value), bare_key(value)]))
        for key in keys:
            for column in table.columns:
                if key in name_key(column) and rank(name_key(column).replace(key, ""), role) is not None:
                    return column
        following = table.columns[table.columns.index(value) + 1 :]
        for column in following[:2]:
            name = table.repeats.get(column, column)
            if name not in table.repeats.values():
                break
            if rank(name, role) is not None:
                return column
        return None

    def positions(self) -> dict[str, str]:
        """Return the columns of x and y, of lon and lat, or of all four."""
        pairs = [("x", "y"), ("lon", "lat")]
        found: dict[str, str] = {}
        for pair in [pair for pair in pairs if self.named(pair[0])] or pairs:
            first, second = (self.choose(role) for role in pair)
            if first and second:
                found |= {pair[0]: first, pair[1]: second}
        return found

    def time(self) -> list[str]:
        """Return the columns that make up the time, in the order in which to join them."""
        given, inherited = self.options.time, self.inherited.time
        if given is not None and given != inherited:
            whole = given if given in self.table.columns else None
            return [whole] if whole else [self.require(part.strip(), "time") for part in given.split(",")]
        if inherited and all(known := [self.find(part) for part in inherited.split(",")]):
            return [column for column in known if column]
        if self.table.columns[:5] == CLEAN_COLUMNS:
            return ["time"]
        date = self.choose("time")
        local = [c for c in self.table.columns if re.search(r"local|\bls?t\b", words(c)) and not _END.search(c)]
        if not (date and date in local) and "time" not in self.table.hints.roles:
            # Days are local ones, wherever a table also has UTC.
            date = next((column for column in local if self._holds_dates(column, bare=False)), date)
        parts = [column for role in ("year", "month", "day") if (column := self.choose(role))]
        if len(parts) < 3 or (date and self._holds_dates(date)):
            if date is None or not self._holds_dates(date):
                # A spreadsheet's serial numbers count as dates only under a name that says so.
                date = next((c for c in self.table.columns if self._holds_dates(c, bare=False)), date)
            parts = [date] if date else []
        clocks = [c for c in self.candidates("hour") if c not in parts and not self._holds_dates(c)]
        # Under any name, a column of 01:00, 02:00 and so on is the clock.
        clocks = clocks or [c for c in self.table.columns if len(parts) == 1 and self._holds_clocks(c)]
        clocks.sort(key=lambda column: "local" not in column.lower())
        has_clock = len(parts) == 1 and any(":" in text and "T00:00:00" not in text for text in self._sample(parts[0]))
        return parts + clocks[:1] if parts and not has_clock else parts

    def marks_end(self, time: list[str]) -> bool | None:
        """Return whether the times are the ends of their periods, if the agency or the column's name says."""
        if time and (_END.search(time[-1]) or rank(time[-1], "end") is not None):
            return True
        return False if time and _START.search(time[-1]) else self.table.hints.hour_ending

    def end(self, time: list[str]) -> str | None:
        """Return the column that says when each period ends, if the time says when it starts."""
        found = self.candidates("end") if len(time) == 1 and _START.search(time[0]) else []
        return self._unrepeated(found[0]) if found and self._holds_dates(found[0]) else None

    def pollutant(self) -> str | None:
        """Return the column that says what each row measures, known by its name or by its cells."""
        if found := self.candidates("pollutant"):
            return found[0]
        for column in self.table.frame.select_dtypes(exclude="number").columns:
            if rank(column, "value") is None and rank(column, "station") is None:
                cells = self._sample(column, 200)
                named = [text for text in cells if not text[0].isdigit() and is_pollutant(text)]
                # A lone "CO" or "NO" is as likely a state or an answer.
                lone = len(named) == len(cells) and len("".join(named)) > 2
                if lone or (len(named) >= len(cells) / 4 and (len(named) > 2 or any(len(text) > 2 for text in named))):
                    return column
        return None

    def _sample(self, column: str, size: int = 40) -> set[str]:
        cells = self.table.frame[column]
        picked = np.r_[: min(size // 2, len(cells)), 0 : len(cells) : max(2 * len(cells) // size, 1)]
        return {cell_text(cell) for cell in cells.array[picked]} - {""}

    def _holds_dates(self, column: str, bare: bool = True) -> bool:
        texts = self._sample(column)
        dates = [
            t for t in texts if looks_like_date(t) and (bare or not t.replace(".", "", 1).replace(",", "").isdigit())
        ]
        return len(dates) > len(texts) / 2

    def _holds_clocks(self, column: str) -> bool:
        texts = self._sample(column)
        return len(texts) > 2 and all(re.fullmatch(r"\d\d?:[0-5]0(:00)?|\d\d?:[14]5(:00)?", text) for text in texts)

    def _unrepeated(self, column: str) -> str:
        for copy, original in self.table.repeats.items():
            table = self.table
            if original == column and copy in table.frame and list(table.text(copy)) != list(table.text(column)):
                raise InputError(f"{table.name} has two different columns named {column!r}. Rename one.")
        return column
