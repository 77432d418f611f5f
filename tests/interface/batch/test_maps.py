"""Map jobs: what is sent for them, what they write, and what redoes them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from batches import MONTHLY, Here, pretend, readings, reasons, run, write_batch
from gis import write_features, write_raster, write_weather

import airkrige as ak
from airkrige.batch.jobfile import read_jobs
from airkrige.cli import main
from airkrige.data.formats.writing import clean_table, write_table

MAPS = MONTHLY.replace("[[fit]]", "[[map]]") + "map_draws = 40\npicture = false\n"


def grid(days=45):
    wind = np.random.default_rng(0).normal(size=(60, 3, 4))[:days]
    return xr.Dataset(
        {"wind": (("time", "y", "x"), wind), "elevation": (("y", "x"), np.linspace(-1, 1, 12).reshape(3, 4))},
        {
            "time": pd.date_range("2024-01-01", periods=days),
            "x": ("x", [420.0, 440, 460, 480], {"units": "km"}),
            "y": ("y", [5020.0, 5050, 5080], {"units": "km"}),
        },
    )


@pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
@pytest.mark.parametrize("name", ["grid.nc", "grid.csv"])
def test_a_map_job_gives_what_the_map_command_does_with_no_file_on_the_worker(tmp_path, name):
    keys = f'grid = "{name}"\nlimit = 50\nrename.height = "elevation"'
    jobs, path = write_batch(tmp_path, MAPS.replace('"monthly"', '"2024-02"') + keys), tmp_path / name
    grid().to_netcdf(path, engine="h5netcdf") if name == "grid.nc" else grid().to_dataframe().to_csv(path)

    class Elsewhere(Here):
        def submit(self, function, order):
            path.rename(tmp_path / "away")
            return super().submit(function, order)

    (row,) = ak.run_batch(jobs, tmp_path / "out", executor=Elsewhere()).to_dict("records")
    assert (row["job"], row["status"], row["cause"]) == ("town/2024-02/map-a1", "done", "")
    (tmp_path / "away").rename(path)
    job, direct = tmp_path / "out/jobs" / row["job"], tmp_path / "direct.nc"
    flags = f"--limit 50 --rename height=elevation --draws 40 --seed {row['seed']} --start 2024-02-01 --no-picture"
    assert main(["map", str(job / "A1/fit.nc"), str(path), "--out", str(direct), *flags.split()]) == 0
    made = xr.load_dataset(job / "map.nc")
    assert made.sizes["time"] == 14 and made["days_above"].notnull().all()
    xr.testing.assert_allclose(made, xr.load_dataset(direct))


@pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
def test_zones_layers_and_population_travel_with_their_job_and_redo_it(tmp_path):
    keys = """
        crs = "EPSG:32632"
        resolution = 20
        zones = "gis/zones.gpkg:zones"
        zone_name = "NAME"
        where = {NAME = "West"}
        population = "gis/people.tif"
        grid_options = {layers = ["height=gis/dem.tif", "wind=gis/era5.nc:si10"]}
        geopackage = true
        html = true
    """
    jobs, gis = write_batch(tmp_path, MAPS.replace('"monthly"', '"2024-02"') + keys), tmp_path / "gis"
    gis.mkdir()
    write_features(gis / "zones.gpkg", [(410, 5010, 450, 5090), (450, 5010, 490, 5090)], NAME=["West", "East"])
    write_raster(gis / "dem.tif")
    write_raster(gis / "people.tif", lambda x, y: x)
    write_weather(gis / "era5.nc", 45)
    # The stations' covariates must be like the layers'.
    layers = {"height": gis / "dem.tif", "wind": f"{gis}/era5.nc:si10"}
    write_table(clean_table(ak.read_network(readings(), crs=32632, layers=layers)), tmp_path / "readings.csv")

    class Elsewhere(Here):
        def submit(self, function, order):
            gis.rename(tmp_path / "away")
            return super().submit(function, order)

    (row,) = ak.run_batch(jobs, tmp_path / "out", executor=Elsewhere()).to_dict("records")
    assert (row["status"], row["cause"]) == ("done", "")
    (tmp_path / "away").rename(gis)
    job = tmp_path / "out/jobs" / row["job"]
    options = {"zones": gis / "zones.gpkg", "where": "NAME=West", "population": gis / "people.tif", "resolution": 20}
    direct = ak.load_fit(job / "A1/fit.nc").map(layers=layers, draws=40, seed=row["seed"], **options)
    pd.testing.assert_frame_equal(
        pd.read_csv(job / "map-zones.csv"), ak.zone_table(direct), check_dtype=False, rtol=1e-3
    )
    assert (job / "map.html").exists() and (job / "map-zones.gpkg").exists() and reasons(tmp_path) == ["finished"]
    write_raster(gis / "people.tif", lambda x, y: y)
    assert reasons(tmp_path) == ["data changed"]


def test_a_map_is_redone_only_for_its_own_days_its_rule_and_its_settings(tmp_path):
    keys = MAPS + 'grid = "grid.nc"\nrule = "rule.toml"\n'
    write_batch(tmp_path, keys + "noise = false")
    (tmp_path / "rule.toml").write_text("yearly_limit = 40")
    grid(40).to_netcdf(tmp_path / "grid.nc", engine="h5netcdf")
    assert [order.map.content.sizes["time"] for order in run(tmp_path, pretend)[1]] == [31, 9]
    grid(45).assign_attrs(history="exported again").to_netcdf(tmp_path / "grid.nc", engine="h5netcdf")
    assert reasons(tmp_path) == ["finished", "data changed"]
    (tmp_path / "rule.toml").write_text("yearly_limit = 20")
    assert reasons(tmp_path) == ["data changed"] * 2
    (tmp_path / "jobs.toml").write_text(keys)
    assert reasons(tmp_path) == ["noise changed"] * 2


def test_a_dry_run_counts_the_cells(tmp_path):
    write_batch(tmp_path, 'data = "readings.csv"\nfit = {}\nmap = [{resolution = 20}, {resolution = 1, name = "fine"}]')
    listed = run(tmp_path, dry_run=True)[0]
    assert (listed["memory"].diff().iloc[1:] > 0).all()


def test_a_map_that_fails_keeps_its_fit(tmp_path):
    write_batch(tmp_path, MAPS.replace('"monthly"', '"2024-02"'))
    (row,) = run(tmp_path)[0].reset_index().to_dict("records")
    assert row["status"] == "failed" and "The map failed" in row["cause"] and "interpolate" in row["cause"]
    assert ak.load_fit(tmp_path / "out/jobs" / row["job"] / "A1/fit.nc").name == "A1"


def test_the_keys_of_a_map_are_checked_and_touch_no_other_job():
    wrong = {"grid": "gone.nc", "outline": "gone.json", "rule": "eu-pm1", "limit": "high", "percentile": 101}
    wrong |= {"date": "01/02/2024", "map_draws": 2, "rename": "a", "grid_options": {"csr": "1"}, "resolution": 0}
    with pytest.raises(ak.InputError, match="10 mistakes") as caught:
        read_jobs({"data": "lombardy", "map": wrong, "fit": {"limit": 50}})
    assert all(f"[[map]] 1, {key}: " in str(caught.value) for key in wrong)
    fit, mapped = read_jobs({"data": "lombardy", "limit": 50, "noise": False, "map": {}, "fit": {}})
    assert (fit.settings, mapped.settings) == ({"limit": 50}, {"limit": 50, "noise": False})
