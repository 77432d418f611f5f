"""Checking, before sampling, that the readings can identify a model."""

import math

import numpy as np

from airkrige.base.errors import InputError, warn
from airkrige.base.names import listing
from airkrige.models.problem import Problem

# Two stations are one series if they agree on this many different values and never disagree.
_MIN_SHARED_VALUES = 10
# Stations within this many km of each other share a spot.
_ONE_SPOT = 1e-3


def check_identifiable(problem: Problem, quietly: bool = False) -> None:
    """Refuse readings that drive a variance to zero, and warn of those that leave a parameter to its prior."""
    y, names = np.where(problem.observed, problem.y, np.nan), problem.network.station.values[problem.measured]
    source = problem.network.attrs.get("source") or "The network"
    xy, count = problem.structure.positions[:, :2], int(problem.observed.sum())
    low, high = np.fmin.reduce(y), np.fmax.reduce(y)
    if count > 1 and low.min() == high.max():
        raise InputError(f"{source}: every reading is {low.min():g}, so there is no variation to model. Check `value`.")
    if count > 2 * len(names) and (low == high).all():
        raise InputError(
            f"{source}: no station's reading ever changes, so there is no variation in time to model. Check `value`, "
            "or keep one time step."
        )
    duplicates = _duplicates(y)
    described = listing([f"{names[i]} = {names[j]}" for i, j in duplicates])
    if any(math.dist(xy[i], xy[j]) <= _ONE_SPOT for i, j in duplicates) or len(duplicates) == len(names) - 1 > 0:
        raise InputError(
            f"{source}: one series is entered twice ({described}), which tells the model that readings have no "
            "noise. Keep one station of each pair, with `select` or `split_stations`."
        )
    if quietly:
        return
    if duplicates:
        warn(f"One series seems to be entered twice, at different places: {described}. Keep one station of each pair.")
    if len(names) > 1 and problem.structure.extent <= _ONE_SPOT:
        warn(
            f"All {len(names)} stations are at one spot, so the readings say nothing of how far a correlation reaches: "
            "predictions elsewhere rest on the prior. Check the positions."
        )


def _duplicates(y: np.ndarray) -> list[tuple[int, int]]:
    """Return the pairs (earlier, later) of stations that hold the same series."""
    pairs = []
    for later in range(1, y.shape[1]):
        alike, days = np.arange(later), np.flatnonzero(~np.isnan(y[:, later]))
        # A few days rule out nearly every station.
        for some in (days[:: len(days) // 8 + 1], days):
            alike = alike[~(np.abs(y[np.ix_(some, alike)] - y[some, later, None]) > 0).any(0)]
        for earlier in alike:
            if len(np.unique(y[y[:, earlier] == y[:, later], later])) >= _MIN_SHARED_VALUES:
                pairs.append((int(earlier), later))
                break
    return pairs
