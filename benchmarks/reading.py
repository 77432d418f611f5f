"""Time and peak memory of `airkrige check` on a million rows."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import Figure, run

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


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        write_readings(path := Path(folder) / "readings.csv", 500, 2000)
        done = run("check", path, "--covariates", ",".join(COVARIATES))
    measured, met = f"{done.seconds:.1f} s, {done.peak_mb:.0f} MB", done.seconds <= 10 and done.peak_mb <= 1000
    yield Figure("`check` of a million rows", measured, "≤ 10 s, ≤ 1 GB", met)
