"""Reducing draws to a period's mean, count and percentile in one pass, which is most of a fine map's work.

Every loop over the steps compiles to vector instructions. Numba's own log and exp do not, so two series replace them.
"""

import math

import numpy as np
from numpy import float32, int32, uint32, uint64

from airkrige.base.compiling import compiled

_kernel = compiled(fastmath={"reassoc", "contract", "nnan", "nsz"})
_LOG_2 = float32(math.log(2))
_ROOT_HALF_BITS = float32(math.sqrt(0.5)).view(int32)
# A series is padded to a multiple of so many values, so that no loop ends in scalar instructions.
_LANES = 64
_FIRST, _LAST = int32(-(2**31)), int32(2**31 - 1)


@_kernel
def _log(x: float32) -> float32:
    """Write x as 2ⁿm with m near 1, and sum the series of log m = 2 artanh((m − 1) / (m + 1))."""
    bits = float32(x).view(int32)
    n = int32(int32(bits - _ROOT_HALF_BITS) >> 23)
    m = int32(bits - int32(n << 23)).view(float32)
    s = (m - float32(1)) / (m + float32(1))
    q = s * s
    return float32(n) * _LOG_2 + s * (float32(2) + q * (float32(2 / 3) + q * (float32(2 / 5) + q * float32(2 / 7))))


@_kernel
def _exp(x: float32) -> float32:
    """Write exp x as 2ⁿ exp r with r near 0, and sum the series of exp r. It underflows to 0 and overflows to inf."""
    x = min(max(x, float32(-88)), float32(88.7))
    n = np.rint(x * float32(1 / _LOG_2))
    r = x - n * _LOG_2
    tail = float32(1 / 6) + r * (float32(1 / 24) + r * (float32(1 / 120) + r * float32(1 / 720)))
    series = float32(1) + r * (float32(1) + r * (float32(1 / 2) + r * tail))
    return series * int32(int32(int32(n) + 127) << 23).view(float32)


@_kernel
def _sum_of_inverse(z: np.ndarray, used: np.ndarray, power: float32, a: float32, b: float32) -> float32:
    """Return the sum of `Transform.inverse` over the `used` values."""
    total, zero, order = float32(0), float32(0), float32(1) / power
    if power == 1:
        for t in range(len(z)):
            total += z[t] if used[t] else zero
    elif power == 0:
        for t in range(len(z)):
            value = _exp(z[t])
            total += value if used[t] else zero
    else:
        for t in range(len(z)):
            base = a * z[t] + b
            value = _exp(order * _log(max(base, float32(1e-30))))
            total += value if used[t] & (base > 0) else zero
    return total


@_kernel
def _key(bits: int32) -> int32:
    """Turn a number's bits into an integer that sorts as it does, or back. Only integers' minima are vectorised."""
    return int32(bits ^ int32((bits >> 31) & _LAST))


@_kernel
def _around(keys: np.ndarray, bound: int32) -> tuple[int32, int32, int32]:
    """Return how many keys are at or below a bound, the greatest of those, and the least of the others."""
    count, least, most = int32(0), uint32(2**32 - 1), uint32(0)
    for t in range(len(keys)):
        # The difference wraps round, so the keys just below the bound have the greatest.
        beyond = uint32(keys[t] - bound - 1)
        count, least, most = int32(count + int32(keys[t] <= bound)), min(least, beyond), max(most, beyond)
    return count, int32(most + bound + 1), int32(least + bound + 1)


@_kernel
def _select(keys: np.ndarray, rank: int, guess: float32, gap: float32) -> float32:
    """Return the value with this index in rising order. The `guess` of it and of the `gap` to the next only save time.

    Counting is much quicker than sorting, so this seeks a bound that is next to the value.
    """
    low, high, bound = _FIRST, _LAST, _key(float32(guess).view(int32))
    while True:
        count, below, above = _around(keys, bound)
        excess = count - rank
        low, high = (low, below) if excess > 0 else (above, high)
        nearest = int32(_key(high if excess > 0 else low)).view(float32)
        if 0 <= excess <= 1 or low >= high:
            return nearest
        bound, gap = _key(float32(nearest - float32(excess - (excess > 0)) * gap).view(int32)), gap * float32(1.25)
        if not low <= bound < high:
            bound = int32((low + high) >> 1)


@_kernel
def reduce_pairs(
    mean: np.ndarray,
    errors: np.ndarray,
    offsets: np.ndarray,
    transform: tuple[float, float, float],
    threshold: float,
    rank: int,
) -> np.ndarray:
    """Reduce each pair of draws, mean ± (error + offset), over the steps.

    `mean` is (cell, step), `errors` (pair, cell, step) and `offsets` (pair, cell), all finite and in single precision.
    `transform` is the power and its affine terms. The result is (3, pair, 2, cell): the mean concentration, the steps
    above the `threshold`, and the value of this `rank`. The threshold and that value are on the model's scale.
    """
    pairs, cells, steps = errors.shape
    found = np.empty((3, pairs, 2, cells), float32)
    z = np.zeros(-(-steps // _LANES) * _LANES, float32)
    keys = np.full(len(z), _LAST)
    used = (np.arange(len(z)) < steps).astype(int32)
    power, a, b = float32(transform[0]), float32(transform[1]), float32(transform[2])
    # Neighbouring cells are alike, so each starts its search from the last one's answer.
    last, gap = np.zeros(2, float32), float32(1e-9)
    for t in range(steps * (cells > 0)):
        gap += float32(4 / steps**2) * abs(mean[0, t] + errors[0, 0, t] - mean[0, 0])
    for pair in range(uint64(pairs)):
        for cell in range(uint64(cells)):
            for side in range(uint64(2)):
                sign, offset, level, above = float32(1 - 2 * int32(side)), offsets[pair, cell], float32(0), int32(0)
                for t in range(uint64(steps)):
                    z[t] = value = mean[cell, t] + sign * (errors[pair, cell, t] + offset)
                    keys[t] = _key(float32(value).view(int32))
                    level, above = level + value, int32(above + int32(value > float32(threshold)))
                level /= float32(steps)
                found[2, pair, side, cell] = value = _select(keys, rank, level + last[side], gap)
                last[side] = value - level
                found[0, pair, side, cell] = _sum_of_inverse(z, used, power, a, b) / float32(steps)
                found[1, pair, side, cell] = above
    return found
