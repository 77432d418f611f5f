"""Whether a review's choices hold at real stations that it never read, and what a review costs.

Usage: python benchmarks/design.py FIT NETWORK [--folds 0,1,2,3,4] [--random 20] [--days N] [--seed 0]

FIT is a fit of the whole of one of networks.py's networks. Its parameters serve every fold, so the held-out stations
helped to estimate those. Their readings enter no choice and no prediction.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from fine_maps import REGIONS, TERRAIN, fitted
from measuring import Figure, markdown, run, within
from networks import FOLDER, ITALY, LOMBARDY

import airkrige as ak

FIGURES = ("daily", "period")


def on_stations(fit: ak.Fit, names) -> ak.Fit:
    """Return a fit with the same parameters that conditions on these stations alone."""
    state, network = fit.internal, fit.network.isel(station=fit.network.station.isin(list(names)).values)
    return ak.Fit(state.record, {"fitted_network": fit.network} | state.groups | {"network": network}, state.covariance)


def squared_errors(fit: ak.Fit, names, held) -> dict[str, float]:
    errors = on_stations(fit, names).predict(held, components=1, cores=1)["mean"] - held["value"]
    return {"daily": float((errors**2).mean()), "period": float((errors.mean("time") ** 2).mean())}


def one_fold(fit: ak.Fit, held_names, random: int, rng: np.random.Generator) -> Iterator[dict]:
    """Close half of the stations; and to a random half, add back half of the others."""
    held = fit.network.sel(station=held_names)
    names = np.array([name for name in fit.network.station.values if name not in set(held_names)], object)
    half, orders = len(names) // 2, [rng.permutation(names) for _ in range(random)]
    thinned, spare = orders[0][half:], orders[0][:half]
    halves = [squared_errors(fit, order[half:], held) for order in orders]
    refills = [squared_errors(fit, [*thinned, *rng.permutation(spare)[: half // 2]], held) for _ in range(random)]
    whole = squared_errors(fit, names, held)
    for figure in FIGURES:
        asked = {"sites": held, "figure": figure, "seed": 1, "cores": 1}
        closed = on_stations(fit, names).design(close=half, **asked).close
        added = on_stations(fit, thinned).design(add=half // 2, candidates=fit.network.sel(station=spare), **asked).add
        for job, start, table, chosen, others in (
            ("close half", whole, closed, set(names) - set(closed["station"]), halves),
            ("add back", halves[0], added, [*thinned, *added["candidate"]], refills),
        ):
            last = table.iloc[-1]
            yield {
                "job": job,
                "figure": figure,
                "start": start[figure],
                "chosen": squared_errors(fit, chosen, held)[figure],
                "promised_start": (last["uncertainty"] / (1 + last["change_percent"] / 100)) ** 2,
                "promised": last["uncertainty"] ** 2,
            } | {f"random {n}": each[figure] for n, each in enumerate(others)}


def accuracy(fit: ak.Fit, name: str, folds: list[int], random: int, seed: int) -> str:
    """Return a table of RMSEs, each from the mean square over the folds."""
    assigned = pd.read_csv(FOLDER / "folds.csv", dtype={"station": str}).query("network == @name")
    rows = []
    for fold in folds:
        rows += one_fold(
            fit, assigned["station"][assigned["fold"] == fold].tolist(), random, np.random.default_rng(5 * seed + fold)
        )
    rmse = pd.DataFrame(rows).groupby(["job", "figure"], sort=False).mean() ** 0.5
    header = ["job", "figure", "at the start", "chosen", "random: mean", "random: best", "real change", "promised"]
    lines = [
        [
            *key,
            *(
                f"{value:.2f}"
                for value in (row["start"], row["chosen"], *row.filter(like="random").agg(["mean", "min"]))
            ),
            f"{row['chosen'] / row['start'] - 1:+.1%}",
            f"{row['promised'] / row['promised_start'] - 1:+.1%}",
        ]
        for key, row in rmse.iterrows()
    ]
    return markdown(header, lines)


def measure(folder: Path, u: float) -> Iterator[Figure]:
    """Time whole commands on the fits of fine_maps.py."""
    for name, units, outline in ((LOMBARDY, 40, "lombardy"), (ITALY, 300, REGIONS)):
        flags = ["--resolution", 1, "--layer", f"altitude={TERRAIN[name]}", "--outline", outline]
        flags += ["--close", 20, "--add", 5, "--out", folder / "design" / name, "--overwrite"]
        yield within(f"`design` of {name} at 1 km", run("design", fitted(name, folder), *flags), u, units)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("fit", type=Path)
    parser.add_argument("network")
    parser.add_argument("--folds", default="0,1,2,3,4")
    parser.add_argument("--random", type=int, default=20)
    parser.add_argument("--days", type=int, help="score only the first days, which is quicker")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    warnings.simplefilter("ignore", ak.DataWarning)
    fit = ak.load_fit(given.fit)
    cut = {"fitted_network": fit.network, "network": fit.network.isel(time=slice(given.days))}
    fit = ak.Fit(fit.internal.record, fit.internal.groups | cut, fit.internal.covariance)
    print(accuracy(fit, given.network, list(map(int, given.folds.split(","))), given.random, given.seed))
