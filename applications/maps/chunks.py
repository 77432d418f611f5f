"""A map is computed in tiles of cells: their size, and running them here or on an executor."""

import gc
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby, islice
from typing import Any

import numpy as np
import xarray as xr

from airkrige.applications.maps.draws import can_stratify
from airkrige.applications.maps.figures import Plan
from airkrige.applications.maps.tiles import Tile, cut_tiles
from airkrige.base.machine import within_memory
from airkrige.base.runtime.progress import Bar
from airkrige.base.threads import thread_count, thread_stream
from airkrige.data.grids.grid import Grid
from airkrige.inference.prediction.kriging import anchors_of
from airkrige.inference.prediction.predictor import Predictor
from airkrige.inference.prediction.workers import Workers
from airkrige.inference.predictive import Predictive

# The bytes of a tile's largest arrays, and the most cells in one.
CHUNK_BYTES = 2e8
_MOST_CELLS = 8192
# A sum of fields is quickest if one draw of a tile fits the processor's cache.
_CACHED_VALUES = 4e5


class Runner:
    """Runs one map's tasks on one `engine`, or on an executor with one engine for each of its workers."""

    def __init__(self, fit: Predictive, grid: Grid, cores: int | None, executor: Any, bar: Bar) -> None:
        self.grid, self.cores, self.executor, self.bar = grid, cores, executor, bar
        make_engine = partial(fit.internal.predictor, grid.times[-1], None, lasting=True)
        self.engine = make_engine(cores)
        self.workers = Workers(executor, make_engine, cores or 1)
        self.is_separable = can_stratify(self.engine)

    def cell_bytes(self, draws: int) -> float:
        """Return the bytes that one cell of a tile takes. With no `draws`, that is for its exact figures alone."""
        _, stations, columns = np.max([each.problem.X.shape for each in self.engine.parts], axis=0)
        components = sum(each.components for each in self.engine.parts)
        return 8.0 * (len(self.grid.times) * (max(draws, 3 * components) + 5 * columns) + 12 * stations)

    def tile_shape(self, draws: int) -> tuple[int, int]:
        """Return the rows and columns of a tile. It is near square, and lies within one band of the grid."""
        if self.is_separable:  # Its draws are made and reduced in small batches, so a tile never holds them all.
            most = min(CHUNK_BYTES // self.cell_bytes(0), _CACHED_VALUES // len(self.grid.times))
        else:
            most = CHUNK_BYTES // self.cell_bytes(draws)
        size = int(np.clip(most, 1, _MOST_CELLS))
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
        # Here, one neighbourhood is set up and finished before the next. Workers each set up their own.
        for _, group in groupby(tiles, lambda tile: tile.neighbourhood if self.executor is None else 0):
            own = list(group)
            results = self.run(partial(_on_tile, function), ((tile.sites(self.grid), plan) for tile in own))
            for tile, found in zip(own, results, strict=True):
                yield tile, found
                self.bar.advance(len(tile.cells))

    def run(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """Yield `function(engine, cores, *task)` for each task, in order. Only a few tasks exist at a time."""
        return self._here(function, tasks) if self.executor is None else self._on_workers(function, tasks)

    def _on_workers(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """Run tasks on the executor. A result that comes early waits, since blending depends on the order."""
        early, due = {}, 0
        for number, found in self.workers.run(partial(_call_and_collect, function), enumerate(tasks)):
            early[number] = found
            while due in early:
                yield early.pop(due)
                due += 1

    def _here(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        """Yield the tasks' results in order. The first runs alone and sets the engine up, and the rest on threads."""
        threads = within_memory(thread_count(self.cores, np.inf), 3 * CHUNK_BYTES)
        # A user's mean function is compiled under settings that all threads share.
        if any(each.posterior.mean for each in self.engine.members):
            threads = 1
        calls = (partial(_call_and_collect, function, self.engine, self.cores, *arguments) for arguments in tasks)
        yield from (first() for first in islice(calls, 1))
        yield from thread_stream(threads, calls) if threads > 1 else (each() for each in calls)


def _on_tile(function: Callable[..., Any], engine: Predictor, cores: int | None, sites: xr.Dataset, plan: Plan) -> Any:
    # Earlier neighbourhoods are done with, and each holds hundreds of megabytes for a year.
    for each in engine.parts:
        each.keep_only(each.neighbourhoods.of(anchors_of(sites)[:1])[0])
    return function(engine, cores, sites, plan)


def _call_and_collect(function: Callable[..., Any], *arguments: Any) -> Any:
    found = function(*arguments)
    # Formulaic leaves each tile's covariates in a reference cycle, which would pile up until the next collection.
    gc.collect(1)
    return found
