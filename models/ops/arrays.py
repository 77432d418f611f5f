"""Array routines that simulation and kriging share."""

import math

import numpy as np
from scipy.linalg import lapack

from airkrige.base.compiling import compiled

# In single precision, a smaller weight changes nothing.
_NEGLIGIBLE = 1e-8
# So many numbers stay in the processor's cache.
_CACHED = 2**17


def pieces(count: int, size: float) -> list[slice]:
    """Cut `count` things into slices of at most `size`, and of at least one."""
    step = max(1, int(size))
    return [slice(start, start + step) for start in range(0, count, step)]


def as_slice(index: np.ndarray) -> np.ndarray | slice:
    """Return consecutive indices as a slice, which indexes a large array without copying it."""
    return slice(index[0], index[-1] + 1) if len(index) and (np.diff(index) == 1).all() else index


def root(covariance: np.ndarray) -> np.ndarray:
    """Return R with RR′ equal to each covariance, even a singular one, as for two stations at one spot."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        if covariance.ndim > 2:
            return np.array([root(each) for each in covariance])
    lower, order, rank, _ = lapack.dpstrf(covariance, lower=True)
    return (np.tril(lower) * (np.arange(len(lower)) < rank))[np.argsort(order)]


def whitener(S: np.ndarray) -> np.ndarray:
    """Return W with WW′ the pseudo-inverse of S, which is singular when two stations share a spot."""
    values, vectors = np.linalg.eigh(S)
    kept = values > 1e-13 * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])


def single(weights: np.ndarray, unit: float = 1.0) -> np.ndarray:
    """Return weights in single precision. Those far below the `unit` become zero, since tiny numbers are slow."""
    return np.where(np.abs(weights) < _NEGLIGIBLE * unit, 0, weights).astype(np.float32)


def white_noise(rng: np.random.Generator, shape: tuple[int, ...], sd: float = 1.0) -> np.ndarray:
    """Return normal numbers in single precision, by Box and Muller's method. NumPy's own take four times as long."""
    found = np.empty(2 * -(-math.prod(shape) // 2), np.float32)
    for some in pieces(len(found), _CACHED):
        both = found[some].reshape(2, -1)
        radius, angle = (
            rng.integers(2**64, size=both.shape[1], dtype=np.uint64).view(np.uint32).reshape(2, -1).astype(np.float32)
        )
        radius = np.sqrt(np.float32(-2 * sd**2) * np.log((radius + np.float32(0.5)) * np.float32(2.0**-32)))
        angle *= np.float32(2 * np.pi * 2.0**-32)
        np.multiply(radius, np.cos(angle), out=both[0])
        np.multiply(radius, np.sin(angle), out=both[1])
    return found[: math.prod(shape)].reshape(shape)


def autoregress(white: np.ndarray, coefficient: float, steps: np.ndarray | None = None) -> np.ndarray:
    """Turn contiguous, independent draws along axis 0 into a stationary AR(1) series of the same variance, in place.

    `steps` are the lags between neighbouring draws, by default 1.
    """
    carried = np.r_[0.0, float(coefficient) ** (np.ones(len(white) - 1) if steps is None else steps)]
    _filter(white.reshape(len(white), -1), np.array([carried, np.sqrt(1 - carried**2)], white.dtype), 1)
    return white


def correlated(series: np.ndarray, coefficient: float) -> np.ndarray:
    """Multiply along axis 0 by the correlations of an AR(1) series. If it never changes, one row stands for all."""
    if coefficient == 1:
        return series.sum(0, keepdims=True)
    total = np.array(series, order="C")
    # The matrix is the product of a filter forwards and one backwards.
    for direction, fresh in ((1, 1.0), (-1, 1 - coefficient**2)):
        weights = np.tile(np.array([[coefficient], [fresh]], total.dtype), len(total))
        _filter(total.reshape(len(total), -1), weights, direction)
    return total


@compiled(fastmath={"contract"})
def _filter(rows: np.ndarray, weights: np.ndarray, direction: int) -> None:
    """Make each row after the first, in this direction, the sum of the last one and itself under its two `weights`."""
    for step in range(1, len(rows)):
        t = step if direction > 0 else len(rows) - 1 - step
        last, row, carried, fresh = rows[t - direction], rows[t], weights[0, t], weights[1, t]
        for k in range(len(row)):
            row[k] = carried * last[k] + fresh * row[k]
