"""The errors and warnings that users are meant to see."""

import inspect
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the place, the cause and the cure."""


class OverBudget(InputError):
    """No model would fit in the time allowed. A batch counts that as a skipped job, not a failed one."""


class WriteError(OSError, InputError):
    """A file could not be written, so a command exits with 1. Programs may catch it as either of its bases."""

    def __str__(self) -> str:
        return f"Cannot write {self.filename}: {self.strerror}. Make room, close the file, or choose another place."


class FitError(RuntimeError):
    """No model could be fitted. The message gives each one's cause."""


class DataWarning(UserWarning):
    """Some of the input was set aside, averaged or replaced. The message says how much and why."""


class ConvergenceWarning(UserWarning):
    """A fit's draws cannot be trusted to represent its posterior."""


_Collector = tuple[tuple[type[Warning], ...], list[Warning]]
_collectors: ContextVar[tuple[_Collector, ...]] = ContextVar("collectors", default=())


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Give a warning that points at the user's own line, however deep in the package it arises."""
    for categories, collected in _collectors.get():
        if issubclass(category, categories):
            collected.append(category(message))
            return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("airkrige", "contextlib", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collect_warnings(*categories: type[Warning]) -> Iterator[list[Warning]]:
    """Collect this thread's calls of `warn` in a list, and do not show them. By default, take every category.

    Use this in place of `warnings.catch_warnings`, which swaps the whole process's state: on threads it takes other
    threads' warnings, and can leave every later one swallowed.
    """
    collected: list[Warning] = []
    token = _collectors.set(((categories or (Warning,), collected), *_collectors.get()))
    try:
        yield collected
    finally:
        _collectors.reset(token)


@contextmanager
def ignore_warnings(message: str = "", category: type[Warning] = Warning, module: str = "") -> Iterator[None]:
    """Hide a library's warning, matched as by `warnings.filterwarnings`. Only this one filter is added and removed.

    It applies to other threads meanwhile, so make it narrow.
    """
    entry = ("ignore", re.compile(message, re.IGNORECASE), category, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        # A library's own catch_warnings, on another thread, may have put a copy of the list in its place.
        now: Any = warnings.filters
        for each in [filters] if filters is now else [filters, now]:
            with suppress(ValueError):
                each.remove(entry)
