"""Network reviews, trends and the law's verdicts, against real stations and published values."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from measuring import markdown
from networks import FOLDER, LOMBARDY, load
from threadpoolctl import threadpool_limits

import airkrige as ak
from airkrige.applications.design.search import variance_scale
from airkrige.applications.trends.regression import Regression

FIGURES = ("daily", "period")

WEATHER = ["temperature", "wind", "blh", "rain", "humidity"]
CASES = [("lombardy-2016-2021", value, WEATHER) for value in ("NO2", "PM10", "PM2.5")]
CASES += [("italy-pm10-2013-2020", "value", [])]
TRIALS, AGAINST_TREES = 100, 5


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


def design(network: str = LOMBARDY, days: int | None = None, random: int = 20, seed: int = 0) -> str:
    """Return the RMSEs of a review's choices at stations that it never read, over the first `days` or all.

    One fit of E serves every fold, so the held-out stations helped to estimate its parameters. Their readings enter
    no choice and no prediction.
    """
    fit = ak.Model("E", load(network)).fit(seed=1, progress=False)
    cut = {"fitted_network": fit.network, "network": fit.network.isel(time=slice(days))}
    fit = ak.Fit(fit.internal.record, fit.internal.groups | cut, fit.internal.covariance)
    assigned = pd.read_csv(FOLDER / "folds.csv", dtype={"station": str}).query("network == @network")
    rows = []
    for fold in range(5):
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


def design_draws() -> None:
    """Set a review's approximate uncertainty against the spread of the whole model's draws.

    Every fifth station is moved by 3 km, keeping its covariates, to serve as a target.
    """
    fit = ak.Model("E", load(LOMBARDY).sel(time=slice("2019-02"))).fit(seed=1, progress=False)
    sites = fit.network.isel(station=slice(None, None, 5))
    sites = sites.assign_coords(x=sites.x + 3, station=[f"near {name}" for name in sites.station.values])
    problem = fit.internal.posterior.problem
    draws = problem.transform.forward(fit.sample(sites, 1000, seed=1, cores=1).values)
    for figure, values in (("period", draws.mean(1)), ("daily", draws)):
        whole = np.sqrt(variance_scale(problem, figure == "daily") * np.nanmean(values.var(0, ddof=1)))
        ours = fit.design(sites=sites, close=1, figure=figure, cores=1).curve["uncertainty"][0]
        print(f"{figure}: {ours:.3g} against {whole:.3g}, {ours / whole - 1:+.1%}")


def design_values() -> None:
    """Set the rule us-no2 against the EPA's published design values for 2019 to 2021."""
    readings = pd.read_parquet(FOLDER / "us-no2-2019-2021.parquet").drop(columns="value")
    network = ak.read_network(readings, value="max_hour", daily="max", units="ppb", allow_far=True)
    ours = ak.assess_stations(network, "us-no2", year=2021).objectives.query("objective == 'hourly'")
    theirs = pd.read_csv(FOLDER / "us-no2-design-values-2021.csv", index_col="station")
    both = ours.assign(station=ours["station"].astype(int)).join(theirs, "station", how="inner")
    valid = both[both["valid_1hr"] == "Y"]
    apart = (valid["value"] - valid["dv_1hr"]).abs()
    print(f"{len(valid)} valid sites: {(apart == 0).mean():.1%} equal, {(apart <= 1).mean():.1%} within 1 ppb")
    print(pd.crosstab(both["valid_1hr"], both["verdict"]))


def left_out_errors(readings: pd.Series, weather: pd.DataFrame) -> np.ndarray:
    """Return the RMSE of the daily log with each year predicted from the others: ours, and that of boosted trees."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    whole = Regression(readings, weather)
    days, views = whole.days[whole.seen], (weather, weather.shift(), weather.rolling(5, min_periods=1).mean())
    inputs = np.column_stack([*(view.loc[days] for view in views), days.day_of_year, days.day_of_week, days.year])
    predicted = np.empty((2, len(days)))
    for year in days.year.unique():
        model, out = Regression(readings.where(readings.index.year != year), weather), days.year == year
        predicted[0, out] = model.design[whole.seen][out] @ model.posterior["beta"].values[0].mean(0)
        trees = HistGradientBoostingRegressor(random_state=0).fit(inputs[~out], whole.log[~out])
        predicted[1, out] = trees.predict(inputs[out])
    return np.sqrt(np.mean((predicted - whole.log) ** 2, 1))


def interval(name: str, *arguments) -> np.ndarray:
    return 100 * np.expm1(np.quantile(Regression(*arguments).posterior[name], (0.5, 0.025, 0.975)))


def trial(readings: pd.Series, weather: pd.DataFrame, rng: np.random.Generator, plant: bool) -> dict[str, float]:
    """Shuffle the years once, and try one event of eight weeks. If asked, plant a slope and a cut in them too."""
    days = readings.index
    years = dict(zip(days.year.unique(), rng.permutation(days.year.unique()), strict=True))
    taken = pd.to_datetime({"year": days.year.map(years), "month": days.month, "day": days.day}, errors="coerce")
    shuffled, its_weather = (each.reindex(taken).set_axis(days) for each in (readings, weather))
    slope = interval("slope", shuffled, its_weather)
    usable = readings.notna() & (days.year != 2020)
    last = pd.Timestamp(
        rng.choice(days[(usable.rolling(56).sum() >= 42) & ((days - pd.Timedelta(days=55)).year != 2020) & usable])
    )
    event = [(last - pd.Timedelta(days=55), last)]
    _, lower, upper = interval("events", readings, weather, event)
    found = {"clear": slope[1] * slope[2] > 0, "holds 0": lower < 0 < upper}
    if plant:
        planted = interval("slope", shuffled * 0.97 ** (np.arange(len(days)) / 365.25), its_weather)
        found["missed by"] = abs(100 * ((100 + planted[0]) / (100 + slope[0]) - 0.97))
        _, lower, upper = interval(
            "events", readings.mask((days >= event[0][0]) & (days <= last), 0.7 * readings), weather, event
        )
        found["holds the cut"] = lower < -30 < upper
    return found


@threadpool_limits.wrap(1)
def trends() -> str:
    """Measure the figures of docs/trends.md, in about three minutes."""
    rows = []
    for name, value, weather in CASES:
        network, rng = (
            ak.read_network(FOLDER / f"{name}.parquet", value=value, covariates=weather),
            np.random.default_rng(1),
        )
        found = ak.trends(network, weather)
        stations = list(found.slopes["name"][1:])
        for label, names in (("Total", ["Total"]), ("stations", stations)):
            some = rng.permutation(names)[:AGAINST_TREES]
            errors = np.array([left_out_errors(*found.series[each]) for each in some])
            chosen = np.resize(rng.permutation(names), TRIALS)
            trials = pd.DataFrame(
                [trial(*found.series[each], rng, i % 4 == 0) for i, each in enumerate(chosen)]
            ).astype(float)
            shares = [f"{trials[key].mean():.0%}" for key in ("clear", "holds 0", "holds the cut")]
            scores = "{:.3f}, {:.3f}".format(*errors.mean(0)), f"{np.sum(errors[:, 0] <= errors[:, 1])} of {len(some)}"
            rows.append([f"{name} {value}", label, *scores, *shares, f"{trials['missed by'].max():.2f}"])
    header = ["network", "series", "RMSE: ours, trees", "no worse", "clear", "holds 0", "holds −30%", "3% missed by"]
    return markdown(header, rows)
