"""The readings as they were measured: what they hold, what cannot change them, and what must."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.cli import main
from airkrige.data.account import Account
from airkrige.data.cleaned import step_bounds
from airkrige.data.grids.layers import add_layers
from airkrige.data.layout import RECORD
from airkrige.data.measured import as_measured, with_history
from airkrige.data.network import append_readings, check_network, data_hash, screen, split_stations
from airkrige.data.parsing.vocabulary import pollutant_of, unit_in
from airkrige.data.reading import read_network, read_sites

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
IDS = ["A", "B", "C", "D"]


def awkward(step, seed=0, count=None):
    """Return readings with bounds, zeros, gaps and missing wind, and their right `low` and `high` as columns."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2023-01-13", periods=count or {"1D": 30, "1h": 144, "15min": 384, "3h": 64}[step], freq=step)
    frame = pd.MultiIndex.from_product([times, IDS], names=["time", "station"]).to_frame(index=False)
    number, luck = frame["station"].map(IDS.index), rng.random(len(frame))
    plain = np.where(luck < 0.25, rng.choice([0, -1.5], len(frame)), rng.gamma(5, 8, len(frame)).round(1))
    below, above = luck < 0.1, luck < 0.02
    frame = frame.assign(x=500.0 + 9 * number, y=5000.0 + number**2, wind=rng.gamma(4, 1, len(frame)))
    frame["NO2 (ppb)"] = np.select([above, below], [">1000", "<10"], plain.astype(str))
    frame["least"], frame["most"] = (np.select([above, below], ends, plain) for ends in ([1000, 0], [np.inf, 10]))
    frame.loc[(number == 3) | (frame["time"].dt.day == 15) & (number == 1), "wind"] = np.nan
    return frame[rng.random(len(frame)) > 0.2]


def assert_same(one, other):
    for name in ("hours", "steps"):
        ours, theirs = getattr(one, name), getattr(other, name)
        assert (ours is None) == (theirs is None)
        if ours is not None:
            xr.testing.assert_allclose(ours, theirs, rtol=1e-12)
            assert ours.attrs == theirs.attrs
    pd.testing.assert_frame_equal(one.stations, other.stations)
    assert (one.value_name, one.units, one.daily) == (other.value_name, other.units, other.daily)


@pytest.mark.parametrize(
    ("step", "part", "length", "due"),
    [("1D", "steps", "D", 1), ("1h", "hours", "h", 1), ("15min", "hours", "h", 4), ("3h", "steps", "D", 8)],
)
def test_the_readings_are_the_plain_means_of_the_rows(step, part, length, due):
    frame = awkward(step)
    measured = as_measured(read_network(frame, covariates="wind"))
    found, groups = getattr(measured, part), frame.groupby([frame["time"].dt.floor(length), "station"])
    for name, column in (("low", "least"), ("high", "most")):
        means = groups[column].agg(lambda rows: sum(rows) / len(rows) if len(rows) >= 0.75 * due else np.nan)
        expected = means.dropna().unstack().asfreq(length)
        np.testing.assert_array_equal(found["time"], expected.index)
        np.testing.assert_allclose(found[name], expected, rtol=1e-12, atol=1e-12)
    assert getattr(measured, {"steps": "hours", "hours": "steps"}[part]) is None
    assert (measured.value_name, measured.units, measured.daily) == ("NO2", "ppb", "" if step == "1D" else "mean")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("step", ["1D", "1h", "15min", "3h"])
def test_nothing_that_serves_the_model_changes_them(step, seed):
    frame = awkward(step, seed)
    plain, layer = read_network(frame), xr.DataArray(np.ones((3, 3)), {"y": [4990, 5000, 5010], "x": [495, 500, 505]})
    others = [
        read_network(frame.sample(frac=1, random_state=seed)),
        read_network(pd.concat([frame, frame[::3]]), covariates="wind"),
        read_network(frame, step=step, detection_limit=3),
        read_network(frame, step="2D", min_coverage=0.2),
        read_network(plain, step="2D", min_coverage=0.2),
        add_layers(plain, {"urban": layer}),
        screen(plain, "log"),
        screen(screen(read_network(frame, step=step, detection_limit=2), "sqrt"), "log"),
    ]
    for network in others:
        assert_same(as_measured(network), as_measured(plain))


