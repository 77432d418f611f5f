"""Verdicts at a site that has two instruments."""

import numpy as np
import pandas as pd
import pytest

import airkrige as ak
from airkrige.inference.censoring import Bounds

DAYS = pd.date_range("2023-01-01", "2023-12-31")
RULE = ak.Rule("own", yearly_limit=9)
EXCEEDS, COMPLIES = "exceeds (measured)", "complies (measured)"


def site(first, second, column="POC", labels=(1, 2), times=DAYS):
    rows = zip((DAYS, times), (first, second), labels, strict=True)
    frames = [pd.DataFrame({"date": dates, "PM2.5": values, column: label}) for dates, values, label in rows]
    return pd.concat(frames).assign(station="A", x=500, y=5000)


def judged(frame, **options):
    row = ak.assess_stations(ak.read_network(frame, **options), RULE).objectives.iloc[0]
    return [round(row["value_lower"], 6), round(row["value_upper"], 6), row["verdict"]]


@pytest.mark.parametrize(("column", "labels"), [("POC", (1, 2)), ("method", ("FRM", "BAM"))])
def test_a_verdict_must_hold_whichever_is_the_primary(column, labels):
    assert judged(site(10, 7, column, labels)) == [7, 10, "uncertain"]
    assert judged(site(10, 12, column, labels)) == [10, 12, EXCEEDS]
    assert judged(site(8, 7, column, labels)) == [7, 8, COMPLIES]
    assert judged(site(10, 7, column, labels), primary=f"{column}={labels[0]}") == [10, 10, EXCEEDS]


def test_hours_do_not_outrank_another_instruments_days():
    frame = site(10, 7, times=pd.date_range(DAYS[0], periods=8760, freq="h"))
    assert judged(frame) == [7, 10, "uncertain"]
    assert [judged(frame, primary=f"POC={poc}") for poc in (1, 2)] == [[10, 10, EXCEEDS], [7, 7, COMPLIES]]


def test_the_other_instrument_stands_in_on_the_days_that_the_primary_lacks():
    frame = site(np.where(np.arange(365) < 73, np.nan, 10), 7, "Primary Monitor", ("Y", "N"))
    assert judged(frame) == [9.4, 9.4, EXCEEDS]


def test_a_model_takes_their_mean():
    network = ak.read_network(site(10, 7))
    assert (network["value"] == 8.5).all() and not Bounds.of(network, "log").cells.any()
