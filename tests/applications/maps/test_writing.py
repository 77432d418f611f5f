"""GDAL, through rasterio, must find each value where it belongs."""

import shutil
import subprocess

import h5py
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from grids import quick_fit, small_grid
from synthetic import simulated_network

import airkrige as ak
from airkrige.applications.maps import chunks, mapping
from airkrige.applications.maps.results import snapshot

GRID = small_grid()
CASES = {
    "km": (GRID, 32632, (435_000, 5_090_000)),
    "descending": (GRID.isel(y=[2, 1, 0]), 32632, (435_000, 5_010_000)),
    "degrees": (
        GRID.rename(x="lon", y="lat").assign_coords(lon=[8, 8.2, 8.4, 8.6], lat=[45, 45.3, 45.6]),
        4326,
        (8.2, 45.6),
    ),
}


@pytest.mark.parametrize("suffix", [".nc", ".tif"])
@pytest.mark.parametrize("case", CASES)
def test_gdal_places_the_map(fit, tmp_path, case, suffix):
    grid, epsg, point = CASES[case]
    result, path = fit.map(grid), tmp_path / f"map{suffix}"
    ak.save_map(result, path)
    with rasterio.open(f'NETCDF:"{path}":period_mean' if suffix == ".nc" else path) as file:
        band = 1 if suffix == ".nc" else file.descriptions.index("period_mean") + 1
        row, column = file.index(*point)
        assert file.crs.to_epsg() == epsg
        np.testing.assert_allclose(file.xy(row, column), point)
        assert file.read(band)[row, column] == result.period_mean[2, 1]


