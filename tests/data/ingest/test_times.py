import numpy as np
import pandas as pd
import pytest
import xarray as xr

from airkrige.base.errors import DataWarning, InputError
from airkrige.data.reading import read_network


def days(network):
    return list(network.indexes["time"].strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y",
        "%Y-%m-%d 12:00", "%m/%d/%Y 12:00:00 AM", "%Y-%m-%dT00:00:00+01:00", "%Y-%m-%dT00:00:00.000Z",
        "%d/%m/%Y 24:00", "%d gennaio %Y", "%d. Jänner %Y", "%Y年%m月%d日", "%d-%m-%Y 00.00.00",
    ],
)  # fmt: skip
def test_spellings_of_dates(form, one_station):
    dates = pd.date_range("2024-01-11", periods=3)
    assert days(one_station(dates.strftime(form))) == ["2024-01-11", "2024-01-12", "2024-01-13"]


def test_spreadsheet_serial_numbers(one_station):
    assert days(one_station([45292, 45293])) == ["2024-01-01", "2024-01-02"]


def test_the_whole_column_settles_the_order(one_station):
    dates = pd.date_range("2005-10-01", "2006-03-31")
    assert days(one_station(dates.strftime("%d/%m/%y"))) == list(dates.strftime("%Y-%m-%d"))


def test_an_open_order_needs_the_option(one_station):
    dates = ["01/10/05", "02/10/05"]
    with pytest.raises(InputError, match=r"line 2: '01/10/05' may be day first or month first.*`dayfirst=True`"):
        one_station(dates)
    assert days(one_station(dates, dayfirst=True)) == ["2005-10-01", "2005-10-02"]
    assert days(one_station(dates, dayfirst=False))[0] == "2005-01-10"


def test_a_two_digit_year_in_front_is_not_taken_for_a_day(one_station):
    dates = pd.date_range("2019-01-01", periods=20).strftime("%y/%m/%d")
    with pytest.raises(InputError, match="`time_format="):
        one_station(dates)
    assert days(one_station(dates, time_format="%y/%m/%d"))[-1] == "2019-01-20"


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["winter", "spring"], "line 2: 'winter' is not a date"),
        (["2024-01-01", "2024-01-02", "winter"], "line 4: 'winter' is not a date"),
        ([1, 2, 3], "'1' is not a date"),
        (["2024-01", "2024-02"], "'2024-01' is not a date"),
        (["2023-02-28", "2023-02-29"], "line 3: '2023-02-29' is not a day"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "line 4: '01/15/2024' is month first, but '13/01/2024'"),
        (["2024-01-01", "0224-01-02", "2024-01-03"], "line 3: '0224-01-02' has a year"),
        (["2024-01-01", "20244-01-02", "2024-01-03"], "line 3: '20244-01-02' has a year"),
        (["2024-01-01", "0024-01-02", "2024-01-03"], "line 3: '0024-01-02' has a year"),
        (["2024-01-01", "2124-01-02", "2024-01-03"], "line 3: '2124-01-02' lies far"),
        (["2024-01-01", "2024-01-02", "2024-01-03", "2023-01-04"], "line 5: '2023-01-04' lies far"),
        (["2024-01-01", "2024-02-01", "2024-03-01"], "a month or more apart"),
    ],
)
def test_bad_dates_are_named(dates, message, one_station):
    with pytest.raises(InputError, match=message):
        one_station(dates)


def test_two_winters_are_no_mistake(one_station):
    dates = pd.date_range("2022-01-01", periods=30).append(pd.date_range("2023-01-01", periods=30))
    assert one_station(dates).sizes["time"] == 395


def test_a_day_without_rows_is_a_gap(one_station):
    np.testing.assert_array_equal(one_station(["2024-01-01", "2024-01-03"])["value"][:, 0], [1, np.nan, 2])


@pytest.mark.parametrize("names", [("Year", "Month", "Day"), ("anno", "mese", "giorno")])
@pytest.mark.parametrize("century", [0, 2000])
def test_three_columns(names, century, frame, network, save):
    dates = pd.to_datetime(frame.pop("date")).dt
    frame[list(names)] = np.transpose([dates.year - century, dates.month, dates.day])
    xr.testing.assert_equal(read_network(save(frame))["value"], network["value"])


def test_weekly_steps(one_station):
    read = one_station(["2024-01-01", "2024-01-08", "2024-01-22"])
    assert read.attrs["step"] == "7D"
    np.testing.assert_array_equal(read["value"][:, 0], [1, 2, np.nan, 3])


def test_a_weekly_sample_taken_a_day_early(one_station):
    dates = ["2024-01-01", "2024-01-08", "2024-01-14", "2024-01-22", "2024-01-29", "2024-02-05"]
    with pytest.raises(InputError, match="`step='7D'`"):
        one_station(dates)
    assert one_station(dates, step="1D")["value"].count() == 6
    with pytest.warns(DataWarning, match="1 reading: moved to the nearest 7D step"):
        np.testing.assert_array_equal(one_station(dates, step="7D")["value"][:, 0], [1, 2, 3, 4, 5, 6])


def test_days_averaged_to_weeks(one_station):
    read = one_station(pd.date_range("2024-01-01", periods=14), step="7D")
    np.testing.assert_array_equal(read["value"][:, 0], [4, 11])


def test_a_day_needs_eighteen_hours(one_station):
    hours = pd.date_range("2024-01-01", periods=48, freq="h").delete([*range(18, 24), *range(41, 48)])
    with pytest.warns(DataWarning, match="Set aside 17 readings: fewer than 75%"):
        np.testing.assert_array_equal(one_station(hours)["value"][:, 0], [9.5, np.nan])
    np.testing.assert_array_equal(one_station(hours, min_coverage=0.5)["value"][:, 0], [9.5, 27])
    assert one_station(hours, step="1h").sizes["time"] == 41


@pytest.mark.parametrize("hours", [range(24), range(1, 25), [f"{hour}:00" for hour in range(1, 25)]])
def test_hours_in_their_own_column(hours, one_station):
    read = one_station(["13/01/2024"] * 24, columns={"hour": hours})
    assert (days(read), read["value"].item()) == (["2024-01-13"], 12.5)


@pytest.mark.filterwarnings("error")
def test_the_day_when_clocks_go_back_has_25_hours(one_station):
    hours = pd.date_range("2024-10-27", periods=49, freq="h", tz="Europe/Rome")
    np.testing.assert_array_equal(one_station(hours)["value"][:, 0], [13, 37.5])
    in_utc = one_station(hours.tz_convert("UTC"), timezone="Europe/Rome")
    np.testing.assert_array_equal(in_utc["value"][:, 0], [13, 37.5])
    np.testing.assert_array_equal(one_station(hours, step="1h")["value"][:, 0], range(1, 50))


def test_local_midnights_written_in_utc_need_the_zone(one_station):
    midnights = pd.date_range("2024-03-30", periods=3, tz="Europe/Rome")
    expected = ["2024-03-30", "2024-03-31", "2024-04-01"]
    assert days(one_station(midnights)) == expected
    with pytest.raises(InputError, match="`timezone`"):
        one_station(midnights.tz_convert("UTC"))
    assert days(one_station(midnights.tz_convert("UTC"), timezone="Europe/Rome")) == expected
