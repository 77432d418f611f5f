"""Taking the readings from a network, and matching them to a prediction by their labels."""

import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import listing
from airkrige.data.network import screen
from airkrige.data.transforms import get_transform


def readings_of(network: xr.Dataset) -> xr.DataArray:
    """Return a network's `value` as floats on (time, station)."""
    if not isinstance(network, xr.Dataset) or "value" not in network or network["value"].ndim != 2:
        raise InputError("Readings must be a Dataset with `value` on (time, station), as read_network returns.")
    return network["value"].transpose("time", "station").astype(float)


def transformed_readings(network: xr.Dataset, transform: str) -> xr.DataArray:
    """Return the readings on the model scale, screened as they are for a fit."""
    readings_of(network)
    readings = readings_of(screen(network, transform))
    return readings.copy(data=get_transform(transform).forward(readings.values))


def match(prediction: xr.Dataset, held_out: xr.Dataset) -> tuple[xr.Dataset, xr.DataArray]:
    """Return the prediction and the readings on the same cells, in the readings' order.

    The prediction may cover more than the readings. It must have every station, and every time that has a reading.
    """
    observed = readings_of(held_out)
    if not {"time", "station"} <= set(prediction.indexes) or "transform" not in prediction.attrs:
        raise InputError("The prediction needs time and station labels and a transform. Pass it as predict returns it.")
    for owner, indexes in (("prediction", prediction.indexes), ("held-out data", observed.indexes)):
        for dim in ("station", "time"):
            if indexes[dim].has_duplicates:
                repeated = indexes[dim][indexes[dim].duplicated()].unique()
                raise InputError(f"The {owner} repeats {dim} {listing(repeated.astype(str))}. Keep one of each.")
    needed = observed.notnull().any("station").values | observed.indexes["time"].isin(prediction.indexes["time"])
    observed = observed.isel(time=needed)
    for dim in ("station", "time"):
        wanted, offered = observed.indexes[dim], prediction.indexes[dim]
        absent = wanted[~wanted.isin(offered)]
        if len(absent):
            raise InputError(
                f"The prediction has no {dim} {listing(absent.astype(str))}; it has {listing(offered.astype(str), 3)}. "
                f"Predict at the held-out data, or select the part of them to use with .sel({dim}=...)."
            )
    matched = prediction.sel(time=observed["time"].values, station=observed["station"].values)
    return matched.transpose(..., "time", "station"), observed
