"""A map is computed in tiles of cells: their size, their cost, and running them here or on an executor."""

import gc
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby, islice, tee
from typing import Any

import numpy as np
import xarray as xr

from airkrige.applications.maps.draws import can_stratify
from airkrige.applications.maps.figures import Plan
from airkrige.applications.maps.tiles import Tile, cut_tiles
from airkrige.base.machine import within_memory
from airkrige.base.runtime.progress import LONG, Bar, as_duration, pace
from airkrige.base.threads import thread_count, thread_stream
from airkrige.data.grids.grid import Grid
from airkrige.inference.prediction.engine import Engine
from airkrige.inference.prediction.predictor import Predictor, anchors_of
from airkrige.inference.prediction.widening import ALLOWED_CHANGE, choose_width
from airkrige.inference.prediction.workers import Workers
from airkrige.inference.predictive import Predictive
from airkrige.models.partition import is_large
from airkrige.models.problem import Problem

# The bytes of a tile's largest arrays, and the most cells in one.
CHUNK_BYTES = 2e8
_MOST_CELLS = 8192
# A sum of fields is quickest if one draw of a tile fits the processor's cache.
_CACHED_VALUES = 4e5
# From this many cells times steps, a map repays the time that it takes to measure an approximation.
_LARGE_MAP = 2e6
# One cell in so many measures what neighbourhoods cost.
_MEASURED_EVERY = 97


