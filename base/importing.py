"""Keeping the garbage collector from walking the large libraries, which takes a tenth of a short run."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# The last collection would free the libraries object by object, just before the system frees them all at once.
atexit.register(gc.freeze)


@contextmanager
def without_collecting() -> Iterator[None]:
    """Pause the garbage collector while libraries are imported, and then count what they made as old."""
    was_on, before = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > before:
            gc.freeze()
            gc.unfreeze()
        if was_on:
            gc.enable()


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """Make the garbage collector run seldom."""
    before = gc.get_threshold()
    gc.set_threshold(max(before[0], 100_000) if before[0] else 0)
    try:
        yield
    finally:
        gc.set_threshold(*before)
