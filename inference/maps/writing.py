"""Maps as files that a GIS places correctly."""

import io
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.coordinates.projection import km_per_unit, parse_crs
from airkrige.data.coordinates.steps import format_time, parse_step
from airkrige.data.formats.atomic import atomic
from airkrige.data.grids.axes import Axes, to_km
from airkrige.data.grids.files import gis_library
from airkrige.inference.maps.figures import DAILY
from airkrige.inference.maps.labels import own_unit
from airkrige.inference.maps.results import axes_of, periods_of
from airkrige.inference.runtime.executors import off_cluster

_TIME_UNITS = "hours since 1970-01-01"
_PERIOD_METHODS = {"period_mean": "mean", "population_mean": "mean", "days_above": "sum", "steps_above": "sum"}


def save_map(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a map, whole or not at all, with x and y in the unit of its coordinate system, usually metres.

    Parameters
    ----------
    result
        What `Predictive.map` returned, or some of its variables and dates.
    path
        Ends in .nc for CF NetCDF, or in .tif for a GeoTIFF. That has a named band for each variable and each of its
        dates or years, so select those that are wanted first.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".nc", ".tif", ".tiff"):
        raise InputError(f"{path}: a map is saved as .nc or .tif. For a picture, use plots.map_sheet.")
    result = _in_own_unit(result)
    # HDF5 can crash the interpreter when a write fails, so a file is made in memory first.
    write_bytes(path, _netcdf(result) if suffix == ".nc" else _geotiff(result))


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a file atomically."""
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def geopackage(table: pd.DataFrame, areas: Iterable[shapely.Geometry], crs: str, layer: str = "zones") -> bytes:
    """Return a GeoPackage of a table, with an area for each row, which is given in the km of `crs`."""
    placed = shapely.transform(list(areas), lambda points: points / km_per_unit(crs))
    gis_library("pyogrio", "A GeoPackage").raw.write(
        content := io.BytesIO(),
        shapely.to_wkb(placed),
        [table[name].to_numpy(None if table[name].dtype.kind in "biuf" else object) for name in table],
        list(table),
        layer=layer,
        driver="GPKG",
        geometry_type="MultiPolygon",
        promote_to_multi=True,
        crs=parse_crs(crs).to_wkt(),
        layer_metadata={
            key: str(table.attrs[key]) for key in ("model", "period", "rule", "notes") if table.attrs.get(key)
        },
    )
    return content.getvalue()


def require_geotiff(axes: Axes) -> None:
    """Refuse what cannot become a GeoTIFF."""
    gis_library("rasterio", "A GeoTIFF")
    if not axes.crs:
        raise InputError(
            "A GeoTIFF needs a coordinate system, and the fit has none. Fit with a `crs`, or keep to NetCDF."
        )
    for axis in (axes.x, axes.y):
        even = np.linspace(axis[0], axis[-1], len(axis))
        if len(axis) < 2 or np.abs(axis - even).max() > 0.01 * abs(even[1] - even[0]):
            raise InputError(
                "A GeoTIFF needs two or more evenly spaced rows and columns. Keep to NetCDF for this grid."
            )


def _in_own_unit(result: xr.Dataset) -> xr.Dataset:
    """Convert x and y to the coordinate system's unit, since versions of GDAL disagree on how to read any other."""
    axes = axes_of(result)
    if not axes.crs or axes.unit in (None, own_unit(axes.crs)):
        return result
    for name in "xy":
        values = to_km(result[name].values, axes.unit, axes.crs) * (1 / km_per_unit(axes.crs))
        result = result.assign_coords({name: (name, values, result[name].attrs | {"units": own_unit(axes.crs)})})
    return result


