"""Maps as files that a GIS places correctly."""

import io
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from airkrige.applications.maps.figures import DAILY
from airkrige.applications.maps.labels import own_unit
from airkrige.applications.maps.results import axes_of, periods_of
from airkrige.base.errors import InputError
from airkrige.data.coordinates.projection import km_per_unit, parse_crs
from airkrige.data.coordinates.steps import format_time, parse_step
from airkrige.data.formats.atomic import atomic
from airkrige.data.grids.axes import Axes, to_km
from airkrige.models.ops.arrays import pieces

_TIME_UNITS = "hours since 1970-01-01"
_PERIOD_METHODS = {"period_mean": "mean", "population_mean": "mean", "days_above": "sum", "steps_above": "sum"}
_COMPRESSED = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
# Daily figures are stored and copied this many steps at a time.
_STEPS_AT_ONCE = 16


def save_map(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a map, whole or not at all, with x and y in the unit of its coordinate system, usually metres.

    Parameters
    ----------
    result
        What `Predictive.map` returned, or some of its variables and dates.
    path
        Ends in .nc for CF NetCDF, or in .tif for a GeoTIFF. That has a named band for each variable and each of its
        dates or years, so select those that are wanted first. An extrapolated cell has no figure in it.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".nc", ".tif", ".tiff"):
        raise InputError(f"{path}: a map is saved as .nc or .tif. For a picture, use plots.map_sheet.")
    shape = axes_of(result).shape
    if suffix != ".nc":
        _write_geotiff(_in_own_unit(result), path)
        return
    with netcdf_writer(path) as writer:
        for name, variable in result.data_vars.items():
            if variable.dims == ("time", "y", "x") and variable.dtype in (np.float32, np.int8) and variable.size:
                stored = writer.daily(str(name), variable.shape, variable.dtype, shape)
                for steps in pieces(len(variable), _STEPS_AT_ONCE):
                    stored[steps] = variable[steps].values
                    writer.check()
        writer.finish(result)


class _Deferring(io.FileIO):
    """A file that keeps a failure to write for later, since HDF5 can crash on one and GDAL can overlook it.

    What could not be written is held in memory, because HDF5 also crashes if it reads back something else.
    """

    failure: BaseException | None = None
    _held: tuple[tuple[int, bytes], ...] = ()

    def write(self, content: Any, /) -> int:
        whole = rest = memoryview(content).cast("B")
        start = self.tell()
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except BaseException as error:
            self.failure = error
        if self.failure:
            self._held += ((start, bytes(whole)),)
            self.seek(start + len(whole))
        return len(whole)

    def readinto(self, buffer: Any, /) -> int:
        start, count, into = self.tell(), super().readinto(buffer) or 0, memoryview(buffer).cast("B")
        if not self._held:
            return count
        into[count:] = bytes(len(into) - count)
        for offset, content in self._held:
            first, last = max(start, offset), min(start + len(into), offset + len(content))
            if first < last:
                into[first - start : last - start] = content[first - offset : last - offset]
        self.seek(start + len(into))
        return len(into)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        """Raise the failure, if there was one."""
        if self.failure:
            raise self.failure


class NetcdfWriter:
    """A map's NetCDF file while it is written: first the daily figures, piece by piece, and then the rest."""

    def __init__(self, file: h5netcdf.File, raw: _Deferring) -> None:
        self._file, self.check = file, raw.check

    def daily(self, name: str, shape: tuple[int, ...], dtype: np.dtype, tile: tuple[int, int]) -> Any:
        """Create a variable on (time, y, x), to be indexed like an array. A `tile` that is never set takes no space."""
        dims = ("time", "y", "x")
        if "time" not in self._file.dimensions:
            self._file.dimensions = dict(zip(dims, shape, strict=True))
        # A day of a whole map is a large enough chunk, and the quickest to read.
        steps = 1 if np.greater_equal(tile, shape[1:]).all() else _STEPS_AT_ONCE
        chunk, fill = tuple(map(min, (steps, *tile), shape)), dtype.type(np.nan) if dtype.kind == "f" else None
        return self._file.create_variable(name, dims, dtype, fillvalue=fill, chunks=chunk, **_COMPRESSED)

    def finish(self, result: xr.Dataset) -> None:
        """Write all of a map but the values of the `daily` variables, which are not read."""
        result, written = _as_stored(_in_own_unit(result)), list(self._file.variables)
        for name in written:
            self._file[name].attrs.update(result[name].attrs)
        result.drop_vars(written).dump_to_store(xr.backends.H5NetCDFStore(self._file, mode="w"))


