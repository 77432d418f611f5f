"""The kernels for small matrices, against NumPy, at sizes on both sides of a tile's."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from airkrige.models.ops.arrays import white_noise
from airkrige.models.ops.matrices import add_product, cholesky, divide, divide_upper, inverted

SIZES = st.sampled_from([0, 1, 3, 4, 7, 8, 9, 12, 23, 24, 25, 49, 101])


def framed(A):
    """Return a copy of A inside a frame of sevens, and the whole."""
    whole = np.full(np.add(A.shape, 2), 7.0)
    whole[1:-1, 1:-1] = A
    return whole[1:-1, 1:-1], whole


def is_whole(frame):
    return (frame[[0, -1]] == 7).all() and (frame[:, [0, -1]] == 7).all()


@settings(max_examples=60, deadline=None)
@given(SIZES, SIZES, SIZES, st.booleans())
def test_a_product_is_added_and_nothing_else_is_touched(rows, depth, columns, upper):
    rng = np.random.default_rng(0)
    A, B, start = (rng.normal(size=shape) for shape in [(depth, rows), (depth, columns), (rows, columns)])
    (C, frame), kept = framed(start), np.triu if upper else np.asarray
    add_product(C, -2.0, A.T, B, upper)
    np.testing.assert_allclose(kept(C), kept(start - 2 * A.T @ B), atol=1e-12)
    assert is_whole(frame)


@settings(max_examples=60, deadline=None)
@given(SIZES, SIZES)
def test_a_factor_and_its_solves_are_numpys(order, columns):
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(order, order + 3)), rng.normal(size=(order, columns))
    S = A @ A.T
    L, (M, frame) = np.linalg.cholesky(S), framed(np.hstack([np.where(np.tri(order, k=-1), np.nan, S), B]))
    assert cholesky(M) == pytest.approx(np.linalg.slogdet(S)[1]) and is_whole(frame)
    np.testing.assert_allclose(np.triu(M), np.triu(np.hstack([L.T, np.linalg.solve(L, B)])), atol=1e-9)
    np.testing.assert_allclose(inverted(M[:, :order].T) @ L, np.eye(order), atol=1e-9)
    X, frame = framed(B)
    divide(M[:, :order].T, X)
    divide_upper(M[:, :order], X)
    np.testing.assert_allclose(S @ X, B, atol=1e-8)
    assert is_whole(frame)


@pytest.mark.parametrize("bad", [-1.0, 0.0, np.nan])
@pytest.mark.parametrize("where", [0, 8, 19])
def test_a_matrix_that_is_not_positive_definite_gives_nan(bad, where):
    assert np.isnan(cholesky(np.diag(np.where(np.arange(20) == where, bad, 1.0))))


def test_a_processor_with_narrow_vectors_gives_the_same(tmp_path):
    script = """
import numpy as np
from airkrige.models.ops import matrices, tiles
A = np.random.default_rng(0).normal(size=(27, 40))
M = np.hstack([A @ A.T, A])
matrices.cholesky(M)
assert tiles.SIDE == 4 and np.allclose(M[:, 27:], np.linalg.solve(np.linalg.cholesky(A @ A.T), A))
"""
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], env=os.environ | generic, check=True)


@pytest.mark.parametrize("source", [np.random.PCG64, np.random.MT19937])
def test_white_noise_is_normal_and_independent(source):
    found = white_noise(np.random.Generator(source(1)), (1001, 301), 3.0).ravel() / 3
    assert stats.kstest(found, "norm").pvalue > 0.01 and 4 < np.abs(found).max() < 6
    for values in (found, (found**2 - 1) / np.sqrt(2)):
        by_lag = np.fft.irfft(np.abs(np.fft.rfft(values)) ** 2, len(values)) / len(values)
        assert by_lag[0] == pytest.approx(1, abs=0.02) and np.abs(by_lag[1:]).max() < 0.01
