"""Executors for work that runs in other processes. Anything with `concurrent.futures`' interface will do."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from airkrige.base.errors import InputError
from airkrige.base.importing import own_process


def as_executor(given: Any) -> Executor | None:
    """Return an executor as it is, or the one that a Dask client offers."""
    if hasattr(given, "get_executor"):
        return given.get_executor(pure=False)
    if given is not None and not hasattr(given, "submit"):
        raise InputError(f"An executor must be a concurrent.futures.Executor or a Dask Client, not {given!r}.")
    return given


def worker_threads(given: Any) -> list[int] | None:
    """Return how many calls each of an executor's workers can run at once, or None if it does not say."""
    if hasattr(given, "nthreads"):
        try:
            return list(given.nthreads().values()) if given.status == "running" else []
        except (OSError, RuntimeError):  # The scheduler has gone, which the work on it will report.
            return []
    # The standard library's pools and loky's have no public name for it.
    return [1] * given._max_workers if hasattr(given, "_max_workers") else None


def off_cluster() -> AbstractContextManager[Any]:
    """Hide any Dask client from xarray, which would ask the cluster to lock a NetCDF file in memory, and fail."""
    dask = sys.modules.get("dask")
    return nullcontext() if dask is None else dask.config.set(scheduler="synchronous")


@contextmanager
def local_pool(workers: int) -> Iterator[Executor]:
    """Yield worker processes that end with the block, however it ends.

    They are loky's, which need no `__main__` guard in a script and can take functions defined in a notebook.
    """
    from loky import ProcessPoolExecutor

    settings = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    # A large job after a small one grows its worker, which loky would report to the user as a leak.
    settings["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"
    pool = ProcessPoolExecutor(workers, initializer=_serve, initargs=(os.getpid(),), env=settings)
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and stop if the parent is killed before it can stop this process."""
    import psutil

    own_process()
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        try:
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
