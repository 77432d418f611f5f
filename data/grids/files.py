"""Opening NetCDF files and rasters as Datasets whose values are read only when they are used."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from airkrige.base.errors import InputError, ignore_warnings
from airkrige.data.formats.frames import NETCDF_ENGINES
from airkrige.data.formats.sources import open_binary
from airkrige.data.grids.cf import decode
from airkrige.data.grids.missing import STORAGE, Storage
from airkrige.data.parsing.vocabulary import names_height

# In metres.
_HIGHEST_LAND = 9_000
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_CONVERSIONS = {
    b"PK": "It is a ZIP archive, whatever its name: unzip it, and give the file inside.",
    b"\x1f\x8b": "It is compressed with gzip: unpack it.",
    b"GRIB": "It is GRIB: convert it, as with cdo -f nc4 copy IN OUT.nc.",
    b"CDF\x05": "It is in the CDF-5 format: convert it, as with nccopy -k nc4 IN OUT.nc.",
}
# The tags of a band that bear on its meaning.
_TAGS = ("units", "long_name", "standard_name", "valid_range", "valid_min", "valid_max", "missing_value")
_DATED_BAND = re.compile(r"(.*?)[ _]?(\d{4}-\d\d-\d\d(?:T\d\d:\d\d(?::\d\d)?)?)")
# The attribute that marks a GeoTIFF. Its axes are in its system's own unit, and it must name that system.
RASTER = "airkrige_raster"


class _OnDemand(BackendArray):
    """An array of floats whose parts come from `read`, which takes a tuple of indexers of the kind `support`."""

    def __init__(self, shape: tuple[int, ...], read: Callable[..., Any], support: indexing.IndexingSupport) -> None:
        self.shape, self.dtype, self.read, self.support = shape, np.dtype(float), read, support

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, self.support, self.read)


def lazy_variable(
    dims: tuple[Hashable, ...], shape: tuple[int, ...], read: Callable[..., np.ndarray], attrs: Mapping[Any, Any]
) -> xr.Variable:
    """Return a variable of floats that come from `read`, which takes a slice for each dimension."""

    def get(key: tuple[Any, ...]) -> np.ndarray:
        spans = [range(size)[part] for part, size in zip(key, shape, strict=True)]
        whole = [slice(span, span + 1) if isinstance(span, int) else slice(span.start, span.stop) for span in spans]
        return read(*whole)[tuple(0 if isinstance(span, int) else slice(None, None, span.step) for span in spans)]

    return xr.Variable(dims, indexing.LazilyIndexedArray(_OnDemand(shape, get, indexing.IndexingSupport.BASIC)), attrs)


def derived_variable(like: xr.Variable, read: Callable[[dict[Hashable, Any]], np.ndarray]) -> xr.Variable:
    """Return a variable of floats, shaped `like` another, that come from `read`. That takes the argument of `isel`."""
    array = _OnDemand(
        like.shape, lambda key: read(dict(zip(like.dims, key, strict=True))), indexing.IndexingSupport.OUTER
    )
    return xr.Variable(like.dims, indexing.LazilyIndexedArray(array), like.attrs)


def thinned(variable: xr.Variable, dims: Iterable[Hashable]) -> xr.Variable:
    """Return an even sample of a variable, with at most 16 entries along each of these dimensions."""
    return variable.isel({dim: slice(None, None, -(-variable.sizes[dim] // 16)) for dim in dims})


def masked(variable: xr.Variable, label: str, cautions: list[str], name: str = "") -> xr.Variable:
    """Return a lazy variable with NaN where it has no value. Reading a code that is not declared adds to `cautions`."""
    if variable.dtype.kind not in "iuf":
        return variable
    units, names = str(variable.attrs.get("units", "")), (name, str(variable.attrs.get("long_name")))
    highest = _HIGHEST_LAND if re.fullmatch(r"m|met(re|er)s?|", units) and any(map(names_height, names)) else np.inf

    def read(part: dict[Hashable, Any]) -> np.ndarray:
        values, codes = variable.attrs.get(STORAGE, Storage()).mask(
            variable.isel(part).to_numpy().astype(float), highest
        )
        for code in codes:
            text = (
                f"{label} holds {code:.10g}, a usual code for no data that it does not declare. It was taken as "
                "missing. Declare it as the no-data value, or if it is a true value, give the file a valid_range."
            )
            if text not in cautions:
                cautions.append(text)
        return values

    return derived_variable(variable, read)


@contextmanager
def reading(label: str) -> Iterator[None]:
    """Turn the failure of a lazy read into an error that names the file."""
    try:
        yield
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{label} is damaged ({error.__cause__ or error}). Export it again.") from None


def _start(path: Path) -> bytes:
    if not path.is_file():
        return b""  # The reader of tables takes folders and patterns, and says what is wrong with a path.
    with open_binary(path) as file:
        return file.read(4)


def conversion(path: Path) -> str:
    """Say how to make a GeoTIFF or NetCDF file of one that `open_lazily` does not open."""
    start, usual = _start(path), "Convert it, as with gdal_translate IN OUT.tif."
    return next((cure for magic, cure in _CONVERSIONS.items() if start.startswith(magic)), usual)


def open_lazily(path: Path) -> xr.Dataset | None:
    """Open and decode a NetCDF file or a GeoTIFF without reading its values, or return None for any other file."""
    if (start := _start(path)) in _TIFF:
        return _open_geotiff(path)
    if start not in NETCDF_ENGINES:
        return None
    try:
        undecoded = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
        opened = xr.open_dataset(path, engine=NETCDF_ENGINES[start], cache=False, **undecoded)  # type: ignore[arg-type]
        data = decode(opened)
        data.set_close(opened.close)
        return data
    except (OSError, ValueError, IndexError, TypeError) as error:
        raise InputError(f"{path} looks like NetCDF, but cannot be read ({error}). Export it again.") from None


def _open_geotiff(path: Path) -> xr.Dataset:
    """Return a variable for each band, named by its description. Bands that are named by dates make a time axis."""
    import rasterio

    with ExitStack() as opened, ignore_warnings(category=rasterio.errors.NotGeoreferencedWarning):
        try:
            # One driver and an absolute path keep GDAL to this file: it would follow a VRT or a URL anywhere.
            file = opened.enter_context(rasterio.open(path.absolute(), driver="GTiff"))
        except rasterio.errors.RasterioError as error:
            raise InputError(f"{path} looks like a GeoTIFF, but cannot be read ({error}). Export it again.") from None
        place = file.transform
        if place.is_identity:
            raise InputError(f"{path} has no coordinate system and no place on the map. Export it as a GeoTIFF.")
        if place.b or place.d:
            raise InputError(f"{path} is rotated. Resample it so that north is up, as with gdalwarp.")
        coords: dict[str, Any] = {
            "x": place.c + place.a * (np.arange(file.width) + 0.5),
            "y": place.f + place.e * (np.arange(file.height) + 0.5),
        }
        bands: dict[str, dict[str, int]] = {}
        for number, text in enumerate(file.descriptions, 1):
            dated = _DATED_BAND.fullmatch(text or "")
            name, date = (dated[1] or path.stem, dated[2]) if dated else (text, "")
            name = name or (path.stem if file.count == 1 else f"band{number}")
            bands.setdefault(f"band{number}" if date in bands.get(name, ()) else name, {})[date] = number
        if dates := sorted({date for own in bands.values() for date in own} - {""}):
            try:
                coords["time"] = np.array(dates, "datetime64[ns]")
            except ValueError as error:
                raise InputError(f"{path}: a band is named by a date that cannot be ({error}). Rename it.") from None
        variables = {}
        for name, own in bands.items():
            if "" not in own and len(own) < len(dates):
                raise InputError(f"{path}: {name!r} has no band for {min(set(dates) - set(own))}. Add it.")
            variable = _bands(file, [own[""]] if "" in own else [own[date] for date in dates])
            variables[f"{name}_" if name in coords else name] = variable[0] if "" in own else variable
        data = xr.Dataset(variables, coords, {"crs": file.crs.to_wkt() if file.crs else "", RASTER: 1})
        data.set_close(opened.pop_all().close)
        return data


def _bands(file: Any, numbers: list[int]) -> xr.Variable:
    def read(some: slice, rows: slice, columns: slice) -> np.ndarray:
        window, chosen = ((rows.start, rows.stop), (columns.start, columns.stop)), numbers[some]
        values = file.read(chosen, window=window, masked=True).astype(float).filled(np.nan)
        scale, offset = (np.array(each)[np.array(chosen) - 1, None, None] for each in (file.scales, file.offsets))
        return values * scale + offset

    first = numbers[0]
    attrs = {key: text for key, text in file.tags(first).items() if key in _TAGS}
    if file.units[first - 1]:
        attrs["units"] = file.units[first - 1]
    if file.colorinterp[first - 1].name == "palette":
        attrs["flag_meanings"] = "the colour table's classes"
    packing = {"dtype": file.dtypes[0], "scale_factor": file.scales[first - 1], "add_offset": file.offsets[first - 1]}
    storage = Storage.of(xr.Variable((), 0, attrs, packing | {"_FillValue": file.nodata}))
    attrs.pop("missing_value", None)
    return lazy_variable(("time", "y", "x"), (len(numbers), *file.shape), read, attrs | {STORAGE: storage})
