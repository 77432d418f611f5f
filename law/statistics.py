"""The statistics of a period's values, whether they were measured or drawn from a model."""

import math

import numpy as np

from airkrige.law.rules import Rule


def rank(percentile: float, count: int, next_rank: bool = False) -> int:
    """Return the index of a percentile among `count` values in rising order.

    The EEA takes the rank nearest to p × N, with halves going up. US law takes the next one above it.
    """
    position = round(percentile * count / 100, 9)
    return min(max(math.floor(position) if next_rank else math.floor(position + 0.5) - 1, 0), count - 1)


def weighted_mean(value: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the mean along axis 0, or NaN where nothing has weight."""
    total = weight.sum(0)
    return (np.where(weight > 0, value, 0) * weight).sum(0) / np.where(total > 0, total, np.nan)


def within_bounds(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the one figure that is shown for a range: its middle, or its low end if it has no high one."""
    return np.where(np.isinf(high), low, (low + high) / 2)


def period_statistics(values: np.ndarray, threshold: float | None, index: int) -> dict[str, np.ndarray]:
    """Reduce (..., time, place) to `period_mean`, the `percentile` at an `index`, and `days_above` a threshold."""
    ordered = np.sort(values.mT)
    with np.errstate(over="ignore", invalid="ignore"):
        found = {"period_mean": ordered.mean(-1), "percentile": ordered[..., index]}
    return found if threshold is None else found | {"days_above": (ordered > threshold).sum(-1)}


def breaches(statistics: dict[str, np.ndarray], rule: Rule) -> dict[str, np.ndarray]:
    """Return where a year's `period_statistics` break the rule's "daily" and "yearly" limits."""
    found = {"daily": statistics["days_above"] > rule.daily.allowed} if rule.daily else {}
    return found | ({"yearly": statistics["period_mean"] > rule.yearly.threshold} if rule.yearly else {})
