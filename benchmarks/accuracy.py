"""Five-fold cross-validation over stations on real networks, against boosted trees and inverse distance.

Usage: python benchmarks/accuracy.py FOLDER [--networks piemonte] [--models D,E,trees] [--fits FITS] [--folds 5]

Everything is fitted again in each fold, the power included. With --fits, the covariance's parameters and the power are
instead those of FITS/MODEL/fit.nc, a fit to all the stations. Each finished fold is kept in FOLDER, so a run can be
resumed.

The trees need `pip install lightgbm`. They see the eight nearest readings of the day, their distances and the site's
covariates, with the same settings on every network.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measuring import markdown
from networks import NAMES, load, split

import airkrige as ak
from airkrige.base.runtime.executors import local_pool
from airkrige.base.threads import available_cores
from airkrige.data.coordinates.geometry import distances
from airkrige.data.layout import covariate_names, in_cells
from airkrige.evaluation.scoring.periods import period_table
from airkrige.evaluation.scoring.scores import pointwise
from airkrige.evaluation.validation.baselines import idw_baseline
from airkrige.evaluation.validation.predicting import at_sites

NEAREST = 8


def _features(network: xr.Dataset, sites: xr.Dataset) -> np.ndarray:
    """Return a row for each of the sites' cells. No station is its own neighbour."""
    apart = np.where(sites.station.values[:, None] == network.station.values, np.inf, distances(sites, network))
    rows = []
    for readings in network.value.values:
        reach = np.where(np.isnan(readings), np.inf, apart)
        order = np.argsort(reach, 1)[:, :NEAREST]
        km = np.take_along_axis(reach, order, 1)
        rows.append(np.where(np.isinf(np.tile(km, 2)), np.nan, np.hstack([readings[order], km])))
    return np.column_stack([np.vstack(rows), *(in_cells(sites, name).ravel() for name in covariate_names(network))])


def trees(network: xr.Dataset, sites: xr.Dataset) -> np.ndarray:
    import lightgbm

    y = network.value.values.ravel()
    data = lightgbm.Dataset(_features(network, network)[~np.isnan(y)], y[~np.isnan(y)])
    settings = {"learning_rate": 0.05, "feature_fraction": 0.5, "num_threads": 1, "seed": 1, "verbose": -1}
    fitted = lightgbm.train(settings, data, 300)
    return fitted.predict(_features(network, sites)).reshape(sites.value.shape)


def fold(name: str, model: str, number: int, path: Path, fits: Path | None) -> None:
    """Write a row for each held-out station: its sums of scores, and its interval for the period's mean."""
    warnings.simplefilter("ignore")
    network, sites = split(load(name), name, number)
    table = pd.DataFrame({"n": sites.value.count("time").to_series()})
    if model == "trees":
        mean = trees(network, sites)
    elif model == "idw":
        mean = idw_baseline(network, sites, "none")["transformed_mean"].values
    else:
        if fits is None:
            fit = ak.Model(model, network).fit(seed=number, cores=1, progress=False)
        else:
            whole = ak.load_fit(fits / model / "fit.nc")
            groups = whole.internal.groups | {"fitted_network": whole.network, "network": network}
            fit = ak.Fit(whole.internal.record, groups, whole.internal.covariance)
        prediction, draws, _ = at_sites(fit, sites, 1, number)
        mean, periods = prediction["mean"].values, period_table(prediction, sites.value.values, draws)
        table["crps"] = pointwise(prediction, sites)["crps"].sum("time").to_series()
        table["inside"] = ((prediction["lower"] <= sites.value) & (sites.value <= prediction["upper"])).sum("time")
        table["covered"], table["width"] = periods["covered"], periods["upper"] - periods["lower"]
        table[["converged", "power"]] = fit.converged, fit.power
    table["squares"] = np.nansum((mean - sites.value.values) ** 2, 0)
    table.to_csv(path)


def summary(name: str, model: str, table: pd.DataFrame) -> list[str]:
    n = table["n"].sum()
    row = [name, model, f"{np.sqrt(table['squares'].sum() / n):.2f}"]
    if "crps" not in table:
        return row + [""] * 6
    row += [f"{table['crps'].sum() / n:.2f}", f"{table['inside'].sum() / n:.1%}"]
    row += [f"{table['covered'].sum():.0f} of {len(table)}", f"{table['width'].mean():.1f}"]
    each = table.groupby(level=0).first()
    return [*row, f"{each['power'].mean():.2f}", f"{each['converged'].sum()} of {len(each)}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--networks", default=",".join(NAMES))
    parser.add_argument("--models", default="idw,trees,A1,D,E")
    parser.add_argument("--fits", type=Path)
    parser.add_argument("--folds", type=int, default=5, help="hold out only the first of the five")
    parser.add_argument("--workers", type=int, default=available_cores())
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    pairs = list(product(given.networks.split(","), given.models.split(",")))
    paths = {(*pair, k): given.folder / f"{pair[0]}-{pair[1]}-{k}.csv" for pair in pairs for k in range(given.folds)}
    with local_pool(given.workers) as pool:
        for task in [pool.submit(fold, *key, path, given.fits) for key, path in paths.items() if not path.exists()]:
            task.result()
    tables = {pair: pd.concat({k: pd.read_csv(paths[*pair, k]) for k in range(given.folds)}) for pair in pairs}
    header = ["network", "model", "RMSE", "CRPS", "daily coverage", "period means covered", "their width"]
    print(markdown([*header, "power", "converged"], [summary(*pair, t) for pair, t in tables.items()]))


if __name__ == "__main__":
    main()