def _with_time_bounds(result: xr.Dataset) -> xr.Dataset:
    """Say, as CF does, what span each value stands for. A period's figures get the coordinate `period_time`.

    This is done when a map is saved, so that it is right for whichever dates and years were selected.
    """
    result = result.drop_vars(["time_bounds", "period_time", "period_time_bounds"], errors="ignore").copy()
    if "step" not in result.attrs:
        return result
    step, spans = parse_step(result.attrs["step"]).to_timedelta64(), {}
    if "time" in result.coords:
        spans["time"] = np.stack([result.time.values, result.time.values + step], -1)
    if periods := periods_of(result):
        ends = np.array([[period.first, period.last + step] for period in periods])
        spans["period_time"], dims = (ends, ("year",)) if "year" in result.dims else (ends[0], ())
        attrs = {"standard_name": "time", "long_name": "Start of the period"}
        result = result.assign_coords(period_time=(dims, spans["period_time"][..., 0], attrs))
    for name, span in spans.items():
        result[f"{name}_bounds"] = (*result[name].dims, "bound"), span
        if span.ndim > 1:
            result[name].attrs["bounds"] = f"{name}_bounds"
        else:  # CF allows bounds on a scalar, but the IOOS checker refuses them.
            result[f"{name}_bounds"].attrs["long_name"] = f"Start and end of the span that {name} stands for"
    within = "mean" if result.attrs.get("daily_statistic", "mean") == "mean" else "maximum"
    for key, variable in result.data_vars.items():
        base = re.sub(r"^(station|zone)_|_(lower|upper)$", "", str(key))
        daily, place = base in DAILY, "area: point " if "x" in variable.dims else ""
        method = _PERIOD_METHODS.get(base)
        if daily and "time" in spans:
            variable.attrs["cell_methods"] = f"{place}time: {within}"
        elif method and "period_time" in spans:
            variable.attrs["cell_methods"] = f"{place}period_time: {method}"
        timed = base.startswith(("prob_break", "prob_mean", "share_", "people_", "percentile")) or method
        own = ["time"] if daily and "time" in spans and "time" not in result.dims else []
        own += ["period_time"] if timed and "period_time" in spans else []
        variable.encoding["coordinates"] = " ".join(own) or None
    return result


def _netcdf(result: xr.Dataset) -> bytes:
    # CF wants the grid mapping as a plain variable, and no fill value on a coordinate.
    result = _with_time_bounds((result.reset_coords("crs") if "crs" in result.coords else result).drop_encoding())
    result.attrs = {"history": f"Made by {result.attrs.get('source', 'airkrige')}"} | result.attrs
    encoding: dict[Any, dict[str, Any]] = {name: {"_FillValue": None} for name in result.coords}
    for name, variable in result.variables.items():
        if variable.dtype.kind == "M":
            encoding[name] = {"_FillValue": None, "dtype": "float64", "calendar": "standard", "units": _TIME_UNITS}
        elif variable.dims[-2:] == ("y", "x"):
            chunk = (1,) * (variable.ndim - 2) + variable.shape[-2:]
            encoding[name] = {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": chunk}
    for name, own in encoding.items():
        result[name].encoding.update(own)
    with off_cluster():
        result.to_netcdf(content := io.BytesIO(), engine="h5netcdf")  # type: ignore[call-overload]
    return content.getvalue()


def _geotiff(result: xr.Dataset) -> bytes:
    axes = axes_of(result)
    require_geotiff(axes)
    from rasterio import Affine, MemoryFile

    bands = {}
    for name, variable in result.data_vars.items():
        if variable.dims == ("y", "x"):
            bands[str(name)] = variable
        elif variable.dims[1:] == ("y", "x"):
            for band, at in zip(variable, variable[variable.dims[0]].values, strict=True):
                bands[f"{name} {format_time(at) if variable.dims[0] == 'time' else at}"] = band
    if not 0 < len(bands) < 2**16:
        raise InputError(f"A GeoTIFF holds 1 to 65,535 bands, not {len(bands):,}. Select variables and dates first.")
    height, width = axes.shape
    across, up = np.ptp(axes.x) / (width - 1), np.ptp(axes.y) / (height - 1)
    corner = Affine(across, 0, axes.x.min() - across / 2, 0, -up, axes.y.max() + up / 2)
    profile = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "compress": "deflate", "interleave": "band"}
    with MemoryFile() as memory:
        with memory.open(
            width=width, height=height, count=len(bands), crs=axes.crs, transform=corner, **profile
        ) as file:
            file.update_tags(**result.attrs)
            for number, (name, band) in enumerate(bands.items(), 1):
                file.write(band.values[np.ix_(np.argsort(-axes.y), np.argsort(axes.x))].astype(np.float32), number)
                file.set_band_description(number, name)
                file.update_tags(
                    number, **{key: band.attrs[key] for key in ("long_name", "units") if key in band.attrs}
                )
        return memory.read()
