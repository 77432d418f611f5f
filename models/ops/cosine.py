"""A rough solver for any stationary covariance, on a table with no gaps.

Cosines in time nearly diagonalise a stationary covariance. Giving each band of them its mean covariance leaves one
(d, d) matrix a band. That matrix is a function of distance, so it is tabulated and then read off for each pair.
Columns in the cosines' basis are (d, T, c).
"""

from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy import uint64
from scipy import fft
from scipy.interpolate import CubicSpline

from airkrige.models.ops.matrices import add_product, aligned, cholesky, copy, divide, divide_upper, inverted, kernel

# A covariance is computed at this many distances, and a spline fills a finer table that is read linearly.
NODES, _TABLE = 72, 1024
_SPAN = _TABLE - 1.000001
# Where a field remembers much of the period, the first cosine is correlated with this one more than with any other.
LINKED = 2


class Columns(NamedTuple):
    """Columns in the cosines' basis: all of them on the `slow` cosines (d, L, c), and one on the `quick` (d, T − L)."""

    slow: np.ndarray
    quick: np.ndarray

    @classmethod
    def whole(cls, rotated: np.ndarray) -> "Columns":
        return cls(np.ascontiguousarray(rotated), np.empty((len(rotated), 0)))


class Groups(NamedTuple):
    """Sets of `stations` that are taken as independent. Each begins at one of the `starts`, and the last ends there."""

    stations: np.ndarray
    starts: np.ndarray


class Spectra(NamedTuple):
    """Each band's covariance: of a station with itself, of two at one spot, and in a fine table of distances.

    `place` is each pair's position among those distances, from 0 to 1, or negative for two at one spot. The pairs are
    the rows of each group's upper triangle. Every array has a first axis for several sets of parameters.
    """

    own: np.ndarray
    together: np.ndarray
    apart: np.ndarray
    place: np.ndarray


@cache
def refinement() -> np.ndarray:
    """Return the matrix that turns a covariance at `NODES` distances into the finer table."""
    return CubicSpline(np.linspace(0, 1, NODES), np.eye(NODES))(np.linspace(0, 1, _TABLE)).T.copy()


@kernel
def _look_up(U: np.ndarray, spectra: Spectra, point: int, band: int, first: int) -> None:
    """Fill the upper triangle of U with one band's covariance, for the group whose pairs begin at `first`."""
    together, table, place = spectra.together[point, band], spectra.apart[point, band], spectra.place[point]
    for i in range(len(U)):
        U[i, i], rest = spectra.own[point, band], len(U) - i - 1
        for j in range(uint64(rest)):
            at = place[uint64(first) + j] * _SPAN
            low = np.uint32(max(at, 0.0))
            value = table[low] + (at - low) * (table[low + np.uint32(1)] - table[low])
            U[i, uint64(i + 1) + j] = together if at < 0 else value
        first += rest


