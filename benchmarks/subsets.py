"""Real networks of 15 to 60 stations and 60 to 365 days, cut at random from larger ones."""

import warnings
from functools import cache

import networks
import numpy as np
import xarray as xr

import airkrige as ak

SOURCES = (
    "lombardy-pm10-2019",
    "lombardy-no2-2019",
    "lombardy-pm25-2019",
    "italy-pm10-2023",
    "italy-pm25-2023",
    "china-pm25-2019",
    "piemonte",
    "lombardy",
)


@cache
def _whole(source: str) -> xr.Dataset:
    with warnings.catch_warnings(action="ignore"):
        if source == "lombardy":
            return xr.concat(ak.load_dataset(source), "station")
        if source.startswith(("china", "southeast")):
            return ak.read_network(networks.FOLDER / f"{source}.parquet", value="value", allow_far=True)
        return networks.load(source)


def subset(number: int) -> tuple[str, xr.Dataset, xr.Dataset]:
    """Return a case's source, its network, and the stations to predict at. The number seeds the cut."""
    rng, source = np.random.default_rng(number), SOURCES[number % len(SOURCES)]
    whole = _whole(source)
    if source == "lombardy":
        order, stations, days = np.random.default_rng(number // len(SOURCES)).permutation(36), 30, 90
    else:
        stations = min(round(15 * 4 ** rng.random()), whole.sizes["station"] - 4)
        days = min(round(60 * (365 / 60) ** rng.random()), whole.sizes["time"])
        # A region of twice as many stations, around one of them.
        centre = whole.isel(station=rng.integers(whole.sizes["station"]))
        order = rng.permutation(np.argsort(np.hypot(whole.x - centre.x, whole.y - centre.y).values)[: 2 * stations])
    first = rng.integers(whole.sizes["time"] - days + 1)
    whole = whole.isel(time=slice(first, first + days))
    return source, whole.isel(station=np.sort(order[:stations])), whole.isel(station=order[stations : stations + 4])
