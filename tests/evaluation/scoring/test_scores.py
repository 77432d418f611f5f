import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy import stats

from airkrige.base.errors import DataWarning, InputError
from airkrige.evaluation.scoring.scores import SCORES, pointwise, pooled, score

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("scale", ["concentration", "transformed"])
def test_station_scores_follow_the_papers_formulas(predicted, scale):
    prediction, held_out = predicted(stations=6)
    held_out["value"][:4, 1] = np.nan
    table = score(prediction, held_out, scale=scale)
    assert [table.index.name, *table.columns] == ["station", "n", *SCORES]
    assert table["nmbf"].min() < 0 < table["nmbf"].max()
    for station, row in table.iterrows():
        at = prediction.assign(z=held_out["value"]).sel(station=station).dropna("time")
        z, guess = (at["z"], at["mean"]) if scale == "concentration" else (np.log(at["z"]), at["transformed_mean"])
        k, s = np.exp(-abs(np.log(guess / z))), z / z.mean()
        expected = {
            "n": len(z),
            "rmse": np.sqrt(((guess - z) ** 2).mean()),
            "correlation": stats.pearsonr(z.values, guess.values).statistic,
            "nmbf": guess.sum() / z.sum() - 1 if guess.mean() >= z.mean() else 1 - z.sum() / guess.sum(),
            "wnnr": (s**2 * (1 - k) ** 2).sum() / (s * k).sum(),
            "nnr": ((1 - k) ** 2).sum() / k.sum(),
            "coverage": ((at["lower"] <= at["z"]) & (at["z"] <= at["upper"])).mean(),
        }
        np.testing.assert_allclose(row[list(expected)], [float(value) for value in expected.values()])


def test_pointwise_scores_match_outside_oracles(predicted):
    prediction, held_out = predicted(times=60, components=1)
    y, m, s = held_out["value"].values, prediction["transformed_mean"].values, prediction["transformed_sd"].values
    for scale, z, law, crps in (
        ("concentration", y, stats.lognorm(s, scale=np.exp(m)), scoringrules.crps_lognormal),
        ("transformed", np.log(y), stats.norm(m, s), scoringrules.crps_normal),
    ):
        cells = pointwise(prediction, held_out, scale=scale)
        np.testing.assert_allclose(cells["log_score"], -law.logpdf(z))
        np.testing.assert_allclose(cells["pit"], law.cdf(z))
        np.testing.assert_allclose(cells["crps"], crps(z, m, s), rtol=1e-6)
        expected = scoringrules.interval_score(z, *law.interval(0.95), 0.05)
        np.testing.assert_allclose(cells["interval_score"], expected)
        assert not cells["covered"].all()


@pytest.mark.parametrize("transform", ["log", "sqrt", "none"])
def test_readings_drawn_from_the_prediction_are_calibrated(predicted, transform):
    cells = pointwise(*predicted(times=1000, transform=transform))
    assert stats.kstest(cells["pit"].values.ravel(), "uniform").pvalue > 0.01
    assert pooled(cells)["coverage"] == pytest.approx(0.95, abs=0.012)


def test_pooled_scores_weigh_each_reading_alike(predicted):
    prediction, held_out = predicted()
    held_out["value"][:15, 0] = np.nan
    table, total = score(prediction, held_out), pooled(pointwise(prediction, held_out))
    assert total["n"] == 45
    assert total["crps"] == pytest.approx(np.average(table["crps"], weights=table["n"]))
    assert total["rmse"] ** 2 == pytest.approx(np.average(table["rmse"] ** 2, weights=table["n"]))


def test_cells_are_matched_by_label(predicted):
    prediction, held_out = predicted()
    held_out = held_out.isel(station=[2, 0], time=slice(3, None))
    shuffled = prediction.isel(station=[1, 2, 0], time=slice(None, None, -1)).transpose()
    pd.testing.assert_frame_equal(score(shuffled, held_out), score(prediction, held_out))
    assert list(score(shuffled, held_out).index) == ["s2", "s0"]


def test_mismatched_labels_are_refused(predicted):
    prediction, held_out = predicted()
    for wrong, message in (
        (prediction.isel(station=[0, 1]), "no station 's2'"),
        (prediction.isel(time=slice(1, None)), "no time '2020-01-01'"),
        (prediction.isel(station=[0, 1, 2, 2]), "repeats station 's2'"),
        (held_out, "as predict returns it"),
    ):
        with pytest.raises(InputError, match=message):
            score(wrong, held_out)
    with pytest.raises(InputError, match="`value`"):
        score(held_out, prediction)
    with pytest.raises(InputError, match="`scale` must be"):
        score(prediction, held_out, scale="log")


def test_a_time_with_no_reading_needs_no_prediction(predicted):
    prediction, held_out = predicted()
    held_out["value"][0] = np.nan
    assert (score(prediction.isel(time=slice(1, None)), held_out)["n"] == 19).all()


def test_stations_with_no_reading_or_one(predicted):
    prediction, held_out = predicted()
    held_out["value"][:, 0] = held_out["value"][1:, 1] = np.nan
    table = score(prediction, held_out)
    assert table["n"].tolist() == [0, 1, 20]
    assert table.isna().sum(axis=1).tolist() == [len(SCORES), 1, 0]


def test_unpredicted_readings_are_counted(predicted):
    prediction, held_out = predicted()
    prediction["component_mean"][:, :2, 1] = np.nan
    with pytest.warns(DataWarning, match=r"2 of 60 .*'s1'.* no prediction"):
        assert score(prediction, held_out)["n"].tolist() == [20, 18, 20]


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_a_zero_keeps_every_score_but_the_log_score(predicted, transform):
    prediction, held_out = predicted(transform=transform)
    held_out["value"][0, 0] = 0
    with pytest.warns(DataWarning, match="1 of 60 .* no log score"):
        cells, table = pointwise(prediction, held_out), score(prediction, held_out)
    assert [name for name in cells if cells[name][0, 0].isnull()] == ["log_score"]
    assert table.notna().all(axis=None)
    assert table["n"].tolist() == [20, 20, 20]


def test_a_zero_is_left_out_on_the_log_scale(predicted):
    prediction, held_out = predicted()
    held_out["value"][0, 0] = 0
    with pytest.warns(DataWarning, match="1 of 60 .* no log, and are not scored"):
        assert score(prediction, held_out, scale="transformed")["n"].tolist() == [19, 20, 20]


def test_ratios_of_negative_values_are_nan(predicted):
    prediction, held_out = predicted(transform="none")
    held_out["value"][0, 2] = -1
    with pytest.warns(DataWarning, match="NaN at 's2'"):
        table = score(prediction, held_out)
    assert list(table.columns[table.loc["s2"].isna()]) == ["nmbf", "wnnr", "nnr"]
