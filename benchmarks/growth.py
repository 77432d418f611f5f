"""How cost grows with the size of a network, on simulated networks."""

import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import Figure, markdown, run, timed

from airkrige.base.machine import available_memory
from airkrige.data.formats.writing import write_table
from airkrige.models.catalogue import resolve
from airkrige.models.structure import Structure

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from synthetic import TRUTH, simulated_network

# Likelihoods that would take longer than this many seconds are not timed.
_LONGEST = 3


def measure() -> Iterator[Figure]:
    for model in ("A1", "C"):
        short, long = (_fit_and_predict(model, days) for days in (182, 1820))
        time, memory = long[0] / short[0], long[1] / short[1]
        measured = f"{time:.1f} times the time ({long[0]:.1f} s), {memory:.1f} times the memory"
        yield Figure(f"{model} on 24 stations, ten times 182 days", measured, "≤ 12 times", max(time, memory) <= 12)
    yield _refusal()


def _fit_and_predict(model: str, days: int) -> tuple[float, float]:
    """Return the seconds without start-up, which would flatter the ratio, and the process's peak memory."""
    done = run(model, days, program=[__file__])
    return json.loads(done.output.splitlines()[-1]), done.peak_mb


def _refusal() -> Figure:
    stations = 300
    days = int(available_memory() / (300 * stations**2)) + 365
    with tempfile.TemporaryDirectory() as folder:
        table = simulated_network("A1", stations, days).to_dataframe().dropna().reset_index()
        write_table(table, path := Path(folder) / "large.csv")
        done = run("fit", path, "--model", "A3-1", "--out", folder, status=2)
    return Figure(f"refusing A3 on {stations} stations × {days} days", f"{done.seconds:.1f} s, {done.peak_mb:.0f} MB")


def likelihood_table() -> str:
    """Return the milliseconds of one likelihood with ten columns, and the solver chosen, on simulated networks."""
    shapes = [(stations, 0.07) for stations in (24, 50, 100, 300)] + [(50, 0.5)]
    models, rng, rows = ("A1", "C", "D", "A3-2"), np.random.default_rng(0), []
    for stations, gaps in [*shapes, (50, None)]:
        observed = rng.random((182, stations)) >= (gaps or 0)
        if gaps is None:
            observed[np.arange(182) % 3 != 0] = False
        places, columns = rng.uniform(0, 200, (stations, 2)), rng.normal(size=(182, stations, 10))
        cells = [_cell(Structure(resolve(model), places, observed, "exact"), TRUTH[model], columns) for model in models]
        rows.append([stations, "2 days in 3" if gaps is None else f"{gaps:.0%}", *cells])
    return markdown(["stations", "gaps", *models], rows)


def _cell(structure: Structure, values: dict, columns: np.ndarray) -> str:
    solver = structure.solver
    if solver.cost().seconds > _LONGEST:
        return "not run"
    seconds = timed(lambda: structure.factor(values).gram(columns), 1 if solver.cost().seconds > 0.5 else 5)
    return f"{float(f'{seconds * 1e3:.2g}'):g} {solver.name}"


if __name__ == "__main__":
    import airkrige as ak

    network = simulated_network(sys.argv[1], 34, int(sys.argv[2]), gaps=0.07)
    fit = ak.Model(sys.argv[1], network.isel(station=slice(24))).fit(seed=1, cores=1, progress=False)
    started = pd.Timestamp.now()
    fit.predict(network.isel(station=slice(24, None)), cores=1)
    print(json.dumps(fit.seconds + (pd.Timestamp.now() - started).total_seconds()))
