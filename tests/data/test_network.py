import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from airkrige.base.errors import DataWarning, InputError
from airkrige.data.account import Account
from airkrige.data.network import append_readings, check_network, data_hash, screen, split_stations, time_step
from airkrige.data.reading import read_network, read_sites


def test_dropped_days_come_back_as_gaps(network):
    network["zone"] = xr.full_like(network["value"], "urban", dtype=object)
    checked = check_network(network.isel(time=[4, 0, 2]).transpose())
    assert checked["value"].dims == ("time", "station")
    np.testing.assert_array_equal(checked["value"][:, 0].isnull(), [False, True, False, True, False])
    assert list(checked["zone"].values[:2, 0]) == ["urban", ""]


def test_a_hand_made_dataset_is_completed():
    coords = {"time": pd.date_range("2024-01-01", periods=2, freq="7D"), "station": [4], "x": ("station", [1])}
    checked = check_network(xr.Dataset({"value": (("time", "station"), [[1], [2]]), "y": ("station", [2])}, coords))
    assert (checked["station"].item(), checked["value"].dtype, list(checked.data_vars)) == ("4", float, ["value"])
    assert time_step(checked) == pd.Timedelta(days=7)


def test_one_station_on_one_day(network):
    assert check_network(network.isel(time=0, station=0)).sizes == {"time": 1, "station": 1}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda n: n.to_dataframe(), "not a DataFrame"),
        (lambda n: n.drop_vars("x"), "lacks 'x'"),
        (lambda n: n.drop_vars("value"), "no variable 'value'"),
        (lambda n: n.isel(station=[0, 0]), "repeats the station '1V'"),
        (lambda n: n.isel(time=[0, 0]), "repeats the time"),
        (lambda n: n.isel(time=[]), "has no time"),
        (lambda n: n.assign_coords(time=range(9)), "must be a date"),
        (lambda n: n.assign(value=n["value"] * np.inf), "infinite"),
        (lambda n: n.assign(value=n["value"] * np.nan), "no usable value"),
        (lambda n: n.assign(temp=n["temp"].shift(time=1)), "'temp' is missing for 4 .* '1V' on 2024-01-08"),
    ],
)
def test_a_faulty_dataset_is_refused(damage, message, network):
    with pytest.raises(InputError, match=message):
        check_network(damage(network))


def test_splitting(network):
    rest, held = split_stations(network, "NA, 007")
    assert (list(rest["station"].values), list(held["station"].values)) == (["1V", "Città Studi"], ["007", "NA"])
    with pytest.raises(InputError, match=r"no station '07'\. Did you mean '007'"):
        split_stations(network, ["07"])
    with pytest.raises(InputError, match="leave at least one"):
        split_stations(network, network["station"].values)


def test_appending_days_and_stations(frame, network):
    early = (frame["date"] < "2024-01-12") & (frame["station"] != "NA")
    start = read_network(frame[early], covariates="altitude,temp")
    xr.testing.assert_equal(append_readings(start, read_sites(frame[~early], start)), network)
    xr.testing.assert_equal(append_readings(start, network), network)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda n: n.assign(value=n["value"] + 1), "at station '1V' on 2024-01-08, where the network has"),
        (lambda n: n.assign_coords(x=n["x"] + 5), "somewhere else"),
        (lambda n: n.assign_coords(time=n["time"] + np.timedelta64(5, "h")), "whole number of 1D steps"),
        (lambda n: n.drop_vars("temp"), "lacks 'temp'"),
        (lambda n: n.assign_attrs(crs="EPSG:32633"), "has crs"),
    ],
)
def test_conflicting_readings_are_not_appended(change, message, network):
    with pytest.raises(InputError, match=message):
        append_readings(network, change(network))


def test_the_hash_follows_the_data_alone(network):
    assert data_hash(network.drop_attrs().transpose()) == data_hash(network)
    changed = [
        network.assign(temp=network["temp"] + 1e-9),
        network.isel(time=slice(1, None)),
        network.drop_vars("temp"),
    ]
    assert len({data_hash(other) for other in [network, *changed]}) == 4


@pytest.mark.parametrize(
    ("transform", "expected", "said"), [("log", [np.nan, np.nan, 3], "Set aside 2"), ("sqrt", [0, 0, 3], "Changed 1")]
)
def test_screening_counts_once(transform, expected, said, one_station):
    network = one_station(values=[-1, 0, 3])
    with pytest.warns(DataWarning, match=f"{said} reading"):
        screened = screen(network, transform)
    np.testing.assert_array_equal(screened["value"][:, 0], expected)
    assert sum(Account.of(screened).set_aside.values()) == np.isnan(expected).sum()
    with warnings.catch_warnings(action="error"):
        xr.testing.assert_identical(screen(screened, transform), screened)
        np.testing.assert_array_equal(screen(network, "none")["value"][:, 0], [-1, 0, 3])


def test_screening_remembers_the_detection_limit(one_station):
    with pytest.warns(DataWarning, match="Changed 2 readings"):
        screened = screen(one_station(values=[-1, 0, 3], detection_limit=2), "log")
    np.testing.assert_array_equal(screened["value"][:, 0], [1, 1, 3])
