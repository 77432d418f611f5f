"""Numbers, markers, flags, units, repeats and covariates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import simulated_network

from airkrige.base.errors import DataWarning, InputError
from airkrige.data.account import Account
from airkrige.data.formats.writing import clean_table, write_table
from airkrige.data.reading import read_network, read_sites

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
nan = np.nan


def assert_values(network, expected):
    np.testing.assert_array_equal(network["value"][:, 0], expected)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,5", "1.234", "1.234,5"], [1.5, 1234, 1234.5]),
        (["1.5", "1,234", "1,234.5"], [1.5, 1234, 1234.5]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["1 234,5", "1'234,5", "−2,5", "+3"], [1234.5, 1234.5, -2.5, 3]),
        (["1e2", "2.5E-1", ".5", "１２"], [100, 0.25, 0.5, 12]),
        (["12,5", "13.5"], [12.5, 13.5]),
        (["12 µg/m3", "13.5 ug/m³"], [12, 13.5]),
    ],
)
def test_spellings_of_numbers(cells, expected, one_station):
    assert_values(one_station(values=cells, separator=";"), expected)


def test_a_doubtful_decimal_mark_needs_the_option(one_station):
    with pytest.raises(InputError, match=r"line 3: '1,234' in column 'value' may be 1\.234 or 1234.*`decimal=','`"):
        one_station(values=["7", "1,234"])
    assert_values(one_station(values=["7", "1,234"], decimal=","), [7, 1.234])
    assert_values(one_station(values=["7", "1,234"], decimal="."), [7, 1234])
    assert_values(one_station(values=["7", "1.234"]), [7, 1.234])


@pytest.mark.parametrize("cell", ["1.2.3", "12,34,5", "4-5", "12abc", "1,23.4", "<1.2.3"])
def test_a_garbled_number_is_named(cell, one_station):
    with pytest.raises(InputError, match=r"line 3: .* is not a number"):
        one_station(values=["7.5", cell])


def test_markers_are_set_aside_and_counted(one_station):
    with pytest.warns(DataWarning, match="Set aside 6 readings: marked as missing"):
        read = one_station(values=["5", "-999", "-9999.0", "n.d.", "--", "#N/A", "off", ""], missing="off")
    assert_values(read, [5, *[nan] * 7])


def test_readings_beyond_a_limit(one_station):
    cells = ["<5", "< 0,5", "<LOD", ">500", "7"]
    with pytest.warns(DataWarning, match="Changed 2 readings: given as below a limit"):
        assert_values(one_station(values=cells), [2.5, 0.25, nan, nan, 7])
    assert_values(one_station(values=cells, detection_limit=2), [2.5, 0.25, 1, nan, 7])


def test_a_lone_999_is_a_gap(one_station):
    assert_values(one_station(values=[20, 999, 30]), [20, nan, 30])
    assert_values(one_station(values=[800, 999, 900]), [800, 999, 900])
    assert_values(one_station(values=[800, 999, 900], missing=999), [800, nan, 900])


@pytest.mark.parametrize(
    "columns",
    [
        {"valid": [True, False]},
        {"Validity": [1, -1]},
        {"flag": ["", "I"]},
        {"value_valid": [1, 0]},
        {"Stato": ["VA", "NA"]},
    ],
)
def test_flags_that_speak_for_themselves(columns, one_station):
    assert_values(one_station(values=[1, 2], columns=columns), [1, nan])


def test_flags_that_could_go_either_way(one_station):
    flagged = {"values": [1, 2], "columns": {"flag": [0, 1]}}
    with pytest.raises(InputError, match=r"may mean valid or not.*`valid`"):
        one_station(**flagged)
    assert_values(one_station(**flagged, valid="0"), [1, nan])
    assert_values(one_station(**flagged, flag="none"), [1, 2])


@pytest.mark.parametrize("column", ["Pollutant", "what"])
def test_mixed_pollutants_need_a_selection(column, one_station):
    mixed = {"times": ["2024-01-01"] * 2, "columns": {column: ["PM10", "NO2"]}}
    with pytest.raises(InputError, match=f"`select='{column}=NO2'`"):
        one_station(**mixed)
    read = one_station(**mixed, select={column: "no2"})
    assert (read["value"].item(), read.attrs["value_name"]) == (2, "NO2")
    with pytest.raises(InputError, match=r"leaves no rows\. Did you mean 'PM10'"):
        one_station(**mixed, select=f"{column}=PM1")


def test_mixed_units_are_refused_and_mixed_spellings_are_not(one_station):
    assert one_station(values=[1, 2], columns={"unit": ["ug/m3", "μg m-3"]}).attrs["units"] == "µg/m³"
    with pytest.raises(InputError, match="units are mixed"):
        one_station(values=[1, 2], columns={"unit": ["ug/m3", "mg/m3"]})


def test_two_instruments_are_averaged_and_a_repeat_is_not(one_station):
    read = one_station(["2024-01-01"] * 3, [10, 20, 10])
    assert list(Account.of(read).changed.values()) == [2]
    assert read["value"].item() == 15
    assert Account.of(read).set_aside == {"an exact repeat of another row": 1}


def test_an_hourly_instrument_weighs_the_same_as_a_daily_one(one_station):
    hours = pd.date_range("2024-01-01", periods=48, freq="h")
    read = one_station(hours.append(hours[::24]), [10] * 48 + [20, 30], {"POC": [1] * 48 + [2, 2]})
    assert_values(read, [15, 20])


def test_a_reading_without_its_covariate_is_set_aside(frame):
    frame.loc[1, "temp"] = frame.loc[2, "PM10"] = nan
    with pytest.warns(DataWarning, match="Set aside 1 reading: covariate 'temp' is missing"):
        first = read_network(frame, covariates="temp").isel(time=0)
    assert np.isnan(first["value"].sel(station="1V"))
    assert first["temp"].sel(station="Città Studi") == frame.loc[2, "temp"]


def test_a_fixed_covariate_needs_giving_only_once(frame, network):
    frame.loc[8:, "altitude"] = nan
    read = read_network(frame, covariates="altitude,temp")
    xr.testing.assert_equal(read, network)
    assert "used on 28 rows" in str(Account.of(read))


def test_categorical_covariates(frame, save):
    frame = frame.assign(zone=["urban", "rural"] * 18, code=[1, 2, 3] * 12)
    read = read_network(save(frame), covariates="zone,code", categorical="code")
    assert list(read["zone"].values) == ["rural", "urban", "urban", "rural"]
    assert (read["code"].dtype, list(read["code"].values[0])) == (object, ["2", "1", "3", "1"])


def test_a_typo_does_not_make_a_covariate_categorical(frame, save):
    frame["temp"] = ["3.O", *frame["temp"][1:]]
    with pytest.raises(InputError, match=r"line 2: '3\.O' in column 'temp'.*`categorical='temp'`"):
        read_network(save(frame), covariates="temp")


def test_a_constant_covariate_is_reported(frame):
    notes = Account.of(read_network(frame.assign(one=1), covariates="altitude,temp,one")).notes
    assert [note.split(",")[0] for note in notes] == ["Covariate 'one' is 1.0 for every reading"]


def test_covariates_with_awkward_names_survive_every_file(frame, tmp_path):
    frame = frame.rename(columns={"temp": "wind (m/s)", "altitude": "=1+1"})
    read = read_network(frame, covariates=["wind (m/s)", "=1+1", "lon", "lat"])
    assert list(read.data_vars) == ["value", "wind (m_s)", "=1+1", "lon_", "lat_"]
    write_table(clean_table(read), tmp_path / "clean.csv")
    read.to_netcdf(tmp_path / "network.nc", engine="h5netcdf")
    xr.testing.assert_equal(read_network(tmp_path / "clean.csv"), read.drop_vars(["lon", "lat"]))
    xr.testing.assert_equal(read_network(tmp_path / "network.nc"), read)


def test_sites_of_a_hand_made_network_keep_its_names():
    network = simulated_network().rename(wind="wind m/s")
    sites = read_sites(network.to_dataframe().reset_index(), network)
    np.testing.assert_allclose(sites["wind m/s"], network["wind m/s"])


@pytest.mark.parametrize("labels", [("PM10_B", "PM10_GBV"), ("PM10 - Beta", "PM10 - Basso Volume")])
def test_two_methods_for_one_pollutant_are_averaged(labels, one_station):
    read = one_station(["2024-01-01"] * 2, [10, 20], {"parameter": labels})
    assert (read["value"].item(), read.attrs["value_name"]) == (15, "PM10")


@pytest.mark.parametrize("other", ["PM10_Pb", "PM10 Cd", "PM10_24h", "PM10 max", "PM10 nitrate", "Arsenic PM10"])
def test_a_part_or_a_statistic_is_no_method(other, one_station):
    with pytest.raises(InputError, match="mixes pollutants"):
        one_station(["2024-01-01"] * 2, [10, 20], {"parameter": ["PM10", other]})


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_missing_value_of_r_is_a_plain_gap(frame, network):
    signalling = np.array(0x7FF00000000007A2, dtype=np.uint64).view(float)
    frame["PM10"] = np.where(frame.index == 3, signalling, frame["PM10"])
    network["value"].values[0, 0] = signalling
    for source in (frame, network):
        assert np.isnan(np.log(read_network(source)["value"].values)).sum() == 1
