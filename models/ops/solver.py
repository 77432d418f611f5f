"""The contract that every solver keeps.

Σ is the covariance of the observed cells of a (T, d) table of days by stations. Columns B have shape (T, d, c),
and their entries at gaps are ignored. Σ⁻¹B is returned in that shape too, with zeros at the gaps.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np


class Cost(NamedTuple):
    """A rough, repeatable estimate for one likelihood: seconds on one current core, and bytes with its gradient."""

    seconds: float
    memory: float


class Chunk(NamedTuple):
    """Consecutive steps of one site's block of Σ⁻¹. The lower triangle of `block` is theirs with one another.

    Each step has a row for each of the site's stations.
    With an earlier chunk j, the entries of chunk k are `after`[k] `transition`[k−1] … `transition`[j+1] `before`[j]′.
    The first chunk's `after` and the last one's `before` have no columns. All are zero at the gaps.
    """

    block: np.ndarray
    before: np.ndarray
    after: np.ndarray
    transition: np.ndarray


BySite = tuple[np.ndarray, Callable[[int], tuple[np.ndarray, list[Chunk]]]]


class Factor(ABC):
    """Σ at fixed inputs, ready to solve with. It or its methods raise `LinAlgError` if Σ is not positive definite."""

    solver: "Solver"

    @abstractmethod
    def gram(self, B: np.ndarray) -> tuple[float, np.ndarray]:
        """Return log|Σ| and B′Σ⁻¹B."""

    @abstractmethod
    def solve(self, B: np.ndarray) -> np.ndarray:
        """Return Σ⁻¹B."""

    @abstractmethod
    def pullback(self, B: np.ndarray, d_logdet: float, d_gram: np.ndarray) -> list[np.ndarray]:
        """Return the derivatives in B and in each input, given those in the results of `gram`.

        `d_gram` is symmetric. With A = Σ⁻¹B, the derivative in Σ is d_logdet Σ⁻¹ − A d_gram A′, and in B it is
        2 A d_gram. A symmetric input gets a symmetric derivative.
        """


class KrigingFactor(Factor):
    """A factor that also gives the parts of Σ⁻¹ with which readings are left out."""

    @abstractmethod
    def by_site(self, B: np.ndarray, sites: Sequence[np.ndarray]) -> BySite:
        """Return B′Σ⁻¹B, and a function that gives Σ⁻¹B at the stations of the k-th site, and its chunks.

        A part of Σ may be left out of it and added to B instead, as columns with standard normal coefficients.
        """

    @abstractmethod
    def solve_with_diagonal(self, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Σ⁻¹B, and the diagonal of Σ⁻¹ as (T, d)."""


class StationaryFactor(KrigingFactor):
    """A factor that kriges with any stationary covariance."""

    @abstractmethod
    def precision(self, station: int) -> np.ndarray:
        """Return a station's (T, T) block of Σ⁻¹, with zeros at its gaps."""

    def by_site(self, B: np.ndarray, sites: Sequence[np.ndarray]) -> BySite:
        """Each site must have one station."""
        solved, none = self.solve(B), np.empty((len(B), 0))
        return inner(B, solved), lambda k: (
            solved[:, sites[k]],
            [Chunk(self.precision(*sites[k]), none, none, none[:0])],
        )

    def solve_with_diagonal(self, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.solve(B), np.column_stack([self.precision(each).diagonal().copy() for each in range(B.shape[1])])

    @abstractmethod
    def explained(self, cross: np.ndarray, days: np.ndarray, joint: bool) -> np.ndarray:
        """Return c′Σ⁻¹c, the covariance at new sites that the readings account for.

        `cross` (sites, T, d) is each site's covariance with the stations at each lag. The result is
        (sites, days, days) if `joint`, and otherwise its diagonals.
        """


class Solver(ABC):
    """A way to factorise Σ for one pattern of gaps."""

    name: str
    # The number of arrays that `factor` takes.
    input_count = 1
    # A gradient takes about as long as this many likelihoods.
    gradient_cost = 3.0

    def __init__(self, observed: np.ndarray) -> None:
        self.observed = np.ascontiguousarray(observed, dtype=bool)
        self.days, self.stations = self.observed.shape
        self.readings = int(self.observed.sum())
        self.gaps = self.observed.size - self.readings
        # Once it has freed a block this large, glibc keeps smaller ones for reuse. Otherwise it would return a
        # factor's memory to the system after each likelihood, and mapping it again costs a tenth of a likelihood.
        np.empty(30_000_000, np.uint8)

    @abstractmethod
    def factor(self, *inputs: np.ndarray) -> Factor:
        """Factorise Σ, given the arrays that define it."""

    @abstractmethod
    def cost(self) -> Cost:
        """Estimate the cost of `factor` and `gram` without allocating for them."""

    @abstractmethod
    def largest_matrix(self) -> int:
        """Return the order of the largest matrix that is factorised."""

    def input_size(self) -> int:
        """Return roughly how many numbers the inputs hold."""
        return self.input_count * self.stations**2

    def masked(self, B: np.ndarray) -> np.ndarray:
        """Return B with zeros at the gaps."""
        return np.where(self.observed[..., None], B, 0.0)


class StationarySolver(Solver):
    """Takes K (T, d, d), the symmetric covariance at each lag, noise included, and makes a `StationaryFactor`."""

    def input_size(self) -> int:
        return self.days * self.stations**2

    @abstractmethod
    def sites_at_once(self, days: int) -> float:
        """Return how many sites `explained` may take in one call, so that its arrays stay small."""


def checked(logdet: float) -> float:
    """Return a log-determinant, or raise if it shows that the factorisation failed."""
    if not np.isfinite(logdet):
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    return float(logdet)


def inner(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Return A′B for columns of shape (T, d, c)."""
    return A.reshape(-1, A.shape[-1]).T @ B.reshape(-1, B.shape[-1])


def shifted(cross: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Return the covariances of sites on `days` with every cell of the table, as (T, d, sites, days)."""
    lags = np.abs(np.arange(cross.shape[1])[:, None] - days)
    return np.ascontiguousarray(cross[:, lags].transpose(1, 3, 0, 2))
