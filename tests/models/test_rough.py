"""The rough likelihood, against a dense matrix that is banded in the cosines' basis by brute force."""

import numpy as np
import oracles
import pytest
from cases import SOLVERS, case
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft
from scipy.linalg import block_diag

from airkrige.models import rough as module
from airkrige.models.catalogue import resolve
from airkrige.models.ops.cosine import Columns, Cosines
from airkrige.models.ops.evidence import evidence
from airkrige.models.rough import Rough
from airkrige.models.structure import Structure

T, D = 14, 5


def both(name, observed, bands=5, linked=False):
    """Return the rough form, its parameters, and the dense covariance that it should stand for."""
    covariance, kernel, p, _ = case(name)
    positions = np.random.default_rng(0).uniform(0, 100, (D, 2))
    positions[3] = positions[1]
    rough = Rough(Structure(resolve(covariance), positions, observed), bands, linked)
    turn = np.kron(fft.dct(np.eye(T), norm="ortho", axis=0), np.eye(D))
    turned = turn @ oracles.noisy_covariance(kernel, p, oracles.table(range(T), positions)) @ turn.T
    blocks = np.einsum("titj->tij", turned.reshape(T, D, T, D))
    means = [blocks[band].mean(0) for band in rough.cosines.bands for _ in range(T)[band]]
    banded, first, third = block_diag(*means), slice(0, D), slice(2 * D, 3 * D)
    if linked:
        banded[first, third], banded[third, first] = turned[first, third], turned[third, first]
    return rough, p, turn.T @ banded @ turn


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("linked", [False, True])
def test_the_gram_matrix_is_that_of_the_banded_covariance(name, linked):
    rough, p, sigma = both(name, np.ones((T, D), bool), 12, linked)
    B = np.random.default_rng(1).normal(size=(T, D, 3))
    (logdet, gram), flat = rough.gram(p, Columns.whole(rough.cosines.rotate(B))), B.reshape(-1, 3)
    assert logdet == pytest.approx(np.linalg.slogdet(sigma)[1], abs=5e-3)
    np.testing.assert_allclose(gram, flat.T @ np.linalg.solve(sigma, flat), atol=1e-4 * gram.max())


def test_held_columns_give_the_residual_its_exact_square_at_other_parameters(monkeypatch):
    monkeypatch.setattr(module, "_SLOW", 4)
    (rough, p, _), B = both("D", np.ones((T, D), bool), 12, True), np.random.default_rng(1).normal(size=(T, D, 3))
    whole = Columns.whole(rough.cosines.rotate(B))
    (held, added), other = rough.held(p, whole.slow), p | {"sigma2_eps": 2 * p["sigma2_eps"]}
    residual = np.r_[1, -evidence(0.0, rough.gram(p, whole)[1], 0).mean]
    ours, expected = rough.gram(other, held)[1] + added, rough.gram(other, whole)[1]
    assert held.quick.shape[1] > T / 2 and residual @ ours @ residual == pytest.approx(residual @ expected @ residual)


def test_gaps_get_their_conditional_mean_or_a_conditional_draw(monkeypatch):
    monkeypatch.setattr(module, "_TOLERANCE", 1e-8)
    rng = np.random.default_rng(2)
    observed = rng.random((T, D)) > 0.1
    observed[6] = False
    (rough, p, sigma), B, gaps = both("D", observed), rng.normal(size=(T, D, 1)), ~observed.ravel()
    gain = np.linalg.solve(sigma[np.ix_(~gaps, ~gaps)], sigma[np.ix_(~gaps, gaps)]).T
    mean, covariance = gain @ B.ravel()[~gaps], sigma[np.ix_(gaps, gaps)] - gain @ sigma[np.ix_(~gaps, gaps)]
    filled = rough.fill(p, B).ravel()
    np.testing.assert_allclose(filled[gaps], mean, atol=1e-3)
    np.testing.assert_array_equal(filled[~gaps], B.ravel()[~gaps])
    draws = np.array([rough.fill(p, B, seed).ravel()[gaps] for seed in range(400)])
    oracles.assert_draws_match(draws, mean, covariance)


def test_a_station_is_predicted_from_the_others():
    (rough, p, sigma), B = both("E", np.ones((T, D), bool)), np.random.default_rng(3).normal(size=(T, D, 1))
    errors = rough.cosines.restore(rough.left_out(p, rough.cosines.rotate(B))[0])
    own = np.arange(T * D) % D == 2
    expected = sigma[np.ix_(own, ~own)] @ np.linalg.solve(sigma[np.ix_(~own, ~own)], B.ravel()[~own])
    np.testing.assert_allclose(errors[:, 2, 0], B[:, 2, 0] - expected, atol=1e-3)


@settings(max_examples=40)
@given(st.integers(1, 60), st.integers(1, 70))
def test_the_bands_hold_every_cosine_once_and_keep_the_variance(days, bands):
    cosines = Cosines(days, bands)
    widths = np.diff(cosines.edges)
    assert widths.sum() == days and widths.min() >= 1 and len(widths) <= bands
    np.testing.assert_allclose(widths @ cosines.weights / days, np.arange(days) == 0, atol=1e-10)
