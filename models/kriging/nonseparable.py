"""Prediction for any stationary covariance, from its block Toeplitz or dense factor."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from airkrige.base.machine import require_memory
from airkrige.models.covariance.terms import Covariance
from airkrige.models.kriging.conditional import Conditional, Joint, Sites
from airkrige.models.ops.arrays import pieces, root
from airkrige.models.ops.solver import StationaryFactor, StationarySolver, inner, shifted
from airkrige.models.ops.toeplitz.generators import even_spectrum

# Covariances are replaced by a low-rank form only if none of them changes by more than this share of the variance.
_COMPRESSION_ERROR = 1e-11
# The recursion that gives a site's variance on every day costs about as much as this many solves.
_ALL_DAYS = 4


class Nonseparable(Conditional):
    factor: StationaryFactor
    solver: StationarySolver

    def _condition(self, B: np.ndarray) -> None:
        self.solved = self.factor.solve(B)
        self._learn_trend(inner(B, self.solved))
        self.lags = np.arange(float(self.solver.days))
        self.length = fft.next_fast_len(2 * self.solver.days - 1, real=True)
        self.spectrum = fft.rfft(self.solved @ self.mixing, self.length, axis=0)

    @staticmethod
    def suits(covariance: Covariance) -> bool:
        return not covariance.separable

    @staticmethod
    def memory(solver: StationarySolver, columns: int) -> float:
        return solver.cost().memory

    def _cross(self, sites: Sites) -> np.ndarray:
        """Return the sites' covariance with the stations, as (S, lag, d)."""
        distance = self.distance(sites.positions)
        return self.covariance(self.values, distance[:, None], self.lags[:, None], sites.same[:, None])

    def _columns(self, sites: Sites, cross: np.ndarray) -> np.ndarray:
        """Return (D, S, 1 + k): the mean, then its response to each standard normal behind the coefficients."""
        by_frequency = even_spectrum(cross.swapaxes(0, 1), self.length) @ self.spectrum.view(float)
        return sites.X @ self.trend + fft.irfft(by_frequency.view(complex), self.length, axis=0)[sites.days]

    def _parts(self, sites: Sites) -> list[slice]:
        return pieces(len(sites.positions), self.solver.sites_at_once(len(sites.days)))

    def _compress(self, sites: Sites, solves: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Return U (lag, r) and a (S, r·d) with `_cross` = U a, or None unless that halves a day's `solves`.

        At any distance, the decay with the lag is a mix of the same few curves, so r·d solves serve all sites.
        """
        count, stations = len(sites.positions), self.solver.stations
        if solves < 4 * stations:
            return None
        distance = self.distance(sites.positions)
        probes = np.quantile(distance, np.r_[0, np.geomspace(1e-5, 0.02, 16), np.linspace(0.02, 1, 48)])
        probes, same = np.r_[distance[sites.same], probes], np.arange(sites.same.sum() + len(probes)) < sites.same.sum()
        curves = self.covariance(self.values, probes, self.lags[:, None], same)
        allowed = _COMPRESSION_ERROR * self.covariance.variance(self.values)
        U, sizes, _ = np.linalg.svd(curves, full_matrices=False)
        U = U[:, : max(1, (sizes > allowed / 10).sum())]
        if solves < 2 * U.shape[1] * stations:
            return None
        a = np.empty((count, U.shape[1], stations))
        for part in pieces(count, 2**17 / self.solver.observed.size):
            cross = self._cross(sites.part(part))
            a[part] = U.T @ cross
            if not np.abs(cross - U @ a[part]).max() <= allowed:
                return None
        return U, a.reshape(count, -1)

    def _compressed_days(self, sites: Sites, U: np.ndarray, a: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each day's `_columns`, and the g for which g a′ is the covariance that the readings explain."""
        T, d = self.solver.observed.shape
        residual = self.solved @ self.mixing
        for day, X in zip(sites.days, sites.X, strict=True):
            curves = U[np.abs(np.arange(T) - day)]
            solved = [self.factor.solve(curve[:, None, None] * np.eye(d)) for curve in curves.T]
            gram = np.hstack([np.tensordot(curves, each, (0, 0)).reshape(-1, d) for each in solved])
            yield X @ self.trend + a @ np.tensordot(curves, residual, (0, 0)).reshape(len(gram), -1), a @ gram

    def moments(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        days, count = sites.X.shape[:2]
        mean, variance = np.empty((2, days, count))
        if compressed := self._compress(sites, count * min(days, _ALL_DAYS) // days):
            for day, (columns, g) in enumerate(self._compressed_days(sites, *compressed)):
                mean[day], variance[day] = columns[:, 0], (columns[:, 1:] ** 2).sum(1) - (g * compressed[1]).sum(1)
        else:
            for part in self._parts(sites):
                cross = self._cross(sites.part(part))
                columns = self._columns(sites.part(part), cross)
                mean[:, part] = columns[..., 0]
                variance[:, part] = (columns[..., 1:] ** 2).sum(2) - self.factor.explained(cross, sites.days, False).T
        return mean, np.maximum(variance + self.covariance.variance(self.values), 0)

    def sample(
        self, sites: Sites, n: int, joint: Joint, rng: np.random.Generator, white: np.ndarray | None = None
    ) -> np.ndarray:
        if joint == "both":
            return self._sample_together(sites, n, rng)
        if joint == "space":
            return self._sample_by_day(sites, n, rng)
        lags = np.abs(sites.days[:, None] - sites.days).astype(float)
        own = self.covariance(self.values, np.zeros(()), lags, np.ones((), bool))
        draws = np.empty((n, *sites.X.shape[:2]))
        shared, coefficients = rng.standard_normal((len(lags), n)), self.white(n, rng, white)
        for part in self._parts(sites):
            cross = self._cross(sites.part(part))
            spread = root(own - self.factor.explained(cross, sites.days, True))
            draws[..., part] = (
                spread @ (shared if joint == "common" else rng.standard_normal((*spread.shape[:2], n)))
            ).T
            draws[..., part] += np.tensordot(coefficients, self._columns(sites.part(part), cross), (1, 2))
        return draws

    def _sample_by_day(self, sites: Sites, n: int, rng: np.random.Generator) -> np.ndarray:
        count = len(sites.positions)
        require_memory(48.0 * count**2, f"Drawing jointly at {count:,} sites", "Use fewer sites or a coarser grid.")
        if not (compressed := self._compress(sites, count)):
            days = [sites._replace(days=sites.days[day], X=sites.X[day]) for day in pieces(len(sites.days), 1)]
            return np.concatenate([self._sample_together(day, n, rng) for day in days], axis=1)
        distance = self.distance(sites.positions, sites.positions)
        own = self.covariance(self.values, distance, np.zeros(()), np.eye(count, dtype=bool))
        draws = np.empty((n, len(sites.days), count))
        for day, (columns, g) in enumerate(self._compressed_days(sites, *compressed)):
            spread = root(own - g @ compressed[1].T)
            draws[:, day] = self.white(n, rng) @ columns.T + rng.standard_normal((n, count)) @ spread.T
        return draws

    def _sample_together(self, sites: Sites, n: int, rng: np.random.Generator) -> np.ndarray:
        """Draw from the dense covariance of all the cells asked for."""
        days, count = sites.X.shape[:2]
        cells = days * count
        require_memory(
            8.0 * cells * (6 * cells + 4 * self.solver.observed.size),
            f"Drawing jointly at {count:,} sites on {days:,} days with this covariance",
            "Use fewer sites or days, or a separable model such as C or D.",
        )
        cross = self._cross(sites)
        columns = shifted(cross, sites.days).reshape(*self.solver.observed.shape, cells)
        solved = np.concatenate([self.factor.solve(columns[..., part]) for part in pieces(cells, 64)], axis=2)
        distance, same = self.distance(sites.positions, sites.positions), np.eye(count, dtype=bool)
        lags = np.abs(sites.days[:, None] - sites.days).astype(float)
        own = self.covariance(self.values, distance[:, None, :, None], lags[:, None], same[:, None, :, None])
        draws = root(own.reshape(cells, cells) - inner(columns, solved)) @ rng.standard_normal((cells, n))
        return draws.reshape(count, days, n).T + np.tensordot(self.white(n, rng), self._columns(sites, cross), (1, 2))
