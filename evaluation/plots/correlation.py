"""Figures of correlation in space and time: that of the residuals of a least-squares trend, and that of a fit."""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import xarray as xr
from annotated_types import Ge, Gt
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from airkrige.base.checking import checked
from airkrige.base.errors import InputError
from airkrige.data.coordinates.geometry import distances
from airkrige.evaluation.exploration import empirical
from airkrige.evaluation.exploration.separability import separability, standardised
from airkrige.evaluation.plots import style
from airkrige.inference.fit import Fit

_FEWEST_TO_SMOOTH = 10
_MOST_VARIOGRAMS = 100
# Just above zero, in km: at exactly zero the correlation jumps to take in the noise.
_BESIDE = 1e-6


def correlation_cloud(network: xr.Dataset, transform: str = "log", ax: Axes | None = None) -> Axes:
    """Plot the residual correlation of each pair of stations against their distance, with a lowess curve.

    A pair needs 10 times with readings in common, and the curve needs pairs at 10 different distances.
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
    if len(np.unique(x)) >= _FEWEST_TO_SMOOTH:
        from statsmodels.nonparametric.smoothers_lowess import lowess

        # With `delta` it fits only about 80 points, so its cost stays in step with the pairs.
        curve, grid = lowess(y, x, delta=np.ptp(x) / 80), np.linspace(x.min(), x.max(), 80)
        (entries["Lowess curve"],) = ax.plot(grid, np.interp(grid, *curve.T), color=style.RED, linewidth=2.2)
    ax.set_xlim(0, 1.03 * x.max() or 1)
    style.correlation_axis(ax, y)
    style.legend(ax, entries)
    return ax


def autocorrelation_boxplots(
    network: xr.Dataset, transform: str = "log", max_lag: int = 14, ax: Axes | None = None
) -> Axes:
    """Draw a boxplot over stations of the residual autocorrelation at each lag."""
    max_lag = checked("max_lag", max_lag, Annotated[int, Ge(1)])
    table = empirical.autocorrelations(empirical.trend_residuals(network, transform), max_lag)
    if table.isna().all(axis=None):
        raise InputError(
            f"No station has {empirical.MIN_PAIRS} pairs of readings at any lag up to {max_lag}. Give a longer period."
        )
    ax = style.prepare(ax, "Correlation in time", f"Lag ({style.lag_unit(network)})", "Autocorrelation of residuals")
    body = style.draw_boxes(ax, list(table.to_numpy().T), horizontal=False, first=1)
    ax.set_xlim(0.4, max_lag + 0.6)
    ax.xaxis.set_major_locator(MaxNLocator(16, integer=True, min_n_ticks=1))
    ax.grid(False, axis="x")
    style.correlation_axis(ax, table.to_numpy())
    style.legend(ax, {f"Middle half and median of {table.notna().any(axis=1).sum()} stations": body})
    return ax


def daily_variograms(network: xr.Dataset, transform: str = "log", ax: Axes | None = None) -> Axes:
    """Draw the residuals' variogram at each time step, with their mean and the band that holds 80% of them.

    At most 100 evenly spaced variograms are drawn, and extreme ones run off the top. The mean and the band use all.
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
    # A few extreme days would otherwise flatten all the rest.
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


