"""The layout that networks and sites share, and bringing a user's Dataset to it."""

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import listing
from airkrige.data.coordinates.steps import infer_step, off_grid, parse_step

POSITIONS = ("x", "y", "lon", "lat")
RESERVED = ("station", "time", "value", *POSITIONS)
# The attributes that hold the readings as they were measured, and the classes of the stations.
RECORD, CLASSES = "airkrige_measured", "station_classes"
# A covariate's attributes: the layer whose surroundings it averages, and the class of a site that states none.
AROUND, UNASKED = "around", "unless_stated"
_ATTRS = {
    "value_name": "value",
    "units": "",
    "crs": "",
    "source": "the Dataset",
    "account": "{}",
    "read_options": "{}",
}


def covariate_names(network: xr.Dataset) -> list[str]:
    """Return the names of the covariates, in order."""
    return [str(name) for name in network.data_vars if name != "value"]


def layer_of(network: xr.Dataset, name: str) -> str:
    """Return the name of the layer that can give a covariate: its own, unless it is of a layer's surroundings."""
    return network[name].attrs.get(AROUND, name)


def on_scale(values: np.ndarray, power: float) -> np.ndarray:
    """Raise to a power, keeping the sign."""
    return np.sign(values) * np.abs(values) ** power


def time_step(network: xr.Dataset) -> pd.Timedelta:
    """Return the length of one time step."""
    times = np.atleast_1d(network["time"].to_numpy())
    if network.attrs.get("step"):
        step = parse_step(network.attrs["step"])
        if not off_grid(times, times[0], step).any():
            return step
    return infer_step(times)


def variable_name(covariate: str) -> str:
    """Return the name that a covariate has in a network. NetCDF allows no slash, and a few names are taken."""
    return f"{covariate}_" if covariate in RESERVED else covariate.replace("/", "_")


def is_missing(values: np.ndarray) -> np.ndarray:
    """Return which values of a variable, numeric or categorical, are missing."""
    return values == "" if values.dtype == object else np.isnan(values)


def as_floats(numbers: np.ndarray) -> np.ndarray:
    """Return a copy in double precision with plain NaN at gaps. R's NA is a signalling NaN, of which NumPy warns."""
    with np.errstate(invalid="ignore"):
        floats = np.ma.filled(numbers.astype(float, order="C"), np.nan)
    floats[np.isnan(floats)] = np.nan
    return floats


def in_cells(network: xr.Dataset, name: str) -> np.ndarray:
    """Return a variable as a read-only (time, station) array, even if it is fixed in time."""
    return np.broadcast_to(network[name].to_numpy(), (network.sizes["time"], network.sizes["station"]))


def has_layout(dataset: xr.Dataset) -> bool:
    """Return whether a Dataset has the names of a network or of sites."""
    return {"time", "station", "x", "y"} <= set(dataset.variables) and set(dataset.dims) <= {"time", "station"}


def on_axis(network: xr.Dataset, **axes: np.ndarray) -> xr.Dataset:
    """Reindex, with NaN or "" in the new cells."""
    fill = {name: "" if variable.dtype == object else np.nan for name, variable in network.variables.items()}
    moved = network.reindex(axes, fill_value=fill)
    return moved.assign_coords(station=moved["station"].to_numpy().astype(object))


