"""Saying how long a job will take, and progress bars on standard error."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, ProgressColumn, Task, TextColumn, TimeElapsedColumn
from rich.text import Text
from scipy.linalg import cholesky

from airkrige.base.errors import InputError
from airkrige.base.threads import thread_map

# A job is announced with its estimated time from this many seconds up.
LONG = 20.0
# The estimates hold for a machine that factorises a matrix of this order in these seconds.
_ORDER, _SECONDS = 400, 0.002


def pace() -> float:
    """Return how many times longer than its estimate work takes on this machine. `AIRKRIGE_PACE` overrides it."""
    if not (given := os.environ.get("AIRKRIGE_PACE")):
        return _measured_pace()
    with suppress(ValueError):
        if 0 < float(given) < np.inf:
            return float(given)
    raise InputError(f"AIRKRIGE_PACE is {given!r}. Set it to a number above 0, such as 1.5, or unset it.")


@cache
def _measured_pace() -> float:
    """The quickest of many short trials is little changed by other work."""
    matrix, trials = np.eye(_ORDER, order="F") + 1 / _ORDER, []
    with thread_map(1):
        for _ in range(25):
            started = time.perf_counter()
            cholesky(matrix, lower=True, check_finite=False)
            trials.append(time.perf_counter() - started)
    return min(trials) / _SECONDS


def as_duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"


class _TimeLeft(ProgressColumn):
    def render(self, task: Task) -> Text:
        seconds = task.time_remaining if task.fields.get("time_left") else None
        return Text(f"{as_duration(seconds)} left" if seconds else "")


class Bar:
    """One line of progress, which passes through named stages."""

    def __init__(self, display: Progress, title: str) -> None:
        self.display, self.title, self.task = display, title, display.add_task(title, total=None)

    def stage(self, name: str, total: int | None = None, time_left: bool = False) -> None:
        """Start a stage of `total` steps, or of an unknown number. `time_left` is for steps that take alike."""
        self.display.remove_task(self.task)
        self.task = self.display.add_task(f"{self.title}: {name}", total=total, time_left=time_left)

    def advance(self, steps: int = 1) -> None:
        self.display.advance(self.task, steps)

    def say(self, message: str) -> None:
        """Print a line that stays, also where no bar can be drawn, as in a log file."""
        if not self.display.console.quiet:
            self.display.console.print(message, markup=False, highlight=False, soft_wrap=True)


@contextmanager
def progress_bar(title: str, show: bool = True) -> Iterator[Bar]:
    """Yield a bar that is drawn in a terminal or with ipywidgets, and then erased. Elsewhere it only `say`s."""
    # A notebook's kernel passes for a terminal, and would keep every frame of the bar in the notebook.
    kernel = "ipykernel" in sys.modules
    console = Console(file=sys.stderr, quiet=not show, force_jupyter=False, force_terminal=False if kernel else None)
    if show and kernel and find_spec("ipywidgets"):
        console = Console()
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    drawn = show and (console.is_terminal or console.is_jupyter)
    with Progress(
        *columns,
        _TimeLeft(),
        console=console,
        transient=True,
        disable=not drawn,
        refresh_per_second=4,
        speed_estimate_period=300,
    ) as display:
        yield Bar(display, title)
