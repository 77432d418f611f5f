"""Bringing a grid's own times to a network's steps."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import counted
from airkrige.data.coordinates.steps import DAY, format_step, format_time, off_grid
from airkrige.data.grids.files import lazy_variable
from airkrige.data.network import time_step
from airkrige.data.options import ReadOptions

_VALUES_AT_ONCE = 2**23


@dataclass(frozen=True)
class Clock:
    """The network's `steps` that a grid has, and for each the `members`: the indices of the grid's times within it.

    A step needs values at `least` of them.
    """

    steps: np.ndarray
    members: list[np.ndarray]
    least: float
    notes: list[str]

    def on_steps(self, variable: xr.Variable, classes: bool) -> xr.Variable:
        """Return a variable on `steps`, still unread: the mean within each step, or the commonest class."""
        if "time" not in variable.dims:
            return variable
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
                    found[step] = self._reduce(own.astype(float), classes, is_direction(variable))
            return found

        shape = (len(self.steps), *(variable.sizes[dim] for dim in others))
        return lazy_variable(("time", *others), shape, read, variable.attrs)

    def _reduce(self, values: np.ndarray, classes: bool, direction: bool) -> np.ndarray:
        known = np.isfinite(values)
        if classes:
            # Only here, since it takes longer to import than a check takes to run.
            from scipy import stats

            typical = stats.mode(values, 0, nan_policy="omit").mode
        elif direction:
            typical = bearing(np.where(known, as_vector(values), 0).sum(0))
        else:
            typical = np.where(known, values, 0).sum(0) / np.maximum(known.sum(0), 1)
        return np.where(known.sum(0) >= self.least, typical, np.nan)


def is_direction(variable: xr.Variable) -> bool:
    """Return whether a variable is a compass bearing, for which the mean of 350° and 10° is 0°."""
    names = f"{variable.attrs.get('standard_name')} {variable.attrs.get('long_name')}".lower()
    return "direction" in names and str(variable.attrs.get("units", "")).lower().startswith("deg")


def as_vector(degrees: np.ndarray) -> np.ndarray:
    return np.exp(1j * np.radians(degrees))


def bearing(vectors: np.ndarray) -> np.ndarray:
    return np.angle(vectors, deg=True).round(9) % 360


def read_clock(times: np.ndarray, network: xr.Dataset, source: str) -> Clock:
    """Place a grid's times on the network's steps. Times closer together than a step are pooled."""
    step, origin = time_step(network), network.time.values[0]
    if times.dtype.kind != "M" or not times.size or np.isnat(times).any() or len(np.unique(times)) < len(times):
        raise InputError(
            f"{source}: the times must be distinct dates of the ordinary calendar. Convert or drop the rest."
        )
    times, notes = times.astype("datetime64[ns]"), []
    own = pd.Timedelta(np.median(np.diff(np.sort(times)))) if len(times) > 1 else step
    options = ReadOptions.of(network)
    days = times.astype("datetime64[D]").astype("datetime64[ns]")
    if own < DAY and (zone := options.timezone):
        times = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()
        notes.append(f"The times of {source} were taken as UTC, and moved to {zone}.")
    if own >= step and (astray := off_grid(times, origin, step)).any():
        if not (step == DAY and len(np.unique(times - days)) == 1 and not off_grid(days, origin, step).any()):
            raise InputError(
                f"{source}: {format_time(times[astray][0])} is not one of the fit's steps, which are "
                f"{format_step(step)} from {format_time(origin)}. Give it on those steps, or on shorter ones."
            )
        notes.append(
            f"The times of {source}, all at {pd.Timestamp(times[0]):%H:%M}, were taken to stand for their days."
        )
    least = max(1.0, options.min_coverage * (step / own))
    groups = pd.Series(times).groupby((times - origin) // step.to_timedelta64()).indices
    kept = {place: members for place, members in sorted(groups.items()) if len(members) >= least}
    if not kept:
        raise InputError(f"{source} has too few times to fill a step of {format_step(step)}. Give whole steps.")
    if own < step:
        lost = len(groups) - len(kept)
        short = f", leaving out {counted(lost, 'step')} with under {least:g} of them" if lost else ""
        notes.append(f"The {format_step(own)} values of {source} were averaged to steps of {format_step(step)}{short}.")
    return Clock(origin + np.array(list(kept)) * step.to_timedelta64(), list(kept.values()), least, notes)
