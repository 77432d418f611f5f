"""From scheduled records to the readings as they were measured: hours, and days or longer steps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import counted
from airkrige.data.coordinates.steps import DAY, DAY_SECONDS, HOUR, infer_step
from airkrige.data.formats.cells import place_of
from airkrige.data.ingest.intervals import seconds_covered
from airkrige.data.ingest.request import Metadata, Request
from airkrige.data.ingest.timeline import SUBDAILY, Schedule
from airkrige.data.kinds import COLLOCATED
from airkrige.data.layout import RECORD, time_step
from airkrige.data.measured import COVERAGE, Readings, bounds, readings_of, recorded, with_record, within

_HOUR = 3_600


class _Series(NamedTuple):
    """Readings at `starts`, in seconds. The columns of `numbers` are the low, the high, and 1 if it is unverified."""

    starts: np.ndarray
    numbers: np.ndarray


def measure(
    network: xr.Dataset, records: pd.DataFrame, plan: Schedule, request: Request, metadata: Metadata
) -> xr.Dataset:
    """Return the network with its readings as measured."""
    if not (earlier := metadata.networks):
        readings = _readings(_with_primary(records, plan), plan)
        for part in filter(None, readings):
            ranged = part.indexes["station"][(part["high"] > part["low"]).any("time")]
            bounded = records["station"][records["low"].notna()].unique() if "low" in records else []
            metadata.classes[COLLOCATED].update(ranged.difference(list(bounded)))
        if "hours" in records and (records["hours"] != "").any():
            readings = _listed_hours(records), readings[1]
        if plan.days:
            days = _readings(*plan.days)[1]
            readings = readings[0], days if readings[1] is None else readings[1]
    elif len(earlier) == 1 and time_step(earlier[0]) == plan.step:
        # The rows that the options left out count as the user's changes.
        readings = recorded(
            network.assign_attrs({key: text for key, text in earlier[0].attrs.items() if key == RECORD})
        )
    else:
        readings = readings_of(network, *earlier)
    kept = xr.ones_like(network["value"], bool)
    for part in filter(None, readings if earlier or "hours" in records else ()):
        # An earlier network's steps are not averaged again, so one that holds an invalid reading goes whole.
        least, most = request.options.min_value, request.options.max_value
        beyond = (part["high"] < (-np.inf if least is None else least)) | (
            part["low"] > (np.inf if most is None else most)
        )
        table, times = beyond.to_pandas(), network.indexes["time"]
        table = table.groupby(table.index - (table.index - times[0]) % plan.step).any()
        kept &= ~table.reindex(times, fill_value=False).to_numpy()
    request.account.drop(
        int(network["value"].where(~kept).count()), "holds a reading beyond `min_value` or `max_value`"
    )
    hours, steps = (within(part, kept, plan.step, network) for part in readings)
    if count := sum(int(part["unverified"].sum()) for part in filter(None, (hours, steps))):
        request.account.facts["Unverified"] = [f"{counted(count, 'reading')}, so a verdict on them is provisional"]
    return with_record(network.assign(value=network["value"].where(kept)), (hours, steps))


def _with_primary(records: pd.DataFrame, plan: Schedule) -> pd.DataFrame:
    """Leave the other instruments unjudged on each day that a station's primary one covers (40 CFR 50, Appendix N)."""
    if "primary" not in records:
        return records
    primary, unjudged = records["primary"] > 0, records.get("unjudged", 0) > 0
    present = records["value"].fillna(records.get("high", np.nan)).notna() & np.logical_not(unjudged)
    shares = (primary & present) * np.minimum(plan.interval[records["series"]] / DAY_SECONDS, 1)
    days = shares.groupby([records["station"].cat.codes, (records["instant"] + records["offset"]) // DAY_SECONDS])
    return records.assign(unjudged=unjudged | (~primary & (days.transform("sum") >= COVERAGE - 1e-9)))


def _listed_hours(records: pd.DataFrame) -> xr.Dataset | None:
    """Return the hours that `check --out` listed in the row of each step."""
    rows = records[records["hours"] != ""]
    texts = rows["hours"].astype(str).str.split().explode()
    places = np.repeat(np.arange(len(rows)), rows["hours"].astype(str).str.split().str.len())
    ends = texts.str.partition("to")
    numbers = np.column_stack(
        [pd.to_numeric(each, errors="coerce") for each in (ends[0], ends[2].mask(ends[2] == "", ends[0]))]
        + [np.broadcast_to(rows.get("unverified", 0) > 0, len(rows))[places]]
    )
    seen = ~np.isnan(numbers[:, :2]).any(axis=1)
    if (wrong := ~seen & (texts != "-").to_numpy()).any():
        place = place_of(rows.iloc[places], wrong)
        raise InputError(f"{place}: {texts[wrong].iloc[0]!r} in column 'value_hours' is not a number. Correct it.")
    starts = (rows["instant"] + rows["offset"]).to_numpy()[places]
    starts = starts + _HOUR * (np.arange(len(places)) - np.searchsorted(places, places))
    stations = pd.Series(np.flatnonzero(seen)).groupby(rows["station"].cat.codes.to_numpy()[places][seen])
    found = {code: [_ranges(_Series(starts[own], numbers[own]))] for code, own in stations}
    return _table(found, records["station"].cat.categories.to_numpy(dtype=object), HOUR)


def _readings(records: pd.DataFrame, plan: Schedule) -> Readings:
    """Return each instrument's means over hours and days, and then the range of each station's instruments."""
    hours: dict[int, list[_Series]] = {}
    days: dict[int, list[_Series]] = {}
    weekly = plan.step > DAY and plan.interval.min() >= max(0.8 * plan.step.total_seconds(), 6.5 * DAY_SECONDS)
    for station, number, series, offsets in _each_series(records, weekly):
        clock, covered = series.starts + offsets, np.full(len(offsets), float(DAY_SECONDS))
        if plan.interval[number] < SUBDAILY:
            covered = seconds_covered(series.starts, offsets, number, plan, DAY_SECONDS)
        hourly = covered < 1.2 * _HOUR
        for found, own, length in ((hours, hourly, _HOUR), (days, ~hourly, DAY_SECONDS)):
            if own.any():
                part = _Series(clock[own] // length * length, series.numbers[own])
                found.setdefault(station, []).append(_means(part, covered[own] / length))
    ids, step = records["station"].cat.categories.to_numpy(dtype=object), plan.step if weekly else DAY
    if plan.step < HOUR and "low" in records:
        # The hours cannot tell a model which of their readings were bounds.
        days, step = {}, plan.step
        for station, _, series, offsets in _each_series(records, on_steps=True):
            days.setdefault(station, []).append(_Series(series.starts + offsets, series.numbers * [1, 1, 0]))
    elif days and plan.step > DAY and not weekly:
        step = infer_step(np.concatenate([each.starts for own in days.values() for each in own]).astype("M8[s]"))
    return _table(hours, ids, HOUR), _table(days, ids, step)


def _each_series(records: pd.DataFrame, on_steps: bool) -> Iterator[tuple[int, int, _Series, np.ndarray]]:
    """Yield each series' station and number, its readings in order, and the seconds from their starts to local time."""
    names = ("series", "instant", "offset", "value", "low", "high", "unverified", "unjudged")
    columns = {name: records[name].to_numpy() for name in names if name in records}
    if on_steps:
        columns["instant"] = records["time"].to_numpy().astype("M8[s]").astype(np.int64) - columns["offset"]
    stations, order = records["station"].cat.codes.to_numpy(), np.argsort(columns["series"], kind="stable")
    for rows in np.split(order, np.cumsum(np.bincount(columns["series"]))[:-1]):
        numbers = np.zeros((len(rows), 3))
        numbers[:, :2] = columns["value"][rows, None]
        if "low" in columns:
            bounded = ~np.isnan(columns["low"][rows])
            numbers[bounded, 0], numbers[bounded, 1] = columns["low"][rows[bounded]], columns["high"][rows[bounded]]
        if "unverified" in columns:
            numbers[:, 2] = columns["unverified"][rows] > 0
        present = ~np.isnan(numbers[:, 0])
        if "unjudged" in columns:
            present &= columns["unjudged"][rows] != 1
        if (rows := rows[present]).size:
            instants = columns["instant"][rows]
            series = _Series(instants, numbers[present])
            if (np.diff(instants) <= 0).any():
                series = _ranges(_distinct(series))
                rows = rows[np.unique(instants, return_index=True)[1]]
            yield stations[rows[0]], columns["series"][rows[0]], series, columns["offset"][rows]


def _distinct(series: _Series) -> _Series:
    """Drop exact repeats. Of a reading that is given both as verified and not, the verified one is kept."""
    order = np.lexsort((*series.numbers.T[::-1], series.starts))
    starts, numbers = series.starts[order], series.numbers[order]
    fresh = np.append(True, (np.diff(starts) > 0) | (numbers[1:, :2] != numbers[:-1, :2]).any(axis=1))
    return _Series(starts[fresh], numbers[fresh])


def _ranges(series: _Series) -> _Series:
    """Return the range of the readings that share a start. The law takes one instrument's, which lies within it."""
    order = np.argsort(series.starts, kind="stable")
    starts, first = np.unique(series.starts[order], return_index=True)
    numbers = np.maximum.reduceat(series.numbers[order], first)
    numbers[:, 0] = np.minimum.reduceat(series.numbers[order, 0], first)
    return _Series(starts, numbers)


def _means(series: _Series, weights: np.ndarray) -> _Series:
    """Average the readings that share a start, where the `weights`, their shares of that period, cover enough of it."""
    if (np.diff(series.starts) <= 0).any():
        # Sorted by value too, so that sums do not depend on the order of the rows.
        order = np.lexsort((*series.numbers.T, series.starts))
        starts, first = np.unique(series.starts[order], return_index=True)
        numbers, shares = series.numbers[order], weights[order]
        weights = np.add.reduceat(shares, first)
        # Scaled to 1, equal weights leave a plain mean.
        shares = shares / shares.max()
        means = np.add.reduceat(numbers * shares[:, None], first) / np.add.reduceat(shares, first)[:, None]
        # The mean of equal numbers can be off in the last place.
        series = _Series(starts, means.clip(np.minimum.reduceat(numbers, first), np.maximum.reduceat(numbers, first)))
    whole = weights >= COVERAGE - 1e-9
    return _Series(series.starts[whole], series.numbers[whole])


def _table(found: dict[int, list[_Series]], ids: np.ndarray, step: pd.Timedelta) -> xr.Dataset | None:
    starts = [each.starts for own in found.values() for each in own if each.starts.size]
    if not starts:
        return None
    length, first = int(step.total_seconds()), min(each[0] for each in starts)
    times = np.arange(first, max(each[-1] for each in starts) + 1, length).astype("M8[s]").astype("M8[ns]")
    low, high = np.full((2, len(ids), len(times)), np.nan)
    unverified = np.zeros(low.shape, bool)
    while found:
        station, own = found.popitem()
        pooled = _Series(*map(np.concatenate, zip(*own, strict=True)))
        # A short day's maximum counts only if no instrument has the whole day.
        short = np.isnan(pooled.numbers[:, 1])
        short[short] = np.isin(pooled.starts[short], pooled.starts[~short])
        series = _ranges(_Series(pooled.starts[~short], pooled.numbers[~short]))
        places = (series.starts - first) // length
        low[station, places], high[station, places], unverified[station, places] = series.numbers.T
    return bounds(times, ids, low.T, high.T, unverified.T, step)
