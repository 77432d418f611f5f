"""How often a map's 95% intervals for period figures hold the truth, at stations that the fit has not seen.

Usage: python benchmarks/period_coverage.py
"""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import airkrige as ak
from airkrige.applications.maps.figures import drawn_figures, exact_figures, make_plan
from airkrige.applications.maps.options import FigureOptions
from airkrige.data.grids.times import Period

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from synthetic import TRUTH, fixed_fit, simulated_network

LIMIT = 50
FIGURES = ("period_mean", "days_above")


def check(fit: ak.Fit, held_out: xr.Dataset, seed: int, components: int = 32) -> pd.DataFrame:
    """Return a row a station: each figure as measured and as a map gives it, over the days that have a reading."""
    plan = make_plan(FigureOptions(limit=LIMIT, daily=False, seed=seed), fit.transform)
    plan = replace(plan, periods=[Period(slice(None), 0, False, "")])
    engine, rows = fit.internal.predictor(held_out.time.values[-1], components, cores=1), []
    complete = bool(held_out.value.notnull().all())
    for sites in [held_out] if complete else [held_out.isel(station=[i]) for i in range(held_out.sizes["station"])]:
        sites = sites.isel(time=sites.value.notnull().all("station").values)
        figures = exact_figures(engine, 1, sites, plan) | drawn_figures(engine, 1, sites, plan)
        found = {name: values[0] for name, values in figures.items()}
        found |= {"period_mean_true": sites.value.mean("time"), "days_above_true": (sites.value > LIMIT).sum("time")}
        rows.append(pd.DataFrame(found, sites.station.values))
    table = pd.concat(rows)
    for name in FIGURES:
        table[f"{name}_covered"] = table[f"{name}_true"].between(table[f"{name}_lower"], table[f"{name}_upper"])
    return table


def simulated(model: str, networks: int, fitted: bool) -> dict[str, object]:
    """Fit 15 stations over 60 days, or take the true covariance, and check 10 more stations."""
    shares = []
    for seed in range(networks):
        whole = simulated_network(model, stations=25, days=60, gaps=0, seed=seed)
        network, held_out = ak.split_stations(whole, whole.station.values[15:])
        network["value"] = network.value.where(np.random.default_rng(seed).random(network.value.shape) > 0.1)
        fit = ak.Model(model, network).fit(seed=seed, cores=1, progress=False) if fitted else fixed_fit(model, network)
        table = check(fit, held_out, seed, 32 if fitted else 1)
        shares.append(table[[f"{name}_covered" for name in FIGURES]].mean())
    # Stations of one network are not independent, so the error comes from the spread between networks.
    frame = pd.DataFrame(shares)
    rates = {name: f"{frame[name].mean():.1%} ± {frame[name].sem():.1%}" for name in frame}
    return {"model": model, "parameters": "fitted" if fitted else "true", "networks": networks} | rates


def piemonte(model: str) -> dict[str, object]:
    """Check the ten validation stations."""
    network, held_out = ak.load_dataset("piemonte")
    table = check(ak.Model(model, network).fit(seed=1, cores=1, progress=False), held_out, seed=1)
    row: dict[str, object] = {"model": model}
    for name in FIGURES:
        row[f"{name}_covered"] = f"{table[f'{name}_covered'].sum()} of {len(table)}"
        row[f"{name}_width"] = round((table[f"{name}_upper"] - table[f"{name}_lower"]).mean(), 1)
        row[f"{name}_rmse"] = round(np.sqrt(((table[name] - table[f"{name}_true"]) ** 2).mean()), 1)
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore", ak.DataWarning)
    # The matrices are small, and on a busy machine more threads only wait for each other.
    with threadpool_limits(1):
        for model in ("A1", "B", "C", "D"):
            print(piemonte(model), flush=True)
        for model in TRUTH:
            print(simulated(model, 30, fitted=False), flush=True)
        print(simulated("C", 10, fitted=True), flush=True)
