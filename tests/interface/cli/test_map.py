import inspect
import subprocess
import sys
from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pyogrio
import pytest
import xarray as xr
from gis import slope, write_features, write_raster, write_weather
from grids import quick_fit, small_grid
from synthetic import simulated_network

import airkrige as ak
from airkrige.applications.maps import chunks
from airkrige.applications.maps.options import MapOptions
from airkrige.cli import main


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = quick_fit("C", simulated_network("C", days=12))
    fit.save("fit.nc")
    small_grid().to_netcdf("grid.nc", engine="h5netcdf")
    return fit


def run(*flags):
    return main(["map", "fit.nc", *flags])


def test_a_period_map_with_its_picture_and_raster(fit, tmp_path, capsys):
    assert run("grid.nc", "--rule", "eu-pm10", "--seed", "1", "--geotiff", "--out", "out/map.nc") == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["map.nc", "map.png", "map.tif"]
    assert "12 days, short of a year" in capsys.readouterr().out
    expected = fit.map(small_grid(), rule="eu-pm10", seed=1)
    np.testing.assert_array_equal(xr.load_dataset("out/map.nc").prob_break, expected.prob_break)


@pytest.mark.slow
def test_bare_readings_and_gis_files_go_through_every_command(fit, tmp_path, capsys):
    table = fit.network.value.rename("PM10").to_dataframe().dropna()
    table.to_csv("readings.csv")
    write_raster("dem.tif")
    write_raster("people.tif", lambda x, y: 0 * x + 10)
    write_weather("era5.nc")
    write_features(
        "zones.gpkg", [(410, 5010, 450, 5090), (450, 5010, 490, 5090)], NAME=["=1+1", "East"], CODE=["1", "2"]
    )
    reading = "readings.csv --crs EPSG:32632 --layer height=dem.tif --layer wind=era5.nc:si10"
    assert main(f"check {reading}".split()) == 0 and "height from dem.tif" in capsys.readouterr().out
    for command in ("fit --model A1 --out one", "compare --models A1 --holdout s0,s1 --out all"):
        assert main(f"{command} {reading} --min-ess 20 --cores 1".split()) == 0
        network = ak.load_fit(f"{command[-3:]}/A1/fit.nc").network
        np.testing.assert_allclose(network.height, slope(network.x, network.y), atol=1e-3)

    pd.DataFrame({"station": ["new"], "x": [455], "y": [5055]}).to_csv("sites.csv", index=False)
    write_raster("peak.tif", lambda x, y: slope(x, y) + 50 * (np.hypot(x - 455, y - 5055) < 3))
    write_raster("feet.tif", lambda x, y: slope(x, y) * 3.28)
    assert main(["predict", "one/A1/fit.nc", "sites.csv", "--out", "feet.csv", "--layer", "height=feet.tif"]) == 2
    assert "a factor of about 3.28" in capsys.readouterr().err
    for name, flags, far in (("near", "", 0), ("far", "--layer height=peak.tif", 1)):
        assert main(f"predict one/A1/fit.nc sites.csv --out {name}.csv {flags}".split()) == 0
        assert pd.read_csv(f"{name}.csv")["extrapolated"].tolist() == [far] * 12
        assert ("flagged as extrapolated: height reaches 50" in capsys.readouterr().err) == far

    flags = "--resolution 10 --zones zones.gpkg --zone-name NAME --population people.tif --limit 30 --draws 40"
    assert main(f"map all/A1/fit.nc {flags} --geopackage --html --no-picture --out m.nc".split()) == 0
    printed, zones = capsys.readouterr().out, pd.read_csv("m-zones.csv")
    assert "height is from dem.tif" in printed and "Period intervals:" in printed and (tmp_path / "m.html").exists()
    assert zones["zone"].tolist() == ["'=1+1", "East", "Total"] and zones["population"].tolist() == pytest.approx(
        [32e3, 32e3, 64e3], 2e-3
    )
    facts, _, _, columns = pyogrio.raw.read("m-zones.gpkg")
    assert facts["crs"] == "EPSG:32632" and columns[1] == pytest.approx(zones["period_mean"].to_numpy())
    mapped = xr.load_dataset("m.nc")["mean"].sel(x=455e3, y=5055e3)
    sites = ak.load_fit("all/A1/fit.nc").predict("sites.csv")
    np.testing.assert_allclose(mapped, sites["mean"][:, 0], rtol=0.01)
    assert main(["map", "one/A1/fit.nc", "--out", "dem.nc", "--geotiff", "--overwrite"]) == 2
    assert "dem.tif is one of the files being read" in capsys.readouterr().err