def test_nothing_is_stored_where_the_table_says_it_all(network):
    assert RECORD not in network.attrs
    np.testing.assert_array_equal(as_measured(network).steps["high"], network["value"])
    assert RECORD not in read_network(awkward("1h").assign(**{"NO2 (ppb)": 3.0}), step="1h").attrs


@pytest.mark.parametrize("step", ["1D", "1h"])
def test_they_follow_cuts_and_joins(step):
    frame = awkward(step)
    network = read_network(frame, covariates="wind")
    days, early = frame["time"].dt.floor("D"), frame["time"] < "2023-01-16"
    alternate = network.isel(time=slice(None, None, 2))
    pairs = [
        (network.sel(time=slice("2023-01-15")), frame[early]),
        (read_network(network, end="2023-01-15"), frame[early]),
        (split_stations(network, "B")[0], frame[frame["station"] != "B"]),
        (check_network(alternate), frame[days.isin(alternate["time"].to_numpy())]),
        (append_readings(read_network(frame[early]), read_sites(frame[~early], read_network(frame[early]))), frame),
        (read_network([network.isel(time=slice(3)), network.isel(time=slice(3, None))]), frame),
        (append_readings(*split_stations(network, "C,D")), frame),
    ]
    for cut, rows in pairs:
        assert_same(as_measured(cut), as_measured(read_network(rows, step="1D")))


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_they_are_saved_with_the_network(engine, tmp_path):
    network = read_network(awkward("1h", count=24 * 400), covariates="wind")
    assert network.attrs[RECORD].size > 2**16, "HDF5 stores a large attribute in another way"
    network.to_netcdf(tmp_path / "network.nc", engine=engine)
    for copy in (read_network(tmp_path / "network.nc"), pickle.loads(pickle.dumps(network))):
        assert_same(as_measured(copy), as_measured(network))
    assert set(network.to_dataframe()) == {"x", "y", "value", "wind"}
    assert data_hash(network) == data_hash(network.drop_attrs())
    with pytest.raises(InputError, match="damaged"):
        as_measured(network.assign_attrs({RECORD: network.attrs[RECORD][:500]}))


@pytest.mark.parametrize("step", ["1D", "1h"])
def test_a_history_stays_until_the_start_is_cut(step):
    whole = read_network(awkward(step), covariates="wind")
    late = screen(with_history(whole.isel(time=slice(3, None)), whole), "log")
    assert_same(as_measured(late), as_measured(whole))
    assert_same(as_measured(late.isel(time=[0], station=[1])), as_measured(whole.isel(time=slice(4), station=[1])))
    assert_same(as_measured(late.isel(time=slice(1, None))), as_measured(whole.isel(time=slice(4, None))))
    assert as_measured(late.assign(value=late["value"] * 2)).steps["time"][0] == late["time"][0]


def test_the_users_changes_win(one_station):
    network = one_station(values=["<10", 20, ">1000", 30, ">1000", 40, 50])

    def highs(values):
        steps = as_measured(network.assign(value=values)).steps
        return steps["high"].reindex_like(network).to_numpy().ravel()

    value, nan, inf = network["value"], np.nan, np.inf
    np.testing.assert_array_equal(highs(value), [10, 20, inf, 30, inf, 40, 50])
    np.testing.assert_array_equal(highs(value.astype("float32")), [10, 20, inf, 30, inf, 40, 50])
    np.testing.assert_array_equal(highs(value.where(value != 30, 7)), [10, 20, inf, 7, inf, 40, 50])
    np.testing.assert_array_equal(highs(value.where(value.time.dt.day > 4)), [nan, nan, nan, nan, inf, 40, 50])
    np.testing.assert_array_equal(highs(value.fillna(8)), [10, 20, 8, 30, 8, 40, 50])
    np.testing.assert_array_equal(highs(value * 2), [10, 40, nan, 60, nan, 80, 100])


def test_a_changed_day_loses_its_hours(one_station):
    network = one_station(pd.date_range("2024-01-01", periods=72, freq="h"))
    measured = as_measured(network.where(network.time.dt.day != 2, 9))
    assert measured.hours["low"].notnull().groupby("time.day").sum().to_numpy().ravel().tolist() == [24, 0, 24]
    assert measured.steps["low"].item() == 9


