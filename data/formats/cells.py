"""A table as found in its source, before any cell is interpreted."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from airkrige.base.errors import InputError
from airkrige.base.names import name_key
from airkrige.data.formats.writing import unprotect

TEXT = pd.StringDtype("pyarrow")
_BLANKS = " \t\r\n\u00a0\u202f\u2009\u200b\ufeff"
# Terminal colours, control characters and zero-width marks, which make one name look like two.
_UNSEEN = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\u200b\ufeff]")
_WRAPPED = re.compile(r'=?"([^"]*)"')


@dataclass
class Hints:
    """What is known of a table beyond its cells, chiefly from the agency that wrote it. The user's options come first.

    Attributes
    ----------
    export
        Name of the agency's export, if one was recognised.
    roles
        The column for a role, such as "station" or "flag", or None where no column may take it.
    pollutants
        The pollutant that a code, or a column's name, stands for.
    flags
        Whether a flag means valid.
    unverified
        The flags of valid readings that are not yet verified.
    preliminary, indicative
        Whether every reading is unverified, or from an indicative instrument.
    ignored
        Columns that look like flags of validity and are not.
    aliases
        Another ID by which a station file may list a station.
    dayfirst, hour_ending
        As the options of those names.
    days_end
        Whether daily values are stamped at their end, as the hours are.
    utc
        Whether times that have no offset are in UTC.
    filter_rows
        Removes the rows that should not count. It is called after the user's selection.
    coverage
        The share of its day that each row covers, once the rows are filtered.
    blocks
        How many times the header occurs.
    """

    export: str = ""
    roles: dict[str, str | None] = field(default_factory=dict)
    pollutants: dict[str, str] = field(default_factory=dict)
    flags: dict[str, bool] = field(default_factory=dict)
    unverified: Sequence[str] = ()
    preliminary: bool = False
    indicative: bool = False
    ignored: Sequence[str] = ()
    aliases: dict[str, str] = field(default_factory=dict)
    dayfirst: bool | None = None
    hour_ending: bool | None = None
    days_end: bool = False
    utc: bool = False
    filter_rows: Callable[[], None] | None = None
    coverage: np.ndarray | None = None
    blocks: int = 1


@dataclass
class Table:
    """Named columns, indexed by the line or row numbers that the user sees.

    `units` holds the units that the source gives apart from its column names. `repeats` maps the names made up for
    repeated columns to the originals. In a table that was wide, `headings` names the column that has the old headings.
    """

    name: str
    frame: pd.DataFrame
    row_word: str = "row"
    separator: str = ""
    crs: str = ""
    headings: str = ""
    units: dict[str, str] = field(default_factory=dict)
    repeats: dict[str, str] = field(default_factory=dict)
    hints: Hints = field(default_factory=Hints)

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    def named(self, *names: str) -> str:
        """Return the first column with one of these names, whatever its case and punctuation, or ""."""
        keys = set(map(name_key, names))
        return next((column for column in self.columns if name_key(column) in keys), "")

    def place(self, rows: np.ndarray) -> str:
        """Name the first of the rows that a mask marks."""
        return f"{self.name}, {self.row_word} {self.frame.index[np.argmax(rows)]}"

    def text(self, column: str) -> pd.Categorical:
        """Return a column as trimmed text, with "" where it is empty."""
        cells = as_text(self.frame[column])
        return recode(cells.codes, [self._original(text) for text in cells.categories])

    def rewrite(self, column: str, change: Callable[[str], str]) -> pd.Categorical:
        """Return a column with a function applied to the text of each cell."""
        cells = self.text(column)
        return recode(cells.codes, [change(text) for text in cells.categories])

    def constant(self, text: str) -> pd.Categorical:
        """Return a column that has one text in every row."""
        return recode(np.zeros(len(self.frame), dtype=np.int8), [text])

    def keep(self, rows: np.ndarray) -> None:
        """Remove the rows that a mask does not mark."""
        if not rows.all():
            self.frame = self.frame[rows].copy(deep=False)

    def _original(self, text: str) -> str:
        """Undo the protection that our own CSV files give to text that looks like a formula."""
        return unprotect(text) if self.separator else text

    def name_columns(self, header: list[str]) -> None:
        """Give the columns these names, made unique."""
        names: dict[str, None] = {}
        for number, cell in enumerate(header, 1):
            name = " ".join(self._original(cell_text(cell)).split()) or f"column {number}"
            if name in names:
                self.repeats[f"{name} #{number}"] = name
                name = f"{name} #{number}"
            names[name] = None
        self.frame.columns = list(names)


@dataclass
class Text:
    """A text file whose separator and header are still to be found, as blocks of whole lines of UTF-8."""

    name: str
    blocks: Iterator[bytes]


@dataclass
class Workbook:
    """The cells of each sheet that has any, as text."""

    name: str
    sheets: dict[str, list[list[str]]]


def damaged(name: str, kind: str) -> InputError:
    """Return the error for a file that starts as its format should, but cannot be read."""
    return InputError(f"{name} looks like {kind}, but is damaged or cut short. Download or export it again.")


def cell_text(cell: object) -> str:
    """Return a cell as text, without padding or the wrappers that keep text as text in a spreadsheet."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        text = cell.strip(_BLANKS)
        if not (text.isascii() and text.isprintable()):
            text = unicodedata.normalize("NFC", _UNSEEN.sub("", text).replace("\u00a0", " ")).strip(_BLANKS)
        if text.endswith('"') and (wrapped := _WRAPPED.fullmatch(text)):
            text = wrapped[1].strip(_BLANKS)
        return text
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else str(int(cell)) if float(cell).is_integer() else str(cell)
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return str(cell)


