"""Exact removal of gaps from a solver that needs a full table.

S is the covariance of all T·d cells, m are the gaps, and M = (S⁻¹)ₘₘ. Then log|Σ| = log|S| + log|M|, and
Σ⁻¹, padded with zeros, is S⁻¹ − (S⁻¹)·ₘ M⁻¹ (S⁻¹)ₘ·.
"""

from abc import abstractmethod

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from airkrige.models.ops.solver import Factor, Solver, checked, inner


class FullTableFactor(Factor):
    """A factor of Σ, built from products with S⁻¹. Gaps are ordered by station, then by day."""

    def __init__(self, solver: Solver, full_logdet: float) -> None:
        self.solver = solver
        self.gap_stations, self.gap_days = np.nonzero(~solver.observed.T)
        self.gap_factor = cholesky(self._gap_block(), lower=True, overwrite_a=True, check_finite=False)
        self.logdet = checked(full_logdet + 2 * np.log(self.gap_factor.diagonal()).sum())

    @abstractmethod
    def _gap_block(self) -> np.ndarray:
        """Return M; only its lower triangle is read."""

    @abstractmethod
    def _full_solve(self, B: np.ndarray) -> np.ndarray:
        """Return S⁻¹B."""

    def _whiten(self, at_gaps: np.ndarray) -> np.ndarray:
        """Divide by the Cholesky factor of M."""
        return solve_triangular(self.gap_factor, at_gaps, lower=True, check_finite=False)

    def gram(self, B: np.ndarray) -> tuple[float, np.ndarray]:
        B = self.solver.masked(B)
        solved = self._full_solve(B)
        removed = self._whiten(solved[self.gap_days, self.gap_stations])
        return self.logdet, inner(B, solved) - removed.T @ removed

    def solve(self, B: np.ndarray) -> np.ndarray:
        B = self.solver.masked(B)
        if self.solver.gaps:
            at_gaps = self._full_solve(B)[self.gap_days, self.gap_stations]
            B[self.gap_days, self.gap_stations] = -cho_solve((self.gap_factor, True), at_gaps, check_finite=False)
        return self.solver.masked(self._full_solve(B))