def test_what_is_called_invalid_is_left_out(one_station):
    values, flags = [5, ">1000", "<4", 777, 900, ">2000", -3, 6], ["ok", "bad", "bad", *["ok"] * 5]
    steps = as_measured(one_station(None, values, {"flag": flags}, missing="777", min_value=0, max_value=800)).steps
    np.testing.assert_array_equal(steps["low"].to_numpy().ravel(), [5, *[np.nan] * 6, 6])


def test_an_unstated_limit_is_at_most_the_least_reading(one_station):
    for options, limit in (({}, 3), ({"detection_limit": 2}, 2)):
        first = as_measured(one_station(values=["BDL", 3, 8], **options)).steps.isel(time=0)
        assert (first["low"].item(), first["high"].item()) == (0, limit)


@pytest.mark.parametrize("step", [None, "1h"])
def test_a_station_may_have_hours_and_days(one_station, step):
    times = [*pd.date_range("2024-01-01", periods=72, freq="h").astype(str), "2024-01-02 00:00:00"]
    measured = as_measured(one_station(times, None, {"duration": ["hour"] * 72 + ["day"]}, step=step))
    assert (measured.hours["low"].count(), measured.steps["low"].item()) == (72, 73)


@pytest.mark.parametrize(
    ("column", "cells", "expected"),
    [
        ("Verification", [1, 2, 3], [0, 1, 1]),
        ("Verification", ["1.0", "2.0", "3.0"], [0, 1, 1]),
        ("status", ["ratified", "provisional", "Not verified"], [0, 1, 1]),
        ("Ratified", ["TRUE", "FALSE", "TRUE"], [0, 1, 0]),
        ("is provisional", [0, 0, 1], [0, 0, 1]),
        ("O3 status", ["provisional"] * 3, [0, 0, 0]),
        ("valid", [1, 2, 3], [0, 0, 0]),
    ],
)
def test_unverified_rows_are_marked(one_station, column, cells, expected):
    network = one_station(None, [4, 5, 6], {column: cells})
    assert as_measured(network).steps["unverified"].to_numpy().ravel().tolist() == expected
    assert ("Unverified" in str(Account.of(network))) == any(expected)


def test_the_provisional_rows_of_uk_air_are_marked(save):
    rows = "".join(f"01-01-2024,0{hour}:00,{hour},{status} ugm-3,9,R ugm-3\n" for hour, status in enumerate("RPN", 1))
    path = save(
        f"All Data GMT hour ending\nSite Name,,A\nLatitude,,51\nLongitude,,0\nDate,Time,NO2,Status,Ozone,Status\n{rows}"
    )
    for value, expected in (("NO2", [0, 1, 1]), ("O3", [0, 0, 0])):
        hours = as_measured(read_network(path, value=value, step="1h")).hours
        assert hours["unverified"].to_numpy().ravel().tolist() == expected


@pytest.mark.parametrize("daily", ["mean", "max", "max8h"])
def test_the_bounds_of_a_step_are_its_statistic_of_the_bounds(daily, monkeypatch):
    # The bounds are read as values below, where they would be set aside as spikes.
    monkeypatch.setattr("airkrige.data.ingest.screening.SPIKE_RATIO", np.inf)
    frame = awkward("1h")
    network = read_network(frame, daily=daily, covariates="wind")
    found = step_bounds(network, as_measured(network))
    for name, column in (("low", "least"), ("high", "most")):
        slow = read_network(frame.assign(**{"NO2 (ppb)": frame[column].clip(upper=1e20)}), daily=daily)["value"]
        np.testing.assert_allclose(found[name], slow.where(~(slow > 1e15), np.inf), atol=1e-9)


