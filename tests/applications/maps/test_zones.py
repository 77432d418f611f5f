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
def test_a_zones_figures_match_the_dense_calculation(model, as_defined):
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
    assert table.loc["away", names].isna().all() and table["area_covered"].tolist()[:3] == [1, 0, 0.5]
    assert "does not reach: 'away'" in result.notes and "area_covered: 'half'" in result.notes
    with pytest.raises(ak.InputError, match="No zone lies on the map"):
        fit.map(GRID, zones={"away": zones["away"]})


def test_a_sample_of_cells_keeps_the_mean_and_nearly_the_interval(fit):
    options = {"resolution": 6, "interpolate": True, "zones": {"west": WEST}, "end": "2024-01-04", "draws": 2000}
    whole, sampled = (fit.map(zone_cells=count, seed=1, **options) for count in (256, 50))
    width = [float(each.zone_period_mean_upper[0] - each.zone_period_mean_lower[0]) for each in (whole, sampled)]
    assert sampled.zone_period_mean[0] == whole.zone_period_mean[0] and 0.9 < width[1] / width[0] < 1.2
    assert "sample of 50 cells" in sampled.notes and "sample" not in whole.notes


def test_each_year_has_its_rows():
    network = simulated_network("A1", days=6)
    network = network.assign_coords(time=network.time - np.timedelta64(3, "D"))
    grid, zones = GRID.assign_coords(time=network.time), {"west": WEST, "speck": SPECK}
    result = quick_fit("A1", network).map(grid, zones=zones, by_year=True, draws=40)
    table = ak.zone_table(result).set_index(["zone", "year"])
    expected = np.average(result["mean"].sel(time="2024").mean("time"), weights=IN_WEST)
    assert len(table) == 6 and table.loc[("west", 2024), "period_mean"] == pytest.approx(expected, rel=1e-5)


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
    assert (draws[..., 10].mean(1) < mixed.zone_period_mean_upper[0].item()).mean() == pytest.approx(0.975, abs=0.01)
    assert mixed.posterior_draws == 4 and mixed.posterior_draws_error == 0


def test_a_covariance_too_large_to_draw_jointly_errs_on_the_wide_side_and_says_so(monkeypatch):
    fit, options = quick_fit("A3-1", simulated_network("A3-1", days=6)), {"zones": {"west": WEST}, "seed": 1}
    joint = fit.map(GRID, **options)
    monkeypatch.setattr("airkrige.applications.maps.zone_draws._MOST_DENSE", 10)
    alike = fit.map(GRID, **options)
    assert alike.zone_period_mean_lower[0] < joint.zone_period_mean_lower[0]
    assert alike.zone_period_mean_upper[0] > joint.zone_period_mean_upper[0]
    assert "too wide" in alike.notes and "too wide" not in joint.notes


def halves(**options):
    """Map PM2.5 in two zones whose border runs through a column of cells."""
    network = simulated_network("D", days=6).assign_attrs(value_name="PM2.5", units="µg/m³")
    zones = {"west": WEST, "east": shapely.box(460, 4990, 497.5, 5070)}
    grid = GRID.assign(people=(("y", "x"), 1000 * PEOPLE))
    return network, quick_fit("D", network).map(grid, zones=zones, population="people", seed=1, **options)


