"""Connecting to a Dask cluster. No other module knows of Dask."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager

from airkrige.data.errors import InputError


@contextmanager
def open_executor(scheduler: str | None = None) -> Iterator[Executor | None]:
    """Yield an executor on the Dask scheduler at that address, or None if there is no address."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. In airkrige's folder, run: pip install '.[dask]'") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one with `dask scheduler`, or check the address."
        ) from None
    with client:
        yield client.get_executor(pure=False)
