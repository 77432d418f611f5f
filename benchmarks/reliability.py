"""Accuracy, and whether intervals and chances hold, at real stations that are held out of refitted folds.

Usage: python benchmarks/reliability.py FOLDER [--networks piemonte,us-ozone-2005] [--models D,E] [--seed 0]

Each fold is fitted once, with the defaults. Its fit and its scored rows stay in FOLDER, so a run resumes. To score the
same fits after a change to the calibration, delete the Parquet files there. Regions are eight k-means clusters of the
stations. A day's limit is the network's 90th percentile, and a period's is the median of its stations' means.

The networks are those of `networks.py`, of `PROTOCOLS`, and minnesota-toxics-2000. The models may include `idw` and
`trees`, which need `pip install lightgbm` and see the day's eight nearest readings, their distances and the covariates.
"""

import argparse
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measuring import markdown
from networks import FOLDER, NAMES, load
from scipy.cluster.vq import kmeans2

import airkrige as ak
from airkrige.applications.maps.figures import interval
from airkrige.base.runtime.executors import local_pool
from airkrige.data.coordinates.geometry import distances, positions
from airkrige.data.layout import covariate_names, in_cells, time_step
from airkrige.data.measured import bounds, with_record
from airkrige.evaluation.scoring.crps import crps
from airkrige.evaluation.validation.baselines import idw_baseline
from airkrige.evaluation.validation.predicting import DRAWS, period_means
from airkrige.inference.censoring import Bounds
from airkrige.inference.fit import calibrated

REGIONS, NEAREST = 8, 8
# A region's month counts if it has so many readings, and a region's period means if it has so many stations.
FEWEST_READINGS, FEWEST_STATIONS = 100, 40
# The networks whose files hold their authors' folds: the step, the covariates and the trend.
PROTOCOLS = {
    "hebei-pm25-winter-2015": (
        "1D",
        ["cmaq50", "temperature", "wind_x", "wind_y"],
        "sqrt(cmaq50) + temperature + wind_x + wind_y",
    ),
    "beijing-pm25-hourly-2015": ("1h", ["temperature", "humidity", "wind_speed"], None),
}
PLACED = ["station", "date", "lon", "lat", "value"]


def with_folds(name: str) -> tuple[xr.Dataset, pd.Series, str | None]:
    """Return a network, each station's fold, and the trend."""
    if name in PROTOCOLS:
        (step, covariates, trend), table = PROTOCOLS[name], pd.read_parquet(FOLDER / f"{name}.parquet")
        network = ak.read_network(table[PLACED + covariates], covariates=covariates, step=step)
        return network, table.groupby(table["station"].astype(str))["fold"].first(), trend
    if name.startswith("minnesota"):
        # Of its two compounds, this is the one that is censored more.
        table = pd.read_parquet(FOLDER / f"{name}.parquet")
        table = table[table["parameter"] == table.groupby("parameter")["censored"].mean().idxmax()]
        table["value"] = table["value"].astype(str).mask(table["censored"], "<" + table["limit"].astype(str))
        network = ak.read_network(table[PLACED], step="1D")
        return network, pd.Series(np.arange(network.sizes["station"]) % 5, network.station.values), None
    folds = pd.read_csv(FOLDER / "folds.csv", dtype={"station": str}, index_col="station")
    return load(name), folds["fold"][folds["network"] == name], None


def censored(network: xr.Dataset, share: float) -> xr.Dataset:
    """Give this share of the readings only as below a limit. It lies just above a value, to take in its ties."""
    values, limit = (
        network.value.values,
        float(network.value.where(network.value > network.value.quantile(share)).min()),
    )
    below, axes = values < limit, (network.time.values, network.station.values)
    steps = bounds(*axes, np.where(below, 0, values), np.maximum(values, limit), below & False, time_step(network))
    return with_record(network.assign(value=network.value.where(~below, limit / 2)), (None, steps))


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
    return lightgbm.train(settings, data, 300).predict(_features(network, sites)).reshape(sites.value.shape)


def scores(fit: ak.Fit, sites: xr.Dataset, whole: xr.Dataset, plain: bool, seed: int) -> dict[str, np.ndarray]:
    """Return figures for each held-out reading, and those that begin with "period" for each station."""
    y, rng = sites.value.values, np.random.default_rng(seed)
    predictor = fit.internal.predictor(cores=1, quick=True, lasting=not plain)
    found, limit, below = predictor.distribution(sites), float(whole.value.quantile(0.9)), Bounds.of(sites, "none")
    # A reading below a limit has a uniform place among the values that it may have.
    place = np.where(below.cells, rng.random(y.shape) * found.cdf(below.high), found.cdf(y))
    draws, seen = predictor.draw(sites, DRAWS, rng), ~np.isnan(y + found.mean)
    means, true = period_means(draws, y), np.nanmean(np.where(seen, y, np.nan), 0)
    (lower, upper), (fewest, most) = interval(means), interval(((draws > limit) & seen).sum(1))
    days, period_limit = ((y > limit) & seen).sum(0), float(whole.value.mean("time").median())
    return {
        "mean": found.mean,
        "crps": crps(found, y),
        "level": np.abs(2 * place - 1),
        "chance": 1 - found.cdf(limit),
        "above": y > limit,
        "period_held": (lower <= true) & (true <= upper),
        "period_days_held": (np.floor(fewest) <= days) & (days <= np.ceil(most)),
        "period_width": upper - lower,
        "period_chance": (means > period_limit).mean(0),
        "period_above": true > period_limit,
        "converged": np.array(fit.converged),
    }


