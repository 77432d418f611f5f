"""The worked examples of the EEA's Aggregation rules for e-reporting (November 2025), by their numbers there."""

import numpy as np
import pytest
from readings import judged, measured, with_highs

import airkrige as ak
from airkrige.data.coordinates.clock import Clock
from airkrige.law.catalogue import get_rule
from airkrige.law.days import calendar, days_for
from airkrige.law.indicators import ozone_sums
from airkrige.law.statistics import rank

EXCEEDS, COMPLIES = "exceeds (measured)", "complies (measured)"


def test_2_a_running_mean_belongs_to_the_day_on_which_it_ends():
    hours = np.zeros(72)
    hours[17:25] = 160  # 17:00 to 01:00
    found = measured(hours, hourly=True)
    days = days_for(get_rule("eu-o3").daily, found, "low", calendar(found))
    assert days.value[:3, 0].tolist() == [140, 160, 0]


def test_3_aot40_sums_what_valid_hours_have_above_80_and_is_scaled_up():
    hours, nine = np.zeros(8760), 24 * 182 + 9  # 2 July
    hours[nine : nine + 3] = np.nan, 75, 95
    sums = ozone_sums(measured(hours, hourly=True, units="µg/m³"), get_rule("eu-o3"), Clock({}, None))
    assert sums.set_index("objective").loc["aot40", "value"] == pytest.approx(15 * 1104 / 1103)


def test_5_january_ends_the_six_months_from_august():
    days = np.full(730, 10.0)
    days[212:396] = 70
    assert judged("who-o3", days, start="2021-01-01", daily="max8h").loc["peak_season", "value"] == 70


@pytest.mark.parametrize(
    ("percentile", "count", "k"),
    [(90.4, 365, 330), (95.07, 365, 347), (93.15, 365, 340), (90.4, 40, 36), (50, 5, 3), (1, 9, 1)],
)
def test_6_a_percentile_has_the_nearest_rank(percentile, count, k):
    assert rank(percentile, count) == k - 1


@pytest.mark.parametrize(("value", "count"), [(50.49, 0), (50.50, 1)])
def test_7_a_day_is_rounded_once(value, count):
    assert judged("eu-pm10", with_highs(20, 1, value)).loc["daily", "value"] == count


@pytest.mark.parametrize(("value", "count"), [(180.49, 0), (180.50, 1)])
def test_7_an_hour_is_rounded_once(value, count):
    hourly = {"name": "hourly", "averaging": "hour", "statistic": "count", "limit": 180, "decimals": 0}
    rule = ak.Rule("information", objectives=[hourly])
    assert judged(rule, with_highs(20, 1, value, 8760), hourly=True).loc["hourly", "value"] == count


@pytest.mark.parametrize(("limit", "mean", "verdict"), [(1.0, 1.05, EXCEEDS), (0.5, 0.536, COMPLIES)])
def test_7_and_8_small_means_keep_one_decimal(limit, mean, verdict):
    rule = ak.Rule("own", yearly_limit=limit, yearly_decimals=1)
    assert judged(rule, np.full(365, mean)).loc["yearly", "verdict"] == verdict


@pytest.mark.parametrize(("mean", "verdict"), [(40.49, COMPLIES), (40.50, EXCEEDS)])
def test_9_a_mean_of_hours_is_rounded_last(mean, verdict):
    hours = mean + np.tile([-0.3, 0.1, 0.2], 2920)
    assert judged("eu-no2", hours, hourly=True).loc["yearly", "verdict"] == verdict


def test_9_an_eight_hour_mean_of_120_5_is_above():
    assert judged("eu-o3", with_highs(60, 1, 120.5), daily="max8h").loc["daily", "value"] == 1


def test_10_42_days_are_too_many():
    assert judged("eu-pm10", with_highs(20, 42, 51)).loc["daily", ["value", "limit", "verdict"]].tolist() == [
        42,
        35,
        EXCEEDS,
    ]


def test_13_coverage_is_of_the_hours():
    row = judged("eu-no2", with_highs(20, 8760 - 7724, np.nan, 8760), hourly=True).loc["yearly"]
    assert (round(100 * row["coverage"], 2), row["verdict"]) == (88.17, COMPLIES)


def test_14_309_days_are_too_few_and_311_enough():
    few, enough = (judged("eu-pm10", with_highs(20, 365 - days, np.nan)).loc["yearly"] for days in (309, 311))
    assert (round(100 * few["coverage"], 2), few["verdict"], enough["verdict"]) == (84.66, "uncertain", COMPLIES)
