"""The mean over an area on each step. The area is one zone, weighted by area or by population."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from airkrige.applications.maps import chunks, labels
from airkrige.applications.maps.covariates import screen_cells
from airkrige.applications.maps.figures import Plan, interval, make_plan
from airkrige.applications.maps.inputs import open_inputs
from airkrige.applications.maps.options import Count, MapOptions
from airkrige.applications.maps.zone_draws import Zone
from airkrige.applications.maps.zones import check_population, people_in_cells
from airkrige.base.checking import checked
from airkrige.base.errors import InputError
from airkrige.base.machine import require_memory
from airkrige.base.runtime.progress import Bar, progress_bar
from airkrige.base.threads import thread_count
from airkrige.data.grids import times
from airkrige.data.grids.grid import Grid
from airkrige.data.network import time_step
from airkrige.inference.prediction.predictor import Predictor
from airkrige.inference.predictive import Predictive, model_inputs
from airkrige.models.ops.arrays import pieces

# A covariance that is not separable is drawn jointly over all cells and steps only up to this many of them.
_MOST_DENSE = 2000


def area_mean(
    fit: Predictive, grid: Any, options: MapOptions, weights: Any, max_cells: int, cores: int | None, progress: bool
) -> xr.Dataset:
    """Average over an area; see `fit.area_mean`."""
    plan = make_plan(options, fit.transform)
    checked("max_cells", max_cells, Count)
    needed, coordinates = model_inputs(fit)
    by_population = isinstance(weights, str | os.PathLike)
    options = replace(options, population=weights if by_population else None)
    with open_inputs(fit.network, needed, grid, options) as grid, progress_bar(f"Model {fit.name}", progress) as bar:
        check_population(grid)
        weight = _cell_weights(grid, people_in_cells(grid) if by_population else weights)
        grid = grid.at_homes()[0] if by_population else grid
        grid.active &= weight > 0
        extrapolated = screen_cells(grid, [*needed, *coordinates])
        covered = float(weight[grid.active].sum() / weight.sum())
        if covered < 1 - 1e-9:
            grid.cautions.append(f"The mean is over the cells that have covariates: {covered:.1%} of the weight.")
        flagged = float(weight[extrapolated].sum() / weight[grid.active].sum())
        if flagged and (grid.active & ~extrapolated).any():
            grid.active &= ~extrapolated
            grid.cautions.append(f"The mean leaves out the extrapolated cells: {flagged:.1%} of the weight.")
        rng = np.random.default_rng(plan.seed)
        zone = Zone(np.flatnonzero(grid.active), weight[grid.active], max_cells, rng)
        cells, drawn, steps = len(zone.cells), len(zone.sample), len(grid.times)
        if zone.is_sampled:
            grid.notes.append(
                f"The mean is exact over all {cells:,} cells. The intervals' width comes from a weighted sample "
                f"of {drawn:,}, which tends to widen them a little; see `max_cells`."
            )
        runner, threads = chunks.Runner(fit, grid, cores, None, bar), thread_count(cores, np.inf)
        together = runner.is_separable or drawn * steps <= _MOST_DENSE
        require_memory(48.0 * threads * drawn**2, f"Drawing jointly at {drawn:,} cells", "Lower `max_cells`.")
        mean, error = _expectations(runner, zone, plan)
        values = _draw(runner.engine, grid.sites(zone.sampled_cells), zone.sample_shares, plan, together, rng, bar)
    # Scaling keeps a concentration positive. With no transform it need not be, and is shifted.
    values = values + error if fit.transform == "none" else values * (mean / (mean - error))
    step = time_step(fit.network)
    by_year = times.longer_than(grid.times, step, 366)
    plan = replace(plan, by_year=by_year, periods=times.periods(grid.times, step, by_year))
    result = _summary(fit, grid, plan, mean, values, together)
    return result.assign_attrs(
        labels.attributes(fit, grid, plan, runner.engine, "Area mean"),
        cells=cells,
        cells_drawn=drawn,
        weight_covered=covered,
        weight_extrapolated=flagged,
        weights="area" if weights is None else Path(weights).name if by_population else "given",
    )


def _expectations(runner: chunks.Runner, zone: Zone, plan: Plan) -> np.ndarray:
    """Return the zone's exact mean on each step, and by how much its sample's mean falls short of that."""
    weights = np.stack([zone.shares, zone.share_errors()])
    total = np.zeros((2, len(runner.grid.times)))
    for tile, means in runner.over_tiles("averaging cells", _cell_means, plan):
        total += weights[:, np.searchsorted(zone.cells, tile.cells)] @ means.T
    return total


def _cell_means(engine: Predictor, cores: int | None, sites: xr.Dataset, plan: Plan) -> np.ndarray:
    return engine.distribution(sites, plan.noise).mean


def _draw(
    engine: Predictor,
    sites: xr.Dataset,
    weights: np.ndarray,
    plan: Plan,
    together: bool,
    rng: np.random.Generator,
    bar: Bar,
) -> np.ndarray:
    """Return the weighted mean as (draw, time), in batches of draws if they are joint in time, or else of steps."""
    values, room = np.empty((plan.draws, sites.sizes["time"])), chunks.CHUNK_BYTES / 8 / len(weights)
    if together:
        # A multiple of the number of posterior draws, so that they are all used equally often.
        batch = max(1, room // values.shape[1] // engine.components) * engine.components
        batches = [(part, slice(None)) for part in pieces(plan.draws, batch)]
    else:
        batches = [(slice(None), part) for part in pieces(values.shape[1], min(8, room / plan.draws))]
    bar.stage("drawing", len(batches), time_left=True)
    for some, steps in batches:
        drawn = engine.draw(sites.isel(time=steps), len(values[some]), rng, "both" if together else "space", plan.noise)
        values[some, steps] = drawn @ weights
        bar.advance()
    return values


def _summary(
    fit: Predictive, grid: Grid, plan: Plan, mean: np.ndarray, values: np.ndarray, together: bool
) -> xr.Dataset:
    lower, upper = interval(values)
    daily = {"mean": mean, "median": np.median(values, 0), "lower": lower, "upper": upper}
    if plan.limit is not None:
        daily["prob_exceed"] = np.where(np.isnan(mean), np.nan, (values > plan.limit).mean(0))
    result = xr.Dataset({name: ("time", each) for name, each in daily.items()}, {"time": grid.times})
    periods = plan.periods
    result["period_mean"] = "year", [mean[period.steps].mean() for period in periods]
    if together:
        ends = interval(np.column_stack([values[:, period.steps].mean(1) for period in periods]))
        result["period_mean_lower"], result["period_mean_upper"] = (("year", end) for end in ends)
    else:
        grid.notes.append(
            f"The period mean has no interval: this covariance can be drawn jointly at {_MOST_DENSE:,} cells times "
            "steps at most. Use a separable model such as C, or lower `max_cells`."
        )
    result = result.assign_coords(year=[period.year for period in periods]) if plan.by_year else result.squeeze("year")
    for name in map(str, result.data_vars):
        result[name].attrs = labels.describe(name, fit.network, plan)
    return result


def _cell_weights(grid: Grid, given: Any) -> np.ndarray:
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
