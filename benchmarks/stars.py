"""How often the true model keeps three stars, and how often a worse one loses them.

Usage: python benchmarks/stars.py [NETWORKS]

Networks of 30 days over 100 km are drawn from Model C, and each station is left out in turn. Nothing is sampled: the
true model has its true parameters, and each named rival those that fit one large network best.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measuring import markdown
from scipy.optimize import minimize
from scipy.special import expit, logit
from threadpoolctl import threadpool_limits

import airkrige as ak
from airkrige.evaluation.comparison.ranking import Resampled, standings
from airkrige.evaluation.scoring.crps import crps
from airkrige.evaluation.validation.baselines import idw_baseline
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.leave_out import leave_stations_out, station_groups

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from synthetic import TRUTH, fixed_fit, simulated_network

STATIONS = (10, 30, 100)


def best_fitting(model: str) -> dict[str, float]:
    """Every parameter of these models lies between 0 and 1 here."""
    posed, names = ak.Model(model, simulated_network("C", 40, 120, gaps=0, seed=10**6)), list(TRUTH[model])
    start = logit(list(TRUTH[model].values()))
    found = minimize(lambda x: -posed.log_likelihood(dict(zip(names, expit(x), strict=True))), start, tol=1e-2)
    return dict(zip(names, expit(found.x), strict=True))


def rivals() -> dict[str, tuple[str, dict[str, float]]]:
    true = TRUTH["C"]

    def narrower(by: float) -> dict[str, float]:
        return true | {name: true[name] / by**2 for name in ("sigma2_omega", "sigma2_eps")}

    return {
        "the true model": ("C", true),
        "A1": ("A1", best_fitting("A1")),
        "B": ("B", best_fitting("B")),
        "intervals half as wide": ("C", narrower(2)),
        "a tenth of the range": ("C", true | {"theta": 10 * true["theta"]}),
    }


def starred(stations: int, seed: int, models: dict[str, tuple[str, dict[str, float]]]) -> pd.DataFrame:
    network = simulated_network("C", stations, 30, seed=seed)
    found = {"idw": Distribution.of(idw_baseline(network, network, "log", station_groups(network)))}
    for name, (model, values) in models.items():
        posterior = fixed_fit(model, network, values).internal.posterior.thinned(1)
        found[name] = leave_stations_out(posterior, cores=1).distribution
    cells = {name: xr.Dataset({"crps": (("t", "s"), crps(each, network.value.values))}) for name, each in found.items()}
    scores = Resampled.of([cells], "crps", seed)
    return standings(scores, list(models), "idw").assign(gap=scores.behind("the true model")["percent"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", ak.DataWarning)
    networks, columns = int(sys.argv[1]) if len(sys.argv) > 1 else 100, []
    with threadpool_limits(1):
        models = rivals()
        for stations in STATIONS:
            table = pd.concat(starred(stations, seed, models) for seed in range(networks))
            means = table.assign(three=table["stars"] == 3).groupby(level=0).mean().loc[list(models)]
            columns.append([f"{row.three:.0%} ({row.gap:+.1f}%)" for row in means.itertuples()])
    print(f"Share of {networks} networks with three stars, and in brackets the mean CRPS above the true model's")
    print(markdown(["model", *(f"{count} stations" for count in STATIONS)], np.c_[list(models), *columns]))
