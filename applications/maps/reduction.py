"""Reducing draws to a period's mean, count and percentile in one pass, which is most of a fine map's work.

Every loop over the steps compiles to vector instructions. Numba's own log and exp do not, so two series replace them.
"""

import math

import numpy as np
from numpy import float32, int32

from airkrige.base.compiling import compiled

_kernel = compiled(fastmath={"reassoc", "contract", "nnan", "nsz"})
_LOG_2 = float32(math.log(2))
_ROOT_HALF_BITS = float32(math.sqrt(0.5)).view(int32)
# A series is padded to a multiple of so many values, so that no loop ends in scalar instructions.
_LANES = 32
_PADDING = float32(3e38)
# More than a search among finite values can take.
_MOST_COUNTS = 2000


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
def _count_up_to(z: np.ndarray, bound: float32) -> int32:
    count = int32(0)
    for t in range(len(z)):
        count = int32(count + int32(z[t] <= bound))
    return count


@_kernel
def _select(z: np.ndarray, rank: int, guess: float32, gap: float32) -> float32:
    """Return the value with this index in rising order. The `guess` of it and of the `gap` to the next only save time.

    Counting is much quicker than sorting, so this seeks a bound that has just `rank` values at or below it.
    """
    low, high, bound = -_PADDING, _PADDING, guess
    for _ in range(_MOST_COUNTS):
        excess = _count_up_to(z, bound) - rank
        if excess == 0:
            break
        low, high = (low, bound) if excess > 0 else (bound, high)
        bound, gap = bound - float32(excess) * gap, gap * float32(1.25)
        if not low < bound < high:
            bound = low / float32(2) + high / float32(2)
        if not low < bound < high:  # Equal values straddle the rank.
            return high
    found = _PADDING
    for t in range(len(z)):
        found = min(found, z[t] if z[t] > bound else _PADDING)
    return found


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
    z = np.full(-(-steps // _LANES) * _LANES, _PADDING)
    used = (np.arange(len(z)) < steps).astype(int32)
    power, a, b = float32(transform[0]), float32(transform[1]), float32(transform[2])
    for pair in range(pairs):
        for side, sign in enumerate((float32(1), float32(-1))):
            # Neighbouring cells are alike, so each starts its search from the last one's answer.
            last = float32(0)
            for cell in range(cells):
                centre, error, offset = mean[cell], errors[pair, cell], offsets[pair, cell]
                level = swing = float32(0)
                for t in range(steps):
                    z[t] = centre[t] + sign * (error[t] + offset)
                    level += z[t]
                    swing += abs(z[t] - centre[0] - sign * offset)
                level /= float32(steps)
                gap = float32(4 * swing / steps**2 + 1e-6 * abs(level) + 1e-12)
                value = _select(z, rank, level + last, gap)
                last = value - level
                found[0, pair, side, cell] = _sum_of_inverse(z, used, power, a, b) / float32(steps)
                found[1, pair, side, cell] = steps - _count_up_to(z, float32(threshold))
                found[2, pair, side, cell] = value
    return found
