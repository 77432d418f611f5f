"""The readings as they were measured, which the law judges whatever a model makes of them.

A network's `value` is the model's table. Where that does not say all that was measured, the attribute `RECORD` holds
the readings, with a copy of `value` as it then was. A cell that differs from the copy was changed by the user, whose
value replaces the readings there. So airkrige's own changes must go through `with_values`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.data.coordinates.steps import DAY, HOUR, format_step, parse_step
from airkrige.data.kinds import station_classes
from airkrige.data.layout import POSITIONS, RECORD, normalise, time_step
from airkrige.data.options import ReadOptions
from airkrige.data.packing import pack, unpack
from airkrige.data.parsing.vocabulary import statistic_in, unit_in

# The share of an hour or a day that shorter readings must cover, in European and US law alike.
COVERAGE = 0.75
_DIMS = ("time", "station")


@dataclass(frozen=True)
class Measured:
    """A network's readings as they were measured.

    `hours` and `steps` hold `low`, `high` and `unverified` on (time, station). Each has a regular axis from its first
    reading to its last, with NaN at gaps, and is None if it has no reading. A time is the start of its period on the
    network's clock. `low` equals `high` for a plain reading; <10 is 0 to 10, and >1000 is 1000 to infinity.
    Two instruments give the range of their readings, unless one is known to be the primary.

    Attributes
    ----------
    hours
        Readings of an hour, and hourly means of shorter ones.
    steps
        Readings that were given for a day or longer, and daily means of those that cover several hours. Its attribute
        `step` is their length.
    stations
        The positions, `kind` (background, traffic or industrial), `area` (urban, suburban or rural) and `indicative`.
    value_name, units
        What was measured. Here and in `stations`, "" means that nobody said.
    daily
        What the daily values are known to be: mean, max, max8h or "".
    short_maxima
        The maxima that were given for days under 75% complete, as `low` on the axes of such `steps`, which lack them.
        In the record they are steps whose `high` is NaN.
    minutes
        The readings at a network's own step, if it is under an hour and some are bounds. In the record they are steps.
    """

    hours: xr.Dataset | None
    steps: xr.Dataset | None
    stations: pd.DataFrame
    value_name: str
    units: str
    daily: str
    short_maxima: xr.Dataset | None = None
    minutes: xr.Dataset | None = None


# The hours and the steps of a `Measured`.
Readings = tuple[xr.Dataset | None, xr.Dataset | None]


def as_measured(network: xr.Dataset) -> Measured:
    """Return what was measured at a network's stations and times."""
    network = normalise(network)
    stations = pd.DataFrame({name: network[name].to_pandas() for name in POSITIONS if name in network.coords})
    name, units, daily = network.attrs["value_name"], network.attrs["units"], network.attrs.get("daily", "mean")
    # "mean" is also the default, so only the options show that someone said so.
    stated = ReadOptions.of(network).daily or statistic_in(name) or ""
    (hours, steps), short, minutes = recorded(network), None, None
    if _is_minutes(steps):
        steps, minutes = None, steps
    if steps is not None and (lacking := steps["high"].isnull() & steps["low"].notnull()).any():
        short, steps = steps[["low"]].where(lacking), steps.assign(low=steps["low"].where(~lacking))
    return Measured(
        hours,
        steps,
        stations.join(station_classes(network)),
        name,
        unit_in(units or name) or units,
        stated if daily == "mean" else daily,
        short,
        minutes,
    )


def _is_minutes(steps: xr.Dataset | None) -> bool:
    return steps is not None and parse_step(steps.attrs["step"]) < HOUR


