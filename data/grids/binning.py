"""Bringing a grid's values from its own times to the network's steps."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import counted
from airkrige.data.coordinates.clock import Clock, hours_from_utc
from airkrige.data.coordinates.steps import DAY, HOUR, format_step, format_time, off_grid
from airkrige.data.grids.cf import BOUNDS, LOCAL, require_dates
from airkrige.data.grids.files import derived_variable, lazy_variable, reading, thinned
from airkrige.data.network import time_step
from airkrige.data.options import ReadOptions
from airkrige.data.units import as_vector, bearing, full_turn

_VALUES_AT_ONCE = 2**23
_MARGIN = np.timedelta64(2, "D")
# The share of its rises by which rounding alone may make a running total fall.
_ROUNDING = 0.01
# How files that lack GRIB's own attributes describe an accumulated quantity.
_ACCUMULATED = re.compile(r"accumul|^total precipitation m$|J m\*\*-2$", re.IGNORECASE)


@dataclass(frozen=True)
class TimeBins:
    """A grid's times, grouped by the network's `steps`. `members` has the indices of the times within each step.

    Each time has one of the `weights`, usually 1. A step whose values weigh less than `least` is a gap.
    """

    steps: np.ndarray
    members: list[np.ndarray]
    weights: np.ndarray
    least: float
    notes: list[str]
    cautions: list[str]

    def on_steps(self, variable: xr.Variable, classes: bool) -> xr.Variable:
        """Return a lazy variable on `steps`, with the mean or the commonest class within each."""
        if (longest := max(map(len, self.members))) == 1:
            return variable.isel(time=np.concatenate(self.members))
        if variable.dtype.kind not in "iufb":
            raise InputError("A grid of classes in text cannot be brought to a longer step. Give them as numbers.")
        others = [dim for dim in variable.dims if dim != "time"]

        def read(steps: slice, *rest: slice) -> np.ndarray:
            part, members = variable.isel(dict(zip(others, rest, strict=True))), self.members[steps]
            found = np.empty((len(members), *(part.sizes[dim] for dim in others)))
            count = max(1, _VALUES_AT_ONCE // (longest * max(1, found[:1].size)))
            for first in range(0, len(members), count):
                some = members[first : first + count]
                block = part.isel(time=np.concatenate(some)).load().transpose("time", *others).to_numpy()
                for step, own in enumerate(np.split(block, np.cumsum([len(each) for each in some])[:-1]), first):
                    found[step] = self._reduce(own, self.weights[members[step]], classes, full_turn("", variable.attrs))
            return found

        shape = (len(self.steps), *(variable.sizes[dim] for dim in others))
        return lazy_variable(("time", *others), shape, read, variable.attrs)

    def _reduce(self, values: np.ndarray, weights: np.ndarray, classes: bool, turn: float) -> np.ndarray:
        known = np.isfinite(values)
        weights = known * weights.reshape(-1, *[1] * (values.ndim - 1))
        if classes:
            # Imported here because it is slow to load.
            from scipy import stats

            typical = stats.mode(values, 0, nan_policy="omit").mode
        elif turn:
            typical = bearing((weights * as_vector(values, turn)).sum(0), turn)
        else:
            typical = (weights * np.where(known, values, 0)).sum(0) / np.maximum(weights.sum(0), 1)
        return np.where(weights.sum(0) >= self.least, typical, np.nan)


def to_steps(
    variable: xr.Variable, axis: xr.Dataset, network: xr.Dataset, source: str, classes: bool
) -> tuple[xr.Variable, TimeBins]:
    """Return a variable that is on a `time_axis` as a lazy one on the network's steps, and the bins that it took."""
    times, bounds = require_dates(axis, source), axis[BOUNDS].to_numpy() if BOUNDS in axis else None
    if "time: point" in str(variable.attrs.get("cell_methods")):
        bounds = None
    kind = variable.attrs.get("GRIB_stepType")
    if kind is None and _ACCUMULATED.search(f"{variable.attrs.get('long_name')} {variable.attrs.get('units')}"):
        kind = "accum"
    own, notes, cautions = _spacing(times, DAY), [], []
    if bounds is None and kind in ("accum", "avg", "max", "min") and own < DAY:
        with reading(source):
            starts = _running_since(variable, times) if kind == "accum" else None
        if starts is None:
            starts, amount = times - min(own, HOUR).to_timedelta64(), "accumulated" if kind == "accum" else "taken"
            notes.append(f"Each value of {source} was read as {amount} over the span that ends at its time.")
        bounds = np.column_stack([starts, times])
    elif bounds is None and kind == "accum" and (times == _midnight(times)).all():
        cautions.append(
            f"{source} is accumulated, and each value was given to its own date. In ERA5-Land the value at 00:00 is "
            "the total of the day before: if these are such values, give all the hours instead."
        )
    is_total = kind == "accum" or "time: sum" in str(variable.attrs.get("cell_methods"))
    if is_total and bounds is not None and len(np.unique(bounds[:, 0])) < len(bounds):
        variable, bounds = _increments(variable, bounds, own, source)
        times = bounds[:, 1]
        notes.append(f"{source} is accumulated as a running total, so its gain in each {format_step(own)} was used.")
    bins = _bin_times(times, bounds, LOCAL in axis.time.attrs, network, source)
    return bins.on_steps(variable, classes), replace(bins, notes=notes + bins.notes, cautions=cautions + bins.cautions)