def number_text(cell: object) -> str:
    """Return a cell as text. A stored 1.234 gets a fourth decimal, so that it cannot be taken for 1234."""
    text = cell if isinstance(cell, str) else cell_text(cell)
    return text + "0" if not isinstance(cell, str) and re.match(r"[+-]?[1-9]\d{0,2}\.\d{3}$", text) else text


def as_text(column: pd.Series) -> pd.Categorical:
    """Return a column as text. Each distinct cell is converted only once."""
    codes, distinct = _factorize(column)
    return recode(codes, [*map(cell_text, distinct.tolist()), ""])


def _factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return each cell's number, or -1 if it is empty, and the distinct cells. Some of those may be unused."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.codes, column.array.categories
    try:
        return pd.factorize(column)
    except TypeError:
        return pd.factorize(column.map(str))


def distinct_texts(column: pd.Series) -> tuple[np.ndarray, pa.Array]:
    """Return each cell's number and the distinct cells as they are written, for work on many of them at once."""
    codes, distinct = _factorize(column)
    if not isinstance(distinct.dtype, pd.StringDtype):
        distinct = pd.Index([number_text(cell) for cell in distinct.tolist()], dtype=TEXT)
    texts = pa.array(distinct.array, pa.large_string())
    parts = texts.chunks if isinstance(texts, pa.ChunkedArray) else [texts]
    texts = pa.concat_arrays([*parts, pa.array([""], pa.large_string())])
    used = np.zeros(len(texts), dtype=bool)
    used[codes] = True
    return (np.cumsum(used, dtype=np.int32) - 1)[codes], texts.filter(used)


def concat_columns(columns: Sequence[pd.Series]) -> pd.api.extensions.ExtensionArray:
    """Return columns as one: numbers if they all are, and otherwise text that holds each distinct cell once."""
    if all(pd.api.types.is_numeric_dtype(column) for column in columns):
        return pd.concat(columns, ignore_index=True).array
    parts = [distinct_texts(column) for column in columns]
    merged = pa.concat_arrays([texts for _, texts in parts]).dictionary_encode()
    kind = np.min_scalar_type(-len(merged.dictionary) - 2)
    numbers = np.split(merged.indices.to_numpy().astype(kind), np.cumsum([len(texts) for _, texts in parts]))
    codes = np.concatenate([own[codes] for own, (codes, _) in zip(numbers, parts, strict=False)])
    return pd.Categorical.from_codes(codes, pd.Index(pd.array(merged.dictionary, dtype=TEXT)), validate=False)


def combine(first: pd.Categorical, second: pd.Categorical, join: Callable[[str, str], str]) -> pd.Categorical:
    """Return a function of the texts of two columns, worked out once for each distinct pair."""
    size = len(second.categories)
    codes, pairs = pd.factorize(first.codes.astype(np.int64) * size + second.codes)
    return recode(codes, list(map(join, first.categories[pairs // size], second.categories[pairs % size])))


def recode(codes: np.ndarray, texts: list[str]) -> pd.Categorical:
    """Return `texts[codes]`, where texts may repeat."""
    unused = np.ones(len(texts), dtype=bool)
    unused[codes] = False
    labels = np.array(texts, dtype=object)
    labels[unused] = None
    merged, distinct = pd.factorize(labels)
    return pd.Categorical.from_codes(merged.astype(np.int32)[codes], categories=pd.Index(distinct, dtype=object))


def in_use(column: pd.Series) -> pd.Categorical:
    """Return a column of text without its unused categories. Pandas' own method is slower, as it sorts the rows."""
    return recode(column.cat.codes.to_numpy(), list(column.cat.categories))


def where(cells: pd.Categorical, test: Callable[[str], object]) -> np.ndarray:
    """Return the mask of the cells that pass a test, which is a function of their text."""
    return np.array([bool(test(text)) for text in cells.categories], dtype=bool)[cells.codes]


def place_of(records: pd.DataFrame, rows: np.ndarray) -> str:
    """Name the file and line of the first of the records that a mask marks."""
    first = int(np.argmax(rows))
    return f"{records['source'].iloc[first]} {records['row'].iloc[first]}"


def text_frame(rows: Sequence[Sequence[str]], numbers: Sequence[int], width: int) -> pd.DataFrame:
    """Return rows of text as a frame, cut or padded to one width."""
    cells = [[*row[:width], *[""] * (width - len(row))] for row in rows]
    return pd.DataFrame(cells, index=numbers, columns=range(width), dtype=TEXT)
