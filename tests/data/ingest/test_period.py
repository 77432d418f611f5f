"""Reading only the times from `start` to `end`."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.reading import read_network, read_sites

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")


@pytest.fixture
def hours():
    """Six days round the new year, stamped at the end of each hour."""
    times = pd.date_range("2023-12-29 01:00", periods=144, freq="h")
    values = np.random.default_rng(0).gamma(4, 8, len(times))
    return pd.DataFrame({"station": "A", "date": times, "x": 500, "y": 5000, "O3": values})


@pytest.mark.parametrize("options", [{}, {"daily": "max8h"}, {"step": "1h"}])
@pytest.mark.parametrize(
    ("start", "end"),
    [("2024", None), (None, 2023), ("2023-12-31", "2024-01"), (date(2023, 12, 30), np.datetime64("2024-01-01"))],
)
def test_a_period_is_that_part_of_the_whole(start, end, options, hours):
    whole = read_network(hours, **options)
    expected = whole.sel(time=slice(start and str(start), end and str(end)))
    assert 0 < expected.sizes["time"] < whole.sizes["time"]
    xr.testing.assert_equal(read_network(hours, start=start, end=end, **options), expected)
    xr.testing.assert_equal(read_network(whole, start=start, end=end), expected)
    xr.testing.assert_equal(read_sites(hours, whole, start=start, end=end), expected)


def test_stations_of_other_years_play_no_part(frame):
    closed = frame[:1].assign(station="closed", date="2024-01-01", lon=np.nan)
    moved = frame[:1].assign(date="2024-01-01", lon=10)
    read = read_network(pd.concat([closed, moved, frame]), start="2024-01-08")
    xr.testing.assert_equal(read, read_network(frame))


def test_weeks_are_counted_from_the_start(one_station):
    read = one_station(pd.date_range("2024-01-01", periods=16), step="7D", start="2024-01-03")
    np.testing.assert_array_equal(read["value"][:, 0], [6, 13])


def test_sites_are_cut_only_when_asked(frame):
    network = read_network(frame, end="2024-01-12")
    assert read_sites(frame, network).sizes["time"] == 9
    assert read_sites(network, network, start="2024-01-11").sizes["time"] == 2
    assert read_sites(frame[["lon", "lat"]][:1], network, start="2024-01-10").sizes["time"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2025"}, "no time from 2025 to its end. It runs from 2024-01-08 to 2024-01-16"),
        ({"start": "2024-01-12", "end": "2024-01-11"}, "is before `start`"),
        ({"end": "12/01/2024"}, "`end` takes a day, month or year"),
        ({"start": "2023-02-29"}, "`start` takes a day, month or year"),
    ],
)
def test_a_bad_period_is_refused(options, message, frame):
    with pytest.raises(InputError, match=message):
        read_network(frame, **options)
