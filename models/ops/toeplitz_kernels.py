"""The two loops of the block Toeplitz solver. The symbols are those of `toeplitz.py`."""

import numpy as np

from airkrige.models.ops.blas import add_product, cholesky, divide, kernel, scratch
from airkrige.models.ops.tiles import block_product


@kernel
def whittle(K: np.ndarray) -> tuple[float, np.ndarray]:
    """Run Whittle's recursion on K (T, d, d), with d as `block_product` needs it. Return log|S| and P.

    Step n extends the predictor of one day to the n days before it, and measures its mismatch at the next lag.
    The blocks are symmetric, so one predictor, read backwards, also serves the other direction of time.
    """
    T, d, _ = K.shape
    predictor, room, logdet = np.zeros((T, d, d)), scratch(), 0.0
    for i in range(d):
        predictor[0, i, i] = 1.0
    error, U, spare = K[0].copy(), np.empty((d, d)), np.empty((d, d))
    mismatch, reflection = K[min(1, T - 1)].copy(), np.empty((d, d))
    for n in range(1, T + 1):
        for i in range(d):
            for j in range(d):
                U[i, j], reflection[i, j], mismatch[i, j] = error[i, j], -mismatch[i, j], 0.0
        logdet += cholesky(room, U)
        if n == T or np.isnan(logdet):
            break
        divide(room, U, True, reflection)
        add_product(room, error, -1.0, reflection, True, reflection)
        divide(room, U, False, reflection)
        for j in range(n // 2 + 1):
            early, late = predictor[j], predictor[n - j]
            block_product(spare, early, late, reflection)
            if j < n - j:
                block_product(late, late, early, reflection)
                block_product(mismatch, mismatch, K[min(j + 1, T - 1)], late)
            _copy(early, spare)
            # After the last step there is no next lag, and the mismatch goes unused.
            block_product(mismatch, mismatch, K[min(n + 1 - j, T - 1)], early)
    # P is the predictor divided by the Cholesky factor of its error's covariance.
    whitener, zero = predictor[0].copy(), np.zeros((d, d))
    divide(room, U, False, whitener)
    for j in range(T):
        block_product(spare, zero, predictor[j], whitener)
        _copy(predictor[j], spare)
    return logdet, predictor


@kernel
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    to, given = target.reshape(-1), source.reshape(-1)
    for k in range(len(given)):
        to[k] = given[k]


@kernel
def precision_entries(P: np.ndarray, days: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the lower triangle of S⁻¹ at some cells: station i's are `days[starts[i] : starts[i + 1]]`, rising.

    An entry is a sum along its block diagonal, so it carries on from the last one on that diagonal. S⁻¹ is
    unchanged by reversing time, so each sum starts from the nearer end.
    """
    T, d, _ = P.shape
    # Each station's rows of P and of Q, day after day.
    p, q = np.zeros((d, T * d)), np.zeros((d, T * d))
    for i in range(d):
        for t in range(T * (starts[i] < starts[i + 1])):
            _copy(p[i, t * d : (t + 1) * d], P[t, i])
            if t:
                _copy(q[i, t * d : (t + 1) * d], P[T - t, i])
    out, sums, reached = np.zeros((len(days), len(days))), np.empty(2 * T), np.empty(2 * T, np.int64)
    for i in range(d):
        for j in range(i + 1):
            for reverse in range(2):
                sums.fill(0.0)
                reached.fill(0)
                for n in range(starts[i], starts[i + 1]):
                    a = starts[i] + starts[i + 1] - 1 - n if reverse else n
                    for b in range(starts[j], min(starts[j + 1], a + 1)):
                        if (days[a] + days[b] >= T) != reverse:
                            continue
                        t, u = (T - 1 - days[a], T - 1 - days[b]) if reverse else (days[a], days[b])
                        diagonal = T + t - u
                        length = min(t, u) + 1 - reached[diagonal]
                        first, second = (
                            slice((t + 1 - length) * d, (t + 1) * d),
                            slice((u + 1 - length) * d, (u + 1) * d),
                        )
                        total = sums[diagonal] + _difference(p[i, first], p[j, second], q[i, first], q[j, second])
                        out[a, b] = sums[diagonal] = total
                        reached[diagonal] += length
    return out


@kernel
def _difference(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> float:
    """Return a·b − c·d."""
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k] - c[k] * d[k]
    return total
