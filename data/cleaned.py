"""What was measured in each of a network's own steps, and the table of it that `airkrige check --out` writes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from airkrige.data.coordinates.steps import DAY, HOUR, format_time, parse_step
from airkrige.data.formats.writing import clean_table
from airkrige.data.layout import time_step
from airkrige.data.maxima import WIDTHS, daily_maxima
from airkrige.data.measured import Measured, as_measured
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.vocabulary import STATISTICS, pollutant_of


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
            if length < DAY and measured.daily in WIDTHS:
                table = table.reindex(pd.date_range(starts[0], starts[-1] + 7 * HOUR, freq=HOUR, unit="ns"))
                days, highest = daily_maxima(table.to_numpy(), table.index.floor(DAY), measured.daily, share)
                own[name] = pd.DataFrame(highest, days)
            else:
                # The mean of pandas is NaN if a reading is infinite.
                groups, endless = table.where(table < np.inf).groupby(cells), (table == np.inf).groupby(cells).any()
                whole = table.groupby(cells).count() >= share * (step / length) - 1e-9
                own[name] = groups.mean().mask(endless, np.inf).where(whole)
        own["unverified"] = part["unverified"].to_pandas().groupby(cells).max()
        gaps = found["low"].isnull()
        for name, table in own.items():
            found[name] = found[name].where(~gaps, table.reindex(times).to_numpy(float))
    return found.assign(unverified=(found["unverified"] > 0))


def _hour_lists(network: xr.Dataset, measured: Measured) -> np.ndarray:
    """Return the hours of each step as one text, such as "12 - 0to5 14", or "" if it has none or is no longer."""
    times, count = network.indexes["time"], time_step(network) // HOUR
    found = np.full(network["value"].shape, "", object)
    if measured.hours is None or count < 2:
        return found
    hours = measured.hours.reindex(time=pd.date_range(times[0], periods=len(times) * count, freq=HOUR, unit="ns"))
    for station, (low, high) in enumerate(zip(hours["low"].values.T, hours["high"].values.T, strict=True)):
        first, last = (pc.cast(pa.array(each, from_pandas=True), pa.string()) for each in (low, high))
        texts = pc.if_else(high > low, pc.binary_join_element_wise(first, last, "to"), first).fill_null("-")
        lists = pc.binary_join(pa.ListArray.from_arrays(np.arange(len(times) + 1) * count, texts), " ")
        found[:, station] = np.where(np.isnan(low).reshape(-1, count).all(1), "", lists.to_numpy(zero_copy_only=False))
    return found


def marked_table(network: xr.Dataset) -> pd.DataFrame:
    """Return the clean table, with those of the `MARKS` that it needs to be judged as its source would be."""
    measured, values = as_measured(network), network["value"].to_numpy()
    low, high, unverified = (each.to_numpy() for each in step_bounds(network, measured).values())
    usable, hours = ~np.isnan(values), _hour_lists(network, measured)
    # A zero that the transform cannot take has no row, nor has a step with too few hours for a value. Each is listed in
    # the row before, or else in the first.
    zeros, short = (high <= 0) & (low == high) & (hours == ""), np.isnan(low) & (hours != "")
    listed = ~usable & (zeros | short) & usable.any(axis=0)
    rows = (usable | ~np.isnan(low) | short) & ~listed
    table, (station, time) = clean_table(network, rows), np.nonzero(rows.T)
    left_out, hours_of, provisional = np.full(len(table), "", object), hours[time, station], unverified[time, station]
    # The hours follow the value that they gave, so that a reader can tell if that was edited alone.
    gave = (hours_of != "") & usable[time, station]
    hours_of[gave] = [
        f"{value:.6g}: {text}" for value, text in zip(values[time, station][gave], hours_of[gave], strict=True)
    ]
    places = np.maximum(np.cumsum(rows, axis=0) - 1, 0) + np.searchsorted(station, np.arange(rows.shape[1]))
    for when, where in np.argwhere(listed):
        row, start = places[when, where], format_time(network["time"].to_numpy()[when])
        if short[when, where]:
            hours_of[row] += f"; {start}={hours[when, where]}"
            provisional[row] |= unverified[when, where]
        else:
            left_out[row] += f" {start}={low[when, where]}"
    # Beside hours, bounds are those of a reading that was given for the whole step.
    given = step_bounds(network, replace(measured, hours=None))["low"].notnull().to_numpy()
    differs = np.where(hours == "", ~np.isclose(low, values, rtol=1e-9, atol=0) | (high > low), given)
    classes = measured.stations.iloc[station]
    marks = {
        "value_name": measured.value_name if pollutant_of(measured.value_name) else "",
        "value_unit": measured.units,
        "value_statistic": STATISTICS.get(measured.daily, "") if time_step(network) == DAY else "",
        "value_low": np.where(differs, low, np.nan)[time, station],
        "value_high": np.where(differs & (high < np.inf), high, np.nan)[time, station],
        "value_status": np.where(provisional, "provisional", ""),
        "value_left_out": [text.strip() for text in left_out],
        "value_hours": hours_of,
        "station_class": (classes["area"] + " " + classes["kind"]).str.strip().to_numpy(),
        "station_instrument": np.where(classes["indicative"], "indicative", ""),
    }
    frame = pd.DataFrame(marks)
    return table.assign(**frame.loc[:, (frame.notna() & (frame != "")).any()])
