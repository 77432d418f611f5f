"""What every way of kriging offers: the Gaussian distribution of the true value at new sites, and leaving out.

Coefficients with normal priors are integrated out here too, so only the covariance's parameters are mixed over
by simulation.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from airkrige.base.threads import spare_map
from airkrige.models.covariance.parameters import NOISE
from airkrige.models.covariance.terms import Covariance, Values
from airkrige.models.ops.arrays import root
from airkrige.models.ops.evidence import evidence
from airkrige.models.ops.matrices import cholesky, inverted
from airkrige.models.ops.solver import Chunk, checked

Joint = Literal["time", "space", "both", "common"]


class Sites(NamedTuple):
    """S sites on D days. `same` (S, d) marks the fitted station that a site is, and `days` index the time axis."""

    positions: np.ndarray
    same: np.ndarray
    days: np.ndarray
    X: np.ndarray

    def part(self, which: slice) -> "Sites":
        """Return some of the sites."""
        return Sites(self.positions[which], self.same[which], self.days, self.X[:, which])


class Conditional(ABC):
    """The distribution given stations at `positions`, whose covariance at the parameters' `values` is in `factor`.

    `B` holds the columns [z − Xm, Xs] of `ops.evidence`, for the coefficients' `prior` (m, s). If the stations are
    part of a network, the coefficients are learnt from `whole_gram`, which is B′Σ⁻¹B over all of it. The static methods
    answer before one is made. Their `solver` and `factor` are those that `structure.METHODS` pairs with the class.
    """

    def __init__(
        self,
        covariance: Covariance,
        positions: np.ndarray,
        values: Values,
        factor: Any,
        B: np.ndarray,
        prior: np.ndarray,
        whole_gram: np.ndarray | None = None,
    ) -> None:
        self.covariance, self.positions, self.values, self.prior = covariance, positions, values, prior
        self.factor, self.solver, self.noise = factor, factor.solver, float(values[NOISE.name])
        self._whole_gram = whole_gram
        self._condition(B)

    @abstractmethod
    def _condition(self, B: np.ndarray) -> None:
        """Solve for the readings, and call `_learn_trend`."""

    @staticmethod
    @abstractmethod
    def suits(covariance: Covariance) -> bool:
        """Return whether this is a way to krige with the covariance."""

    @staticmethod
    @abstractmethod
    def memory(solver: Any, columns: int) -> float:
        """Estimate the bytes that one of these holds, not counting draws."""

    @staticmethod
    def leave_out(
        factor: Any,
        B: np.ndarray,
        sites: Sequence[np.ndarray],
        elsewhere: np.ndarray,
        excess: np.ndarray,
        n: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, ...]:
        """Predict each site's stations from the others. Return what `_left_out` does, for all those stations.

        `elsewhere` is B′Σ⁻¹B for the rest of a larger network, which also informs the coefficients. `excess` (T, d) is
        the noise that the factor has at a cell beyond the model's, which the results do not have.
        """
        gram, of_site = factor.by_site(B, sites)
        gram[: len(elsewhere), : len(elsewhere)] += elsewhere
        excess, rngs = np.where(factor.solver.observed, excess, np.nan), rng.spawn(len(sites))

        def at_site(k: int) -> tuple[np.ndarray, ...]:
            solved, chunks = of_site(k)
            return _left_out(solved, chunks, excess[:, sites[k]], gram, n, rngs[k])

        found = spare_map(at_site, range(len(sites)))
        # With the station first in memory, each site's draws are copied as one block.
        return tuple(np.moveaxis(np.concatenate(each), 0, -1) for each in zip(*found, strict=True))

    def distance(self, places: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """Return the km from places to `others`, by default the stations, as the covariance sees them."""
        return self.covariance.distance(self.values, places, self.positions if others is None else others)

    def white(self, n: int, rng: np.random.Generator, given: np.ndarray | None = None) -> np.ndarray:
        """Return n rows that turn the columns of `mixing` or `trend` into a draw: 1, then standard normal numbers."""
        return np.column_stack([np.ones(n), rng.standard_normal((n, len(self.mixing) - 1)) if given is None else given])

    def _learn_trend(self, gram: np.ndarray) -> None:
        """Set `mixing` and `trend`, for which B @ mixing and X @ trend are the residual and the trend.

        The first column of each is at the coefficients' posterior mean, and the rest multiply independent
        standard normal variables.
        """
        found, (mean, spread) = evidence(0.0, gram if self._whole_gram is None else self._whole_gram, 0), self.prior
        whitened = np.column_stack([found.mean, found.root])
        self.mixing = np.vstack([np.eye(1, len(gram)), -whitened])
        self.trend = spread[:, None] * whitened
        self.trend[:, 0] += mean

    @abstractmethod
    def moments(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance, each (D, S)."""

    @abstractmethod
    def sample(
        self, sites: Sites, n: int, joint: Joint, rng: np.random.Generator, white: np.ndarray | None = None
    ) -> np.ndarray:
        """Return (n, D, S) draws, joint in time at each site, in space on each day, or in both.

        Nothing is promised of the dependence that is not asked for. "common" is joint in time, with common random
        numbers at all sites. A site's draws then change smoothly with its place, whichever other sites are drawn.
        Draws that are joint in time can share their coefficients, through the (n, k) standard normal numbers `white`.
        """


