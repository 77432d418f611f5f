"""Time and peak memory of `airkrige check` on a million rows.

Usage: python benchmarks/reading.py
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

COVARIATES = ["altitude", "wind", "temperature", "rain"]


def write_readings(path: Path, stations: int, days: int) -> None:
    """Write a long file in shuffled order, with day-first dates, degrees, covariates and markers of gaps."""
    random = np.random.default_rng(0)
    rows = stations * days
    station = np.repeat(np.arange(stations), days)
    frame = pd.DataFrame(
        {
            "Station ID": np.array([f"{number:04d}" for number in range(stations)])[station],
            "Date": np.tile(pd.date_range("2018-01-01", periods=days).strftime("%d/%m/%Y"), stations),
            "Longitude": random.uniform(7, 12, stations).round(5)[station],
            "Latitude": random.uniform(44, 47, stations).round(5)[station],
            "PM10": np.where(random.random(rows) < 0.05, -999, random.lognormal(3.3, 0.6, rows).round(2)),
            "altitude": random.integers(0, 900, stations)[station],
            "wind": random.gamma(2, 1, rows).round(3),
            "temperature": random.normal(12, 8, rows).round(2),
            "rain": random.exponential(2, rows).round(1),
        }
    )
    frame.sample(frac=1, random_state=0).to_csv(path, index=False)


def measure(stations: int = 500, days: int = 2000) -> dict[str, float]:
    """Return the rows, file size, wall time and peak memory of one run in a new process, start-up included."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "readings.csv"
        write_readings(path, stations, days)
        command = [sys.executable, "-m", "airkrige", "check", str(path), "--covariates", ",".join(COVARIATES)]
        start, peak = time.perf_counter(), 0
        with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                peak = max(peak, process.memory_info().rss)
                time.sleep(0.005)
        seconds = time.perf_counter() - start
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        return {
            "rows": stations * days,
            "file_mb": round(path.stat().st_size / 1e6, 1),
            "seconds": round(seconds, 2),
            "peak_mb": round(peak / 1e6),
        }


if __name__ == "__main__":
    print(json.dumps(measure()))
