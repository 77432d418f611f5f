"""What covariates gain on five folds of stations: a second pollutant, a chemistry model, and where people live."""

import networks
import numpy as np
import pandas as pd
import xarray as xr
from measuring import markdown

import airkrige as ak
from airkrige.applications.assessment.unasked import with_unasked
from airkrige.applications.maps.options import MapOptions
from airkrige.evaluation.scoring.periods import period_table
from airkrige.evaluation.scoring.scores import pointwise, pooled
from airkrige.evaluation.validation.predicting import at_sites
from airkrige.evaluation.validation.schemes import Split
from airkrige.evaluation.validation.secondary import split_secondary
from airkrige.inference import preparation
from airkrige.inference.prediction.posterior import Posterior
from airkrige.inference.prediction.predictor import Predictor
from airkrige.inference.secondary import secondary_network, with_covariate
from airkrige.inference.storage import SECONDARY
from airkrige.models.priors import normal_moments

PAIRS = {"lombardy": ("lombardy-pm25-2019", networks.LOMBARDY), "italy": ("italy-pm25-2023", networks.ITALY)}
# The least fall in CRPS at a site with neither monitor, and at one with PM10.
TARGETS = {"lombardy": (0.05, 0.28), "italy": (0.025, 0.28)}
CHEMISTRY = {"southeast-pm25-2004": "cmaq", "us-ozone-2005": "cmaq_z"}
SAMPLING = {"seed": 1, "progress": False}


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

    def __init__(self):
        self.cells, self.covered = {}, {}

    def add(self, fit, sites, rows):
        """Predict the sites once, and score each of the `rows` at its own stations."""
        found = at_sites(fit, sites, None, 1)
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


def secondary(place: str = "lombardy", reuse: bool = False) -> None:
    """Measure what PM10 gains for PM2.5 under model E, in lombardy or italy.

    With `reuse` the parameters come from one fit of all the stations, which flatters every model.
    """
    pm25, pm10 = map(networks.load, PAIRS[place])
    pm10, scores = secondary_network(pm10.assign_attrs(value_name="PM10"), pm25), Scores()
    if reuse:
        alone, informed = (ak.Model("E", pm25, secondary=each).fit(**SAMPLING) for each in (None, pm10))
    for split in splits(PAIRS[place][0], pm25):
        (first, held), stations = split_secondary(pm10, split), split.train.station.values
        if reuse:
            pair = restricted(alone, stations), restricted(informed, stations, first.station.values)
        else:
            pair = [ak.Model("E", split.train, secondary=each).fit(**SAMPLING) for each in (None, first)]
        add_pair(scores, *pair, split.test, held)
        print(scores, end="\n\n", flush=True)
    crps = scores.table()["crps"]
    gains = 1 - crps.iloc[2] / crps.iloc[0], 1 - crps.iloc[3] / crps.iloc[1]
    for where, gain, target in zip(("neither monitor", "PM10"), gains, TARGETS[place], strict=True):
        print(f"At a site with {where}, the CRPS falls by {gain:.1%}; the target is {target:.1%}.")


def chemistry(model: str = "E", reuse: bool = False) -> None:
    """Score a model with and without CMAQ. `reuse` is as in `secondary`."""
    for name, column in CHEMISTRY.items():
        scores = Scores()
        network = ak.read_network(networks.FOLDER / f"{name}.parquet", value="value", covariates=column)
        for row, trend in ((f"{model} alone", "1"), (f"{model} with CMAQ", column)):
            whole = ak.Model(model, network, trend=trend).fit(**SAMPLING) if reuse else None
            for split in splits(name, network):
                stations = split.train.station.values
                fit = (
                    restricted(whole, stations) if reuse else ak.Model(model, split.train, trend=trend).fit(**SAMPLING)
                )
                scores.add(fit, split.test, {row: list(split.test.station.values)})
        print(f"{name}\n{scores}")
        if not column.endswith("_z"):  # A standardised model has no error of its own.
            print(f"CMAQ as it stands has an RMSE of {np.sqrt(((network.value - network[column]) ** 2).mean()):.2f}.")


def _year_of(pollutant: str, year: int) -> xr.Dataset:
    """Return a year of Lombardy's stations that have readings on three quarters of its days."""
    table = pd.read_parquet(
        networks.FOLDER / "lombardy-2016-2021.parquet", columns=["station", "date", "lon", "lat", pollutant]
    )
    table = table[(table["date"].dt.year == year) & (table[pollutant] > 0)]
    table = table[table.groupby("station")[pollutant].transform("count") >= 0.75 * 365]
    return ak.read_network(table, stations=networks.FOLDER / "stations-lombardy.csv", covariates="altitude", crs=32632)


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


def exposure(pollutants: str = "NO2,PM10,PM2.5", year: int = 2019, at_mode: bool = False) -> None:
    """Measure what the covariates that an assessment takes unasked do to the error of yearly means.

    Model E has altitude, as an assessment with a terrain file does. `at_mode` predicts from each fold's best mode, at
    a first estimate of the power and with no screening, which takes seconds a fit.
    """
    listed = pd.read_csv(networks.FOLDER / "folds.csv", dtype={"station": str})
    for pollutant in pollutants.split(","):
        network = _year_of(pollutant, year)
        own = listed[listed["network"] == f"lombardy-{pollutant.lower().replace('.', '')}-2019"]
        folds = own.set_index("station")["fold"].reindex(network.station.values).to_numpy()
        folds = np.where(np.isnan(folds), np.arange(len(folds)) % 5, folds)
        both = with_unasked(network, None, None, MapOptions(zones="lombardy", population=networks.POPULATION))[0]
        ways = {"altitude alone": network, "kind and people": both}
        if pollutant == "NO2":
            ways["kind alone"] = network.assign(kind=("station", both["kind"].values))
        for way, data in ways.items():
            errors = []
            for fold in range(5):
                fitted, sites = data.isel(station=folds != fold), data.isel(station=folds == fold)
                errors.append(np.nanmean(predicted(fitted, sites, at_mode) - sites["value"].values, 0))
            rmse, each = np.sqrt(np.mean(np.concatenate(errors) ** 2)), [np.sqrt(np.mean(own**2)) for own in errors]
            print(f"{pollutant}, {len(folds)} stations, {way}: {rmse:.2f}, by fold {np.round(each, 2)}", flush=True)