def test_deaths_match_a_sum_over_cells_draws_and_risks(tmp_path):
    (tmp_path / "rates.csv").write_text("zone;rate\nwest;0,008\neast;0,012\n")
    network, result = halves(mortality=tmp_path / "rates.csv", rule=ak.Rule("own", yearly_limit=30), draws=8000)
    moments, rng = Gaussian("D", TRUTH["D"], network).predict(as_sites(GRID)), np.random.default_rng(0)
    means, score = np.exp(rng.multivariate_normal(*moments, 40_000)).reshape(-1, 6, 12).mean(1), rng.normal(size=40_000)
    risks = 1.08 * np.where(score < 0, 1.08 / 1.06, 1.09 / 1.08) ** (score / 1.96)
    west, east = (1000 * (share * PEOPLE).ravel() for share in (0.008 * IN_WEST, 0.012 * ([[1], [1], [0]] - IN_WEST)))

    def deaths(means, risk):
        return (1 - risk ** (-np.maximum(means - 5, 0) / 10)) @ np.column_stack([west, east, west + east])

    table, allowed = ak.zone_table(result), np.minimum(means, 30)
    for name, count in (("deaths", deaths), ("deaths_avoided", lambda c, r: deaths(c, r) - deaths(allowed, r))):
        np.testing.assert_allclose(table[name], count(means, 1.08).mean(0), rtol=0.01 if name == "deaths" else 0.06)
        assert table[name][2] == pytest.approx(table[name][:2].sum())
        draws = count(means, risks[:, None])
        ends = table[[f"{name}_lower", f"{name}_upper"]].to_numpy().T
        assert (np.abs(ends - np.quantile(draws, [0.025, 0.975], 0)) < 0.2 * draws.std(0)).all()
    drawn = result["zone_deaths_draws"].transpose("draw", "zone").values
    # A draw of the risk acts on a zone's attributable share as a whole, so the sum is not exact.
    assert np.quantile(np.abs((drawn[:, 0] + drawn[:, 1]) / drawn[:, 2] - 1), 0.999) < 0.01


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mortality": 950}, "for each resident"),
        ({"mortality": {"west": 0.01}}, "no rate for 'east'"),
        ({"mortality": 0.01, "risk": "1.08,1.09"}, "95% interval"),
        ({"risk": (1.08, 1.06, 1.09)}, "Give `mortality`"),
    ],
)
def test_deaths_are_refused_without_what_they_need(options, cause):
    with pytest.raises(ak.InputError, match=cause):
        halves(**options)


def test_another_pollutant_needs_its_own_risk(fit):
    options = {"zones": {"west": WEST}, "population": "people", "mortality": 0.01, "draws": 40}
    grid = GRID.assign(people=(("y", "x"), PEOPLE))
    with pytest.raises(ak.InputError, match="`risk` and `counterfactual`"):
        fit.map(grid, **options)
    table = ak.zone_table(fit.map(grid, risk=(1.04, 1.03, 1.06), counterfactual=1e4, **options))
    assert table["deaths_upper"].tolist() == [0, 0] and "deaths_avoided" not in table


def test_zones_that_are_drawn_apart_vary_together_as_if_drawn_at_once(fit, monkeypatch):
    zones = {str(x): shapely.box(x, 5100, x + 30, 5130) for x in range(400, 520, 30)}
    options = {"resolution": 6, "interpolate": True, "zones": zones, "end": "2024-01-04", "daily": False, "seed": 1}
    exact = fit.map(**options)["zone_period_mean_draws"].values
    monkeypatch.setattr("airkrige.applications.maps.zone_draws._ALL_TOGETHER", 1)
    monkeypatch.setattr("airkrige.applications.maps.zone_draws._TOGETHER", 1)
    apart = fit.map(**options)["zone_period_mean_draws"].values
    np.testing.assert_allclose(np.corrcoef(apart.T), np.corrcoef(exact.T), atol=0.15)
    assert apart[:, :4].mean(1).std() == pytest.approx(exact[:, 4].std(), rel=0.1)


@pytest.mark.parametrize("resolution", [4, 20])
def test_people_breathe_the_air_of_their_own_height_whatever_the_cells(resolution):
    network = simulated_network("A1", days=4).drop_vars("wind")
    network["height"].attrs["units"] = "km"
    fit = quick_fit("A1", network, beta=[3.0, -0.5])
    x, y = np.arange(420.5, 480), np.arange(5020.5, 5060)
    valley = xr.DataArray(np.tile(x % 4 < 1, (len(y), 1)), {"y": y * 1000, "x": x * 1000}, attrs={"crs": "EPSG:32632"})
    # The slopes are so high that every cell is extrapolated, though none of its people are.
    given = {
        "layers": {"height": valley.copy(data=np.where(valley, -0.5, 20)).assign_attrs(units="km")},
        "population": valley.astype(float),
    }
    options = {"zones": {"all": shapely.box(420, 5020, 480, 5060)}, "resolution": resolution, "draws": 40, "seed": 1}
    found = ak.zone_table(fit.map(**given, **options)).iloc[0]
    expected = ak.zone_table(fit.map(set={"height": -0.5}, **options)).iloc[0]
    assert found["population_mean"] == pytest.approx(expected["period_mean"], rel=1e-4)
    assert (found["area_extrapolated"], found["population_extrapolated"]) == (1, 0)
