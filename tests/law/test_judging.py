"""Verdicts from readings alone."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from readings import judged, measured, with_highs

import airkrige as ak
from airkrige.data.coordinates.clock import Clock
from airkrige.law.catalogue import get_rule, named_rules
from airkrige.law.days import calendar, days_for
from airkrige.law.indicators import average_exposure, ozone_sums
from airkrige.law.judging import judge
from airkrige.law.sites import as_sites

EXCEEDS, COMPLIES, UNCERTAIN = "exceeds (measured)", "complies (measured)", "uncertain"
THREE = {"start": "2021-01-01"}


def row(rule, name, *readings, **options):
    return judged(rule, *readings, **options).loc[name, ["value", "verdict"]].tolist()


def gappy_hours(seed, days, level=60, gaps=0.2):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(24 * days) < gaps, np.nan, rng.gamma(4, level / 4, 24 * days).round(1))


@pytest.mark.parametrize("seed", range(3))
def test_days_from_hours_match_plain_loops(seed):
    hours = gappy_hours(seed, 40, 70, 0.22)
    found, padded = measured(hours, hourly=True), np.r_[np.full(7, np.nan), hours, np.full(7, np.nan)]

    def seen(values):
        return [value for value in values if not np.isnan(value)]

    def eu_ozone(day):
        windows = [seen(padded[24 * day + hour : 24 * day + hour + 8]) for hour in range(24)]
        means = [np.mean(each) for each in windows if len(each) >= 6]
        return max(means) if len(means) >= 18 else np.nan

    def us_ozone(day):
        windows = [np.floor(seen(padded[24 * day + hour + 7 : 24 * day + hour + 15])) for hour in range(7, 24)]
        means = [
            sum(each) / (len(each) if len(each) >= 6 else 8)
            for each in windows
            if len(each) >= 6 or sum(each) / 8 >= 71
        ]
        return max(means) if len(means) >= 13 or max(means, default=0) >= 71 else np.nan

    def mean(day):
        return np.mean(own) if len(own := seen(hours[24 * day : 24 * day + 24])) >= 18 else np.nan

    for rule, slow in (("eu-o3", eu_ozone), ("us-o3", us_ozone), ("eu-pm10", mean)):
        days = days_for(get_rule(rule).daily, found, "low", calendar(found))
        np.testing.assert_allclose(days.value[:40, 0], [slow(day) for day in range(40)], err_msg=rule)


@pytest.mark.parametrize(
    ("rule", "high", "allowed"), [("eu-no2", 201, 18), ("eu-no2-2030", 201, 3), ("eu-so2", 351, 24)]
)
def test_hours_are_counted_and_too_many_exceed_whatever_the_coverage(rule, high, allowed):
    assert row(rule, "hourly", with_highs(10, allowed, high, 8760), hourly=True) == [allowed, COMPLIES]
    assert row(rule, "hourly", with_highs(10, allowed + 1, high, 500), hourly=True) == [allowed + 1, EXCEEDS]
    assert row(rule, "hourly", with_highs(10, allowed, high, 500), hourly=True) == [allowed, UNCERTAIN]


def test_daily_values_judge_hours_only_as_far_as_their_maxima_show():
    assert judged("eu-no2", np.full(365, 20)).loc["hourly", "remark"] == "it needs hourly readings"
    found = [judged("eu-no2", with_highs(90, count, 210), daily="max")["verdict"].tolist() for count in (0, 1, 19)]
    assert found == [[verdict, "not judged"] for verdict in (COMPLIES, UNCERTAIN, EXCEEDS)]


def test_daily_means_above_the_hourly_limit_prove_as_many_hours():
    found = [row("eu-no2", "hourly", with_highs(20, count, 250)) for count in (18, 19)]
    assert [verdict for _, verdict in found] == ["not judged", EXCEEDS]


def test_a_rule_of_hours_alone_refuses_daily_values():
    rule = ak.Rule("own", objectives=[{"name": "hourly", "averaging": "hour", "statistic": "count", "limit": 9}])
    with pytest.raises(ak.InputError, match="these are daily means"):
        judged(rule, np.full(365, 5))


def test_a_years_mean_and_coverage_count_the_hours_of_short_days():
    hours = np.full((365, 24), 39.0)
    hours[:20, :12], hours[:20, 12:] = 150, np.nan
    found = judged("eu-no2", hours.ravel(), hourly=True).loc["yearly"]
    assert found[["value", "coverage", "verdict"]].tolist() == [
        pytest.approx(np.nanmean(hours)),
        pytest.approx(8520 / 8760),
        EXCEEDS,
    ]


def test_a_verdict_holds_for_every_value_within_the_bounds():
    above = with_highs(18, 12, 1000), with_highs(18, 12, np.inf)
    assert judged("eu-pm10", *above)["verdict"].tolist() == [COMPLIES, EXCEEDS]
    assert row("eu-pm10", "yearly", with_highs(18, 1, 1000), with_highs(18, 1, np.inf))[1] == UNCERTAIN
    below = np.zeros(365), np.full(365, 10)
    assert [row(ak.Rule("own", yearly_limit=limit), "yearly", *below)[1] for limit in (4, 6, 10)] == [
        UNCERTAIN,
        UNCERTAIN,
        COMPLIES,
    ]


@pytest.mark.parametrize(
    ("counts", "expected"),
    [((5, 5, 35), [15, COMPLIES]), ((40, 40, 5), [85 / 3, EXCEEDS]), ((25, 25, 26), [76 / 3, COMPLIES])],
)
def test_ozone_is_judged_on_the_mean_of_three_years(counts, expected):
    days = np.concatenate([with_highs(60, count, 130) for count in counts])
    assert row("eu-o3", "daily", days, daily="max8h", **THREE) == expected


def test_an_ozone_year_needs_both_halves_and_an_unfinished_one_has_no_early_verdict():
    days = np.concatenate([with_highs(60, count, 130) for count in (30, 0, 30)])
    days[365 + 181 : 365 + 217] = np.nan
    assert row("eu-o3", "daily", days, daily="max8h", **THREE) == [30, EXCEEDS]
    assert row("eu-o3", "daily", days[365:730], daily="max8h")[1] == UNCERTAIN
    for count, verdict in ((30, UNCERTAIN), (0, UNCERTAIN), (45, EXCEEDS)):
        begun = np.r_[with_highs(60, count, 130), with_highs(60, count, 130), np.full(60, 60)]
        assert row("eu-o3", "daily", begun, daily="max8h", **THREE)[1] == verdict


def test_us_particles_need_three_years_and_weigh_quarters_alike():
    assert row("us-pm2.5", "yearly", np.repeat([13, 13, 6], 365), **THREE) == [10.7, EXCEEDS]
    assert row("us-pm2.5", "yearly", np.full(365, 6))[1] == UNCERTAIN
    dates = pd.date_range("2021-01-01", "2023-12-31")
    sparse_winters = np.where(dates.quarter > 1, 6, np.where(np.arange(1095) % 6, np.nan, 20))
    assert row("us-pm2.5", "yearly", sparse_winters, **THREE) == [9.5, EXCEEDS]


@pytest.mark.parametrize(("every", "highs"), [(1, 8), (3, 3), (6, 2), (12, 1)])
def test_the_us_percentile_follows_the_samplers_schedule(every, highs):
    for count, expected in ((highs, [45, EXCEEDS]), (highs - 1, [6, COMPLIES])):
        days = np.full((3, 365), np.nan)
        days[:, ::every] = with_highs(6, count, 45, len(days[0, ::every]))
        assert row("us-pm2.5", "daily", days.ravel(), **THREE) == expected


def test_a_us_quarter_that_is_half_full_is_tried_with_its_highest_value():
    def verdict(missing, highest):
        days = np.full(1095, 6.0)
        days[5], days[365 : 365 + missing] = highest, np.nan
        return row("us-pm2.5", "yearly", days, **THREE)[1]

    assert [verdict(40, 30), verdict(40, 120), verdict(50, 7)] == [COMPLIES, UNCERTAIN, UNCERTAIN]


@pytest.mark.parametrize(("units", "scale"), [("ppb", 1), ("ppm", 1000)])
def test_us_ozone_is_the_truncated_mean_of_fourth_highest_days(units, scale):
    for fourth, value, verdict in (((70, 71, 71), 70, COMPLIES), ((71, 71, 71), 71, EXCEEDS)):
        days = np.concatenate([with_highs(40, 4, each) for each in fourth]) / scale
        assert row("us-o3", "daily", days, daily="max8h", units=units, **THREE) == [value / scale, verdict]


def test_us_ozone_complies_only_if_it_covers_the_season_whatever_that_is():
    months = pd.date_range("2021-01-01", "2023-12-31").month
    for level, unnamed, named in ((60, UNCERTAIN, COMPLIES), (80, EXCEEDS, EXCEEDS)):
        days = np.where((months >= 4) & (months <= 9), level, np.nan)
        verdicts = [
            row(f"us-o3{end}", "daily", days, daily="max8h", **THREE)[1] for end in ("", "-mar-oct", "-apr-sep")
        ]
        assert verdicts == [unnamed, unnamed, named]


def test_a_rule_is_a_future_one_until_its_year():
    rules = ak.Rule("own", yearly_limit=9, applies_from=2030), get_rule("eu-o3-2030"), ak.Rule("a-2030", yearly_limit=9)
    assert [rule.in_year(2029).standing for rule in rules] == ["future limit", "future target", "limit"]
    assert [rule.in_year(2030).standing for rule in rules] == ["limit", "target", "limit"]


def test_eu_pm10_that_is_sampled_on_a_schedule_is_judged_by_its_percentile():
    days = np.full(365, np.nan)
    days[::3] = with_highs(20, 13, 60, 122)
    assert row("eu-pm10", "daily", days) == [60, EXCEEDS]
    assert row("eu-pm10", "yearly", days)[1] == UNCERTAIN


def test_a_schedule_hides_no_days_above_the_limit():
    thin_winter = np.full(365, 20.0)
    thin_winter[:90] = np.nan
    thin_winter[:90:3] = with_highs(20, 20, 60, 30)
    assert row("eu-pm10", "daily", thin_winter) == [20, UNCERTAIN]
    stopped = np.full(365, np.nan)
    stopped[:150:3] = 60
    assert row("eu-pm10", "daily", stopped) == [50, EXCEEDS]
    thin = np.full(365, np.nan)
    thin[::3] = np.where(np.arange(122) % 4, 60, np.nan)
    assert row("eu-pm10", "daily", thin) == [60, EXCEEDS]


def test_an_indicative_instrument_has_figures_and_no_verdict():
    assert row("eu-pm10", "yearly", np.full(365, 60), indicative=True) == [60, "not judged"]


@settings(max_examples=25)
@given(
    st.sampled_from(sorted(named_rules())),
    st.integers(0, 10**6),
    st.sampled_from([0.02, 0.14, 0.3]),
    st.floats(0.2, 0.9),
)
def test_raising_readings_never_improves_a_verdict(name, seed, gaps, share):
    rule, rng = named_rules()[name], np.random.default_rng(seed)
    hours = gappy_hours(seed, 1095, share * min(each.limit for each in rule.objectives) * 1.3, gaps)
    raised = hours + rng.exponential(2 * rule.objectives[0].limit, len(hours)) * (
        rng.random(len(hours)) < rng.random() / 20
    )
    found = judge(measured(np.c_[hours, raised], hourly=True, **THREE), rule)
    before, after = (found["verdict"][found["station"] == station].to_numpy() for station in ("S0", "S1"))
    assert (after[before == EXCEEDS] == EXCEEDS).all() and not ((after == COMPLIES) & (before == EXCEEDS)).any()


def test_aot40_keeps_central_european_time_and_somo35_is_scaled_up():
    hours = np.full((365, 24), 60.0)
    hours[:, 7] = 90
    found, rule = measured(hours.ravel(), hourly=True, units="µg/m³"), get_rule("eu-o3")
    sums = [
        ozone_sums(found, rule, Clock(offsets, None)).set_index("objective")["value"]
        for offsets in ({}, {"1970-01-01": 0})
    ]
    assert [each["aot40"] for each in sums] == [0, 920]
    days = measured(with_highs(80, 30, np.nan), daily="max8h", units="µg/m³")
    assert ozone_sums(days, rule, Clock({}, None))[["objective", "value"]].values.tolist() == [
        ["somo35", pytest.approx(3650)]
    ]


def test_the_average_exposure_is_of_urban_background_stations_then_of_three_years():
    days = np.repeat([[10, 20, 90, 1], [12, 20, 90, 1], [15, 20.4, 90, 1]], 365, 0)
    days[:100, 1] = np.nan
    classes = {"kind": ["background", "background", "traffic", "background"], "area": ["urban"] * 3 + ["rural"]}
    found = measured(days, units="µg/m³", **THREE, **classes)
    within = pd.DataFrame({"all": True, "country": [False, False, False, True]}, found.stations.index)
    exposure = average_exposure(found, get_rule("eu-pm2.5"), 2023, within)
    assert exposure["all"] == 14.6 and np.isnan(exposure["country"])
    assert average_exposure(found, get_rule("eu-pm2.5"), 2022, within) is None


def test_a_station_that_follows_another_continues_its_year_and_a_twin_does_not():
    days = np.repeat(with_highs(20, 40, 60)[:, None], 4, 1)
    days[185:, 0] = days[:180, 1] = np.nan
    found = measured(days, x=[0, 0.02, 5, 5])
    sites, earlier = as_sites(found)
    assert earlier == {"S1": ["S0"]} and list(sites.stations.index) == ["S1", "S2", "S3"]
    assert judge(sites, get_rule("eu-pm10")).loc[0, ["value", "coverage", "verdict"]].tolist() == [40, 1, EXCEEDS]
    assert as_sites(replace(found, stations=found.stations.assign(x=[0, 0.3, 5, 5])))[1] == {}
