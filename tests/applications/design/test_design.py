"""A review as a user meets it: protections, grids, areas, the files and bad input."""

import json

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from gis import moved
from grids import as_sites, quick_fit, small_grid
from synthetic import simulated_network

import airkrige as ak
from airkrige.applications.design import opening
from airkrige.applications.design.options import DesignOptions
from airkrige.applications.design.protection import protections
from airkrige.cli.app import main
from airkrige.data.measured import as_measured

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.DataWarning")

# The grid's cells are 10 km squares, which fill these two zones.
ZONES = {"west": shapely.box(400, 5000, 450, 5100), "east": shapely.box(450, 5000, 500, 5100)}
QUICK = {"seed": 1, "cores": 1}


@pytest.fixture(scope="module")
def fit():
    return quick_fit("D", simulated_network("D", stations=9, days=12))


@pytest.fixture(scope="module")
def grid():
    cells = small_grid(shape=(10, 10)).assign_coords(x=405.0 + 10 * np.arange(10), y=5005.0 + 10 * np.arange(10))
    return cells.assign(people=(("y", "x"), np.random.default_rng(0).integers(1, 1000, (10, 10)).astype(float)))


def rule_at(fit, quantile):
    return ak.Rule("local", yearly_limit=float(fit.network["value"].mean("time").quantile(quantile)))


def test_a_traffic_station_represents_no_background_and_is_not_predicted_if_alone_in_its_class():
    network = simulated_network("D", stations=6, days=12).drop_vars(["wind", "height"])
    network["kind"] = "station", np.array(["traffic"] + ["background"] * 5, object)
    found = quick_fit("D", network).design(
        resolution=25, zones=ZONES, close=1, keep="s1,s2,s3,s4,s5", empty_zones=True, **QUICK
    )
    assert sorted(found.areas["station"]) == ["s1", "s2", "s3", "s4", "s5"]
    assert found.close["station"].tolist() == ["s0"] and found.close["left_out_rmse"].isna().all()


def test_the_summary_says_when_every_station_is_protected(fit, grid):
    found = fit.design(grid, close=2, keep=list(fit.network.station.values), **QUICK)
    assert "No station can close" in found.summary()


def test_cells_count_by_their_people_and_never_if_extrapolated(fit, grid):
    grid = grid.copy(deep=True)
    grid["people"][:] = 0
    grid["people"][2, 3], grid["people"][7, 7], grid["height"][7, 7] = 5, 1e6, 50
    found = fit.design(grid, population="people", close=3, add=2, **QUICK)
    alone = fit.design(sites=as_sites(grid[["wind", "height"]]).isel(station=[23]), close=3, **QUICK)
    pd.testing.assert_frame_equal(found.close, alone.close)
    assert found.add.loc[0, ["x", "y"]].tolist() == [435, 5025]
    assert (found.add.loc[0, "lon"], found.add.loc[0, "lat"]) == pytest.approx(moved(435e3, 5025e3, 32632, 4326))
    assert any("own cells" in note for note in found.notes)
    assert any("100.0% of the people" in note for note in found.notes)


def test_an_extrapolated_candidate_is_left_out_with_a_warning(fit, grid):
    sites = as_sites(grid[["wind", "height"]]).isel(station=[0, 55, 99])
    candidates = sites.copy(deep=True)
    candidates["height"][1] = 50
    with pytest.warns(ak.DataWarning, match="Left out 1 candidate.*cell55"):
        found = fit.design(sites=sites, candidates=candidates, add=2, **QUICK)
    assert set(found.add["candidate"]) == {"cell0", "cell99"}


def test_a_search_in_samples_is_nearly_as_good_and_is_valued_at_every_cell(fit, grid, monkeypatch):
    whole = fit.design(grid, add=3, figure="daily", **QUICK)
    monkeypatch.setattr(opening, "SEARCHED", 60)
    found = fit.design(grid, add=3, figure="daily", **QUICK)
    assert any("samples of 60" in note for note in found.notes)
    assert found.add["gain"].sum() > 0.85 * whole.add["gain"].sum()
    named = found.add[["x", "y"]].assign(station=list("abc"))
    named["height"] = [float(grid["height"].sel(x=x, y=y)) for x, y in zip(named["x"], named["y"], strict=True)]
    again = fit.design(grid, candidates=named, add=3, figure="daily", **QUICK)
    assert again.add["uncertainty"].iloc[-1] == pytest.approx(found.add["uncertainty"].iloc[-1])


