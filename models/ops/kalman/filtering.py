"""A sum of fields that are each AR(1) in time, with the state integrated out by the Kalman filter.

A coefficient of 0 gives a field that is fresh each day, and 1 a field that never changes.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise, permutations
from typing import NamedTuple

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
    Filtered,
    backward,
    forward,
)
from airkrige.models.ops.solver import BySite, Chunk, Cost, KrigingFactor, Solver, checked, inner

# From this many state elements on, products take most of the filter's time.
_LARGE = 96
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
        self.gradient_cost = 4.0 if self.size < _LARGE else 12.0
        self.fields = [slice(start, stop) for start, stop in zip([0, *ends[:-1]], ends, strict=True)]
        self.index = np.stack([np.resize(np.arange(self.size)[field], self.stations) for field in self.fields], 1)

    def factor(self, *inputs: np.ndarray) -> "KalmanFactor":
        return KalmanFactor(self, *inputs)

    def cost(self) -> Cost:
        n, width = self.size, self.size + 10.0
        each = 4e-9 + 9e-11 * n if n < _LARGE else 9e-9 + 3.6e-11 * n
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
    ) -> tuple[float, Filtered]:
        B, n = np.require(B[days], float, ["C", "W"]), self.solver.size
        (T, d, c), kept = B.shape, len(B) * (keep > NOTHING)
        # NumPy asks for large pages, which Numba does not.
        shapes = (T, d, c * (not kept)), (kept, d, n + c), (kept, d), (T * (keep >= STATES), len(weights) or n, n + c)
        found, index, observed = Filtered(*map(np.zeros, shapes)), self.solver.index, self.solver.observed[days]
        return checked(forward(self.S, self.rho, self.noise[days], index, observed, B, state, weights, found)), found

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
            given = self._forward(B, days, starts.pop(), keep, weights)[1]
            shape = state.shape if keep == STATES else (d, n + d) if keep == GAINS else (len(weights) or n,) * 2
            kept = np.zeros((len(given.rows) * (keep >= GAINS), *shape))
            solved, diagonal = backward(self.rho, self.noise[days], index, given, state, keep, kept)
            yield _Stretch(days, given.rows, given.states, solved, diagonal, kept, state)

    def gram(self, B: np.ndarray) -> tuple[float, np.ndarray]:
        logdet, found = self._forward(B, slice(None), self._start(B.shape[2]))
        return logdet, inner(found.white, found.white)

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

    def by_site(self, B: np.ndarray, sites: Sequence[np.ndarray]) -> BySite:
        # The chunks cost the square of the state's size, so a field that never changes is handed back as columns.
        solver, shape, changing = self.solver, B.shape[:2], list[tuple[np.ndarray, float]]()
        for field in solver.fields:
            S, rho = self.S[field, field], self.rho[field.start]
            if rho == 1 and (self.rho != 1).any():
                B = np.concatenate([B, np.broadcast_to(root(S), (*shape, len(S)))], 2)
            else:
                changing.append((S, rho))
        rest = Kalman(solver.observed, [len(S) == 1 for S, _ in changing]).factor(self.noise, *sum(changing, ()))
        gram, solved, chunks = np.zeros(()), list[np.ndarray](), list[Chunk]()
        stations = np.sort(np.concatenate(sites))
        places = [stations.searchsorted(site).tolist() for site in sites]
        twins = [pair for own in places for pair in permutations(own, 2)]
        number = {pair: k for k, pair in enumerate([*((i, i) for i in range(len(stations))), *twins])}
        for stretch in rest._both_ways(B, GAINS):
            gram = gram + inner(B[stretch.days], stretch.solved)
            solved.insert(0, stretch.solved)
            chunks.insert(0, rest._chunk(stretch, stations, np.array(twins, int).reshape(-1, 2).T))

        def of_site(k: int) -> tuple[np.ndarray, list[Chunk]]:
            own, found = places[k], []
            for Q, G, W, L in chunks:
                rows, pairs = len(G) * len(own), [[number[i, j] for j in own] for i in own]
                block = Q[pairs].transpose(2, 0, 3, 1).reshape(rows, rows)
                found.append(Chunk(block, G[:, own].reshape(rows, -1), W[:, own].reshape(rows, -1), L))
            return np.concatenate([each[:, sites[k]] for each in solved]), found

        return gram, of_site

    def _chunk(self, stretch: _Stretch, stations: np.ndarray, twins: np.ndarray) -> Chunk:
        """Return the chunks of all these stations at once. After their own blocks come those of the (2, ·) `twins`.

        Σ⁻¹ is the covariance of the smoother's disturbances. On day t let G = ρK be the gain into the next day's state,
        L = ρ − GZ the filter's transition, and W = X − DZ as `backward` gives it. The block of days s > t is
        W[s] L[s−1] … L[t+1] G[t] (de Jong 1989).
        """
        days, n, fields = range(self.solver.days)[stretch.days], self.solver.size, self.solver.fields
        (later, earlier), count = np.hstack([[stations, stations], stations[twins]]), len(stations)
        blocks = np.zeros((len(later), len(days), len(days)))
        # With every station, G and W are carried where they lie.
        before, after = (
            (stretch.rows[..., :n], stretch.kept[..., :n])
            if count == self.solver.stations
            else np.empty((2, len(days), count, n))
        )

        def join(itself: Callable[..., np.ndarray], start: int, stop: int) -> np.ndarray:
            """Fill the blocks on these days, carry G to their end and W to their start, and return the product of L.

            Halving the days shares the products of L: T log T of them, and not T². The function is handed `itself`,
            since a cycle of references would keep the large arrays alive.
            """
            if stop - start == 1:
                gain, kept = stretch.rows[start, :, :n] * self.rho, stretch.kept[start]
                before[start], after[start] = gain[stations], kept[stations, :n]
                blocks[:, start, start] = kept[later, n + earlier]
                L = -np.hstack(
                    [gain.T if each.stop - each.start > 1 else gain.T.sum(1, keepdims=True) for each in fields]
                )
                L.flat[:: n + 1] += self.rho
                # Nothing is carried past either end of the period.
                return L[: n * (days[start] + 1 < self.solver.days), : n * (days[start] > 0)]
            first, second = slice(start, middle := (start + stop) // 2), slice(middle, stop)
            early, late = spare_map(partial(itself, itself), (start, middle), (middle, stop))
            W, G = after[second].swapaxes(0, 1), before[first].transpose(1, 2, 0)
            np.matmul(W, G, out=blocks[:count, second, first])
            blocks[count:, second, first] = W[twins[0]] @ G[twins[1]]
            for rows, L in ((before[first].reshape(-1, n), late.T), (after[second].reshape(-1, n), early)):
                rows[:, : L.shape[1]] = rows @ L
            both = late @ early
            # Processors are slow on the subnormal numbers that tiny ones would lead to.
            both[np.abs(both) < 1e-50] = 0.0
            return both

        L = join(join, 0, len(days))
        return Chunk(blocks, before[..., : len(L)], after[..., : L.shape[1]], L)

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
