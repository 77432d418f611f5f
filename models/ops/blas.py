"""In-place BLAS and LAPACK calls for Numba kernels, on row-major arrays whose rows are contiguous.

Numba's own linear algebra allocates every result, which dominates on small blocks. The routines are SciPy's,
bound by symbol name and not by address so that the kernels that call them can be cached on disk.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba.extending import get_cython_function_address

from airkrige.base.compiling import compiled

kernel = compiled(fastmath={"reassoc", "contract"})


def _bind(library: str, name: str, arguments: int) -> Any:
    binding.add_symbol(f"airkrige_{name}", get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    return numba.types.ExternalFunction(f"airkrige_{name}", numba.void(*[numba.uintp] * arguments))


_dgemm = _bind("blas", "dgemm", 13)
_dsyrk = _bind("blas", "dsyrk", 10)
_dtrsm = _bind("blas", "dtrsm", 11)
_dpotrf = _bind("lapack", "dpotrf", 5)

# Fortran takes every argument by reference, and sees a row-major array as its transpose.
_LETTERS = np.frombuffer(b"NTLR", np.uint8)
_N, _T, _L, _R = range(4)


@kernel
def scratch() -> np.ndarray:
    """Return room for the scalar arguments of the calls below. The caller holds it, which keeps it alive."""
    return np.zeros(12)


@kernel
def _letter(which: int) -> Any:
    return _LETTERS[which:].ctypes.data


@kernel
def _integer(room: np.ndarray, slot: int, value: int) -> Any:
    room.view(np.int32)[2 * slot] = value
    return room[slot:].ctypes.data


@kernel
def _real(room: np.ndarray, slot: int, value: float) -> Any:
    room[slot] = value
    return room[slot:].ctypes.data


@kernel
def _step(room: np.ndarray, slot: int, A: np.ndarray) -> Any:
    return _integer(room, slot, max(A.strides[0] // 8, A.shape[1], 1))


@kernel
def add_product(
    room: np.ndarray, C: np.ndarray, scale: float, A: np.ndarray, turn: bool, B: np.ndarray, turn_b: bool = False
) -> None:
    """C += scale · A B, with A′ for A if `turn`, and B′ for B if `turn_b`."""
    _dgemm(
        _letter(_T if turn_b else _N), _letter(_T if turn else _N),
        _integer(room, 0, C.shape[1]), _integer(room, 1, C.shape[0]), _integer(room, 2, A.shape[0 if turn else 1]),
        _real(room, 3, scale), B.ctypes.data, _step(room, 4, B), A.ctypes.data, _step(room, 5, A),
        _real(room, 6, 1.0), C.ctypes.data, _step(room, 7, C),
    )  # fmt: skip


@kernel
def add_square(room: np.ndarray, C: np.ndarray, scale: float, A: np.ndarray) -> None:
    """C += scale · A′A, in the upper triangle alone."""
    _dsyrk(
        _letter(_L), _letter(_N), _integer(room, 0, len(C)), _integer(room, 1, len(A)),
        _real(room, 2, scale), A.ctypes.data, _step(room, 3, A), _real(room, 4, 1.0), C.ctypes.data, _step(room, 5, C),
    )  # fmt: skip


@kernel
def cholesky(room: np.ndarray, A: np.ndarray) -> float:
    """Overwrite the upper triangle of A with U, where A = U′U. Return log|A|, or NaN if there is no such U."""
    _dpotrf(_letter(_L), _integer(room, 0, len(A)), A.ctypes.data, _step(room, 1, A), _integer(room, 2, 0))
    if room.view(np.int32)[4] != 0:
        return np.nan
    logdet = 0.0
    for i in range(len(A)):
        logdet += 2 * np.log(A[i, i])
    return logdet


@kernel
def divide(room: np.ndarray, U: np.ndarray, turn: bool, B: np.ndarray) -> None:
    """Overwrite B with U⁻¹B, or with U′⁻¹B if `turn`, for upper-triangular U."""
    _dtrsm(
        _letter(_R), _letter(_L), _letter(_T if turn else _N), _letter(_N),
        _integer(room, 0, B.shape[1]), _integer(room, 1, B.shape[0]),
        _real(room, 2, 1.0), U.ctypes.data, _step(room, 3, U), B.ctypes.data, _step(room, 4, B),
    )  # fmt: skip
