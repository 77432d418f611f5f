"""What an assessment takes from the user's files without being asked."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from gis import write_features, write_raster
from synthetic import simulated_network

import airkrige as ak
from airkrige.applications.assessment.unasked import said, with_unasked
from airkrige.applications.maps.options import MapOptions
from airkrige.cli.app import main

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
NETWORK = simulated_network("D", stations=12, days=10, gaps=0)[["value"]]
KINDS = ["traffic", "background", "background", ""] * 3


def people(x, y):
    return np.exp(4 + np.sin(x / 9) + np.cos(y / 7))


def test_the_command_takes_kinds_people_and_names_and_its_fit_serves_other_sites(
    tmp_path, monkeypatch, capsys, without_sampling
):
    monkeypatch.chdir(tmp_path)
    table = (NETWORK.value * np.where(np.equal(KINDS, "traffic"), 2, 1)).to_dataframe("NO2 (µg/m³)").reset_index()
    table.assign(type=KINDS * 10, name="Via " + table["station"]).to_csv("no2.csv", index=False)
    write_raster(tmp_path / "people.tif", people)
    write_features(tmp_path / "zones.gpkg", [(400, 5000, 450, 5100), (450, 5000, 500, 5100)], NAME=["West", "East"])
    flags = "--crs 32632 --xy-unit km --zones zones.gpkg --population people.tif --mortality 0.01 --resolution 25"
    command = f"assess no2.csv {flags} --rule eu-no2-2030 --draws 40 --cores 1 --geotiff --no-picture --out out"
    assert main(command.split()) == 0
    printed, page = capsys.readouterr().out, (tmp_path / "out/assessment.html").read_text(encoding="utf-8")
    for text in (printed, page):
        assert "each station&#39;s kind" in text.replace("'", "&#39;") and "population within about" in text
    assert "Via s0 (s0)" in page and "future limit" in page and "from associations" in page
    assert (pd.read_csv("out/zones.csv").eval("deaths > deaths_avoided > 0")).all()
    with rasterio.open("out/map.tif") as file:
        tags = file.tags(1 + file.descriptions.index("period_mean"))
    assert tags["standard_name"] == "mass_concentration_of_nitrogen_dioxide_in_air"
    fit, sites = ak.load_fit("out/fit.nc"), pd.DataFrame({"station": ["new"], "x": [450], "y": [5050]})
    assert fit.network["value"].count() == NETWORK["value"].size
    plain, kerb = (fit.predict(each, xy_unit="km")["mean"].mean() for each in (sites, sites.assign(kind="traffic")))
    assert 1.5 < kerb / plain < 2.5


def test_a_town_beyond_the_census_is_not_taken_for_empty_land(tmp_path):
    census = write_raster(tmp_path / "people.tif", lambda x, y: people(x, y) * (x < 470))
    options = MapOptions(zones={"west": shapely.box(400, 5000, 470, 5100)}, population=str(census))
    network, secondary = with_unasked(NETWORK, NETWORK.isel(station=[0, 1]), None, options)
    beyond, near = network.x.values > 471, network["population_1km"].values
    assert beyond.any() and (near[beyond] == np.median(near[~beyond])).all() and "others' median" in said(network)[0]
    assert list(secondary.data_vars) == list(network.data_vars)
    even = MapOptions(zones=options.zones, population=str(write_raster(tmp_path / "even.tif", lambda x, y: 9 + 0 * x)))
    assert with_unasked(NETWORK, None, None, even)[0] is NETWORK


def test_a_batch_takes_the_same_for_both_pollutants_and_reads_a_table_of_rates(tmp_path, monkeypatch, without_sampling):
    monkeypatch.chdir(tmp_path)
    table = NETWORK.value.to_dataframe("PM2.5 (µg/m³)").reset_index().assign(type=KINDS * 10)
    table["PM10 (µg/m³)"] = table["PM2.5 (µg/m³)"] * np.random.default_rng(0).uniform(1.2, 1.6, len(table))
    table.to_csv("pm.csv", index=False)
    write_raster(tmp_path / "people.tif", people)
    write_features(tmp_path / "zones.gpkg", [(430, 5030, 470, 5070)], NAME=["Middle"])
    (tmp_path / "rates.csv").write_text("zone,rate\nMiddle,0.01\n")
    reading = 'files = "pm.csv"\nvalue = "PM2.5"\ncrs = 32632\nxy_unit = "km"\nsecondary = "PM10"'
    keys = 'zones = "zones.gpkg"\npopulation = "people.tif"\nmortality = "rates.csv"\nresolution = 20\nmap_draws = 40'
    (tmp_path / "jobs.toml").write_text(f'[data.pm]\n{reading}\n[[assess]]\ndata = "pm"\nrule = "eu-pm2.5"\n{keys}\n')
    assert main(["batch", "jobs.toml", "--out", "out", "--cores", "1"]) == 0
    (path,) = tmp_path.rglob("fit.nc")
    fit = ak.load_fit(path)
    for each in (fit, fit.secondary):
        assert {"kind", "population_3km"} <= set(each.network.data_vars)
    assert (pd.read_csv(path.parents[1] / "zones.csv")["deaths"] > 0).all()
