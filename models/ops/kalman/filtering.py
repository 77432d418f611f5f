"""A sum of fields that are each AR(1) in time, with the state integrated out by the Kalman filter.

A coefficient of 0 gives a field that is fresh each day, and 1 a field that never changes.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from airkrige.models.ops.arrays import correlated
from airkrige.models.ops.kalman.kernels import backward, forward
from airkrige.models.ops.solver import Cost, KrigingFactor, Solver, checked, inner

# From this many state elements on, the filter carries half of the symmetric covariance.
_HALF_FROM = 96
# A backward pass holds about this many bytes of the filter's output. Beyond it, the filter is run again piece by piece.
_STRETCH_BYTES = 1.4e8


class _Stretch(NamedTuple):
    """The results of `forward` and `backward` on some days. `after` is the smoother's state on each next day."""

    days: slice
    solved: np.ndarray
    diagonal: np.ndarray
    filtered: np.ndarray
    after: np.ndarray
    first: np.ndarray


class _Run(NamedTuple):
    """Consecutive days, with the product of the filter's transitions over them."""

    start: int
    stop: int
    transition: np.ndarray

    @property
    def length(self) -> int:
        return self.stop - self.start


class Kalman(Solver):
    """Takes the noise variance, then for each field its stationary covariance and its coefficient.

    A field that is `shared` by all stations has one state element and a (1, 1) covariance; any other has d.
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
        self.solver, self.noise = solver, float(noise)
        self.S, self.rho = np.zeros((solver.size, solver.size)), np.zeros(solver.size)
        for field, covariance, rho in zip(solver.fields, fields[::2], fields[1::2], strict=True):
            self.S[field, field], self.rho[field] = covariance, rho

    def _start(self, columns: int) -> np.ndarray:
        return np.hstack([self.S, np.zeros((self.solver.size, columns))])

    def _forward(self, B: np.ndarray, days: slice, state: np.ndarray, keep: int) -> tuple[Any, ...]:
        solver, B = self.solver, np.require(B[days], float, ["C", "W"])
        half = solver.size >= _HALF_FROM
        results = forward(self.S, self.rho, self.noise, solver.index, solver.observed[days], B, state, half, keep)
        checked(results[0])
        return results

    def _both_ways(self, B: np.ndarray, diagonal: bool = False, states: bool = False) -> Iterator[_Stretch]:
        """Yield stretches of days from last to first, with Σ⁻¹B and, if asked for, Σ⁻¹'s diagonal or the states."""
        (T, d, c), n = B.shape, self.solver.size
        keep, held = (2, d + 3 * n) if states else (1, d)
        length = int(max(_STRETCH_BYTES / (8 * (n + c) * held), np.sqrt(T * n / held), 1))
        stretches = [slice(max(0, stop - length), stop) for stop in range(T, 0, -length)]
        starts = [self._start(c)]
        for days in stretches[:0:-1]:
            starts.append(starts[-1].copy())
            self._forward(B, days, starts[-1], 0)
        state = np.zeros((n, c + n if diagonal or states else c))
        following = state.copy()
        for days in stretches:
            _, _, rows, scales, filtered = self._forward(B, days, starts.pop(), keep)
            solved, diagonals, smoother = backward(self.rho, self.solver.index, rows, scales, state, states)
            del rows
            after = np.concatenate([smoother[1:], following[None]]) if states else smoother
            following = smoother[0].copy() if states else following
            del smoother
            yield _Stretch(days, solved, diagonals, filtered, after, following)

    def gram(self, B: np.ndarray) -> tuple[float, np.ndarray]:
        logdet, white, *_ = self._forward(B, slice(None), self._start(B.shape[2]), 0)
        return logdet, inner(white, white)

    def solve(self, B: np.ndarray) -> np.ndarray:
        return np.concatenate([stretch.solved for stretch in self._both_ways(B)][::-1])

    def solve_with_diagonal(self, B: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stretches = list(self._both_ways(B, diagonal=True))[::-1]
        return np.concatenate([s.solved for s in stretches]), np.concatenate([s.diagonal for s in stretches])

    def covariances(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield stretches of days, with each day's filtered covariance P and the smoother's N on the next day.

        Given all readings, the state has the covariance P − Pρ N ρP. None of this depends on the readings' values.
        """
        for stretch in self._both_ways(np.zeros((*self.solver.observed.shape, 0)), states=True):
            yield stretch.days, stretch.filtered, stretch.after

    def station_precisions(self, stations: np.ndarray) -> np.ndarray:
        """Return the blocks as one array. Σ⁻¹ is the covariance of the smoother's disturbances (de Jong 1989).

        On day t let F be the innovations' covariance, G the gain into the next day's state, L = ρ − GZ the filter's
        transition, and W = F⁻¹Z − G′N L, with N that of the next day. The diagonal block is F⁻¹ + G′N G, and the
        block of days s > t is −W[s] L[s−1] … L[t+1] G[t].
        """
        solver, rho = self.solver, self.rho
        T, d, n = solver.days, solver.stations, solver.size
        Z = np.zeros((d, n))
        np.put_along_axis(Z, solver.index, 1.0, axis=1)
        blocks, (before, after) = np.zeros((len(stations), T, T)), np.empty((2, T, len(stations), n))
        runs = list[_Run]()
        for days, filtered, following in self.covariances():
            for t, P, N in zip(range(T)[days][::-1], filtered[::-1], following[::-1], strict=True):
                # The filtered covariance gives the gain with no inverse: K = P Z′ / noise, and F⁻¹ = (I − Z K) / noise.
                present = solver.observed[t]
                gain = P @ Z.T * (present / self.noise)
                inverse = (np.eye(d) - Z @ gain)[stations] * np.outer(present[stations], present) / self.noise
                G = rho[:, None] * gain
                L = np.diag(rho) - G @ Z
                before[t] = G.T[stations]
                GN = before[t] @ N
                after[t] = GN @ L - inverse @ Z
                blocks[:, t, t] = inverse[:, stations].diagonal() + (GN * before[t]).sum(1)
                runs.append(_Run(t, t + 1, L))
                # Joining runs of equal length shares the products of L: T log T of them, and not T².
                while len(runs) > 1 and (t == 0 or runs[-1].length == runs[-2].length):
                    runs.append(_join(runs.pop(), runs.pop(), blocks, before, after))
        return blocks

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

        for stretch in self._both_ways(B, states=True):
            A[stretch.days], trace = stretch.solved, trace + stretch.diagonal.sum()
            d_mean, d_covariance = predicted(stretch.after)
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


def _join(early: _Run, late: _Run, blocks: np.ndarray, before: np.ndarray, after: np.ndarray) -> _Run:
    """Fill the blocks' entries between two adjacent runs of days, and make the runs one.

    Within a run, `before[t]` holds G[t] carried to its end, and `after[s]` holds −W[s] carried back to its start.
    """
    first, second, n = slice(early.start, early.stop), slice(late.start, late.stop), len(early.transition)
    blocks[:, second, first] = after[second].swapaxes(0, 1) @ before[first].transpose(1, 2, 0)
    blocks[:, first, second] = blocks[:, second, first].mT
    for rows, transition in ((before[first], late.transition.T), (after[second], early.transition)):
        rows[:] = _flushed(rows.reshape(-1, n) @ transition).reshape(rows.shape)
    return _Run(early.start, late.stop, _flushed(late.transition @ early.transition))


def _flushed(product: np.ndarray) -> np.ndarray:
    """Flush tiny entries to zero before they become subnormal numbers, on which processors are slow."""
    product[np.abs(product) < 1e-100] = 0.0
    return product
