"""A grid's time axis and packing, read as the CF conventions and the common weather archives mean them."""

import re

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError, ignore_warnings
from airkrige.base.names import nearest
from airkrige.data.grids.missing import STORAGE, Storage

BOUNDS = "time_bounds"
# The attribute of a time axis that is on the readings' clock, and not in UTC.
LOCAL = "airkrige_local"
_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
# The calendars whose dates are all real dates of the same name.
_REAL_CALENDARS = ("standard", "proleptic_gregorian", "noleap")
_SECOND = np.timedelta64(1, "s")


def decode(data: xr.Dataset) -> xr.Dataset:
    """Return a Dataset with its numbers unpacked and its times as dates. Decoding it again changes nothing.

    Times that are not real dates stay as they are, since a fixed variable does not need them.
    """
    data = data.copy()
    for variable in data.variables.values():
        # xarray refuses an attribute that is in the encoding too, and misreads a fill value of None.
        variable.encoding = {
            key: value for key, value in variable.encoding.items() if key not in variable.attrs and value is not None
        }
        for key in {"_FillValue", "missing_value"} & variable.attrs.keys():
            if variable.dtype.kind in "iuf" and isinstance(variable.attrs[key], str):
                variable.encoding[key] = variable.attrs.pop(key)  # xarray cannot apply text, and `Storage` can.
    if any(_PACKING & variable.attrs.keys() for variable in data.variables.values()):
        with ignore_warnings(category=xr.SerializationWarning):
            data = xr.decode_cf(data, decode_times=False, decode_timedelta=False, decode_coords=False)
    for name in [name for name, each in data.variables.items() if each.ndim <= 2 and name not in _bounds_names(data)]:
        if name == "valid_time" and data[name].ndim == 2:
            # A forecast has an axis for its runs and one for its lead times. Usually one of them has a single entry.
            data = data.squeeze([dim for dim in data[name].dims if data.sizes[dim] == 1])
        data = data.assign(_dates(data, str(name)))
    for name, variable in data.variables.items():
        if variable.ndim and name not in data.dims and variable.dtype.kind in "iuf" and STORAGE not in variable.attrs:
            variable.attrs[STORAGE] = Storage.of(variable)
    return data


def _dates(data: xr.Dataset, name: str) -> dict[str, xr.Variable]:
    """Return a variable and its bounds as dates, by name, or nothing if it does not hold times."""
    variable = data.variables[name].to_base_variable()
    stated = variable.encoding | variable.attrs
    units = str(stated.get("units", "hours"))
    # CAMS gives a number of hours, and their origin only in words.
    if origin := re.search(r"time from (\d{4})(\d\d)(\d\d)", str(stated.get("long_name"))):
        if variable.dtype.kind == "m":
            variable = variable.copy(data=np.datetime64("-".join(origin.groups())) + variable.to_numpy())
        units += "" if " since " in units else f" since {'-'.join(origin.groups())}"
    if " since " not in units and not _holds_times(variable):
        return {}
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("units", "calendar")}
    attrs |= {"bounds": bounds} if (bounds := str(stated.get("bounds"))) in data.variables else {}
    own = {name: variable} | ({bounds: data.variables[bounds]} if bounds in data.variables else {})
    for key, each in own.items():
        coding = {"units": units, "calendar": stated.get("calendar", "standard")}
        coding |= {"units": each.attrs["units"]} if " since " in str(each.attrs.get("units")) else {}
        own[key] = xr.Variable(each.dims, each.to_numpy(), coding if each.dtype.kind in "iuf" else {})
    try:
        with ignore_warnings(category=xr.SerializationWarning):
            decoded = xr.decode_cf(xr.Dataset(own))
            found = {key: _real_dates(decoded[key].to_numpy(), are_bounds=key != name) for key in own}
    except (ValueError, OverflowError):
        return {}
    # Decoding moves times to UTC. Whole days keep the date that they have in the file's own zone.
    zone = re.search(r":\d\d(?:\.\d*)? ?([+-])(\d\d?):?(\d\d)?$", units)
    if zone and found[name].dtype.kind == "M":
        offset = np.timedelta64(int(f"{zone[1]}1") * (60 * int(zone[2]) + int(zone[3] or 0)), "m")
        if len(own) == 1 and len(np.unique((found[name] + offset).astype("datetime64[D]"))) == variable.size:
            found[name] = found[name] + offset
    return {key: xr.Variable(own[key].dims, dates, attrs if key == name else {}) for key, dates in found.items()}


