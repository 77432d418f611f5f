"""A fit as one NetCDF file: a group for each dataset, and the record as JSON in the root's attributes."""

import io
import os
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import listing
from airkrige.data.formats.atomic import atomic
from airkrige.inference.runtime.executors import off_cluster

# Format 2 adds covariates that count as distance, and any power. Format 3 adds the group "readings".
FORMAT_VERSION = 3
RECORD_ATTRIBUTE = "airkrige_record"
_VERSION, _NAME = "airkrige_format", "airkrige_name"


def write_tree(path: str | os.PathLike[str], groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> None:
    """Write groups atomically. A group's name may be a path, such as "member_0/posterior"."""
    root = xr.Dataset(attrs={_VERSION: FORMAT_VERSION, **attrs})
    tree = xr.DataTree.from_dict({"/": root, **{name: _encode(data) for name, data in groups.items()}})
    with atomic(path) as scratch, off_cluster():
        # HDF5 can crash the interpreter when a write fails, so the file is made in memory first.
        tree.to_netcdf(memory := io.BytesIO(), engine="h5netcdf")
        scratch.write_bytes(memory.getvalue())


def read_tree(path: str | os.PathLike[str]) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Read what `write_tree` wrote, wholly into memory."""
    if not Path(path).is_file():
        beside = sorted(map(str, Path(path).parent.parent.glob("*/fit.nc")))
        cure = f"one of {listing(beside)}" if beside else "the fit.nc that `airkrige fit` or `fit.save` wrote"
        raise InputError(f"{path}: there is no such file. Give {cure}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is not a saved fit, or is damaged ({error}). Fit the model again.") from None
    if not isinstance(tree.attrs.get(_VERSION), Integral):
        raise InputError(f"{path} is NetCDF, but not a saved fit. Give the fit.nc that `airkrige fit` wrote.")
    if tree.attrs[_VERSION] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {tree.attrs[_VERSION]}, and this airkrige reads up to {FORMAT_VERSION}. "
            "Upgrade airkrige."
        )
    groups = {node.path[1:]: _decode(node.to_dataset()) for node in tree.descendants if node.has_data}
    return groups, {str(name): value for name, value in tree.attrs.items()}


def _encode(data: xr.Dataset) -> xr.Dataset:
    """Number the variables whose names NetCDF may not hold, such as a covariate in µg/m3."""
    data = data.drop_encoding()
    for number, name in enumerate(map(str, list(data.data_vars))):
        if not (name.isascii() and name.isidentifier()):
            data[name].attrs[_NAME] = name
            data = data.rename({name: f"variable-{number}"})
    return data


def _decode(data: xr.Dataset) -> xr.Dataset:
    data = data.drop_encoding()
    return data.rename({name: data[name].attrs.pop(_NAME) for name in data.data_vars if _NAME in data[name].attrs})
