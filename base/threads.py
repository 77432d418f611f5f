"""Running many small factorisations on threads, each with one BLAS thread.

Results never depend on the number of threads.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, wraps
from itertools import chain, islice
from operator import is_
from typing import Any

import scipy.linalg  # noqa: F401  (Its BLAS must be loaded before the controller looks for libraries.)
from threadpoolctl import ThreadpoolController

from airkrige.base.errors import InputError
from airkrige.base.machine import available_cores

Mapper = Callable[..., list[Any]]

# Below this many seconds a task, threads lose more to the interpreter's lock than they gain.
_WORTH_A_THREAD = 3e-3
_LIMITING = threading.RLock()
# The threads of the enclosing `thread_map`, while it has nothing else for them to do.
_IDLE: ContextVar[ThreadPoolExecutor | None] = ContextVar("idle threads", default=None)
# Whether this is a task of `thread_stream`, whose other tasks keep the cores busy.
_CROWDED = ContextVar("crowded", default=False)


def thread_count(cores: int | None, seconds: float) -> int:
    """Return how many threads to use for tasks of about `seconds` each; `cores=None` allows all."""
    if cores is not None and cores < 1:
        raise InputError(f"cores is {cores}. Give 1 or more, or leave it out to use them all.")
    return (cores or available_cores()) if seconds >= _WORTH_A_THREAD else 1


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. The limit is process-wide, so only the first thread here sets and restores it."""
    with ExitStack() as held:
        if _LIMITING.acquire(blocking=False):
            held.callback(_LIMITING.release)
            held.enter_context(_controller().limit(limits=1))
        yield


@contextmanager
def thread_map(threads: int, done: Callable[[], Any] = lambda: None) -> Iterator[Mapper]:
    """Yield a `map` that returns a list, and calls `done` for each result, or as often as its `counts` say."""
    with _one_blas_thread():
        pool = ThreadPoolExecutor(threads) if threads > 1 and not _CROWDED.get() else None

        def mapper(function: Callable[..., Any], *arguments: Iterable[Any], counts: Iterable[int] = ()) -> list[Any]:
            each = iter(counts)
            return _map(pool, function, arguments, lambda: [done() for _ in range(next(each, 1))])

        token = _IDLE.set(pool)
        try:
            yield mapper
        finally:
            _IDLE.reset(token)
            if pool:
                pool.shutdown(cancel_futures=True)


def thread_stream(threads: int, tasks: Iterable[Callable[[], Any]]) -> Iterator[Any]:
    """Yield the tasks' results in order, with only a few in hand at a time. The tasks start no threads of their own."""
    running, context = deque[Future[Any]](), copy_context()
    context.run(_CROWDED.set, True)
    with _one_blas_thread():
        pool = ThreadPoolExecutor(threads)
        try:
            for task in tasks:
                running.append(pool.submit(context.copy().run, task))
                if len(running) > threads:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def spare_map(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """Map on the threads of an enclosing `thread_map` if they are idle, as when it has one task, and otherwise here."""
    return _map(_IDLE.get(), function, arguments, lambda: None)


def remembers_last(method: Callable[..., Any]) -> Callable[..., Any]:
    """Keep a method's last result on each thread, and return it when it is given the very same objects again."""

    @wraps(method)
    def call(self: Any, *arguments: Any) -> Any:
        last = vars(self).setdefault(f"_last_{method.__name__}", threading.local())
        if len(given := getattr(last, "given", ())) != len(arguments) or not all(map(is_, given, arguments)):
            last.found, last.given = method(self, *arguments), arguments
        return last.found

    return call


def _map(
    pool: ThreadPoolExecutor | None,
    function: Callable[..., Any],
    arguments: Sequence[Iterable[Any]],
    done: Callable[[], Any],
) -> list[Any]:
    # The caller's context says who collects the warnings.
    results, context, tasks = [], copy_context(), zip(*arguments, strict=False)
    first = list(islice(tasks, 2))
    alone = len(first) == 1
    context.run(_IDLE.set, pool if alone else None)
    run = pool.map if pool and not alone else map
    for result in run(lambda each: context.copy().run(function, *each), chain(first, tasks)):
        results.append(result)
        done()
    return results
