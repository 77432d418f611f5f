import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyproj import Geod
from scipy.spatial.distance import pdist

from airkrige.base.errors import InputError
from airkrige.data.account import Account
from airkrige.data.formats.writing import clean_table
from airkrige.data.reading import read_network


def at(**positions):
    return pd.DataFrame(positions).assign(station=lambda f: list("ABCDE")[: len(f)], date="2024-01-01", PM10=20)


@pytest.mark.parametrize(
    ("lon", "lat", "crs", "tolerance"),
    [
        ([8.7, 9.2, 11.1], [45, 46.4, 45.5], "EPSG:32632", 0.001),
        ([151, 150.5, 151.2], [-33.9, -34, -33], "EPSG:32756", 0.001),
        ([178.4, -179.9, 177.5], [-18.1, -16.8, -17.7], "EPSG:32760", 0.001),
        ([-9.1, 2.3, 21], [38.7, 48.9, 52.2], "+proj=aeqd", 0.01),
    ],
)
def test_projection_keeps_distances(lon, lat, crs, tolerance):
    read = read_network(at(lon=lon, lat=lat))
    true = pdist(np.transpose([lon, lat]), lambda a, b: Geod(ellps="WGS84").inv(*a, *b)[2] / 1000)
    np.testing.assert_allclose(pdist(np.transpose([read["x"], read["y"]])), true, rtol=tolerance)
    assert read.attrs["crs"].startswith(crs)


def test_metres_and_km_give_the_same_network():
    km = read_network(at(x=[469.452, 423.48], y=[4972.848, 4950.69]))
    xr.testing.assert_equal(read_network(at(x=[469452, 423480], y=[4972848, 4950690])), km)


def test_feet_are_converted():
    read = read_network(at(x=[980_000, 1_013_000], y=[200_000, 200_000]), crs="EPSG:2263")
    assert np.ptp(read["x"].values) == pytest.approx(10.058, abs=0.001)


def test_a_local_grid_needs_its_unit():
    with pytest.raises(InputError, match="`xy_unit='m'`"):
        read_network(at(x=[0, 4000], y=[0, 2500]))
    assert read_network(at(x=[0, 4000], y=[0, 2500]), xy_unit="m")["x"][1] == 4
    assert read_network(at(**{"x (m)": [0, 400], "y (m)": [0, 250]}))["x"][1] == 0.4


def test_degrees_under_the_names_x_and_y():
    table = at(x=[9.1, 9.6, 10.2], y=[45.4, 45.7, 45.5])
    with pytest.raises(InputError, match="look like degrees"):
        read_network(table)
    xr.testing.assert_equal(read_network(table, lon="x", lat="y"), read_network(table, crs="EPSG:4326"))


def test_degrees_and_minutes():
    read = read_network(at(lon=["3°30'W", "3.25° W"], lat=["40°15'36\"N", "40,5"]))
    np.testing.assert_allclose([read["lon"], read["lat"]], [[-3.5, -3.25], [40.26, 40.5]])


def test_x_and_y_beside_degrees_reveal_their_system(network):
    table = at(**{name: network[name].values for name in ("x", "y", "lon", "lat")})
    assert read_network(table).attrs["crs"] == "EPSG:32632"
    np.testing.assert_allclose(read_network(table.assign(x=table["lon"], y=table["lat"]))["x"], network["x"])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (at(lon=[34.1, 34.2], lat=[-118.2, -118.3]), {}, "look swapped"),
        (at(lon=[9.1, 9.2, 9.3, 45.4], lat=[45.1, 45.2, 45.3, 9.4]), {}, "station 'D' lies .* swapped"),
        (at(lon=[45.1, 45.2], lat=[9.1, 9.2]), {"crs": "EPSG:32632"}, "look swapped"),
        (at(x=[4972, 4950], y=[469, 423]), {"crs": "EPSG:32632"}, "look swapped"),
        (at(lon=[9.1, 0], lat=[45.1, 0]), {}, "row 2: no station is at longitude 0"),
        (at(lon=[469452, 423480], lat=[4972848, 4950690]), {}, "`x` and `y`"),
        (at(x=[469452, 423480, 430000, 450], y=[4972848, 4950690, 4960000, 4955]), {}, "station 'D' lies"),
        (at(lon=[9.1, np.nan], lat=[45.1, 45.2]), {}, "row 2: there is no position for station 'B'"),
    ],
)
def test_slips_of_position_are_caught(table, options, message):
    with pytest.raises(InputError, match=message):
        read_network(table, **options)


def test_a_remote_station_can_be_allowed():
    table = at(lon=[-3.7, -3.6, -3.5, -16.2], lat=[40.4, 40.5, 40.3, 28.5])
    with pytest.raises(InputError, match="`allow_far=True`"):
        read_network(table)
    assert read_network(table, allow_far=True).sizes["station"] == 4


def test_a_stretched_projection_is_refused():
    with pytest.raises(InputError, match="off by up to 4"):
        read_network(at(lon=[9.1, 9.2], lat=[45.1, 45.2]), crs="EPSG:3857")


def test_a_station_may_be_rounded_but_may_not_move(frame, network):
    frame.loc[4, "lat"] += 0.0004
    xr.testing.assert_equal(read_network(frame)["value"], network["value"])
    frame.loc[4, "lat"] += 0.1
    with pytest.raises(InputError, match="row 5: station '007' moves"):
        read_network(frame)


def test_two_stations_at_one_spot():
    read = read_network(at(lon=[9.1, 9.1], lat=[45.1, 45.1]))
    assert list(clean_table(read)["station"]) == ["A", "B"]
    assert "share a position" in str(Account.of(read))
