"""Sizing a map's work, and running its chunks here or on an executor."""

import gc
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from airkrige.inference.maps.mappable import Mappable
from airkrige.inference.prediction.predictor import Engine, Predictor
from airkrige.inference.runtime.progress import Bar
from airkrige.inference.runtime.resources import LONG, as_duration
from airkrige.inference.runtime.scheduler import Task, schedule

# The bytes of a chunk's largest arrays, and the most cells in one.
CHUNK_BYTES = 2e8
_MOST_CELLS = 8192
# Each worker keeps the engine of the last map that it worked on.
_worker = threading.local()


def members(engine: Engine) -> list[Predictor]:
    """Return the predictor of a fit, or those of a stack's members."""
    return list(getattr(engine, "engines", [engine]))  # type: ignore[arg-type]


def is_separable(engine: Engine) -> bool:
    """Return whether every model is a sum of fields, which can be drawn jointly over many cells and steps."""
    return all(each.problem.covariance.separable for each in members(engine))


def forgets_each_site(engine: Engine) -> bool:
    """Return whether every model takes a site's departure from its surroundings as fresh on each step, as A1 does."""
    return all(
        each.structure.fields and all(f.time == "white" or f.space == "constant" for f in each.structure.fields)
        for each in members(engine)
    )


def cell_bytes(engine: Engine, steps: int, draws: int) -> float:
    """Return the bytes that one cell of a chunk takes."""
    predictors = members(engine)
    columns, stations = max(each.problem.X.shape[2] for each in predictors), predictors[0].problem.X.shape[1]
    return 8.0 * (steps * (max(draws, 3 * engine.components) + 5 * columns) + 12 * stations)


def chunk_size(engine: Engine, steps: int, draws: int) -> int:
    """Return the number of cells in a chunk."""
    return int(np.clip(CHUNK_BYTES // cell_bytes(engine, steps, draws), 1, _MOST_CELLS))


def seconds(engine: Engine, cells: int, steps: int, draws: int) -> float:
    """Estimate, roughly, the seconds on one core for the cells' mixtures and `draws` joint in time."""
    total, chunks = 1.2e-8 * cells * steps * draws, -(-cells // chunk_size(engine, steps, draws))
    for each in members(engine):
        structure = each.structure.for_prediction
        solver = structure.solver
        cell = structure.kriging.site_seconds(solver, steps, draws > 0)
        total += each.components * (cells * cell + chunks * 3 * solver.cost().seconds * (2 if draws else 1))
    return total


def joint_seconds(cells: int, together: int, steps: int, draws: int) -> float:
    """Estimate what it adds to draw cells jointly in space, so many `together` at a time."""
    return cells * steps * draws * (3e-8 + 4e-11 * together)


def announce(bar: Bar, job: str, estimate: float, threads: int | None) -> None:
    """Say how long a long job will take, on `threads` here, or on an executor's workers if that is None."""
    if estimate / (threads or 1) >= LONG:
        shared = "" if threads else " of one core, shared among the workers"
        bar.say(f"{job} will take roughly {as_duration(estimate / (threads or 1))}{shared}.")


@dataclass
class Runner:
    """Runs one map's tasks on one `engine`, or on an executor with one engine for each of its workers."""

    fit: Mappable
    through: np.datetime64
    cores: int | None
    executor: Any
    bar: Bar
    engine: Engine = field(init=False)
    token: str = field(init=False)

    def __post_init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        """Start with a fresh engine, here and on the workers, which frees all that the last one kept."""
        self.engine, self.token = self.fit.internal.predictor(self.through, cores=self.cores), uuid.uuid4().hex

    def run(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, tuple[Any, ...]]]) -> Iterator[Any]:
        """Yield each task's key with `function(engine, cores, *its arguments)`. Only a few tasks exist at a time."""
        if self.executor is None:
            for key, arguments in tasks:
                yield key, _tidily(function, self.engine, self.cores, *arguments)
            return
        call = partial(_on_worker, self.token, self.fit, self.through, self.cores or 1, function)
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
    return _tidily(function, _worker.engine, cores, *arguments)


def _tidily(function: Callable[..., Any], *arguments: Any) -> Any:
    found = function(*arguments)
    # Formulaic leaves each chunk's covariates in a reference cycle, and they would pile up until Python looked.
    gc.collect(1)
    return found