def test_closed_stations_show_how_the_others_really_predicted_them(fit, grid):
    first = fit.design(grid, close=1, **QUICK).close.iloc[0]
    others, own = ak.split_stations(fit.network, [first["station"]])
    errors = (quick_fit("D", others).predict(own)["mean"] - own["value"]).values
    assert first["left_out_rmse"] == pytest.approx(np.sqrt(np.nanmean(errors**2)), rel=0.01)
    assert first["left_out_bias"] == pytest.approx(np.nanmean(errors), abs=0.05)


def test_kept_stations_and_the_last_of_a_zone_stay_open(fit, grid):
    kept = fit.design(grid, close=1, **QUICK).close["station"][0]
    with pytest.warns(ak.DataWarning, match="Only 7 of the 8 stations can close"):
        found = fit.design(grid, close=8, zones=ZONES, keep=kept, draws=40, **QUICK)
    left = found.stations[~found.stations["closed"]]
    assert sorted(left["zone"]) == ["east", "west"]
    assert sorted(left["protected"]) == ["kept as asked", "the last station of its zone"]
    assert kept in left["station"].values
    assert len(fit.design(grid, close=8, zones=ZONES, empty_zones=True, draws=40, **QUICK).close) == 8
    inside = fit.design(grid, close=8, outline=ZONES["east"], keep_outside=True, **QUICK).close
    assert set(inside["station"]) == set(fit.network.station.values[fit.network.x > 450])


def test_a_rule_protects_the_stations_that_break_it_or_come_near():
    network = simulated_network("A1", stations=6, days=365, gaps=0)
    readings = network["value"].values
    readings[:] = [20, 41, 38, 20, 20, 20]
    readings[:36, 3] = readings[:20, 4] = readings[:20, 5] = 60
    readings[180:, 5] = np.nan
    rule = ak.Rule("eu", 50, 35, 40)
    assert protections(network, as_measured(network), DesignOptions(), rule, None) == {
        "s1": "breaks eu: mean 41.0, 0 of 365 days above 50",
        "s2": "comes near eu: mean 38.0, 0 of 365 days above 50",
        "s3": "breaks eu: mean 23.9, 36 of 365 days above 50",
        "s5": "comes near eu: mean 24.4, 20 of 180 days above 50",
    }
    two_years = simulated_network("A1", stations=2, days=731, gaps=0)
    two_years["value"].values[:] = 10
    two_years["value"].values[:366, 0] = 45
    found = protections(two_years, as_measured(two_years), DesignOptions(), ak.Rule("eu", yearly_limit=40), None)
    assert found == {"s0": "breaks eu in 2024: mean 45.0"}


def test_areas_and_unrepresented_exceedances_follow_from_the_map(fit, grid):
    shared = {"population": "people", "rule": rule_at(fit, 0.3), "draws": 400, **QUICK}
    found = fit.design(grid, zones=ZONES, close=2, **shared)
    mapped = fit.map(grid, daily=False, **shared)
    draws = fit.sample(as_sites(grid[["wind", "height"]]), 400, seed=2).mean("time").values.reshape(-1, 10, 10)
    x, y = np.meshgrid(grid.x, grid.y)
    left = dict.fromkeys(["today", "after closing"], mapped["prob_break"].values > 0.5)
    assert len(found.areas) == 9
    assert found.areas["km2"].sum() > 0
    for row in found.areas.itertuples():
        if (series := fit.network["value"].sel(station=row.station)).count() >= 9:
            assert row.mean == pytest.approx(float(series.mean()))
        margin = max(0.15 * row.mean, 2)
        own = (abs(mapped["period_mean"].values - row.mean) <= margin) & shapely.contains_xy(ZONES[row.zone], x, y)
        assert (row.km2, row.people) == pytest.approx((100 * own.sum(), grid["people"].values[own].sum()))
        assert row.geometry.area == pytest.approx(row.km2)
        assert np.array_equal(shapely.contains_xy(row.geometry, x, y), own)
        if own.any():
            assert row.prob_within == pytest.approx((abs(draws - row.mean) <= margin)[:, own].mean(), abs=0.06)
        left = {"today": left["today"] & ~own, "after closing": left["after closing"] & (~own | row.closed)}
    assert left["after closing"].any()
    for network, cells in left.items():
        listed = found.unrepresented[found.unrepresented["network"] == network]
        assert listed["people"].sum() == pytest.approx(grid["people"].values[cells].sum())


def test_a_station_with_few_readings_has_its_gaps_filled_for_its_area(fit, grid):
    network = fit.network.copy(deep=True)
    network["value"][3:, 0] = np.nan
    sparse = quick_fit("D", network)
    found = sparse.design(grid, zones=ZONES, draws=40, **QUICK).areas.set_index("station")
    assert found.loc["s0", "mean"] == pytest.approx(float(sparse.fill_gaps()["value"][:, 0].mean()))