def _left_out(
    solved: np.ndarray, chunks: list[Chunk], excess: np.ndarray, gram: np.ndarray, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Return each of a site's stations' errors given other sites, their variances, that of their mean, and n draws.

    Their covariance is the inverse of the site's block of Σ⁻¹. Its Cholesky factor R has the same chunks, with V
    for `before`, so one pass forwards gives R⁻¹ times the `solved` columns, and one backwards gives R′⁻¹ times those.
    All is exact, except that a draw at a cell with `excess` is tied to earlier chunks only through the coefficients
    and the site's other cells. `excess` (T, station) is NaN at gaps.
    """
    (T, m), counted, gaps, excess = excess.shape, excess == 0, np.isnan(excess).ravel(), np.nan_to_num(excess).ravel()
    means = (counted / np.maximum(counted.sum(0), 1))[..., None] * np.eye(m)
    columns = np.concatenate([means, solved], 2).reshape(T * m, -1)
    M, carried, stop, passed = np.zeros((0, 0)), np.zeros((0, columns.shape[1])), 0, []
    for block, before, after, transition in chunks:
        days, known = slice(stop, stop := stop + len(block)), after @ M
        block = np.array((block - known @ after.T if len(M) else block).T, order="C")
        block.flat[:: len(block) + 1] += gaps[days]
        checked(cholesky(block))
        inverse = inverted(block.T)
        V, columns[days] = inverse @ (before - known @ transition.T), inverse @ (columns[days] - after @ carried)
        M, carried = transition @ M @ transition.T + V.T @ V, transition @ carried + V.T @ columns[days]
        passed.append((days, inverse, V, after, transition))
    level, white = columns[:, :m], columns[:, m:]
    # The coefficients are learnt again without the site. The columns become the errors, their spread, and draws.
    trend = evidence(0.0, gram - white.T @ white, 0)
    spread = white[:, 1:] @ trend.root
    columns = np.column_stack([white @ np.r_[1, -trend.mean], spread, np.zeros((len(white), n))])
    carried, variance, known = np.zeros((0, columns.shape[1])), -excess, 1 + spread.shape[1]
    for days, inverse, V, after, transition in passed[::-1]:
        own, J, H = columns[days], inverse.T @ V, inverse @ after
        own[:, :known] = inverse.T @ own[:, :known]
        if n:
            lower = root(inverse.T @ inverse - np.diag(excess[days])) if excess[days].any() else inverse.T
            own[:, known:] = lower @ rng.standard_normal((len(own), n))
        own -= J @ carried
        variance[days] += np.einsum("ij,ij->j", inverse, inverse) + (J @ M * J).sum(1)
        onward = transition.T - after.T @ J
        M, carried = onward @ M @ onward.T + H.T @ H, transition.T @ carried + after.T @ own
    errors, from_trend, draws = np.split(columns, [1, known], 1)
    draws += from_trend @ rng.standard_normal((known - 1, n))
    variance, of_mean = variance + (from_trend**2).sum(1), (level**2).sum(0) + ((level.T @ spread) ** 2).sum(1)
    return errors.reshape(T, m).T, variance.reshape(T, m).T, of_mean, draws.reshape(T, m, n).transpose(1, 2, 0)
