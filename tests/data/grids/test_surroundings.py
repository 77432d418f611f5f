"""People and surroundings, against sums over every pixel."""

import numpy as np
import pytest
import shapely
import xarray as xr
from gis import write_raster
from synthetic import simulated_network

import airkrige as ak
from airkrige.applications.maps.inputs import open_inputs
from airkrige.applications.maps.options import GridOptions
from airkrige.applications.maps.zones import count_people
from airkrige.data.grids.layers import add_layers
from airkrige.data.layout import covariate_names
from airkrige.models.trend.design import Trend

NETWORK = simulated_network(days=4)[["value"]]
NAMES = ["roads_1km", "roads_3km", "roads_10km"]
SQUARE = shapely.box(420, 5020, 480, 5080)


def towns(x, y):
    return np.exp(2 * np.sin(x / 3) + 2 * np.cos(y / 5))


def layer(function=towns, pixel=1.0, **attrs):
    x, y = (np.arange(low + pixel / 2, low + 170, pixel) for low in (370, 4970))
    values = function(*np.meshgrid(x, y))
    return xr.Dataset({"v": (("y", "x"), values, attrs)}, {"x": x * 1000, "y": y * 1000}, {"crs": "EPSG:32632"})


@pytest.mark.parametrize("pixel", [0.25, 1.0])
def test_surroundings_are_gaussian_means_of_the_pixels_with_gaps_as_0(pixel):
    roads = layer(lambda x, y: np.where(x % 20 < 3, np.nan, towns(x, y)), pixel)
    found = add_layers(NETWORK, {"roads": roads}, around=["roads"])
    assert covariate_names(found) == NAMES
    squared = (roads.x / 1000 - NETWORK.x.reset_coords(drop=True)) ** 2
    squared = squared + (roads.y / 1000 - NETWORK.y.reset_coords(drop=True)) ** 2
    for name, km in zip(NAMES, (1, 3, 10), strict=True):
        expected = roads.v.fillna(0).weighted(np.exp(-squared / (2 * km**2))).mean(["x", "y"])
        # A station's value is interpolated between the nodes of a lattice.
        np.testing.assert_allclose(found[name], expected, rtol=0.3 * (max(pixel, 0.5) / km) ** 2 + 0.03)


def test_sites_and_cells_of_a_saved_fit_get_the_stations_surroundings(tmp_path, monkeypatch, without_sampling):
    monkeypatch.chdir(tmp_path)
    write_raster(tmp_path / "roads.tif", towns)
    network = ak.read_network(NETWORK, layers="roads=roads.tif", around="roads")
    ak.Model("A1", network).fit(seed=1, cores=1, progress=False).save("fit.nc")
    fit = ak.load_fit("fit.nc")
    assert fit.network[NAMES[0]].attrs["power"] < 1
    places = NETWORK[["x", "y"]].to_dataframe().reset_index().assign(station=lambda table: table["station"] + "b")
    sites = ak.read_sites(places, fit.network, xy_unit="km", around="roads")
    np.testing.assert_allclose(sites[NAMES].to_dataarray(), network[NAMES].to_dataarray())
    result = fit.map(resolution=1, outline=shapely.box(440, 5040, 444, 5044), date="2024-01-02", around="roads")
    cells = result["mean"][0].to_dataframe().reset_index()
    predicted = fit.predict(cells[["x", "y", "time"]], xy_unit="km")
    np.testing.assert_allclose(predicted["mean"].values.ravel(), cells["mean"], rtol=1e-4)
    with pytest.raises(ak.InputError, match="`around` names 'rods'"):
        fit.map(resolution=30, around="rods")


def test_the_trend_cuts_surroundings_off_where_they_would_be_extrapolated():
    network = add_layers(NETWORK, {"roads": layer()}, around=["roads"])
    trend = Trend(network)
    fitted, far = (trend.design(each)[0, :, 1:] for each in (network, network + 1e9))
    np.testing.assert_allclose(far[0], fitted.max(0) + np.ptp(fitted, axis=0) / 2)


@pytest.mark.parametrize("seed", range(3))
def test_surroundings_are_shrunk_only_where_they_explain_nothing(seed):
    network = add_layers(
        simulated_network(days=20, stations=40, seed=seed)[["value"]], {"roads": layer()}, around=["roads"]
    )
    X = Trend(network).design(network)[..., 1]
    idle, telling = (
        ak.Model("A1", each).internal.priors["beta[roads_1km]"]
        for each in (network, network.assign(value=network.value * np.exp(X)))
    )
    assert idle.arguments["sigma"] < 0.2 < telling.arguments["sigma"] < 1.5


@pytest.mark.parametrize(
    ("name", "units", "options", "each_km2"),
    [
        ("ita_pd_2020", "", {"crs": 4326, "pixel": 0.012}, 5),
        ("density_per_km2", "", {"crs": 3857, "pixel": 2000.0}, 5),
        ("people", "persons/ha", {"pixel": 500.0, "size": 300}, 500),
        ("density", "people per pixel", {"pixel": 500.0, "size": 300}, 20),
    ],
)
def test_a_density_is_multiplied_by_its_pixels_area(tmp_path, name, units, options, each_km2):
    import rasterio

    path = write_raster(tmp_path / f"{name}.tif", lambda x, y: 5 + 0 * x, **options)
    with rasterio.open(path, "r+") as file:
        file.units = [units]
    with open_inputs(NETWORK, {}, None, GridOptions(resolution=20, population=str(path))) as grid:
        assert count_people(grid, SQUARE, np.arange(4)).sum() == pytest.approx(each_km2 * SQUARE.area, rel=0.003)
    people = add_layers(NETWORK, {"population": path}, around=["population"])
    np.testing.assert_allclose(people["population_3km"], each_km2, rtol=0.003)


def test_a_density_of_no_known_area_is_refused():
    options = GridOptions(resolution=20, population=layer(long_name="Population density"))
    with pytest.raises(ak.InputError, match="per_km2"), open_inputs(NETWORK, {}, None, options):
        pass
