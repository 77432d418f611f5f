import numpy as np
import pandas as pd
import pytest

from airkrige.applications.maps.labels import is_too_narrow
from airkrige.evaluation.comparison.advice import advise, on_reuse, period_candidates
from airkrige.evaluation.scoring.coverage import clearly_fails


@pytest.fixture
def criteria():
    columns = ["kind", "converged", "behind_best", "stars", "all_rmse", "all_period_coverage", "fit_seconds"]
    rows = {
        "slow": ["model", True, 0.0, 3, 9.0, 0.3, 300],
        "quick": ["model", True, 0.8, 3, 9.2, 0.3, 2],
        "lasting": ["model", True, 4.0, 2, 9.5, 0.95, 20],
        "stuck": ["model", False, -5.0, 3, 8.0, 0.95, 1],
        "idw": ["baseline", True, 20.0, 1, 11.0, np.nan, np.nan],
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    table["all_period_crps"] = 2.0
    return table.assign(estimated_seconds=table["fit_seconds"], all_coverage=0.95, all_stations=40, all_period_rmse=4.0)


def advice(criteria, problem="R-hat of theta is 1.2", **gaps):
    """Each model's period CRPS is the best, unless it is given as (percent behind, lower end)."""
    rows = {name: gaps.get(name, (0, 0)) for name in period_candidates(criteria)}
    behind = pd.DataFrame.from_dict(rows, "index", columns=["percent", "lower"]) if rows else None
    return advise(criteria, behind, "µg/m³", "µg/m³", {"stuck": [problem]})


def test_each_question_gets_its_own_model_and_the_cheapest_within_one_percent(criteria):
    found = advice(criteria)
    assert found[:2] == ("quick", "lasting")
    assert found.text.startswith("Use model quick for daily values. It is within 1% of the best, slow (5 minutes")
    assert "holds at 38 of 40 stations, where that of quick holds at 12 of 40" in found.text
    criteria.loc["quick", "behind_best"] = 1.2
    assert advice(criteria).daily == "slow"


def test_one_model_is_named_wherever_it_serves_both(criteria):
    criteria.loc["slow", "all_period_coverage"] = 0.95
    assert advice(criteria, slow=(6, -2))[:2] == ("slow", "slow")
    assert advice(criteria, slow=(6, 2))[:2] == ("quick", "lasting")
    criteria.loc["slow", "all_period_coverage"] = 0.875
    assert advice(criteria, slow=(6, -2))[:2] == ("quick", "lasting")


def test_no_model_is_offered_for_period_figures_if_all_clearly_fail(criteria):
    found = advice(criteria.drop("lasting"))
    assert found[:2] == ("quick", None)
    assert "No model here can be trusted for period figures" in found.text
    assert "period" not in advice(criteria.assign(all_period_coverage=np.nan)).text


@pytest.mark.parametrize(
    ("held", "stations", "fails"), [(8, 11, True), (8, 10, False), (23, 30, True), (306, 340, False), (0, 1, False)]
)
def test_failure_needs_enough_stations_to_be_clear(held, stations, fails):
    """The advice never offers a model whose map would then warn of its intervals."""
    assert clearly_fails(held / stations, stations) == fails
    assert is_too_narrow({"period_coverage": held / stations, "period_stations": stations}) == fails


def test_advice_owns_up_to_a_better_baseline_low_coverage_and_no_convergence(criteria):
    criteria.loc["idw", "all_rmse"], criteria.loc["quick", "all_coverage"] = 8.5, 0.8
    text = advice(criteria).text
    assert "error of only 8.5" in text and "only 80%" in text
    found = advice(criteria.assign(converged=False))
    assert found[:2] == (None, None) and "none can be recommended" in found.text


def test_a_spent_budget_is_cured_by_more_time_and_not_by_the_slowest_sampler(criteria):
    text = advice(criteria.assign(converged=False), "in fold 2, the budget ran out").text
    assert "larger `budget`" in text and "nuts" not in text


@pytest.mark.parametrize("score", ["all_period_rmse", "all_period_crps"])
def test_intervals_that_hold_by_being_huge_earn_no_advice(criteria, score):
    criteria.loc["lasting", score] = 30
    found = advice(criteria)
    assert found[:2] == ("quick", None) and "of lasting hold only because they are wide" in found.text


def test_a_lead_from_reused_parameters_is_set_beside_the_validation_stations(criteria):
    criteria = criteria.assign(stations=12, left_out_crps=5.0)
    criteria = criteria.assign(crps=[5.5, 5, 6, 4, 7], rmse=[10.1, 9.5, 11, 8, 12])
    differences = pd.DataFrame({"distinct": False}, pd.MultiIndex.from_tuples([("crps", "slow", "quick")]))
    text = on_reuse(criteria, differences, "slow")
    assert "no refit" in text and "`folds=6`" in text
    assert "10.0% above that of quick, which is no clear difference, and its typical error is 10.1 against 9.5" in text
    assert "validation" not in on_reuse(criteria.assign(left_out_crps=np.nan), differences, "slow")
    assert not on_reuse(criteria.loc[["slow", "stuck", "idw"]], differences, "slow")
