"""Predicting on an executor. Each of its workers makes the engine once, and keeps it for the job's later tasks."""

import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from airkrige.base.runtime.scheduler import Task, schedule
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.engine import Engine
from airkrige.inference.prediction.predictor import anchors_of

_worker = threading.local()


@dataclass(frozen=True)
class Workers:
    """An `executor` whose workers each use so many `cores`, and call `make_engine` with that number."""

    executor: Any
    make_engine: Callable[[int], Engine]
    cores: int
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def run(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, tuple[Any, ...]]]) -> Iterator[Any]:
        """Yield each task's key with `function(engine, cores, *its arguments)`, as they end."""
        call = partial(_on_worker, self.token, self.make_engine, self.cores, function)
        with schedule((Task(key, call, partial(tuple, own)) for key, own in tasks), executor=self.executor) as ended:
            for key, outcome in ended:
                if isinstance(outcome, BaseException):
                    raise outcome
                yield key, outcome

    def distribution(self, engine: Engine, sites: xr.Dataset, noise: bool, done: Callable[[int], None]) -> Distribution:
        """Return what `engine.distribution` does, with a task for each neighbourhood. `done` counts the sites."""
        labels, parts = engine.neighbourhoods_of(anchors_of(sites)), []
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        tasks = ((number, (sites.isel(station=which), noise)) for number, which in enumerate(groups))
        for number, part in self.run(_distribution, tasks):
            parts.append((groups[number], part))
            done(len(groups[number]))
        first = parts[0][1]
        means, sds = np.empty((2, *first.means.shape[:2], len(labels)))
        for which, part in parts:
            means[..., which], sds[..., which] = part.means, part.sds
        return Distribution(means, sds, first.weights, first.transform or first.powers[:, :1, :1])


def _on_worker(
    token: str, make_engine: Callable[[int], Engine], cores: int, function: Callable[..., Any], arguments: Any
) -> Any:
    if getattr(_worker, "token", None) != token:
        _worker.token = _worker.engine = None  # The last job's engine goes before the next is made.
        _worker.engine, _worker.token = make_engine(cores), token
    return function(_worker.engine, cores, *arguments)


def _distribution(engine: Engine, cores: int, sites: xr.Dataset, noise: bool) -> Distribution:
    return engine.distribution(sites, noise)
