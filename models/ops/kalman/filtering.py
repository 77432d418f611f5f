"""A sum of fields that are each AR(1) in time, with the state integrated out by the Kalman filter.

A coefficient of 0 gives a field that is fresh each day, and 1 a field that never changes.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from airkrige.base.threads import spare_map
from airkrige.models.ops.arrays import correlated, root
from airkrige.models.ops.kalman.kernels import (
    COVARIANCES,
    DIAGONAL,
    GAINS,
    NOTHING,
    SOLUTION,
    STATES,
    backward,
    forward,
)
from airkrige.models.ops.solver import ByStation, Chunk, Cost, KrigingFactor, Solver, checked, inner

# From this many state elements on, the filter carries half of the symmetric covariance.
_HALF_FROM = 96
# A backward pass holds about this many bytes of the filter's output. Beyond it, the filter is run again piece by piece.
_STRETCH_BYTES = 1.4e8
# A station's block of Σ⁻¹ is written out for chunks of at most so many steps.
CHUNK = 400
_WHOLE_STATE = np.empty((0, 0))


class _Stretch(NamedTuple):
    """The results of `forward` and `backward` on some days. `first` is the smoother's state, which moves on."""

    days: slice
    rows: np.ndarray
    filtered: np.ndarray
    solved: np.ndarray
    diagonal: np.ndarray
    kept: np.ndarray
    first: np.ndarray


class Kalman(Solver):
    """Takes the noise variance, then for each field its stationary covariance and its coefficient.

    A field that is `shared` by all stations has one state element and a (1, 1) covariance; any other has d. Where no
    gradient is wanted, the noise may be a (T, d) table.
    """

    name = "kalman"

    def __init__(self, observed: np.ndarray, shared: Sequence[bool]) -> None:
        super().__init__(observed)
        ends = np.cumsum([1 if one else self.stations for one in shared])
        self.size, self.input_count = int(ends[-1]), 1 + 2 * len(shared)
        self.gradient_cost = 4.0 if self.size < _HALF_FROM else 12.0
        self.fields = [slice(start, stop) for start, stop in zip([0, *ends[:-1]], ends, strict=True)]
        self.index = np.stack([np.resize(np.arange(self.size)[field], self.stations) for field in self.fields], 1)

    def factor(self, *inputs: np.ndarray) -> "KalmanFactor":
        return KalmanFactor(self, *inputs)

    def cost(self) -> Cost:
        n, width = self.size, self.size + 10.0
        each = 4e-9 + 9e-11 * n if n < _HALF_FROM else 9e-9 + 3.6e-11 * n
        seconds = 1e-4 + self.readings * width * each + 4e-10 * self.days * n * width
        whole = 8 * self.days * width * (4 * n + 2 * self.stations)
        return Cost(seconds, min(whole, max(2 * _STRETCH_BYTES, 3 * whole / self.days**0.5)))

    def largest_matrix(self) -> int:
        return int(self.observed.sum(1).max())