def normalise(dataset: xr.Dataset) -> xr.Dataset:
    """Return a Dataset with the layout's dimensions, types and attributes, in order of time."""
    if not isinstance(dataset, xr.Dataset):
        raise InputError(f"A network is an xarray.Dataset, not a {type(dataset).__name__}. Use read_network first.")
    attrs = _ATTRS | {str(key): text if key == RECORD else str(text) for key, text in dataset.attrs.items()}
    source = attrs["source"]
    absent = [name for name in ("time", "station", "x", "y") if name not in dataset.variables]
    if absent:
        raise InputError(f"{source} lacks {listing(absent)}. Add what is missing, or pass it through read_network.")
    for dim in ("time", "station"):
        if dataset[dim].ndim == 0:
            dataset = dataset.expand_dims(dim)
        if dataset[dim].dims != (dim,) or dataset.sizes[dim] == 0:
            raise InputError(f"{source} has no {dim} along a dimension of that name. Check how it was selected.")
    coords: dict[str, object] = {"time": _times(dataset, source), "station": _stations(dataset, source)}
    for name in POSITIONS:
        if name in dataset.variables:
            coords[name] = ("station", _position(dataset, name, source))
    variables = {
        str(name): _variable(variable, dataset, source)
        for name, variable in dataset.data_vars.items()
        if name not in POSITIONS
    }
    result = xr.Dataset(variables, coords, attrs)
    # The paths of the files that it was read with, kept in `encoding` so that saved fits do not reveal them.
    result.encoding = {key: paths for key, paths in dataset.encoding.items() if key in ("files", "origin")}
    return result if result.indexes["time"].is_monotonic_increasing else result.sortby("time")


def _times(dataset: xr.Dataset, source: str) -> np.ndarray:
    index = dataset.indexes["time"]
    if not isinstance(index, pd.DatetimeIndex) or index.hasnans:
        raise InputError(f"{source}: every time must be a date. Convert them with pandas.to_datetime.")
    index = index.tz_localize(None)
    if index.has_duplicates:
        raise InputError(f"{source} repeats the time {index[index.duplicated()][0]}. Keep one of each.")
    if index.min().year < 1800 or index.max().year > 2200:
        raise InputError(f"{source} runs from {index.min()} to {index.max()}. Correct the mistyped year.")
    return index.to_numpy().astype("datetime64[ns]")


def _stations(dataset: xr.Dataset, source: str) -> np.ndarray:
    ids = [name.decode() if isinstance(name, bytes) else str(name) for name in dataset["station"].to_numpy()]
    index = pd.Index(ids)
    if index.has_duplicates:
        raise InputError(f"{source} repeats the station {listing(index[index.duplicated()])}. Keep one of each.")
    return np.array(ids, dtype=object)


def _position(dataset: xr.Dataset, name: str, source: str) -> np.ndarray:
    position = dataset[name]
    if position.dims not in ((), ("station",)) or position.dtype.kind not in "iuf":
        raise InputError(f"{source}: {name} must be one number for each station. Pass it through read_network.")
    values = np.broadcast_to(position.to_numpy(), dataset.sizes["station"]).astype(float)
    if name in "xy" and not np.isfinite(values).all():
        lost = dataset["station"].to_numpy()[~np.isfinite(values)]
        raise InputError(f"{source}: station {listing(lost)} has no {name}. Give it a position or drop it.")
    return values


def _variable(variable: xr.DataArray, dataset: xr.Dataset, source: str) -> xr.Variable:
    name = variable.name
    if not set(variable.dims) <= {"time", "station"}:
        raise InputError(f"{source}: {name!r} has dimensions {variable.dims}. Reduce it to (time, station) or drop it.")
    dims = ("time", "station") if "time" in variable.dims or name == "value" else ("station",)
    values = variable.variable.set_dims({dim: dataset.sizes[dim] for dim in dims}).transpose(*dims).to_numpy()
    if values.dtype.kind in "OUST" and name != "value":
        codes, levels = pd.factorize(values.astype(object).ravel())
        texts = [level.decode() if isinstance(level, bytes) else str(level) for level in levels]
        return xr.Variable(dims, np.array([*texts, ""], dtype=object)[codes].reshape(values.shape), variable.attrs)
    if values.dtype.kind not in "iufb":
        raise InputError(f"{source}: {name!r} holds {values.dtype}, not numbers. Convert it or drop it.")
    if np.isinf(values).any():
        raise InputError(f"{source}: {name!r} has infinite values. Set them to NaN.")
    return xr.Variable(dims, as_floats(values), variable.attrs)