@dataclass(frozen=True)
class Workload:
    """What sets the cost of predicting at cells: the `steps`, and each model's problem and number of posterior draws.

    All of that is known before a fit is made. Where a method takes `draws`, 0 means the exact figures alone.
    """

    models: list[tuple[Problem, int]]
    steps: int

    @property
    def is_separable(self) -> bool:
        """Whether every model is a sum of fields, which can be drawn jointly over many cells and steps."""
        return all(problem.covariance.separable for problem, _ in self.models)

    def cell_bytes(self, draws: int) -> float:
        """Return the bytes that one cell of a tile takes."""
        _, stations, columns = np.max([problem.X.shape for problem, _ in self.models], axis=0)
        components = sum(count for _, count in self.models)
        return 8.0 * (self.steps * (max(draws, 3 * components) + 5 * columns) + 12 * stations)

    def tile_size(self, draws: int) -> int:
        """Return the most cells in a tile that holds so many `draws` whole."""
        most = min(_MOST_CELLS, _CACHED_VALUES // self.steps) if self.is_separable else _MOST_CELLS
        return int(max(1, min(CHUNK_BYTES // self.cell_bytes(draws), most)))

    def seconds(self, cells: int, draws: int) -> float:
        """Estimate the seconds on one core for the cells' exact figures, and for `draws` that are joint in time."""
        total = (5e-9 if self.is_separable else 1.2e-8) * cells * self.steps * draws
        for problem, components in self.models:
            structure = problem.neighbourhoods.largest
            cell = structure.kriging.site_seconds(structure.solver, self.steps, draws > 0)
            passes = 5 * len(problem.neighbourhoods) if self.is_separable else math.ceil(cells / self.tile_size(draws))
            total += components * (cells * cell + passes * (6 if draws else 3) * structure.solver.cost().seconds)
        return total * pace()

    def joint_seconds(self, cells: int, together: int, draws: int) -> float:
        """Estimate the further seconds that it takes to draw cells jointly in space, in groups of `together`."""
        return cells * self.steps * draws * (3e-8 + 4e-11 * together) * pace()


def announce(bar: Bar, job: str, estimate: float, threads: int | None) -> None:
    """Say how long a long job will take, on `threads` here, or on an executor's workers if that is None."""
    if estimate / (threads or 1) >= LONG:
        shared = "" if threads else " of one core, shared among the workers"
        bar.say(f"{job} will take roughly {as_duration(estimate / (threads or 1))}{shared}.")


@dataclass
class Runner:
    """Runs one map's tasks on one `engine`, or on an executor with one engine for each of its workers.

    `widths` has, by number, the models that were fitted exactly but are mapped from neighbourhoods of so many stations.
    """

    fit: Predictive
    grid: Grid
    cores: int | None
    executor: Any
    bar: Bar
    engine: Engine = field(init=False)
    workers: Workers = field(init=False)
    workload: Workload = field(init=False)
    widths: dict[int, int] = field(init=False, default_factory=dict)
    _change: float = field(init=False, default=0.0)

    def __post_init__(self) -> None:
        self.engine = self.fit.internal.predictor(self.grid.times[-1], cores=self.cores)
        self._choose_neighbourhoods()
        make_engine = partial(_engine, self.fit, self.grid.times[-1], self.widths)
        self.workers = Workers(self.executor, make_engine, self.cores or 1)
        self.workload = Workload([(each.problem, each.components) for each in self.engine.parts], len(self.grid.times))

    @property
    def is_large(self) -> bool:
        """Whether the map is large enough to gain from approximations."""
        return bool(self.grid.active.sum() * len(self.grid.times) >= _LARGE_MAP)

    def _choose_neighbourhoods(self) -> None:
        """Give neighbourhoods to the exact fits that gain from them."""
        for number, each in enumerate(self.engine.predictors):
            gains = self.is_large and is_large(*each.problem.z.shape)
            if gains and type(each) is Predictor and not each.problem.neighbours:
                self.bar.stage("measuring neighbourhoods")
                width, error = choose_width(each.posterior, self.cores)
                if error <= ALLOWED_CHANGE and width < each.problem.z.shape[1]:
                    self.widths[number], self._change = width, max(self._change, error)
        _narrow(self.engine, self.widths, self.cores)

    def _note_neighbourhoods(self, shifts: np.ndarray) -> None:
        """Say what neighbourhoods cost in accuracy, given the `level_shifts` of a sample of cells."""
        if not (in_parts := [each for each in self.engine.parts if len(each.neighbourhoods) > 1]):
            return
        width, shifts = min(each.problem.neighbours for each in in_parts), shifts[np.isfinite(shifts)]
        mixed = len(shifts) and not all(each.whole for each in in_parts)
        if len(shifts):
            self.grid.notes.append(
                f"{'In the sums of fields, each' if mixed else 'Each'} cell's estimate uses every station, and its "
                f"uncertainty the {width:,} stations around it. On average, that widens the interval of a cell's mean "
                f"over the map's steps by an estimated {np.sqrt(1 + np.mean(shifts**2)) - 1:.1%} or less."
            )
        if mixed or not len(shifts):
            posteriors = [own for _, own in self.fit.internal.posteriors]
            posteriors += [link.posterior for link in self.fit.internal.links if link]
            change = max(self._change, *(each.neighbourhood_error for each in posteriors))
            self.grid.notes.append(
                f"{'In the other models, each' if mixed else 'Each'} cell is predicted from {width:,} stations around "
                f"it. Against twice as many, that changes a step's mean by about {change:.1%} of its sd. A period's "
                "mean can change by more."
            )

    def tile_shape(self, draws: int) -> tuple[int, int]:
        """Return the rows and columns of a tile. It is near square, and lies within one band of the grid."""
        size = self.workload.tile_size(0 if can_stratify(self.engine) else draws)
        if self.grid.active.size <= size:
            return self.grid.axes.shape
        rows = min(2 ** int(math.log2(size) / 2), self.grid.band_rows)
        return rows, size // rows

    def over_tiles(
        self, stage: str, function: Callable[..., Any], plan: Plan, draws: int = 0, overlap: bool = False
    ) -> Iterator[tuple[Tile, Any]]:
        """Yield each tile of the active cells in order, sized for so many `draws`, with the result of `function`."""
        tiles = cut_tiles(self.grid, self.engine, self.tile_shape(draws), overlap)
        self.bar.stage(stage, sum(len(tile.cells) for tile in tiles), time_left=True)
        results = (self._on_threads if self.executor is None else self._in_order)(
            partial(_on_tile, function), tiles, plan
        )
        shifts = [np.empty(0)]
        for tile, (found, own) in zip(tiles, results, strict=True):
            yield tile, found
            shifts.append(own)
            self.bar.advance(len(tile.cells))
        self._note_neighbourhoods(np.concatenate(shifts))

    def _in_order(self, function: Callable[..., Any], tiles: list[Tile], plan: Plan) -> Iterator[Any]:
        """Run tiles on the executor. A result that comes early waits, since blending depends on the order."""
        ended = self.run(function, ((number, (tile.sites(self.grid), plan)) for number, tile in enumerate(tiles)))
        early, due = {}, 0
        for number, found in ended:
            early[number] = found
            while due in early:
                yield early.pop(due)
                due += 1

    def _on_threads(self, function: Callable[..., Any], tiles: list[Tile], plan: Plan) -> Iterator[Any]:
        """Run tiles here, one neighbourhood after another."""
        for _, group in groupby(tiles, lambda tile: tile.neighbourhood):
            yield from self._here(function, ((tile.sites(self.grid), plan) for tile in group))

    def _here(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """Yield the tasks' results in order. The first runs alone and sets the engine up, and the rest on threads."""
        threads = within_memory(thread_count(self.cores, np.inf), 3 * CHUNK_BYTES)
        # A user's mean function is compiled under settings that all threads share.
        if any(each.posterior.mean for each in self.engine.predictors):
            threads = 1
        calls = (partial(_call_and_collect, function, self.engine, self.cores, *arguments) for arguments in tasks)
        yield from (first() for first in islice(calls, 1))
        yield from thread_stream(threads, calls) if threads > 1 else (each() for each in calls)

    def run(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, tuple[Any, ...]]]) -> Iterator[Any]:
        """Yield each task's key with `function(engine, cores, *its arguments)`. Only a few tasks exist at a time."""
        if self.executor is not None:
            return self.workers.run(partial(_call_and_collect, function), tasks)
        for_keys, for_work = tee(tasks)
        return zip((key for key, _ in for_keys), self._here(function, (own for _, own in for_work)), strict=True)


def _engine(fit: Predictive, through: np.datetime64, widths: dict[int, int], cores: int) -> Engine:
    return _narrow(fit.internal.predictor(through, cores=cores), widths, cores)


def _narrow(engine: Engine, widths: dict[int, int], cores: int | None) -> Engine:
    for number, width in widths.items():
        exact = engine.predictors[number]
        engine.predictors[number] = Predictor(
            exact.posterior.with_neighbours(width), exact.times.values[-1], cores, whole=True
        )
    return engine


def _on_tile(function: Callable[..., Any], engine: Engine, cores: int | None, sites: xr.Dataset, plan: Plan) -> Any:
    """Return the result of `function`, and the `level_shifts` of a sample of the tile's cells."""
    # Earlier neighbourhoods are done with, and each holds hundreds of megabytes for a year.
    for each in engine.parts:
        each.keep_only(each.neighbourhoods.of(anchors_of(sites)[:1])[0])
    found, first = function(engine, cores, sites, plan), sites.sizes["station"] // 2 % _MEASURED_EVERY
    sample = sites.isel(station=slice(first, None, _MEASURED_EVERY))
    return found, np.concatenate([each.level_shifts(sample, plan.noise) for each in engine.predictors])


def _call_and_collect(function: Callable[..., Any], *arguments: Any) -> Any:
    found = function(*arguments)
    # Formulaic leaves each tile's covariates in a reference cycle, which would pile up until the next collection.
    gc.collect(1)
    return found