def recorded(network: xr.Dataset) -> Readings:
    """Return the readings of a network in the standard layout."""
    if RECORD not in network.attrs or "value" not in network:
        return _tabled(network)
    arrays = unpack(network.attrs[RECORD], network.attrs["source"])
    ids, step = arrays["station"].astype(object), parse_step(str(arrays["step"]))
    before = xr.DataArray(arrays["value"], {"time": arrays["time"], "station": ids}, _DIMS)
    now = network["value"].reindex_like(before).to_numpy()
    # Single precision, as in a NetCDF file, is no change.
    changed = ~np.isclose(now, before.to_numpy(), rtol=1e-6, atol=0, equal_nan=True)
    present = before.indexes["time"].isin(network.indexes["time"])[:, None]
    changed &= present & before.indexes["station"].isin(network.indexes["station"])
    if step < HOUR:
        changed = pd.DataFrame(changed).groupby(before.indexes["time"].floor("h")).transform("any").to_numpy()
    stale = changed | _between_changes(changed, ~np.isnan(before.to_numpy()) & present)
    # A station's history goes when the start is cut off, or when all its values are changed, as by a new unit.
    kept = before.copy(data=present & ~stale).assign_coords(history=("station", present[0] & ~stale.all(axis=0)))
    hours, steps = (within(_restored(arrays, name, ids), kept, step, network) for name in ("hours", "steps"))
    fresh = before.copy(data=changed).reindex_like(network["value"], fill_value=True)
    own = _tabled(network.assign(value=network["value"].where(fresh)))
    if steps is not None and own[1] is not None and steps.attrs != own[1].attrs:
        # Weeks that the user changed cannot share an axis with the days of the others.
        return _tabled(network)
    return _combine(own, (hours, steps))


