"""A network records the clock that its times are on."""

import numpy as np
import pandas as pd
import pytest

import airkrige as ak
from airkrige.data.coordinates.clock import Clock
from airkrige.data.options import ReadOptions


@pytest.mark.parametrize("options", [{}, {"timezone": "Europe/Rome"}])
def test_each_local_midnight_of_a_year_is_found_in_utc_even_after_a_second_reading(options):
    hours = pd.date_range("2024-01-01", "2024-12-31 23:00", freq="3h", tz="Europe/Rome")
    table = pd.DataFrame({"date": hours.map(pd.Timestamp.isoformat), "PM10": 20 + np.arange(len(hours)) % 7})
    table = pd.concat(table.assign(station=f"S{n}", lon=9 + n / 9, lat=45 + n % 2 / 9) for n in range(3))
    first = ak.read_network(table, **options)
    for network in (first, ak.read_network(first, max_value=900)):
        found = Clock.of(network.attrs, ReadOptions.of(network).timezone).to_utc(network.time.values)
        assert (found == network.indexes["time"].tz_localize("Europe/Rome").tz_convert(None)).all()
