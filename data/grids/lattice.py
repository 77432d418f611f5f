"""Making a grid: from a table of cells, or from a resolution."""

import numpy as np
import shapely
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.machine import require_memory
from airkrige.data.coordinates.geometry import positions
from airkrige.data.coordinates.projection import DEGREES, convert
from airkrige.data.grids.axes import Axes
from airkrige.data.grids.cf import LOCAL
from airkrige.data.layout import covariate_names

# Positions may miss the lattice by this share of a cell, as rounded ones do.
_ROUNDING = 0.05
# Scattered points with rounded positions also lie on a lattice, but fill less than this share of it.
_LEAST_FILLED = 0.02
_USUAL_CELLS = 50


def build_axes(network: xr.Dataset, resolution: float | None, outline: shapely.Geometry | None) -> Axes:
    """Cover the outline, or else the stations and a margin, with square cells of `resolution` km."""
    points = positions(network) if outline is None else shapely.get_coordinates(outline)
    low, high = np.nanmin(points, 0), np.nanmax(points, 0)
    extent = float((high - low).max()) or 1.0
    if resolution is None:
        round_sizes = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(extent / _USUAL_CELLS))
        resolution = float(round_sizes[np.abs(np.log(round_sizes * _USUAL_CELLS / extent)).argmin()])
    margin = 0.05 * extent if outline is None else 0
    first, last = np.floor((low - margin) / resolution), np.ceil((high + margin) / resolution)
    require_cells(float(np.prod(last - first)), f"A grid of {resolution:g} km")
    x, y = (
        (np.arange(start, max(stop, start + 2)) + 0.5) * resolution for start, stop in zip(first, last, strict=True)
    )
    return Axes(x, y, "km", network.attrs["crs"])


def require_cells(cells: float, grid: str) -> None:
    """Refuse a grid whose positions alone would not fit in memory."""
    require_memory(200.0 * cells, f"{grid}, with {cells:,.0f} cells,", "Use larger cells or a smaller area.")


def from_sites(sites: xr.Dataset, crs: str | None) -> tuple[Axes, xr.Dataset, np.ndarray]:
    """Find the lattice that a table's cells lie on. Return it, their covariates on it, and which cells are given.

    `crs` is the system of the table's own x and y, which reading has converted to the network's.
    """
    source, ours = sites.attrs["source"], sites.attrs["crs"]
    x, y = sites.x.values, sites.y.values
    candidates: list[tuple[np.ndarray, np.ndarray, str | None, str]] = [(x, y, "km", ours or crs or "")]
    if "lon" in sites.coords:
        candidates.append((sites.lon.values, sites.lat.values, None, DEGREES))
    elif crs and ours:
        candidates.append((*convert(x, y, ours, crs), "km", crs))
    for east, north, unit, system in candidates:
        across, up = _steps(east), _steps(north)
        if across and up:
            axes = Axes(across[0], up[0], unit, system)
            if len(x) >= _LEAST_FILLED * len(axes.x) * len(axes.y):
                break
    else:
        raise InputError(
            f"{source}: the {len(x):,} positions are not the centres of evenly spaced cells. Give a regular grid, "
            "which may have holes, or use predict for scattered sites."
        )
    given = np.zeros(axes.shape, bool)
    given[up[1], across[1]] = True
    if given.sum() < len(x):
        raise InputError(f"{source}: {len(x) - given.sum():,} sites share a cell with another. Keep one for each cell.")
    data = xr.Dataset(coords={"time": ("time", sites.time.values, {LOCAL: 1})})
    for name in covariate_names(sites):
        values = sites[name].values
        spread = np.full((*values.shape[:-1], *axes.shape), "" if values.dtype == object else np.nan, values.dtype)
        spread[..., up[1], across[1]] = values
        data[name] = ("time", "y", "x")[-spread.ndim :], spread
    return axes, data, given


def _steps(values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the evenly spaced axis that holds these values, and the place of each on it."""
    distinct = np.unique(values.round(6))
    if len(distinct) == 1:
        return distinct, np.zeros(len(values), int)
    gaps = np.diff(distinct)
    # Each gap is counted in steps by itself, so that the rounding of one step does not add up along the axis.
    count = np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum()
    step = (distinct[-1] - distinct[0]) / count
    place = (values - distinct[0]) / step
    if count * _LEAST_FILLED > len(values) or np.abs(place - np.rint(place)).max() > _ROUNDING:
        return None
    return distinct[0] + step * np.arange(count + 1), np.rint(place).astype(int)