def _running_since(variable: xr.Variable, times: np.ndarray) -> np.ndarray | None:
    """Return the start of each accumulation if a variable is a running total, and None if it is not.

    ERA5 gives each hour's amount and ERA5-Land the total since 00:00 UTC, under the same attributes. So the values of
    a sample of pixels decide: a running total shrinks only when it starts again.
    """
    order = np.argsort(times)
    days = _midnight(times - np.timedelta64(1, "s"))
    sample = thinned(variable, set(variable.dims) - {"time"})
    rise = fall = restart = changes = 0.0
    signed = False
    for first in range(0, len(order) - 1, 240):
        some = order[first : first + 241]
        values = sample.isel(time=some).load().transpose("time", ...).to_numpy().reshape(len(some), -1)
        gains, same_day = np.nan_to_num(np.diff(np.abs(values), axis=0)), days[some[1:]] == days[some[:-1]]
        rise += gains[same_day].clip(min=0).sum()
        fall -= gains[same_day].clip(max=0).sum()
        restart -= gains[~same_day].clip(max=0).sum()
        changes += gains.any(1).sum()
        signed |= bool((values < -_ROUNDING * np.abs(gains).max()).any())
        if changes > 100:
            break
    # A flux of either sign, such as heat, also shrinks within a day, but by less than at the restart of an hourly file.
    allowed = max(_ROUNDING * rise, restart if signed and _spacing(times, DAY) <= HOUR else 0)
    if not rise or fall > allowed:
        return None
    return days if restart > _ROUNDING * rise else np.full_like(times, times.min())


def _increments(
    variable: xr.Variable, bounds: np.ndarray, own: pd.Timedelta, source: str
) -> tuple[xr.Variable, np.ndarray]:
    """Return what running totals over these bounds gain in each span of length `own`, and those spans' bounds."""
    starts, ends = bounds.T
    begins = ends - own.to_timedelta64()
    index = {span: place for place, span in enumerate(zip(starts, ends, strict=True))}
    before = np.array([index.get(span, -1) for span in zip(starts, begins, strict=True)])
    kept = np.flatnonzero((before >= 0) | (starts == begins))
    if not kept.size:
        raise InputError(f"{source} is a running total at uneven times. Give it at even ones, such as every hour.")
    totals, earlier = variable.isel(time=kept), variable.isel(time=before[kept].clip(min=0))
    continued = xr.Variable("time", before[kept] >= 0)

    def read(part: dict[Any, Any]) -> np.ndarray:
        carried = earlier.isel(part).load().where(continued.isel(time=part["time"]), 0)
        return (totals.isel(part).load() - carried).to_numpy()

    return derived_variable(totals, read), np.column_stack([begins, ends])[kept]


