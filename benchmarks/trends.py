"""Measure the figures of docs/trends.md. It takes about three minutes of one core.

Usage: python benchmarks/trends.py

It needs scikit-learn, and `AIRKRIGE_DATA` naming the folder of networks.py.
"""

import time
import warnings

import numpy as np
import pandas as pd
from measuring import READINGS, markdown
from networks import FOLDER
from scipy.linalg import cholesky
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

import airkrige as ak
from airkrige.applications.trends.regression import Regression

WEATHER = ["temperature", "wind", "blh", "rain", "humidity"]
CASES = [("lombardy-2016-2021", value, WEATHER) for value in ("NO2", "PM10", "PM2.5")]
CASES += [("italy-pm10-2013-2020", "value", [])]
TRIALS, AGAINST_TREES = 100, 5


def left_out_errors(readings: pd.Series, weather: pd.DataFrame) -> np.ndarray:
    """Return the RMSE of the daily log with each year predicted from the others: ours, and that of boosted trees."""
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


def cpu_seconds(function, *arguments, **keywords) -> float:
    started = time.process_time()
    function(*arguments, **keywords)
    return time.process_time() - started


def main() -> None:
    matrix = np.eye(READINGS) + 0.5
    rows, u = [], min(cpu_seconds(cholesky, matrix, lower=True, check_finite=False) for _ in range(3))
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
        if value in ("NO2", "value"):
            six = network.sel(station=stations, time=slice(str(found.years["year"].max() - 5), None))
            times = {count: cpu_seconds(ak.trends, six.isel(station=slice(count)), weather) / u for count in (25, 100)}
            print(
                f"{name}: six years take {times[25]:.1f} U at 25 stations, and {times[100]:.1f} U at 100. U = {u:.2f} s"
            )
    header = ["network", "series", "RMSE: ours, trees", "no worse", "clear", "holds 0", "holds −30%", "3% missed by"]
    print(markdown(header, rows))


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ak.DataWarning):
        main()
