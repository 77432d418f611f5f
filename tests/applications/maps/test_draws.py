"""Stratified draws in single precision, against the dense conditional."""

import numpy as np
import pytest
from grids import as_sites, even_levels, flat, multiplied_out, quick_fit, small_grid
from oracles import Gaussian, assert_draws_match
from synthetic import TRUTH, fixed_fit, simulated_network

from airkrige.applications.maps import mapping


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize("model", ["A1", "B", "B-static", "D"])
def test_draws_have_the_dense_distribution_and_common_ones_have_evenly_spaced_levels(model, noise):
    network, n = simulated_network(model, stations=4, days=5), 4000
    # A step is skipped, and the last two are forecasts.
    sites = as_sites(small_grid(7, shape=(1, 3))).isel(time=[0, 1, 3, 4, 5, 6])
    engine = quick_fit(model, network).internal.predictor(sites.time.values[-1], cores=1)
    mean, covariance = Gaussian(model, TRUTH[model], network).predict(sites, noise)
    draws, means = multiplied_out(engine, sites, n, "common", noise)
    for site, days in enumerate(np.arange(18).reshape(6, 3).T):
        own = covariance[np.ix_(days, days)]
        assert_draws_match(draws[..., site], mean[days], own)
        levels = np.abs((draws - means)[..., site].mean(1))
        np.testing.assert_allclose(np.sort(levels), np.sqrt(own.mean()) * even_levels(n), atol=1e-5)
    joint = multiplied_out(engine, sites, n, "both", noise)[0]
    assert_draws_match(joint.reshape(n, -1), mean, covariance)


def test_fewer_pairs_than_posterior_draws_are_spread_over_all_of_those():
    fit, sites = fixed_fit("A1", simulated_network("A1", stations=4, days=2)), as_sites(small_grid(2, shape=(1, 2)))
    fit.internal.groups["posterior"]["sigma2_eps"][3] = 100.0
    [predictor] = fit.internal.predictor(sites.time.values[-1], cores=1).parts
    pairs = predictor.pairs(sites, 20, np.random.default_rng(0), "common", True)
    assert sum(len(each.offsets) for each in pairs if each.sd[0] > 3) == 5


def test_joint_draws_that_share_their_courses_keep_the_dense_distribution_and_their_own_levels(monkeypatch):
    monkeypatch.setattr("airkrige.models.kriging.separable._SITES_A_SHARE", 0.01)
    network, sites, n = simulated_network("D", stations=4, days=6), as_sites(small_grid(6, shape=(1, 3))), 16_000
    engine = quick_fit("D", network).internal.predictor(sites.time.values[-1], components=1, cores=1)
    mean, covariance = Gaussian("D", TRUTH["D"], network).predict(sites, True)
    draws = multiplied_out(engine, sites, n, "both", True)[0]
    sds = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(draws.reshape(n, -1).mean(0) / sds, mean / sds, atol=0.03)
    assert np.abs((np.cov(draws.reshape(n, -1).T) - covariance) / np.outer(sds, sds)).max() < 0.07
    levels = draws[..., 0].mean(1)
    squares = (levels - levels.mean()) ** 2
    assert abs(np.corrcoef(squares[: -n // 8], squares[n // 8 :])[0, 1]) < 0.03


def test_a_large_map_takes_fewer_draws_where_the_level_decides(monkeypatch):
    monkeypatch.setattr(mapping, "_LARGE_MAP", 0)
    grid, options = small_grid(60), {"limit": 30, "daily": False, "seed": 1}
    fit = quick_fit("D", simulated_network("D", days=60))
    found, many = fit.map(grid, **options), fit.map(grid, draws=20_000, **options)
    assert "come from 256 stratified draws" in found.notes
    # Three standard errors of 512 independent draws.
    np.testing.assert_allclose(flat(found.prob_mean_above), flat(many.prob_mean_above), atol=0.066)
    sd = np.log(many.period_mean_upper / many.period_mean_lower) / 3.92
    assert (abs(np.log(found.period_mean_upper / many.period_mean_upper)) < 3 * 0.118 * sd).all()
    assert "stratified" not in quick_fit("A1", simulated_network("A1", days=60)).map(grid, **options).notes
