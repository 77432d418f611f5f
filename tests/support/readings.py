"""Readings as the law takes them, from plain arrays."""

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.data.measured import Measured
from airkrige.law.catalogue import get_rule
from airkrige.law.judging import judge, rule_for


def measured(low, high=None, *, start="2023-01-01", hourly=False, name="", units="", daily="", **stations):
    """Return hours or days of one station, or of several as (time, station)."""
    low, high = (np.array(each, float).reshape(len(low), -1) for each in (low, low if high is None else high))
    ids, step = [f"S{n}" for n in range(low.shape[1])], "1h" if hourly else "1D"
    variables = {"low": low, "high": high, "unverified": np.zeros(low.shape, bool)}
    part = xr.Dataset(
        {key: (("time", "station"), values) for key, values in variables.items()},
        {"time": pd.date_range(start, periods=len(low), freq=step, unit="ns"), "station": ids},
        {"step": step},
    )
    usual = {"x": 10.0 * np.arange(len(ids)), "y": 0.0, "kind": "", "area": "", "indicative": False}
    table = pd.DataFrame(usual | stations, pd.Index(ids, name="station"))
    return Measured(part if hourly else None, None if hourly else part, table, name, units, daily)


def judged(rule, *readings, **options):
    """Return the first station's rows in the last year, by objective."""
    rule = get_rule(rule)
    found = measured(*readings, **{"units": rule.units} | options)
    rows = judge(found, rule_for(found, rule))
    return rows[(rows["year"] == rows["year"].max()) & (rows["station"] == "S0")].set_index("objective")


def with_highs(level, count, high, size=365):
    """Return a steady year with so many high values, spread over it."""
    values = np.full(size, float(level))
    values[np.linspace(0, size - 1, count).astype(int)] = high
    return values
