"""What was measured in each of a network's own steps, and the table of it that `airkrige check --out` writes."""

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.data.coordinates.steps import DAY, DAY_SECONDS, format_time, parse_step
from airkrige.data.formats.writing import clean_table
from airkrige.data.ingest.gridding import daily_maxima
from airkrige.data.layout import time_step
from airkrige.data.measured import Measured, as_measured
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.vocabulary import pollutant_of

_STATISTICS = {"mean": "daily mean", "max": "daily max", "max8h": "daily max 8h"}


def step_bounds(network: xr.Dataset, measured: Measured) -> xr.Dataset:
    """Return `low`, `high` and `unverified` on a network's own axes, for the statistic that its `value` is.

    A reading that was given for the step comes before one that is worked out from hours.
    """
    times, step, share = network.indexes["time"], time_step(network), ReadOptions.of(network).min_coverage
    found = xr.Dataset(dict.fromkeys(("low", "high", "unverified"), xr.full_like(network["value"], np.nan)))
    for part in filter(None, (measured.steps, measured.minutes, measured.hours)):
        length, starts = parse_step(part.attrs["step"]), part.indexes["time"]
        if length > step:
            continue
        cells, own = starts - (starts - times[0]) % step, {}
        for name in ("low", "high"):
            table = part[name].to_pandas()
            if length < DAY and measured.daily in ("max", "max8h"):
                own[name] = table.apply(_highest, args=(measured.daily, share))
            else:
                # The mean of pandas is NaN if a reading is infinite.
                groups, endless = table.where(table < np.inf).groupby(cells), (table == np.inf).groupby(cells).any()
                whole = table.groupby(cells).count() >= share * (step / length) - 1e-9
                own[name] = groups.mean().mask(endless, np.inf).where(whole)
        own["unverified"] = part["unverified"].to_pandas().groupby(cells).max()
        gaps = found["low"].isnull()
        for name, table in own.items():
            found[name] = found[name].where(~gaps, table.reindex(times).to_numpy(float))
    return found.assign(unverified=(found["unverified"] > 0) & found["low"].notnull())


def _highest(hours: pd.Series, statistic: str, share: float) -> pd.Series:
    hours = hours.dropna()
    if hours.empty:
        return hours
    seconds = hours.index.to_numpy().astype("M8[s]").astype(np.int64)
    days = daily_maxima(seconds, np.zeros_like(seconds), hours.to_numpy(), 1, statistic, share)
    return days.set_axis((days.index.to_numpy() * DAY_SECONDS).astype("M8[s]").astype("M8[ns]"))


def marked_table(network: xr.Dataset) -> pd.DataFrame:
    """Return the clean table, with those of the `MARKS` that it needs to be judged as its source would be."""
    measured, values = as_measured(network), network["value"].to_numpy()
    low, high, unverified = (each.to_numpy() for each in step_bounds(network, measured).values())
    # A zero that the transform cannot take has no row. It is listed in the row before, or else in the first.
    usable = ~np.isnan(values)
    listed = ~usable & (high <= 0) & (low == high) & usable.any(axis=0)
    rows = (usable | ~np.isnan(low)) & ~listed
    table, (station, time) = clean_table(network, rows), np.nonzero(rows.T)
    differs = ~np.isclose(low, values, rtol=1e-9, atol=0) | (high > low)
    left_out = np.full(len(table), "", object)
    places = np.maximum(np.cumsum(rows, axis=0) - 1, 0) + np.searchsorted(station, np.arange(rows.shape[1]))
    for when, where in np.argwhere(listed):
        left_out[places[when, where]] += f" {format_time(network['time'].to_numpy()[when])}={low[when, where]}"
    classes = measured.stations.iloc[station]
    marks = {
        "value_name": measured.value_name if pollutant_of(measured.value_name) else "",
        "value_unit": measured.units,
        "value_statistic": _STATISTICS.get(measured.daily, "") if time_step(network) == DAY else "",
        "value_low": np.where(differs, low, np.nan)[time, station],
        "value_high": np.where(differs & (high < np.inf), high, np.nan)[time, station],
        "value_status": np.where(unverified[time, station], "provisional", ""),
        "value_left_out": [text.strip() for text in left_out],
        "station_class": (classes["area"] + " " + classes["kind"]).str.strip().to_numpy(),
        "station_instrument": np.where(classes["indicative"], "indicative", ""),
    }
    frame = pd.DataFrame(marks)
    return table.assign(**frame.loc[:, (frame.notna() & (frame != "")).any()])
