"""Any stationary covariance on regular steps, in T²d³ operations where a dense factor takes T³d³.

The covariance S of the full table is block Toeplitz. Whittle's recursion gives two generators P and Q, each
(T, d, d), with S⁻¹ = L(P)L(P)′ − L(Q)L(Q)′, where L(·) is block lower-triangular Toeplitz (the Gohberg-Heinig
formula). A product with L(·) is a convolution, done by FFT. Gaps are removed as `gaps.py` describes.
"""

from functools import cached_property

import numpy as np
from scipy import fft
from scipy.linalg import blas, lapack

from airkrige.models.ops.gaps import FullTableFactor
from airkrige.models.ops.solver import Cost, StationaryFactor, StationarySolver, checked, inner, shifted
from airkrige.models.ops.toeplitz.entries import Stretches, entries_pullback, precision_entries, stretches
from airkrige.models.ops.toeplitz.whittle import whittle

# Up to this many days, solving for each is cheaper than the recursion that gives them all.
_FEW_DAYS = 3


class Toeplitz(StationarySolver):
    name = "toeplitz"

    @cached_property
    def gap_plan(self) -> Stretches:
        stations, days = np.nonzero(~self.observed.T)
        return stretches(stations, days, self.days)

    def factor(self, *inputs: np.ndarray) -> "ToeplitzFactor":
        return ToeplitzFactor(self, *inputs)

    def cost(self) -> Cost:
        T, d, m = float(self.days), float(self.stations), float(self.gaps)
        recursion = T**2 * d**2 * (1e-10 + 5.5e-11 * d) + 1e-7 * T * d**2 + 1e-5 * T
        gaps = min(1.5e-11 * m**2 * T * d, 1e-10 * T**2 * d**3) + 1.5e-8 * m**2 + 1.1e-11 * m**3
        return Cost(6e-4 + recursion + gaps, 320 * T * d**2 + 24 * m * (T * d + 2 * m))

    def largest_matrix(self) -> int:
        return max(self.stations, self.gaps)

    def sites_at_once(self, days: int) -> float:
        return 2**20 / (self.days * max(4 * self.stations, self.gaps, days))


