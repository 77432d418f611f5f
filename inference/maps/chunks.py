"""A map is computed in tiles of cells: their size, their cost, and running them here or on an executor."""

import gc
import math
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from airkrige.base.machine import within_memory
from airkrige.base.threads import thread_count, thread_stream
from airkrige.data.grids.grid import Grid
from airkrige.inference.maps.covariates import Mappable
from airkrige.inference.maps.draws import can_stratify
from airkrige.inference.maps.figures import Plan
from airkrige.inference.prediction.predictor import Engine
from airkrige.inference.runtime.progress import LONG, Bar, as_duration
from airkrige.inference.runtime.scheduler import Task, schedule
from airkrige.models.problem import Problem

# The bytes of a tile's largest arrays, and the most cells in one.
CHUNK_BYTES = 2e8
_MOST_CELLS = 8192
# A sum of fields is quickest if one draw of a tile fits the processor's cache.
_CACHED_VALUES = 4e5
# Each worker keeps the engine of the last map that it worked on.
_worker = threading.local()


class Tile(NamedTuple):
    """The active `cells` that one `neighbourhood` has in a block of `rows` and `columns`, as rising flat indices."""

    neighbourhood: int
    rows: slice
    columns: slice
    cells: np.ndarray

    def put(self, figure: Any, values: np.ndarray) -> None:
        """Store (layer, cell) values in a figure on (layer, y, x), which is an array or a variable of a file."""
        rows, columns = np.divmod(self.cells, figure.shape[2])
        block = figure[:, self.rows, self.columns]
        with np.errstate(over="ignore"):  # A wildly extrapolated cell is flagged, and may be inf.
            block[:, rows - self.rows.start, columns - self.columns.start] = values
        figure[:, self.rows, self.columns] = block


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
        return total

    def joint_seconds(self, cells: int, together: int, draws: int) -> float:
        """Estimate the further seconds that it takes to draw cells jointly in space, in groups of `together`."""
        return cells * self.steps * draws * (3e-8 + 4e-11 * together)


def announce(bar: Bar, job: str, estimate: float, threads: int | None) -> None:
    """Say how long a long job will take, on `threads` here, or on an executor's workers if that is None."""
    if estimate / (threads or 1) >= LONG:
        shared = "" if threads else " of one core, shared among the workers"
        bar.say(f"{job} will take roughly {as_duration(estimate / (threads or 1))}{shared}.")


@dataclass
class Runner:
    """Runs one map's tasks on one `engine`, or on an executor with one engine for each of its workers."""

    fit: Mappable
    grid: Grid
    cores: int | None
    executor: Any
    bar: Bar
    engine: Engine = field(init=False)
    token: str = field(init=False)
    workload: Workload = field(init=False)

    def __post_init__(self) -> None:
        self.engine = self.fit.internal.predictor(self.grid.times[-1], cores=self.cores)
        self.token, members = uuid.uuid4().hex, self.engine.predictors
        self.workload = Workload([(each.problem, each.components) for each in members], len(self.grid.times))

    def tile_shape(self, draws: int) -> tuple[int, int]:
        """Return the rows and columns of a tile. It is near square, and lies within one band of the grid."""
        size = self.workload.tile_size(0 if can_stratify(self.engine) else draws)
        if self.grid.active.size <= size:
            return self.grid.axes.shape
        rows = min(2 ** int(math.log2(size) / 2), self.grid.band_rows)
        return rows, size // rows

    def tiles(self, draws: int) -> list[Tile]:
        """Cut the active cells into tiles, sized for so many `draws`. A neighbourhood's tiles follow one another."""
        cells, (height, width) = np.flatnonzero(self.grid.active), self.tile_shape(draws)
        rows, columns = np.divmod(cells, self.grid.axes.shape[1])
        keys = np.stack([columns // width * width, rows // height * height, self._neighbourhoods(cells)])
        order = np.lexsort(keys)
        tiles = []
        for part in np.split(order, np.flatnonzero(np.diff(keys[:, order]).any(0)) + 1):
            column, row, number = keys[:, part[0]].tolist()
            tiles.append(Tile(number, slice(row, row + height), slice(column, column + width), cells[part]))
        return tiles

    def _neighbourhoods(self, cells: np.ndarray) -> np.ndarray:
        """Number the sets of cells that share a neighbourhood in every model."""
        places = np.column_stack([self.grid.x.flat[cells], self.grid.y.flat[cells]])
        labels = np.zeros(len(cells), int)
        for predictor in self.engine.predictors:
            labels = labels * len(predictor.neighbourhoods) + predictor.neighbourhoods.of(places)
        return labels

    def over_tiles(
        self, stage: str, function: Callable[..., Any], plan: Plan, draws: int = 0
    ) -> Iterator[tuple[Tile, Any]]:
        """Yield each of the `tiles`, with the result of `function` on its cells."""
        self.bar.stage(stage, int(self.grid.active.sum()), time_left=True)
        tasks = ((tile, (self.grid.sites(tile.cells), plan)) for tile in self.tiles(draws))
        for tile, found in (
            self.run(function, tasks) if self.executor is not None else self._on_threads(function, tasks)
        ):
            yield tile, found
            self.bar.advance(len(tile.cells))

    def _on_threads(self, function: Callable[..., Any], tasks: Iterable[tuple[Tile, Any]]) -> Iterator[Any]:
        """Run tiles here. A neighbourhood's first runs alone and sets it up, and then the others run on threads."""
        threads = within_memory(thread_count(self.cores, np.inf), 3 * CHUNK_BYTES)
        # A user's mean function is compiled under settings that all threads share.
        if any(each.posterior.mean for each in self.engine.predictors):
            threads = 1

        def call(tile: Tile, arguments: Any) -> tuple[Tile, Any]:
            return tile, _call_and_collect(function, self.engine, self.cores, *arguments)

        for _, group in groupby(tasks, lambda task: task[0].neighbourhood):
            calls = (partial(call, *task) for task in group)
            yield next(calls)()
            yield from thread_stream(threads, calls) if threads > 1 else (each() for each in calls)

    def run(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, tuple[Any, ...]]]) -> Iterator[Any]:
        """Yield each task's key with `function(engine, cores, *its arguments)`. Only a few tasks exist at a time."""
        if self.executor is None:
            for key, arguments in tasks:
                yield key, _call_and_collect(function, self.engine, self.cores, *arguments)
            return
        call = partial(_on_worker, self.token, self.fit, self.grid.times[-1], self.cores or 1, function)
        with schedule((Task(key, call, partial(tuple, own)) for key, own in tasks), executor=self.executor) as ended:
            for key, outcome in ended:
                if isinstance(outcome, BaseException):
                    raise outcome
                yield key, outcome


def _on_worker(
    token: str, fit: Mappable, through: np.datetime64, cores: int, function: Callable[..., Any], arguments: Any
) -> Any:
    if getattr(_worker, "token", None) != token:
        _worker.token = _worker.engine = None  # The last map's engine goes before the next is made.
        _worker.engine, _worker.token = fit.internal.predictor(through, cores=cores), token
    return _call_and_collect(function, _worker.engine, cores, *arguments)


def _call_and_collect(function: Callable[..., Any], *arguments: Any) -> Any:
    found = function(*arguments)
    # Formulaic leaves each tile's covariates in a reference cycle, which would pile up until the next collection.
    gc.collect(1)
    return found
