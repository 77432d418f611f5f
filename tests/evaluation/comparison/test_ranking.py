import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from airkrige.base.errors import InputError
from airkrige.evaluation.comparison.ranking import Resampled, standings


@pytest.fixture(scope="session")
def resampled(network_of):
    """Turn each model's (time, station) losses into its resampled scores."""

    def build(score="crps", seed=0, **losses):
        cells = {name: network_of(np.atleast_2d(loss)).rename(value="crps") for name, loss in losses.items()}
        return Resampled.of([{name: c.assign(squared_error=c["crps"]) for name, c in cells.items()}], score, seed)

    return build


@pytest.mark.parametrize("stations", [2, 3, 10])
def test_balanced_stations_give_the_paired_t_interval(resampled, stations):
    a, b = np.random.default_rng(0).gamma(2, size=(2, 30, stations))
    table = resampled(a=a, b=b).differences()
    low, high = stats.ttest_rel(a.mean(axis=0), b.mean(axis=0)).confidence_interval()
    row = table.loc["a", "b"]
    assert row["difference"] == pytest.approx((a - b).mean())
    assert row["upper"] - row["lower"] == pytest.approx(high - low, rel=0.04)
    assert table.loc[("b", "a"), "upper"] == -row["lower"]


@pytest.mark.parametrize("stations", [3, 8])
def test_equal_models_are_seldom_told_apart_with_few_uneven_stations(resampled, stations):
    rng = np.random.default_rng(1)
    gaps = np.where(np.arange(40)[:, None] < np.linspace(8, 40, stations), 0, np.nan)
    losses = 10 + rng.normal(size=(50, 1, stations)) + rng.normal(size=(50, 40, stations)) + gaps
    assert resampled(**{str(i): loss for i, loss in enumerate(losses)}).differences()["distinct"].mean() < 0.07


def test_the_interval_in_percent_holds_the_true_gap():
    rng, held = np.random.default_rng(2), []
    for _ in range(150):
        level = rng.gamma(8, size=15)
        totals = pd.DataFrame({"a": level, "b": 1.1 * level + rng.normal(size=15)})
        row = Resampled(totals, np.ones(15)).behind("a").loc["b"]
        held.append(row["lower"] <= 10 <= row["upper"])
    assert 0.9 <= np.mean(held) < 1


def test_rmse_is_pooled_before_its_root_is_taken(resampled):
    assert resampled("rmse", a=[1, 17], b=[4, 4]).differences().loc[("a", "b"), "difference"] == pytest.approx(1)


def test_the_seed_fixes_the_interval(resampled):
    first, again, other = (resampled(seed=seed, a=[1, 2, 4, 3], b=[2, 2, 3, 7]).differences() for seed in (3, 3, 4))
    assert first.equals(again) and not first.equals(other)


def test_one_station_gives_no_interval_and_parts_only_models_that_are_far_apart(resampled):
    table = standings(resampled(a=[1], b=[1.2], c=[9]), ["a", "b", "c"], "idw")
    assert table["behind_best_lower"].isna().all() and table["stars"].tolist() == [3, 3, 1]


@pytest.mark.parametrize("stations", [8, 20, 60])
def test_one_wild_station_does_not_hide_a_model_that_is_worse_everywhere(resampled, stations):
    best = np.random.default_rng(0).uniform(4, 6, stations)
    worse = best + np.r_[0.7 * stations, np.full(stations - 1, 0.05)]
    crps = resampled(best=best, worse=worse, idw=worse)
    row = standings(crps, ["best", "worse"], "idw").loc["worse"]
    assert 0 < row["behind_best_lower"] < row["behind_best"] < 20 and row["stars"] == 1
    pairs = crps.differences()
    assert pairs.loc[("best", "worse"), "distinct"] and not pairs.loc[("idw", "worse"), "distinct"]
    assert pairs.loc[("best", "worse"), "upper"] == pytest.approx(-pairs.loc[("worse", "best"), "lower"])


def test_most_stations_do_not_outvote_one_that_reverses_the_pooled_score(resampled):
    assert not resampled(a=[5] * 19 + [7], b=[5.2] * 19 + [5]).differences()["distinct"].any()


def test_stars_are_given_against_the_best_and_not_through_ties(resampled):
    """The noisy model ties with all the others, and so would have chained them together."""
    best = np.array([10, 10.1, 9.9, 10, 10.05])
    losses = {"best": best, "noisy": best + np.array([9, -5, 9, -5, 1]), "near": best * 1.008, "worse": best + 1}
    losses |= {"poor": best + np.array([1.9, 2.1, 1.9, 2.1, 1.8]), "stack": best * 0.98, "idw": best + 2}
    table = standings(resampled(**losses), list(losses)[:5], "idw")
    assert table["stars"].to_dict() == {"best": 3, "noisy": 3, "near": 3, "worse": 2, "poor": 1, "stack": 3, "idw": 1}
    assert table.loc[["best", "near", "stack"], "behind_best"].tolist() == pytest.approx([0, 0.8, -2])
    assert table["p_best"].isna().tolist() == [False] * 5 + [True] * 2


def test_the_chance_of_best_is_the_share_of_resamples_won(resampled):
    # With two stations, b wins only where the second is drawn twice.
    wins = resampled(a=[1, 3], twin=[1, 3], b=[5, 2]).wins(["a", "twin", "b"])
    assert wins.tolist() == pytest.approx([0.375, 0.375, 0.25], abs=0.02)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**31), stations=st.integers(2, 10), noise=st.sampled_from([0.02, 0.2, 1]))
def test_a_row_and_its_copy_get_the_same_stars_and_the_best_gets_three(resampled, seed, stations, noise):
    rng = np.random.default_rng(seed)
    losses = {name: rng.normal(rng.uniform(5, 7), noise, stations) for name in ("a", "b", "c", "idw")}
    table = standings(resampled(**losses, stack=losses["c"]), list("abc"), "idw")
    assert table.loc["stack", "stars"] == table.loc["c", "stars"]
    assert table.loc[table["behind_best"] <= 0, "stars"].min() == 3
    assert table["p_best"].sum() == pytest.approx(1)


def test_only_readings_that_every_model_scored_count(resampled):
    row = resampled(a=[1, 2, np.nan], b=[2, 3, 90]).differences().loc["a", "b"]
    assert (row["difference"], row["resampled"]) == (-1, 2)
    with pytest.raises(InputError, match="every model"):
        resampled(a=[1, np.nan], b=[np.nan, 1])
