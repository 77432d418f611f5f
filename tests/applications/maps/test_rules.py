import numpy as np
import pytest
from grids import small_grid
from hypothesis import given
from hypothesis import strategies as st

import airkrige as ak
from airkrige.applications.maps.figures import make_plan, statistics, verdicts
from airkrige.applications.maps.options import FigureOptions
from airkrige.law.catalogue import get_rule, named_rules

RULES = named_rules()


def test_the_named_limits():
    assert {name: (r.daily_limit, r.allowed_days, r.yearly_limit) for name, r in RULES.items()} == {
        **{"eu-pm10": (50, 35, 40), "eu-pm10-2030": (45, 18, 20)},
        **{"eu-pm2.5": (None, 0, 25), "eu-pm2.5-2030": (25, 18, 10)},
        **{"eu-no2": (None, 0, 40), "eu-no2-2030": (50, 18, 20)},
        **{"eu-o3": (120, 25, None), "eu-o3-2030": (120, 18, None)},
        **{"who-pm10": (45, 3, 15), "who-pm2.5": (15, 3, 5), "who-no2": (25, 3, 10)},
        **{"who-o3": (100, 3, None), "who-so2": (40, 3, None), "who-co": (4, 3, None)},
        **{"eu-so2": (125, 3, None), "eu-so2-2030": (50, 18, 20)},
        **{"us-pm2.5": (35, 7, 9), "us-no2": (100, 7, 53), "us-o3": (70, 3, None)},
    }
    assert get_rule("EU_PM10").percentile == 90.4


def test_a_map_shows_the_objectives_of_its_own_statistic_and_says_which_it_cannot(fit):
    no2 = fit.network.assign_attrs(value_name="NO2", units="ppb")
    means, maxima = (RULES["us-no2"].for_network(no2.assign_attrs(daily=daily)) for daily in ("mean", "max"))
    assert [(each.daily_limit, each.yearly_limit) for each in (means, maxima)] == [(None, 53), (100, None)]
    assert "cannot show the hourly" in means.remark and "mean of 3 years" in maxima.remark


@pytest.mark.parametrize(
    ("rule", "meets", "breaks"), [("eu-pm10", 40.49, 40.5), ("us-pm2.5", 9.049, 9.05), ("who-pm10", 15, 15.001)]
)
def test_a_yearly_mean_is_rounded_as_its_law_says(rule, meets, breaks):
    each = {"period_mean": np.array([meets, breaks]), "days_above": np.zeros(2)}
    assert verdicts(each, make_plan(FigureOptions(rule=rule), "log"))["prob_break"].tolist() == [False, True]


def test_a_named_rule_rounds_each_day_and_says_so_and_a_bare_limit_does_not(fit):
    ruled, half, whole = (
        fit.map(small_grid(), draws=40, **given) for given in ({"rule": "eu-pm10"}, {"limit": 50.5}, {"limit": 50})
    )
    np.testing.assert_allclose(ruled.prob_exceed, half.prob_exceed, rtol=1e-5)
    assert (whole.prob_exceed > ruled.prob_exceed).all()
    assert "only from 40.5" in ruled.notes and "round" not in whole.notes


def test_a_rule_is_refused_for_the_wrong_daily_statistic(fit):
    ozone = fit.network.assign_attrs(value_name="O3")
    with pytest.raises(ak.InputError, match="`daily='max8h'`"):
        RULES["eu-o3"].for_network(ozone)
    assert RULES["eu-o3"].for_network(ozone.assign_attrs(daily="max8h")).daily_limit == 120
    with pytest.raises(ak.InputError, match="judges daily means"):
        RULES["eu-pm10"].for_network(fit.network.assign_attrs(daily="max"))


@given(st.integers(0, 364))
def test_a_rules_percentile_is_its_first_day_too_many(allowed):
    plan = make_plan(FigureOptions(rule=ak.Rule("own", 50, allowed)), "none")
    year = np.random.default_rng(allowed).permutation(365).astype(float)
    assert statistics(year[None, :, None], plan)["percentile"].item() == 364 - allowed


def test_a_rule_from_a_file(tmp_path):
    (path := tmp_path / "who.toml").write_text('daily_limit = 45\nallowed_days = 3\nunits = "ug/m3"')
    assert get_rule(path) == ak.Rule("who", 45, 3, units="ug/m3")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "limits nothing"),
        ("daily_limt = 4", "Did you mean 'daily_limit'"),
        ("daily_limit = '4'", "must be a number"),
        ("daily_limit = 0", "above 0"),
        ("[[objectives]]\nname = 'hourly'", "averaging, statistic and limit"),
        ("daily_limit = 4\nallowed_days = 2.5", "whole number"),
        ("yearly_limit = 4\nallowed_days = 2", "no daily_limit"),
        ("daily_limit: 4", "not TOML"),
    ],
)
def test_bad_rule_files_are_refused(tmp_path, text, message):
    (path := tmp_path / "rule.toml").write_text(text)
    with pytest.raises(ak.InputError, match=f"rule.toml.*{message}"):
        get_rule(path)


def test_units_are_checked_or_said_to_be_assumed():
    rule = RULES["eu-pm10"]
    assert rule.for_readings("PM10", "ug/m3") == rule and rule.assumptions("PM10", "ug/m3") == []
    assert len(rule.assumptions("value", "")) == 2


@pytest.mark.parametrize(
    ("rule", "name", "units", "message"),
    [
        ("eu-pm10", "PM10", "mg/m³", "are in mg/m³"),
        ("eu-no2", "NO2", "ppb", "are in ppb"),
        ("eu-no2", "NO2", "", "`units='µg/m³'`"),
        *(("eu-pm10", name, "µg/m³", "are of") for name in ("Lead in PM10", "PM10-2.5", "Nitrogen dioxide")),
    ],
)
def test_other_pollutants_and_units_are_refused(rule, name, units, message):
    with pytest.raises(ak.InputError, match=message):
        RULES[rule].for_readings(name, units)
