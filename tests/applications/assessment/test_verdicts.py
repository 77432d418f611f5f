"""Kinds of false verdict, from a table of readings to the zones."""

import numpy as np
import pandas as pd
import pytest
import shapely
from grids import quick_fit
from hypothesis import given, settings
from hypothesis import strategies as st

import airkrige as ak
from airkrige.applications.assessment.assessing import to_fit
from airkrige.applications.assessment.region_page import verdict_text
from airkrige.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")

ZONES = {"west": shapely.box(400, 5000, 450, 5100), "east": shapely.box(450, 5000, 500, 5100)}
QUICK = {"resolution": 50, "zones": ZONES, "draws": 40, "seed": 1, "cores": 1}
EXCEEDS, COMPLIES = "exceeds (measured)", "complies (measured)"


def table(name="PM10", level=20, start="2023-01-01", end="2023-12-31", freq="D"):
    """Readings at two stations in the west and two in the east."""
    dates, rng = pd.date_range(start, end, freq=freq), np.random.default_rng(0)
    places = pd.DataFrame({"station": list("ABCD"), "x": [410, 440, 460, 490.0], "y": [5020, 5080, 5030, 5070.0]})
    found = places.merge(pd.DataFrame({"date": dates}), how="cross")
    return found.assign(**{name: (level * rng.lognormal(0, 0.1, len(found))).round(1)})


def read(readings, **options):
    return ak.read_network(readings, **{"units": "µg/m³", "crs": "EPSG:32632"} | options)


def fitted(network):
    return quick_fit("D", network, beta=[np.log(float(network["value"].median()))] + [0] * (len(network.data_vars) - 1))


def command(tmp_path, readings, *flags):
    readings.to_csv(tmp_path / "air.csv", index=False)
    return main(["assess", str(tmp_path / "air.csv"), "--out", str(tmp_path / "out"), "--crs", "EPSG:32632", *flags])


def test_stations_alone_are_judged_in_each_year_and_the_headline_names_what_is_not(tmp_path, capsys):
    readings = table("NO2 (µg/m³)", 30, "2022-01-01", "2024-02-01")
    readings.loc[(readings["station"] == "B") & (readings["date"].dt.year == 2023), "NO2 (µg/m³)"] *= 2
    assert command(tmp_path, readings.replace({"B": "=<b>"}), "--rule", "eu-no2") == 0
    assert (
        "2023 was above the limit, as measured at 1 of 4 stations. The hourly objective is not"
        in capsys.readouterr().out
    )
    rows = pd.read_csv(tmp_path / "out/objectives.csv").query('station == "\'=<b>"')
    assert rows["verdict"].tolist() == ["not judged", COMPLIES, "not judged", EXCEEDS, "not judged", "uncertain"]
    assert sorted(each.name for each in (tmp_path / "out").iterdir()) == [
        "assessment.html",
        "objectives.csv",
        "stations.csv",
    ]
    assert "<b>" not in (tmp_path / "out/assessment.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "flags", "cure"),
    [
        ("O3 (µg/m³)", "--rule eu-o3", "--daily max8h"),
        ("NO2", "--rule eu-no2", "--units"),
        ("PM10", "--rule eu-pm10 --daily max", "these are daily maxima"),
        ("PM10", "--rule eu-pm10 --year 2020 --zones lombardy --resolution 1", "no reading in 2020"),
    ],
)
def test_what_the_rule_cannot_judge_is_refused(tmp_path, capsys, name, flags, cure):
    assert command(tmp_path, table(name, end="2023-01-20"), *flags.split()) == 2
    assert cure in capsys.readouterr().err and not (tmp_path / "out").exists()


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(["log", "sqrt"]))
def test_no_covariate_model_or_order_of_rows_changes_a_measured_figure(seed, transform):
    readings, rng = table(level=45), np.random.default_rng(seed)
    readings["PM10"] = np.where(
        rng.random(len(readings)) < 0.02, rng.choice(["0", "<10", ">1000"], len(readings)), readings["PM10"]
    )
    readings["wind"] = np.where(rng.random(len(readings)) < 0.1, np.nan, rng.random(len(readings)))
    expected = ak.assess_stations(read(readings, value="PM10"), "eu-pm10").objectives
    network = read(readings.sample(frac=1, random_state=seed), value="PM10", covariates=["wind"])
    fit = quick_fit("D", ak.Model("D", network, transform=transform).network, transform=transform)
    pd.testing.assert_frame_equal(fit.assess(rule="eu-pm10").objectives, expected)


def test_months_that_no_station_measured_get_no_modelled_verdict():
    found = fitted(read(table(level=5, end="2023-08-31"))).assess(rule="eu-pm10", year=2023, **QUICK)
    assert set(found.stations["verdict"]) == set(found.zones["verdict"]) == {"uncertain"}
    assert "no station's readings for 33% of the year" in " ".join(verdict_text(found))


def test_a_year_that_lacks_its_first_day_is_judged():
    found = fitted(read(table(level=5, start="2023-01-02"))).assess(rule="eu-pm10", **QUICK)
    assert set(found.zones["verdict"]) == {COMPLIES} and found.silence is None


