"""Nothing is picked or passed over in silence, and doing what a message says gives the right values."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from airkrige.base.errors import DataWarning, InputError
from airkrige.data.account import Account
from airkrige.data.ingest.review import stuck_runs
from airkrige.data.reading import read_network, read_sites

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
nan = np.nan


def advised(message, keyword):
    """Return the value that a message says to give a keyword."""
    return ast.literal_eval(re.search(rf"`{keyword}=(.+?)`", str(message))[1])


def refusal(source, **options):
    with pytest.raises(InputError) as caught:
        read_network(source, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    "other", ["Nitrogen dioxide", "Biossido di azoto", "Schwefeldioxid", "Styrene (µg/m³)", "NO2 raw"]
)
def test_the_only_name_that_we_know_is_not_picked(other, frame, network):
    frame = frame.rename(columns={"temp": other})
    assert f"'PM10', {other!r}. Choose with `value`" in refusal(frame)
    xr.testing.assert_equal(read_network(frame, value="PM10")["value"], network["value"])
    xr.testing.assert_equal(read_network(frame, covariates=[other])["value"], network["value"])


@pytest.mark.parametrize("name", ["PM10 particulate matter (Hourly measured)", "Feinstaub (PM₁₀)", "pm_10"])
def test_a_pollutant_is_found_under_a_long_name(name, frame, network):
    frame = frame.rename(columns={"PM10": name}).assign(**{"Lead in PM10": 1, "PM1.0": 2, "Feinstaub (PM2.5)": 3})
    read = read_network(frame, value="PM10")
    xr.testing.assert_equal(read["value"], network["value"])
    xr.testing.assert_equal(read_sites(frame, network.drop_vars(["altitude", "temp"]))["value"], network["value"])


def test_either_cure_for_mixed_pollutants_works(frame, network):
    rows = frame.rename(columns={"PM10": "value"})
    mixed = pd.concat([rows.assign(parameter="Carbon monoxide"), rows.assign(parameter="PM10", value=1)])
    for flag in ("select", "value"):
        read = read_network(mixed, **{flag: advised(refusal(mixed), flag)})
        xr.testing.assert_equal(read["value"], network["value"])
        xr.testing.assert_equal(read_sites(mixed, read)["value"], network["value"])


def test_a_wide_table_of_several_pollutants(save):
    rows = [f"20240101,{name},{n},{n + 1}" for n, name in enumerate(["AQI", "PM2.5", "PM2.5_24h", "PM10", "NO2"])]
    path, places = save("\n".join(["date,type,1001A,1002A", *rows])), save("id,x,y\n1001A,0,0\n1002A,5,5\n")
    assert "mixes pollutants" in refusal(path, stations=places)
    np.testing.assert_array_equal(read_network(path, stations=places, value="PM2.5")["value"], [[1, 2]])


@pytest.mark.parametrize(
    "columns",
    [
        {"QC Name": ["Valid", "Invalid"]},
        {"validity_indicator": ["Y", "N"]},
        {"Sample QA Result": ["pass", "fail"]},
        {"dataValidationStatus": ["ok", "rejected"]},
    ],
)
def test_quality_columns_under_other_names_count(columns, one_station):
    np.testing.assert_array_equal(one_station(values=[1, 2], columns=columns)["value"][:, 0], [1, nan])


def test_a_column_that_may_be_flags_must_be_settled(one_station):
    flagged = {"values": [1, 2], "columns": {"Qualifier": ["", "AN"], "Air Quality Network": "N", "NO2_flag": "X"}}
    with pytest.raises(InputError) as caught:
        one_station(**flagged)
    assert one_station(**flagged, flag="none")["value"].count() == 2
    read = one_station(**flagged, flag=advised(caught.value, "flag"), valid="blank")
    np.testing.assert_array_equal(read["value"][:, 0], [1, nan])


def test_each_column_has_its_own_status(save):
    path = save("date,x,y,NO2,Status,PM10,Status\n2024-01-01,5,5,1,Invalid,2,Valid\n2024-01-02,5,5,3,Valid,4,Invalid\n")
    np.testing.assert_array_equal(read_network(path, value="NO2")["value"][:, 0], [nan, 3])
    np.testing.assert_array_equal(read_network(path, value="PM10")["value"][:, 0], [2, nan])
    wide = save("date,A,flag,B,flag\n2024-01-01,1,I,2,V\n2024-01-02,3,V,4,I\n")
    read = read_network(wide, stations=save("id,x,y\nA,0,0\nB,5,5\n"))
    np.testing.assert_array_equal(read["value"], [[nan, 2], [3, nan]])


@pytest.mark.parametrize("heading", ["{:02d}h", "{}:00", "Hour {}", "{}"])
def test_a_column_an_hour_from_any_agency(heading):
    hours = {heading.format(hour): [hour, 2 * hour] for hour in range(1, 25)}
    frame = pd.DataFrame({"site": "A", "date": ["2024-01-01", "2024-01-02"], "x": 5, "y": 5} | hours)
    read = read_network(frame)
    np.testing.assert_array_equal(read["value"][:, 0], [12.5, 25])
    xr.testing.assert_equal(read_sites(frame, read), read)


def test_twenty_four_numbered_stations_are_not_hours(save):
    wide = pd.DataFrame({"date": ["2024-01-01"]} | {str(number): [number] for number in range(1, 25)})
    places = save(pd.DataFrame({"id": range(1, 25), "x": range(24), "y": 0}))
    np.testing.assert_array_equal(read_network(wide, stations=places)["value"][0], range(1, 25))


def test_missing_is_offered_only_for_what_looks_like_a_gap(one_station):
    cells = ["5", "Calib", "Power Fail", "7"]
    with pytest.raises(InputError) as caught:
        one_station(values=cells)
    read = one_station(values=cells, missing=advised(caught.value, "missing"))
    np.testing.assert_array_equal(read["value"][:, 0], [5, nan, nan, 7])
    for cell in ("Brackwell", "PM2.5", "12.3#", "NO2"):
        with pytest.raises(InputError, match="is not a number") as caught:
            one_station(values=["5", cell, "7"])
        assert "`missing" not in str(caught.value)


def test_blocks_without_names_are_not_averaged(save):
    block = "date,PM10\n2024-01-01,{0}\n2024-01-02,{0}\n"
    assert "2 blocks under the same header" in refusal(save(block.format(1) + block.format(2)))


@pytest.mark.parametrize("pair", [{"lon": "E", "lat": "N"}, {"x": "E", "y": "N", "xy_unit": "km"}])
def test_a_station_files_positions_can_be_named(pair, frame, save):
    places = save(frame[["station", "lon", "lat"]].drop_duplicates().rename(columns={"lon": "E", "lat": "N"}))
    readings = frame[["station", "date", "PM10"]]
    assert "`x` and `y`, or `lon` and `lat`" in refusal(readings, stations=places)
    read = read_network(readings, stations=places, **pair)
    assert read[next(iter(pair))].sel(station="007") == 9.19
    xr.testing.assert_equal(read_sites(readings, read), read)
    assert "no column 'Q'" in refusal(readings, stations=places, lon="Q", lat="N")


def test_each_file_has_its_own_encoding(save):
    readings = save("station,date,PM10\nŁódź,2024-01-01,5\n".encode("cp1250"))
    places = "station,lon,lat,city\nŁódź,19.4,51.7,Łódź\n"
    assert read_network(readings, stations=save(places), encoding="cp1250")["station"].item() == "Łódź"
    other = save(places.encode("cp852"))
    assert "`stations_encoding`" in refusal(readings, stations=other, encoding="cp1250")
    assert read_network(readings, stations=other, encoding="cp1250", stations_encoding="cp852")["lon"].item() == 19.4


def test_stations_without_a_position_can_be_left_out_as_told(save):
    names = ["Anand Vihar, Delhi", "St John's", "Third"]
    paths = [save("date,PM10\n2024-01-01,5\n", f"{name}.csv") for name in names]
    places = save("station,x,y\nThird,0,0\n")
    read = read_network(paths, stations=places, select=advised(refusal(paths, stations=places), "select"))
    assert read["station"].item() == "Third"


@pytest.mark.parametrize("slip", ["1V.", "１Ｖ", "1 v"])
def test_a_mistyped_id_is_the_same_station_if_it_has_the_same_position(slip, frame, network):
    frame.loc[1, "station"] = slip
    with pytest.warns(DataWarning, match="taken for '1V'"):
        xr.testing.assert_equal(read_network(frame)["value"], network["value"])
    frame.loc[1, "lon"] += 0.1
    assert read_network(frame).sizes["station"] == 5


def test_units_in_the_station_file_count(frame, save):
    places = frame[["station", "lon", "lat"]].drop_duplicates().assign(unit=["ppb", "ppb", "ppb", "µg/m³"])
    readings = frame[["station", "date", "PM10"]]
    assert "units are mixed" in refusal(readings, stations=save(places))
    read = read_network(readings, stations=save(places), select="unit=ppb")
    assert (read.sizes["station"], read.attrs["units"]) == (3, "ppb")


@pytest.mark.parametrize(("name", "expected"), [("wd", 5), ("Wind direction (°)", 5), ("humidity", 185)])
def test_directions_are_averaged_on_the_circle(name, expected, one_station):
    read = one_station(
        pd.date_range("2024-01-01", periods=24, freq="h"), columns={name: [350, 20] * 12}, covariates=[name]
    )
    assert read[name].item() == expected


def test_sites_in_km_for_a_local_grid_in_metres(frame):
    frame = frame.assign(x=(frame.pop("lon") - 9) * 7800, y=(frame.pop("lat") - 45) * 11100)
    network = read_network(frame, xy_unit="m")
    np.testing.assert_allclose(read_sites(frame, network)["x"], network["x"])
    in_km = frame.assign(x=frame["x"] / 1000, y=frame["y"] / 1000)
    with pytest.raises(InputError, match="`xy_unit='km'`"):
        read_sites(in_km, network)
    np.testing.assert_allclose(read_sites(in_km, network, xy_unit="km")["x"], network["x"])


@pytest.fixture
def year():
    """A year of whole numbers at twelve stations in a row."""
    random = np.random.default_rng(0)
    values = np.exp(3.2 + random.normal(0, 0.5, (365, 1)) + random.normal(0, 0.25, (365, 12))).round()
    coords = {"time": pd.date_range("2023-01-01", periods=365), "station": list("ABCDEFGHIJKL")}
    return xr.Dataset(
        {"value": (("time", "station"), values), "x": ("station", np.arange(12.0) * 20), "y": 0.0}, coords
    )


def findings(dataset, **options):
    return Account.of(read_network(dataset, **options)).notes


@pytest.mark.parametrize(("odd", "flag"), [([1e-27, 0.001], "min_value"), ([2000, 992.5], "max_value")])
def test_extremes_are_named_and_can_be_set_aside(odd, flag, year):
    year["value"][[40, 41], 2] = odd
    with pytest.warns(DataWarning, match=rf"2 values.* {odd[0]:g} at 'C' on 2023-02-10"):
        (note,) = findings(year)
    cure = {flag: advised(note, flag)}
    assert findings(year, **cure) == []
    assert read_network(year, **cure)["value"].isnull().sum() == 2


def test_a_stuck_monitor_is_named(year):
    year["value"][100:110, 4] = 31
    with pytest.warns(DataWarning, match="31, 10 times at 'E' from 2023-04-11"):
        findings(year)


def test_a_run_crosses_gaps_but_not_stations():
    values = np.array([[1, 2, nan, 2, 2, 3, 3], [3, 4, 4, 4, nan, nan, 5]]).T
    assert [(station, list(times)) for station, times in stuck_runs(values, 3)] == [(0, [1, 3, 4]), (1, [1, 2, 3])]
    assert stuck_runs(np.full((3, 2), nan), 1) == []


def test_episodes_and_clean_air_raise_no_alarm(year):
    year["value"][50:53, 3:5] = [[700, 450], [900, 800], [300, 500]]
    year["value"][200] *= 20
    year["value"][300:325, 0] = 2.5
    assert findings(year) == []
