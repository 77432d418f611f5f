"""What PM10 gains for PM2.5 under model E, and what the stations gain for a chemistry model, on five folds.

Usage: python benchmarks/secondary.py lombardy|italy|chemistry|simulated [--reuse [PM10_FIT]] [--cores N]

It reads the networks of networks.py and their folds.csv. By default every fold has fits of its own. With --reuse the
parameters come from one fit of all the stations, and only the readings are held out, which flatters every model.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import networks
import numpy as np
import pandas as pd
from measuring import markdown

import airkrige as ak
from airkrige.evaluation.scoring.periods import period_table
from airkrige.evaluation.scoring.scores import pointwise, pooled
from airkrige.evaluation.validation.predicting import at_sites
from airkrige.evaluation.validation.schemes import Split
from airkrige.evaluation.validation.secondary import split_secondary
from airkrige.inference.secondary import secondary_network, with_covariate
from airkrige.inference.storage import SECONDARY

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from pollutants import two_pollutants

PAIRS = {"lombardy": ("lombardy-pm25-2019", networks.LOMBARDY), "italy": ("italy-pm25-2023", networks.ITALY)}
# The least fall in CRPS at a site with neither monitor, and at one with PM10.
TARGETS = {"lombardy": (0.05, 0.28), "italy": (0.025, 0.28)}
CHEMISTRY = {"southeast-pm25-2004": "cmaq", "us-ozone-2005": "cmaq_z"}


def splits(name, network):
    folds = pd.read_csv(networks.FOLDER / "folds.csv", dtype={"station": str}).query("network == @name")
    return [Split(*ak.split_stations(network, fold["station"])) for _, fold in folds.groupby("fold")]


def restricted(fit, stations, secondary=None):
    """Return a fit with the same parameters, which predicts from these stations of each pollutant alone."""
    state, groups = fit.internal, dict(fit.internal.groups)
    for prefix, kept in {"": stations, **({SECONDARY: secondary} if fit.secondary else {})}.items():
        groups.setdefault(f"{prefix}fitted_network", groups[f"{prefix}network"])
        groups |= {prefix + name: groups[prefix + name].sel(station=kept) for name in ("network", "readings")}
    if fit.secondary:
        first = type(fit)(state.record, groups, state.covariance).secondary.internal.posterior
        groups["network"] = with_covariate(groups["network"], state.record.secondary, first)
    return type(fit)(state.record, groups, state.covariance)


class Scores:
    """Each row's scores of readings and of period means, gathered over folds."""

    def __init__(self, cores):
        self.cores, self.cells, self.covered = cores, {}, {}

    def add(self, fit, sites, rows):
        """Predict the sites once, and score each of the `rows` at its own stations."""
        found = at_sites(fit, sites, self.cores, 1)
        cells = pointwise(found.prediction, sites)
        covered = period_table(found.prediction, sites.value.values, found.period_means)["covered"]
        for row, stations in rows.items():
            self.cells.setdefault(row, []).append(cells.sel(station=stations))
            self.covered.setdefault(row, []).extend(covered[covered.index.isin(stations)])

    def table(self):
        table = pd.DataFrame({row: pooled(*parts) for row, parts in self.cells.items()}).T
        periods = {row: f"{sum(each):.0f} of {len(each)}" for row, each in self.covered.items()}
        return table[["n", "rmse", "crps", "coverage"]].round(3).assign(periods=periods)

    def __str__(self):
        table = self.table()
        return markdown(["", "readings", "RMSE", "CRPS", "daily coverage", "period means covered"], table.itertuples())


def add_pair(scores, alone, informed, test, held):
    """Score both fits at the test stations, and again at those that measure the secondary, whose readings are held."""
    everywhere = list(test.station.values)
    paired = [] if held is None else [name for name in everywhere if name in held.station]
    scores.add(alone, test, {"alone": everywhere, "alone, at the PM10 sites": paired})
    scores.add(informed, test, {"with PM10, at a site with neither": everywhere})
    if paired:
        scores.add(informed.update(None, secondary=held), test.sel(station=paired), {"given the site's PM10": paired})


