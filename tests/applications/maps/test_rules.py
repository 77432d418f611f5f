import numpy as np
import pytest
from grids import small_grid
from hypothesis import given
from hypothesis import strategies as st

import airkrige as ak
from airkrige.applications.maps.figures import make_plan, statistics, verdicts
from airkrige.applications.maps.options import FigureOptions
from airkrige.law.rules import RULES, get_rule


def test_the_named_limits():
    assert {name: (r.daily_limit, r.allowed_days, r.yearly_limit) for name, r in RULES.items()} == {
        **{"eu-pm10": (50, 35, 40), "eu-pm10-2030": (45, 18, 20)},
        **{"eu-pm2.5": (None, 0, 25), "eu-pm2.5-2030": (25, 18, 10)},
        **{"eu-no2": (None, 0, 40), "eu-no2-2030": (50, 18, 20)},
        **{"eu-o3": (120, 25, None), "eu-o3-2030": (120, 18, None)},
        **{"who-pm10": (45, 3, 15), "who-pm2.5": (15, 3, 5), "who-no2": (25, 3, 10)},
        **{"who-o3": (100, 3, None), "who-so2": (40, 3, None), "who-co": (4, 3, None)},
        "us-pm2.5": (35, 7, 9),
    }
    assert get_rule("EU_PM10").percentile == 90.4
    assert "three years" in RULES["us-pm2.5"].notes()[-1] and "18 hours" in RULES["eu-no2"].notes()[-1]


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
        RULES["eu-o3"].check(ozone)
    assert RULES["eu-o3"].check(ozone.assign_attrs(daily="max8h")) == []
    with pytest.raises(ak.InputError, match="judges daily means"):
        RULES["eu-pm10"].check(fit.network.assign_attrs(daily="max"))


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
        ("daily_limit = '4'", "number above 0"),
        ("daily_limit = 4\nallowed_days = 2.5", "whole number"),
        ("yearly_limit = 4\nallowed_days = 2", "no daily_limit"),
        ("daily_limit: 4", "not TOML"),
    ],
)
def test_bad_rule_files_are_refused(tmp_path, text, message):
    (path := tmp_path / "rule.toml").write_text(text)
    with pytest.raises(ak.InputError, match=f"rule.toml.*{message}"):
        get_rule(path)


def test_units_are_checked_or_said_to_be_assumed(fit):
    rule = RULES["eu-pm10"]
    assert rule.check(fit.network.assign_attrs(units="ug/m3")) == []
    assert len(rule.check(fit.network.assign_attrs(units="", value_name="value"))) == 2
    with pytest.raises(ak.InputError, match="the fit is for mg/m³"):
        rule.check(fit.network.assign_attrs(units="mg/m³"))
