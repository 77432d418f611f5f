import numpy as np
import pytest
from scipy import stats

from airkrige.evaluation.scoring.periods import period_table, pooled_periods
from airkrige.evaluation.validation.predicting import period_means


def test_figures_are_over_the_steps_that_have_readings(predicted):
    prediction, held_out = predicted(components=1)
    held_out["value"][:8, 0] = held_out["value"][:, 2] = np.nan
    observed, draws = held_out["value"].values, np.random.default_rng(0).gamma(50, size=(30, 20, 3))
    table = period_table(prediction, observed, means := period_means(draws, observed), limit=55)
    assert table["n"].to_dict() == {"s0": 12, "s1": 20}
    own, row = prediction.isel(time=slice(8, None), station=0), table.loc["s0"]
    np.testing.assert_allclose(means[:, 0], draws[:, 8:, 0].mean(axis=1))
    assert [row["observed"], row["mean"]] == pytest.approx([observed[8:, 0].mean(), float(own["mean"].mean())])
    assert row["observed_days_above"] == (observed[8:, 0] > 55).sum()
    assert row["days_above"] == pytest.approx(stats.norm.sf(np.log(55), own.transformed_mean, own.transformed_sd).sum())
    pairs = np.abs(means[:, 0, None] - means[:, 0]).sum() / (30 * 29)
    assert row["crps"] == pytest.approx(np.abs(means[:, 0] - row["observed"]).mean() - pairs / 2)


def test_calibrated_draws_cover_95_percent_and_no_draws_give_no_interval(predicted):
    prediction, _ = predicted(times=1, stations=4000, components=1)
    observed, *draws = np.random.default_rng(0).normal(size=(81, 4000))
    scores = pooled_periods(period_table(prediction, observed[None], np.array(draws), limit=0))
    assert scores["period_coverage"] == pytest.approx(0.95, abs=0.012)
    assert scores["period_crps"] == pytest.approx(1 / np.sqrt(np.pi), rel=0.03)
    without = pooled_periods(period_table(prediction, observed[None], None, limit=0))
    assert np.isnan(without["period_coverage"]) and without["period_rmse"] == scores["period_rmse"]
