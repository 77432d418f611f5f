"""Entries of S⁻¹ at some cells, from its generators, and their pullback. `generators.py` has the symbols.

An entry is a sum along its block diagonal, so it carries on from the last one on that diagonal. S⁻¹ is unchanged by
reversing time, so each sum starts from the nearer end.
"""

from typing import NamedTuple

import numpy as np

from airkrige.models.ops.matrices import kernel


class Stretches(NamedTuple):
    """For each entry (a, b) of the lower triangle, the part of its sum that no earlier entry has.

    That is the product of the `length` blocks that start at `first` and at `second` in the stations' rows of the
    generators, laid end to end. `fresh` marks the first entry on a diagonal; the others on it follow directly.
    """

    a: np.ndarray
    b: np.ndarray
    first: np.ndarray
    second: np.ndarray
    length: np.ndarray
    fresh: np.ndarray


def stretches(stations: np.ndarray, days: np.ndarray, T: int) -> Stretches:
    """Plan the sums for these cells, which are ordered by station. It depends on no parameter."""
    a, b = (index.astype(np.int32) for index in np.tril_indices(len(days)))
    stations, days = stations.astype(np.int32), days.astype(np.int32)
    reverse = days[a] + days[b] >= T
    t, u = (np.where(reverse, T - 1 - days[cell], days[cell]) for cell in (a, b))
    pair = stations[a].astype(np.int64) * (stations.max(initial=0) + 1) + stations[b]
    diagonal, reached = (2 * pair + reverse) * 2 * T + (T + t - u), np.minimum(t, u) + 1
    order = np.argsort(diagonal * T + reached, kind="stable")
    a, b, t, u, reached = (each[order] for each in (a, b, t, u, reached))
    fresh = np.diff(diagonal[order], prepend=-1) != 0
    length = reached - np.where(fresh, 0, np.roll(reached, 1))
    return Stretches(a, b, stations[a] * T + t + 1 - length, stations[b] * T + u + 1 - length, length, fresh)


def precision_entries(left: np.ndarray, right: np.ndarray, plan: Stretches, cells: int) -> np.ndarray:
    """Return the lower triangle of S⁻¹ at the cells, given [P, Q] and [P, −Q] as (T, d, 2d)."""
    out = np.zeros((cells, cells))
    _sum(_rows(left), _rows(right), left.shape[2], plan, out)
    return out


def entries_pullback(right: np.ndarray, plan: Stretches, weights: np.ndarray) -> np.ndarray:
    """Return the derivative in P of the sum of `weights` times those entries."""
    T, d, width = right.shape
    d_left = _spread(_rows(right), width, plan, weights).reshape(d, T, width).swapaxes(0, 1)
    d_P = d_left[..., :d].copy()
    d_P[1:] += d_left[:0:-1, :, d:]
    return d_P


def _rows(generators: np.ndarray) -> np.ndarray:
    return generators.swapaxes(0, 1).ravel()


@kernel
def _sum(left: np.ndarray, right: np.ndarray, width: int, plan: Stretches, out: np.ndarray) -> None:
    total = 0.0
    for n in range(len(plan.a)):
        if plan.fresh[n]:
            total = 0.0
        # Unsigned indices spare the check for negative ones, which would keep the loop from being vectorised.
        one, two = np.uint64(plan.first[n] * width), np.uint64(plan.second[n] * width)
        for k in range(np.uint64(plan.length[n] * width)):
            total += left[one + k] * right[two + k]
        out[plan.a[n], plan.b[n]] = total


@kernel
def _spread(right: np.ndarray, width: int, plan: Stretches, weights: np.ndarray) -> np.ndarray:
    total, d_left = 0.0, np.zeros(len(right))
    for n in range(len(plan.a) - 1, -1, -1):
        total += weights[plan.a[n], plan.b[n]]
        one, two = np.uint64(plan.first[n] * width), np.uint64(plan.second[n] * width)
        for to, source in ((one, two), (two, one)):
            for k in range(np.uint64(plan.length[n] * width)):
                d_left[to + k] += total * right[source + k]
        if plan.fresh[n]:
            total = 0.0
    return d_left
