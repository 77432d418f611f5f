"""`trends` and `airkrige trend`, on invented years."""

import numpy as np
import pandas as pd
import pytest
import shapely
from gis import write_features
from years import invented_years

import airkrige as ak
from airkrige.cli import main
from airkrige.models.compat import group

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.DataWarning")
FALLING = np.log(0.97) * np.arange(5)


def trends(table, weather="wind", **more):
    return ak.trends(ak.read_network(table, value="PM10", covariates=weather or None), weather, **more)


def of(table, name="Total"):
    return table[table["name"] == name]


def test_windier_years_are_no_trend_unless_the_weather_is_left_in():
    table = invented_years(np.zeros(6), 1, windier=0.3)
    adjusted, plain = trends(table), trends(table, ())
    assert abs(of(adjusted.slopes)["percent_a_year"].item()) < 0.5 and "no clear trend" in str(adjusted)
    assert of(adjusted.years)["adjusted"].tolist() == pytest.approx([table["PM10"].mean()] * 6, rel=0.03)
    assert of(adjusted.years)["measured"].tolist() == pytest.approx(list(table.groupby(table.date.dt.year).PM10.mean()))
    assert of(plain.slopes)["percent_a_year"].item() == pytest.approx(-7.2, abs=1)
    assert "getting better" in str(plain) and "not the weather" in str(plain)


def test_an_event_is_measured_and_left_out_of_the_slope():
    table = invented_years(FALLING, 1)
    table.loc[table["date"].between("2020-03-09", "2020-08-03"), "PM10"] *= 0.7
    found = trends(table, events="2020-03-09/2020-08-03")
    event = of(found.events).iloc[0]
    assert -35 < event["percent_lower"] < -30 < event["percent_upper"] < -25
    assert of(found.slopes)["percent_a_year"].item() == pytest.approx(-3, abs=0.5)
    draws = group(found.idata("S0"), "posterior")["slope"]
    assert 100 * np.expm1(float(draws.median())) == pytest.approx(of(found.slopes, "S0")["percent_a_year"].item())


def test_stations_that_open_and_close_move_no_level():
    table = invented_years(FALLING)
    table.loc[table["station"] == "S2", "wind"] += 4
    gone = ((table.station == "S2") & (table.date < "2018-07")) | ((table.station == "S0") & (table.date >= "2019"))
    whole, changing = trends(table), trends(table[~gone])
    assert of(whole.years)["measured"].tolist() == pytest.approx(list(table.groupby(table.date.dt.year).PM10.mean()))
    for column in ("measured", "adjusted"):
        assert of(changing.years)[column].tolist() == pytest.approx(of(whole.years)[column].tolist(), rel=0.02)
    assert set(changing.slopes["name"]) == {"Total", "S1"}


def test_stations_that_never_ran_together_are_not_compared():
    table = invented_years(FALLING, 2)
    found = trends(table[(table["station"] == "S0") == (table["date"] < "2020")])
    assert list(of(found.years)["year"]) == [2016, 2017, 2018, 2019]
    assert any("leaves out 'S1'" in note for note in found.notes)


def test_a_station_without_weather_takes_the_networks_and_zeros_are_readings():
    table = invented_years(FALLING, 2, windier=0.3)
    table.loc[table["station"] == "S1", "wind"] = np.nan
    table.loc[np.random.default_rng(0).random(len(table)) < 0.003, "PM10"] = 0
    found = trends(table)
    assert found.slopes["percent_a_year"].tolist() == pytest.approx([-3] * 3, abs=1)
    assert of(found.years, "S1")["measured"].iloc[0] == pytest.approx(table[table.station == "S1"].PM10[:366].mean())


def test_a_missing_season_does_not_move_the_adjusted_year():
    table = invented_years(np.zeros(3), 1)
    found = trends(table[table["date"].between("2016-04", "2018-02")], events="2017-03-01/2017-04-25")
    first, second = of(found.years).itertuples()
    assert first.measured < first.adjusted_lower and first.adjusted == pytest.approx(second.adjusted, rel=0.03)
    assert found.slopes.empty and "too early" in str(found) and len(found.events) == 2
    assert any("'2018'" in note for note in found.notes)