class KalmanFactor(KrigingFactor):
    solver: Kalman

    def __init__(self, solver: Kalman, noise: np.ndarray, *fields: np.ndarray) -> None:
        self.solver, self.noise = solver, np.full(solver.observed.shape, noise, float)
        self.S, self.rho = np.zeros((solver.size, solver.size)), np.zeros(solver.size)
        for field, covariance, rho in zip(solver.fields, fields[::2], fields[1::2], strict=True):
            self.S[field, field], self.rho[field] = covariance, rho

    def _start(self, columns: int) -> np.ndarray:
        return np.hstack([self.S, np.zeros((self.solver.size, columns))])

    def _forward(
        self, B: np.ndarray, days: slice, state: np.ndarray, keep: int = NOTHING, weights: np.ndarray = _WHOLE_STATE
    ) -> tuple[Any, ...]:
        index, observed, half = self.solver.index, self.solver.observed[days], self.solver.size >= _HALF_FROM
        B = np.require(B[days], float, ["C", "W"])
        results = forward(self.S, self.rho, self.noise[days], index, observed, B, state, half, keep, weights)
        checked(results[0])
        return results

    def _both_ways(self, B: np.ndarray, keep: int, weights: np.ndarray = _WHOLE_STATE) -> Iterator[_Stretch]:
        """Yield stretches of days from last to first, with Σ⁻¹B and what else is to `keep`."""
        (T, d, c), n, index = B.shape, self.solver.size, self.solver.index
        held = d + 2 * (len(weights) or n) * (keep >= STATES)
        length = CHUNK if keep == GAINS else max(_STRETCH_BYTES / (8 * (n + c) * held), np.sqrt(T * n / held), 1)
        count = -(-T // int(length))
        stretches = [slice(*ends) for ends in pairwise(np.arange(count + 1) * T // count)]
        starts = [self._start(c)]
        for days in stretches[:-1]:
            starts.append(starts[-1].copy())
            self._forward(B, days, starts[-1])
        state = np.zeros((n, c + n * (keep >= DIAGONAL)))
        for days in stretches[::-1]:
            rows, scales, filtered = self._forward(B, days, starts.pop(), keep, weights)[2:]
            solved, diagonal, kept = backward(self.rho, self.noise[days], index, rows, scales, filtered, state, keep)
            yield _Stretch(days, rows, filtered, solved, diagonal, kept, state)

    def gram(self, B: np.ndarray) -> tuple[float, np.ndarray]:
        logdet, white, *_ = self._forward(B, slice(None), self._start(B.shape[2]))
        return logdet, inner(white, white)

    def solve(self, B: np.ndarray) -> np.ndarray:
        return self.solve_with_diagonal(B, SOLUTION)[0]

    def solve_with_diagonal(self, B: np.ndarray, keep: int = DIAGONAL) -> tuple[np.ndarray, np.ndarray]:
        solved, diagonal = np.empty(B.shape), np.empty(B.shape[:2])
        for stretch in self._both_ways(B, keep):
            solved[stretch.days], diagonal[stretch.days] = stretch.solved, stretch.diagonal
        return solved, diagonal

    def covariances(self, weights: np.ndarray = _WHOLE_STATE) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield stretches of days, with the covariance given all readings of the state, or of weighted sums of it."""
        for stretch in self._both_ways(np.zeros((*self.solver.observed.shape, 0)), COVARIANCES, weights):
            filtered = stretch.filtered @ weights.T if len(weights) else stretch.filtered
            yield stretch.days, np.subtract(filtered, stretch.kept, out=stretch.kept)

    def by_station(self, B: np.ndarray, stations: np.ndarray) -> ByStation:
        # The chunks cost the square of the state's size, so a field that never changes is handed back as columns.
        solver, shape, changing = self.solver, B.shape[:2], list[tuple[np.ndarray, float]]()
        for field in solver.fields:
            S, rho = self.S[field, field], self.rho[field.start]
            if rho == 1 and (self.rho != 1).any():
                B = np.concatenate([B, np.broadcast_to(root(S), (*shape, len(S)))], 2)
            else:
                changing.append((S, rho))
        rest = Kalman(solver.observed, [len(S) == 1 for S, _ in changing]).factor(self.noise, *sum(changing, ()))
        gram, solved, chunks = np.zeros(()), np.empty((len(B), len(stations), B.shape[2])), list[Chunk]()
        for stretch in rest._both_ways(B, GAINS):
            gram, solved[stretch.days] = gram + inner(B[stretch.days], stretch.solved), stretch.solved[:, stations]
            chunks.insert(0, rest._chunk(stretch, stations))
        return gram, solved, lambda k: [Chunk(Q[k], G[:, k], W[:, k], L) for Q, G, W, L in chunks]

    def _chunk(self, stretch: _Stretch, stations: np.ndarray) -> Chunk:
        """Return the chunks of all these stations at once. Σ⁻¹ is the covariance of the smoother's disturbances.

        On day t let G = ρK be the gain into the next day's state, L = ρ − GZ the filter's transition, and
        W = X − DZ as `backward` gives it. The block of days s > t is W[s] L[s−1] … L[t+1] G[t] (de Jong 1989).
        """
        days, n = range(self.solver.days)[stretch.days], self.solver.size
        gains = np.multiply(stretch.rows[..., :n], self.rho, out=stretch.rows[..., :n])
        blocks = np.zeros((len(stations), len(days), len(days)))
        blocks[:, range(len(days)), range(len(days))] = stretch.diagonal.T[stations]
        before = np.empty((len(days), len(stations), n))
        after = stretch.kept if len(stations) == self.solver.stations else stretch.kept.take(stations, 1)
        L = self._join(days, blocks, before, after, gains, stations)
        return Chunk(blocks, before[..., : len(L)], after[..., : L.shape[1]], L)

    def _join(
        self, days: range, blocks: np.ndarray, G: np.ndarray, W: np.ndarray, gains: np.ndarray, stations: np.ndarray
    ) -> np.ndarray:
        """Fill the blocks on these days, carry G to their end and W to their start, and return the product of L.

        Halving the days shares the products of L: T log T of them, and not T².
        """
        n, fields = self.solver.size, self.solver.fields
        if len(days) == 1:
            G[0], gain = gains[0, stations], -gains[0].T
            L = np.hstack([gain if each.stop - each.start > 1 else gain.sum(1, keepdims=True) for each in fields])
            L[np.diag_indices(n)] += self.rho
            # Nothing is carried past either end of the period.
            return L[: n * (days.stop < self.solver.days), : n * (days.start > 0)]
        first, second = slice(len(days) // 2), slice(len(days) // 2, None)
        parts = [(days[t], blocks[:, t, t], G[t], W[t], gains[t], stations) for t in (first, second)]
        early, late = spare_map(lambda part: self._join(*part), parts)
        np.matmul(W[second].swapaxes(0, 1), G[first].transpose(1, 2, 0), out=blocks[:, second, first])
        for rows, L in ((G[first].reshape(-1, n), late.T), (W[second].reshape(-1, n), early)):
            rows[:, : L.shape[1]] = rows @ L
        product = late @ early
        # Processors are slow on the subnormal numbers that tiny ones would lead to.
        product[np.abs(product) < 1e-50] = 0.0
        return product

    def field_means(self, solved: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each field's elements and their mean (T, c, ·), given Σ⁻¹ times each column of readings."""
        for field in self.solver.fields:
            rho, S = self.rho[field.start], self.S[field, field]
            pulls = solved.mT if len(S) > 1 else solved.sum(1)[..., None]
            pulls = correlated(pulls, rho)
            yield field, (pulls.reshape(-1, len(S)) @ S).reshape(pulls.shape)

    def pullback(self, B: np.ndarray, d_logdet: float, d_gram: np.ndarray) -> list[np.ndarray]:
        n, A, trace = self.solver.size, np.empty(B.shape), 0.0
        later, d_decay, d_rho = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)

        def predicted(smoother: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Return the derivatives in a day's predicted mean and covariance."""
            d_mean = -2 * smoother[..., n:] @ d_gram
            return d_mean, d_logdet * smoother[..., :n] + 0.5 * d_mean @ smoother[..., n:].mT

        for stretch in self._both_ways(B, STATES):
            A[stretch.days], trace = stretch.solved, trace + stretch.diagonal.sum()
            d_mean, d_covariance = predicted(stretch.kept)
            later += d_covariance.sum(0)
            d_decay += np.einsum("tjk,tjk->jk", d_covariance, stretch.filtered[..., :n])
            d_rho += np.einsum("tjc,tjc->j", d_mean, stretch.filtered[..., n:])
        d_S = predicted(stretch.first)[1] + later * (1 - np.outer(self.rho, self.rho))
        d_rho += 2 * (d_decay - later * self.S) @ self.rho
        weighted = A @ d_gram
        derivatives = [2 * weighted, d_logdet * trace - np.vdot(weighted, A)]
        for field in self.solver.fields:
            derivatives += [d_S[field, field], d_rho[field].sum()]
        return derivatives
