"""Interpolating the stations' covariates to a grid's cells, and finding the cells outside their fitted range."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from airkrige.data.coordinates.geometry import positions
from airkrige.data.coordinates.projection import DEGREES, convert
from airkrige.data.layout import AROUND, in_cells, is_missing
from airkrige.data.units import as_vector, bearing, full_turn

# A covariate is far outside the fitted range if it is beyond an end by more than this share of the range's width.
MARGIN = 0.5
# A cell is flagged for the period if it is far outside on more than this share of the steps.
OFTEN = 0.1


def as_position(network: xr.Dataset, name: str) -> tuple[str, float] | None:
    """Return the coordinate, and the factor on it, if a covariate just repeats the stations' positions."""
    values = network[name].to_numpy()
    if values.ndim != 1 or values.dtype == object or len(values) < 3:
        return None
    for axis, factor in (("x", 1), ("y", 1), ("x", 1000), ("y", 1000), ("lon", 1), ("lat", 1)):
        if axis in network.coords and (axis in "xy" or network.attrs["crs"]):
            position = network[axis].to_numpy() * factor
            if np.abs(values - position).max() < 1e-4 * np.ptp(position):
                return axis, factor
    return None


def position_of(x: np.ndarray, y: np.ndarray, axis: str, crs: str) -> np.ndarray:
    """Return the x, y, lon or lat of cells."""
    return {"x": x, "y": y}[axis] if axis in "xy" else convert(x, y, crs, DEGREES)[axis == "lat"]


def interpolate(stations: xr.Dataset, name: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Weight the stations that have a covariate by inverse squared distance; take a class from the nearest."""
    values = stations[name].to_numpy()
    known, squared = ~is_missing(values), cdist(positions(stations), np.column_stack([x, y]), "sqeuclidean")
    if values.dtype == object:
        rows = zip(np.atleast_2d(values), np.atleast_2d(known), strict=True)
        nearest = [row[np.where(has[:, None], squared, np.inf).argmin(0)] for row, has in rows]
        return np.array(nearest, object).reshape(*values.shape[:-1], len(x))
    weights = 1 / np.maximum(squared, 1e-12)
    if turn := full_turn(name, stations[name].attrs, values):
        return bearing(as_vector(values, turn) @ weights, turn)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0) @ weights / (known @ weights)


def fitted_ranges(network: xr.Dataset, names: list[str]) -> dict[str, tuple[float, float]]:
    """Return the least and the greatest of each numeric covariate, over the readings.

    A layer's surroundings have no bounds, since the trend itself cuts them off where they would be far outside.
    """
    seen = network["value"].notnull().to_numpy()
    numbers = {name: in_cells(network, name)[seen] for name in names if network[name].dtype != object}
    found = {name: (float(values.min()), float(values.max())) for name, values in numbers.items()}
    return found | {name: (-np.inf, np.inf) for name in found if AROUND in network[name].attrs}


def far_outside(values: np.ndarray, fitted: tuple[float, float]) -> np.ndarray:
    """Return which values are far outside a fitted range."""
    low, high = fitted
    # The second term allows for single precision, where a covariate's range has no width.
    slack = MARGIN * (high - low) + 1e-6 * abs(high)
    return (values < low - slack) | (values > high + slack)
