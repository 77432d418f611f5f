"""Hours that end or start, periods that are not days, and the daily maxima."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airkrige.base.errors import DataWarning, InputError
from airkrige.data.account import Account
from airkrige.data.maxima import daily_maxima
from airkrige.data.network import check_network
from airkrige.data.parsing.dates import _parse, _parse_all
from airkrige.data.reading import read_network, read_sites

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
nan = np.nan
HOURS = pd.date_range("2024-01-01", periods=48, freq="h")
ENDS = HOURS + pd.Timedelta(hours=1)


def assert_values(network, expected):
    np.testing.assert_allclose(network["value"][:, 0], expected)


def table(times, values=None, **columns):
    values = np.arange(1.0, len(times) + 1) if values is None else values
    return pd.DataFrame({"station": "A", "date": times, "x": 500, "y": 5000, "O3": values} | columns)


@pytest.mark.parametrize(
    ("times", "options", "expected", "side"),
    [
        (HOURS, {}, [12.5, 36.5], "start"),
        (ENDS, {}, [12.5, 36.5], "end"),
        (ENDS, {"hour_ending": False}, [12, 35.5, nan], "start"),
        (HOURS, {"hour_ending": True}, [nan, 13.5, 37], "end"),
        (ENDS[:-1], {}, [12, 35.5], "start"),
        (pd.date_range("2024-01-01 00:15", periods=192, freq="15min"), {}, [48.5, 144.5], "end"),
    ],
)
def test_which_end_of_its_hour_a_time_marks(times, options, expected, side):
    read = read_network(table(times), **options)
    assert_values(read, expected)
    assert f"Hours: a time marks the {side} " in str(Account.of(read))


def test_a_station_that_starts_late_follows_the_others():
    read = read_network(pd.concat([table(ENDS), table(ENDS)[3:].assign(station="B", x=510)]))
    np.testing.assert_array_equal(read["value"], [[12.5, 14], [36.5, 36.5]])


def test_a_columns_name_outweighs_the_series():
    assert_values(read_network(table(ENDS).rename(columns={"date": "Start"})), [12, 35.5, nan])
    assert_values(read_network(table(ENDS[:-1]).rename(columns={"date": "End time"})), [12.5, 36])


def test_days_are_not_moved_with_the_hours():
    days = table(HOURS[::24], [7, 9]).assign(station="B", x=510)
    np.testing.assert_array_equal(read_network(pd.concat([table(ENDS), days]))["value"], [[12.5, 7], [36.5, 9]])


@pytest.mark.parametrize("names", [("datetime", "local_time"), ("date.utc", "date.local"), ("utc", "Time (LST)")])
def test_local_time_goes_before_utc(names):
    frame = table((HOURS + pd.Timedelta(hours=8)).tz_localize("UTC"), other=HOURS)
    assert_values(read_network(frame.rename(columns=dict(zip(("date", "other"), names, strict=True)))), [12.5, 36.5])


def test_days_in_utc_far_from_greenwich_need_a_timezone():
    frame = table(HOURS.tz_localize("UTC")).drop(columns=["x", "y"]).assign(lon=-120, lat=45)
    with pytest.raises(InputError, match=r"8 hours from local time.*`timezone`"):
        read_network(frame)
    assert read_network(frame, timezone="UTC")["value"].count() == 2


@pytest.mark.parametrize(
    "columns",
    [
        {"start": ["2023-01-01"], "end": ["2023-12-31"]},
        {"From Date": ["2023-01-01", "2023-02-01"], "To Date": ["2023-02-01", "2023-03-01"]},
        {"date": ["2023-01-01"], "averaging period": "Annual mean"},
        {"date": ["2022-01-01", "2023-01-01"]},
    ],
)
@pytest.mark.parametrize("step", [None, "1D"])
def test_months_and_years_are_not_days(columns, step):
    frame = pd.DataFrame({"station": "A", "x": 500, "y": 5000, "PM10": 20} | columns)
    if step and len(columns) == 1:
        assert read_network(frame, step=step)["value"].count() == 2
    else:
        with pytest.raises(InputError, match=r"covers \d+ days|a month or more apart"):
            read_network(frame, step=step)


def test_long_periods_among_days_are_set_aside():
    frame = table(["2024-01-01", "2024-01-02", "2024-01-01"], end=["2024-01-02", "2024-01-03", "2024-02-01"])
    with pytest.warns(DataWarning, match="1 reading: covers more than a 1D step"):
        assert_values(read_network(frame.rename(columns={"date": "start"})), [1, 2])


def test_weeks_with_their_ends_are_weeks():
    frame = table(["2024-01-01", "2024-01-08"], end=["2024-01-07", "2024-01-14"]).rename(columns={"date": "start"})
    assert read_network(frame).attrs["step"] == "7D"


def test_one_hour_is_not_a_day_if_the_table_says_so():
    with pytest.raises(InputError, match="fewer than 75%"):
        read_network(table(HOURS[::24], Duration="1 Hr"))


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        # Eight hours of 120 from 10:00 fill one window. The last, from 17:00, is in the next day's first.
        (dict.fromkeys(range(10, 18), 120), [120, 50]),
        # An evening peak, from 17:00, is in the second day's first window: seven hours of 120 and one of 40.
        (dict.fromkeys(range(17, 24), 120), [110, 110]),
        # From 16:00 it fills the first day's last window.
        (dict.fromkeys(range(16, 24), 120), [120, 110]),
        # Six hours make a window: the one from 10:00 to 18:00 has just 100 six times.
        ({**dict.fromkeys(range(34, 40), 100), 40: nan, 41: nan}, [40, 100]),
        # Three hours lost spoil 6 windows, which leaves 18, and four spoil 7.
        (dict.fromkeys(range(30, 33), nan), [40, 40]),
        (dict.fromkeys(range(30, 34), nan), [40, nan]),
        # The first day has no evening before, so it starts with 19 windows.
        (dict.fromkeys(range(10, 13), nan), [nan, 40]),
    ],
)
@pytest.mark.parametrize("times", [HOURS, ENDS])
def test_the_eight_hour_maximum_by_hand(changes, expected, times):
    values = [changes.get(hour, 40) for hour in range(48)]
    assert_values(read_network(table(times, values), daily="max8h"), expected)


def slow_maxima(hours, width, day_of):
    windows = {}
    for last in range(max(hours) + width):
        inside = [hours[hour] for hour in range(last - width + 1, last + 1) if hour in hours]
        if len(inside) >= 0.75 * width:
            windows.setdefault(day_of(last), []).append(sum(inside) / len(inside))
    return {day: max(means) for day, means in windows.items() if len(means) >= 18}


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([("max", 1), ("max8h", 8)]))
def test_maxima_agree_with_a_loop(seed, statistic):
    random = np.random.default_rng(seed)
    hours = np.flatnonzero(random.random(150) > random.uniform(0, 0.3))
    values = random.gamma(4, 20, len(hours))
    every = pd.Series(values, hours).reindex(range(168))
    days, highest = daily_maxima(every.to_numpy(), np.arange(168) // 24, statistic[0], 0.75)
    assert pd.Series(highest, days).dropna().to_dict() == pytest.approx(
        slow_maxima(dict(zip(hours, values, strict=True)), statistic[1], lambda hour: hour // 24)
    )


def test_windows_are_eight_hours_long_when_the_clocks_change():
    hours = pd.date_range("2024-03-30", periods=71, freq="h", tz="Europe/Rome")
    values = np.random.default_rng(0).gamma(4, 20, 71)
    expected = slow_maxima(dict(enumerate(values)), 8, lambda hour: (hour + (hour >= 26)) // 24)
    assert_values(read_network(table(hours, values), daily="max8h"), list(expected.values()))


def test_the_maximum_is_of_hours_not_of_quarters():
    values = [10] * 40 + [10, 20, 30, 40] + [10] * 52
    assert_values(read_network(table(pd.date_range("2024-01-01", periods=96, freq="15min"), values), daily="max"), [25])


def test_the_network_remembers_its_statistic(tmp_path):
    read = read_network(table(HOURS), daily="max8h")
    read.to_netcdf(tmp_path / "network.nc", engine="h5netcdf")
    sites = read_sites(table(HOURS), read)
    again = read_network(tmp_path / "network.nc", min_coverage=0.5)
    for dataset in (check_network(read), sites, read_sites(sites, read), again):
        assert dataset.attrs["daily"] == "max8h"
        assert_values(dataset, [20.5, 44.5])
    with pytest.raises(InputError, match="holds the daily mean, and the network the daily max8h"):
        read_sites(read_network(table(HOURS)), read)


def test_daily_values_say_or_are_told_what_they_are():
    days = table(HOURS[::24])
    assert read_network(days, daily="max8h").attrs["daily"] == "max8h"
    assert read_network(days.rename(columns={"O3": "Daily Max 8-hour Ozone Concentration"})).attrs["daily"] == "max8h"
    with pytest.raises(InputError, match=r"daily mean .* not the daily max8h"):
        read_network(days.rename(columns={"O3": "Daily Mean O3 Concentration"}), daily="max8h")
    with pytest.raises(InputError, match="a step of one day"):
        read_network(table(HOURS), daily="max", step="7D")


@settings(max_examples=30)
@given(st.lists(st.datetimes(), min_size=1, max_size=5), st.sampled_from("T "))
def test_iso_times_in_bulk_agree_with_one_by_one(times, joint):
    texts = [time.isoformat(joint, "seconds") for time in times]
    fields, seconds, _, _ = _parse_all(texts, None)
    assert [(tuple(f), s) for f, s in zip(fields, seconds, strict=True)] == [
        (t.fields, t.seconds) for t in map(_parse, texts)
    ]