def test_dates_on_a_built_grid_without_pymc(fit, tmp_path):
    flags = ["map", "fit.nc", "--interpolate", "--resolution=20", "--date=2024-01-02,2024-01-05", "--out=map.nc"]
    code = f"import sys; from airkrige.cli import main; assert main({flags}) == 0; assert 'pymc' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "interpolated from the stations" in done.stdout
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["map-2024-01-02.png", "map-2024-01-05.png"]


def test_a_maps_files_arrive_together_and_an_earlier_maps_are_named(fit, tmp_path, monkeypatch, capsys):
    (tmp_path / "out").mkdir()
    earlier = {tmp_path / "out" / name: b"earlier" for name in ("map.nc", "map.png", "map.tif")}
    for path, content in earlier.items():
        path.write_bytes(content)
    line = ["grid.nc", "--rule", "eu-pm10", "--out", "out/map.nc", "--overwrite"]
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("airkrige.applications.maps.pictures.map_sheet", lambda *given, **page: 1 / 0)
        run(*line)
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == earlier
    assert run(*line, "--no-picture") == 0
    assert "no part of this map: 'map.png', 'map.tif'" in capsys.readouterr().err


def test_no_file_is_replaced_unasked(fit, tmp_path, monkeypatch, capsys):
    (tmp_path / "map.png").write_text("mine")
    with monkeypatch.context() as patch:
        patch.setattr(chunks.Runner, "run", lambda *arguments: pytest.fail("The work began."))
        assert run("grid.nc", "--out", "map.nc") == 2 and "map.png exists" in capsys.readouterr().err
        for read in ("fit.nc", "grid.nc"):
            assert run("grid.nc", "--out", read, "--overwrite") == 2 and "being read" in capsys.readouterr().err
    assert (tmp_path / "map.png").read_text() == "mine" and not (tmp_path / "map.nc").exists()
    assert run("grid.nc", "--out", "map.nc", "--overwrite") == 0
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_an_unconverged_fit_is_mapped_marked_and_exits_1(fit, capsys):
    fit.internal = replace(fit.internal, record=replace(fit.internal.record, problems=["R-hat is 1.3"]))
    fit.save("fit.nc")
    assert run("grid.nc", "--out", "map.nc", "--no-picture") == 1
    written = xr.load_dataset("map.nc")
    assert written.converged == 0 and "NOT CONVERGED: R-hat" in written.notes and "R-hat" in capsys.readouterr().err


def test_a_caution_is_printed_once(fit, capsys):
    assert run("grid.nc", "--end", "2024-02-01", "--out", "map.nc", "--no-picture") == 0
    printed = capsys.readouterr()
    assert "Warning: Of the period asked for" in printed.err and "asked for" not in printed.out


def test_a_dask_scheduler_gives_the_same_map(fit):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, processes=False, **local) as cluster:
        assert (
            run("grid.nc", "--seed", "1", "--no-picture", "--out", "a.nc", "--scheduler", cluster.scheduler_address)
            == 0
        )
    np.testing.assert_array_equal(xr.load_dataset("a.nc").percentile, fit.map(small_grid(), seed=1).percentile)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out map.nc", "--interpolate"),
        ("grid.nc --out map.png", "NetCDF file to write"),
        ("grid.nc --out map.nc --rename height", "altitude=elevation"),
        ("grid.nc --out map.nc --rule who", "eu-pm10-2030"),
    ],
)
def test_bad_input_exits_2(fit, capsys, flags, message):
    assert run(*flags.split()) == 2 and message in capsys.readouterr().err


def test_a_message_names_the_maps_own_flag(fit, monkeypatch, capsys):
    monkeypatch.setattr("airkrige.base.machine.available_memory", lambda: 1e8)
    assert run("grid.nc", "--out", "map.nc") == 2 and "give --no-daily to" in capsys.readouterr().err


def test_each_option_is_in_the_help_of_the_method_and_of_the_command(fit, capsys):
    assert main(["map", "--help"]) == 0
    printed = capsys.readouterr().out
    for name in {each.name for each in fields(MapOptions)} - {"reading"}:
        assert name in inspect.signature(fit.map).parameters and f"\n{name}\n    " in fit.map.__doc__
        flag = "layer" if name == "layers" else name.replace("_", "-")
        assert (f"--{flag} " in printed) == (name != "period")
