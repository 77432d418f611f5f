"""What every benchmark shares: the unit U, timing a call, and timing a whole process."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import psutil
from scipy.linalg import cholesky
from threadpoolctl import threadpool_limits

READINGS = 4054


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mb: float
    output: str


class Figure(NamedTuple):
    """One row of the results. `met` is None where there is no target."""

    what: str
    measured: str
    target: str = ""
    met: bool | None = None


def timed(function, repeats: int = 5) -> float:
    """Return the median seconds of a call on one BLAS thread, after one call to warm up."""
    with threadpool_limits(1):
        function()
        return float(np.median([_once(function) for _ in range(repeats)]))


def in_turns(*functions, repeats: int) -> list[float]:
    """Time calls as `timed` does, taking turns, so that a change in the machine's speed falls on all alike."""
    return list(np.median([[timed(function, 1) for function in functions] for _ in range(repeats)], axis=0))


def _once(function) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def unit() -> float:
    """Return U: the seconds of one single-threaded dense Cholesky factorisation of Piemonte's size, by SciPy."""
    steps = np.arange(READINGS)
    matrix = 1 / (1 + np.abs(steps[:, None] - steps)) + np.eye(READINGS)
    return timed(lambda: cholesky(matrix, lower=True, check_finite=False))


def run(*arguments, program=("-m", "airkrige")) -> Run:
    """Run a new process, and return its times and the peak resident memory of it or of any one child."""
    command, peak, children, looks = [sys.executable, *program, *map(str, arguments)], 0, [], 0
    with tempfile.TemporaryFile("w+") as log:
        started, before = time.perf_counter(), sum(os.times()[2:4])
        with psutil.Popen(command, stdout=log, stderr=log) as process:
            while process.returncode is None:
                with suppress(psutil.Error):
                    # Listing the children is dear enough to slow them.
                    children = process.children(True) if (looks := looks + 1) % 20 == 0 else children
                    peak = max(peak, *(each.memory_info().rss for each in [process, *children]))
                with suppress(subprocess.TimeoutExpired):
                    process.communicate(timeout=0.05)
        seconds = time.perf_counter() - started
        log.seek(0)
        output = log.read()
    if process.returncode:
        raise RuntimeError(f"{' '.join(command)} exited with {process.returncode}:\n{output}")
    return Run(seconds, sum(os.times()[2:4]) - before, peak / 1e6, output)


def markdown(header, rows) -> str:
    """Return a table as Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
