"""The mean over an area, weighted by area or by population, from draws that are joint in space."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from airkrige.base.machine import require_memory
from airkrige.base.threads import thread_count
from airkrige.data.grids import times
from airkrige.data.grids.grid import Grid
from airkrige.data.network import time_step
from airkrige.inference.maps import labels, work
from airkrige.inference.maps.cells import interval
from airkrige.inference.maps.inputs import open_inputs
from airkrige.inference.maps.mappable import Mappable, model_inputs
from airkrige.inference.maps.plan import DRAWS, Plan, make_plan, require_count
from airkrige.inference.maps.survey import Survey
from airkrige.inference.maps.weights import cell_weights, check_population, people_in_cells, sample_cells
from airkrige.inference.prediction.predictor import Engine
from airkrige.inference.runtime.progress import Bar, progress_bar
from airkrige.models.ops.arrays import pieces

# A covariance that is not separable is drawn jointly over all cells and steps only up to this many of them.
_MOST_DENSE = 2000


def area_mean(
    fit: Mappable,
    grid: Any = None,
    *,
    weights: Any = None,
    limit: float | None = None,
    noise: bool = False,
    draws: int = DRAWS,
    max_cells: int = 1000,
    seed: int | None = None,
    cores: int | None = None,
    progress: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Average over an area; see `Predictive.area_mean`. The `options` are those of `open_inputs`."""
    plan = make_plan(fit.transform, noise, limit, draws, seed)
    require_count("max_cells", max_cells)
    needed, coordinates = model_inputs(fit)
    named = isinstance(weights, str | os.PathLike)
    opening = open_inputs(fit.network, needed, grid, population=weights if named else None, **options)
    with opening as grid, progress_bar(f"Model {fit.name}", progress) as bar:
        check_population(grid)
        weight = cell_weights(grid, people_in_cells(grid) if named else weights)
        grid.active &= weight > 0
        survey = Survey(grid, [*needed, *coordinates], daily=False)
        covered = float(weight[grid.active].sum() / weight.sum())
        if covered < 1 - 1e-9:
            grid.cautions.append(f"The mean is over the cells that have covariates: {covered:.1%} of the weight.")
        cells, rng = np.flatnonzero(grid.active), np.random.default_rng(plan.seed)
        share = weight.flat[cells] / weight.flat[cells].sum()
        chosen, stand_in = sample_cells(share, max_cells, rng)
        if len(chosen) < len(cells):
            grid.notes.append(
                f"The mean is exact over all {len(cells):,} cells. The spread about it is that of a weighted sample "
                f"of {len(chosen):,}, which tends to widen the intervals a little; see max_cells."
            )
        engine = fit.internal.predictor(grid.times[-1], cores=cores)
        together = work.is_separable(engine) or len(chosen) * len(grid.times) <= _MOST_DENSE
        threads = thread_count(cores, np.inf)
        require_memory(
            48.0 * threads * len(chosen) ** 2, f"Drawing jointly at {len(chosen):,} cells", "Lower max_cells."
        )
        work.announce(
            bar, "The area's mean", _seconds(engine, len(cells), len(chosen), len(grid.times), draws), threads
        )
        both = np.column_stack([share, np.bincount(chosen, stand_in, len(cells))])
        mean, sampled = _expectations(engine, grid, cells, both, plan, bar).T
        values = _draw(engine, grid.sites(cells[chosen]), stand_in, plan, together, rng, bar)
    # The sample lends its spread, and not its error in the level.
    values = values + (mean - sampled) if fit.transform == "none" else values * (mean / sampled)
    step = time_step(fit.network)
    plan = replace(plan, periods=times.periods(grid.times, step, by_year := times.longer_than(grid.times, step, 366)))
    result = _summary(fit, grid, plan, mean, values, together, by_year)
    facts: dict[str, Any] = {"cells": len(cells), "cells_drawn": len(chosen), "draws": draws, "seed": plan.seed}
    facts |= {"weight_covered": covered, "weight_extrapolated": float(share[survey.flagged.flat[cells]].sum())}
    kind = "area" if weights is None else Path(weights).name if named else "given"
    return result.assign_attrs(labels.attributes(fit, grid, plan, engine, "Area mean") | facts | {"weights": kind})


def _seconds(engine: Engine, cells: int, drawn: int, steps: int, draws: int) -> float:
    total = work.seconds(engine, cells, steps, 0) + work.joint_seconds(drawn, drawn, steps, draws)
    for each in work.members(engine):
        if not each.problem.covariance.separable:
            total += each.components * steps * (each.structure.solver.cost().seconds + 3e-11 * drawn**3)
    return total


def _expectations(
    engine: Engine, grid: Grid, cells: np.ndarray, weights: np.ndarray, plan: Plan, bar: Bar
) -> np.ndarray:
    """Return the expected weighted sum on each step, for each column of `weights`."""
    bar.stage("averaging cells", len(cells))
    total = np.zeros((len(grid.times), weights.shape[1]))
    for part in pieces(len(cells), work.chunk_size(engine, len(grid.times), 0)):
        total += engine.distribution(grid.sites(cells[part]), plan.noise).mean @ weights[part]
        bar.advance(len(cells[part]))
    return total


def _draw(
    engine: Engine,
    sites: xr.Dataset,
    weights: np.ndarray,
    plan: Plan,
    together: bool,
    rng: np.random.Generator,
    bar: Bar,
) -> np.ndarray:
    """Return the weighted mean as (draw, time), in batches of draws if they are joint in time, or else of steps."""
    values, room = np.empty((plan.draws, sites.sizes["time"])), work.CHUNK_BYTES / 8 / len(weights)
    if together:
        # Whole rounds of the posterior draws, so that each is used as often as another.
        batch = max(1, room // values.shape[1] // engine.components) * engine.components
        batches = [(part, slice(None)) for part in pieces(plan.draws, batch)]
    else:
        batches = [(slice(None), part) for part in pieces(values.shape[1], min(8, room / plan.draws))]
    bar.stage("drawing", len(batches))
    for some, steps in batches:
        drawn = engine.draw(sites.isel(time=steps), len(values[some]), rng, "both" if together else "space", plan.noise)
        values[some, steps] = drawn @ weights
        bar.advance()
    return values


def _summary(
    fit: Mappable, grid: Grid, plan: Plan, mean: np.ndarray, values: np.ndarray, together: bool, by_year: bool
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
            "steps at most. Use a separable model such as C, or lower max_cells."
        )
    result = result.assign_coords(year=[period.year for period in periods]) if by_year else result.squeeze("year")
    for name in map(str, result.data_vars):
        result[name].attrs = labels.describe(name, fit.network, plan)
    return result.assign_attrs(period="\n".join(period.label for period in periods))
