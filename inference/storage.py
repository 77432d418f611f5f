"""A fit as one NetCDF file: a group for each dataset, and the record as JSON in the root's attributes."""

import io
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from importlib.metadata import version
from numbers import Integral
from pathlib import Path
from typing import Any

import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import listing
from airkrige.base.runtime.executors import off_cluster
from airkrige.data.formats.atomic import atomic

# Format 2 adds covariates that count as distance, and any power. Format 3 adds "readings" and a secondary.
# In format 4, a network records its readings as they were measured, and D and E have a "calibration".
FORMAT_VERSION = 4
RECORD_ATTRIBUTE = "airkrige_record"
STACK_ATTRIBUTE, PERIOD_ATTRIBUTE = "airkrige_stack", "airkrige_period_coverage"
# The groups of a secondary's fit have this in front of their names.
SECONDARY = "secondary/"
_VERSION, _NAME = "airkrige_format", "airkrige_name"


@dataclass(frozen=True, kw_only=True)
class Record:
    """All that is saved beside a fit's arrays. A new field needs a default, so that earlier files still open."""

    name: str
    terms: list[dict[str, Any]]
    covariance: str
    trend: str
    own_mean: bool
    transform: str
    prior_set: str
    priors: dict[str, str]
    # The means and standard deviations of the coefficients' priors, if the coefficients can be integrated out.
    normal_beta: list[list[float]] | None
    solver: str
    largest_matrix: int
    sampler: str
    seed: int | None
    seconds: float
    problems: list[str]
    notes: list[str]
    versions: dict[str, str]
    # The fixed covariates that count as distance.
    similar: list[str] = field(default_factory=list)
    # The sd of the corrected likelihood's errors at fresh exact values; 0 if every likelihood was exact.
    likelihood_error: float = 0.0
    # The stations that a prediction conditions on, or 0 for all.
    neighbours: int = 0
    # The share of `period_stations` held-out stations whose mean over the period lay in its 95% interval.
    period_coverage: float | None = None
    period_stations: int = 0
    # The covariate that holds a secondary pollutant, and the fields of that pollutant's own record.
    secondary: str | None = None
    secondary_record: dict[str, Any] | None = None

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Record":
        """Ignore the fields of a later release. A field that changes what a file means comes with a new format."""
        return cls(**{each.name: stored[each.name] for each in fields(cls) if each.name in stored})


@cache
def package_versions() -> dict[str, str]:
    """Return the versions of the packages that a result depends on."""
    return {name: version(name) for name in ("airkrige", "pymc", "pytensor", "arviz", "numba", "numpy", "scipy")}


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
    """Replace by numbers the names that NetCDF may not allow, such as a covariate called "NO2 µg/m3"."""
    data = data.drop_encoding()
    for number, name in enumerate(map(str, list(data.data_vars))):
        if not (name.isascii() and name.isidentifier()):
            data[name].attrs[_NAME] = name
            data = data.rename({name: f"variable-{number}"})
    return data


def _decode(data: xr.Dataset) -> xr.Dataset:
    data = data.drop_encoding()
    return data.rename({name: data[name].attrs.pop(_NAME) for name in data.data_vars if _NAME in data[name].attrs})
