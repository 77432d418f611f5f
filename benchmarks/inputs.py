"""The files that the commands are timed on. Each function writes one, from the real networks or from random numbers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from networks import CHINA, FOLDER

from airkrige.data.formats.atomic import atomic


def _table(name: str, *columns: str) -> pd.DataFrame:
    return pd.read_parquet(FOLDER / f"{name}.parquet", columns=["station", "date", "lon", "lat", *columns])


def _no2(first: str = "2016", last: str = "2021", stations: int = 100) -> pd.DataFrame:
    """Return Lombardy's NO2, with its weather, at the stations that have the most readings in all six years."""
    table = _table("lombardy-2016-2021", "NO2", "altitude", "temperature", "wind", "blh", "rain", "humidity")
    fullest = table.groupby("station")["NO2"].count().nlargest(stations).index
    return table[table["station"].isin(fullest)].set_index("date").sort_index().loc[first:last].reset_index()


def _thinned() -> pd.DataFrame:
    """Return China as if a quarter of its stations sampled daily, half one day in three, and the rest one in six."""
    table = _table(CHINA, "value", "control")
    station = pd.factorize(table["station"])[0]
    every = np.random.default_rng(0).choice([1, 3, 3, 6], station.max() + 1)[station]
    return table[table["date"].dt.day_of_year % every == 0]


def _sites(count: int) -> pd.DataFrame:
    lon, lat, altitude = np.random.default_rng(0).uniform([8.8, 45.1, 20], [10.6, 45.8, 300], (count, 3)).T
    return pd.DataFrame({"station": [f"site {n}" for n in range(count)], "lon": lon, "lat": lat, "altitude": altitude})


def _million(stations: int = 500, days: int = 2000) -> pd.DataFrame:
    """Return a long table in shuffled order, with day-first dates, degrees, covariates and markers of gaps."""
    random = np.random.default_rng(0)
    rows = stations * days
    station = np.repeat(np.arange(stations), days)
    frame = pd.DataFrame(
        {
            "Station ID": np.array([f"{number:04d}" for number in range(stations)])[station],
            "Date": np.tile(pd.date_range("2018-01-01", periods=days).strftime("%d/%m/%Y"), stations),
            "Longitude": random.uniform(7, 12, stations).round(5)[station],
            "Latitude": random.uniform(44, 47, stations).round(5)[station],
            "PM10": np.where(random.random(rows) < 0.05, -999, random.lognormal(3.3, 0.6, rows).round(2)),
            "altitude": random.integers(0, 900, stations)[station],
            "wind": random.gamma(2, 1, rows).round(3),
            "temperature": random.normal(12, 8, rows).round(2),
            "rain": random.exponential(2, rows).round(1),
        }
    )
    return frame.sample(frac=1, random_state=0)


def _write_hours(path: Path, stations: int = 1142, hours: int = 8760) -> None:
    """Write a country's hourly year as its agency would: positions, unit and flag on every row, and hours that end."""
    random = np.random.default_rng(0)
    times = pd.date_range("2023-01-01 01:00", periods=hours, freq="h").strftime("%d/%m/%Y %H:%M").tolist()
    with path.open("w", encoding="utf-8") as file:
        file.write("Station ID,Longitude,Latitude,Date,Pollutant,Value,Unit,Validity\n")
        for number in range(stations):
            start = f"IT{number:04d}A,{random.uniform(7, 16):.5f},{random.uniform(38, 47):.5f}"
            values, flags = random.lognormal(3.8, 0.5, hours).tolist(), random.choice([1, -1], hours, p=[0.95, 0.05])
            rows = zip(times, values, flags.tolist(), strict=True)
            file.writelines(f"{start},{time},O3,{value:.2f},ug/m3,{flag}\n" for time, value, flag in rows)


def _jobs(months: int, readings: Path) -> str:
    periods = json.dumps([f"2021-{month + 1:02d}" for month in range(months)])
    return f"[data.no2]\nfiles = '{readings}'\ncovariates = ['altitude']\n[[fit]]\nmodel = 'C'\nperiods = {periods}\n"


TABLES = {
    "hebei": lambda: _table("hebei-pm25-winter-2015", "value"),
    "beijing": lambda: _table("beijing-pm25-hourly-2015", "value", "temperature", "humidity", "wind_speed"),
    "us": lambda: _table("us-no2-2019-2021", "value"),
    "nine": lambda: _no2(stations=9),
    # The last day is kept back, for the daily job to take in.
    "year": lambda: _no2("2021", "2021-12-30"),
    "six-years": lambda: _no2(last="2021-12-30"),
    "today": lambda: _no2("2021-12-31"),
    "thinned": _thinned,
    "site": lambda: _sites(1),
    "sites": lambda: _sites(10_000),
    "million": _million,
}
MONTHS = {"two-months": 2, "twelve-months": 12}


def written(name: str, folder: Path) -> Path:
    """Return the file of this name in a folder. It is written if it is not there yet."""
    if not (path := folder / f"{name}.{'toml' if name in MONTHS else 'csv'}").exists():
        with atomic(path) as scratch:
            if name in MONTHS:
                scratch.write_text(_jobs(MONTHS[name], written("year", folder)), encoding="utf-8")
            elif name == "hours":
                _write_hours(scratch)
            else:
                TABLES[name]().to_csv(scratch, index=False)
    return path
