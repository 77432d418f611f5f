"""Prediction for any stationary covariance, from its block Toeplitz or dense factor."""

import numpy as np
from scipy import fft
from scipy.spatial.distance import cdist

from airkrige.inference.budget import require_memory
from airkrige.inference.conditional import Conditional, Joint, Sites, pieces
from airkrige.models.covariance import Values
from airkrige.models.ops.solver import inner
from airkrige.models.ops.stationary import StationaryFactor, shifted
from airkrige.models.ops.toeplitz import even_spectrum
from airkrige.models.simulate import root
from airkrige.models.structure import Structure


class General(Conditional):
    def __init__(self, structure: Structure, values: Values, B: np.ndarray, prior: np.ndarray) -> None:
        super().__init__(structure, values, B, prior)
        factor = structure.factor(values)
        assert isinstance(factor, StationaryFactor)
        self.factor, self.solver = factor, structure.solver
        self.solved = factor.solve(B)
        self.gram = inner(B, self.solved)
        self._learn_trend(self.gram)
        self.lags = np.arange(float(self.solver.days))
        self.length = fft.next_fast_len(2 * self.solver.days - 1, real=True)
        self.spectrum = fft.rfft(self.solved @ self.mixing, self.length, axis=0)

    def _cross(self, sites: Sites) -> np.ndarray:
        """Return the sites' covariance with the stations, as (S, lag, d)."""
        distance = cdist(sites.positions, self.structure.positions)
        return self.structure.covariance(self.values, distance[:, None], self.lags[:, None], sites.same[:, None])

    def _columns(self, sites: Sites, cross: np.ndarray) -> np.ndarray:
        """Return (D, S, 1 + k): the mean, then its response to each standard normal behind the coefficients."""
        by_frequency = even_spectrum(cross.swapaxes(0, 1), self.length) @ self.spectrum.view(float)
        return sites.X @ self.trend + fft.irfft(by_frequency.view(complex), self.length, axis=0)[sites.days]

    def _parts(self, sites: Sites) -> list[slice]:
        solver, days = self.solver, len(sites.days)
        if solver.name == "dense":
            return pieces(len(sites.positions), 2**22 / (solver.observed.size * days))
        return pieces(len(sites.positions), 2**20 / (solver.days * max(4 * solver.stations, solver.gaps, days)))

    def moments(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = np.empty((2, *sites.X.shape[:2]))
        for part in self._parts(sites):
            cross = self._cross(sites.part(part))
            columns = self._columns(sites.part(part), cross)
            mean[:, part] = columns[..., 0]
            variance[:, part] = (columns[..., 1:] ** 2).sum(2) - self.factor.explained(cross, sites.days, False).T
        return mean, np.maximum(variance + self.structure.covariance.variance(self.values), 0)

    def sample(self, sites: Sites, n: int, joint: Joint, rng: np.random.Generator) -> np.ndarray:
        if joint == "both":
            return self._sample_together(sites, n, rng)
        if joint == "space":
            days = [sites._replace(days=sites.days[day], X=sites.X[day]) for day in pieces(len(sites.days), 1)]
            return np.concatenate([self._sample_together(day, n, rng) for day in days], axis=1)
        lags = np.abs(sites.days[:, None] - sites.days).astype(float)
        own = self.structure.covariance(self.values, np.zeros(()), lags, np.ones((), bool))
        draws = np.empty((n, *sites.X.shape[:2]))
        for part in self._parts(sites):
            cross = self._cross(sites.part(part))
            spread = root(own - self.factor.explained(cross, sites.days, True))
            draws[..., part] = (spread @ rng.standard_normal((*spread.shape[:2], n))).T
            draws[..., part] += self._sample_mean(self._columns(sites.part(part), cross), n, rng)
        return draws

    def _sample_mean(self, columns: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
        white = np.column_stack([np.ones(n), rng.standard_normal((n, columns.shape[2] - 1))])
        return np.tensordot(white, columns, (1, 2))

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
        distance, same = cdist(sites.positions, sites.positions), np.eye(count, dtype=bool)
        lags = np.abs(sites.days[:, None] - sites.days).astype(float)
        own = self.structure.covariance(self.values, distance[:, None, :, None], lags[:, None], same[:, None, :, None])
        draws = root(own.reshape(cells, cells) - inner(columns, solved)) @ rng.standard_normal((cells, n))
        return draws.reshape(count, days, n).T + self._sample_mean(self._columns(sites, cross), n, rng)
