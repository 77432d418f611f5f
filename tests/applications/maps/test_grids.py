"""The forms that grids and outlines come in."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from grids import as_sites, flat, quick_fit, small_grid
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import CRS, Transformer

import airkrige as ak
from airkrige.data.grids.interpolation import interpolate
from airkrige.data.grids.lattice import _steps

GRID = small_grid()
SQUARE = np.array([[410, 5010], [490, 5010], [490, 5090], [410, 5090]])
HOLE = np.array([[440, 5040], [460, 5040], [460, 5060], [440, 5060]])


@pytest.fixture(scope="module")
def expected(fit):
    return fit.map(GRID, period=False)["mean"].values


def in_metres(grid):
    return grid.assign_coords(x=grid.x * 1000, y=grid.y * 1000)


@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (in_metres(GRID), {}),
        (GRID.transpose("x", "time", "y"), {}),
        (GRID.rename(x="easting", y="northing", time="day", wind="Wind"), {}),
        (GRID.rename(x="a", y="b", height="elevation"), {"x": "a", "y": "b", "rename": {"height": "elevation"}}),
        (GRID.rename_dims(x="column", y="row"), {}),
        (GRID.assign(wind=GRID.wind.expand_dims(level=[10])), {}),
        (GRID.isel(time=slice(None, None, -1)), {}),
        (GRID.assign_coords(time=GRID.time + np.timedelta64(12, "h")), {}),
        (GRID.to_dataframe().reset_index().sample(frac=1, random_state=0), {}),
        (in_metres(GRID).to_dataframe().reset_index().rename(columns={"height": "z"}), {"rename": {"height": "z"}}),
    ],
)
def test_forms_of_one_grid_give_one_map(fit, expected, grid, options):
    np.testing.assert_allclose(fit.map(grid, period=False, **options)["mean"], expected, rtol=1e-6)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_file_keeps_its_descending_axis_in_metres(fit, expected, tmp_path, engine):
    in_metres(GRID).isel(y=slice(None, None, -1)).to_netcdf(tmp_path / "grid.nc", engine=engine)
    found = fit.map(tmp_path / "grid.nc", period=False)
    assert found.y[0] == 5_090_000 and found.y.units == "m"
    np.testing.assert_allclose(found["mean"][:, ::-1], expected, rtol=1e-6)


@pytest.mark.parametrize("table", [False, True])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3035"])
def test_grids_in_other_systems_keep_their_axes(fit, crs, table):
    if crs == "EPSG:4326":
        x, y = np.linspace(8, 8.6, 4), np.linspace(45.3, 45.9, 3)
        grid = GRID.assign_coords(x=x, y=y).rename(x="longitude", y="latitude")
    else:
        x, y = np.linspace(4_160_000, 4_220_000, 4), np.linspace(2_470_000, 2_530_000, 3)
        grid = GRID.assign_coords(x=x, y=y, projection=((), 0, CRS(crs).to_cf()))
    options = {"crs": crs} if table and crs != "EPSG:4326" else {}
    found = fit.map(grid.to_dataframe().reset_index() if table else grid, period=False, **options)
    east, north = Transformer.from_crs(crs, "EPSG:32632", always_xy=True).transform(*np.meshgrid(x, y))
    sites = as_sites(GRID).assign_coords(x=("station", east.ravel() / 1000), y=("station", north.ravel() / 1000))
    np.testing.assert_allclose(flat(found["mean"]), fit.predict(sites)["mean"], rtol=1e-5)
    assert CRS(found.crs.crs_wkt) == CRS(crs)


def test_a_table_need_not_fill_its_rectangle(fit, expected, tmp_path):
    GRID.to_dataframe().reset_index().query("x != 435 and (x != 410 or y != 5010)").to_csv(
        tmp_path / "g.csv", index=False
    )
    found = fit.map(tmp_path / "g.csv", period=False)["mean"].values
    assert np.isnan(found[:, :, 1]).all() and np.isnan(found[0]).sum() == 4
    np.testing.assert_allclose(found[~np.isnan(found)], expected[~np.isnan(found)], rtol=1e-6)


@settings(max_examples=60)
@given(st.sets(st.integers(2, 40), max_size=30), st.floats(0.05, 20), st.floats(-1e3, 1e3))
def test_a_lattice_is_found_from_rounded_positions(places, step, origin):
    places = np.array(sorted(places | {0, 1, 2, 3}))
    axis, found = _steps((origin + step * places).round(4))
    assert found.tolist() == places.tolist()
    np.testing.assert_allclose(axis[found], origin + step * places, atol=2e-4)


def test_missing_covariates_leave_holes_and_say_so(fit):
    grid = GRID.copy(deep=True)
    grid["height"][0, 0], grid["wind"][2, 1, 1], grid["wind"][5] = np.nan, np.inf, np.nan
    with pytest.warns(ak.DataWarning) as caught:
        found = fit.map(grid, rule="eu-pm10")
    caught = [warning for warning in caught if "disagrees" not in str(warning.message)]
    assert len(caught) == 3 and all(str(warning.message) in found.notes for warning in caught)
    assert found.sizes["time"] == 11 and found["mean"].isnull().sum() == 12
    for name in ("period_mean", "days_above_upper", "prob_break"):
        assert np.argwhere(found[name].isnull().values).tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize("table", [False, True])
def test_a_grid_without_time_is_held_constant_and_can_be_forecast(fit, table):
    still = GRID.isel(time=0, drop=True)
    with pytest.warns(ak.DataWarning, match="Held constant.*wind"):
        found = fit.map(still.to_dataframe().reset_index() if table else still, date="2024-01-20")
    sites = as_sites(still.expand_dims(time=pd.to_datetime(["2024-01-20"])))
    np.testing.assert_allclose(flat(found["mean"]), fit.predict(sites)["mean"], rtol=1e-6)


def test_classes_positions_and_unused_covariates(fit):
    network = fit.network.assign(land=("station", np.array(["1", "2"] * 4, object)), east=fit.network.x.variable * 1000)
    fit = quick_fit("C", network, trend="land + east")
    grid = xr.Dataset(
        {"land": (("y", "x"), np.array([[1.0, 2, 1, 2]] * 2 + [[7, 1, 1, 1]]))}, GRID.drop_dims("time").coords
    )
    with pytest.warns(ak.DataWarning, match="1 cell, where 'land'"):
        found = fit.map(grid, period=False)
    sites = as_sites(GRID.assign(land=grid.land.astype(int).astype(str), east=GRID.x * 1000)).isel(station=slice(8))
    np.testing.assert_allclose(flat(found["mean"])[:, :8], fit.predict(sites)["mean"], rtol=1e-6)
    assert "position: east" in found.notes
    assert fit.map(resolution=30, interpolate=True)["mean"].notnull().all()


def test_interpolation_is_by_inverse_squared_distance_and_only_when_asked(fit):
    network = fit.network.copy(deep=True)
    network["wind"][0, 0] = np.nan
    weights = (1 / ((network.x - 450) ** 2 + (network.y - 5050) ** 2)).where(network.wind.notnull())
    found = interpolate(network, "wind", np.array([450.0, network.x[3]]), np.array([5050.0, network.y[3]]))
    np.testing.assert_allclose(found[:, 0], (network.wind * weights).sum("station") / weights.sum("station"))
    np.testing.assert_allclose(found[:, 1], network.wind[:, 3])
    with pytest.raises(ak.InputError, match=r"needs 'wind'.*`interpolate=True`"):
        fit.map(GRID[["height"]])
    assert fit.map(GRID[["height"]], interpolate=True).interpolated_covariates == "wind"
    with pytest.raises(ak.InputError, match="stations' record"):
        fit.map(interpolate=True, date="2024-01-13")


def test_a_built_grid_covers_the_stations(fit):
    found = fit.map(interpolate=True, resolution=10, period=False)
    assert (np.diff(found.x) == 10).all() and found.x[0] - 5 < fit.network.x.min() < fit.network.x.max() < found.x[
        -1
    ] + 5
    assert "interpolated from the stations" in found.notes


@pytest.mark.parametrize("form", ["array", "metres", "geojson"])
def test_an_outline_with_a_hole(fit, tmp_path, form):
    outline = np.vstack([SQUARE, [[np.nan] * 2], HOLE])
    if form == "metres":
        pd.DataFrame(outline * 1000, columns=["x", "y"]).to_csv(outline := tmp_path / "o.csv", index=False, na_rep="NA")
    elif form == "geojson":
        degrees = Transformer.from_crs("EPSG:32632", "EPSG:4326", always_xy=True).transform
        polygon = {"type": "Polygon", "coordinates": [[degrees(*p) for p in 1000.0 * ring] for ring in (SQUARE, HOLE)]}
        outline = tmp_path / "o.geojson"
        outline.write_text(
            json.dumps({"type": "FeatureCollection", "features": [{"type": "Feature", "geometry": polygon}]})
        )
    found = fit.map(outline=outline, resolution=5, interpolate=True, date="2024-01-02")
    assert found.inside.sum() == 16**2 - 4**2
    assert found["mean"].sel(x=447.5, y=5047.5).isnull() and (found["mean"].notnull() | (found.inside == 0)).all()


def test_a_network_without_a_system(fit):
    fit = quick_fit("C", fit.network.assign_attrs(crs=""))
    assert "crs" not in fit.map(GRID).variables
    with pytest.raises(ak.InputError, match="in degrees, but the fit's coordinate system is not known"):
        fit.map(GRID.assign_coords(x=[8, 8.1, 8.2, 8.3], y=[45, 45.1, 45.2]).rename(x="lon", y="lat"))


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (GRID.rename(x="y", y="x"), "swapped"),
        (GRID.rename(x="a", y="b"), "no pair of axes"),
        (GRID.isel(x=[0, 2, 1]), "rise or fall"),
        (GRID.assign(wind=GRID.wind.expand_dims(level=2)), "also runs along 'level'"),
        (GRID.assign(height=GRID.height.astype(str)), "not numbers"),
        (GRID.assign(height=GRID.height * np.nan), "no cell can be predicted"),
        (GRID.assign_coords(time=range(12)), "distinct dates"),
        (small_grid(freq="h"), "too few times to fill a step"),
        (small_grid(freq="36h"), "not one of the fit's steps"),
        (small_grid(start="2023-01-01"), "no step to map"),
        (pd.DataFrame({"x": [410.1, 433.7, 471.2, 411], "y": [5010, 5033.3, 5071, 5011.4], "height": 0}), "scattered"),
        ("lombardy", "has no grid"),
        ("absent.nc", "no file absent.nc"),
    ],
)
def test_bad_grids_are_refused(fit, grid, message):
    with pytest.raises(ak.InputError, match=message):
        fit.map(grid)


@pytest.mark.parametrize(
    ("outline", "message"),
    [
        ([[1, 2]], "not a polygon"),
        ("gone.shp", "no such file"),
        (SQUARE[:, ::-1], "swapped"),
        ("a.geojson", "Cannot read"),
    ],
)
def test_bad_outlines_are_refused(fit, outline, message):
    with pytest.raises(ak.InputError, match=message):
        fit.map(GRID, outline=outline)
