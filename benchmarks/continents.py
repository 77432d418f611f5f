"""Model E on networks of hundreds to thousands of stations, and beside GPBoost.

The networks are those of networks.py. GPBoost needs `pip install gpboost`, and is no dependency of airkrige.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measuring import Figure, run, within
from networks import CHINA, FOLDER, ITALY, LOMBARDY, OZONE, command, load, split

import airkrige as ak
from airkrige.base.threads import available_cores
from airkrige.data.layout import covariate_names, in_cells
from airkrige.models.catalogue import resolve
from airkrige.models.partition import MOST_STATIONS
from airkrige.models.simulate import simulate
from airkrige.models.structure import Structure

SIMULATED = {
    **{"sigma2_regional": 0.2, "theta_regional": 0.002, "rho_regional": 0.6},
    **{"sigma2_local": 0.05, "theta_local": 0.02, "rho_local": 0.3},
    **{"sigma2_site": 0.04, "theta_site": 0.01, "sigma2_station": 0.02, "sigma2_eps": 0.03},
}


def measure(folder: Path, u: float) -> Iterator[Figure]:
    """Time `fit` as a whole command, which fails unless it converges."""
    seconds = {}
    for name, units, megabytes in [(OZONE, 150, None), (ITALY, 250, 2000), (CHINA, 1200, 4000)]:
        done = command("fit", name, folder, "--model", "E")
        seconds[name] = done.seconds
        yield within(f"`fit` of E on {name}", done, u, units, megabytes)
    table = pd.read_parquet(FOLDER / f"{CHINA}.parquet")
    tenth = table[table["station"].isin(table["station"].unique()[::10])]
    ratio = seconds[CHINA] / _fit_table(tenth, folder / "tenth", "--covariates", "control").seconds
    yield Figure("all of China's stations, against a tenth", f"{ratio:.1f} times", "≤ 15", ratio <= 15)


def measure_sparse(folder: Path, u: float) -> Iterator[Figure]:
    """Fit China as if a quarter of its stations sampled daily, half one day in three, and the rest one in six."""
    table = pd.read_parquet(FOLDER / f"{CHINA}.parquet")
    station = pd.factorize(table["station"])[0]
    every = np.random.default_rng(0).choice([1, 3, 3, 6], station.max() + 1)[station]
    table = table[pd.to_datetime(table["date"]).dt.day_of_year % every == 0]
    done = _fit_table(table, folder / "sparse", "--covariates", "control")
    yield within("`fit` of E on China, with most stations sampling one day in three or six", done, u, None)


def measure_limits(folder: Path, u: float) -> Iterator[Figure]:
    """Fit the largest simulated network that is taken, and refuse a larger one."""
    crs = ("--crs", "EPSG:3035")
    done = _fit_table(simulated(MOST_STATIONS, 14), folder / "most", *crs)
    yield within(f"`fit` of E on {MOST_STATIONS:,} stations over 14 days", done, u, None)
    done = _fit_table(simulated(MOST_STATIONS + 1, 14), folder / "more", *crs, status=2)
    yield within("refusing one station more", done, u, 10)


def simulated(stations: int, days: int) -> pd.DataFrame:
    """Return readings from E over 3,000 km."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 3000, (stations, 2)) + np.array([2800, 1600])
    z = 3 + simulate(Structure(resolve("E"), places, np.ones((days, stations), bool)), SIMULATED, rng)
    day, station = np.indices(z.shape).reshape(2, -1)
    x, y = places[station].T
    dates = pd.date_range("2024-01-01", periods=days)[day]
    return pd.DataFrame({"station": station, "date": dates, "x": x, "y": y, "value": np.exp(z[day, station])})


def _fit_table(table: pd.DataFrame, folder: Path, *flags: str, status: int = 0):
    folder.mkdir(parents=True, exist_ok=True)
    table.to_parquet(path := folder / "readings.parquet")
    done = run("fit", path, "--value", "value", *flags, "--model", "E", "--out", folder, "--overwrite", status=status)
    (folder / "fit.log").write_text(done.output, encoding="utf-8")
    return done


def measure_peer(names: tuple[str, ...] = (LOMBARDY, ITALY, OZONE)) -> Iterator[Figure]:
    """Fit E and GPBoost without one fold of stations and predict it, one after the other on all the cores."""
    for name in names:
        network, sites = split(load(name), name, 0)
        seconds, rmse = [], []
        for method in (_ours, _gpboost):
            started, mean = time.perf_counter(), method(network, sites)
            seconds.append(time.perf_counter() - started)
            rmse.append(np.sqrt(np.nanmean((mean - sites.value.values) ** 2)))
        measured = "{:.0f} s against {:.0f} s; RMSE {:.2f} against {:.2f}".format(*seconds, *rmse)
        met = seconds[0] < seconds[1] and rmse[0] < rmse[1]
        yield Figure(f"E against GPBoost on {name}", measured, "faster, and more accurate", met)


def _ours(network: xr.Dataset, sites: xr.Dataset) -> np.ndarray:
    return ak.Model("E", network).fit(seed=1, progress=False).predict(sites)["mean"].values


def _gpboost(network: xr.Dataset, sites: xr.Dataset) -> np.ndarray:
    """Predict from cube roots, with an exponential covariance in space and time and 20 Vecchia neighbours."""
    import gpboost

    names = covariate_names(network)

    def inputs(data: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        day, station = (index.ravel() for index in np.indices(data.value.shape))
        scaled = [(in_cells(data, n).ravel() - float(network[n].mean())) / float(network[n].std()) for n in names]
        where = np.column_stack([day, data.x.values[station], data.y.values[station]])
        return where, np.column_stack([np.ones(len(day)), *scaled])

    (where, X), y = inputs(network), np.cbrt(network.value.values.ravel())
    seen = ~np.isnan(y)
    model = gpboost.GPModel(
        gp_coords=where[seen],
        cov_function="matern_space_time",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=available_cores(),
    )
    model.fit(y=y[seen], X=X[seen])
    where, X = inputs(sites)
    found = model.predict(gp_coords_pred=where, X_pred=X, predict_var=True)
    return (found["mu"] ** 3 + 3 * found["mu"] * found["var"]).reshape(sites.value.shape)
