"""What the data say about correlation in space and time, before any model is fitted."""

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.coordinates.geometry import distances
from airkrige.data.network import check_network
from airkrige.evaluation.scoring.readings import transformed_readings
from airkrige.models.trend.design import Trend

# A correlation from fewer pairs of readings than this is mostly noise.
MIN_PAIRS = 10


def trend_residuals(network: xr.Dataset, transform: str = "log") -> xr.DataArray:
    """Return the transformed readings less their least-squares fit on an intercept and every covariate."""
    network = check_network(network)
    z = transformed_readings(network, transform)
    seen, trend = np.isfinite(z.values), Trend(network)
    design = trend.rows(trend.frame(network)[seen.ravel()].reset_index(drop=True))
    left = z.values[seen] - design @ np.linalg.lstsq(design, z.values[seen], rcond=1e-10)[0]
    if left.std() <= 1e-10 * np.abs(z.values[seen]).max():
        raise InputError("The trend fits every reading exactly. Check that the values vary, and are not a covariate.")
    residuals = np.full(z.shape, np.nan)
    residuals[seen] = left
    return z.copy(data=residuals).rename("residual")


def pair_correlations(residuals: xr.DataArray) -> pd.DataFrame:
    """Return the `distance` and Pearson's `correlation` of each pair of stations with `MIN_PAIRS` times in common."""
    first, second = np.triu_indices(residuals.sizes["station"], 1)
    correlations = pd.DataFrame(residuals.values).corr(min_periods=MIN_PAIRS).to_numpy()
    apart = distances(residuals, residuals)
    return pd.DataFrame({"distance": apart[first, second], "correlation": correlations[first, second]}).dropna()


def autocorrelations(residuals: xr.DataArray, max_lag: int) -> pd.DataFrame:
    """Return Pearson's correlation of each station (rows) with itself at lags 1 to `max_lag` (columns).

    It is NaN where gaps leave fewer than `MIN_PAIRS` pairs of readings that far apart.
    """
    series = pd.DataFrame(residuals.values, columns=residuals["station"].values)
    columns = {}
    for lag in range(1, max_lag + 1):
        before = series.shift(lag)
        columns[lag] = series.corrwith(before).where((series + before).count() >= MIN_PAIRS)
    return pd.DataFrame(columns)


def distance_classes(residuals: xr.DataArray, count: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Sort the pairs of stations that share a time into classes of equal size, from near to far.

    Returns each class's mean distance, and its members as a symmetric (class, station, station) mask.
    """
    seen = np.isfinite(residuals.values).astype(float)
    first, second = np.nonzero(np.triu(seen.T @ seen, 1))
    if not len(first):
        raise InputError("No two stations have a reading at the same time. Add stations, or use a longer time step.")
    apart = distances(residuals, residuals)[first, second]
    count = min(count or int(np.clip(len(apart) // 25, 3, 10)), len(apart))
    classes = np.array_split(np.argsort(apart, kind="stable"), count)
    masks = np.zeros((count, seen.shape[1], seen.shape[1]), dtype=bool)
    for mask, pairs in zip(masks, classes, strict=True):
        mask[first[pairs], second[pairs]] = mask[second[pairs], first[pairs]] = True
    return np.array([apart[pairs].mean() for pairs in classes]), masks


def lagged_sums(values: np.ndarray, masks: np.ndarray, lag: int) -> np.ndarray:
    """Return Σab, Σa², Σb² and the count, each on (class, time), for a = values[t, i] and b = values[t + lag, j].

    The sums run over the class's pairs (i, j) that have both readings.
    """
    later = np.full(values.shape, np.nan)
    later[: max(len(values) - lag, 0)] = values[lag:]
    a, b, has_a, has_b = np.nan_to_num(values), np.nan_to_num(later), 1.0 * ~np.isnan(values), 1.0 * ~np.isnan(later)
    terms = ((a, b), (a**2, has_b), (has_a, b**2), (has_a, has_b))
    return np.array([[np.einsum("tj,tj->t", left @ mask, right) for mask in masks] for left, right in terms])


def correlation_of_sums(totals: np.ndarray) -> np.ndarray:
    """Return Σab / √(Σa² Σb²) from `lagged_sums` added over time, or NaN where there are too few pairs."""
    # A class holds each pair of stations in both orders, and so counts it twice.
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(totals[3] >= 2 * MIN_PAIRS, totals[0] / np.sqrt(totals[1] * totals[2]), np.nan)


def class_correlations(residuals: xr.DataArray, masks: np.ndarray, lags: list[int]) -> np.ndarray:
    """Return the correlation of each class of pairs at each lag, on (lag, class).

    It is taken about zero and not about each station's mean, so lasting differences between stations count in it.
    """
    return np.array([correlation_of_sums(lagged_sums(residuals.values, masks, lag).sum(axis=-1)) for lag in lags])


def variograms(residuals: xr.DataArray) -> xr.DataArray:
    """Return each time's semivariance, the mean of ½(rᵢ − rⱼ)² in each distance class, on (time, distance)."""
    apart, masks = distance_classes(residuals)
    products, squares, _, counts = lagged_sums(residuals.values, masks, 0)
    with np.errstate(invalid="ignore"):
        semivariance = np.maximum(squares - products, 0) / counts
    return xr.DataArray(semivariance.T, {"time": residuals["time"].values, "distance": apart}, name="semivariance")


def lasting_share(residuals: xr.DataArray) -> float:
    """Return the share of the residual variance that lies in lasting differences between stations.

    This is one-way analysis of variance, after each time's mean is set aside so that stations with different gaps do
    not differ by their weather. It is NaN if too few readings share a time.
    """
    table = residuals.to_pandas()
    together = table[table.count(axis=1) >= 2]
    departures = together.sub(together.mean(axis=1), axis=0)
    departures = departures.loc[:, departures.count() >= MIN_PAIRS]
    between = departures.mean().var() - (departures.var() / departures.count()).mean()
    return float(np.clip(between / np.nanvar(residuals.values), 0, 1))
