"""The errors and warnings that users are meant to see."""

import inspect
import warnings


class InputError(ValueError):
    """Input that cannot be used. The message names the file, the place, the cause and the cure."""


class FitError(RuntimeError):
    """No model could be fitted. The message gives each one's cause."""


class DataWarning(UserWarning):
    """Some of the input was set aside, averaged or replaced. The message says how much and why."""


class ConvergenceWarning(UserWarning):
    """A fit's draws cannot be trusted to represent its posterior."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Give a warning that points at the user's own line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("airkrige", "contextlib", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
