"""The few draws that a prediction mixes respect the posterior's modes. The reference mixes every draw."""

import numpy as np
import pytest
import xarray as xr
from synthetic import TRUTH, fixed_fit, simulated_network

import airkrige as ak
from airkrige.inference.prediction import posterior
from airkrige.inference.prediction.kriging import Kriging

WHOLE = simulated_network("C", stations=9, days=10)
SITES = WHOLE.isel(station=[7, 8])
# The modes differ in the noise, and so in the width of every prediction.
NOISE = TRUTH["C"]["sigma2_eps"] * np.array([1, 100, 10])


def with_modes(*sizes):
    """Return a fit with so many draws in each mode, in random order."""
    state, rng = fixed_fit("C", WHOLE.isel(station=slice(7))).internal, np.random.default_rng(0)
    modes = rng.permutation(np.repeat(range(len(sizes)), sizes)).reshape(4, -1)
    draws = state.groups["posterior"].isel(draw=[0] * modes.shape[1]).assign_coords(draw=range(modes.shape[1]))
    draws["sigma2_eps"] = ("chain", "draw"), NOISE[modes] * rng.lognormal(0, 0.01, modes.shape)
    groups = {"posterior": draws, "sample_stats": xr.Dataset({"mode": (("chain", "draw"), modes)})}
    return ak.Fit(state.record, state.groups | groups, state.covariance)


@pytest.fixture(params=[False, True], ids=["cheap", "expensive"])
def expensive(request, monkeypatch):
    monkeypatch.setattr(posterior, "_is_expensive", lambda problem: request.param)
    return request.param


def share_of_second_mode(chosen):
    return chosen.weights @ (chosen.draws["sigma2_eps"].values > NOISE[1] / 2)


@pytest.mark.parametrize("components", [None, 1, 3])
def test_few_draws_predict_as_all_do(expensive, components):
    fit = with_modes(97, 3)
    every = Kriging(fit.internal.posterior, SITES.time.values[-1]).distribution(SITES).dataset(SITES.coords, {})
    few = fit.predict(SITES, components=components)
    assert not expensive or few.sizes["component"] <= 3
    for name in ("transformed_mean", "transformed_sd", "upper"):
        np.testing.assert_allclose(few[name], every[name], rtol=0.01)


def test_joint_draws_follow_the_modes_shares(expensive):
    fit = with_modes(97, 3)
    draws, expected = np.log(fit.sample(SITES, 8000, seed=1)), fit.predict(SITES)["transformed_sd"]
    assert (draws.var("draw") / expected**2).mean() == pytest.approx(1, abs=0.06)


def test_a_small_batch_of_joint_draws_has_each_modes_share_on_average():
    chosen, rng = with_modes(97, 3).internal.posterior.stratified(2), np.random.default_rng(1)
    counts = np.array([[len(range(5)[rows]) for rows in chosen.allocate(5, rng)] for _ in range(2000)])
    assert (counts.sum(1) == 5).all() and counts.mean(0) / 5 == pytest.approx([0.97, 0.03], abs=0.005)


def test_stations_are_left_out_with_the_modes_shares(expensive):
    state = with_modes(97, 3).internal
    whole, left = state.posterior, state.predictor(quick=True).left_out(draws=4000, seed=1)
    again = whole.enough(len(left.distribution.weights))
    assert share_of_second_mode(again) == pytest.approx(0.03)
    np.testing.assert_allclose(left.distribution.weights, again.weights)
    ratio = np.log(left.draws).var(0) / left.distribution.transformed_sd**2
    assert np.nanmean(ratio) == pytest.approx(1, abs=0.06)


def test_a_mode_of_one_percent_has_a_draw_and_a_smaller_one_need_not(expensive):
    whole = with_modes(394, 4, 2).internal.posterior
    assert set(whole.enough(2).modes) == {0, 1} and share_of_second_mode(whole.enough(2)) == pytest.approx(4 / 398)
    np.testing.assert_allclose(whole.stratified(400).weights, np.full(400, 1 / 400))


def test_each_mode_has_its_own_centre():
    whole = with_modes(48, 12, 40).internal.posterior
    assert whole.centre.values[0]["sigma2_eps"] == pytest.approx(NOISE[0], rel=0.005)
    centres = whole.centres(0.2)
    np.testing.assert_allclose(centres.draws["sigma2_eps"], NOISE[[0, 2]], rtol=0.005)
    np.testing.assert_allclose(centres.weights, [48 / 88, 40 / 88])


def test_thinning_keeps_the_modes_shares():
    assert share_of_second_mode(with_modes(80, 20).internal.posterior.thinned(10)) == pytest.approx(0.2)