def correlation_surface(fit: Fit, max_distance: float | None = None, max_lag: int = 10, ax: Axes | None = None) -> Axes:
    """Draw contours of the fitted correlation between two readings, by distance in km and lag in steps.

    Noise counts in the variance, so the surface starts below 1. The model is defined at whole lags, and the contours
    run straight between them. By default the distance spans the network.
    """
    if max_distance is None:
        max_distance = float(distances(fit.network, fit.network).max())
    max_distance = checked("max_distance", max_distance, Annotated[float, Gt(0)])
    max_lag = checked("max_lag", max_lag, Annotated[int, Ge(1)])
    apart, lags = np.linspace(_BESIDE, max_distance, 100), np.arange(max_lag + 1)
    surface = np.broadcast_to(fit.correlation(apart, lags[:, None]), (len(lags), len(apart)))
    title = f"Fitted correlation, model {style.short(fit.name)}"
    ax = style.prepare(ax, title, style.DISTANCE, f"Lag ({style.lag_unit(fit.network)})")
    negative = surface.min() < -0.005
    levels = np.linspace(-1 if negative else 0, 1, 11)
    surface = np.clip(surface, levels[0], 1)
    filled = ax.contourf(apart, lags, surface, levels, cmap="RdBu" if negative else "Blues")
    crossed = levels[(levels > surface.min()) & (levels < surface.max())]
    if len(crossed):
        inks = ["white" if abs(level) > 0.65 else style.INK for level in crossed]
        lines = ax.contour(apart, lags, surface, crossed, colors=inks, linewidths=0.5)
        if spots := _label_spots(lines, np.array([max_distance, max_lag])):
            ax.clabel(lines, manual=spots, fontsize=7.5, fmt="%.1f")
    bar = ax.figure.colorbar(filled, ax=ax, pad=0.02)
    bar.set_label("Correlation of two readings", fontsize=9.5, color=style.INK)
    bar.ax.tick_params(labelsize=style.SMALL, color=style.GREY)
    ax.set_xlim(0, max_distance)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(False)
    return ax


def _label_spots(lines: ContourSet, corner: np.ndarray) -> list[tuple[float, float]]:
    """Return the middle of each contour, unless a label there would run over the frame or another label."""
    spots: list[np.ndarray] = []
    for path in lines.get_paths():
        points = np.asarray(path.vertices) / corner
        spot = points[len(points) // 2]
        if np.minimum(spot, 1 - spot).min() > 0.025 and all(
            (abs(spot - other) > (0.09, 0.045)).any() for other in spots
        ):
            spots.append(spot)
    return [tuple(spot * corner) for spot in spots]


def correlation_check(fit: Fit, lags: Sequence[int] = (0, 1, 2, 3), ax: Axes | None = None) -> Axes:
    """Plot the correlation of the fit's residuals (points) against the model's (lines), by distance, at each lag.

    Hollow points at distance 0 are each station with itself, and the dashes there are the model's values for them.
    All points share the same few spells of weather, so they tend to lie above or below a line together.
    """
    if not 1 <= len(lags) <= len(style.SERIES) or any(lag < 0 or lag != int(lag) for lag in lags):
        raise InputError(f"Give 1 to {len(style.SERIES)} lags, each a whole number of steps from 0 up, not {lags}.")
    lags, residuals = [int(lag) for lag in lags], fit.residuals().transpose("time", "station")
    network = fit.network.sel(station=residuals["station"].values)
    residuals = residuals.assign_coords(x=network["x"].variable, y=network["y"].variable)
    apart, masks = empirical.distance_classes(residuals)
    itself = np.eye(residuals.sizes["station"], dtype=bool)
    observed = empirical.class_correlations(residuals, np.array([itself, *masks]), lags)
    grid = np.linspace(_BESIDE, 1.05 * apart.max() or 1, 100)
    fitted = np.broadcast_to(fit.correlation(grid, np.array(lags)[:, None]), (len(lags), len(grid)))
    title = f"Observed and fitted correlation, model {style.short(fit.name)}"
    ax = style.prepare(ax, title, style.DISTANCE, "Correlation of residuals")
    entries = {}
    for lag, points, curve, (colour, marker) in zip(lags, observed, fitted, style.SERIES, strict=False):
        ax.plot(grid, curve, color=colour, linewidth=1.5)
        (entries[f"Lag {lag}"],) = ax.plot(apart, points[1:], marker, color=colour, markersize=5)
        if lag:
            ax.plot(0, points[0], marker, color=colour, markerfacecolor="white", markersize=5)
            # A lasting difference between sites lifts this above the start of the curve.
            own = fit.correlation(np.zeros(1), np.array([lag]))
            ax.hlines(own, -0.015 * grid[-1], 0.015 * grid[-1], color=colour, linewidth=1.5, zorder=1.5)
    entries["Same station"] = Line2D([], [], color=style.GREY, marker="o", markerfacecolor="white", markersize=5, ls="")
    entries["Model"] = Line2D([], [], color=style.GREY, linewidth=1.5)
    ax.set_xlim(-0.02 * grid[-1], grid[-1])
    style.correlation_axis(ax, np.c_[observed, fitted])
    style.legend(ax, entries, columns=7)
    return ax
