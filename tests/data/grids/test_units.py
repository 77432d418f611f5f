"""A layer arrives in the stations' unit, a direction is averaged on the circle, and a code is no height."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import airkrige as ak
from airkrige.applications.maps.inputs import open_inputs
from airkrige.applications.maps.options import GridOptions
from airkrige.data.grids.interpolation import interpolate
from airkrige.data.grids.layers import add_layers
from airkrige.data.reading import read_newer

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
DAYS = pd.date_range("2024-01-01", periods=3)
FRAME = pd.DataFrame({"station": ["A", "B"] * 3, "date": DAYS.repeat(2), "x": [440, 460] * 3, "y": 5050, "PM10": 20})
AXES = {"y": np.arange(5000.5, 5100), "x": np.arange(400.5, 500)}


def network(heading, values):
    return ak.read_network(FRAME.assign(**{heading: values}), covariates=heading.split(" ")[0], crs=32632)


def layer(values, **attrs):
    return xr.DataArray(values + np.zeros((100, 100)), AXES, ("y", "x"), attrs=attrs | {"crs": "EPSG:32632"})


def on_cells(like, name, source, **options):
    options = GridOptions(resolution=10, outline=shapely.box(410, 5010, 490, 5090), layers={name: source}, **options)
    with open_inputs(like, {name: "The test"}, None, options) as grid:
        return grid.data[name].values


@pytest.mark.parametrize(
    ("ours", "theirs", "given", "right"),
    [
        ("km/h", "m s-1", 5, 18),
        ("kt", "m s**-1", 1852 / 360, 10),
        ("°C", "K", 283.15, 10),
        ("F", "degC", 10, 50),
        ("mb", "Pa", 101_300, 1013),
        ("%", "(0 - 1)", 0.4, 40),
        ("µg/m³", "kg m-3", 2e-8, 20),
        ("min", "K", 7, 7),
        ("m", "m a.s.l.", 7, 7),
    ],
)
def test_a_layer_is_converted_to_the_stations_unit(ours, theirs, given, right):
    like = network(f"w ({ours})", [right, right + 1] * 3)
    np.testing.assert_allclose(on_cells(like, "w", layer(given, units=theirs)), right)


def test_tables_are_converted_too_and_other_quantities_refused():
    like = network("wind (km/h)", np.arange(6))
    np.testing.assert_allclose(ak.read_sites(FRAME.assign(**{"wind (m/s)": 5}), like)["wind"], 18)
    with pytest.raises(ak.InputError, match="are kg m-3, which cannot be converted to the stations' ppb"):
        on_cells(network("cams (ppb)", np.arange(6)), "cams", layer(1, units="kg m-3"))


@pytest.mark.parametrize(
    ("turn", "units"), [(360, {}), (360, {"units": "degrees"}), (2 * np.pi, {"units": "rad"}), (2 * np.pi, {})]
)
def test_the_mean_of_two_winds_either_side_of_north_is_north(turn, units):
    sides = np.array([35, 1]) * turn / 36
    like, stripes = network("wind_dir", np.tile(sides, 3)), layer(np.tile(sides, 50), **units)
    hours = xr.concat(
        [layer(side, **units) for side in sides] * 36, pd.date_range(DAYS[0], periods=72, freq="h", name="time")
    )
    for found in (
        interpolate(like, "wind_dir", np.array([450.0]), np.array([5060.0])),
        on_cells(like, "wind_dir", stripes),
        add_layers(like, {"wind_dir": stripes})["wind_dir"],
        add_layers(like, {"wind_dir": hours})["wind_dir"],
    ):
        np.testing.assert_allclose(np.cos(found * 2 * np.pi / turn), 1, atol=1e-4)


def test_units_that_differ_and_are_not_stated_are_refused():
    with pytest.raises(ak.InputError, match=r"a factor of about 3\.6"):
        on_cells(network("wind", [17, 19] * 3), "wind", layer(5, units="m/s"))
    np.testing.assert_allclose(on_cells(network("wind (m/s)", [17, 19] * 3), "wind", layer(5, units="m/s")), 5)


def test_direct_radiation_is_no_direction():
    like = network("direct_radiation", [350, 10] * 3)
    assert interpolate(like, "direct_radiation", np.array([450.0]), np.array([5050.0])) == pytest.approx(180)


@pytest.mark.parametrize(("name", "units", "is_code"), [("altitude", "", True), ("altitude", "ft", False)])
def test_9999_is_no_height_in_metres_even_among_peaks(name, units, is_code):
    ground = layer(np.where(AXES["x"] == 440.5, 9999, 6000), units=units)
    assert add_layers(network("w", 1), {name: ground})[name][0] == pytest.approx(6000 if is_code else 7999.5)


def test_a_huge_raster_is_refused_before_it_is_read():
    axes = {"y": np.linspace(5000, 5100, 100_000), "x": np.linspace(400, 500, 100_000)}
    huge = xr.DataArray(np.broadcast_to(1.0, (100_000, 100_000)), axes, ("y", "x"), attrs={"crs": "EPSG:32632"})
    with pytest.raises(ak.InputError, match="pixels in the map's area"):
        on_cells(network("w", [1, 2] * 3), "w", huge)


@pytest.mark.parametrize("is_gone", [False, True])
def test_newer_readings_take_a_layer_where_the_network_did(tmp_path, is_gone):
    layer(AXES["x"]).to_dataset(name="v", promote_attrs=True).to_netcdf(path := tmp_path / "dem.nc")
    frame = FRAME.assign(altitude=7)
    like = ak.read_network(frame[:4], layers={"altitude": path}, crs=32632)
    if is_gone:
        path.unlink()
    np.testing.assert_allclose(read_newer(frame, like)["altitude"], [440, 460])