@kernel
def _beside(room: np.ndarray, columns: Columns, stations: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return room for a square matrix, followed by these stations' columns on the cosines from `start` to `stop`."""
    (_, L, c), d = columns.slow.shape, len(stations)
    source, first = (
        (columns.slow.reshape(len(columns.slow), L * c), start * c) if start < L else (columns.quick, start - L)
    )
    width = (stop - start) * (c if start < L else 1)
    for i, station in enumerate(stations):
        for k in range(uint64(width)):
            room[i, uint64(d) + k] = source[station, uint64(first) + k]
    return room[:d, : d + width]


@kernel
def _grams(
    spectra: Spectra, groups: Groups, edges: np.ndarray, columns: Columns, room: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A row of the spectra beyond the bands is the first cosine's `link`."""
    (points, rows), (_, L, c) = spectra.own.shape, columns.slow.shape
    logdets, grams, first, linked = np.zeros(points), np.zeros((points, c, c)), 0, rows == len(edges)
    for group in range(len(groups.starts) - 1):
        stations = groups.stations[groups.starts[group] : groups.starts[group + 1]]
        d, link = len(stations), np.zeros((len(stations), len(stations) + c))
        for point in range(points):
            for band in range(len(edges) - 1):
                M, squares = _beside(room, columns, stations, edges[band], edges[band + 1]), 0.0
                _look_up(M, spectra, point, band, first)
                if linked and band == LINKED:
                    add_product(M, -1.0, link[:, :d].T, link, True)
                logdets[point] += (edges[band + 1] - edges[band]) * cholesky(M)
                if edges[band] < L:
                    for k in range(d, M.shape[1], c):
                        add_product(grams[point], 1.0, M[:, k : k + c].T, M[:, k : k + c])
                else:
                    for i in range(d):
                        for k in range(uint64(d), uint64(M.shape[1])):
                            squares += room[i, k] ** 2
                    grams[point, 0, 0] += squares
                if linked and band == 0:
                    _look_up(link, spectra, point, rows - 1, first)
                    for i in range(d):
                        for j in range(i):
                            link[i, j] = link[j, i]
                    divide(M[:, :d].T, link[:, :d])
                    copy(link[:, d:], M[:, d:])
        first += d * (d - 1) // 2
    return logdets, grams


@kernel
def _pull(
    spectra: Spectra, groups: Groups, edges: np.ndarray, columns: Columns, room: np.ndarray, found: Spectra
) -> np.ndarray:
    """Add the derivatives in each band's matrix, carried back through the look-up. Return S⁻¹B's first column."""
    first, solved = 0, np.empty((len(groups.stations), edges[-1]))
    place, d_place = spectra.place[0], found.place[0]
    for group in range(len(groups.starts) - 1):
        stations = groups.stations[groups.starts[group] : groups.starts[group + 1]]
        d = len(stations)
        for band in range(len(edges) - 1):
            M, count = _beside(room, columns, stations, edges[band], edges[band + 1]), edges[band + 1] - edges[band]
            _look_up(M, spectra, 0, band, first)
            cholesky(M)
            divide_upper(M[:, :d], M[:, d:])
            root, A, D = inverted(M[:, :d].T), M[:, d:].T.copy(), np.zeros((d, d))
            add_product(D, 2.0 * count, root.T, root, True)
            add_product(D, -2.0, A.T, A, True)
            row, d_row, pair = spectra.apart[0, band], found.apart[0, band], uint64(first)
            for i in range(d):
                found.own[0, band] += D[i, i] / 2
                for k in range(count):
                    solved[stations[i], edges[band] + k] = A[k * (len(A) // count), i]
                for j in range(uint64(i + 1), uint64(d)):
                    at, slope = place[pair] * _SPAN, D[i, j]
                    if at < 0:
                        found.together[0, band] += slope
                    else:
                        low = np.uint32(at)
                        high, share = low + np.uint32(1), slope * (at - low)
                        d_row[low] += slope - share
                        d_row[high] += share
                        d_place[pair] += slope * _SPAN * (row[high] - row[low])
                    pair += uint64(1)
        first += d * (d - 1) // 2
    return solved


@kernel
def _roots(spectra: Spectra, d: int, bands: int, first: int) -> np.ndarray:
    roots = np.zeros((bands, d, d))
    for band in range(bands):
        _look_up(roots[band], spectra, 0, band, first)
        if np.isnan(cholesky(roots[band])):
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        copy(roots[band], inverted(roots[band].T).T)
    return roots


@lru_cache(8)
def _weights(*edges: int) -> np.ndarray:
    """Return the mean over each band's cosines u of the sum of u[t] u[t ± lag]."""
    T, lag, means = edges[-1], np.arange(edges[-1]), []
    for band in pairwise(edges):
        omega = np.pi * np.arange(*band)[:, None] / T
        end = np.sin(omega * lag) / np.sin(np.where(omega > 0, omega, 1.0))
        means.append(((T - lag) * np.cos(omega * lag) - end).mean(0) / T)
    return np.array(means) * np.where(lag, 2, 1)


class Cosines:
    """At most `bands` bands of the cosines on T steps. They are narrow at low frequencies, where spectra are steep."""

    def __init__(self, T: int, bands: int) -> None:
        edges = list(range(min(max(bands // 4, 1), T) + 1)) if bands > 1 else [0, T]
        while (last := edges[-1]) < T:
            root = np.cbrt(last) + (np.cbrt(T) - np.cbrt(last)) / (bands + 1 - len(edges))
            edges.append(max(last + 1, round(root**3)))
        self.edges = np.array(edges)
        self.bands = [slice(start, stop) for start, stop in zip(self.edges[:-1], self.edges[1:], strict=True)]
        # These turn a covariance at each lag into each band's.
        self.weights = _weights(*edges)

    def link(self) -> np.ndarray:
        """Return the weights for the covariance between the first cosine and the `LINKED` one."""
        T = self.edges[-1]
        return 2 * np.sqrt(2) / T * np.cos(np.pi * LINKED * (np.arange(T) + 0.5) / T).cumsum()[::-1]

    @staticmethod
    def rotate(B: np.ndarray) -> np.ndarray:
        """Return (T, d, c) columns in the cosines' basis."""
        return np.ascontiguousarray(fft.dct(B, norm="ortho", axis=0).swapaxes(0, 1))

    @staticmethod
    def restore(rotated: np.ndarray) -> np.ndarray:
        """Undo `rotate`."""
        return fft.idct(rotated, norm="ortho", axis=1).swapaxes(0, 1)

    def _room(self, groups: Groups, columns: Columns) -> np.ndarray:
        """Return room for any group's matrix in any band, with the band's columns beside it."""
        (_, L, c), d = columns.slow.shape, np.diff(groups.starts).max()
        return aligned(d, d + (np.diff(self.edges) * np.where(self.edges[:-1] < L, c, 1)).max())

    def grams(self, spectra: Spectra, groups: Groups, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Return log|S| and B′S⁻¹B for each banded covariance S of the full table. An invalid S gives NaN."""
        return _grams(spectra, groups, self.edges, columns, self._room(groups, columns))

    def pullback(self, spectra: Spectra, groups: Groups, columns: Columns) -> tuple[Spectra, np.ndarray]:
        """Return the derivatives of log|S| + tr B′S⁻¹B in one S's spectra, and half of those in B's first column."""
        found = Spectra(*(np.zeros(each.shape) for each in spectra))
        return found, _pull(spectra, groups, self.edges, columns, self._room(groups, columns), found)

    def roots(self, spectra: Spectra, groups: Groups) -> list[np.ndarray]:
        """Return each group's R (band, d, d), where RR′ is the inverse of a band's covariance in one S."""
        sizes = np.diff(groups.starts)
        firsts = np.r_[0, np.cumsum(sizes * (sizes - 1) // 2)]
        return [_roots(spectra, d, len(self.bands), first) for d, first in zip(sizes, firsts, strict=False)]

    def times(self, matrices: np.ndarray, rotated: np.ndarray) -> np.ndarray:
        """Multiply each band of some columns by its own matrix."""
        product, d = np.empty_like(rotated), len(rotated)
        for band, matrix in zip(self.bands, matrices, strict=True):
            product[:, band] = (matrix @ rotated[:, band].reshape(d, -1)).reshape(d, -1, rotated.shape[2])
        return product
