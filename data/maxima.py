"""A day's highest hour or 8-hour mean, by the rules of Directive 2008/50/EC, Annex VII."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

WIDTHS = {"max": 1, "max8h": 8}


def running_sums(hours: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum and the number of the readings in the window that ends with each hour. Hours are on axis 0."""
    padded = np.concatenate([np.full((width - 1, *hours.shape[1:]), np.nan), hours])
    seen = ~np.isnan(padded)
    total, count = (sliding_window_view(each, width, 0).sum(-1) for each in (np.where(seen, padded, 0), seen))
    return total, count


def daily_maxima(hours: np.ndarray, days: np.ndarray, statistic: str, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct `days`, which label successive `hours`, and the highest mean of each or NaN.

    A window belongs to the day on which it ends, so a day's first runs from 17:00 on the day before to 01:00. A window
    needs `share` of its hours, and a day that share of its 24 windows.
    """
    total, count = running_sums(hours, WIDTHS[statistic])
    means = total / np.where(count >= max(1, share * WIDTHS[statistic] - 1e-9), count, np.nan)
    distinct, first = np.unique(days, return_index=True)
    enough = np.add.reduceat(~np.isnan(means), first, dtype=int) >= share * 24 - 1e-9
    return distinct, np.where(enough, np.fmax.reduceat(means, first), np.nan)
