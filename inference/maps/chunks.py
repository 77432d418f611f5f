"""A map is computed in chunks of cells: their size, their cost, and running them here or on an executor."""

import gc
import math
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from airkrige.data.grids.grid import Grid
from airkrige.inference.maps.covariates import Mappable
from airkrige.inference.maps.figures import Plan
from airkrige.inference.prediction.predictor import Engine
from airkrige.inference.runtime.progress import LONG, Bar, as_duration
from airkrige.inference.runtime.scheduler import Task, schedule
from airkrige.models.ops.arrays import pieces
from airkrige.models.problem import Problem

# The bytes of a chunk's largest arrays, and the most cells in one.
CHUNK_BYTES = 2e8
_MOST_CELLS = 8192
# Each worker keeps the engine of the last map that it worked on.
_worker = threading.local()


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
        """Return the bytes that one cell of a chunk takes."""
        _, stations, columns = np.max([problem.X.shape for problem, _ in self.models], axis=0)
        components = sum(count for _, count in self.models)
        return 8.0 * (self.steps * (max(draws, 3 * components) + 5 * columns) + 12 * stations)

    def chunk_size(self, draws: int) -> int:
        """Return the number of cells in a chunk."""
        return int(np.clip(CHUNK_BYTES // self.cell_bytes(draws), 1, _MOST_CELLS))

    def seconds(self, cells: int, draws: int) -> float:
        """Estimate the seconds on one core for the cells' exact figures, and for `draws` that are joint in time."""
        total = 1.2e-8 * cells * self.steps * draws
        passes = math.ceil(cells / self.chunk_size(draws)) * (2 if draws else 1)
        for problem, components in self.models:
            structure = problem.structure.for_prediction
            cell = structure.kriging.site_seconds(structure.solver, self.steps, draws > 0)
            total += components * (cells * cell + passes * 3 * structure.solver.cost().seconds)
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
        self.renew()
        members = self.engine.predictors
        self.workload = Workload([(each.problem, each.components) for each in members], len(self.grid.times))

    def renew(self) -> None:
        """Make a new engine, here and on the workers, to free the memory of the last one."""
        self.engine = self.fit.internal.predictor(self.grid.times[-1], cores=self.cores)
        self.token = uuid.uuid4().hex

    def over_cells(
        self, stage: str, function: Callable[..., Any], plan: Plan, draws: int = 0
    ) -> Iterator[tuple[np.ndarray, Any]]:
        """Yield each chunk of the active cells, sized for so many `draws`, with the result of `function` on it."""
        cells = np.flatnonzero(self.grid.active)
        self.bar.stage(stage, len(cells))
        chunks = [cells[part] for part in pieces(len(cells), self.workload.chunk_size(draws))]
        for chunk, found in self.run(function, ((chunk, (self.grid.sites(chunk), plan)) for chunk in chunks)):
            yield chunk, found
            self.bar.advance(len(chunk))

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
    # Formulaic leaves each chunk's covariates in a reference cycle, which would pile up until the next collection.
    gc.collect(1)
    return found
