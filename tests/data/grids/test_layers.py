"""Layers at stations and on cells, against the functions that their files were made from."""

import numpy as np
import pytest
import shapely
import xarray as xr
from gis import moved, slope, write_raster, write_weather
from grids import flat, quick_fit
from synthetic import simulated_network

import airkrige as ak
from airkrige.applications.maps.inputs import open_inputs
from airkrige.applications.maps.options import GridOptions
from airkrige.applications.maps.zones import count_people, people_in_cells
from airkrige.data.grids.layers import add_layers

NETWORK = simulated_network(days=12)
SQUARE = shapely.box(410, 5010, 490, 5090)
# These stations have no height to set a layer against.
UNMEASURED = NETWORK.assign(height=NETWORK.height * np.nan)


def on_cells(name, source, network=UNMEASURED):
    with open_inputs(
        network, {name: "The test"}, None, GridOptions(resolution=10, outline=SQUARE, layers={name: source})
    ) as grid:
        return grid.data[name].values, grid


@pytest.mark.parametrize(
    ("options", "how"),
    [({}, "averaged"), ({"pixel": 20e3, "size": 9}, "interpolated"), ({"crs": 4326, "pixel": 0.012}, "averaged")],
)
def test_a_plane_arrives_from_any_resolution_and_system(tmp_path, options, how):
    path = write_raster(tmp_path / "dem.tif", **options)
    values, grid = on_cells("height", path)
    # A pixel of 1 km counts where its centre is, which can shift a cell by 0.5 km each way.
    np.testing.assert_allclose(values, slope(grid.x, grid.y), atol=0.5 / 100 + 0.5 / 200)
    assert f"height is from dem.tif, {how}." in grid.notes
    sampled = add_layers(NETWORK, {"terrain": path})
    np.testing.assert_allclose(sampled.terrain, slope(NETWORK.x, NETWORK.y), atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_stations_value_weighs_the_four_pixels_round_it_that_have_one(seed):
    rng = np.random.default_rng(seed)
    x, y = (np.sort(np.r_[low - 9, rng.uniform(low, low + 100, 40), low + 109]) for low in (400, 5000))
    values = np.where(rng.random((42, 42)) < 0.1, np.nan, rng.normal(size=(42, 42)))
    layer = xr.Dataset({"v": (("y", "x"), values)}, {"x": x, "y": y}, {"crs": "EPSG:32632"})
    expected = []
    for east, north in zip(NETWORK.x.values, NETWORK.y.values, strict=True):
        weights = np.outer(*([np.interp(at, axis, one) for one in np.eye(42)] for at, axis in ((north, y), (east, x))))
        expected.append(np.nansum(weights * values) / weights[np.isfinite(values)].sum())
    np.testing.assert_allclose(add_layers(NETWORK, {"v": layer}).v, expected)


def test_bounds_that_name_no_origin_take_that_of_their_times():
    times = ("time", np.arange(1, 13), {"units": "days since 2024-01-01", "bounds": "spans"})
    layer = xr.DataArray(np.arange(12), {"time": times}, "time").expand_dims(lat=[44, 47], lon=[7, 10])
    layer = layer.to_dataset(name="v").assign(spans=(("time", "nv"), np.c_[0:12, 1:13], {"units": "days"}))
    np.testing.assert_allclose(add_layers(NETWORK, {"v": layer}).v[:, 0], np.arange(12), atol=1e-12)


def test_fine_pixels_are_averaged_around_gaps_and_classes_take_the_commonest(tmp_path):
    def stripes(x, y):  # A stripe of 2 km through the centre of each cell.
        return np.where(abs(x % 10 - 5) < 1, 7, np.where(x % 10 < 2, -99, 3)).astype("int16")

    path = write_raster(tmp_path / "land.tif", stripes, crs=32632, nodata=-99)
    np.testing.assert_allclose(on_cells("height", path)[0], (2 * 7 + 6 * 3) / 8)
    classed = add_layers(NETWORK.assign_coords(x=("station", [425.0, 428] * 4)), {"land": path}, categorical=["land"])
    assert classed.land.values.tolist() == ["7", "3"] * 4
    assert (on_cells("land", path, classed)[0] == 3).all()


def test_hourly_weather_is_averaged_to_days_and_other_units_are_named(tmp_path):
    path, days = write_weather(tmp_path / "era5.nc"), np.arange(12)[:, None] / 10
    network = add_layers(NETWORK, [f"wind={path}:si10"])
    lon = moved(NETWORK.x * 1e3, NETWORK.y * 1e3, 32632, 4326)[0]
    np.testing.assert_allclose(network.wind, days + lon - 8.4, atol=1e-6)
    values, grid = on_cells("wind", f"{path}:si10", network)
    np.testing.assert_allclose(values, days[..., None] + moved(grid.x * 1e3, grid.y * 1e3, 32632, 4326)[0] - 8.4)
    assert not grid.cautions and "averaged to steps of 1D" in " ".join(grid.notes)
    with pytest.raises(ak.InputError, match="kelvin against °C"):
        on_cells("wind", f"{path}:t2m", network)


@pytest.mark.parametrize("pixel", [1000.0, 16_000.0])
def test_people_are_summed_and_none_is_lost(tmp_path, pixel):
    # The system has equal areas, so this is one person a km².
    path = write_raster(tmp_path / "pop.tif", lambda x, y: 0 * x + pixel**2 / 1e6, pixel=pixel, size=int(160e3 / pixel))
    with open_inputs(NETWORK, {}, None, GridOptions(resolution=10, outline=SQUARE, population=str(path))) as grid:
        cells, speck = people_in_cells(grid), count_people(grid, shapely.box(411, 5011, 411.5, 5012), np.array([0]))
    assert cells.sum() == pytest.approx(6400, rel=0.002) and speck == pytest.approx(0.5, rel=0.002)
    np.testing.assert_allclose(cells, 100, rtol=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"centre": (900, 5050)}, "does not cover"), ({"stated": False}, "has no coordinate system")],
)
def test_a_layer_that_cannot_be_placed_says_so(tmp_path, options, message):
    path = write_raster(tmp_path / "dem.tif", **options)
    for call in (lambda: on_cells("height", path), lambda: add_layers(NETWORK, {"height": path})):
        with pytest.raises(ak.InputError, match=f"dem.tif {message}"):
            call()


