"""Figures of the correlation in space and time that is left after a least-squares trend."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from airkrige.base.errors import InputError
from airkrige.evaluation.exploration import empirical
from airkrige.evaluation.exploration.lowess import lowess
from airkrige.evaluation.exploration.separability import separability, standardised
from airkrige.evaluation.plots import style
from airkrige.evaluation.plots.boxes import draw_boxes

_FEWEST_TO_SMOOTH = 10
_MOST_VARIOGRAMS = 100


def correlation_cloud(network: xr.Dataset, transform: str = "log", ax: Axes | None = None) -> Axes:
    """Plot the residual correlation of each pair of stations against their distance, with a lowess curve.

    A pair needs 10 times with readings in common, and the curve needs 10 pairs.
    """
    pairs = empirical.pair_correlations(empirical.trend_residuals(network, transform))
    if pairs.empty:
        raise InputError(f"No two stations have {empirical.MIN_PAIRS} times with readings in common. Give more data.")
    x, y = pairs["distance"].to_numpy(), pairs["correlation"].to_numpy()
    ax = style.prepare(ax, "Correlation in space", style.DISTANCE, "Correlation of residuals")
    size, alpha = np.clip(90 / len(x) ** 0.33, 2, 30), np.clip(9 / len(x) ** 0.5, 0.08, 0.9)
    ax.scatter(x, y, s=size, color=style.BLUE, alpha=alpha, linewidth=0, rasterized=len(x) > 2000)
    possible = math.comb(network.sizes["station"], 2)
    counted = f"{len(x):,}" if len(x) == possible else f"{len(x):,} of {possible:,}; the rest overlap too little"
    entries = {f"Pair of stations ({counted})": Line2D([], [], color=style.BLUE, marker="o", markersize=4, ls="")}
    if len(x) >= _FEWEST_TO_SMOOTH:
        (entries["Lowess curve"],) = ax.plot(*lowess(x, y), color=style.RED, linewidth=2.2)
    ax.set_xlim(0, 1.03 * x.max() or 1)
    style.correlation_axis(ax, y)
    style.legend(ax, entries)
    return ax


def autocorrelation_boxplots(
    network: xr.Dataset, transform: str = "log", max_lag: int = 14, ax: Axes | None = None
) -> Axes:
    """Draw a boxplot over stations of the residual autocorrelation at each lag."""
    if max_lag < 1:
        raise InputError(f"max_lag must be at least 1, not {max_lag}.")
    table = empirical.autocorrelations(empirical.trend_residuals(network, transform), max_lag)
    if table.isna().all(axis=None):
        raise InputError(
            f"No station has {empirical.MIN_PAIRS} pairs of readings at any lag up to {max_lag}. Give a longer period."
        )
    ax = style.prepare(ax, "Correlation in time", f"Lag ({style.lag_unit(network)})", "Autocorrelation of residuals")
    body = draw_boxes(ax, list(table.to_numpy().T), horizontal=False, first=1)
    ax.set_xlim(0.4, max_lag + 0.6)
    ax.xaxis.set_major_locator(MaxNLocator(16, integer=True, min_n_ticks=1))
    ax.grid(False, axis="x")
    style.correlation_axis(ax, table.to_numpy())
    style.legend(ax, {f"Middle half and median of {table.notna().any(axis=1).sum()} stations": body})
    return ax


def daily_variograms(network: xr.Dataset, transform: str = "log", ax: Axes | None = None) -> Axes:
    """Draw the residuals' variogram at each time step, with their mean and the band that holds 80% of them.

    At most 100 evenly spaced variograms are drawn, and the wildest run off the top. The mean and the band use all.
    """
    table = empirical.variograms(empirical.trend_residuals(network, transform)).dropna("time", how="all")
    apart, values, unit = table["distance"].values, table.values, style.lag_unit(network)
    scale = "" if transform == "none" else f"{transform} "
    title = "Daily variograms" if unit == "days" else "Variograms at each time step"
    ax = style.prepare(ax, title, style.DISTANCE, f"Semivariance of {scale}residuals")
    drawn = values[np.unique(np.linspace(0, len(values) - 1, _MOST_VARIOGRAMS).astype(int))]
    ax.plot(apart, drawn.T, color=style.GREY, alpha=0.22, linewidth=0.5, marker=".", markersize=1.5)
    (low, high), mean = np.nanpercentile(values, [10, 90], axis=0), np.nanmean(values, axis=0)
    entries = {
        f"Single {unit} ({len(drawn)} of {len(values):,})": Line2D([], [], color=style.GREY, linewidth=0.6),
        "Middle 80%": ax.fill_between(apart, low, high, color=style.PALE, alpha=0.8, linewidth=0),
        "Mean": ax.plot(apart, mean, "o-", color=style.RED, linewidth=2.2, markersize=5)[0],
    }
    # A few wild days would otherwise flatten all the rest.
    ax.set(xlim=(0, 1.03 * apart.max() or 1), ylim=(0, 1.5 * max(high.max(), mean.max()) or 1))
    style.legend(ax, entries)
    return ax


def separability_check(
    network: xr.Dataset, transform: str = "log", ax: Axes | None = None, *, seed: int | None = 0
) -> Axes:
    """Plot the correlation between different stations by distance and lag, against what separability implies.

    A separable covariance makes each lag's curve a multiple of the curve at lag 0. The dashed lines are those
    multiples, matched to the nearest third of the pairs. The note gives the excess over them in the farthest third.
    """
    residuals = empirical.trend_residuals(network, transform)
    check, residuals = separability(residuals, seed=seed), standardised(residuals)
    lags = [0, check.lag, 2 * check.lag, 3 * check.lag]
    apart, masks = empirical.distance_classes(residuals)
    observed = empirical.class_correlations(residuals, masks, lags)
    near = empirical.class_correlations(residuals, empirical.distance_classes(residuals, 3)[1][:1], lags)[:, 0]
    note = f"Excess over separable at lag {check.lag} and about {check.far_km:.3g} km: {check}"
    ax = style.prepare(ax, "Check of separability", f"{style.DISTANCE}\n\n{note}", "Correlation of residuals")
    entries = {}
    for lag, curve, ratio, (colour, marker) in zip(lags, observed, near / near[0], style.SERIES, strict=False):
        (entries[f"Lag {lag}"],) = ax.plot(apart, curve, color=colour, marker=marker, markersize=4.5, linewidth=1.4)
        if lag:
            ax.plot(apart, ratio * observed[0], "--", color=colour, linewidth=1.2)
    entries["If separable"] = Line2D([], [], color=style.GREY, linestyle="--", linewidth=1.2)
    ax.set_xlim(left=0)
    style.correlation_axis(ax, observed)
    style.legend(ax, entries, columns=5)
    return ax
