"""Keeping the garbage collector from walking the large libraries, which takes a tenth of a short run."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_SELDOM = 100_000


@contextmanager
def without_collecting() -> Iterator[None]:
    """Pause the garbage collector while libraries are imported, and then count what they made as old."""
    was_on, before = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        # What a user froze must stay frozen.
        if len(sys.modules) > before and not gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()
        if was_on:
            gc.enable()


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """Make the garbage collector run seldom. Of blocks that overlap, the first sets it back."""
    before = gc.get_threshold()[0]
    if is_first := 0 < before < _SELDOM:
        gc.set_threshold(_SELDOM)
    try:
        yield
    finally:
        if is_first:
            gc.set_threshold(before)


def own_process() -> None:
    """Collect seldom, and not at the exit. In a user's process that would lose what an open file still holds."""
    gc.set_threshold(_SELDOM)
    atexit.register(gc.freeze)
