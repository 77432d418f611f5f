"""Writing tables in which users' text stays text."""

import os
import re

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.data.formats.atomic import atomic
from airkrige.data.layout import covariate_names

# Text that already starts with apostrophes gets one more, so that removing one always gives the original back.
_FORMULA = re.compile(r"'*[\s]*[=+\-@]|'*[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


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
    safe = pd.DataFrame({place: _as_written(column) for place, (_, column) in enumerate(frame.items())})
    with atomic(path) as scratch:
        header = [_cell(str(name)) for name in frame.columns]
        safe.to_csv(scratch, header=header, index=False, lineterminator="\n", encoding="utf-8")


def _cell(text: str) -> str:
    # The csv module leaves a lone carriage return unquoted, and what followed it would start a new row.
    return re.sub(r"\r\n?", "\n", protect(text))


def _as_written(column: pd.Series) -> np.ndarray | pd.api.extensions.ExtensionArray:
    if pd.api.types.is_numeric_dtype(column):
        return column.array
    codes, distinct = pd.factorize(column)
    if isinstance(distinct, pd.DatetimeIndex):
        daily = (distinct == distinct.normalize()).all()
        written = [time.date().isoformat() if daily else time.isoformat() for time in distinct]
    else:
        written = [_cell(item) if isinstance(item, str) else item for item in distinct]
    return np.array([*written, None], dtype=object)[codes]


def clean_table(network: xr.Dataset, cells: np.ndarray | None = None) -> pd.DataFrame:
    """Return a row for each of the `cells`, or else each usable value: station, time, x, y, value, the covariates."""
    station, time = np.nonzero((network["value"].notnull().to_numpy() if cells is None else cells).T)
    columns = {"station": network["station"].to_numpy()[station], "time": network["time"].to_numpy()[time]}
    for name in ["x", "y", "value", *covariate_names(network)]:
        values = network[name].to_numpy()
        columns[name] = values[time, station] if values.ndim == 2 else values[station]
    return pd.DataFrame(columns)