@contextmanager
def netcdf_writer(path: str | os.PathLike[str]) -> Iterator[NetcdfWriter]:
    """Yield the writer of a file that appears only if the block ends well."""
    with atomic(path) as scratch, _Deferring(scratch, "w+") as raw:
        try:
            with h5netcdf.File(raw, "w") as file:
                yield NetcdfWriter(file, raw)
        finally:
            raw.check()


def geopackage(table: pd.DataFrame, areas: Iterable[shapely.Geometry], crs: str, layer: str = "zones") -> bytes:
    """Return a GeoPackage of a table, with an area for each row, which is given in the km of `crs`."""
    import pyogrio

    placed = shapely.transform(list(areas), lambda points: points / km_per_unit(crs))
    pyogrio.raw.write(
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
    if not axes.crs:
        raise InputError(
            "A GeoTIFF needs a coordinate system, and the fit has none. Fit with a `crs`, or keep to NetCDF."
        )
    if axes.rotated:
        raise InputError("A GeoTIFF cannot hold a rotated pole. Keep to NetCDF for this grid, which a GIS places too.")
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


def _as_stored(result: xr.Dataset) -> xr.Dataset:
    """Return a map with the attributes and encodings of its NetCDF file."""
    # CF wants the grid mapping as a plain variable, and no fill value on a coordinate.
    result = _with_time_bounds((result.reset_coords("crs") if "crs" in result.coords else result).drop_encoding())
    result.attrs = {"history": f"Made by {result.attrs.get('source', 'airkrige')}"} | result.attrs
    encoding: dict[Any, dict[str, Any]] = {name: {"_FillValue": None} for name in result.coords}
    for name, variable in result.variables.items():
        if variable.dtype.kind == "M":
            encoding[name] = {"_FillValue": None, "dtype": "float64", "calendar": "standard", "units": _TIME_UNITS}
        elif variable.dims[-2:] == ("y", "x"):
            chunk = (1,) * (variable.ndim - 2) + variable.shape[-2:]
            encoding[name] = _COMPRESSED | {"chunksizes": chunk}
    for name, own in encoding.items():
        result[name].encoding.update(own)
    return result


def _unless_extrapolated(band: xr.DataArray, result: xr.Dataset) -> np.ndarray:
    """Blank a band's figures where they are extrapolated, since a GIS shows it without the band of flags."""
    flags = result.get("extrapolated_daily") if band.name in DAILY else None
    flags = result.get("extrapolated") if flags is None else flags
    if flags is None or band.dtype.kind != "f" or band.name == "population":
        return band.values
    return np.where((flags.sel(time=band.time) if "time" in flags.dims else flags) == 1, np.nan, band.values)


def _write_geotiff(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write one band at a time, in compressed tiles, so that a lazily opened map is never held whole."""
    axes = axes_of(result)
    require_geotiff(axes)
    import rasterio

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
    corner = rasterio.Affine(across, 0, axes.x.min() - across / 2, 0, -up, axes.y.max() + up / 2)
    profile = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "compress": "deflate", "interleave": "band"}
    profile |= {"width": width, "height": height, "count": len(bands), "crs": axes.crs, "transform": corner}
    profile |= {"tiled": True, "predictor": 3, "bigtiff": "if_safer"}
    opened: list[_Deferring] = []

    def opener(name: str, mode: str = "rb") -> _Deferring:
        opened.append(_Deferring(name, mode))
        return opened[-1]

    with atomic(path) as scratch:
        try:
            with rasterio.open(scratch, "w", opener=opener, **profile) as file:
                file.update_tags(**result.attrs)
                for number, (name, band) in enumerate(bands.items(), 1):
                    values = _unless_extrapolated(band, result)[np.ix_(np.argsort(-axes.y), np.argsort(axes.x))]
                    file.write(values.astype(np.float32), number)
                    file.set_band_description(number, name)
                    tags = {
                        key: band.attrs[key] for key in ("standard_name", "long_name", "units") if key in band.attrs
                    }
                    file.update_tags(number, **tags)
        finally:
            for each in opened:
                each.check()
