"""Writing tables in which users' text stays text."""

import os
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from airkrige.data.formats.atomic import atomic
from airkrige.data.layout import covariate_names

# Text that already starts with apostrophes gets one more, so that removing one always gives the original back.
_FORMULA = re.compile(r"'*[\s]*[=+\-@]|'*[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_ROWS_AT_ONCE = 2**18


def protect(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def unprotect(text: str) -> str:
    """Undo `protect`."""
    return text[1:] if text.startswith("'") and protect(text[1:]) == text else text


def write_table(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as UTF-8 CSV, whole or not at all, with ISO times and no live formulas.

    A named index is written as the first columns, and an unnamed one is left out.
    """
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(drop=all(name in frame.columns for name in frame.index.names))
    with atomic(path) as scratch, scratch.open("wb") as file:
        file.write(",".join(_cell(str(name)) for name in frame.columns).encode() + b"\n")
        columns = [_as_arrow(column) for _, column in frame.items()]
        for start in range(0, len(frame), _ROWS_AT_ONCE):
            cells = [_as_text(column[start : start + _ROWS_AT_ONCE]) for column in columns]
            rows = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
            file.write("\n".join(rows.to_pylist()).encode() + b"\n")


def _cell(text: str) -> str:
    # Some readers take a lone carriage return for the end of a row, even in quotes.
    text = re.sub(r"\r\n?", "\n", protect(text)).replace('"', '""')
    return f'"{text}"' if re.search('[",\n]', text) else text


def _as_arrow(column: pd.Series) -> pa.Array:
    """Return floats as they are, and anything else as codes for its distinct cells."""
    if pd.api.types.is_float_dtype(column):
        return pa.array(column)
    codes, distinct = pd.factorize(column)
    if isinstance(distinct, pd.DatetimeIndex):
        daily = (distinct == distinct.normalize()).all()
        distinct = [time.date().isoformat() if daily else time.isoformat() for time in distinct]
    written = pa.array([_cell(str(item)) for item in distinct], pa.string())
    return pa.DictionaryArray.from_arrays(codes, written, mask=codes < 0)


def _as_text(cells: pa.Array) -> pa.Array:
    """Spell cells, several times as fast as pandas does. A whole float keeps its point, and so its type."""
    texts = cells.cast(pa.string())
    is_whole = pc.and_(pc.ascii_is_decimal(pc.ascii_ltrim(texts, "-")), pa.types.is_floating(cells.type))
    return pc.if_else(is_whole, pc.binary_join_element_wise(texts, ".0", ""), texts)


def clean_table(network: xr.Dataset, cells: np.ndarray | None = None) -> pd.DataFrame:
    """Return a row for each of the `cells`, or else each usable value: station, time, x, y, value, the covariates."""
    station, time = np.nonzero((network["value"].notnull().to_numpy() if cells is None else cells).T)
    columns = {"station": network["station"].to_numpy()[station], "time": network["time"].to_numpy()[time]}
    for name in ["x", "y", "value", *covariate_names(network)]:
        values = network[name].to_numpy()
        columns[name] = values[time, station] if values.ndim == 2 else values[station]
    return pd.DataFrame(columns)
