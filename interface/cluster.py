"""Connecting to a Dask cluster. No other module imports Dask."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from airkrige.base.errors import InputError
from airkrige.base.runtime.executors import worker_threads

# Seconds to wait for a scheduler to answer.
PATIENCE = 10.0


@contextmanager
def open_executor(scheduler: str | None = None) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at that address, or None if there is no address."""
    with connect(scheduler) as client:
        if client is not None and not worker_threads(client):
            print(advice_on(client), file=sys.stderr)
        yield client


@contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """Yield a client of the scheduler at an address, and close it afterwards. Anything else is yielded as it is."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    if not scheduler.strip():
        raise InputError("The scheduler's address is empty. Give one such as tcp://127.0.0.1:8786, or leave it out.")
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. In airkrige's folder, run: pip install '.[dask]'") from None
    try:
        client = Client(scheduler, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Check the address, or start `dask scheduler`."
        ) from None
    with client:
        yield client


def advice_on(client: Any) -> str | None:
    """Return what a user should know of a cluster before waiting on it, if anything."""
    if not hasattr(client, "nthreads"):
        return None
    if not (threads := worker_threads(client)):
        return "The cluster has no workers yet. The work will wait for one: start it with `dask worker ADDRESS`."
    if max(threads) > 1:
        return "A worker process does one job at a time. To use every core, start with --nworkers N --nthreads 1."
    return None