class ToeplitzFactor(FullTableFactor, StationaryFactor):
    def __init__(self, solver: Toeplitz, K: np.ndarray) -> None:
        self.T, self.d = T, d = solver.days, solver.stations
        self.gap_plan, self.length = solver.gap_plan, fft.next_fast_len(2 * T - 1, real=True)
        logdet, self.P = whittle(np.ascontiguousarray(K, float))
        checked(logdet)
        self.signs = np.repeat([1.0, -1.0], d)
        # Q is P backwards without its first block, so its spectrum follows from P's.
        spectrum = self._spectrum(self.P)
        delay = np.exp(-2j * np.pi * (np.arange(len(spectrum)) * T % self.length) / self.length)[:, None, None]
        self.left_spectrum = np.concatenate([spectrum, (spectrum.conj() - self.P[0]) * delay], axis=2)
        super().__init__(solver, logdet)

    @cached_property
    def left(self) -> np.ndarray:
        """[P, Q], as (T, d, 2d)."""
        return np.concatenate([self.P, np.concatenate([np.zeros_like(self.P[:1]), self.P[:0:-1]])], axis=2)

    @cached_property
    def right(self) -> np.ndarray:
        """[P, −Q]."""
        return self.left * self.signs

    def _spectrum(self, series: np.ndarray) -> np.ndarray:
        return fft.rfft(series, self.length, axis=0)

    def _series(self, spectrum: np.ndarray) -> np.ndarray:
        return fft.irfft(spectrum, self.length, axis=0)[: self.T]

    def _gap_block(self) -> np.ndarray:
        return precision_entries(self.left, self.right, self.gap_plan, len(self.gap_days))

    def _full_solve(self, B: np.ndarray) -> np.ndarray:
        return self._series(self.left_spectrum @ self._spectrum(self._halfway(B) * self.signs[:, None]))

    def _halfway(self, B: np.ndarray) -> np.ndarray:
        """Return L(P)′B above L(Q)′B, as (T, 2d, c)."""
        return self._series((self.left_spectrum.mT @ self._spectrum(B).conj()).conj())

    @cached_property
    def removed(self) -> np.ndarray:
        """W (gaps, T, d), with Σ⁻¹ = S⁻¹ − W′W."""
        T, d = self.T, self.d
        rows, right = np.empty((self.solver.gaps, T, d)), self.right.reshape(T * d, 2 * d).T
        # Block row t of S⁻¹ is block row t − 1, shifted, plus one product; and it is row T − 1 − t backwards.
        window = np.zeros((d, 2 * T, d))
        for t in range(np.minimum(self.gap_days, T - 1 - self.gap_days).max(initial=-1) + 1):
            block_row = window[:, T - t : 2 * T - t]
            block_row += (self.left[t] @ right).reshape(d, T, d)
            for day, direction in ((t, 1), (T - 1 - t, -1)):
                here = self.gap_days == day
                rows[here] = block_row[self.gap_stations[here], ::direction]
        if self.solver.gaps:
            flat = rows.reshape(len(rows), -1).T
            blas.dtrsm(1.0, self.gap_factor, flat, side=1, lower=1, trans_a=1, overwrite_b=1)
        return rows

    @cached_property
    def removed_spectrum(self) -> np.ndarray:
        return np.ascontiguousarray(self._spectrum(self.removed.swapaxes(0, 1)))

    def pullback(self, B: np.ndarray, d_logdet: float, d_gram: np.ndarray) -> list[np.ndarray]:
        A = self.solve(B)
        # K[l] collects block diagonals l and −l of the derivative in S. Their sums are cross-correlations.
        remaining = (self.T - np.arange(self.T))[:, None, None]
        inverse = self._spectrum(remaining * self.right) @ self.left_spectrum.conj().mT
        if self.solver.gaps:
            half = self._spectrum(self._through_generator()) @ self.left_spectrum[..., : self.d].conj().mT
            inverse -= (half + half.conj().mT) / 2
        spectrum = self._spectrum(A)
        sums = self._series(d_logdet * inverse - spectrum @ d_gram @ spectrum.conj().mT)
        d_K = sums + sums.mT
        d_K[0] /= 2
        return [2 * A @ d_gram, d_K]

    def _through_generator(self) -> np.ndarray:
        """Return Z, for which the derivative of log|M| in S is −ZP′. That spares forming `removed`.

        M depends on S only through X = P P₀′, the first block column of S⁻¹, and dX = −S⁻¹ dS X. The correction
        to the first block is for the factor X₀⁻¹ in S⁻¹ = L(X) X₀⁻¹ L(X)′ − ….
        """
        weights = 2 * lapack.dpotri(self.gap_factor, lower=True)[0]
        weights[np.diag_indices_from(weights)] /= 2
        d_P = entries_pullback(self.right, self.gap_plan, weights)
        d_P[0] -= np.linalg.solve(self.P[0].T, inner(self.P, d_P) / 2)
        return self._full_solve(d_P)

    def precision(self, station: int) -> np.ndarray:
        block = _accumulate_diagonals(self.left[:, station] @ self.right[:, station].T)
        removed, present = np.ascontiguousarray(self.removed[..., station]), self.solver.observed[:, station]
        return (block - removed.T @ removed) * np.outer(present, present)

    def explained(self, cross: np.ndarray, days: np.ndarray, joint: bool) -> np.ndarray:
        """Use that moving a site one day later changes its projection on the table by one innovation at each end.

        With c[t] the site's covariances on day t, E[t, u] = c[t]′S⁻¹c[u] and b[t] = P′c[t],
        E[t+1, u+1] = E[t, u] + b[t+1]·b[u+1] − b[T−1−t]·b[T−1−u].
        """
        if len(days) <= _FEW_DAYS:
            return self._explained_day_by_day(cross, days, joint)
        first = cross.transpose(1, 2, 0)
        symmetric = even_spectrum(first, self.length)
        b = self._series(self.left_spectrum[..., : self.d].mT @ symmetric).transpose(2, 0, 1)
        edge = self._series((self._spectrum(self._full_solve(first)) * symmetric).sum(1)).T
        lost = self._series(self.removed_spectrum @ symmetric)[days]
        if not joint:
            squares = (b**2).sum(2)
            steps = np.concatenate([edge[:, :1], squares[:, 1:] - squares[:, :0:-1]], 1)
            return steps.cumsum(1)[:, days] - np.einsum("tms,tms->st", lost, lost)
        b, lost = np.ascontiguousarray(b), np.ascontiguousarray(lost.transpose(2, 0, 1))
        steps = b @ b.mT
        steps[:, 1:, 1:] -= steps[:, :0:-1, :0:-1].copy()
        steps[:, 0], steps[:, :, 0] = edge, edge
        return _accumulate_diagonals(steps)[:, days[:, None], days] - lost @ lost.mT

    def _explained_day_by_day(self, cross: np.ndarray, days: np.ndarray, joint: bool) -> np.ndarray:
        columns = shifted(cross, days).reshape(self.T, self.d, -1)
        lost = self.removed.reshape(-1, self.T * self.d) @ columns.reshape(self.T * self.d, -1)
        parts = np.concatenate([self._halfway(columns).reshape(-1, lost.shape[1]), lost])
        parts = parts.reshape(len(parts), len(cross), len(days))
        signs = np.concatenate([np.tile(self.signs, self.T), -np.ones(len(lost))])
        if joint:
            return np.einsum("k,ksa,ksb->sab", signs, parts, parts)
        return np.tensordot(signs, parts**2, 1)


def even_spectrum(by_lag: np.ndarray, length: int) -> np.ndarray:
    """Return the real spectrum of a series given at lags 0, 1, … on axis 0, and the same at negative lags."""
    return 2 * fft.rfft(by_lag, length, axis=0).real - by_lag[0]


def _accumulate_diagonals(steps: np.ndarray) -> np.ndarray:
    for t in range(1, steps.shape[-1]):
        steps[..., t, 1:] += steps[..., t - 1, :-1]
    return steps
