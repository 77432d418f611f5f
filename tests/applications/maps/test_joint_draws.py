"""Joint draws and the compressed cross-covariance, against dense conditionals."""

import numpy as np
import pytest
from grids import as_sites, quick_fit, small_grid
from oracles import Gaussian, assert_draws_match
from synthetic import TRUTH, simulated_network

import airkrige as ak


def setting(model, days, shape):
    network = simulated_network(model, stations=4, days=days)
    # The last two days are forecasts.
    sites = as_sites(small_grid(days + 2, shape=shape))
    engine = quick_fit(model, network).internal.predictor(sites.time.values[-1], cores=1).parts[0]
    return engine, sites, Gaussian(model, TRUTH[model], network)


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("model", TRUTH)
def test_draws_have_the_dense_covariance_where_they_are_joint(model, noise):
    engine, sites, dense = setting(model, 5, (1, 3))
    mean, covariance = dense.predict(sites, noise)
    cells = np.arange(21).reshape(7, 3)
    for joint, groups in {"time": cells.T, "common": cells.T, "space": cells, "both": [cells.ravel()]}.items():
        draws = engine.sample(sites, 4000, np.random.default_rng(1), joint, noise).reshape(4000, -1)
        for group in groups:
            assert_draws_match(draws[:, group], mean[group], covariance[np.ix_(group, group)])


@pytest.mark.parametrize("model", ["C", "D", "A3-1"])
def test_alike_draws_do_not_depend_on_the_other_sites(model):
    engine, sites, _ = setting(model, 6, (2, 3))
    whole = engine.sample(sites, 10, np.random.default_rng(1), "common")
    alone = engine.sample(sites.isel(station=[4]), 10, np.random.default_rng(1), "common")
    np.testing.assert_allclose(alone, whole[..., [4]], rtol=1e-9)


@pytest.mark.parametrize("model", ["A3-1", "A3-2"])
def test_compressed_moments_and_draws_match_the_dense_conditional(model):
    engine, sites, dense = setting(model, 30, (10, 12))
    sites = sites.isel(time=[0, 17, 31])
    assert engine.conditional(0)._compress(engine.split(sites)[0][0].sites, 120)[0].shape[1] < 15
    mean, covariance = dense.predict(sites)
    mixture = engine.distribution(sites)
    np.testing.assert_allclose(mixture.transformed_mean.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(mixture.transformed_sd.ravel() ** 2, covariance.diagonal(), atol=1e-8)
    draws, some = (
        engine.sample(sites, 4000, np.random.default_rng(2), "space").reshape(4000, -1),
        np.arange(120, 240, 7),
    )
    assert_draws_match(draws[:, some], mean[some], covariance[np.ix_(some, some)])


def test_a_basis_that_fails_its_check_is_not_used(monkeypatch):
    engine, sites, dense = setting("A3-1", 30, (10, 12))
    sites, svd = sites.isel(time=[9]), np.linalg.svd
    monkeypatch.setattr(np.linalg, "svd", lambda a, **options: svd(a[:, :1], **options))
    assert engine.conditional(0)._compress(engine.split(sites)[0][0].sites, 120) is None
    np.testing.assert_allclose(engine.distribution(sites).transformed_mean.ravel(), dense.predict(sites)[0], atol=1e-8)


def test_users_cannot_ask_for_alike_draws(fit):
    with pytest.raises(ak.InputError, match="`joint` must be"):
        fit.sample(as_sites(small_grid()), joint="common")