def test_a_geotiff_has_no_figure_where_it_is_extrapolated(fit, tmp_path):
    result = fit.map(GRID).isel(time=[0, 1])
    result["extrapolated"][2, 0] = result["extrapolated_daily"][1, 2, 1] = 1
    ak.save_map(result, tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        blank = {name: np.argwhere(np.isnan(file.read(n))).tolist() for n, name in enumerate(file.descriptions, 1)}
    assert blank["period_mean"] == blank["period_mean_lower"] == [[0, 0]] and blank["mean 2024-01-02"] == [[0, 1]]
    assert blank["mean 2024-01-01"] == blank["extrapolated"] == []


def test_netcdf_keeps_everything(fit, tmp_path):
    result = fit.map(GRID, rule="eu-pm10")
    ak.save_map(result, tmp_path / "map.nc")
    read = xr.load_dataset(tmp_path / "map.nc")
    assert read.x.units == "m" and result.x.units == "km" and read["mean"].units == "ug m-3"
    assert read.attrs.items() >= result.attrs.items()
    for name, variable in result.data_vars.items():
        assert read[name].variable.equals(variable.variable) and read[name].long_name == variable.long_name
    np.testing.assert_array_equal(read.time_bounds[0], np.array(["2024-01-01", "2024-01-02"], "M8[ns]"))
    np.testing.assert_array_equal(read.period_time_bounds, np.array(["2024-01-01", "2024-01-13"], "M8[ns]"))
    assert read["mean"].cell_methods.endswith(" time: mean") and read.days_above.cell_methods.endswith("time: sum")


def test_what_cannot_be_written_is_refused(fit, tmp_path):
    result = fit.map(GRID.isel(x=[0, 1, 3]))
    (tmp_path / "file").touch()
    for name, message in {
        "map.csv": r"\.nc or \.tif",
        "map.tif": "GeoTIFF needs",
        "file/map.nc": "Cannot write",
    }.items():
        with pytest.raises(ak.InputError, match=message):
            ak.save_map(result, tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_the_files_pass_a_cf_checker(fit, tmp_path):
    if not (checker := shutil.which("compliance-checker")):
        pytest.skip("The IOOS compliance-checker is not on PATH")
    zones, people = {"west": shapely.box(400, 5000, 450, 5100)}, GRID.assign(people=abs(GRID.height))
    maps = {
        "zones": fit.map(people, rule="eu-pm10", zones=zones, outline=zones["west"], population="people", draws=40),
        "years": fit.map(CASES["degrees"][0], limit=50, by_year=True, draws=40),
        "day": fit.map(GRID, date="2024-01-02"),
        "period": fit.map(GRID, daily=False, draws=40),
    }
    for name, result in maps.items():
        ak.save_map(result, tmp_path / f"{name}.nc")
    command = [checker, "--test=cf:1.10", "--criteria=strict", *tmp_path.iterdir()]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and done.stdout.count("All tests passed") == len(maps), done.stdout


def test_a_periods_dates_do_not_depend_on_the_wording_of_its_label(tmp_path):
    network = simulated_network("A1", stations=4, days=12).assign_coords(time=pd.date_range("2022-12-25", periods=12))
    found = quick_fit("A1", network).map(small_grid(12, "2022-12-25"), by_year=True, draws=40)
    reworded = found.assign_attrs(period="Last year\nThis year")
    as_released = found.copy()
    del as_released.attrs["period_dates"]
    for result in (reworded, as_released):
        ak.save_map(result.sel(year=[2023]), tmp_path / "map.nc")
        bounds = xr.load_dataset(tmp_path / "map.nc")["period_time_bounds"]
        np.testing.assert_array_equal(bounds, np.array([["2023-01-01", "2023-01-06"]], "datetime64[ns]"))
    assert snapshot(reworded, False, None, 2023)[1] == "This year"


@pytest.mark.parametrize("options", [{"rule": "eu-pm10", "draws": 40}, {"period": False}])
def test_a_map_written_tile_by_tile_is_the_saved_map_and_opens_lazily(fit, tmp_path, monkeypatch, options):
    monkeypatch.setattr(chunks, "_MOST_CELLS", 4)
    grid = GRID.assign(wind=GRID.wind.where(GRID.x > GRID.x[1]))
    ak.save_map(fit.map(grid, seed=1, **options), tmp_path / "saved.nc")
    with fit.map(grid, seed=1, out=tmp_path / "map.nc", **options) as result:
        assert not result["mean"].variable._in_memory
        xr.testing.assert_identical(result, xr.load_dataset(tmp_path / "saved.nc"))
    with h5py.File(tmp_path / "map.nc") as file:
        # Two of the four tiles have no cell to predict.
        assert file["mean"].chunks == (12, 2, 2) and file["mean"].id.get_num_chunks() == 2


def test_a_map_never_replaces_its_grid_and_a_failed_one_leaves_the_earlier_file(fit, tmp_path, monkeypatch):
    GRID.to_netcdf(grid := tmp_path / "grid.nc", engine="h5netcdf")
    for out, message in ((grid, "never overwritten"), (tmp_path / "map.tif", "NetCDF file to write")):
        with pytest.raises(ak.InputError, match=message):
            fit.map(grid, out=out)
    (out := tmp_path / "map.nc").write_text("earlier")
    monkeypatch.setattr(mapping, "compare_with_stations", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.map(grid, out=out, draws=40)
    assert out.read_text() == "earlier" and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("name", ["map.nc", "map.tif"])
def test_a_write_that_fails_at_any_point_is_reported_and_leaves_no_file(fit, tmp_path, name):
    resource = pytest.importorskip("resource")
    result, before = fit.map(GRID, draws=40), resource.getrlimit(resource.RLIMIT_FSIZE)
    ak.save_map(result, path := tmp_path / name)
    size = path.stat().st_size
    path.unlink()
    for most in (*range(0, size, size // 8), size - 1):
        with pytest.raises(ak.InputError, match=rf"Cannot write.*{name}"):
            try:
                resource.setrlimit(resource.RLIMIT_FSIZE, (most, before[1]))
                ak.save_map(result, path)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, before)
        assert not list(tmp_path.iterdir())
