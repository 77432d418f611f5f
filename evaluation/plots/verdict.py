"""Figures of which model to use: for daily values, and for means over the period."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from airkrige.base.errors import InputError
from airkrige.base.names import nearest
from airkrige.evaluation.comparison.ranking import NEAR
from airkrige.evaluation.plots import style


def behind_best(criteria: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw how far each model's CRPS lies above the best one's, and its chance of being the best.

    Parameters
    ----------
    criteria
        `Comparison.criteria`. A baseline that lies far off the scale is given as a number at the edge.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if "behind_best" not in criteria:
        raise InputError("The table has no column 'behind_best'. Give a comparison's criteria.")
    table = criteria.sort_values("behind_best", kind="stable")
    gap, lower, upper = (table[f"behind_best{end}"].fillna(table["behind_best"]) for end in ("", "_lower", "_upper"))
    label, size = "CRPS above the best model's (%), with 95% interval", (7.2, min(1.8 + 0.3 * len(table), 10))
    ax = style.prepare(ax, "Behind the best model", label, "", size)
    modelled = table["kind"] != "baseline"
    right = 1.08 * max(upper[modelled].max(), 3 * NEAR)
    right = max([right, *(1.08 * upper[gap < 2 * right])])
    left = min(lower[gap < right].min(), 0) - 0.05 * right
    band = ax.axvspan(left, NEAR, color=style.PALE, alpha=0.6, linewidth=0, zorder=0)
    entries: dict[str, Artist] = {f"Within {NEAR:g}%": band}
    ax.axvline(0, color=style.GREY, linewidth=0.8, zorder=1)
    rows = np.arange(len(table))
    for stars, colour, marker in ((3, style.BLUE, "o"), (2, style.ORANGE, "s"), (1, style.RED, "D")):
        if (these := (table["stars"] == stars).to_numpy(bool) & (gap < right)).any():
            ax.hlines(rows[these], lower[these], upper[these], color=colour, linewidth=1.8)
            (entries["★" * stars],) = ax.plot(gap[these], rows[these], marker, color=colour, markersize=5.5)
    small = {"fontsize": style.SMALL, "verticalalignment": "center", "color": style.INK}
    for row, (far, chance) in enumerate(zip(gap, table["p_best"], strict=True)):
        if far >= right:
            ax.text(right, row, f"{far:.0f}% →", small, horizontalalignment="right")
        if pd.notna(chance):
            ax.text(1.02, row, f"{chance:.0%}", small, transform=ax.get_yaxis_transform())
    ax.text(1.02, 1, "Chance\nof best", small, transform=ax.transAxes, verticalalignment="bottom")
    ax.set_xlim(left, right)
    style.name_rows(ax, [f"{name}{'' if sound else ' (!)'}" for name, sound in table["converged"].items()])
    style.legend(ax, entries)
    return ax


def period_means(periods: pd.DataFrame, model: str, units: str = "", ax: Axes | None = None) -> Axes:
    """Plot each held-out station's predicted mean over the period, with its 95% interval, against the observed one.

    Parameters
    ----------
    periods
        `Comparison.periods`.
    model
        The name of a model, or "stack".
    units
        Those of the readings, for the axes' labels.
    ax
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if model not in (known := list(periods.index.unique("model"))):
        raise InputError(f"The table has no model {model!r}. {nearest(model, known)}")
    table = periods.xs(model, level="model").dropna(subset="covered")
    if table.empty:
        raise InputError("It needs draws that are joint in time, which forecasts and baselines do not have.")
    labels = (f"{side} mean" + f" ({units})" * bool(units) for side in ("Observed", "Predicted"))
    ax = style.prepare(ax, f"Period means, model {style.short(model)}", next(labels), next(labels), (5.6, 5.2))
    thin, entries = min(1.0, 40 / len(table)) ** 0.4, {}
    for covered, verb, colour, marker in ((1, "holds", style.BLUE, "o"), (0, "misses", style.RED, "D")):
        part = table[table["covered"] == covered]
        ax.vlines(part["observed"], part["lower"], part["upper"], color=colour, linewidth=thin, alpha=0.55)
        (dots,) = ax.plot(part["observed"], part["mean"], marker, color=colour, markersize=4 * thin, markeredgewidth=0)
        entries[f"Interval {verb} ({len(part)})"] = dots
    centre = float(table["observed"].median())
    entries["Equal"] = ax.axline((centre, centre), slope=1, color=style.INK, linestyle="--", linewidth=0.9)
    style.legend(ax, entries)
    return ax
