"""The weights of a grid's cells in an area's mean, and a sample of cells that stands in for them all."""

import re
from typing import Any

import numpy as np
import shapely
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.grids.grid import Grid


def cell_weights(grid: Grid, given: Any) -> np.ndarray:
    """Return the weights as (y, x): the `given` ones or else the cells' areas, and 0 outside the outline."""
    inside = grid.active if grid.outline is None else grid.active & grid.inside()
    weights = grid.axes.areas() if given is None else _as_array(grid, given)
    if unknown := int((np.isnan(weights) & inside).sum()):
        grid.cautions.append(f"{unknown:,} cells have a missing weight, and count for nothing.")
    weights = np.where(inside & ~np.isnan(weights), weights, 0.0)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(f"{grid.source}: some weights are negative or infinite. Set markers such as -9999 to NaN.")
    if not weights.any():
        raise InputError(f"{grid.source}: no cell in the area has any weight. Check the weights and the outline.")
    return weights


def check_population(grid: Grid) -> None:
    """Refuse a population that is not a count of people for this map, and note where it does not reach."""
    if (raster := grid.population) is None:
        return
    if raster.variable.sizes.get("time", 1) > 1:
        raise InputError(f"{raster.label} changes in time. Give one number for each cell, the same at all times.")
    if re.search(r"/|-[12]|\bper +(sq|k?m|ha)", raster.units) and not re.search("pixel|cell", raster.units):
        raise InputError(f"{raster.label} is in {raster.units}, a density. Give the number of people in each pixel.")
    if (outside := grid.active & ~raster.covers(grid.x, grid.y)).any():
        where = f"it spans {raster.extent()}, and the map {grid.extent()}."
        if outside.sum() == grid.active.sum():
            raise InputError(f"{raster.label} does not cover the map: {where} Give a file of the map's region.")
        grid.cautions.append(f"{raster.label} does not cover {outside.sum():,} cells, so nobody counts there: {where}")


def count_people(grid: Grid, area: shapely.Geometry, cells: np.ndarray) -> np.ndarray:
    """Return the people of an area in each of the cells that it touches."""
    assert grid.population is not None
    return grid.population.count(area, np.column_stack([grid.x.flat[cells], grid.y.flat[cells]]), grid.cell_km)


def people_in_cells(grid: Grid) -> np.ndarray:
    """Return the people in each cell, as (y, x)."""
    if grid.population is not None and grid.population.axes is grid.axes:
        return grid.population.variable.transpose(..., "y", "x").to_numpy().reshape(grid.axes.shape).astype(float)
    return count_people(grid, grid.axes.footprint(grid.network), np.arange(grid.x.size)).reshape(grid.axes.shape)


def _as_array(grid: Grid, given: Any) -> np.ndarray:
    if isinstance(given, xr.DataArray):
        given = given.squeeze(
            [dim for dim in given.dims if given.sizes[dim] == 1 and given.ndim > 2 and dim not in ("y", "x")]
        )
        if given.ndim == 2 and all(dim in given.coords for dim in given.dims):
            return _aligned(grid, given)
        given = given.transpose("y", "x") if set(given.dims) == {"y", "x"} else given
    weights = np.asarray(given)
    if weights.shape != grid.axes.shape or weights.dtype.kind not in "iufb":
        raise InputError(
            f"The weights are {weights.dtype} of shape {weights.shape}. Give one number for each cell, the same at "
            f"all times, as (y, x) of shape {grid.axes.shape}."
        )
    return weights.astype(float)


def _aligned(grid: Grid, given: xr.DataArray) -> np.ndarray:
    """Order labelled weights as the grid is, whatever their dimensions are called and whichever way they run."""
    for dims in (given.dims, given.dims[::-1]) if given.dims[0] != "x" else (given.dims[::-1],):
        ordered = given.transpose(*dims)
        for dim, axis in zip(dims, (grid.axes.y, grid.axes.x), strict=True):
            ordered = ordered.sortby(dim, ascending=bool(axis[0] <= axis[-1]))
            if ordered.sizes[dim] != len(axis) or not np.allclose(ordered[dim], axis, rtol=2e-7, atol=1e-9):
                break
        else:
            return _as_array(grid, ordered.to_numpy())
    raise InputError("The weights are on other cells than the grid's. Sum them onto the grid's own x and y first.")


def sample_cells(share: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return at most `count` cells, and weights for them whose expectation is `share`.

    The sample is stratified: it is spread over the rows, and any cell with a share of 2 / `count` is in it.
    """
    if len(share) <= count:
        return np.arange(len(share)), share
    # One point in each stratum, placed afresh, since evenly spaced ones could all fall in a few columns of the grid.
    points = (np.arange(count) + rng.random(count)) / count
    chosen, hits = np.unique(np.searchsorted(share.cumsum()[:-1], points, side="right"), return_counts=True)
    return chosen, hits / count