def test_hours_give_the_laws_mean_and_a_direction_is_a_circle():
    days = invented_years([0, 0], 1, noise=0.02).assign(wind_direction=lambda t: (t.index * 137.5) % 360)
    days["PM10"] *= np.exp(0.5 * np.cos(np.radians(days["wind_direction"])))
    hours = pd.concat([days.assign(date=days["date"] + pd.Timedelta(hours=hour)) for hour in range(24)])
    hours = hours[(hours["date"].dt.hour < 9) | (hours["date"].dt.day > 3)]
    found = trends(hours, ["wind", "wind_direction"])
    assert of(found.years, "S0")["measured"].tolist() == pytest.approx(
        list(hours.groupby(hours.date.dt.year).PM10.mean())
    )
    assert float(group(found.idata(), "posterior")["sigma2"].mean()) < 0.06**2


def test_a_zone_needs_the_cut_of_its_worst_station():
    table = invented_years(FALLING)
    network = ak.read_network(table, value="PM10")
    x, y = network["x"].values, network["y"].values
    zones = {"S0": shapely.MultiPoint(np.c_[x, y][:2]).buffer(1)}
    found = ak.trends(network, zones=zones, rule=ak.Rule("mine", 45, 18, 20, units=""))
    cuts = found.cuts.set_index("name")
    assert cuts["station"].to_dict() == {"Total": "S1", "S0 (zone)": "S1", "S0": "S0", "S1": "S1", "S2": "S2"}
    own = table[(table["station"] == "S1") & (table["date"] >= "2018")]
    level = own.groupby(own["date"].dt.year)["PM10"].mean().mean()
    assert cuts.loc["Total", "objective"] == "yearly"
    assert cuts.loc["Total", "cut_percent"] == pytest.approx(100 * (1 - 20 / level))
    assert level * (1 + cuts.loc["Total", "percent_a_year_needed"] / 100) ** 11 == pytest.approx(20)
    assert any("not in Total: 'S2'" in note for note in found.notes)

    cut = ak.trends(network.sel(station=["S1"]), rule=ak.Rule("days", 45, 18)).cuts.iloc[0]
    assert cut["level"] == pytest.approx(own.groupby(own.date.dt.year).PM10.agg(lambda v: v.nlargest(19).min()).mean())
    assert "needs no cut" in str(ak.trends(network.sel(station=["S1"]), rule=ak.Rule("lax", yearly_limit=99)))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"weather": "rain"}, "'rain', which is not a covariate"),
        ({"events": "2016-03-09"}, "FIRST/LAST"),
        ({"events": "2016-05-03/2016-03-09"}, "FIRST/LAST"),
        ({"events": "2030-01-01/2030-02-01"}, "both in it and outside"),
        ({"zones": {"Far": shapely.box(0, 0, 1, 1)}}, "No station lies"),
        ({"zones": {"Total": shapely.box(0, 0, 1, 1)}}, "Rename it"),
        ({"rule": "eu-no2"}, "is for NO2"),
        ({}, "No year has readings in 9 months"),
    ],
)
def test_bad_input_is_refused(keywords, message):
    with pytest.raises(ak.InputError, match=message):
        ak.trends(ak.read_network(invented_years([0], 1)[:200], value="PM10"), **keywords)


def test_the_command_writes_its_files_and_text_stays_text(tmp_path, capsys):
    table, out = invented_years(FALLING, 2).replace({"S1": "=<b>$x"}), tmp_path / "out"
    table.to_csv(tmp_path / "pm10.csv", index=False)
    write_features(tmp_path / "zones.gpkg", [(440, 5040, 460, 5060)], NAME=["Town"])
    words = ["trend", str(tmp_path / "pm10.csv"), "--weather", "wind", "--out", str(out)]
    more = ["--zones", str(tmp_path / "zones.gpkg"), "--rule", "eu-pm10-2030", "--event", "2020-03-09/2020-05-03"]
    assert main(words + more) == 0
    assert capsys.readouterr().out.startswith("The air is getting better")
    page = (out / "trend.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;" in page and "<b>" not in page and page.count("<img") == 2
    for name in ("years", "slopes", "events", "cuts"):
        assert set(pd.read_csv(out / f"{name}.csv")["name"]) == {"Total", "Town", "S0", "'=<b>$x"}
    assert main(words) == 2
    ak.save_trends(trends(table[table["date"] < "2017"]), out, overwrite=True)
    assert {path.name for path in out.iterdir()} == {"trend.html", "years.csv", "slopes.csv"}
