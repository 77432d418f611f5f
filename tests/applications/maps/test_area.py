import numpy as np
import pytest
import xarray as xr
from grids import as_sites, quick_fit, small_grid
from hypothesis import given
from hypothesis import strategies as st
from oracles import Gaussian
from synthetic import TRUTH, simulated_network

import airkrige as ak
from airkrige.applications.maps import area, chunks
from airkrige.applications.maps.zone_draws import sample_cells

GRID = small_grid().assign(people=(("y", "x"), np.arange(12.0).reshape(3, 4)))


@pytest.mark.parametrize(("model", "together"), [("C", True), ("D", True), ("A3-1", True), ("A3-1", False)])
def test_a_weighted_mean_matches_dense_draws(model, together, monkeypatch, as_defined):
    monkeypatch.setattr(area, "_MOST_DENSE", 2000 * together)
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 4e6)
    network = simulated_network(model, days=12)
    found = quick_fit(model, network).area_mean(GRID, weights="people", limit=35, draws=10_000, seed=1)
    mean, covariance = Gaussian(model, TRUTH[model], network).predict(as_sites(GRID), noise=False)
    draws = np.exp(np.random.default_rng(0).multivariate_normal(mean, covariance, 20_000)).reshape(-1, 12, 12)
    draws = draws @ np.arange(12) / 66
    np.testing.assert_allclose(found["mean"], draws.mean(0), rtol=0.01)
    np.testing.assert_allclose(
        [found.lower, found["median"], found.upper], np.quantile(draws, [0.025, 0.5, 0.975], 0), 0.03
    )
    np.testing.assert_allclose(found.prob_exceed, (draws > 35).mean(0), atol=0.025)
    if together:
        ends = [found.period_mean_lower, found.period_mean_upper]
        np.testing.assert_allclose(ends, np.quantile(draws.mean(1), [0.025, 0.975]), rtol=0.02)
    else:
        assert "period_mean_lower" not in found and "no interval" in found.notes


def test_a_sample_of_cells_keeps_the_mean_and_nearly_the_interval(fit):
    grid = small_grid(3, shape=(20, 20))
    whole, sampled = (fit.area_mean(grid, max_cells=cells, draws=4000, seed=1) for cells in (400, 100))
    assert (whole.cells_drawn, sampled.cells_drawn) == (400, 100) and "weighted sample of 100" in sampled.notes
    np.testing.assert_allclose(sampled["mean"], whole["mean"])
    np.testing.assert_allclose(sampled.upper - sampled.lower, whole.upper - whole.lower, rtol=0.12)


@given(st.lists(st.floats(0.001, 100), min_size=1, max_size=60), st.integers(1, 40))
def test_sampled_weights_stay_close_to_the_true_ones(weights, count):
    share = np.array(weights) / sum(weights)
    chosen, stand_in = sample_cells(share, count, np.random.default_rng(0))
    assert len(chosen) <= count
    assert np.abs(np.bincount(chosen, stand_in, len(share)).cumsum() - share.cumsum()).max() <= 1 / count + 1e-9


def test_weights_in_any_form_and_an_outline(fit):
    cells = fit.map(GRID, noise=False, period=False)["mean"]
    expected = cells.weighted(GRID.people).mean(["y", "x"])
    for weights in (GRID.people.values, GRID.people[::-1].T, GRID.people.rename(x="east", y="north")):
        np.testing.assert_allclose(fit.area_mean(GRID, weights=weights)["mean"], expected, rtol=1e-6)
    table = GRID.to_dataframe().reset_index()
    np.testing.assert_allclose(fit.area_mean(table, weights="people")["mean"], expected, rtol=1e-6)
    west = fit.area_mean(GRID, outline=[[400, 5000], [450, 5000], [450, 5100], [400, 5100]])
    np.testing.assert_allclose(west["mean"], cells[..., :2].mean(["y", "x"]), rtol=1e-6)


def test_cells_without_covariates_are_reported_with_their_weight(fit):
    with pytest.warns(ak.DataWarning):
        found = fit.area_mean(GRID.assign(height=GRID.height.where(GRID.people != 11)), weights="people")
    assert found.weight_covered == pytest.approx(55 / 66) and "83.3% of the weight" in found.notes


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("peple", "Did you mean 'people'"),
        ("wind", "the same at all times"),
        (-GRID.people, "negative"),
        (0 * GRID.people, "no cell"),
        (GRID.people.assign_coords(x=GRID.x + 1), "other cells"),
        (xr.DataArray(np.ones((4, 3))), r"shape \(3, 4\)"),
    ],
)
def test_bad_weights_are_refused(fit, weights, message):
    with pytest.raises(ak.InputError, match=message):
        fit.area_mean(GRID, weights=weights)


@pytest.mark.filterwarnings("ignore:The map covers only part")
def test_an_area_has_the_period_mean_of_the_same_zone(fit):
    zones = {"all": [[300, 4900], [600, 4900], [600, 5200], [300, 5200]]}
    options = {"noise": False, "draws": 30_000, "seed": 1}
    zone = ak.zone_table(fit.map(GRID, zones=zones, population="people", **options)).iloc[0]
    found = fit.area_mean(GRID, weights="people", **options)
    for end, tolerance in (("", 1e-5), ("_lower", 0.02), ("_upper", 0.02)):
        assert found[f"period_mean{end}"] == pytest.approx(zone[f"population_mean{end}"], rel=tolerance)


def test_an_option_of_maps_alone_is_refused(fit):
    with pytest.raises(ak.InputError, match="`rule` is an option of `map`"):
        fit.area_mean(GRID, rule="eu-pm10")
