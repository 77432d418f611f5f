"""The Kalman filter and its backward pass, for a state whose elements are each AR(1).

The state has n elements, stationary covariance S and coefficients `rho`. Station i reads the sum of the elements
`index[i]` plus `noise`. The filter carries [P | a]: the state's covariance, and its mean for each of the c columns.
It absorbs a few stations at a time, and skips the gaps. Indices are unsigned where a check for negative ones would
keep a loop from being vectorised.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from airkrige.models.ops.matrices import add_product, aligned, cholesky, copy, divide_upper, kernel

# What a pass keeps of each day. Each needs more of `forward` than the one before.
NOTHING, SOLUTION, DIAGONAL, GAINS, STATES, COVARIANCES = range(6)
# Up to so many stations are absorbed between two updates of the state, so that the update is one matrix product.
_PANEL = 16


class Filtered(NamedTuple):
    """What `forward` fills, starting from zeros. An empty array is not wanted.

    `white` has the whitened columns, negated. For a reading with innovation v of variance f, `rows` has [PZ′ | −v]/√f
    and `scales` 1/√f. `states` has each day's filtered [P | a], after the `weights` if there are any.
    """

    white: np.ndarray
    rows: np.ndarray
    scales: np.ndarray
    states: np.ndarray


@kernel
def forward(
    S: np.ndarray,
    rho: np.ndarray,
    noise: np.ndarray,
    index: np.ndarray,
    observed: np.ndarray,
    B: np.ndarray,
    state: np.ndarray,
    weights: np.ndarray,
    found: Filtered,
) -> float:
    """Move `state` through these days, fill what is `found`, and return their part of log|Σ|.

    Only the upper triangle of P is carried.
    """
    (T, _, c), n, (white, rows, scales, filtered) = B.shape, len(rho), found
    width, logdet = n + c, 0.0
    # A panel holds its stations' F, and then their rows. Its Cholesky factor whitens those.
    P, panel = aligned(n, width), aligned(_PANEL, _PANEL + width)
    copy(P[:, :width], state)
    for t in range(T):
        present = np.flatnonzero(observed[t])
        panels = -(-len(present) // _PANEL)
        for number in range(panels):
            some = present[number * len(present) // panels : (number + 1) * len(present) // panels]
            block, H = panel[: len(some), _PANEL - len(some) :], panel[: len(some), _PANEL:]
            _read(panel, P, index, some, noise[t], B[t], n)
            logdet += cholesky(block)
            add_product(P, -1.0, H[:, :n].T, H, True)
            for j, i in enumerate(some):
                for k in range(uint64(white.shape[2])):
                    white[t, i, k] = panel[j, uint64(_PANEL + n) + k]
                if len(rows):
                    scales[t, i] = 1 / block[j, j]
                    for k in range(uint64(width)):
                        rows[t, i, k] = panel[j, uint64(_PANEL) + k]
        if len(filtered):
            for j in range(n):
                for k in range(j):
                    P[j, k] = P[k, j]
            if len(weights):
                add_product(filtered[t], 1.0, weights, P)
            else:
                copy(filtered[t], P)
        for j in range(uint64(n)):
            own = rho[j]
            for k in range(j // uint64(8) * uint64(8), uint64(n)):
                P[j, k] = S[j, k] + own * rho[k] * (P[j, k] - S[j, k])
            for k in range(uint64(n), uint64(width)):
                P[j, k] *= own
    copy(state, P)
    return logdet


@kernel
def _read(
    panel: np.ndarray, P: np.ndarray, index: np.ndarray, some: np.ndarray, noise: np.ndarray, B: np.ndarray, n: int
) -> None:
    """Fill a panel with the covariance F of some stations' innovations v, and then their rows [PZ′ | −v]."""
    offset, first = uint64(_PANEL), _PANEL - len(some)
    for j, i in enumerate(some):
        for k in range(uint64(panel.shape[1])):
            panel[j, k] = 0.0
        for term in range(index.shape[1]):
            element = uint64(index[i, term])
            for k in range(element):
                panel[j, offset + k] += P[k, element]
            for k in range(element, uint64(P.shape[1])):
                panel[j, offset + k] += P[element, k]
        for k in range(uint64(B.shape[1])):
            panel[j, uint64(_PANEL + n) + k] -= B[i, k]
        for other in range(j, len(some)):
            total = noise[i] if other == j else 0.0
            for term in range(index.shape[1]):
                total += panel[j, offset + uint64(index[some[other], term])]
            panel[j, first + other] = total


