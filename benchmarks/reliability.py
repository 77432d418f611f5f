"""Whether intervals and chances hold in each region and season, at stations held out of refitted folds.

Usage: python benchmarks/reliability.py FOLDER [--networks italy-pm10-2023] [--models E,A1,C] [--folds 5]

Each fold's fit is kept in FOLDER, and is calibrated afresh on each run. "Before" is the same fit with no calibration
and no added lasting error. Regions are eight k-means clusters of the stations. A day's limit is the network's 90th
percentile, and a year's is the median of its stations' means.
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
from scipy.cluster.vq import kmeans2

import airkrige as ak
from airkrige.applications.maps.figures import interval
from airkrige.data.coordinates.geometry import positions
from airkrige.evaluation.scoring.scores import pointwise
from airkrige.evaluation.validation.predicting import DRAWS, period_means
from airkrige.inference.fit import calibrated
from airkrige.inference.predictive import prediction_labels

REGIONS = 8
# A region's month counts if it has this many readings.
FEWEST = 100


def held_out(fit: ak.Fit, sites: xr.Dataset, network: xr.Dataset, lasting: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a row for each held-out reading, and one for each station's mean."""
    predictor, y = fit.internal.predictor(cores=1, quick=True, lasting=lasting), sites.value
    found, limit = predictor.distribution(sites), float(network.value.quantile(0.9))
    days = pointwise(found.dataset(*prediction_labels(fit, sites)), sites)[["crps"]].assign(
        level=y.copy(data=np.abs(2 * found.cdf(y) - 1)), chance=y.copy(data=1 - found.cdf(limit)), above=y > limit
    )
    means, true = period_means(predictor.draw(sites, DRAWS, np.random.default_rng(1)), y.values), y.mean("time").values
    (lower, upper), limit = interval(means), float(network.value.mean("time").median())
    years = {"held": (lower <= true) & (true <= upper), "chance": (means > limit).mean(0), "above": true > limit}
    return days.to_dataframe().dropna(subset="level").reset_index(), pd.DataFrame(years | {"station": y.station.values})


def summary(days: pd.DataFrame, years: pd.DataFrame, region: pd.Series) -> list[str]:
    cells = (days["level"] < 0.95).groupby([days["station"].map(region), days["time"].dt.month])
    shares = cells.mean()[cells.size() >= FEWEST]
    by_region = years["held"].groupby(years["station"].map(region)).agg(["sum", "size"]).nlargest(3, "size")
    return [
        f"{days['crps'].mean():.3f}",
        *(f"{(days['level'] < level).mean():.1%}" for level in (0.5, 0.95, 0.99)),
        f"{100 * np.sqrt(((shares - 0.95) ** 2).mean()):.1f}",
        f"{shares.min():.0%}",
        f"{years['held'].sum()} of {len(years)}",
        ", ".join(f"{held} of {size}" for held, size in by_region.to_numpy()),
    ]


def by_tenths(table: pd.DataFrame) -> list[str]:
    groups = table["above"].groupby(np.minimum(10 * table["chance"], 9).astype(int))
    return [f"{groups.mean().get(tenth, np.nan):.0%} of {groups.size().get(tenth, 0):,}" for tenth in range(10)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--networks", default=",".join(NAMES))
    parser.add_argument("--models", default="E")
    parser.add_argument("--folds", type=int, default=5, help="hold out only the first of the five")
    given, rows = parser.parse_args(), []
    given.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    pooled = {model: [] for model in given.models.split(",")}
    for name, model in product(given.networks.split(","), pooled):
        network, found = load(name), {"before": [], "after": []}
        region = pd.Series(kmeans2(positions(network), REGIONS, 50, minit="++", seed=0)[1], network.station.values)
        for number in range(given.folds):
            fitted, sites = split(network, name, number)
            if not (path := given.folder / f"{name}-{model}-{number}.nc").exists():
                ak.Model(model, fitted).fit(seed=number, cores=1, progress=False).save(path)
            state = ak.load_fit(path).internal
            groups = {key: group for key, group in state.groups.items() if key != "calibration"}
            plain = ak.Fit(state.record, groups, state.covariance)
            found["before"].append(held_out(plain, sites, network, False))
            found["after"].append(held_out(calibrated(plain, 1), sites, network, True))
        for stage, folds in found.items():
            days, years = (pd.concat(tables, ignore_index=True) for tables in zip(*folds, strict=True))
            rows.append([name, model, stage, *summary(days, years, region)])
        pooled[model].append((days, years))
    header = ["CRPS", "50% covers", "95%", "99%", "spread", "worst", "yearly means covered", "in the largest regions"]
    print(markdown(["network", "model", "", *header], rows))
    tenths = [
        [model, span, *by_tenths(pd.concat(tables, ignore_index=True))]
        for model, each in pooled.items()
        for span, tables in zip(("days", "years"), zip(*each, strict=True), strict=True)
    ]
    print(markdown(["model", "passed the limit", *(f"{10 * k}–{10 * k + 10}%" for k in range(10))], tenths))


if __name__ == "__main__":
    main()
