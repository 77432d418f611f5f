"""Figures of a fitted model's correlation in space and time."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from airkrige.base.errors import InputError
from airkrige.data.coordinates.geometry import distances
from airkrige.evaluation.exploration import empirical
from airkrige.evaluation.plots import style

# Just above zero, in km: at exactly zero the correlation jumps to take in the noise.
_BESIDE = 1e-6


class Fitted(Protocol):
    """What these figures need of a fit."""

    @property
    def name(self) -> str:
        """The model's name."""

    @property
    def network(self) -> xr.Dataset:
        """The network that it was fitted to."""

    def correlation(self, distance_km: np.ndarray, lag: np.ndarray, /) -> np.ndarray:
        """Return the correlation of two readings, noise included, broadcasting distance against lag in steps."""

    def residuals(self) -> xr.DataArray:
        """Return the transformed readings less the fitted trend, on (time, station)."""


def correlation_surface(
    fit: Fitted, max_distance: float | None = None, max_lag: int = 10, ax: Axes | None = None
) -> Axes:
    """Draw contours of the fitted correlation between two readings, by distance in km and lag in steps.

    Noise counts in the variance, so the surface starts below 1. The model is defined at whole lags, and the contours
    run straight between them. By default the distance spans the network.
    """
    if max_distance is None:
        max_distance = float(distances(fit.network, fit.network).max())
    if not (0 < max_distance < np.inf and max_lag >= 1):
        raise InputError(
            f"Give a max_distance above 0 and a max_lag of at least 1, not {max_distance:g} and {max_lag}."
        )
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


def correlation_check(fit: Fitted, lags: Sequence[int] = (0, 1, 2, 3), ax: Axes | None = None) -> Axes:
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