def scored_fold(name: str, model: str, fold: int | str, given: argparse.Namespace) -> pd.DataFrame:
    """Return a row for each held-out reading of a fold, from the folder if it is there."""
    stem = f"{name}-{model}-{fold}-seed{given.seed}" + (f"-censored{given.censor:.0%}" if given.censor else "")
    saved, path = given.folder / f"{stem}.nc", given.folder / f"{stem}{'-plain' * given.plain}.parquet"
    if path.exists():
        return pd.read_parquet(path)
    warnings.simplefilter("ignore")
    started, (whole, folds, trend) = time.process_time(), with_folds(name)
    network, sites = ak.split_stations(whole, list(folds.index[folds == fold]))
    network = censored(network, given.censor) if given.censor else network
    if model == "trees":
        found = {"mean": trees(network, sites)}
    elif model == "idw":
        found = {"mean": idw_baseline(network, sites, "none")["transformed_mean"].values}
    else:
        if fresh := not saved.exists():
            ak.Model(model, network, trend=trend).fit(seed=given.seed, cores=1, progress=False).save(saved)
        fit = ak.load_fit(saved)
        if given.plain:
            fit.internal.groups.pop("calibration", None)
        found = scores(fit if fresh or given.plain else calibrated(fit, 1), sites, whole, given.plain, given.seed)
    region = pd.Series(kmeans2(positions(whole), REGIONS, 50, minit="++", seed=0)[1], whole.station.values)
    found |= {"value": sites.value.values, "region": region[sites.station.values].to_numpy()}
    cells = {key: (sites.value.dims[2 - each.ndim :], each) for key, each in found.items()}
    table = xr.Dataset(cells, {dim: sites[dim].values for dim in sites.value.dims}).to_dataframe().reset_index()
    table.dropna(subset=["value", "mean"]).assign(fold=fold).to_parquet(part := path.with_suffix(".part"))
    print(f"{stem}: {time.process_time() - started:.0f} CPU s", flush=True)
    return pd.read_parquet(part.replace(path))


def summary(days: pd.DataFrame) -> dict[str, str]:
    error = days["mean"] - days["value"]
    row = {
        "RMSE": f"{np.sqrt((error**2).mean()):.2f}",
        "mean of folds' RMSEs": f"{np.sqrt((error**2).groupby(days['fold']).mean()).mean():.2f}",
        "bias": f"{error.sum() / days['value'].sum():+.1%}",
    }
    if "crps" not in days:
        return row
    stations, cells = days.groupby("station").first(), (days["level"] < 0.95).groupby([days.region, days.time.dt.month])
    shares, converged = cells.mean()[cells.size() >= FEWEST_READINGS], days.groupby("fold")["converged"].first()
    regions = stations.groupby("region")["period_held"].agg(["sum", "size"]).query("size >= @FEWEST_STATIONS")
    return row | {
        "CRPS": f"{days['crps'].mean():.3f}",
        **{f"{level:.0%} covers": f"{(days['level'] < level).mean():.1%}" for level in (0.5, 0.95, 0.99)},
        "spread": f"{100 * np.sqrt(((shares - 0.95) ** 2).mean()):.1f}",
        "worst month": f"{shares.min():.0%}",
        "period means covered": f"{stations['period_held'].sum()} of {len(stations)}",
        "their width": f"{stations['period_width'].mean():.1f}",
        "in regions of 40": ", ".join(f"{held} of {size}" for held, size in regions.to_numpy()),
        "days above covered": f"{stations['period_days_held'].mean():.0%}",
        "converged": f"{converged.sum()} of {len(converged)}",
    }


def by_tenths(chance: pd.Series, above: pd.Series) -> list[str]:
    groups = above.groupby(np.minimum(10 * chance, 9).astype(int))
    return [f"{groups.mean().get(tenth, np.nan):.0%} of {groups.size().get(tenth, 0):,}" for tenth in range(10)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--networks", default=",".join(NAMES))
    parser.add_argument("--models", default="D,E")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folds", type=int, help="hold out only the first so many")
    parser.add_argument("--censor", type=float, help="give this share of the fitted readings as below a limit")
    parser.add_argument("--plain", action="store_true", help="score the fits with no calibration or lasting error")
    parser.add_argument("--workers", type=int, default=1)
    given, rows, tenths = parser.parse_args(), [], {}
    given.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    folds = {name: np.unique(with_folds(name)[1])[: given.folds] for name in given.networks.split(",")}
    with local_pool(given.workers) as pool:
        tasks = {
            (name, model): [pool.submit(scored_fold, name, model, fold, given) for fold in folds[name]]
            for name, model in product(folds, given.models.split(","))
        }
        for (name, model), each in tasks.items():
            days = pd.concat([task.result() for task in each], ignore_index=True)
            rows.append({"network": name, "model": model} | summary(days))
            if "chance" in days:
                periods = days.groupby("station")[["period_chance", "period_above"]].first()
                tenths.setdefault((model, "days"), []).append(days[["chance", "above"]])
                tenths.setdefault((model, "periods"), []).append(periods.set_axis(["chance", "above"], axis=1))
    table = pd.DataFrame(rows).fillna("")
    print(markdown(list(table), table.to_numpy()), end="\n\n")
    rows = [[*key, *by_tenths(**pd.concat(tables, ignore_index=True))] for key, tables in tenths.items()]
    print(markdown(["model", "passed the limit", *(f"{10 * k}–{10 * k + 10}%" for k in range(10))], rows))


if __name__ == "__main__":
    main()