def fitted(model, sampling):
    """Return the fit, and the CPU seconds that it took."""
    started = time.process_time()
    fit = model().fit(**sampling)
    seconds = time.process_time() - started
    print(f"{fit.name} on {fit.network.sizes['station']} stations: {seconds:.0f} s of CPU, {fit.problems}", flush=True)
    return fit, seconds


def pollutants(place, reuse, sampling):
    pm25, pm10 = map(networks.load, PAIRS[place])
    pm10, scores = secondary_network(pm10.assign_attrs(value_name="PM10"), pm25), Scores(sampling["cores"])
    saved = ak.load_fit(reuse) if isinstance(reuse, str) else None
    alone, seconds = fitted(lambda: ak.Model("E", pm25), sampling)
    informed, together = fitted(lambda: ak.Model("E", pm25, secondary=saved or pm10), sampling)
    print(informed, flush=True)
    if saved is None:
        apart = seconds + fitted(lambda: ak.Model("E", pm10), sampling)[1]
        print(f"It costs {together / apart:.2f} times the two fits apart; the target is 1.3.")
    for split in splits(PAIRS[place][0], pm25):
        (first, held), stations = split_secondary(pm10, split), split.train.station.values
        if reuse:
            pair = restricted(alone, stations), restricted(informed, stations, first.station.values)
        else:
            pair = [ak.Model("E", split.train, secondary=each).fit(**sampling) for each in (None, first)]
        add_pair(scores, *pair, split.test, held)
        print(scores, end="\n\n", flush=True)
    crps = scores.table()["crps"]
    gains = 1 - crps.iloc[2] / crps.iloc[0], 1 - crps.iloc[3] / crps.iloc[1]
    for where, gain, target in zip(("neither monitor", "PM10"), gains, TARGETS[place], strict=True):
        print(f"At a site with {where}, the CRPS falls by {gain:.1%}; the target is {target:.1%}.")


def chemistry(reuse, sampling, names, model):
    for name in names:
        column, scores = CHEMISTRY[name], Scores(sampling["cores"])
        network = ak.read_network(networks.FOLDER / f"{name}.parquet", value="value", covariates=column)
        for row, trend in ((f"{model} alone", "1"), (f"{model} with CMAQ", column)):
            whole = ak.Model(model, network, trend=trend).fit(**sampling) if reuse else None
            for split in splits(name, network):
                stations = split.train.station.values
                fit = (
                    restricted(whole, stations) if reuse else ak.Model(model, split.train, trend=trend).fit(**sampling)
                )
                scores.add(fit, split.test, {row: list(split.test.station.values)})
        print(f"{name}\n{scores}")
        if not column.endswith("_z"):  # A standardised model has no error of its own.
            print(f"CMAQ as it stands has an RMSE of {np.sqrt(((network.value - network[column]) ** 2).mean()):.2f}.")


def simulated(sampling, seeds=12):
    """Fit model C where a quarter of the primary's stations lack the secondary, so that estimates stand in for it."""
    scores = Scores(sampling["cores"])
    for seed in range(seeds):
        pm25, pm10 = two_pollutants(40, 30, seed)
        train, test = pm25.isel(station=slice(12)), pm25.isel(station=slice(24, None))
        pair = [
            ak.Model("C", train, secondary=each).fit(**sampling) for each in (None, pm10.isel(station=slice(3, 24)))
        ]
        add_pair(scores, *pair, test, pm10.isel(station=slice(24, None)))
    print(scores)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=[*PAIRS, "chemistry", *CHEMISTRY, "simulated"])
    parser.add_argument("--reuse", nargs="?", const=True, help="with a saved fit of E to all of PM10, if there is one")
    parser.add_argument("--model", default="E", help="the model that corrects the chemistry model")
    parser.add_argument("--cores", type=int)
    arguments = parser.parse_args()
    sampling = {"seed": 1, "cores": arguments.cores, "progress": False}
    warnings.simplefilter("ignore", ak.DataWarning)
    if arguments.what in PAIRS:
        pollutants(arguments.what, arguments.reuse, sampling)
    elif arguments.what == "simulated":
        simulated(sampling)
    else:
        chemistry(
            arguments.reuse, sampling, CHEMISTRY if arguments.what == "chemistry" else [arguments.what], arguments.model
        )


if __name__ == "__main__":
    main()
