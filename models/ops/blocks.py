"""Independent days: Σ is block diagonal, and days with the same gaps share one factor."""

from functools import cached_property

import numpy as np

from airkrige.models.ops.matrices import cholesky, divide, divide_upper, kernel
from airkrige.models.ops.solver import Cost, Factor, Solver, checked, inner


@kernel
def _by_pattern(
    K: np.ndarray, patterns: np.ndarray, days: np.ndarray, starts: np.ndarray, B: np.ndarray, invert: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return log|Σ| and B whitened; or, if `invert`, log|Σ|, Σ⁻¹B and the sum of the blocks of Σ⁻¹."""
    logdet, c = 0.0, B.shape[2]
    out, inverse_sum = np.zeros(B.shape), np.zeros(K.shape)
    for pattern in range(len(patterns)):
        present, sharing = np.nonzero(patterns[pattern])[0], days[starts[pattern] : starts[pattern + 1]]
        p, width = len(present), len(sharing) * c
        if p == 0:
            continue
        U, right = np.empty((p, p)), np.zeros((p, width + p if invert else width))
        for i in range(p):
            for j in range(i, p):
                U[i, j] = K[present[i], present[j]]
            for n in range(len(sharing)):
                for k in range(c):
                    right[i, n * c + k] = B[sharing[n], present[i], k]
            if invert:
                right[i, width + i] = 1.0
        logdet += len(sharing) * cholesky(U)
        divide(U.T, right)
        if invert:
            divide_upper(U, right)
        for i in range(p):
            for n in range(len(sharing)):
                for k in range(c):
                    out[sharing[n], present[i], k] = right[i, n * c + k]
            if invert:
                for j in range(p):
                    inverse_sum[present[i], present[j]] += len(sharing) * right[i, width + j]
    return logdet, out, inverse_sum


class Blocks(Solver):
    """Takes K (d, d), the covariance of one day's readings, noise included."""

    name = "blocks"

    @cached_property
    def groups(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct patterns of gaps, the days sorted by pattern, and where each pattern's days start."""
        patterns, which, counts = np.unique(self.observed, axis=0, return_inverse=True, return_counts=True)
        return patterns, np.argsort(which.ravel(), kind="stable"), np.concatenate([[0], np.cumsum(counts)])

    def factor(self, *inputs: np.ndarray) -> Factor:
        return BlocksFactor(self, *inputs)

    def cost(self) -> Cost:
        sizes = self.groups[0].sum(1).astype(float)
        seconds = (3e-6 + 4e-9 * sizes**2 + 1.5e-11 * sizes**3).sum() + self.readings * (8e-8 + 8e-10 * self.stations)
        return Cost(seconds, 640.0 * self.observed.size + 64.0 * self.stations**2)

    def largest_matrix(self) -> int:
        return int(self.observed.sum(1).max())


class BlocksFactor(Factor):
    solver: Blocks

    def __init__(self, solver: Blocks, K: np.ndarray) -> None:
        self.solver, self.K = solver, np.array(K, dtype=float, order="C")

    def _run(self, B: np.ndarray, invert: bool) -> tuple[float, np.ndarray, np.ndarray]:
        logdet, out, inverse_sum = _by_pattern(self.K, *self.solver.groups, np.array(B, float, order="C"), invert)
        return checked(logdet), out, inverse_sum

    def gram(self, B: np.ndarray) -> tuple[float, np.ndarray]:
        logdet, white, _ = self._run(B, False)
        return logdet, inner(white, white)

    def solve(self, B: np.ndarray) -> np.ndarray:
        return self._run(B, True)[1]

    def pullback(self, B: np.ndarray, d_logdet: float, d_gram: np.ndarray) -> list[np.ndarray]:
        _, A, inverse_sum = self._run(B, True)
        weighted = A @ d_gram
        return [2 * weighted, d_logdet * inverse_sum - np.tensordot(weighted, A, ((0, 2), (0, 2)))]
