"""From readings to one value for each station and step: repeats, means, and the daily maxima."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from airkrige.data.coordinates.steps import format_step
from airkrige.data.ingest.state import Reading
from airkrige.data.ingest.timeline import Schedule

_HOUR, _DAY = 3_600, 86_400
_WINDOWS = {"max": 1, "max8h": 8}


def station_values(records: pd.DataFrame, times: np.ndarray, plan: Schedule, reading: Reading) -> np.ndarray:
    """Return the values on (time, station): each instrument's statistic over a step, then the instruments' mean."""
    rows, repeats = _in_order(records, reading)
    series, values = records["series"].to_numpy()[rows], records["value"].to_numpy()[rows]
    slots = series.astype(np.int64) * len(times) + np.searchsorted(times, records["time"].to_numpy()[rows])
    if len(repeats.index):
        values[repeats.index] = repeats["mean"]
    # One row for each instrument and step.
    steps = pd.Series(values, copy=False).groupby(slots).agg(["mean", "size"])
    steps["extra"] = (repeats["size"] - 1).groupby(slots[repeats.index]).sum().reindex(steps.index, fill_value=0)
    del slots
    steps["series"], steps["time"] = np.divmod(steps.index.to_numpy(), len(times))
    due = plan.due[steps["series"]]
    finer, rows_used = due > 1, (steps["size"] + steps["extra"]).to_numpy()
    share, account = reading.options.min_coverage, reading.account
    if reading.daily == "mean":
        short = (steps["size"] < share * due - 1e-9).to_numpy()
        rule = f"{share:.0%} of the readings due in a {format_step(plan.step)} step"
        done = "averaged over time"
    else:
        maxima = _maxima(records, rows, values, times, plan, reading)
        steps["mean"] = np.where(finer, maxima[steps["series"], steps["time"]], steps["mean"])
        short = steps["mean"].isna().to_numpy()
        rule = f"{share:.0%} of a day's {'hours' if reading.daily == 'max' else 'running 8-hour means'}"
        done = "reduced to the day's highest"
    account.drop(rows_used[short].sum(), f"fewer than {rule}; see `min_coverage`")
    account.change(rows_used[finer & ~short].sum(), f"{done}, where there are at least {rule}", warn=False)
    steps, finer = steps[~short], finer[~short]
    count = len(records["station"].cat.categories)
    steps = steps.assign(cell=steps["time"] * count + plan.station[steps["series"]])
    shared = steps["cell"].duplicated(keep=False)
    account.change(
        repeats["size"].sum()
        + (shared & (steps["extra"] == 0)).sum()
        + steps["size"][~finer & (steps["size"] > 1) & ~shared].sum(),
        "averaged with another of the same station and time, as from two instruments; `select` can keep one kind",
    )
    result = np.full((len(times), count), np.nan)
    result.flat[steps["cell"].to_numpy()] = steps["mean"].to_numpy()
    # Sorted, so that sums do not depend on the order of the rows.
    means = steps[shared].sort_values("mean").groupby("cell")["mean"].mean()
    result.flat[means.index.to_numpy()] = means.to_numpy()
    return result


def _in_order(records: pd.DataFrame, reading: Reading) -> tuple[np.ndarray, pd.DataFrame]:
    """Return one row with a value for each series and instant, in that order.

    Where there were several, also return their mean and number, indexed by the place in that order.
    """
    values, instants = records["value"].to_numpy(), records["instant"].to_numpy()
    rows = np.flatnonzero(~np.isnan(values)).astype(np.int32)
    keys = records["series"].to_numpy()[rows] * (np.ptp(instants) + 1) + (instants[rows] - instants.min())
    rows = rows[np.argsort(keys)]
    keys.sort()
    fresh = np.diff(keys, prepend=-1) != 0
    several = ~fresh | np.append(~fresh[1:], False)[: len(fresh)]
    del keys
    places = (np.cumsum(fresh, dtype=np.int32) - 1)[several]
    found = pd.DataFrame({"place": places, "value": values[rows[several]]})
    distinct = found.drop_duplicates()
    reading.account.drop(len(found) - len(distinct), "an exact repeat of another row")
    repeats = distinct.sort_values("value").groupby("place")["value"].agg(["mean", "size"])
    return rows[fresh], repeats[repeats["size"] > 1]


def _maxima(
    records: pd.DataFrame, rows: np.ndarray, values: np.ndarray, times: np.ndarray, plan: Schedule, reading: Reading
) -> np.ndarray:
    """Return the daily statistic on (series, time), for the series that are finer than a day."""
    series, instants, offsets = (records[name].to_numpy()[rows] for name in ("series", "instant", "offset"))
    days = times.astype("datetime64[D]").astype(np.int64)
    bounds = np.searchsorted(series, np.arange(len(plan.due) + 1))
    maxima = np.full((len(plan.due), len(times)), np.nan)
    for number in np.flatnonzero((plan.due > 1) & (np.diff(bounds) > 0)):
        own = slice(bounds[number], bounds[number + 1])
        by_day = daily_maxima(
            instants[own], offsets[own], values[own], plan.due[number] / 24, reading.daily, reading.options.min_coverage
        )
        maxima[number] = by_day.reindex(days)
    return maxima


def daily_maxima(
    instants: np.ndarray, offsets: np.ndarray, values: np.ndarray, per_hour: float, statistic: str, share: float
) -> pd.Series:
    """Return one instrument's highest hourly or running 8-hour mean on each day, counted from 1970.

    The rules are those of Directive 2008/50/EC, Annex VII. A window belongs to the day on which it ends, so a day's
    first runs from 17:00 on the day before to 01:00. An hour needs `share` of its readings, a window that share of its
    hours, and a day that share of its 24 windows. Adding `offsets` to `instants`, both in seconds, gives local time.
    """
    width = _WINDOWS[statistic]
    # Hours are counted on a clock that never jumps, so that a window is 8 hours long on any night.
    hours = (instants + offsets[0]) // _HOUR
    start, size = hours[0], hours[-1] - hours[0] + width
    counts = np.bincount(hours - start, minlength=size)
    whole = (counts > 0) & (counts >= share * per_hour - 1e-9)
    means = np.where(whole, np.bincount(hours - start, values, size) / np.maximum(counts, 1), 0)
    totals, present = (sliding_window_view(np.pad(a, (width - 1, 0)), width).sum(axis=1) for a in (means, whole))
    valid = np.flatnonzero((present > 0) & (present >= share * width - 1e-9))
    latest = np.searchsorted(hours, start + valid, side="right") - 1
    days = ((start + valid) * _HOUR + offsets[latest] - offsets[0]) // _DAY
    found = pd.Series(totals[valid] / present[valid]).groupby(days).agg(["max", "size"])
    return found["max"][found["size"] >= share * 24 - 1e-9]
