"""Wall time of twelve monthly Lombardy fits in `airkrige batch`, with one worker and with two.

Usage: python benchmarks/batch.py AGRIMONIA.parquet

The file is the one that scripts/cut_lombardy.py takes. The fits are to all of its PM10 stations in 2019.
"""

import argparse
import json
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

JOBS = """
[data.pm10]
files = "readings.csv"
covariates = ["altitude", "wind", "boundary_layer", "temperature", "rain", "emissions"]

[[fit]]
model = "{model}"
periods = {periods}
"""


def run(folder: Path, model: str, periods: list[str], workers: int) -> tuple[float, pd.DataFrame]:
    """Return the wall time of a batch in a new process, start-up included, and its table."""
    (folder / "jobs.toml").write_text(JOBS.format(model=model, periods=json.dumps(periods)), encoding="utf-8")
    out = Path(tempfile.mkdtemp(dir=folder))
    command = [sys.executable, "-m", "airkrige", "batch", "jobs.toml", "--out", str(out), "--cores", str(workers)]
    started = time.perf_counter()
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - started
    if done.returncode:
        raise RuntimeError(f"The batch exited with {done.returncode}:\n{done.stderr}")
    return seconds, pd.read_csv(out / "results.csv")


def measure(agrimonia_path: str | Path, model: str = "C", months: int = 12) -> dict[str, float]:
    """Return the two wall times, their ratio, and whether the two runs gave the same scores."""
    cut = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "cut_lombardy.py"))["cut"]
    readings = cut(agrimonia_path, "2019-01-01", "2019-12-31")
    periods = [f"2019-{month:02d}" for month in range(1, months + 1)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        readings.to_csv(folder / "readings.csv", index=False)
        # Otherwise the one worker alone would pay for compiling the kernels, which would flatter the two.
        run(folder, model, periods[:1], 1)
        (one, alone), (two, shared) = (run(folder, model, periods, workers) for workers in (1, 2))
    scores = ["job", "seed", "rmse", "crps", "min_ess"]
    return {
        "jobs": len(alone),
        "stations": readings["station"].nunique(),
        "one_worker_seconds": round(one, 1),
        "two_workers_seconds": round(two, 1),
        "speed_up": round(one / two, 2),
        "same_results": alone[scores].equals(shared[scores]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Time a batch with one worker and with two.")
    parser.add_argument("parquet", type=Path)
    print(json.dumps(measure(parser.parse_args().parquet)))
