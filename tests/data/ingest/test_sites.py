import numpy as np
import pandas as pd
import pytest
import xarray as xr

from airkrige.base.errors import DataWarning, InputError
from airkrige.data.reading import read_network, read_sites


@pytest.fixture
def plain(frame):
    return read_network(frame)


def test_sites_are_read_as_the_network_was(frame, save):
    names = {"station": "who", "date": "when", "lon": "E", "lat": "N", "PM10": "dust"}
    frame = frame.assign(date=pd.to_datetime(frame["date"]).dt.strftime("%d/%m/%Y")).rename(columns=names)
    network = read_network(frame, station="who", time="when", lon="E", lat="N", value="dust", covariates="temp")
    xr.testing.assert_equal(read_sites(save(frame[:8]), network), network.isel(time=[0, 1]))


def test_sites_without_times_or_names_get_them(frame):
    network = read_network(frame, covariates="altitude")
    sites = read_sites(pd.DataFrame({"lon": [9.5, 9.19], "lat": [45.5, 45.4642], "altitude": [80, 120]}), network)
    assert list(sites.data_vars) == ["altitude"]
    assert list(sites["station"].values) == ["site1", "site2"]
    np.testing.assert_array_equal(sites["time"], network["time"])
    assert sites["x"][1] == network["x"].sel(station="007")


def test_sites_need_the_covariates(network):
    sites = pd.DataFrame({"lon": [9.5], "lat": [45.5], "altitude": [80]})
    with pytest.raises(InputError, match="no column 'temp'"):
        read_sites(sites, network)
    with pytest.raises(InputError, match="'temp' change in time"):
        read_sites(sites.assign(temp=3), network)


def test_times_may_be_any_steps_from_the_start_on(network):
    dates = ["2024-01-01", "2024-01-09", "2024-01-20"]
    table = pd.DataFrame({"date": dates, "lon": 9.5, "lat": 45.5, "altitude": 80, "temp": [1, np.nan, 1]})
    with pytest.warns(DataWarning, match="before the network's start"):
        sites = read_sites(table, network)
    assert list(sites.indexes["time"].day) == [9, 20]
    np.testing.assert_array_equal(sites["temp"], [[np.nan], [1]])


def test_times_off_the_steps_are_refused(one_station):
    weekly = one_station(["2024-01-01", "2024-01-08"])
    with pytest.raises(InputError, match="not a whole number of 7D steps"):
        read_sites(pd.DataFrame({"date": ["2024-01-10"], "x": 500, "y": 5000}), weekly)


def test_another_pollutant_is_not_taken_for_the_value(frame, plain):
    assert "value" not in read_sites(frame.rename(columns={"PM10": "NO2"}), plain)


def test_the_networks_own_stations_need_no_positions(frame, network):
    later = read_sites(frame[["station", "date", "PM10", "temp"]], network)
    xr.testing.assert_equal(later, network.drop_vars(["lon", "lat"]))


def test_other_units_and_systems_are_converted(plain):
    np.testing.assert_array_equal(read_sites(pd.DataFrame({"x": [520_000], "y": [5_040_000]}), plain)["x"], [520])
    next_zone = read_sites(pd.DataFrame({"x": [109_400], "y": [5_050_600]}), plain, crs="EPSG:32633")
    assert next_zone["x"].item() == pytest.approx(578, abs=1)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": [5040], "y": [520]}, "look swapped"),
        ({"lon": [45.5], "lat": [9.5]}, "look swapped"),
        ({"x": [9.5], "y": [45.5]}, "`lon` and `lat`"),
        ({"lon": [12.5], "lat": [41.9]}, r"km outside the network.*`allow_far=True`"),
    ],
)
def test_misplaced_sites_are_caught(columns, message, plain):
    with pytest.raises(InputError, match=message):
        read_sites(pd.DataFrame(columns), plain)
    assert read_sites(pd.DataFrame(columns), plain, allow_far=True).sizes["station"] == 1


def test_degrees_need_the_networks_system(one_station):
    with pytest.raises(InputError, match="coordinate system is not known"):
        read_sites(pd.DataFrame({"lon": [9], "lat": [45]}), one_station(values=[1]))


def test_a_dataset_passes_through_with_its_checks(network):
    part = network.isel(time=[1, 5], station=[2, 0])
    xr.testing.assert_equal(read_sites(part, network), part)
    assert list(read_sites(part, network.drop_vars("temp")).data_vars) == ["value", "altitude"]
    with pytest.raises(InputError, match="metres"):
        read_sites(part.assign_coords(x=part["x"] * 1000, y=part["y"] * 1000), network)
    with pytest.raises(InputError, match="units are mixed"):
        read_sites(part.assign_attrs(units="ppb"), network.assign_attrs(units="µg/m³"))
