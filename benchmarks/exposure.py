"""What the covariates that an assessment takes unasked do to the error of yearly means, on five refitted folds.

Usage: python benchmarks/exposure.py POPULATION [--at-mode] [--year YEAR] [POLLUTANT ...]

POPULATION is a raster of the people. Model E has altitude, as an assessment with a terrain file does. `--at-mode`
predicts from each fold's best mode, at a first estimate of the power and with no screening, which takes seconds a fit.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from networks import FOLDER

import airkrige as ak
from airkrige.applications.assessment.unasked import with_unasked
from airkrige.applications.maps.options import MapOptions
from airkrige.inference import preparation
from airkrige.inference.prediction.posterior import Posterior
from airkrige.inference.prediction.predictor import Predictor
from airkrige.models.priors import normal_moments


def load(pollutant: str, year: int) -> xr.Dataset:
    """Return a year of Lombardy's stations that have readings on three quarters of its days."""
    table = pd.read_parquet(FOLDER / "lombardy-2016-2021.parquet", columns=["station", "date", "lon", "lat", pollutant])
    table = table[(table["date"].dt.year == year) & (table[pollutant] > 0)]
    table = table[table.groupby("station")[pollutant].transform("count") >= 0.75 * 365]
    return ak.read_network(table, stations=FOLDER / "stations-lombardy.csv", covariates="altitude", crs=32632)


def predicted(fitted: xr.Dataset, sites: xr.Dataset, at_mode: bool) -> np.ndarray:
    """Fit Model E, and return its means at the sites."""
    model = ak.Model("E", fitted)
    if not at_mode:
        return model.fit(seed=1, cores=1, progress=False).predict(sites)["mean"].values
    setup = preparation._at_guessed_power(model.internal)
    values, names = preparation.rough_modes(setup, None, 1)[0].values, setup.problem.trend.names
    draws = xr.Dataset({name: ("sample", [float(value)]) for name, value in values.items()})
    draws["beta"] = ("sample", "coefficient"), np.zeros((1, len(names)))
    priors = np.array([normal_moments(setup.priors[f"beta[{name}]"]) for name in names]).T
    return Predictor.of([(1.0, Posterior(setup.problem, draws, priors))], [None], cores=1).distribution(sites).mean


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("population")
    parser.add_argument("pollutants", nargs="*", default=["NO2", "PM10", "PM2.5"])
    parser.add_argument("--year", type=int, default=2019)
    parser.add_argument("--at-mode", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", ak.DataWarning)
    listed = pd.read_csv(FOLDER / "folds.csv", dtype={"station": str})
    for pollutant in given.pollutants:
        network = load(pollutant, given.year)
        own = listed[listed["network"] == f"lombardy-{pollutant.lower().replace('.', '')}-2019"]
        folds = own.set_index("station")["fold"].reindex(network.station.values).to_numpy()
        folds = np.where(np.isnan(folds), np.arange(len(folds)) % 5, folds)
        both = with_unasked(network, None, None, MapOptions(zones="lombardy", population=given.population))[0]
        ways = {"altitude alone": network, "kind and people": both}
        if pollutant == "NO2":
            ways["kind alone"] = network.assign(kind=("station", both["kind"].values))
        for way, data in ways.items():
            errors = []
            for fold in range(5):
                fitted, sites = data.isel(station=folds != fold), data.isel(station=folds == fold)
                errors.append(np.nanmean(predicted(fitted, sites, given.at_mode) - sites["value"].values, 0))
            rmse, each = np.sqrt(np.mean(np.concatenate(errors) ** 2)), [np.sqrt(np.mean(own**2)) for own in errors]
            print(f"{pollutant}, {len(folds)} stations, {way}: {rmse:.2f}, by fold {np.round(each, 2)}", flush=True)


if __name__ == "__main__":
    main()