@kernel
def backward(
    rho: np.ndarray,
    noise: np.ndarray,
    index: np.ndarray,
    given: Filtered,
    state: np.ndarray,
    keep: int,
    kept: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Move `state`, the disturbance smoother's [N | r] or r alone, back through these days, and return Σ⁻¹B.

    Let F be a day's innovations' covariance, K its gain, and X = K′ρNρ. The day's block of Σ⁻¹ is D = F⁻¹ + XK, and
    with an N its diagonal is returned too, and the `rows` are overwritten with K′. `kept` gets each day's [X − DZ | D]
    for `GAINS`, the next day's state for `STATES`, or for `COVARIANCES` what later days explain of P: Pρ N ρP.
    """
    _, rows, scales, filtered = given
    (T, d, _), (n, width), sums, elements = rows.shape, state.shape, filtered.shape[1], index.T.astype(uint64)
    m = width - (rows.shape[2] - n)
    solved, diagonal, N = np.empty((T, d, width - m)), np.zeros((T, d)), aligned(n, width)
    U, D, X, DZ = np.zeros((d, d)), np.empty((d, d)), aligned(d, width), np.zeros(n)
    onward, turned = np.empty((sums, n)), aligned(n, max(d, sums))
    copy(N[:, :width], state)
    for t in range(T - 1, -1, -1):
        H, present = rows[t], scales[t] > 0
        if keep == STATES:
            copy(kept[t], N)
        for j in range(n):
            for k in range(uint64(m)):
                N[j, k] *= rho[j] * rho[k]
            for k in range(uint64(m), uint64(width)):
                N[j, k] *= rho[j]
        if keep == COVARIANCES:
            onward[:] = 0.0
            add_product(onward, 1.0, filtered[t, :, :n], N)
            copy(turned[:, :sums], onward.T)
            add_product(kept[t], 1.0, filtered[t, :, :n], turned)
        # The rows hold the Cholesky factor of F, as U′U. A gap has a row of the identity.
        _at_stations(U, H, elements, present)
        for i in range(d):
            U[i, i] = 1 / scales[t, i] if present[i] else 1.0
        if m:
            divide_upper(U, H)
        X[:] = 0.0
        copy(X[:, m:width], H[:, n:])
        add_product(X, 1.0, H[:, :n], N)
        if m:
            # F⁻¹ is (I − K′Z′) / noise.
            _at_stations(D, H, elements, -1.0 * present / noise[t])
            for i in range(d):
                D[i, i] += present[i] / noise[t, i]
            copy(turned[:, :d], H.T)
            add_product(D, 1.0, X[:, :n], turned)
        else:
            divide_upper(U, X)
        # N gains Z′DZ − Z′X − X′Z, which is the symmetric part of Z′(DZ − 2X).
        for i in range(d):
            for k in range(uint64(width - m)):
                solved[t, i, k] = -X[i, uint64(m) + k]
            if m:
                diagonal[t, i], DZ[:] = D[i, i], 0.0
                for term in range(len(elements)):
                    for j in range(uint64(d)):
                        DZ[elements[term, j]] += D[i, j]
                for k in range(uint64(n * (keep == GAINS))):
                    kept[t, i, k] = X[i, k] - DZ[k]
                for k in range(uint64(m)):
                    X[i, k] = 2 * X[i, k] - DZ[k]
            for term in range(len(elements)):
                element = elements[term, i]
                for k in range(uint64(X.shape[1])):
                    N[element, k] -= X[i, k]
        if keep == GAINS:
            copy(kept[t, :, n:], D)
        for j in range(uint64(m)):
            for k in range(j):
                N[j, k] = N[k, j] = (N[j, k] + N[k, j]) / 2
    copy(state, N)
    return solved, diagonal


@kernel
def _at_stations(target: np.ndarray, H: np.ndarray, elements: np.ndarray, scales: np.ndarray) -> None:
    """Fill `target` with HZ′, each column times its scale."""
    target[:] = 0.0
    for i in range(len(target)):
        for term in range(len(elements)):
            for j in range(uint64(len(target))):
                target[i, j] += H[i, elements[term, j]] * scales[j]