def test_a_layer_that_covers_a_part_says_which(tmp_path):
    path = write_raster(tmp_path / "dem.tif", crs=32632, centre=(370, 5050))
    assert "does not cover 32 of 64 cells" in on_cells("height", path)[1].cautions[0]
    with pytest.warns(ak.DataWarning) as caught:
        add_layers(NETWORK, {"height": path})
    assert f"does not cover {int((NETWORK.x > 450).sum())} stations" in " ".join(str(each.message) for each in caught)


def test_a_geotiff_is_a_grid_and_a_population_weights_an_areas_mean(tmp_path):
    fit, dem = quick_fit("C", NETWORK), write_raster(tmp_path / "dem.tif", pixel=20e3, size=4)
    options = {"rename": {"height": "dem"}, "layers": f"wind={write_weather(tmp_path / 'era5.nc')}:si10", "draws": 40}
    result = fit.map(dem, **options)
    x, y = np.array(moved(*np.meshgrid(result.x, result.y), 3035, 32632)).reshape(2, -1)
    wind = np.arange(12)[:, None] / 10 + moved(x, y, 32632, 4326)[0] - 8.4
    sites = xr.Dataset(
        {"wind": (("time", "station"), wind), "height": ("station", slope(x / 1e3, y / 1e3))},
        {"time": NETWORK.time, "station": range(16), "x": ("station", x / 1e3), "y": ("station", y / 1e3)},
    )
    np.testing.assert_allclose(flat(result["mean"]), fit.predict(sites)["mean"], rtol=1e-3)
    people = write_raster(tmp_path / "pop.tif", lambda x, y: x - 400, pixel=20e3, size=4)
    area = fit.area_mean(dem, weights=people, noise=True, **options)
    np.testing.assert_allclose(area["mean"], np.average(flat(result["mean"]), 1, x / 1e3 - 400), rtol=1e-4)
