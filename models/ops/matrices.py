"""Products, Cholesky factors and triangular solves of small matrices, in place, for Numba kernels.

The matrices that are written, and the right-hand ones, have contiguous rows. A left-hand one may be any view.
"""

import numpy as np

from airkrige.base.compiling import compiled
from airkrige.models.ops.tiles import SIDE, WIDE, narrow, wide

kernel = compiled(fastmath={"reassoc", "contract"})

# A product takes so many rows of its right-hand matrix at a time, so that they stay in the processor's cache.
_DEPTH = 96
# A matrix's address, and its bytes from row to row and from column to column.
_Place = tuple[int, int, int]


@kernel
def _place(A: np.ndarray) -> _Place:
    return np.int64(A.ctypes.data), np.int64(A.strides[0]), np.int64(A.strides[1])  # type: ignore[return-value]


@kernel
def _from(place: _Place, row: int, column: int) -> _Place:
    return place[0] + row * place[1] + column * place[2], place[1], place[2]


@kernel
def _strip(C: _Place, A: _Place, B: _Place, shape: tuple[int, int, int], scale: float, divides: int) -> None:
    """Run the tiles along the first rows of C. The `shape` is C's, and then the depth of the product."""
    (rows, columns, depth), j = shape, 0
    while j < columns:
        if j + WIDE <= columns:
            wide(_from(C, 0, j), A, _from(B, 0, j), rows, WIDE, depth, scale, divides > 0)
            j += WIDE
        else:
            narrow(_from(C, 0, j), A, _from(B, 0, j), rows, columns - j, depth, scale, divides > 0)
            j += SIDE


@kernel
def add_product(C: np.ndarray, scale: float, A: np.ndarray, B: np.ndarray, upper: bool = False) -> None:
    """C += scale · A B. If `upper`, only the upper triangle of C is right afterwards."""
    (rows, columns), to, left, right = C.shape, _place(C), _place(A), _place(B)
    for k in range(0, len(B), _DEPTH):
        for i in range(0, rows, SIDE):
            j = i * upper
            shape = rows - i, columns - j, min(len(B) - k, _DEPTH)
            _strip(_from(to, i, j), _from(left, i, k), _from(right, k, j), shape, scale, np.int64(0))


@kernel
def cholesky(A: np.ndarray) -> float:
    """Overwrite the upper triangle of A with U, where A = U′U. Return log|A|, or NaN if there is no such U.

    Any further columns are divided by U′. What lies below the diagonal is ignored, and spoilt.
    """
    (rows, columns), place, turned, logdet = A.shape, _place(A), _place(A.T), 0.0
    for i in range(0, rows, SIDE):
        end, product, left = min(i + SIDE, rows), 1.0, _from(turned, i, 0)
        _strip(_from(place, i, i), left, _from(place, 0, i), (end - i, end - i, i), -1.0, np.int64(0))
        for k in range(np.uint64(i), np.uint64(end)):
            if not A[k, k] > 0:
                return np.nan
            inverse = 1 / A[k, k]
            for below in range(k + np.uint64(1), np.uint64(end)):
                factor = A[k, below] * inverse
                for j in range(below, np.uint64(end)):
                    A[below, j] -= factor * A[k, j]
            scale = np.sqrt(inverse)
            for j in range(k, np.uint64(end)):
                A[k, j] *= scale
            product *= A[k, k]
        logdet += 2 * np.log(product)
        _strip(_from(place, i, end), left, _from(place, 0, end), (end - i, columns - end, i), -1.0, np.int64(1))
    return logdet


@kernel
def divide(L: np.ndarray, B: np.ndarray) -> None:
    """Overwrite B with L⁻¹B, for lower-triangular L."""
    (rows, columns), left, place = B.shape, _place(L), _place(B)
    for i in range(0, rows, SIDE):
        _strip(_from(place, i, 0), _from(left, i, 0), place, (rows - i, columns, i), -1.0, np.int64(1))


@kernel
def divide_upper(U: np.ndarray, B: np.ndarray) -> None:
    """Overwrite B with U⁻¹B, for upper-triangular U."""
    divide(U[::-1, ::-1], B[::-1])


@kernel
def inverted(L: np.ndarray) -> np.ndarray:
    """Return L⁻¹, for lower-triangular L."""
    found = np.eye(len(L))
    for j in range(0, len(L), WIDE):
        divide(L[j:, j:], found[j:, j : j + WIDE])
    return found


@kernel
def aligned(rows: int, columns: int) -> np.ndarray:
    """Return zeros with at least so many columns, in rows that each start a line of the processor's cache."""
    step = (columns + 7) // 8 * 8
    room = np.zeros(rows * step + 8)
    start = -np.int64(room.ctypes.data) % 64 // 8
    return room[start : start + rows * step].reshape(rows, step)


@kernel
def copy(target: np.ndarray, source: np.ndarray) -> None:
    """Fill the `target` from the top left of the `source`. Numba's own assignment takes several times as long."""
    for j in range(len(target)):
        for k in range(target.shape[1]):
            target[j, k] = source[j, k]