def _real_dates(times: np.ndarray, are_bounds: bool) -> np.ndarray:
    """Return times to the nearest second, or unchanged if their calendar or their years are not real ones."""
    if times.dtype.kind == "O":
        if not all(getattr(each, "calendar", "") in _REAL_CALENDARS and 1700 < each.year < 2250 for each in times.flat):
            return times
        # A span is converted by its last second, so that one of 28 February does not gain the 29th in a leap year.
        back = (times == times.max(-1, keepdims=True)) * _SECOND if are_bounds else np.zeros(times.shape, _SECOND.dtype)
        texts = [each.isoformat() for each in np.ravel(times - back.astype(object))]
        times = np.array(texts, "datetime64[ns]").reshape(times.shape) + back
    return pd.DatetimeIndex(times.ravel()).round("s").as_unit("ns").to_numpy().reshape(times.shape)


def _bounds_names(data: xr.Dataset) -> set[str]:
    return {str((each.encoding | each.attrs).get("bounds")) for each in data.variables.values()}


def _holds_times(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size and variable.ndim <= 1:
        return isinstance(variable.to_numpy().flat[0], cftime.datetime)
    return variable.dtype.kind == "M" or " since " in str(variable.attrs.get("units"))


def time_name(data: xr.Dataset, given: str | None, source: str, dims: set[str] | None = None) -> str | None:
    """Return the name of a grid's time axis, or None if it has none. One along any of `dims` is preferred."""
    if given is not None:
        if given not in data.variables or data[given].ndim > 1:
            raise InputError(f"{source} has no time axis {given!r}. {nearest(given, map(str, data.coords))}")
        return given

    def order(name: str) -> tuple[bool, ...]:
        own = data.variables[name]
        is_run = own.attrs.get("standard_name") == "forecast_reference_time"
        is_run |= name == "time" and "valid_time" in data.variables
        return not set(own.dims) & (dims or set()), not own.ndim, is_run, name not in data.dims, name != "time"

    names = [str(name) for name, each in data.variables.items() if each.ndim <= 1 and name not in _bounds_names(data)]
    return min(
        (name for name in names if name == "time" or _holds_times(data.variables[name])), key=order, default=None
    )


def time_axis(data: xr.Dataset, name: str) -> xr.Dataset:
    """Return a time axis as the coordinate `time`. If it has bounds, `BOUNDS` has the start and the end of each."""
    times = data.variables[name]
    attrs = {key: times.attrs[key] for key in ("units", "calendar", LOCAL) if key in times.attrs}
    if "network_crs" in data.attrs:  # One of our own maps.
        attrs[LOCAL] = 1
    coords = {"time": xr.Variable("time", times.to_numpy(), attrs)}
    bounds = data.variables.get(times.attrs.get("bounds"))
    if bounds is not None and bounds.dtype.kind == "M" and bounds.size == 2 * times.size:
        coords[BOUNDS] = xr.Variable(("time", "time_bound"), np.sort(bounds.transpose(*times.dims, ...).to_numpy()))
        coords["time"].attrs["bounds"] = BOUNDS
    return xr.Dataset(coords=coords)


def require_dates(axis: xr.Dataset, source: str) -> np.ndarray:
    """Return the times of a `time_axis`, or say why they cannot be matched to readings."""
    times, units = axis.time.to_numpy(), axis.time.attrs.get("units")
    if times.size and isinstance(times[0], cftime.datetime):
        raise InputError(
            f"{source}: its times, from {times[0]} in the {times[0].calendar} calendar, are not the dates of readings. "
            "If they stand for real days, convert them, as with xarray's convert_calendar('standard', align_on='year')."
        )
    if times.dtype.kind != "M" or not times.size or np.isnat(times).any() or len(np.unique(times)) < len(times):
        found = f", and are in {units!r}" if units else ""
        raise InputError(
            f"{source}: the times must be distinct dates with no time zone{found}. Drop any that are missing or "
            "repeated, and count them in units such as 'days since 2024-01-01'."
        )
    return times
