"""Readings that cover different lengths of time: days among hours, loggers that change, and running means."""

import numpy as np
import pandas as pd
import pytest

from airkrige.base.errors import DataWarning, InputError
from airkrige.data.account import Account
from airkrige.data.reading import read_network

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
nan = np.nan
HOUR = pd.Timedelta(hours=1)
HOURS = pd.date_range("2024-01-01", periods=96, freq="h")
DAYS = [10, 20, 30, 40]


def table(times, values, name="PM10", **columns):
    return pd.DataFrame({"station": "A", "date": times, "x": 500, "y": 5000, name: values} | columns)


def assert_values(network, expected):
    assert network["time"][0] == HOURS[0]
    np.testing.assert_allclose(network["value"][:, 0], expected)


@pytest.mark.parametrize("ending", [False, True])
@pytest.mark.parametrize("change", [48, 60])
@pytest.mark.parametrize("minutes", [(60, 15), (15, 60), (30, 10), (60, 30)])
def test_a_logger_that_changes_gives_means_over_time(minutes, change, ending):
    """The truth is a value for every minute, of which each reading is a mean."""
    truth = np.random.default_rng(0).gamma(4, 8, 5 * 1440).reshape(-1, 5).mean(axis=1).repeat(5)
    edges = np.r_[0 : change * 60 : minutes[0], change * 60 : len(truth) + 1 : minutes[1]]
    values = np.add.reduceat(truth, edges[:-1]) / np.diff(edges)
    frame = table(HOURS[0] + pd.to_timedelta(edges[1:] if ending else edges[:-1], "min"), values)
    read = read_network(frame, hour_ending=ending)
    assert_values(read, truth.reshape(5, -1).mean(axis=1))
    assert Account.of(read).facts["Interval changes at"] == ["'A'"]
    highest = read_network(frame, hour_ending=ending, daily="max")
    assert_values(highest, truth.reshape(5, 24, 60).mean(axis=2).max(axis=1))


def test_a_day_is_judged_by_the_interval_of_its_time():
    hours = pd.date_range("2024-01-01", periods=20 * 24, freq="h")
    quarters = pd.date_range("2024-01-21", periods=2 * 96 + 30, freq="15min")
    assert_values(read_network(table(hours.append(quarters), 7.0)), [7] * 22 + [nan])


def test_hours_in_a_table_of_quarters_are_hours():
    times = pd.date_range("2024-01-01", periods=192, freq="15min")
    assert_values(read_network(table(times, np.where(times.minute == 0, 10.0 * times.day, nan))), [10, 20])


@pytest.mark.parametrize("seed", range(3))
def test_missing_readings_are_no_change_of_interval(seed):
    times = pd.date_range("2024-01-01", periods=60 * 96, freq="15min")
    random = np.random.default_rng(seed)
    kept = random.random(len(times)) < np.repeat(np.r_[1, random.uniform(0.2, 1, 58), 1], 96)
    series = pd.Series(random.gamma(4, 8, len(times)), times)[kept]
    days = series.resample("D")
    assert_values(read_network(table(series.index, series.values)), days.mean().where(days.size() >= 72))


def test_a_day_of_alternate_hours_is_half_a_day():
    times = HOURS[(HOURS.day != 2) | (HOURS.hour % 2 == 0)]
    assert_values(read_network(table(times, 10.0 * times.day)), [10, nan, 30, 40])


@pytest.mark.parametrize("split", [False, True])
def test_dates_with_no_time_are_days(split, save):
    hours = table((HOURS + HOUR).strftime("%F %H:%M"), nan, NO2=10.0 * HOURS.day)
    frame = pd.concat([table(HOURS[::24].strftime("%F"), [1, 2, 3, 4], NO2=nan), hours]).sort_values("date")
    if split:
        frame = frame.assign(hour=frame["date"].str[11:], date=frame["date"].str[:10])
    assert_values(read_network(save(frame), value="PM10"), [1, 2, 3, 4])
    assert_values(read_network(save(frame), value="NO2"), DAYS)


def test_a_date_with_no_time_is_midnight_where_midnight_is_never_written():
    written = HOURS.strftime("%F %T").str.removesuffix(" 00:00:00")
    assert_values(read_network(table(written, np.where(HOURS.hour == 0, 25, 1))), [2] * 4)


@pytest.mark.parametrize("shift", [0, 1])
def test_daily_values_among_empty_hours_are_days(shift):
    times = HOURS + shift * HOUR
    with pytest.warns(DataWarning, match="4 readings: alone on its day"):
        assert_values(read_network(table(times, np.where(times.hour == 0, 10.0 * HOURS.day, nan))), DAYS)


def test_one_valid_hour_a_day_is_not_a_day():
    with pytest.raises(InputError, match="fewer than 75%"):
        read_network(table(HOURS, np.where(HOURS.hour == 9, 10.0, nan)))


def test_days_before_hours_are_kept():
    times = HOURS[(HOURS.day == 4) | (HOURS.hour == 0)]
    assert_values(read_network(table(times, 10.0 * times.day)), DAYS)


@pytest.mark.parametrize("ending", [False, True])
@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("PM10 Daily average (hourly floating)", {}),
        ("PM10 rolling 24h", {}),
        ("PM10", {"averaging period": "24-hour running mean"}),
    ],
)
def test_a_running_mean_gives_the_day_that_ends_at_midnight(name, columns, ending):
    running = pd.Series(10.0 * HOURS.day).rolling(24, min_periods=1).mean()
    frame = table(HOURS + int(ending) * HOUR, running.mask(running.index == 71), name, **columns)
    assert_values(read_network(frame), [10, 20, nan, 40])
    with pytest.raises(InputError, match="are running means"):
        read_network(frame, step="1h")


@pytest.mark.parametrize("label", ["8-hour running mean", "3h moving average", "7 day rolling mean", "media mobile"])
def test_other_running_means_are_set_aside_or_refused(label):
    running, plain = (table(HOURS, value, "O3", duration=each) for value, each in ((90, label), (30, "1 hour")))
    for frame in (running, running[::24], table(HOURS, 90, f"O3 {label}")):
        with pytest.raises(InputError, match="are running means"):
            read_network(frame)
    with pytest.warns(DataWarning, match="Set aside 96 readings: a running mean"):
        assert_values(read_network(pd.concat([running, plain]), daily="max8h"), [30] * 4)
    assert_values(read_network(running[::24], daily="max8h"), [90] * 4)


def test_diffusion_tubes_are_not_weeks():
    changes = HOURS[0] + pd.to_timedelta(7 * np.cumsum([0, 4, 5, 4, 4, 5]), "D")
    frame = table(changes[:-1], 20.0)
    with pytest.raises(InputError, match="covers 28 days"):
        read_network(frame.rename(columns={"date": "Date On"}).assign(**{"Date Off": changes[1:]}))
    with pytest.raises(InputError, match="a month or more apart"):
        read_network(frame)
    with pytest.raises(InputError, match="about 28 days apart"):
        read_network(pd.concat([frame, frame.assign(station="B", x=510, date=changes[:-1] + 24 * HOUR)]))


@pytest.mark.parametrize(
    ("times", "options"),
    [(HOURS, {"timezone": "Europe/Rome"}), (HOURS[::24], {"hour_ending": True}), (HOURS, {"header_line": 2})],
)
def test_an_option_that_changes_nothing_says_so(times, options):
    with pytest.warns(DataWarning, match=f"`{next(iter(options))}` .*(moved no reading|do nothing)"):
        assert_values(read_network(table(times, 10.0 * times.day), **options), DAYS)