def _between_changes(changed: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the gaps whose nearest values, before and after, were both changed.

    A gap may hide a reading, such as one that lacks a covariate. When the user masks or converts a stretch of values,
    the gap stays a gap, so only its neighbours show that it was meant too.
    """
    if not (changed & seen).any():
        return np.zeros_like(changed)
    marks = pd.DataFrame(np.where(seen, changed, np.nan))
    between = np.fmin(marks.ffill().to_numpy(), marks.bfill().to_numpy()) == 1
    return between | changed[seen].all()


def within(part: xr.Dataset | None, kept: xr.DataArray, step: pd.Timedelta, network: xr.Dataset) -> xr.Dataset | None:
    """Return the readings, at the network's stations, that start in the `kept` cells of a table with this step.

    Those from before the table are kept where its coordinate `history` is true.
    """
    if part is None:
        return None
    ids, starts = network["station"].to_numpy(), kept["time"].to_numpy()
    part, kept = _on(part, station=ids), kept.reindex(station=ids, fill_value=False)
    times = part["time"].to_numpy()
    # An hour may start just before a table of minutes does.
    rows = np.searchsorted(starts, times, "right").clip(1) - 1
    keep = kept.to_numpy()[rows] & (times < starts[rows] + step)[:, None]
    keep[times <= starts[0] - parse_step(part.attrs["step"])] = np.asarray(kept.coords.get("history", False))
    low, high = (np.where(keep, part[name], np.nan) for name in ("low", "high"))
    return bounds(times, ids, low, high, part["unverified"].to_numpy() & keep, parse_step(part.attrs["step"]))


def bounds(
    times: np.ndarray, ids: np.ndarray, low: np.ndarray, high: np.ndarray, unverified: np.ndarray, step: pd.Timedelta
) -> xr.Dataset | None:
    """Return readings in the form of `Measured.hours` and `Measured.steps`."""
    filled = times[~np.isnan(low).all(axis=1)]
    if not filled.size:
        return None
    variables = {"low": (_DIMS, low), "high": (_DIMS, high), "unverified": (_DIMS, unverified)}
    part = xr.Dataset(variables, {"time": times, "station": ids}, {"step": format_step(step)})
    return _on(part, time=pd.date_range(filled[0], filled[-1], freq=step, unit="ns").to_numpy())


def _on(part: xr.Dataset, **axes: np.ndarray) -> xr.Dataset:
    return part.reindex(axes, fill_value={"unverified": False}, copy=False)


def _combine(first: Readings, second: Readings) -> Readings:
    """Return the readings of both, which have the same stations. Where both have one, the first's is taken."""
    return _combined(first[0], second[0]), _combined(first[1], second[1])


def _combined(first: xr.Dataset | None, second: xr.Dataset | None) -> xr.Dataset | None:
    if first is None or second is None:
        return second if first is None else first
    times = np.union1d(first["time"], second["time"])
    first, second = _on(first, time=times), _on(second, time=times)
    taken = first["low"].notnull().to_numpy()
    low, high, unverified = (np.where(taken, first[name], second[name]) for name in first.data_vars)
    step = min(parse_step(part.attrs["step"]) for part in (first, second))
    return bounds(times, first["station"].to_numpy(), low, high, unverified, step)


def _tabled(network: xr.Dataset) -> Readings:
    """Return the readings that `value` gives by itself."""
    if "value" not in network:
        return None, None
    table, step = pd.DataFrame(network["value"].to_numpy(), network.indexes["time"]), time_step(network)
    length = HOUR if step <= HOUR else max(step, DAY)
    if step < length:
        groups = table.groupby(table.index.floor(length))
        table = groups.mean().where(groups.count() >= COVERAGE * (length / step))
    elif length == HOUR:
        table.index = table.index.floor(HOUR)
    values, times = table.to_numpy(copy=True), table.index.to_numpy()
    part = bounds(times, network["station"].to_numpy(), values, values.copy(), np.zeros(values.shape, bool), length)
    return (part, None) if length == HOUR else (None, part)


def with_record(network: xr.Dataset, readings: Readings) -> xr.Dataset:
    """Return the network with these as its readings. Nothing is stored if `value` says it all."""
    network = network.copy()
    network.attrs.pop(RECORD, None)
    pairs = zip(readings, _tabled(network), strict=True)
    if all(one is other or (one and other and one.identical(other)) for one, other in pairs):
        return network
    arrays = {name: network[name].to_numpy() for name in ("time", "value")}
    arrays |= {"station": network["station"].to_numpy().astype(str), "step": np.array(format_step(time_step(network)))}
    for name, part in zip(("hours", "steps"), readings, strict=True):
        if part is not None:
            low, high = part["low"].to_numpy(), part["high"].to_numpy()
            arrays |= {f"{name}_{key}": part[key].to_numpy() for key in ("time", "low", "unverified")}
            bounded = np.flatnonzero((high != low) & ~np.isnan(low))
            arrays |= {f"{name}_bounded": bounded, f"{name}_high": high.ravel()[bounded]}
            arrays[f"{name}_step"] = np.array(part.attrs["step"])
    return network.assign_attrs({RECORD: pack(arrays)})


def _restored(arrays: dict[str, np.ndarray], name: str, ids: np.ndarray) -> xr.Dataset | None:
    own = {key.removeprefix(f"{name}_"): array for key, array in arrays.items() if key.startswith(f"{name}_")}
    if not own:
        return None
    high = own["low"].copy()
    high.flat[own["bounded"]] = own["high"]
    return bounds(own["time"], ids, own["low"], high, own["unverified"], parse_step(str(own["step"])))


def with_values(network: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    """Return the network with other values for the model, and the same readings as measured."""
    if np.array_equal(values, network["value"].to_numpy(), equal_nan=True):
        return network
    changed = network.assign(value=network["value"].copy(data=values))
    # A user may screen a Dataset that is not in the standard layout, and gets the same layout back.
    record = with_record(normalise(changed), recorded(normalise(network))).attrs.get(RECORD)
    changed.attrs = {key: text for key, text in (network.attrs | {RECORD: record}).items() if text is not None}
    return changed


def with_revisions(network: xr.Dataset, values: np.ndarray) -> xr.Dataset:
    """Return the network with these values where they are not NaN, and without the readings that they replace."""
    revised = network["value"].notnull() & ~np.isnan(values) & ~np.isclose(values, network["value"], rtol=1e-9, atol=0)
    if not revised.any():
        return network
    kept = (~revised).assign_coords(history=True)
    hours, steps = (within(part, kept, time_step(network), network) for part in recorded(network))
    return with_record(network.assign(value=network["value"].where(~revised, values)), (hours, steps))


def joined(network: xr.Dataset, *parts: xr.Dataset) -> xr.Dataset:
    """Return a network that was joined from the parts, with their readings."""
    return with_record(network, readings_of(network, *parts))


def readings_of(network: xr.Dataset, *parts: xr.Dataset) -> Readings:
    """Return the readings of the parts at a network's stations. A later part's replace an earlier's."""
    readings: Readings = (None, None)
    for part in parts:
        hours, steps = (each and _on(each, station=network["station"].to_numpy()) for each in recorded(part))
        if _is_minutes(steps) and time_step(part) != time_step(network):
            steps = None
        readings = _combine((hours, steps), readings)
    return readings


def with_history(network: xr.Dataset, whole: xr.Dataset) -> xr.Dataset:
    """Return a network that was cut from `whole`, with the readings from before its start as well as its own.

    A model sees none of them. They serve the objectives that judge several years.
    """
    network, whole = normalise(network), normalise(whole)
    earlier = whole["time"] < network["time"][0].to_numpy()
    return joined(network, whole.isel(time=earlier), network) if earlier.any() else network