def test_doubt_is_settled_where_the_people_near_the_limit_are(fit, grid):
    grid = grid.copy(deep=True)
    means = fit.map(grid, daily=False, draws=40, **QUICK)["period_mean"].values
    highest, lowest = (np.unravel_index(index, means.shape) for index in (means.argmax(), means.argmin()))
    grid["people"][:] = 0
    grid["people"][highest], grid["people"][lowest] = 1000, 3000
    shared = {"population": "people", "rule": ak.Rule("local", yearly_limit=float(means.max())), "draws": 200, **QUICK}
    found, chance = fit.design(grid, add=1, **shared), fit.map(grid, daily=False, **shared)["prob_break"].values
    first = found.doubt.iloc[0]
    assert (first["y"], first["x"]) == (grid.y[highest[0]], grid.x[highest[1]])
    in_doubt = (np.minimum(chance, 1 - chance) * grid["people"].values).sum()
    assert first["people_settled"] + first["people_in_doubt"] == pytest.approx(in_doubt)
    assert first["people_settled"] > first["people_in_doubt"] > 0
    sure = fit.design(grid, add=1, **shared | {"rule": ak.Rule("lax", yearly_limit=1e4)})
    assert sure.doubt.empty


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing to review"),
        ({"close": 9}, "Leave at least one open"),
        ({"close": 1.5}, "whole number"),
        ({"add": 101}, "100 free candidates"),
        ({"close": 1, "keep": ["s1,S22"]}, "'S22', which is not a station"),
        ({"close": 1, "figure": "yearly"}, "must be 'period' or 'daily'"),
        ({"close": 1, "keep_outside": True}, "needs the region's border"),
        ({"close": 1, "candidates": "sites.csv"}, "Say how many"),
        ({"close": 1, "limit": 50}, "option of `map`"),
    ],
)
def test_bad_options_are_refused(fit, grid, options, message):
    with pytest.raises(ak.InputError, match=message):
        fit.design(grid, **options, **QUICK)


def test_the_command_writes_the_tables_the_areas_and_the_page(fit, grid, tmp_path, capsys):
    names = [f"=<b>{name}" for name in fit.network.station.values]
    quick_fit("D", fit.network.assign_coords(station=names)).save(tmp_path / "fit.nc")
    grid.to_netcdf(tmp_path / "grid.nc")
    in_metres = [shapely.transform(zone, lambda points: 1000 * points).__geo_interface__ for zone in ZONES.values()]
    features = [
        {"type": "Feature", "properties": {"name": n}, "geometry": g} for n, g in zip(ZONES, in_metres, strict=True)
    ]
    crs = {"type": "name", "properties": {"name": "EPSG:32632"}}
    (tmp_path / "zones.geojson").write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    (tmp_path / "rule.toml").write_text(f"yearly_limit = {rule_at(fit, 0.8).yearly_limit}")
    out, base = tmp_path / "review", ["design", str(tmp_path / "fit.nc"), str(tmp_path / "grid.nc"), "--cores", "1"]
    flags = ["--zones", str(tmp_path / "zones.geojson"), "--rule", str(tmp_path / "rule.toml"), "--draws", "40"]
    assert main([*base, "--out", str(out), *flags, "--close", "2", "--add", "1", "--for", "daily"]) == 0
    assert "the uncertainty of a day's PM10 at a typical place in the area" in capsys.readouterr().out
    close, add = pd.read_csv(out / "close.csv"), pd.read_csv(out / "add.csv")
    assert list(close.columns[:2]) == ["order", "station"]
    assert close["station"].str.startswith("'=").all()
    assert list(add.columns[:6]) == ["order", "x", "y", "lon", "lat", "zone"]
    shapes = shapely.from_wkb(pyogrio.raw.read(out / "areas.gpkg")[2])
    assert np.nan_to_num(shapely.area(shapes)) / 1e6 == pytest.approx(pd.read_csv(out / "areas.csv")["km2"])
    page = (out / "design.html").read_text(encoding="utf-8")
    assert "knows nothing of siting law" in page
    assert page.count("<img") == 2
    assert "=&lt;b&gt;" in page
    assert "<b>" not in page
    assert main([*base, "--out", str(out), "--close", "1"]) == 2
    assert main([*base, "--out", str(out), "--close", "1", "--keep", ",".join(names), "--overwrite"]) == 0
    assert pd.read_csv(out / "close.csv").empty
    assert "Only 0 of the 1 stations can close" in capsys.readouterr().err
    assert {path.name for path in out.iterdir()} == {"close.csv", "stations.csv", "design.html"}
