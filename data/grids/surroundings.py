"""A layer's means over the surroundings of each place."""

from dataclasses import replace

import numpy as np
import shapely
import xarray as xr
from scipy.ndimage import gaussian_filter

from airkrige.data.grids.files import derived_variable
from airkrige.data.grids.lattice import build_axes
from airkrige.data.grids.raster import Raster

# The standard deviations of the Gaussian weights, and the distance beyond which a pixel counts for nothing, in km.
RADII, REACH = (1, 3, 10), 35
_POWERS = (1.0, 0.5, 0.25)


def surroundings(raster: Raster, x: np.ndarray, y: np.ndarray) -> list[Raster]:
    """Return a raster of the means at each of the radii, which covers these points of the network's km.

    A pixel with no value counts as 0, as sea or empty land does. What lies beyond the raster does not count.
    """
    network = raster.network
    # The lattice does not depend on the points, so a station and its cell get the same means.
    side = max(0.5, round(raster.axes.cell_km(network)))
    box = shapely.box(x.min(), y.min(), x.max(), y.max()).buffer(REACH + side)
    axes = build_axes(network, side, box)
    east, north = axes.positions(network, raster.label)
    covered = raster.covers(east, north).astype(float)
    filled = derived_variable(raster.variable, lambda part: np.nan_to_num(raster.variable.isel(part).to_numpy()))
    values, found = np.nan_to_num(replace(raster, variable=filled).on_cells(axes, east, north, False)[0][0]), []
    both = values * covered, covered
    for km in RADII:
        total, weight = (gaussian_filter(each, km / side, mode="constant", truncate=3) for each in both)
        means = np.divide(total, weight, out=np.full(axes.shape, np.nan), where=covered > 0)
        found.append(replace(raster, variable=xr.Variable(("y", "x"), means, {"units": raster.units}), axes=axes))
    return found


def least_skewed(values: np.ndarray) -> float:
    """Return the power that leaves the stations' values least skewed, or 1 if any is negative."""
    known = values[np.isfinite(values)]
    if len(known) < 3 or known.min() < 0 or np.ptp(known) <= 1e-9 * known.max():
        return 1.0
    centred = {power: known**power - np.mean(known**power) for power in _POWERS}
    return min(_POWERS, key=lambda power: abs(np.mean(centred[power] ** 3)) / centred[power].std() ** 3)
