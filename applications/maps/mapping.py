"""A map: the figures of every cell of a grid, as one labelled Dataset."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr

from airkrige.applications.maps import chunks, labels
from airkrige.applications.maps.covariates import screen_cells
from airkrige.applications.maps.deaths import Mortality
from airkrige.applications.maps.figures import (
    DAILY,
    Plan,
    drawn_figures,
    enclose,
    exact_figures,
    make_plan,
    observed_figures,
)
from airkrige.applications.maps.inputs import files_read, open_inputs
from airkrige.applications.maps.monitors import compare_with_stations
from airkrige.applications.maps.options import MapOptions
from airkrige.applications.maps.writing import NetcdfWriter, netcdf_writer
from airkrige.applications.maps.zone_draws import require_draws
from airkrige.applications.maps.zones import Mapped, Zones, check_population, people_in_cells, with_total
from airkrige.base.errors import InputError
from airkrige.base.machine import require_memory
from airkrige.base.runtime.executors import as_executor
from airkrige.base.runtime.progress import progress_bar
from airkrige.base.threads import thread_count
from airkrige.data.coordinates.geometry import positions
from airkrige.data.coordinates.steps import DAY, format_time
from airkrige.data.formats.atomic import check_outputs
from airkrige.data.grids import times
from airkrige.data.grids.axes import Axes
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.interpolation import fitted_ranges
from airkrige.data.grids.shapes import to_rows
from airkrige.data.network import time_step
from airkrige.inference.prediction.extrapolation import extrapolated_steps
from airkrige.inference.prediction.horizon import Horizon
from airkrige.inference.prediction.predictor import Predictor
from airkrige.inference.predictive import Predictive, model_inputs
from airkrige.inference.readings import measured_of
from airkrige.law.observed import observed_steps

# About this many figures are kept for each cell and period.
_PERIOD_FIGURES = 12
_BY_STEP = (*DAILY, "extrapolated_daily")
# From this many cells times steps, a map may take half the draws, but never fewer than so many on that account.
_LARGE_MAP, _FEWEST_DRAWS = 2e6, 128


class Preview(NamedTuple):
    """What a map will hold: its axes, its steps, and the year in which each period starts."""

    axes: Axes
    times: np.ndarray
    years: list[int]


def make_map(
    fit: Predictive,
    grid: Any,
    options: MapOptions,
    *,
    out: str | os.PathLike[str] | None = None,
    cores: int | None = None,
    executor: Any = None,
    progress: bool = False,
    approve: Callable[[Preview], None] = lambda preview: None,
) -> xr.Dataset:
    """Map a fit; see `fit.map`.

    `approve` is called before any prediction, and may refuse the map by raising.
    """
    network, step = fit.network, time_step(fit.network)
    # Both refuse a wrong argument before the work starts.
    thread_count(cores, np.inf)
    as_executor(executor)
    if out is not None:
        if Path(out).suffix.lower() != ".nc":
            raise InputError(f"`out` is the NetCDF file to write, such as map.nc, and {out} is not one.")
        check_outputs([Path(out)], True, files_read(network, options, grid))
    plan = make_plan(options, fit.transform, network)
    assumed = plan.rule.assumptions(network.attrs["value_name"], network.attrs["units"]) if plan.rule else []
    needed, coordinates = model_inputs(fit)
    with ExitStack() as stack:
        grid = stack.enter_context(open_inputs(network, needed, grid, options))
        bar = stack.enter_context(progress_bar(f"Model {fit.name}", progress))
        grid.cautions += assumed
        grid.zones = with_total(grid.zones) if grid.zones else {}
        if mortality := Mortality.of(options, plan, network, grid.zones):
            grid.notes.append(mortality.note(network.attrs["units"]))
        with_period = _has_period(grid, options)
        if times.is_relative(options.date):
            _require_recent(Horizon.of(fit.internal, network, grid.times), grid)
        if grid.zones:
            require_draws(min(plan.zone_cells, grid.active.sum()), len(grid.times), plan.draws)
        by_year = plan.by_year or times.longer_than(grid.times, step, 366)
        _require_room(
            grid, plan.daily and out is None, len(times.periods(grid.times, step, by_year)) if with_period else 0
        )
        bar.stage("checking the covariates")
        extrapolated = screen_cells(grid, [*needed, *coordinates])
        plan = replace(plan, by_year=by_year, periods=times.periods(grid.times, step, by_year) if with_period else [])
        approve(Preview(grid.axes, grid.times, [each.year for each in plan.periods]))
        check_population(grid)
        zones = Zones(grid, plan, mortality) if grid.zones else None
        people = None if grid.population is None else people_in_cells(grid)
        runner = chunks.Runner(fit, grid, cores, executor, bar)
        each_cell = runner.cell_bytes(plan.draws if with_period else 0)
        require_memory(3 * each_cell, f"Each cell, with {plan.draws:,} draws,", "Lower `draws`.")
        writer = None if out is None else stack.enter_context(netcdf_writer(out))
        for_cells = _with_fewer_draws(fit, runner, plan)
        figures = _map_tiles(runner, for_cells, [*needed, *coordinates], writer)
        observed = observed_steps(measured_of(fit), network, plan.rule.daily if plan.rule else None, grid.times)
        observed = observed.reindex(station=network["station"].values)
        compare_with_stations(grid, plan, needed, figures, observed)
        of_period = {name: values for name, values in figures.items() if name not in _BY_STEP}
        mapped = [Mapped(grid, of_period, extrapolated)]
        if zones and with_period and people is not None:
            mapped.append(_at_homes(mapped[0], runner, for_cells, [*needed, *coordinates]))
            figures["population_mean"] = of_period["population_mean"] = mapped[1].figures["period_mean"]
        by_zone = zones.figures(mapped, runner) if zones and with_period else {}
        if zones and not with_period:
            by_zone = zones.by_step(Mapped(grid, {"period_mean": figures["mean"][:]}, extrapolated), runner)
        if plan.rule and not all(period.whole for period in plan.periods):
            grid.notes.append(labels.UNSCALED)
        attrs = labels.attributes(fit, grid, plan, runner.engine, "Map") | {"network_crs": network.attrs["crs"]}
        if writer is None:
            return _dataset(grid, plan, observed, extrapolated, figures, by_zone, people, attrs)
        # These take no memory, and stand for the figures that are in the file already.
        written = {name: np.broadcast_to(np.float32(0), figures[name].shape) for name in _BY_STEP if name in figures}
        writer.finish(_dataset(grid, plan, observed, extrapolated, of_period | written, by_zone, people, attrs))
    assert out is not None
    return xr.open_dataset(out, engine="h5netcdf", cache=False)


def _has_period(grid: Grid, options: MapOptions) -> bool:
    """Return whether the map gets period figures."""
    if options.period is None:
        return not options.daily or (options.date is None and (bool(grid.zones) or len(grid.times) > 1))
    if not options.period and grid.zones and options.date is None:
        raise InputError("Without `date`, zones have only period figures. Leave out `period=False`.")
    if not (options.period or options.daily):
        raise InputError("With neither daily nor period figures there is nothing to map. Keep one.")
    return options.period


def _require_recent(horizon: Horizon, grid: Grid) -> None:
    """Refuse a day such as "today" that the readings do not inform, since an unwatched job would publish it."""
    if horizon.stale.any():
        raise InputError(
            f"The last reading, of {format_time(horizon.last)}, is too old to inform "
            f"{format_time(grid.times[horizon.stale][0])}. Give `newer` readings, or write that date to map it anyway."
        )


def _with_fewer_draws(fit: Predictive, runner: chunks.Runner, plan: Plan) -> Plan:
    """Halve a large map's draws if they can be stratified by lasting differences between sites.

    `benchmarks/run.py --only draws` measures that those are as accurate as twice as many independent draws.
    """
    grid, draws = runner.grid, max(plan.draws // 2, _FEWEST_DRAWS)
    is_large = grid.active.sum() * len(grid.times) >= _LARGE_MAP
    if not (plan.periods and is_large and draws < plan.draws and runner.is_separable) or labels.lacks_site_effects(fit):
        return plan
    grid.notes.append(
        f"A cell's period figures come from {draws:,} stratified draws, in place of {plan.draws:,} independent ones."
    )
    return replace(plan, draws=draws)


def _map_tiles(runner: chunks.Runner, plan: Plan, covariates: list[str], writer: NetcdfWriter | None) -> dict[str, Any]:
    """Return each figure as (time or period, y, x). With a `writer`, the daily ones are variables of its file."""
    grid, draws, figures = runner.grid, plan.draws if plan.periods else 0, dict[str, Any]()
    function = partial(_tile_figures, ranges=fitted_ranges(grid.network, covariates))
    for tile, found in runner.over_tiles("mapping cells", function, plan, draws, overlap=True):
        for name, values in found.items():
            if name not in figures:
                shape, is_flag = (len(values), *grid.axes.shape), values.dtype == bool
                dtype = np.dtype(np.int8 if is_flag else np.float32)
                if writer and name in _BY_STEP:
                    figures[name] = writer.daily(name, shape, dtype, runner.tile_shape(draws))
                else:
                    figures[name] = np.full(shape, 0 if is_flag else np.nan, dtype)
            tile.put(figures[name], values)
            if writer:
                writer.check()
    for name in figures.keys() & {"days_above_lower", "days_above_upper"}:
        figures[name].round(out=figures[name])  # Blending two neighbourhoods can split a day.
    enclose(figures)
    return figures


def _at_homes(mapped: Mapped, runner: chunks.Runner, plan: Plan, covariates: list[str]) -> Mapped:
    """Map again the cells whose people have other covariates than the cell, as those of a valley do."""
    homes, moved = mapped.grid.at_homes()
    if not moved.any():
        return mapped
    runner = copy(runner)
    runner.grid = replace(homes, active=moved, notes=[], cautions=[])
    flagged = screen_cells(runner.grid, covariates)
    again = _map_tiles(runner, replace(plan, daily=False), covariates, None)
    figures = {name: np.where(moved, again[name], values) for name, values in mapped.figures.items()}
    return Mapped(homes, figures, np.where(moved, flagged, mapped.flagged))


def _tile_figures(
    engine: Predictor, cores: int | None, sites: xr.Dataset, plan: Plan, ranges: Mapping[str, tuple[float, float]]
) -> dict[str, np.ndarray]:
    found = exact_figures(engine, cores, sites, plan)
    if plan.daily:
        found["extrapolated_daily"] = extrapolated_steps(sites, ranges) & ~np.isnan(found["mean"])
    return found | drawn_figures(engine, cores, sites, plan) if plan.periods else found


def map_memory(grid: Grid, daily: bool, periods: int) -> float:
    """Return the bytes that a map takes, with so many `periods` and perhaps its `daily` figures held in memory."""
    # A step's flag takes a quarter of the bytes of a figure.
    per_cell = (len(grid.times) * (len(DAILY) + 0.25) if daily else 0) + periods * _PERIOD_FIGURES
    return 4.0 * per_cell * grid.active.size + 3 * chunks.CHUNK_BYTES


def _require_room(grid: Grid, daily: bool, periods: int) -> None:
    require_memory(
        map_memory(grid, daily, periods),
        f"A map of {grid.active.size:,} cells over {len(grid.times):,} steps",
        "Use larger cells or fewer dates, or give `daily=False` to keep the period figures alone."
        + (" With `out`, the daily figures go to a file and take no memory." if daily else ""),
    )


def _dataset(
    grid: Grid,
    plan: Plan,
    observed: xr.Dataset,
    extrapolated: np.ndarray,
    figures: dict[str, np.ndarray],
    by_zone: dict[str, np.ndarray],
    people: np.ndarray | None,
    attrs: dict[str, Any],
) -> xr.Dataset:
    network, coords = grid.network, labels.coordinates(grid.axes)
    order = [name for name in DAILY if name in figures] + sorted(set(figures) - set(_BY_STEP))
    variables: dict[str, Any] = {}
    for prefix, dims, found in (
        ("", ("y", "x"), {name: figures[name] for name in order}),
        ("station_", ("station",), observed_figures(observed, plan)),
        ("zone_", ("zone",), by_zone),
    ):
        for name, values in found.items():
            key = prefix + (name if time_step(network) == DAY else name.replace("days_", "steps_"))
            own = ("draw", *dims) if name.endswith("_draws") else dims
            if values.ndim > len(own) and (name in DAILY or plan.by_year):
                variables[key] = ("time" if name in DAILY else "year", *own), values
            else:
                variables[key] = own, values[0] if values.ndim > len(own) else values
    variables["extrapolated"] = ("y", "x"), extrapolated.astype(np.int8)
    if plan.daily:
        variables["extrapolated_daily"] = ("time", "y", "x"), figures["extrapolated_daily"]
        coords["time"] = "time", grid.times, {"standard_name": "time", "axis": "T", "long_name": "Start of the step"}
    if grid.outline is not None:
        variables["inside"] = ("y", "x"), grid.inside().astype(np.int8)
    if people is not None:
        variables["population"] = ("y", "x"), people.astype(np.float32)
    if plan.periods:
        attrs["whole_year"] = int(all(period.whole for period in plan.periods))
        if plan.by_year:
            coords["year"] = "year", np.array([p.year for p in plan.periods], np.int32), {"long_name": "Calendar year"}
    result = xr.Dataset(variables, coords, attrs)
    for name in variables:
        variable = result[name]
        variable.attrs = labels.describe(name, network, plan)
        variable.attrs |= {"grid_mapping": "crs"} if grid.axes.crs and "x" in variable.dims else {}
        if plan.periods and "time" not in variable.dims and name.replace("steps_", "days_") in figures:
            variable.attrs["comment"] = attrs["period"]
    if plan.daily:  # CF wants other dimensions before time.
        result["station_mean"] = result["station_mean"].T
    return result.assign(_places(grid))


def _places(grid: Grid) -> dict[str, Any]:
    """Return the stations and the borders, so that a picture can be drawn from the file alone."""
    # An official border can have a million points, far more than a picture can show.
    tolerance = max(np.ptp(grid.x), np.ptp(grid.y)) / 4000
    points = {"station": ("station", positions(grid.network))}
    found: dict[str, Any] = {}
    found["station_name"] = "station", grid.network.station.values.astype(object), {"long_name": "Station"}
    if grid.outline is not None:
        points["outline"] = "vertex", to_rows(shapely.simplify(grid.outline, tolerance))
    if grid.zones:
        rows = [to_rows(shapely.simplify(zone, tolerance)) for zone in grid.zones.values()]
        points["border"] = "border_vertex", np.vstack(rows)
        owners = np.repeat(np.arange(len(rows), dtype=np.int32), [len(each) for each in rows])
        found["border_zone"] = "border_vertex", owners, {"long_name": "Index of the zone that a border belongs to"}
        found["zone_name"] = "zone", np.array(list(grid.zones), object), {"long_name": "Zone"}
    for kind, (dim, xy) in points.items():
        for axis, values in zip("xy", xy.T, strict=True):
            found[f"{kind}_{axis}"] = dim, values, {"long_name": f"{axis} of the {kind}, in network_crs", "units": "km"}
    return found
