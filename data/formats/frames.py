"""Sources whose columns already have names and types: DataFrames, Datasets, Parquet, NetCDF and R's files."""

import io
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from pyarrow import parquet

from airkrige.base.errors import InputError, ignore_warnings
from airkrige.base.names import listing, nearest
from airkrige.data.account import Account
from airkrige.data.formats.cells import Table, damaged
from airkrige.data.formats.size import require_rows
from airkrige.data.layout import as_floats

# The library that reads each kind of NetCDF, by the file's first four bytes.
NETCDF_ENGINES = {b"\x89HDF": "h5netcdf", b"CDF\x01": "scipy", b"CDF\x02": "scipy"}


def read_parquet(raw: bytes, name: str) -> pd.DataFrame:
    """Return the table in a Parquet file, with its text as categories."""
    try:
        about = parquet.read_metadata(pa.BufferReader(raw))
        require_rows(about.num_rows, name)
        texts = [f.name for f in about.schema.to_arrow_schema() if f.type in (pa.string(), pa.large_string())]
        content = parquet.ParquetFile(pa.BufferReader(raw), read_dictionary=texts).read(use_threads=False)
    except (OSError, pa.ArrowInvalid) as error:
        raise damaged(name, "Parquet") from error
    for index, field in enumerate(content.schema):
        if pa.types.is_decimal(field.type):
            # By way of text, which rounds to the nearest float as a direct cast does not.
            floats = [chunk.cast(pa.string()).cast(pa.float64()) for chunk in content[index].chunks]
            content = content.set_column(index, field.name, pa.chunked_array(floats, pa.float64()))
    return content.to_pandas(date_as_object=False, split_blocks=True, self_destruct=True, use_threads=False)


def read_netcdf(raw: bytes, name: str) -> xr.Dataset:
    """Return the content of a NetCDF file."""
    try:
        with xr.open_dataset(io.BytesIO(raw), engine=NETCDF_ENGINES[raw[:4]]) as dataset:
            require_rows(max((variable.size for variable in dataset.variables.values()), default=0), name, "cells")
            return dataset.load().assign_attrs(source=name)
    except InputError:
        raise
    except (OSError, ValueError, IndexError, TypeError) as error:
        raise damaged(name, "NetCDF") from error


def read_r(raw: bytes, name: str, sheet: str | None, account: Account) -> pd.DataFrame:
    """Return the data frame in an .rds file. From an .RData file, return the one named `sheet`, or the longest."""
    import rdata

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "POSIXct": _r_times, "Date": _r_dates}
    try:
        # It warns of each class that it reads as a plainer one, such as a tibble.
        with ignore_warnings("Missing constructor|Unknown encoding"):
            parsed = rdata.parser.parse_data(raw, extension=".rda" if raw.startswith(b"RDX") else ".rds")
            content = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    except (ValueError, IndexError, KeyError, TypeError, AssertionError, NotImplementedError) as error:
        raise damaged(name, "an R data file") from error
    objects = content if isinstance(content, dict) else {name: content}
    tables = {str(key): table for key, table in objects.items() if isinstance(table, pd.DataFrame)}
    if not tables:
        raise InputError(f"{name} holds no data frame. Save one with saveRDS, or write it as CSV.")
    title = sheet or max(tables, key=lambda key: len(tables[key]))
    if title not in tables:
        raise InputError(f"{name} has no data frame {title!r} for `sheet`. {nearest(title, tables)}")
    if sheet:
        account.state("Sheet", f"{title!r} of {name}")
    if others := listing(other for other in tables if other != title):
        account.note(f"{name}: read the data frame {title!r}, not {others}. See `sheet`.", warn=not sheet)
    return tables[title]


def _r_times(seconds: np.ndarray, attributes: Mapping[str, Any]) -> pd.api.extensions.ExtensionArray:
    times = pd.to_datetime(as_floats(seconds), unit="s", utc=True)
    return times.tz_convert(str(next(iter(attributes.get("tzone", ())), "")) or "UTC").array


def _r_dates(days: np.ndarray, _: Mapping[str, Any]) -> pd.api.extensions.ExtensionArray:
    return pd.to_datetime(as_floats(days), unit="D").array


def from_frame(frame: pd.DataFrame, name: str) -> Table:
    """Return a DataFrame as a table. A named index, or one of times, becomes columns."""
    require_rows(len(frame), name)
    if frame.empty:
        raise InputError(f"{name} has no rows of data. Check how it was made.")
    index = frame.index
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and index.name is None:
        frame = frame.rename_axis("time")
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    table = Table(name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))
    table.name_columns([label[-1] or label[0] if isinstance(label, tuple) else label for label in frame.columns])
    return table


def from_dataset(dataset: xr.Dataset, name: str) -> Table:
    """Return a Dataset on (time, station) as a table with a row for each cell."""
    if not dataset.dims:
        raise InputError(f"{name} holds no readings on (time, station). Give a Dataset of monitoring data.")
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    dims = max(
        (v.dims for key, v in dataset.data_vars.items() if key not in bounds), key=len, default=tuple(dataset.dims)
    )
    if len(dims) > 2 and sum(dataset.sizes[dim] > 1 for dim in dims) > 2:
        raise InputError(f"{name} is on {dims}, which is a grid. Readings must be on (time, station).")
    dataset = dataset.drop_dims([dim for dim in dataset.dims if dim not in dims])
    require_rows(math.prod(dataset.sizes.values()), name, "cells")
    frame = dataset.to_dataframe().reset_index()
    # A dimension without labels becomes a column of 0, 1, 2..., which must not be taken for the real station IDs.
    if any(
        re.search("stat|staz|site|stn|location|monitor|sensor|^(id|code|name)$", str(key), re.I)
        for key in dataset.variables
    ):
        frame = frame.drop(columns=[dim for dim in dims if dim not in dataset.variables])
    for key, variable in dataset.variables.items():
        if variable.attrs.get("cf_role") == "timeseries_id":
            frame["station"] = frame.pop(key)
    table = from_frame(frame, name)
    table.crs = str(dataset.attrs.get("crs", ""))
    table.units = {str(key): str(v.attrs["units"]) for key, v in dataset.variables.items() if "units" in v.attrs}
    if dataset.attrs.get("units"):
        table.units.setdefault("value", str(dataset.attrs["units"]))
    return table
