"""A check of whether the residuals' correlation is a function of distance times a function of lag."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from airkrige.base.errors import InputError
from airkrige.evaluation.exploration.empirical import correlation_of_sums, distance_classes, lagged_sums

MIN_TIMES = 30
# Far enough to reach the next reading of a network that samples every sixth day, or once a week.
_LONGEST_FIRST_LAG = 7
_RESAMPLES = 500


@dataclass(frozen=True)
class Separability:
    """How far the correlation C(distance, lag) between different stations departs from a product.

    `excess` is C(far, lag) − C(far, 0) × C(near, lag) / C(near, 0), where near and far are the nearest and farthest
    thirds of the pairs of stations, the latter `far_km` apart on average. It is 0 under any separable covariance,
    whatever the measurement noise, and above 0 if wide patterns outlast local ones. `lower` and `upper` bound it with
    95% confidence. It is one contrast at one lag: it can show that separability fails, but never that it holds.
    """

    excess: float
    lower: float
    upper: float
    lag: int
    far_km: float

    @property
    def rejected(self) -> bool:
        """Whether the interval excludes zero."""
        return self.lower > 0 or self.upper < 0

    def __str__(self) -> str:
        return f"{self.excess:+.3f} (95% interval {self.lower:+.3f} to {self.upper:+.3f})".replace("-", "−")


def standardised(residuals: xr.DataArray) -> xr.DataArray:
    """Give each station mean 0 and variance 1, so that lasting differences between stations play no part."""
    table = residuals.to_pandas()
    spread = table.std()
    return residuals.copy(data=((table - table.mean()) / spread.where(spread > 1e-10 * spread.max())).to_numpy())


def separability(residuals: xr.DataArray, *, seed: int | None = 0) -> Separability:
    """Measure the departure from separability at the shortest lag that has enough readings.

    The interval is Student's t on the standard error from a circular bootstrap of blocks of about √T times, which
    keeps the dependence between stations and between neighbouring times.
    """
    residuals = standardised(residuals)
    stations, times = (int(residuals.notnull().any(dim).sum()) for dim in ("time", "station"))
    if stations < 3 or times < MIN_TIMES:
        raise InputError(
            f"The check needs 3 stations and {MIN_TIMES} times with readings, and there are "
            f"{stations} and {times}. Give more data."
        )
    apart, masks = distance_classes(residuals, 3)
    if apart[-1] - apart[0] <= 0.01 * apart[-1]:
        raise InputError("All stations are equally far apart, so near cannot be set against far. Add stations.")
    same_time = lagged_sums(residuals.values, masks[[0, -1]], 0)
    for lag in range(1, _LONGEST_FIRST_LAG + 1):
        lagged = lagged_sums(residuals.values, masks[[0, -1]], lag)
        if (np.count_nonzero(lagged[3], axis=-1) >= MIN_TIMES / 2).all():
            break
    else:
        raise InputError("Too few readings follow one another to measure a lag. Use a longer time step.")

    used = np.flatnonzero(residuals.notnull().any("station"))
    block = round(times**0.5)
    starts = np.random.default_rng(seed).integers(times, size=(_RESAMPLES, times // block + 1, 1))
    resamples = used[(starts + np.arange(block)).reshape(_RESAMPLES, -1)[:, :times] % times]
    # The first row takes each time once, and so gives the estimate itself.
    taken = np.array([np.bincount(rows, minlength=len(residuals)) for rows in (used, *resamples)], dtype=float)
    (near, far), (near_later, far_later) = (correlation_of_sums(sums @ taken.T) for sums in (same_time, lagged))
    if not np.mean(near > 0.05) >= 0.975:
        raise InputError("Even the nearest stations are not clearly correlated, so there is nothing to separate.")
    excess = far_later - far * near_later / near
    freedom = times / block - 1
    margin = stdtrit(freedom, 0.975) * np.sqrt(1 + 1 / freedom) * np.nanstd(excess[1:])
    estimate = float(excess[0])
    return Separability(estimate, estimate - float(margin), estimate + float(margin), lag, float(apart[-1]))
