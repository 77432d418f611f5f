"""Figures of held-out readings: which model predicts them best, and how well each one does."""

from typing import Annotated

import numpy as np
import pandas as pd
import xarray as xr
from annotated_types import Ge
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from airkrige.base.checking import checked
from airkrige.base.errors import InputError
from airkrige.base.names import listing, nearest
from airkrige.evaluation.comparison.ranking import NEAR
from airkrige.evaluation.plots import style
from airkrige.evaluation.scoring.readings import match
from airkrige.evaluation.scoring.scores import pit
from airkrige.inference.prediction.distribution import LEVEL, Distribution

_LOWER = "lower is better"
# Each score's name, how to read it, and the value to draw a line at.
_SCORES: dict[str, tuple[str, str, float | None]] = {
    "rmse": ("RMSE", _LOWER, None),
    "correlation": ("Correlation", "higher is better", None),
    "nmbf": ("NMBF", "nearer 0 is better", 0.0),
    "wnnr": ("WNNR", _LOWER, None),
    "nnr": ("NNR", _LOWER, None),
    "coverage": ("Coverage", "nearer 95% is better", LEVEL),
    "crps": ("CRPS", _LOWER, None),
    "log_score": ("Log score", _LOWER, None),
    "interval_score": ("Interval score", _LOWER, None),
    "mqi": ("MQI", "1 or below meets the objective", 1.0),
}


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


def score_boxplots(scores: pd.DataFrame, score: str = "rmse", ax: Axes | None = None) -> Axes:
    """Draw a boxplot over stations of one score for each model, from a table with a row for each model and station."""
    table = scores if "model" in scores else scores.reset_index()
    if "model" not in table:
        raise InputError(f"The scores need a column 'model', and have {listing(scores.columns)}. Add one.")
    numeric = [str(name) for name in table.select_dtypes("number").columns]
    if score not in numeric:
        raise InputError(f"The table has no score {score!r}. {nearest(score, numeric)}")
    groups = {model: rows.to_numpy(float) for model, rows in table.groupby("model", sort=False, observed=True)[score]}
    if not groups:
        raise InputError("The table of scores has no rows. Score at least one model.")
    name, reading, target = _SCORES.get(score, (score, "", None))
    label = f"{name} ({reading})" if reading else name
    ax = style.prepare(ax, f"{name} by model", label, "", (7.2, min(1.8 + 0.34 * len(groups), 10)))
    entries = {"Middle half and median": style.draw_boxes(ax, list(groups.values()), horizontal=True, outliers=False)}
    values = np.concatenate(list(groups.values()))
    # Spread within each row, so that stations with equal scores do not hide one another.
    rows = np.concatenate([row + np.linspace(-0.2, 0.2, len(v) + 2)[1:-1] for row, v in enumerate(groups.values())])
    few = len(values) <= 40 * len(groups)
    dots = {"markersize": 3.2 if few else 1.6, "alpha": 0.85 if few else 0.5, "markeredgewidth": 0, "zorder": 2.15}
    (entries["Station"],) = ax.plot(values, rows, "o", color=style.RED)
    entries["Station"].set(**dots)
    if target is not None:
        entries["Target"] = ax.axvline(target, color=style.INK, linestyle="--", linewidth=1, zorder=2.5)
    if score == "coverage":
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    style.name_rows(ax, list(groups))
    style.legend(ax, entries)
    return ax


def prediction_series(prediction: xr.Dataset, held_out: xr.Dataset, station: str, ax: Axes | None = None) -> Axes:
    """Plot one station's readings through time, with the predictive mean and the 95% interval."""
    known = [str(name) for name in held_out["station"].values]
    if str(station) not in known:
        raise InputError(f"The held-out data have no station {station!r}. {nearest(str(station), known)}")
    predicted, readings = match(prediction, held_out.isel(station=[known.index(str(station))]).sortby("time"))
    times, observed = readings["time"].values, readings.values[:, 0]
    mean, lower, upper = (predicted[name].values[:, 0] for name in ("mean", "lower", "upper"))
    outside = (observed < lower) | (observed > upper)
    ax = style.prepare(ax, f"Predicted and observed at {style.short(station)}", "", style.quantity(held_out))
    thin = float(np.clip(200 / len(times), 0.1, 1)) ** 0.5
    dots = {"markersize": 3.2 * thin, "markeredgewidth": 0, "linestyle": "", "zorder": 3}
    entries = {
        "Predicted mean": ax.plot(times, mean, color=style.BLUE, linewidth=1.2 * thin)[0],
        "95% interval": ax.fill_between(times, lower, upper, color=style.PALE, linewidth=0),
    }
    (within,) = ax.plot(times[~outside], observed[~outside], color=style.INK, marker="o")
    (beyond,) = ax.plot(times[outside], observed[outside], color=style.RED, marker="D")
    within.set(**dots)
    beyond.set(**dots | {"markersize": 4.2 * thin})
    # A band has no width at a time whose neighbours were not predicted.
    alone = np.isfinite(mean) & np.isnan(np.r_[np.nan, mean[:-1]]) & np.isnan(np.r_[mean[1:], np.nan])
    if alone.any():
        ax.vlines(times[alone], lower[alone], upper[alone], color=style.PALE, linewidth=2.5 * thin, zorder=1)
        ax.plot(times[alone], mean[alone], "_", color=style.BLUE, markersize=4 * thin)
    scored = np.isfinite(observed + mean).sum()
    entries |= {"Observed": within, f"Outside the interval ({outside.sum()} of {scored})": beyond}
    ax.margins(x=0.01)
    if np.nanmin(np.r_[lower, observed, 0]) >= 0:
        ax.set_ylim(bottom=0)
    style.date_axis(ax)
    style.legend(ax, entries)
    return ax


def pit_histogram(prediction: xr.Dataset, held_out: xr.Dataset, bins: int = 10, ax: Axes | None = None) -> Axes:
    """Draw the histogram of the readings' places in their predictive distributions, which is flat if calibrated.

    A U shape means that the intervals are too narrow, a hump that they are too wide, and a slope that there is bias.
    Readings at one station are dependent, so the bars wander more than independent draws would.
    """
    bins = checked("bins", bins, Annotated[int, Ge(2)])
    prediction, readings = match(prediction, held_out)
    places = pit(Distribution.of(prediction), readings.values)
    places = places[np.isfinite(places)]
    if not len(places):
        raise InputError("No held-out reading has a prediction. Predict at times and stations that have readings.")
    label = "Predicted probability of a value below the reading (PIT)"
    ax = style.prepare(ax, "Calibration of the predictions", label, "Share of readings")
    counts, edges = np.histogram(places, bins, (0, 1))
    bars = ax.bar(
        edges[:-1], counts / len(places), 1 / bins, align="edge", color=style.PALE, edgecolor=style.BLUE, lw=0.8
    )
    flat = ax.axhline(1 / bins, color=style.RED, linestyle="--", linewidth=1.5)
    ax.set_xlim(0, 1)
    ax.margins(y=0.15)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(False, axis="x")
    style.legend(ax, {f"Held-out readings ({len(places):,})": bars, "If calibrated": flat})
    return ax
