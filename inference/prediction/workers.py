"""Predicting on an executor. Each of its workers makes the predictor once, and keeps it for the job's later tasks."""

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
from airkrige.inference.prediction.kriging import anchors_of
from airkrige.inference.prediction.predictor import Predictor

_worker = threading.local()


@dataclass(frozen=True)
class Workers:
    """An `executor` whose workers each use so many `cores`, and call `make_predictor` with that number."""

    executor: Any
    make_predictor: Callable[[int], Predictor]
    cores: int
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def run(self, function: Callable[..., Any], tasks: Iterable[tuple[Any, tuple[Any, ...]]]) -> Iterator[Any]:
        """Yield each task's key with `function(predictor, cores, *its arguments)`, as they end."""
        call = partial(_on_worker, self.token, self.make_predictor, self.cores, function)
        with schedule((Task(key, call, partial(tuple, own)) for key, own in tasks), executor=self.executor) as ended:
            for key, outcome in ended:
                if isinstance(outcome, BaseException):
                    raise outcome
                yield key, outcome

    def distribution(
        self, predictor: Predictor, sites: xr.Dataset, noise: bool, done: Callable[[int], None]
    ) -> Distribution:
        """Return what `predictor.distribution` does, with a task for each neighbourhood. `done` counts the sites."""
        labels, parts = predictor.neighbourhoods_of(anchors_of(sites)), []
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
    token: str, make_predictor: Callable[[int], Predictor], cores: int, function: Callable[..., Any], arguments: Any
) -> Any:
    if getattr(_worker, "token", None) != token:
        _worker.token = _worker.predictor = None  # The last job's predictor goes before the next is made.
        _worker.predictor, _worker.token = make_predictor(cores), token
    return function(_worker.predictor, cores, *arguments)


def _distribution(predictor: Predictor, cores: int, sites: xr.Dataset, noise: bool) -> Distribution:
    return predictor.distribution(sites, noise)
