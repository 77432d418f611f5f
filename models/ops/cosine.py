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

from airkrige.models.ops.blas import cholesky, divide, kernel, scratch
from airkrige.models.ops.solver import checked, inner

# A covariance is computed at this many distances, and a spline fills a finer table that is read linearly.
NODES, _TABLE = 72, 1024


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
def _factor(
    room: np.ndarray, U: np.ndarray, own: float, together: float, table: np.ndarray, place: np.ndarray
) -> float:
    for i in range(len(U)):
        U[i, i] = own
        for j in range(i + 1, len(U)):
            at = place[i, j] * (len(table) - 1.000001)
            low = np.uint32(max(at, 0.0))
            U[i, j] = together if at < 0 else table[low] + (at - low) * (table[low + np.uint32(1)] - table[low])
    return cholesky(room, U)


@kernel
def _whiten(
    own: np.ndarray,
    together: np.ndarray,
    table: np.ndarray,
    place: np.ndarray,
    edges: np.ndarray,
    B: np.ndarray,
    c: int,
) -> float:
    room, U, logdet = scratch(), np.empty(place.shape), 0.0
    for band in range(len(own)):
        logdet += (edges[band + 1] - edges[band]) * _factor(room, U, own[band], together[band], table[band], place)
        if np.isnan(logdet):
            break
        divide(room, U, True, B[:, edges[band] * c : edges[band + 1] * c])
    return logdet


@kernel
def _pull(
    d_matrix: np.ndarray, table: np.ndarray, place: np.ndarray, d_table: np.ndarray, d_place: np.ndarray
) -> float:
    """Carry a derivative in one band's matrix back through the look-up of `_factor`. Return that in `together`."""
    d_together, span = 0.0, len(table) - 1.000001
    for i in range(len(place)):
        for j in range(i + 1, len(place)):
            at, both = place[i, j] * span, 2 * d_matrix[i, j]
            if at < 0:
                d_together += both
            else:
                low = int(at)
                d_table[low] += both * (low + 1 - at)
                d_table[low + 1] += both * (at - low)
                d_place[i, j] += both * span * (table[low + 1] - table[low])
    return d_together


class Cosines:
    """At most `bands` bands of the cosines on T steps. They are narrow at low frequencies, where spectra are steep."""

    def __init__(self, T: int, bands: int) -> None:
        graded = np.r_[0, 1 + (T - 1) * np.linspace(0, 1, bands) ** 1.7].round().astype(int)
        self.edges = np.array([0, T]) if bands == 1 else np.arange(T + 1) if bands >= T else np.unique(graded)
        self.bands = [slice(start, stop) for start, stop in zip(self.edges[:-1], self.edges[1:], strict=True)]
        lag = np.arange(T)

        def products(band: slice) -> np.ndarray:
            """Return the mean over a band's cosines u of the sum of u[t] u[t + lag]."""
            omega = np.pi * np.arange(T)[band, None] / T
            end = np.sin(omega * lag) / np.sin(np.where(omega > 0, omega, 1.0))
            return ((T - lag) * np.cos(omega * lag) - end).mean(0) / T

        # These turn a covariance at each lag into each band's.
        self.weights = np.array([products(band) for band in self.bands]) * np.where(lag, 2, 1)

    @staticmethod
    def rotate(B: np.ndarray) -> np.ndarray:
        """Return (T, d, c) columns in the cosines' basis."""
        return np.ascontiguousarray(fft.dct(B, norm="ortho", axis=0).swapaxes(0, 1))

    @staticmethod
    def restore(rotated: np.ndarray) -> np.ndarray:
        """Undo `rotate`."""
        return fft.idct(rotated, norm="ortho", axis=1).swapaxes(0, 1)

    def gram(self, spectra: Spectra, rotated: np.ndarray, stations: np.ndarray) -> tuple[float, np.ndarray]:
        """Return log|S| and B′S⁻¹B, for the banded covariance S of the full table of these `stations`."""
        white, (own, together, apart, place) = rotated.take(stations, axis=0), spectra
        flat = white.reshape(len(white), -1)
        logdet = _whiten(own, together, apart, place, self.edges, flat, white.shape[2])
        return checked(logdet), inner(white, white)

    def pullback(self, spectra: Spectra, rotated: np.ndarray) -> tuple[Spectra, np.ndarray]:
        """Return the derivatives of log|S| + tr B′S⁻¹B in the spectra, and half of those in the first column of B."""
        found, solved = Spectra(*(np.zeros(each.shape) for each in spectra)), np.empty(rotated.shape[:2])
        for index, (band, root) in enumerate(zip(self.bands, self.roots(spectra), strict=True)):
            precision = root @ root.T
            A = precision @ rotated[:, band].reshape(len(root), -1)
            d_matrix = (band.stop - band.start) * precision - A @ A.T
            found.own[index], solved[:, band] = d_matrix.trace(), A[:, :: rotated.shape[2]]
            found.together[index] = _pull(
                d_matrix, spectra.apart[index], spectra.place, found.apart[index], found.place
            )
        return found, solved

    def roots(self, spectra: Spectra) -> np.ndarray:
        """Return R (band, d, d), where RR′ is the inverse of a band's covariance."""
        room, table = scratch(), spectra.apart
        roots = np.zeros((len(self.bands), *spectra.place.shape))
        for band, U in enumerate(roots):
            checked(_factor(room, U, spectra.own[band], spectra.together[band], table[band], spectra.place))
            U[:] = lapack.dtrtri(U.T, lower=True)[0].T
        return roots

    def times(self, matrices: np.ndarray, rotated: np.ndarray) -> np.ndarray:
        """Multiply each band of some columns by its own matrix."""
        product, d = np.empty(rotated.shape), len(rotated)
        for band, matrix in zip(self.bands, matrices, strict=True):
            product[:, band] = (matrix @ rotated[:, band].reshape(d, -1)).reshape(d, -1, rotated.shape[2])
        return product
