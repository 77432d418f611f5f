"""One separable term plus noise: S = Kt ⊗ Ks + noise·I, diagonalised factor by factor.

Kt = U diag(p) U′ and Ks = V diag(q) V′, so S has eigenvalues λ[a, b] = p[a] q[b] + noise. The derivatives are
formed in that basis; none passes through the eigendecomposition, whose own derivative fails on repeated values.
"""

import numpy as np
from scipy.linalg import eigh

from airkrige.models.ops.gaps import FullTableFactor
from airkrige.models.ops.solver import Cost, Factor, Solver, checked

# Gaps are pulled back this many table cells at a time, to bound memory.
_CELLS_AT_ONCE = 2**21


class Kronecker(Solver):
    """Takes Kt (T, T), Ks (d, d) and the noise variance."""

    name = "kronecker"
    input_count = 3

    def factor(self, *inputs: np.ndarray) -> Factor:
        return KroneckerFactor(self, *inputs)

    def cost(self) -> Cost:
        T, d, m = float(self.days), float(self.stations), float(self.gaps)
        decompose = 8e-8 * (T**2 + d**2) + 2e-10 * (T**3 + d**3)
        gaps = 1.5e-9 * min(m, d) * m * T + 5e-11 * (m**2 * T + min(m, d) ** 2 * d * T) + 1.2e-11 * m**3
        return Cost(
            3e-4 + decompose + gaps + 2e-9 * T * d * (T + d), 48 * (T**2 + d**2) + 24 * m**2 + 640 * T * d + 7e7
        )

    def largest_matrix(self) -> int:
        return max(self.days, self.stations, self.gaps)


class KroneckerFactor(FullTableFactor):
    def __init__(self, solver: Kronecker, Kt: np.ndarray, Ks: np.ndarray, noise: np.ndarray) -> None:
        checked(float(Kt.sum() + Ks.sum()))
        self.p, self.U = eigh(Kt, driver="evd", check_finite=False)
        self.q, self.V = eigh(Ks, driver="evd", check_finite=False)
        with np.errstate(invalid="ignore", divide="ignore"):
            self.weights = 1 / (np.outer(self.p, self.q) + noise)
            super().__init__(solver, checked(-np.log(self.weights).sum()))

    def _gap_block(self) -> np.ndarray:
        stations, starts, which = np.unique(self.gap_stations, return_index=True, return_inverse=True)
        V, U = self.V[stations], self.U[self.gap_days]
        block = np.zeros((len(U), len(U)))
        for i, (start, stop) in enumerate(zip(starts, [*starts[1:], len(U)], strict=False)):
            spectra = (V[: i + 1] * V[i]) @ self.weights.T
            block[start:stop, :stop] = U[start:stop] @ (U[:stop] * spectra[which[:stop]]).T
        return block

    def _rotate(self, B: np.ndarray) -> np.ndarray:
        """Return the columns in the eigenbasis, as (c, T, d)."""
        return self.U.T @ (np.ascontiguousarray(B.transpose(2, 0, 1)) @ self.V)

    def _full_solve(self, B: np.ndarray) -> np.ndarray:
        return (self.U @ (self._rotate(B) * self.weights) @ self.V.T).transpose(1, 2, 0)

    def _contract(self, left: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
        """Pull the sum of outer products of `left` and `right`, (n, T, d) in the eigenbasis, back to the inputs."""
        return [
            np.tensordot(left * self.q, right, ((0, 2), (0, 2))),
            np.tensordot(left * self.p[:, None], right, ((0, 1), (0, 1))),
            np.asarray(np.vdot(left, right)),
        ]

    def pullback(self, B: np.ndarray, d_logdet: float, d_gram: np.ndarray) -> list[np.ndarray]:
        A = self.solve(B)
        rotated = self._rotate(A)
        inverse = [np.diag(self.weights @ self.q), np.diag(self.p @ self.weights), self.weights.sum()]
        mixing = self._whiten(np.eye(self.solver.gaps))
        batch = max(1, _CELLS_AT_ONCE // self.weights.size)
        for start in range(0, len(mixing), batch):
            rows = mixing[start : start + batch]
            at_gaps = np.zeros((*self.weights.shape, len(rows)))
            at_gaps[self.gap_days, self.gap_stations] = rows.T
            removed = self._rotate(at_gaps) * self.weights
            inverse = [whole - part for whole, part in zip(inverse, self._contract(removed, removed), strict=True)]
        data = self._contract(np.tensordot(d_gram, rotated, 1), rotated)
        d_time, d_space, d_noise = (d_logdet * first - second for first, second in zip(inverse, data, strict=True))
        return [2 * A @ d_gram, self.U @ d_time @ self.U.T, self.V @ d_space @ self.V.T, d_noise]