def test_a_fit_of_one_year_keeps_the_earlier_ones_and_its_map_gives_no_verdict(tmp_path):
    readings = table("O3", 70, "2021-01-01")
    readings.loc[readings["date"].between("2023-06-01", "2023-07-05"), "O3"] = 300
    network = read(readings, daily="max8h")
    one = to_fit(network, ak.assess_stations(network, "eu-o3"))
    assert one.sizes["time"] == 365
    fitted(one).save(tmp_path / "fit.nc")
    found = ak.load_fit(tmp_path / "fit.nc").assess(rule="eu-o3", **QUICK)
    assert found.objectives.query("objective == 'daily'")["value"].tolist() == [35 / 3] * 4
    assert set(found.zones["verdict"]) == {COMPLIES} and found.exceedances.empty


def test_part_of_a_year_exceeds_only_by_one_years_count():
    def verdicts(rule, readings, **options):
        found = fitted(read(readings, **options)).assess(rule=rule, start="2023-01-01", end="2023-11-30")
        return found.objectives.query("station == 'A' and limit > 0")["verdict"].tolist()

    ozone = table("O3", 70, "2021-01-01")
    ozone.loc[ozone["date"].between("2023-06-01", "2023-07-05"), "O3"] = 300
    assert verdicts("eu-o3", ozone, daily="max8h") == ["not judged"]
    assert verdicts("eu-pm10", table(level=70)) == [EXCEEDS, "not judged"]


def test_a_fit_of_one_year_keeps_its_average_exposure():
    network = read(table("PM2.5", 12, "2021-01-01").assign(type="urban background"))
    whole = ak.assess_stations(network, "eu-pm2.5")
    found = fitted(to_fit(network, whole)).assess(rule="eu-pm2.5", **QUICK)
    assert found.average_exposure == whole.average_exposure == pytest.approx(12, abs=0.2)


def test_a_fit_of_an_unfinished_year_is_not_assessed_on_its_history():
    network = read(table("O3", 70, "2022-01-01", "2023-09-30"), daily="max8h")
    one = to_fit(network, ak.assess_stations(network, "eu-o3", year=2023))
    found = fitted(one).assess(rule="eu-o3")
    assert found.period.last.year == 2023 and set(found.objectives["year"]) == {2023}


def test_the_map_clears_no_zone_of_an_objective_that_it_cannot_show():
    def verdicts(level):
        fit = quick_fit("D", read(table("O3", level).query("x < 450"), daily="max8h"), beta=[np.log(level)])
        return fit.assess(rule=rule, **QUICK).zones["verdict"].tolist()[:2]

    season = {"name": "peak_season", "averaging": "max8h", "statistic": "peak_season", "limit": 60}
    rule = ak.Rule("own", daily_limit=5000, statistic="max8h", objectives=[season])
    assert [verdicts(40), verdicts(80)] == [[COMPLIES, "complies (modelled)"], [EXCEEDS, "uncertain"]]


def test_cheap_sensors_inform_the_model_and_decide_nothing():
    readings = table("PM2.5", 5).assign(
        instrument=lambda each: np.where(each["station"] == "A", "low-cost sensor", "reference")
    )
    readings.loc[readings["station"] == "A", "PM2.5"] *= 8
    network = read(readings)
    known = to_fit(network, ak.assess_stations(network, "eu-pm2.5"))
    found = quick_fit("D", known, beta=[np.log(5) + np.log(8) / 4, np.log(8) * 3**0.5 / 4]).assess(
        rule="eu-pm2.5", **QUICK
    )
    assert found.stations["verdict"].tolist() == ["not judged"] + [COMPLIES] * 3
    assert set(found.zones["verdict"]) == {COMPLIES} and "held at 0" in found.map.notes
    assert "indicative" in fitted(network).assess(rule="eu-pm2.5", **QUICK).silence.reason


def test_a_station_on_the_quay_and_two_ids_at_one_site_decide_their_zones():
    readings = table(level=5)
    readings.loc[readings["station"].isin(["A", "D"]), "PM10"] = 45
    readings.loc[readings["station"] == "A", "x"] = 399.7
    readings.loc[(readings["station"] == "D") & (readings["date"] >= "2023-07-01"), "station"] = "E"
    found = fitted(read(readings)).assess(rule="eu-pm10", **QUICK)
    stations = found.stations.set_index("station")
    assert stations.loc["A", ["zone", "verdict"]].tolist() == ["west", EXCEEDS]
    assert stations.loc["E", ["earlier_ids", "coverage", "verdict"]].tolist() == ["D", 1, EXCEEDS]
    assert found.zones["stations_breaking"].tolist() == [1, 1, 2]


def test_unverified_rows_make_a_verdict_provisional():
    readings = table("Value", 5).rename(columns={"station": "Samplingpoint", "date": "Start"})
    readings = readings.assign(
        End=readings["Start"] + pd.Timedelta(days=1), Pollutant=5, Unit="ug.m-3", AggType="day", Validity=1
    )
    readings["Verification"] = np.where(readings["Samplingpoint"] == "A", 3, 1)
    found = fitted(read(readings)).assess(rule="eu-pm10", **QUICK)
    assert found.stations["verdict"].tolist() == ["complies (measured, provisional)"] + [COMPLIES] * 3
    assert found.zones["verdict"].iloc[-1].endswith("provisional)") and "provisional" in verdict_text(found)[0]
