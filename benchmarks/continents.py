"""Model E on networks of hundreds to thousands of stations.

The networks are those of networks.py.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import Figure, run, within
from networks import CHINA, FOLDER, ITALY, OZONE, command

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
