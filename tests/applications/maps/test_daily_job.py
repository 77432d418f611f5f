"""A map of today, and its zones."""

import re

import numpy as np
import pandas as pd
import pytest
import shapely
from gis import write_features, write_weather
from grids import as_sites, quick_fit, small_grid
from oracles import Gaussian
from synthetic import TRUTH, simulated_network

import airkrige as ak
from airkrige.cli.app import main
from airkrige.data.formats.writing import clean_table, write_table

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
ZONES = {"west": shapely.box(397.5, 4990, 460, 5070), "east": shapely.box(460, 4990, 490, 5070)}


def test_a_dated_map_gives_each_zone_its_mean_and_its_chance_on_each_date(tmp_path):
    network, grid = simulated_network("D", days=6), small_grid(6)
    dates, options = network.time.values[[1, 4]], {"limit": 33, "draws": 8000, "seed": 1, "out": tmp_path / "map.nc"}
    with quick_fit("D", network).map(grid, zones=ZONES, date=dates, **options) as result:
        found = ak.zone_table(result).query("zone == 'west'")
    moments = Gaussian("D", TRUTH["D"], network).predict(as_sites(grid))
    days = np.exp(np.random.default_rng(0).multivariate_normal(*moments, 40_000)).reshape(-1, 6, 12)[:, [1, 4]]
    means = days @ np.array([1, 1, 0.5, 0] * 2 + [0] * 4) / 5
    assert (found["time"] == dates).all() and 0.05 < (means > 33).mean() < 0.95
    np.testing.assert_allclose(found["prob_exceed"], (means > 33).mean(0), atol=0.03)
    right = [means.mean(0), *np.quantile(means, [0.025, 0.975], axis=0)]
    np.testing.assert_allclose(found[["mean", "lower", "upper"]].T, right, rtol=0.03)


def test_the_manuals_cron_job_maps_today_only_from_recent_readings(tmp_path, monkeypatch, pytestconfig, capsys):
    manual = (pytestconfig.rootpath / "docs" / "forecasts.md").read_text(encoding="utf-8")
    command = [
        *re.search(r"&& airkrige (.*)`", manual)[1].split(),
        "--resolution=30",
        "--no-picture",
        "--html",
        "--cores=1",
    ]
    monkeypatch.chdir(tmp_path)
    write_features(tmp_path / "zones.gpkg", [zone.bounds for zone in ZONES.values()], name=list(ZONES))
    today = pd.Timestamp.now().normalize()
    network = simulated_network("C", days=60)[["value"]].assign_coords(
        time=pd.date_range(end=today, periods=60, unit="ns")
    )
    quick_fit("C", network.isel(time=slice(6))).save("fit.nc")
    write_table(clean_table(network.isel(time=slice(-1))), "pm10.csv")
    assert main(command) == 0
    zones = pd.read_csv("today-zones.csv")
    assert set(zones["time"]) == {str(today.date())} and zones[["mean", "prob_exceed"]].notna().all(axis=None)
    write_table(clean_table(network.isel(time=slice(8))), "pm10.csv")
    assert main(command) == 2
    assert "too old to inform" in capsys.readouterr().err


def test_assess_refuses_a_huge_number_of_draws_before_it_fits(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(ak.Model, "fit", lambda *_, **__: pytest.fail("It fitted."))
    flags = f"assess lombardy-2019 --rule eu-pm10 --resolution 20 --draws 1000000000 --out {tmp_path / 'out'}"
    assert main(flags.split()) == 2
    assert "--draws" in capsys.readouterr().err


def test_newer_readings_for_a_prediction_take_the_layer_that_is_given(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table(clean_table(simulated_network(days=8)[["value"]]), "pm10.csv")
    old = ak.read_network("pm10.csv", crs=32632, end="2024-01-06", layers=f"wind={write_weather('old.nc')}:si10")
    quick_fit("A1", old).save("fit.nc")
    (tmp_path / "old.nc").rename("new.nc")
    assert (
        main(
            ["predict", "fit.nc", "pm10.csv", "--newer", "pm10.csv", "--layer", "wind=new.nc:si10", "--out", "new.csv"]
        )
        == 0
    )
    assert (pd.read_csv("new.csv")["steps_ahead"] == 0).all()


def test_earlier_days_can_follow_the_last_from_one_engine(monkeypatch):
    monkeypatch.setattr("airkrige.models.ops.kalman.filtering._STRETCH_BYTES", 1)
    network, sites = simulated_network("D", days=9), as_sites(small_grid(9))
    engine = quick_fit("D", network).internal.predictor(cores=1)
    exact = np.sqrt(Gaussian("D", TRUTH["D"], network).predict(sites)[1].diagonal()).reshape(9, -1)
    for days in ([8], [8], [4, 7], [0], [8]):
        np.testing.assert_allclose(engine.distribution(sites.isel(time=days)).transformed_sd, exact[days], rtol=1e-3)
