"""Time and peak memory of `airkrige map` on Piemonte's grid of 4,032 cells.

Usage: python benchmarks/maps.py FIT.nc [FIT.nc ...]

Each fit must be of Piemonte. A3's is mapped for one day, and any other for all 182, period figures included.
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

import airkrige as ak


def run(fit: str | Path, *flags: str) -> dict[str, float]:
    """Return the wall time and peak memory of one map in a new process, start-up and files included."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "airkrige", "map", str(fit), "piemonte", "--limit", "50", *flags]
        command += ["--out", str(Path(folder) / "map.nc")]
        start, peak = time.perf_counter(), 0
        with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                with suppress(psutil.NoSuchProcess):
                    peak = max(peak, process.memory_info().rss)
                time.sleep(0.02)
        seconds = time.perf_counter() - start
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return {"seconds": round(seconds, 1), "peak_mb": round(peak / 1e6)}


def measure(*fits: str | Path) -> dict[str, dict[str, float]]:
    """Return the seconds and peak memory for each saved fit, by model and number of days."""
    found = {}
    for fit in fits:
        name = ak.load_fit(fit).name
        if name.startswith("A3"):
            found[f"{name}, 1 day"] = run(fit, "--date", "2006-01-30")
        else:
            found[f"{name}, 182 days"] = run(fit)
    return found


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:]), indent=1))