@pytest.mark.parametrize(("step", "daily"), [("1D", []), ("1h", []), ("1h", ["--daily", "max8h"])])
@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_the_clean_table_keeps_what_a_verdict_needs(step, daily, transform, save, tmp_path):
    frame = awkward(step).drop(columns=["least", "most"])
    frame["type"] = frame["station"].map({"A": "urban traffic", "B": "rural background"})
    frame["device"] = np.where(frame["station"] == "C", "low-cost sensor", "reference")
    frame["Verification"] = np.where(frame["station"] == "B", 3, 1)
    path, out = save(frame), tmp_path / "clean.csv"
    assert main(["check", str(path), "--covariates", "wind", "--transform", transform, "--out", str(out), *daily]) == 0
    source, copy = read_network(path, daily=daily[-1] if daily else None), read_network(out)
    ours, theirs = as_measured(source), as_measured(copy)
    xr.testing.assert_allclose(step_bounds(copy, theirs), step_bounds(source, ours).reindex_like(copy))
    if step == "1h":
        assert theirs.steps is None and pd.read_csv(out)["value_hours"].str.contains(";").any()
        xr.testing.assert_allclose(theirs.hours[["low", "high"]], ours.hours[["low", "high"]], rtol=1e-12)
    else:
        assert theirs.steps["low"].count() == step_bounds(source, ours)["low"].count()
    pd.testing.assert_frame_equal(theirs.stations, ours.stations)
    assert (theirs.value_name, theirs.units, theirs.daily) == ("NO2", "ppb", ours.daily)
    assert list(copy.data_vars) == ["value", "wind"]


@pytest.mark.parametrize("edit", [lambda value: value + 3, lambda value: np.nan], ids=["changed", "emptied"])
def test_a_clean_tables_value_is_not_edited_without_its_hours(edit, save, tmp_path):
    path, out = save(awkward("1h").drop(columns=["least", "most"])), tmp_path / "clean.csv"
    assert main(["check", str(path), "--out", str(out)]) == 0
    table, whole = pd.read_csv(out), as_measured(read_network(out)).hours
    row = table.index[table["value"].notna() & ~table["value_hours"].str.contains(";")][0]
    table.round({"value": 1}).to_csv(out, index=False)
    xr.testing.assert_equal(as_measured(read_network(out)).hours, whole)
    table.loc[row, "value"] = edit(table["value"][row])
    table.to_csv(out, index=False)
    with pytest.raises(InputError, match=f"line {row + 2}: the value .* was changed .* Delete them"):
        read_network(out)
    table.loc[row, "value_hours"] = ""
    table.to_csv(out, index=False)
    assert as_measured(read_network(out)).hours["low"].count() < whole["low"].count()


NAMES = {
    "PM10": ["PM10", "5", "PM₁₀ (µg/m3)", "Daily Mean PM10 Concentration", "PM10 Total 0-10um STP"],
    "PM2.5": ["pm2p5", "PM 2,5", "6001", "Acceptable PM2.5 AQI & Speciation Mass"],
    "NO2": ["Nitrogen dioxide", "NO2 [pphm]", "42602", "NO2 mixing ratio"],
    "O3": ["O3 daily max 8h (µg/m³)", "Ozone (O3)"],
    "Pb": ["Lead in PM10", "Lead (PM10)"],
    "NOx": ["NOx as NO2", "Nitrogen oxides as nitrogen dioxide"],
    "": ["value", "concentration", "reading"],
}
OTHERS = ["PM10-2.5", "Volatile PM10", "PM10 (volatile)", "Arsenic (PM10)", "Nickel", "Daily NO2 index", "PM2.5/PM10"]


@pytest.mark.parametrize(("name", "pollutant"), [(name, key) for key, names in NAMES.items() for name in names])
def test_pollutants_are_recognised(name, pollutant):
    assert pollutant_of(name) == pollutant


@pytest.mark.parametrize("name", OTHERS)
def test_other_things_are_no_pollutant_once_read(frame, name):
    network = read_network(frame.rename(columns={"PM10": name}), value=name)
    assert pollutant_of(as_measured(network).value_name) == repr(name)


@pytest.mark.parametrize(
    ("heading", "unit"),
    [("NO2 [pphm]", "pphm"), ("NO2 (nmol/mol)", "ppb"), ("NO2_ppb_mean", "ppb"), ("NO2 (µmol mol-1)", "ppm"),
     ("NO2 (mcg/m3)", "µg/m³"), ("NO2 (mol/m2)", "mol/m2"), ("NO2 (µg/l)", "µg/l"), ("NO2 (TEOM/FDMS)", "")],
)  # fmt: skip
def test_a_unit_is_never_lost(frame, heading, unit):
    assert as_measured(read_network(frame.rename(columns={"PM10": heading}), value=heading)).units == unit
    assert unit_in("ppt") == "", "alone, that is precipitation"
