"""Running many small factorisations on threads, each with one BLAS thread.

Results never depend on the number of threads.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (Its BLAS must be loaded before the controller looks for libraries.)
from threadpoolctl import ThreadpoolController

from airkrige.base.errors import InputError
from airkrige.base.machine import available_cores

Mapper = Callable[..., list[Any]]

# Below this many seconds a task, threads lose more to the interpreter's lock than they gain.
_WORTH_A_THREAD = 3e-3
_LIMITING = threading.RLock()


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
def thread_map(threads: int, done: Callable[[], None] = lambda: None) -> Iterator[Mapper]:
    """Yield a `map` that returns a list, and calls `done` for each result."""
    with _one_blas_thread():
        pool = ThreadPoolExecutor(threads) if threads > 1 else None

        def mapper(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
            # The caller's context says who collects the warnings.
            results, context = [], copy_context()
            for result in (pool.map if pool else map)(lambda *each: context.copy().run(function, *each), *arguments):
                results.append(result)
                done()
            return results

        try:
            yield mapper
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)
