"""A rough solver for any stationary covariance, on a table with no gaps.

Cosines in time nearly diagonalise a stationary covariance. Giving each band of them its mean covariance leaves one
(d, d) matrix a band. That matrix is a function of distance, so it is tabulated and then read off for each pair.
Columns in the cosines' basis are (d, T, c).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.linalg import lapack

from airkrige.models.ops.blas import add_product, add_square, cholesky, divide, kernel, scratch
from airkrige.models.ops.solver import checked

# A covariance is computed at this many distances, and a spline fills a finer table that is read linearly.
NODES, _TABLE = 72, 1024
# Where a field remembers much of the period, the first cosine is correlated with this one more than with any other.
LINKED = 2


class Columns(NamedTuple):
    """Columns in the cosines' basis: all of them on the `slow` cosines (d, L, c), and one on the `quick` (d, T − L)."""

    slow: np.ndarray
    quick: np.ndarray

    @classmethod
    def whole(cls, rotated: np.ndarray) -> "Columns":
        return cls(rotated, np.empty((len(rotated), 0)))

    def flat(self, stations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a copy with a row for each of `stations`, and where in a row each cosine starts and the last ends."""
        (_, L, c), quick = self.slow.shape, self.quick[stations]
        starts = (steps := np.arange(L + quick.shape[1] + 1)) + (c - 1) * np.minimum(steps, L)
        return np.hstack([self.slow[stations].reshape(len(stations), -1), quick]), starts


class Spectra(NamedTuple):
    """Each band's covariance: of a station with itself, of two at one spot, and in a fine table of distances.

    `place` (d, d) is each pair's position among those distances, from 0 to 1, or negative for two at one spot.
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
def _look_up(U: np.ndarray, own: float, together: float, table: np.ndarray, place: np.ndarray) -> None:
    """Fill the upper triangle of U with one band's covariance."""
    for i in range(len(U)):
        U[i, i] = own
        for j in range(i + 1, len(U)):
            at = place[i, j] * (len(table) - 1.000001)
            low = np.uint32(max(at, 0.0))
            U[i, j] = together if at < 0 else table[low] + (at - low) * (table[low + np.uint32(1)] - table[low])


@kernel
def _whiten(spectra: Spectra, counts: np.ndarray, starts: np.ndarray, B: np.ndarray) -> float:
    """Whiten each band's part of B in place. A row of the spectra beyond the bands is the first cosine's `link`."""
    own, together, table, place = spectra
    room, U, W, logdet = scratch(), np.empty(place.shape), np.zeros(place.shape), 0.0
    for band in range(len(counts)):
        part = B[:, starts[band] : starts[band + 1]]
        _look_up(U, own[band], together[band], table[band], place)
        if band == LINKED and len(own) > len(counts):
            add_square(room, U, -1.0, W)
            add_product(room, part, -1.0, W, True, B[:, : starts[1]])
        logdet += counts[band] * cholesky(room, U)
        if np.isnan(logdet):
            break
        divide(room, U, True, part)
        if band == 0 and len(own) > len(counts):
            _look_up(W, own[-1] / 2, together[-1], table[-1], place)
            W += W.T.copy()
            divide(room, U, True, W)
    return logdet


@kernel
def _pull(spectra: Spectra, counts: np.ndarray, starts: np.ndarray, B: np.ndarray, found: Spectra) -> None:
    """Overwrite B with S⁻¹B, and add the derivatives in each band's matrix, carried back through the look-up."""
    (own, together, table, place), (d_own, d_together, d_table, d_place) = spectra, found
    room, U, root, span = scratch(), np.empty(place.shape), np.empty(place.shape), table.shape[1] - 1.000001
    for band, count in enumerate(counts):
        part, row, d_row = B[:, starts[band] : starts[band + 1]], table[band], d_table[band]
        _look_up(U, own[band], together[band], row, place)
        cholesky(room, U)
        root[:] = 0.0
        np.fill_diagonal(root, 1.0)
        divide(room, U, True, root)
        divide(room, U, True, part)
        divide(room, U, False, part)
        U[:] = 0.0
        add_square(room, U, 2.0 * count, root)
        add_square(room, U, -2.0, part.T.copy())
        d_own[band] = np.trace(U) / 2
        for i in range(len(U)):
            slopes, places, d_places = U[i, i + 1 :], place[i, i + 1 :], d_place[i, i + 1 :]
            for j in range(len(slopes)):
                at, slope = places[j] * span, slopes[j]
                if at < 0:
                    d_together[band] += slope
                else:
                    low = np.uint32(at)
                    high, share = low + np.uint32(1), slope * (at - low)
                    d_row[low] += slope - share
                    d_row[high] += share
                    d_places[j] += slope * span * (row[high] - row[low])


class Cosines:
    """At most `bands` bands of the cosines on T steps. They are narrow at low frequencies, where spectra are steep."""

    def __init__(self, T: int, bands: int) -> None:
        edges = list(range(min(max(bands // 4, 1), T) + 1)) if bands > 1 else [0, T]
        while (last := edges[-1]) < T:
            root = np.cbrt(last) + (np.cbrt(T) - np.cbrt(last)) / (bands + 1 - len(edges))
            edges.append(max(last + 1, round(root**3)))
        self.edges = np.array(edges)
        self.bands = [slice(start, stop) for start, stop in zip(self.edges[:-1], self.edges[1:], strict=True)]
        lag = np.arange(T)

        def products(band: slice) -> np.ndarray:
            """Return the mean over a band's cosines u of the sum of u[t] u[t + lag]."""
            omega = np.pi * np.arange(T)[band, None] / T
            end = np.sin(omega * lag) / np.sin(np.where(omega > 0, omega, 1.0))
            return ((T - lag) * np.cos(omega * lag) - end).mean(0) / T

        # These turn a covariance at each lag into each band's.
        self.weights = np.array([products(band) for band in self.bands]) * np.where(lag, 2, 1)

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

    def gram(self, spectra: Spectra, columns: Columns, stations: np.ndarray) -> tuple[float, np.ndarray]:
        """Return log|S| and B′S⁻¹B, for the banded covariance S of the full table of these `stations`."""
        (white, starts), (_, L, c) = columns.flat(stations), columns.slow.shape
        logdet = checked(_whiten(spectra, np.diff(self.edges), starts[self.edges], white))
        slow, quick = white[:, : L * c].reshape(-1, c), white[:, L * c :]
        gram = slow.T @ slow
        gram[0, 0] += np.einsum("dt,dt", quick, quick)
        return logdet, gram

    def pullback(self, spectra: Spectra, columns: Columns, stations: np.ndarray) -> tuple[Spectra, np.ndarray]:
        """Return the derivatives of log|S| + tr B′S⁻¹B in the spectra, and half of those in the first column of B."""
        found, (solved, starts) = Spectra(*(np.zeros(each.shape) for each in spectra)), columns.flat(stations)
        _pull(spectra, np.diff(self.edges), starts[self.edges], solved, found)
        return found, solved[:, starts[:-1]]

    def roots(self, spectra: Spectra) -> np.ndarray:
        """Return R (band, d, d), where RR′ is the inverse of a band's covariance."""
        room, table = scratch(), spectra.apart
        roots = np.zeros((len(self.bands), *spectra.place.shape))
        for band, U in enumerate(roots):
            _look_up(U, spectra.own[band], spectra.together[band], table[band], spectra.place)
            checked(cholesky(room, U))
            U[:] = lapack.dtrtri(U.T, lower=True)[0].T
        return roots

    def times(self, matrices: np.ndarray, rotated: np.ndarray) -> np.ndarray:
        """Multiply each band of some columns by its own matrix."""
        product, d = np.empty_like(rotated), len(rotated)
        for band, matrix in zip(self.bands, matrices, strict=True):
            product[:, band] = (matrix @ rotated[:, band].reshape(d, -1)).reshape(d, -1, rotated.shape[2])
        return product
