"""Any stationary covariance, by one Cholesky factorisation: for small tables, and those that are mostly gaps."""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from airkrige.models.ops.solver import Cost, StationaryFactor, StationarySolver, checked, shifted


class Dense(StationarySolver):
    name = "dense"

    @cached_property
    def lookup(self) -> np.ndarray:
        """The place in the flattened K of each entry of Σ."""
        days, stations = np.nonzero(self.observed)
        return (np.abs(days[:, None] - days) * self.stations + stations[:, None]) * self.stations + stations

    def factor(self, *inputs: np.ndarray) -> "DenseFactor":
        return DenseFactor(self, *inputs)

    def cost(self) -> Cost:
        n, entries = float(self.readings), self.days * self.stations**2
        return Cost(1e-4 + 8e-9 * n**2 + 8e-12 * n**3 + 1.5e-8 * entries, 40 * n**2 + 96.0 * entries)

    def largest_matrix(self) -> int:
        return self.readings

    def sites_at_once(self, days: int) -> float:
        return 2**22 / (self.observed.size * days)


class DenseFactor(StationaryFactor):
    solver: Dense

    def __init__(self, solver: Dense, K: np.ndarray) -> None:
        self.solver, self.shape = solver, K.shape
        # The transpose is the same matrix, in the order that LAPACK can overwrite.
        self.L = cholesky(K.ravel().take(solver.lookup).T, lower=True, overwrite_a=True, check_finite=False)
        self.logdet = checked(2 * np.log(self.L.diagonal()).sum())

    @cached_property
    def inverse(self) -> np.ndarray:
        lower = lapack.dpotri(self.L, lower=True)[0]
        return lower + np.tril(lower, -1).T

    def gram(self, B: np.ndarray) -> tuple[float, np.ndarray]:
        white = solve_triangular(self.L, B[self.solver.observed], lower=True, check_finite=False)
        return self.logdet, white.T @ white

    def solve(self, B: np.ndarray) -> np.ndarray:
        solved = np.zeros(B.shape)
        solved[self.solver.observed] = cho_solve((self.L, True), B[self.solver.observed], check_finite=False)
        return solved

    def pullback(self, B: np.ndarray, d_logdet: float, d_gram: np.ndarray) -> list[np.ndarray]:
        A, observed = self.solve(B), self.solver.observed
        weighted = A @ d_gram
        d_sigma = d_logdet * self.inverse
        d_sigma -= weighted[observed] @ A[observed].T
        d_K = np.bincount(self.solver.lookup.ravel(), d_sigma.ravel(), int(np.prod(self.shape)))
        return [2 * weighted, d_K.reshape(self.shape)]

    def precision(self, station: int) -> np.ndarray:
        (days, owners), block = np.nonzero(self.solver.observed), np.zeros((self.solver.days, self.solver.days))
        own = owners == station
        block[np.ix_(days[own], days[own])] = self.inverse[np.ix_(own, own)]
        return block

    def explained(self, cross: np.ndarray, days: np.ndarray, joint: bool) -> np.ndarray:
        columns = shifted(cross, days)[self.solver.observed].reshape(len(self.L), -1)
        white = solve_triangular(self.L, columns, lower=True, check_finite=False).T.reshape(len(cross), len(days), -1)
        return white @ white.mT if joint else (white**2).sum(2)
