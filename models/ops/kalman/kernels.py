"""The Kalman filter and its backward pass, for a state whose elements are each AR(1).

The state has n elements, stationary covariance S and coefficients `rho`. Station i reads the sum of the elements
`index[i]` plus `noise`. The filter carries [P | a]: the state's covariance, and its mean for each of the c columns.
It absorbs stations one at a time, so a gap is a skipped step.
"""

import numpy as np

from airkrige.models.ops.blas import add_product, add_square, divide, kernel, scratch

# What a pass keeps of each day. Each needs more of `forward` than the one before.
NOTHING, SOLUTION, DIAGONAL, GAINS, STATES, COVARIANCES = range(6)


@kernel
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    """Numba's own assignment to a slice takes several times as long."""
    for j in range(len(source)):
        for k in range(source.shape[1]):
            target[j, k] = source[j, k]


@kernel
def forward(
    S: np.ndarray,
    rho: np.ndarray,
    noise: np.ndarray,
    index: np.ndarray,
    observed: np.ndarray,
    B: np.ndarray,
    state: np.ndarray,
    half: bool,
    keep: int,
    weights: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Move `state` through these days. Return their part of log|Σ|, and the whitened columns, negated.

    From `SOLUTION` on, also return for each reading the row [PZ′ | −v]/√f and 1/√f, where v is its innovation and f
    the variance of v. From `STATES` on, return each day's filtered [P | a], after the `weights` if there are any.
    If `half`, only the upper triangle of P is carried, which saves half of the work on a large state.
    """
    (T, d, c), n, terms = B.shape, len(rho), index.shape[1]
    # So many stations are absorbed between two updates of the state, so that the update is one matrix product.
    width, kept, size = n + c, T if keep else 0, 12 if n < 200 else 32
    rows, scales = np.zeros((kept, d, width)), np.zeros((kept, d))
    filtered, white = np.zeros((T * (keep >= STATES), len(weights) or n, width)), np.zeros((T, d, c))
    room, panel, overlap, row = scratch(), np.zeros((size + 3, width)), np.zeros(size + 3), np.empty(width)
    logdet = 0.0
    for t in range(T):
        filled, product = 0, 1.0
        for i in range(d):
            if observed[t, i]:
                row[:] = 0.0
                overlap[:] = 0.0
                for term in range(terms):
                    element = index[i, term]
                    first = element if half else 0
                    for k in range(first):
                        row[k] += state[k, element]
                    target, source = row[first:], state[element, first:]
                    for k in range(width - first):
                        target[k] += source[k]
                    for j in range(filled):
                        overlap[j] += panel[j, element]
                for j in range(0, filled, 4):
                    w0, w1, w2, w3 = overlap[j], overlap[j + 1], overlap[j + 2], overlap[j + 3]
                    p0, p1, p2, p3 = panel[j], panel[j + 1], panel[j + 2], panel[j + 3]
                    for k in range(width):
                        row[k] -= w0 * p0[k] + w1 * p1[k] + w2 * p2[k] + w3 * p3[k]
                variance = noise[t, i]
                for term in range(terms):
                    variance += row[index[i, term]]
                scale = 1 / np.sqrt(variance)
                product *= scale
                for k in range(c):
                    row[n + k] -= B[t, i, k]
                    white[t, i, k] = row[n + k] * scale
                for k in range(width):
                    panel[filled, k] = row[k] * scale
                if keep:
                    scales[t, i] = scale
                    for k in range(width):
                        rows[t, i, k] = panel[filled, k]
                filled += 1
            if filled == size or (filled and i == d - 1):
                if half:
                    add_square(room, state[:, :n], -1.0, panel[:filled, :n])
                    add_product(room, state[:, n:], -1.0, panel[:filled, :n], True, panel[:filled, n:])
                else:
                    add_product(room, state, -1.0, panel[:filled, :n], True, panel[:filled])
                logdet -= 2 * np.log(product)
                filled, product = 0, 1.0
        if keep >= STATES:
            for j in range(n * half):
                for k in range(j):
                    state[j, k] = state[k, j]
            if len(weights):
                add_product(room, filtered[t], 1.0, weights, False, state)
            else:
                _copy(filtered[t], state)
        for j in range(n):
            first = j if half else 0
            target, source, other, own = state[j, first:], S[j, first:], rho[first:], rho[j]
            for k in range(n - first):
                decay = own * other[k]
                target[k] = target[k] * decay + source[k] * (1 - decay)
            target = state[j, n:]
            for k in range(c):
                target[k] *= own
    return logdet, white, rows, scales, filtered


@kernel
def backward(
    rho: np.ndarray,
    noise: np.ndarray,
    index: np.ndarray,
    rows: np.ndarray,
    scales: np.ndarray,
    filtered: np.ndarray,
    state: np.ndarray,
    keep: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Move `state`, the disturbance smoother's [N | r] or r alone, back through these days, and return Σ⁻¹B.

    Let F be a day's innovations' covariance, K its gain, and X = K′ρNρ. The day's block of Σ⁻¹ is D = F⁻¹ + XK, and
    with an N its diagonal is returned too, and `rows` are overwritten with K′. Last comes each day's X − DZ for
    `GAINS`, the next day's state for `STATES`, or for `COVARIANCES` what later days explain of `filtered`: Pρ N ρP.
    """
    (T, d, _), (n, width), terms, sums = rows.shape, state.shape, index.shape[1], filtered.shape[1]
    m, room = width - (rows.shape[2] - n), scratch()
    solved, diagonal = np.empty((T, d, width - m)), np.zeros((T, d))
    shape = (n, width) if keep == STATES else (d, n) if keep == GAINS else (sums, sums)
    kept = np.zeros((T * (keep >= GAINS), *shape))
    U, D, X, onward = np.zeros((d, d)), np.empty((d, d)), np.empty((d, width)), np.empty((sums, n))
    for t in range(T - 1, -1, -1):
        H, present = rows[t], scales[t] > 0
        if keep == STATES:
            _copy(kept[t], state)
        for j in range(n):
            covariance, means, own = state[j], state[j, m:], rho[j]
            for k in range(m):
                covariance[k] *= own * rho[k]
            for k in range(width - m):
                means[k] *= own
        if keep == COVARIANCES:
            onward[:] = 0.0
            add_product(room, onward, 1.0, filtered[t, :, :n], False, state[:, :n])
            add_product(room, kept[t], 1.0, onward, False, filtered[t, :, :n], True)
        # The rows hold the Cholesky factor of F, as U′U. A gap has a row of the identity.
        for i in range(d):
            U[i, i] = 1 / scales[t, i] if present[i] else 1.0
            for j in range(i + 1, d):
                total = 0.0
                for term in range(terms):
                    total += H[i, index[j, term]]
                U[i, j] = total * present[j]
        if m:
            divide(room, U, False, H)
        X[:] = 0.0
        _copy(X[:, m:], H[:, n:])
        add_product(room, X, 1.0, H[:, :n], False, state)
        if m:
            # F⁻¹ is (I − K′Z′) / noise.
            for i in range(d):
                for j in range(d):
                    total = 1.0 * (i == j)
                    for term in range(terms):
                        total -= H[i, index[j, term]]
                    D[i, j] = total * present[j] / noise[t, j]
            add_product(room, D, 1.0, X[:, :n], False, H[:, :n], True)
        else:
            divide(room, U, False, X)
        # N gains Z′DZ − Z′X − X′Z, which is the symmetric part of Z′(DZ − 2X).
        for i in range(d):
            row = X[i]
            for k in range(width - m):
                solved[t, i, k] = -row[m + k]
            if m:
                diagonal[t, i] = D[i, i]
                for k in range(n * (keep == GAINS)):
                    kept[t, i, k] = -row[k]
                for k in range(m):
                    row[k] *= 2
                for j in range(d):
                    for term in range(terms):
                        row[index[j, term]] -= D[i, j]
                for k in range(n * (keep == GAINS)):
                    kept[t, i, k] += row[k]
            for term in range(terms):
                target = state[index[i, term]]
                for k in range(width):
                    target[k] -= row[k]
        for j in range(m):
            for k in range(j):
                state[j, k] = state[k, j] = (state[j, k] + state[k, j]) / 2
    return solved, diagonal, kept
