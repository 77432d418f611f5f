"""The daily series of each station and zone, with its weather."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.csgraph import connected_components

from airkrige.base.errors import InputError
from airkrige.base.names import listing
from airkrige.data.layout import covariate_names
from airkrige.data.parsing.vocabulary import is_direction

# Two stations' levels can be compared if both have readings on so many days.
_SHARED_DAYS = 30
_MOST_SWEEPS = 5000

# A station's or zone's daily readings, and its weather.
Series = tuple[pd.Series, pd.DataFrame]


def daily_weather(
    network: xr.Dataset, names: Sequence[str], days: pd.DatetimeIndex, earlier: dict[str, list[str]]
) -> dict[str, pd.DataFrame]:
    """Return each variable as (day, station). A gap takes the network's weather, plus the station's usual excess."""
    usable = [name for name in covariate_names(network) if network[name].ndim == 2 and network[name].dtype != object]
    parts: dict[str, pd.DataFrame] = {}
    for name in names:
        if name not in usable:
            raise InputError(
                f"`weather` names {name!r}, which is not a covariate of numbers that change in time. The network has "
                f"{listing(usable) or 'none'}. Read the weather with `covariates` or `layers`."
            )
        table = pd.DataFrame(network[name].to_pandas())
        if is_direction(name) and table.max(axis=None) > 2 * np.pi:
            angles = np.radians(table.where(table <= 360))
            parts |= {f"{name} east": np.sin(angles), f"{name} north": np.cos(angles)}
        else:
            parts[name] = table
    for name, steps in parts.items():
        table = steps.resample("D").mean().reindex(days)
        for new, old in earlier.items():
            table[new] = table[[new, *old]].mean(axis=1)
        shared, excess = _two_way(table, np.subtract)
        parts[name] = table.where(table.notna(), np.add.outer(shared.to_numpy(), excess))
    return parts


def named_series(
    readings: pd.DataFrame, weather: dict[str, pd.DataFrame], members: dict[str, list[str]]
) -> tuple[dict[str, Series], list[str]]:
    """Return the daily mean of each name's stations, as if all had run throughout, and notes of those left out."""
    series, notes, counts = {}, [], readings.count()
    for name, stations in members.items():
        if own := [each for each in stations if counts[each]]:
            # Stations that never ran side by side cannot be compared, so only the group with the most days counts.
            seen = readings[own].notna().to_numpy(float)
            group = connected_components(seen.T @ seen >= _SHARED_DAYS)[1]
            linked = group == max(set(group), key=lambda each: seen[:, group == each].any(1).sum())
            kept, apart = pd.Index(own)[linked], pd.Index(own)[~linked]
            means = {key: table[kept].mean(axis=1) for key, table in weather.items()}
            series[name] = _two_way(readings[kept], np.divide)[0], pd.DataFrame(means, readings.index)
            if len(apart):
                notes.append(f"{name} leaves out {listing(apart)}: too few days are shared with its other stations.")
    return series, notes


def _two_way(table: pd.DataFrame, remove: np.ufunc) -> tuple[pd.Series, np.ndarray]:
    """Fit a part for each day plus, or times, a part for each station. With no gaps, a day's part is its mean."""
    seen, neutral = table.notna().to_numpy(float), float(remove(1, 1))
    day_means, station_means = table.mean(axis=1).to_numpy(), table.mean().to_numpy()
    own, stations, days = np.full(seen.shape[1], neutral), seen.sum(1), seen.sum(0)
    with np.errstate(invalid="ignore"):
        for _ in range(_MOST_SWEEPS):
            shared = remove(day_means, seen @ own / stations)
            before, own = own, np.nan_to_num(remove(station_means, np.nan_to_num(shared) @ seen / days), nan=neutral)
            own = np.where(days > 0, remove(own, own[days > 0].mean()), neutral)
            if np.allclose(own, before, rtol=1e-7):
                break
    return pd.Series(shared, table.index), own
