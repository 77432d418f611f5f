"""A map: the figures of every cell of a grid, as one labelled Dataset."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.machine import require_memory
from airkrige.base.threads import thread_count
from airkrige.data.coordinates.geometry import positions
from airkrige.data.coordinates.steps import DAY
from airkrige.data.grids import times
from airkrige.data.grids.axes import Axes
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.shapes import to_rows
from airkrige.data.network import time_step
from airkrige.inference.maps import labels, work
from airkrige.inference.maps.cells import DAILY, drawn_figures, exact_figures
from airkrige.inference.maps.inputs import open_inputs
from airkrige.inference.maps.mappable import Mappable, model_inputs
from airkrige.inference.maps.observed import observed_figures
from airkrige.inference.maps.plan import DRAWS, Plan, make_plan, require_count
from airkrige.inference.maps.survey import Survey
from airkrige.inference.maps.weights import check_population, people_in_cells
from airkrige.inference.maps.zones import ZONE_CELLS, Zones
from airkrige.inference.runtime.executors import as_executor
from airkrige.inference.runtime.progress import progress_bar
from airkrige.models.ops.arrays import pieces

_PERIOD_FIGURES = 12


class Preview(NamedTuple):
    """What a map will hold: its axes, its number of cells, its steps, and the year in which each period starts."""

    axes: Axes
    cells: int
    times: np.ndarray
    years: list[int]


def make_map(
    fit: Mappable,
    grid: Any = None,
    *,
    limit: float | None = None,
    rule: Any = None,
    percentile: float | None = None,
    daily: bool = True,
    period: bool | None = None,
    by_year: bool = False,
    noise: bool = True,
    draws: int = DRAWS,
    zone_cells: int = ZONE_CELLS,
    seed: int | None = None,
    cores: int | None = None,
    executor: Any = None,
    progress: bool = False,
    approve: Callable[[Preview], None] = lambda preview: None,
    **options: Any,
) -> xr.Dataset:
    """Map a fit; see `Predictive.map`. The `options` are those of `open_inputs`.

    `approve` is called before any prediction, and may refuse the map by raising.
    """
    network, threads, step = fit.network, thread_count(cores, np.inf), time_step(fit.network)
    as_executor(executor)  # Refuses what is not one, before any work.
    plan = make_plan(fit.transform, noise, limit, draws, seed, rule, percentile)
    require_count("zone_cells", zone_cells)
    assumed = plan.rule.check(network) if plan.rule else []
    needed, coordinates = model_inputs(fit)
    with open_inputs(network, needed, grid, **options) as grid, progress_bar(f"Model {fit.name}", progress) as bar:
        grid.cautions += assumed
        if period is None:
            period = bool(grid.zones) or not daily or (options.get("date") is None and len(grid.times) > 1)
        if not period and grid.zones:
            raise InputError("Zones have period figures alone. Leave out period=False.")
        if not (period or daily):
            raise InputError("With neither daily nor period figures there is nothing to map. Keep one.")
        by_year = by_year or times.longer_than(grid.times, step, 366)
        _require_room(grid, daily, len(times.periods(grid.times, step, by_year)) * period)
        bar.stage("checking the covariates")
        survey = Survey(grid, [*needed, *coordinates], daily)
        plan = replace(plan, daily=daily, periods=times.periods(grid.times, step, by_year) if period else [])
        approve(Preview(grid.axes, int(grid.active.sum()), grid.times, [each.year for each in plan.periods]))
        check_population(grid)
        zones = Zones(grid, plan, zone_cells) if grid.zones else None
        people = None if grid.population is None else people_in_cells(grid)
        runner = work.Runner(fit, grid.times[-1], cores, executor, bar)
        if period and work.forgets_each_site(runner.engine):
            grid.notes.append(labels.TOO_NARROW)
        figures = _map_cells(grid, plan, runner, zones.cells_to_draw() if zones else 0, None if executor else threads)
        by_zone = zones.figures(figures, survey.flagged, runner) if zones else {}
    if plan.rule and not all(period.whole for period in plan.periods):
        grid.notes.append(labels.UNSCALED)
    attrs = labels.attributes(fit, grid, plan, runner.engine, "Map") | {"network_crs": network.attrs["crs"]}
    return _dataset(grid, plan, survey, figures, by_zone, people, by_year, attrs)


def _map_cells(grid: Grid, plan: Plan, runner: work.Runner, joint: int, threads: int | None) -> dict[str, np.ndarray]:
    """Return each figure as (time or period, y, x). The time announced allows for `joint` cells of zones."""
    cells, size = np.flatnonzero(grid.active), (len(grid.times), plan.draws * bool(plan.periods))
    each_cell = 3 * work.cell_bytes(runner.engine, *size)
    require_memory(each_cell, f"Each cell, with {plan.draws:,} draws,", "Ask for fewer draws.")
    seconds = work.seconds(runner.engine, len(cells), *size) + work.joint_seconds(joint, ZONE_CELLS, *size)
    work.announce(runner.bar, f"Mapping {len(cells):,} cells over {size[0]:,} steps", seconds, threads)
    figures: dict[str, np.ndarray] = {}

    def sweep(stage: str, function: Callable[..., dict[str, np.ndarray]], draws: int) -> None:
        runner.bar.stage(stage, len(cells))
        chunks = [cells[part] for part in pieces(len(cells), work.chunk_size(runner.engine, size[0], draws))]
        for chunk, found in runner.run(function, ((chunk, (grid.sites(chunk), plan)) for chunk in chunks)):
            for name, values in found.items():
                if name not in figures:
                    figures[name] = np.full((len(values), *grid.axes.shape), np.nan, np.float32)
                with np.errstate(over="ignore"):  # A wildly extrapolated cell is flagged, and may be inf.
                    figures[name].reshape(len(values), -1)[:, chunk] = values
            runner.bar.advance(len(chunk))

    sweep("mapping cells", exact_figures, 0)
    if plan.periods:
        # What an engine keeps for variances is of no use to draws, and for 340 stations and a year each is gigabytes.
        runner.renew()
        sweep("drawing the period", drawn_figures, plan.draws)
    return figures


def _require_room(grid: Grid, daily: bool, periods: int) -> None:
    layers = daily * len(grid.times) * (len(DAILY) + 0.25) + periods * _PERIOD_FIGURES
    # Twice the result, since a file is made in memory before it is written.
    require_memory(
        2 * 4.0 * layers * grid.active.size + 3 * work.CHUNK_BYTES,
        f"A map of {grid.active.size:,} cells over {len(grid.times):,} steps",
        "Use larger cells or fewer dates, or give --no-daily to keep the period figures alone.",
    )


def _dataset(
    grid: Grid,
    plan: Plan,
    survey: Survey,
    figures: dict[str, np.ndarray],
    by_zone: dict[str, np.ndarray],
    people: np.ndarray | None,
    by_year: bool,
    attrs: dict[str, Any],
) -> xr.Dataset:
    network, coords = grid.network, labels.coordinates(grid.axes)
    order = sorted(figures, key=lambda name: (DAILY.index(name) if name in DAILY else len(DAILY), name))
    variables: dict[str, Any] = {}
    for prefix, dims, found in (
        ("", ("y", "x"), {name: figures[name] for name in order}),
        ("station_", ("station",), observed_figures(network, grid.times, plan)),
        ("zone_", ("zone",), by_zone),
    ):
        for name, values in found.items():
            key = prefix + (name if time_step(network) == DAY else name.replace("days_", "steps_"))
            if values.ndim > len(dims) and (name in DAILY or by_year):
                variables[key] = ("time" if name in DAILY else "year", *dims), values
            else:
                variables[key] = dims, values[0] if values.ndim > len(dims) else values
    variables["extrapolated"] = ("y", "x"), survey.flagged.astype(np.int8)
    if plan.daily:
        variables["extrapolated_daily"] = ("time", "y", "x"), survey.flagged_daily
        coords["time"] = "time", grid.times, {"standard_name": "time", "axis": "T", "long_name": "Start of the step"}
    if grid.outline is not None:
        variables["inside"] = ("y", "x"), grid.inside().astype(np.int8)
    if people is not None:
        variables["population"] = ("y", "x"), people.astype(np.float32)
    if plan.periods:
        attrs |= {"period": "\n".join(period.label for period in plan.periods), "draws": plan.draws, "seed": plan.seed}
        attrs["whole_year"] = int(all(period.whole for period in plan.periods))
        if by_year:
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
    # No picture shows more, and a surveyed border can have a million points.
    tolerance = max(np.ptp(grid.x), np.ptp(grid.y)) / 4000
    points, found = {"station": ("station", positions(grid.network))}, dict[str, Any]()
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
