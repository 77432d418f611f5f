"""Zones' figures, against a dense calculation and against the truth on simulated networks."""

import numpy as np
import pytest
import shapely
import xarray as xr
from grids import as_sites, quick_fit, small_grid
from oracles import Gaussian, noisy_covariance, table
from synthetic import BETA, TRUTH, simulated_network

import airkrige as ak

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")

# The cells are 25 by 40 km, with edges at x = 397.5, 422.5, … and y = 4990, 5030, ….
GRID = small_grid(6)
WEST, SPECK = shapely.box(397.5, 4990, 460, 5070), shapely.box(470, 5075, 471, 5076)
IN_WEST = np.array([[1, 1, 0.5, 0], [1, 1, 0.5, 0], [0, 0, 0, 0]])
PEOPLE = np.arange(12.0).reshape(3, 4) ** 2 * 10


@pytest.mark.parametrize("model", ["D", "A3-1"])
def test_a_zones_figures_match_the_dense_calculation(model):
    network = simulated_network(model, days=6)
    grid, rule = GRID.assign(people=(("y", "x"), PEOPLE)), ak.Rule("own", 40, 1, 33)
    options = {"rule": rule, "population": "people", "draws": 16_000, "seed": 1}
    found = ak.zone_table(quick_fit(model, network).map(grid, zones={"west": WEST}, **options)).iloc[0]
    moments = Gaussian(model, TRUTH[model], network).predict(as_sites(GRID))
    days = np.exp(np.random.default_rng(0).multivariate_normal(*moments, 40_000)).reshape(-1, 6, 12)
    broken = (days.mean(1) > 33) | ((days > 40).sum(1) > 1)
    area, people = IN_WEST.ravel() / IN_WEST.sum(), (IN_WEST * PEOPLE).ravel()
    assert 0.2 < (broken @ area).mean() < 0.8
    for name, draws in (
        ("period_mean", days.mean(1) @ area),
        ("population_mean", days.mean(1) @ people / people.sum()),
    ):
        expected = [draws.mean(), *np.quantile(draws, [0.025, 0.975])]
        assert found[[name, f"{name}_lower", f"{name}_upper"]].tolist() == pytest.approx(
            expected, abs=0.2 * draws.std()
        )
    for name, draws in (("share_breaking", broken @ area), ("people_above", broken @ people)):
        assert found[name] == pytest.approx(draws.mean(), abs=0.08 * draws.std())
        for end, level in (("lower", 0.025), ("upper", 0.975)):
            low, high = np.quantile(draws, [level - 0.012, level + 0.012])
            assert low - 1e-3 <= found[f"{name}_{end}"] <= high + 1e-3
    assert found[["population", "area_km2", "cells"]].tolist() == pytest.approx([people.sum(), WEST.area, 6])


def test_zone_intervals_cover_the_truth_on_simulated_networks():
    """Of 60 true 95% intervals, 51 or fewer hold once in 100 tries. The errors must not be too small, either."""
    grid, rng, scores = small_grid(4), np.random.default_rng(3), []
    network, sites = simulated_network("D", days=4, gaps=0), as_sites(grid)
    both = xr.concat([each[["wind", "height"]].reset_coords() for each in (network, sites)], "station")
    cells = table(range(4), np.column_stack([both.x, both.y]))
    level = (BETA[1] * both.wind + BETA[2] * both.height + BETA[0]).values.ravel()
    for z in rng.multivariate_normal(level, noisy_covariance("D", TRUTH["D"], cells), 60):
        values = np.exp(z).reshape(4, -1)
        fit = quick_fit("D", network.assign(value=network.value.copy(data=values[:, :8])))
        result = fit.map(grid, zones={"west": WEST}, daily=False, draws=200, seed=len(scores), cores=1)
        low, high = np.log([result.zone_period_mean_lower[0], result.zone_period_mean_upper[0]])
        truth = np.log(np.average(values[:, 8:].mean(0), weights=IN_WEST.ravel()))
        scores.append((2 * truth - low - high) / (high - low) * 1.96)
    assert (np.abs(scores) < 1.96).sum() > 51 and 0.75 < np.std(scores) < 1.25


