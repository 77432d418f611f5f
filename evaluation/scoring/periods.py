"""Scores of a station's figures over the whole period: its mean, and its count of readings above a limit."""

import os

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.checking import checked
from airkrige.base.errors import InputError
from airkrige.inference.prediction.distribution import LEVEL, Distribution
from airkrige.law.catalogue import get_rule
from airkrige.law.rules import Rule
from airkrige.law.statistics import weighted_mean

PERIOD_SCORES = ("period_rmse", "period_coverage", "period_crps", "days_above_rmse")


def choose_limit(network: xr.Dataset, limit: float | None, rule: Rule | str | os.PathLike[str] | None) -> float | None:
    """Return the value above which days count: `limit`, or the highest value that the rule rounds down to its limit."""
    limit = checked("limit", limit, float | None)
    if rule is None:
        return limit
    rule = get_rule(rule).for_network(network)
    if rule.daily_limit is not None and limit not in (None, rule.daily_limit):
        raise InputError(f"Rule {rule.name!r} has the daily limit {rule.daily_limit:g}. Leave out `limit={limit:g}`.")
    return rule.daily.threshold if rule.daily else limit


def period_table(
    prediction: xr.Dataset, observed: np.ndarray, draws: np.ndarray | None, limit: float | None = None
) -> pd.DataFrame:
    """Return each station's figures over its `n` steps that have both a reading and a prediction.

    `observed` is (time, station), and `draws` is (draw, station): means over those steps, of draws that are joint in
    time. They give the 95% interval `lower` to `upper`, `covered` and `crps`, which are NaN without them. The
    predicted `mean` and `days_above` are expectations, which need no draws. A station with no such step has no row.
    """
    scored = np.isfinite(observed + prediction["mean"].values)
    kept = scored.any(axis=0)
    table = pd.DataFrame({"n": scored.sum(axis=0)[kept]}, prediction.indexes["station"][kept])

    def total(values: np.ndarray) -> np.ndarray:
        return np.where(scored, values, 0).sum(axis=0)[kept]

    table["observed"], table["mean"] = (
        weighted_mean(each, scored)[kept] for each in (observed, prediction["mean"].values)
    )
    table[["lower", "upper", "covered", "crps"]] = np.nan
    if draws is not None:
        ordered, truth, tail = np.sort(draws[:, kept], axis=0), table["observed"].to_numpy(), (1 - LEVEL) / 2
        # With these plotting positions, one more draw falls inside with just the stated probability.
        lower, upper = np.quantile(ordered, [tail, 1 - tail], axis=0, method="weibull")
        count = len(ordered)
        half_spread = (2 * np.arange(count) - count + 1) @ ordered / (count * (count - 1))
        table["lower"], table["upper"], table["covered"] = lower, upper, 1.0 * ((lower <= truth) & (truth <= upper))
        table["crps"] = np.abs(ordered - truth).mean(axis=0) - half_spread
    if limit is not None:
        table["observed_days_above"] = total(observed > limit)
        table["days_above"] = total(1 - Distribution.of(prediction).cdf(limit))
    return table


def pooled_periods(table: pd.DataFrame) -> dict[str, float]:
    """Reduce the result of `period_table` to `PERIOD_SCORES`. Every station counts the same."""
    errors = table["mean"] - table["observed"], table["days_above"] - table["observed_days_above"]
    mean_error, days_error = (np.sqrt((error**2).mean()) for error in errors)
    figures = mean_error, table["covered"].mean(), table["crps"].mean(), days_error
    return dict(zip(PERIOD_SCORES, figures, strict=True))
