"""The two loops of the block Toeplitz solver. The symbols are those of `toeplitz.py`."""

import numpy as np

from airkrige.models.ops.blas import add_product, cholesky, divide, kernel, scratch


@kernel
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@kernel
def whittle(reversed_K: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Run Whittle's recursion on the lags T−1, …, 0, stacked as (T·d, d).

    Return log|S|, the predictor of one day from all the others, and the upper Cholesky factor of its error
    covariance. The blocks are symmetric, so one predictor serves both directions of time.
    """
    d = reversed_K.shape[1]
    T = len(reversed_K) // d
    predictor, mirror = np.zeros((T * d, d)), np.empty((T * d, d))
    blocks, mirrored = predictor.reshape(T, d * d), mirror.reshape(T, d * d)
    for i in range(d):
        predictor[i, i] = 1.0
    error, U, mismatch = reversed_K[(T - 1) * d :].copy(), np.empty((d, d)), np.empty((d, d))
    room, logdet = scratch(), 0.0
    for n in range(1, T + 1):
        _copy(U.reshape(-1), error.reshape(-1))
        logdet += cholesky(room, U)
        if n == T or np.isnan(logdet):
            break
        mismatch.fill(0.0)
        add_product(room, mismatch, 1.0, reversed_K[(T - 1 - n) * d : (T - 1) * d], True, predictor[: n * d])
        divide(room, U, True, mismatch)
        add_product(room, error, -1.0, mismatch, True, mismatch)
        divide(room, U, False, mismatch)
        for j in range(n):
            _copy(mirrored[j], blocks[n - 1 - j])
        add_product(room, predictor[d : (n + 1) * d], -1.0, mirror[: n * d], False, mismatch)
    return logdet, predictor, U


@kernel
def precision_entries(left: np.ndarray, right: np.ndarray, days: np.ndarray, stations: np.ndarray) -> np.ndarray:
    """Return the lower triangle of S⁻¹ at the given cells.

    `left` and `right` (d, T·2d) hold each station's rows of [P, Q] and [P, −Q], day after day. An entry is a sum
    along its block diagonal. S⁻¹ is unchanged by reversing time, so the sum starts from the nearer end.
    """
    width = 2 * len(left)
    last = left.shape[1] // width - 1
    out = np.zeros((len(days), len(days)))
    for a in range(len(days)):
        for b in range(a + 1):
            t, u = days[a], days[b]
            if t + u > last:
                t, u = last - t, last - u
            shared = min(t, u)
            x = left[stations[a], (t - shared) * width : (t + 1) * width]
            y = right[stations[b], (u - shared) * width : (u + 1) * width]
            total = 0.0
            for k in range(len(x)):
                total += x[k] * y[k]
            out[a, b] = total
    return out