def test_a_speck_gets_its_cells_figures_and_a_zone_off_the_map_gets_none(fit):
    zones = {"speck": SPECK, "away": shapely.box(600, 5000, 610, 5010), "half": shapely.box(487.5, 5000, 507.5, 5010)}
    result = fit.map(GRID, zones=zones, limit=30, draws=2000, seed=1)
    table, cell = ak.zone_table(result).set_index("zone"), result.isel(y=2, x=2)
    names = ["period_mean", "period_mean_lower", "period_mean_upper"]
    assert table.loc["speck", names].tolist() == pytest.approx([float(cell[name]) for name in names], rel=0.06)
    assert table.loc["away", names].isna().all() and table["area_covered"].tolist() == [1, 0, 0.5]
    assert "does not reach: 'away'" in result.notes and "area_covered: 'half'" in result.notes
    with pytest.raises(ak.InputError, match="No zone lies on the map"):
        fit.map(GRID, zones={"away": zones["away"]})


def test_a_sample_of_cells_keeps_the_mean_and_nearly_the_interval(fit):
    options = {"resolution": 6, "interpolate": True, "zones": {"west": WEST}, "end": "2024-01-04", "draws": 2000}
    whole, sampled = (fit.map(zone_cells=count, seed=1, **options) for count in (256, 50))
    width = [float(each.zone_period_mean_upper[0] - each.zone_period_mean_lower[0]) for each in (whole, sampled)]
    assert sampled.zone_period_mean == whole.zone_period_mean and 0.9 < width[1] / width[0] < 1.2
    assert "sample of 50 cells" in sampled.notes and "sample" not in whole.notes


def test_each_year_has_its_rows():
    network = simulated_network("A1", days=6)
    network = network.assign_coords(time=network.time - np.timedelta64(3, "D"))
    grid, zones = GRID.assign_coords(time=network.time), {"west": WEST, "speck": SPECK}
    result = quick_fit("A1", network).map(grid, zones=zones, by_year=True, draws=40)
    table = ak.zone_table(result).set_index(["zone", "year"])
    expected = np.average(result["mean"].sel(time="2024").mean("time"), weights=IN_WEST)
    assert len(table) == 4 and table.loc[("west", 2024), "period_mean"] == pytest.approx(expected, rel=1e-5)


def test_a_stack_that_mixes_powers_maps_as_the_mixture_of_its_members():
    network = simulated_network("C", days=6)
    fits = [quick_fit("C", network), quick_fit("A1", network, transform="power 0.3")]
    options = {"zones": {"speck": SPECK}, "limit": 35, "draws": 4000, "seed": 1}
    stack = ak.Stack(fits, {"C": 0.4, "A1": 0.6})
    mixed, one, other = (each.map(GRID, **options) for each in (stack, *fits))
    for name in ("mean", "prob_exceed", "period_mean", "days_above", "zone_period_mean"):
        np.testing.assert_allclose(mixed[name], 0.4 * one[name] + 0.6 * other[name], rtol=1e-5)
    draws = np.concatenate([fit.sample(as_sites(GRID), n, seed=2) for fit, n in zip(fits, (8000, 12_000), strict=True)])
    for name, values in (("upper", draws), ("period_mean_upper", draws.mean(1))):
        below = (values < mixed[name].values.reshape(values.shape[1:])).mean(0)
        np.testing.assert_allclose(below, 0.975, atol=0.01)
    assert (draws[..., 10].mean(1) < mixed.zone_period_mean_upper.item()).mean() == pytest.approx(0.975, abs=0.01)
    assert mixed.posterior_draws == 4 and mixed.posterior_draws_error == 0


def test_a_covariance_too_large_to_draw_jointly_errs_on_the_wide_side_and_says_so(monkeypatch):
    fit, options = quick_fit("A3-1", simulated_network("A3-1", days=6)), {"zones": {"west": WEST}, "seed": 1}
    joint = fit.map(GRID, **options)
    monkeypatch.setattr("airkrige.applications.maps.zones._MOST_DENSE", 10)
    alike = fit.map(GRID, **options)
    assert alike.zone_period_mean_lower < joint.zone_period_mean_lower
    assert alike.zone_period_mean_upper > joint.zone_period_mean_upper
    assert "too wide" in alike.notes and "too wide" not in joint.notes
