"""Maps from neighbourhoods of stations: no seams, one set-up for each, and zones that span many."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import shapely
import xarray as xr
from grids import as_sites, flat, quick_fit
from oracles import noisy_covariance, table
from synthetic import BETA, TRUTH, simulated_network

from airkrige.applications.maps import chunks, tiles
from airkrige.inference.prediction.kriging import Kriging

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
NETWORK = simulated_network("D", stations=40, days=4, gaps=0)


def flat_land(cells):
    """Return a grid over the stations whose covariates are the same everywhere."""
    axes = {dim: np.linspace(NETWORK[dim].min().item(), NETWORK[dim].max().item(), cells) for dim in "yx"}
    return xr.Dataset({name: (("y", "x"), np.zeros((cells, cells))) for name in ("wind", "height")}, axes)


def fit_in_parts(model, network, **options):
    """Return a fit that predicts as a large one does, from neighbourhoods of 15 stations."""
    fit = quick_fit(model, network, **options)
    fit.internal = replace(fit.internal, record=replace(fit.internal.record, neighbours=15))
    return fit


def test_the_step_between_neighbourhoods_is_like_that_between_any_cells(monkeypatch):
    fit, grid = fit_in_parts("D", NETWORK), flat_land(90)
    hoods = fit.internal.posterior.problem.neighbourhoods
    labels = hoods.of(np.dstack(np.meshgrid(grid.x, grid.y)).reshape(-1, 2)).reshape(90, 90)
    rows, columns = np.nonzero(np.diff(labels)[:, 1:-1])

    def roughness(name, result):
        """Return how far the step across a seam is from the mean of those beside it, against the usual step."""
        steps = np.diff(result[name].values)
        jumps = steps[rows, columns + 1] - (steps[rows, columns] + steps[rows, columns + 2]) / 2
        return np.sqrt(np.mean(jumps**2) / np.mean(steps**2))

    blended = fit.map(grid, limit=30, daily=False, draws=128, seed=1)
    monkeypatch.setattr(tiles, "_OVERLAP", 0)
    cut = fit.map(grid, limit=30, daily=False, draws=128, seed=1)
    for name in ("period_mean", "days_above", "period_mean_upper", "percentile", "prob_mean_above"):
        assert roughness(name, blended) < min(1, 0.6 * roughness(name, cut)), name
    assert roughness("period_mean_upper", cut) > 1
    assert (blended.days_above_upper % 1 == 0).all() and blended.prob_mean_above.max() <= 1
    assert "uses every station, and its uncertainty the 15 stations around it" in blended.notes


@pytest.mark.parametrize(
    ("model", "agrees", "note"), [("D", True, "uses every station"), ("A3-1", False, "predicted from the 15 stations")]
)
def test_only_a_sum_of_fields_is_mapped_from_every_station(model, agrees, note):
    fit, grid = fit_in_parts(model, NETWORK), flat_land(12)
    found = fit.map(grid, draws=40)
    exact = quick_fit(model, NETWORK).predict(as_sites(grid.assign_coords(time=NETWORK.time)))
    assert np.allclose(flat(found["median"]), exact["median"], rtol=0.003) == agrees
    assert np.allclose(flat(found.period_mean), exact["mean"].mean("time"), rtol=0.01) == agrees
    assert note in found.notes


def test_each_neighbourhood_is_set_up_once_and_any_way_of_running_gives_one_map(monkeypatch, tmp_path):
    fit, grid, made, condition = fit_in_parts("D", NETWORK), flat_land(16), [], Kriging._condition
    monkeypatch.setattr(chunks, "_MOST_CELLS", 64)
    monkeypatch.setattr(Kriging, "_condition", lambda *given: made.append(given[-1].tobytes()) or condition(*given))
    options = {"limit": 30, "draws": 40, "seed": 1}
    found = fit.map(grid, cores=2, **options)
    engine = fit.internal.predictor(NETWORK.time.values[-1])
    assert len(made) == engine.components * len(set(made)) > engine.components
    with ThreadPoolExecutor(2) as pool, fit.map(grid, executor=pool, out=tmp_path / "map.nc", **options) as read:
        for name in ("mean", "prob_exceed", "extrapolated_daily", "period_mean_lower"):
            np.testing.assert_array_equal(read[name], found[name])


@pytest.mark.parametrize("unit", [2.0**-30, 2.0**20])
def test_a_map_is_the_same_in_any_unit(unit):
    """2⁻³⁰ is about the factor from µg/m³ to kg/m³."""

    def figures(unit):
        values = {name: value * unit**2 if "sigma2" in name else value for name, value in TRUTH["D"].items()}
        network = NETWORK.assign(value=np.log(NETWORK.value) * unit)
        fit = fit_in_parts("D", network, values=values, beta=BETA * unit, transform="none")
        zones = {"all": shapely.box(300, 4900, 600, 5200), "few": shapely.box(400, 5000, 420, 5020)}
        found = fit.map(flat_land(8), zones=zones, draws=40, seed=1)
        return [found[name] / unit for name in ("upper", "percentile_upper", "zone_period_mean_upper")]

    for found, expected in zip(figures(unit), figures(1.0), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_an_exact_fit_is_mapped_from_all_stations():
    assert "around it" not in quick_fit("D", NETWORK).map(flat_land(3), period=False).notes


@pytest.mark.slow
def test_the_interval_of_a_zone_across_many_neighbourhoods_covers_the_truth():
    """Of 40 true 95% intervals, 33 or fewer hold once in 300 tries. The errors must not be too small, either."""
    grid, rng, scores = flat_land(5), np.random.default_rng(3), []
    grid["wind"] = grid.wind.expand_dims(time=NETWORK.time)
    both = xr.concat([each[["wind", "height"]].reset_coords() for each in (NETWORK, as_sites(grid))], "station")
    cells, zone = table(range(4), np.column_stack([both.x, both.y])), shapely.box(300, 4900, 600, 5200)
    level = (BETA[1] * both.wind + BETA[2] * both.height + BETA[0]).values.ravel()
    for z in rng.multivariate_normal(level, noisy_covariance("D", TRUTH["D"], cells), 40):
        values = np.exp(z).reshape(4, -1)
        fit = fit_in_parts("D", NETWORK.assign(value=NETWORK.value.copy(data=values[:, :40])))
        result = fit.map(grid, zones={"all": zone}, daily=False, draws=120, seed=len(scores), cores=1)
        low, high = np.log([result.zone_period_mean_lower[0], result.zone_period_mean_upper[0]])
        scores.append((2 * np.log(values[:, 40:].mean()) - low - high) / (high - low) * 1.96)
    assert "around it" in result.notes and (np.abs(scores) < 1.96).sum() > 33 and 0.7 < np.std(scores) < 1.3
