"""Where stations are, and how far apart."""

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import listing


def positions(network: xr.Dataset | xr.DataArray) -> np.ndarray:
    """Return each station's (x, y) in km."""
    try:
        points = np.column_stack([network["x"].values, network["y"].values]).astype(float)
    except KeyError:
        raise InputError("The stations have no coordinates x and y. Read them with read_network.") from None
    unplaced = ~np.isfinite(points).all(axis=1)
    if unplaced.any():
        raise InputError(
            f"Station {listing(network['station'].values[unplaced])} has no position. Give it x and y in km."
        )
    return points


def distances(sites: xr.Dataset | xr.DataArray, stations: xr.Dataset | xr.DataArray) -> np.ndarray:
    """Return the distance in km from each site (rows) to each station (columns)."""
    return np.linalg.norm(positions(sites)[:, None] - positions(stations), axis=-1)


def extent(x: np.ndarray, y: np.ndarray) -> str:
    """Say where some points in km are."""
    return f"x {x.min():,.0f} to {x.max():,.0f} km and y {y.min():,.0f} to {y.max():,.0f} km"
