"""Whittle's recursion, for the block Toeplitz solver. The symbols are those of `generators.py`."""

import numpy as np

from airkrige.models.ops.matrices import add_product, cholesky, copy, divide, divide_upper, kernel


@kernel
def whittle(K: np.ndarray) -> tuple[float, np.ndarray]:
    """Run Whittle's recursion on K (T, d, d). Return log|S| and P.

    Step n extends the predictor of one day to the n days before it, and measures its mismatch at the next lag.
    The blocks are symmetric, so one predictor, read backwards, also serves the other direction of time.
    """
    T, d, _ = K.shape
    predictor, logdet = np.zeros((T, d, d)), 0.0
    for i in range(d):
        predictor[0, i, i] = 1.0
    error, U, spare = K[0].copy(), np.empty((d, d)), np.empty((d, d))
    mismatch, reflection = K[min(1, T - 1)].copy(), np.empty((d, d))
    for n in range(1, T + 1):
        for i in range(d):
            for j in range(d):
                U[i, j], reflection[i, j], mismatch[i, j] = error[i, j], -mismatch[i, j], 0.0
        logdet += cholesky(U)
        if n == T or np.isnan(logdet):
            break
        divide(U.T, reflection)
        add_product(error, -1.0, reflection.T, reflection)
        divide_upper(U, reflection)
        for j in range(n // 2 + 1):
            early, late = predictor[j], predictor[n - j]
            copy(spare, late)
            if j < n - j:
                add_product(late, 1.0, early, reflection)
                add_product(mismatch, 1.0, K[min(j + 1, T - 1)], late)
            add_product(early, 1.0, spare, reflection)
            # After the last step there is no next lag, and the mismatch goes unused.
            add_product(mismatch, 1.0, K[min(n + 1 - j, T - 1)], early)
    # P is the predictor divided by the Cholesky factor of its error's covariance.
    whitener = predictor[0].copy()
    divide_upper(U, whitener)
    P = np.zeros((T, d, d))
    add_product(P.reshape(-1, d), 1.0, predictor.reshape(-1, d), whitener)
    return logdet, P
