"""What the stations measured on the steps of a model, for the tables and maps that set the two side by side."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.data.coordinates.steps import DAY, HOUR, parse_step
from airkrige.data.measured import Measured
from airkrige.law.days import ENDS, calendar, days_for
from airkrige.law.objectives import Objective
from airkrige.law.statistics import weighted_mean, within_bounds

_DIMS = ("time", "station")


def observed_days(measured: Measured, objective: Objective, days: pd.DatetimeIndex) -> xr.Dataset:
    """Return the daily values that an objective takes, as `low`, `high` and the `value` between them.

    `mean` and `weight` give a period's mean, which also counts the hours of days that are too short for a value.
    """
    dates = calendar(measured)
    low, high, low_mean, high_mean = (
        days_for(each, measured, end, dates)
        for each in (replace(objective, statistic="count"), replace(objective, statistic="mean"))
        for end in ENDS
    )
    found = {"low": low.value, "high": high.value, "value": within_bounds(low.value, high.value)}
    found |= {"mean": within_bounds(low_mean.value, high_mean.value), "weight": low_mean.weight}
    coords = {"time": dates, "station": measured.stations.index.values}
    table = xr.Dataset({name: (_DIMS, values) for name, values in found.items()}, coords)
    return table.reindex(time=days.normalize(), fill_value={"weight": 0.0}).assign_coords(time=days)


def observed_steps(measured: Measured, network: xr.Dataset, daily: Objective | None, times: np.ndarray) -> xr.Dataset:
    """Return what `observed_days` does, at some `times` of a network, whatever its step."""
    step = parse_step(network.attrs["step"])
    if step == DAY:
        plain = Objective("daily", network.attrs.get("daily", "mean"), "count", 1)
        return observed_days(measured, daily or plain, pd.DatetimeIndex(times))
    part = measured.hours if step == HOUR else measured.steps
    if part is None or parse_step(part.attrs["step"]) != step:
        part = xr.Dataset(dict.fromkeys(("low", "high"), network["value"].reset_coords(drop=True)))
    part = part[["low", "high"]].reindex(time=times, station=measured.stations.index.values)
    value = part["low"].copy(data=within_bounds(part["low"].values, part["high"].values))
    return part.assign(value=value, mean=value, weight=1.0 * value.notnull())


def period_mean(observed: xr.Dataset) -> np.ndarray:
    """Return each station's mean over all the times of `observed`."""
    return weighted_mean(observed["mean"].values, observed["weight"].values)