def _bin_times(times: np.ndarray, bounds: np.ndarray | None, local: bool, network: xr.Dataset, source: str) -> TimeBins:
    """Place a grid's times on the network's steps. Times closer together than a step are pooled.

    With `bounds`, a time goes to the step that holds the middle of its span, or if the span is longer than a step, to
    each step whose middle it holds. Unless they are `local`, times that are not whole days are in UTC.
    """
    step, origin, options = time_step(network), network.time.values[0], ReadOptions.of(network)
    length, clock = step.to_timedelta64(), Clock.of(network.attrs, options.timezone)
    if bounds is not None and not (bounds[:, 0] < bounds[:, 1]).any():
        bounds = None
    starts, ends = (times, times) if bounds is None else bounds.T
    if np.isnat(ends).any():
        raise InputError(f"{source}: some of its times have no bounds. Fill them in, or drop those times.")
    own, notes, cautions = _spacing(starts, step), list[str](), list[str]()
    # The margin covers any offset from UTC.
    first, last = ((end - origin) // length for end in (starts.min() - _MARGIN, ends.max() + _MARGIN))
    steps = edges = origin + np.arange(first, last + 2) * length
    dates, in_utc = starts == _midnight(starts), clock.to_utc(steps)
    if local:
        are_instants = False
    elif bounds is None:
        # Noon is the usual stamp of a day's value, even where it is midnight on the readings' clock.
        noon = starts - _midnight(starts) == np.timedelta64(12, "h")
        are_instants = own < DAY or (step >= DAY and not (dates | noon).any() and bool(np.isin(starts, in_utc).all()))
    else:
        are_instants = min(own, step) < DAY or not dates.all()
    if are_instants and clock.name:
        edges = in_utc
        notes.append(f"The times of {source} were taken as UTC, and moved to {clock.name}.")
    elif are_instants:
        cure = "read them with `timezone`, as in Europe/Rome, or Etc/GMT-1 for UTC+1 all year"
        if hours := hours_from_utc(network.coords.get("lon", 0)):
            raise InputError(
                f"The times of {source} are in UTC, about {hours:.0f} hours from the stations' local time, and the "
                f"readings name no clock. To say which they keep, {cure}."
            )
        (cautions if step < DAY else notes).append(
            f"The times of {source} are in UTC, and the readings, which name no clock, were taken to be too. If they "
            f"are not, {cure}."
        )
    if bounds is not None:
        notes.append(f"The values of {source} were matched to steps by the spans that they stand for.")
    elif own >= step and edges is steps and (astray := off_grid(times, origin, step)).any():
        if step > DAY or len(np.unique((times - origin) % length)) > 1:
            raise InputError(
                f"{source}: {format_time(times[astray][0])} is not one of the fit's steps, which are "
                f"{format_step(step)} from {format_time(origin)}. Give it on those steps, or on shorter ones."
            )
        whole = "a whole day" if step == DAY else "the step that holds it"
        notes.append(f"The times of {source}, such as {pd.Timestamp(times[0]):%H:%M}, were each taken as {whole}.")
    least = max(1.0, options.min_coverage * (step / own))
    groups = _groups(starts, ends, edges, length)
    are_alike = own >= step or not np.ptp(ends - starts)
    weights = np.ones(len(times)) if are_alike else (ends - starts) / own.to_timedelta64()
    kept = {place: members for place, members in sorted(groups.items()) if weights[members].sum() >= least}
    if not kept:
        raise InputError(f"{source} has too few times to fill a step of {format_step(step)}. Give whole steps.")
    if own < step:
        lost = len(groups) - len(kept)
        short = f", leaving out {counted(lost, 'step')} with under {least:g} of them" if lost else ""
        notes.append(f"The {format_step(own)} values of {source} were averaged to steps of {format_step(step)}{short}.")
    return TimeBins(steps[list(kept)], list(kept.values()), weights, least, notes, cautions)


def _groups(starts: np.ndarray, ends: np.ndarray, edges: np.ndarray, step: np.timedelta64) -> dict[int, np.ndarray]:
    """Return the indices of the spans that go to each of the steps between `edges`, by the step's index."""
    holder = np.searchsorted(edges, starts + (ends - starts) / 2, "right") - 1
    middles, is_long = edges[:-1] + np.diff(edges) / 2, ends - starts > step
    first = np.where(is_long, np.searchsorted(middles, starts), holder)
    stop = np.where(is_long, np.searchsorted(middles, ends), holder + 1)
    groups: dict[int, list[int]] = {}
    for index, places in enumerate(map(range, first, stop)):
        for place in places:
            groups.setdefault(place, []).append(index)
    return {place: np.array(members) for place, members in groups.items()}


def _spacing(times: np.ndarray, otherwise: pd.Timedelta) -> pd.Timedelta:
    """Return the usual gap between times, if there are two."""
    gaps = np.diff(np.unique(times))
    return pd.Timedelta(np.median(gaps)) if gaps.size else otherwise


def _midnight(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[D]").astype(times.dtype)
