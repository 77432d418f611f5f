"""The look and the parts that the figures share. All is set on the axes, so Matplotlib's settings are left alone."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from airkrige.data.coordinates.steps import DAY, HOUR, format_step
from airkrige.data.network import time_step

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, RED, GREEN, ORANGE, PINK = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7"
PALE, INK, GREY, RULE = "#C5DFEF", "#222222", "#666666", "#E6E6E6"
SERIES = ((BLUE, "o"), (RED, "s"), (GREEN, "^"), (PINK, "D"), (ORANGE, "v"))
SMALL = 8.5
MAP_SIZE = (6.4, 6.4)
DISTANCE = "Distance between stations (km)"
_ROW_INCHES = 0.16
_LETTER_INCHES = 0.53 * SMALL / 72


def figure_size(rows: int = 0) -> tuple[float, float]:
    """Return a size in inches, taller for many rows but never more than a page."""
    return 7.2, float(np.clip(1.5 + _ROW_INCHES * rows, 4.2, 10))


def prepare(ax: Axes | None, title: str, xlabel: str, ylabel: str, size: tuple[float, float] | None = None) -> Axes:
    """Return the axes, or new ones, titled and with a light frame."""
    if ax is None:
        # Only here, since pyplot picks a backend and holds on to its figures.
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size or figure_size(), layout="constrained")[1]
    ax.set_title(literal(title), loc="left", fontsize=11, fontweight="bold", color=INK)
    ax.set_xlabel(literal(xlabel), fontsize=9.5, color=INK)
    ax.set_ylabel(literal(ylabel), fontsize=9.5, color=INK)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(color=GREY, labelcolor=INK, labelsize=SMALL)
    ax.grid(color=RULE, linewidth=0.7)
    ax.set_axisbelow(True)
    return ax


def legend(ax: Axes, entries: dict[str, Any], columns: int = 4) -> None:
    """Put a legend between the title and the axes, where it can hide no data. A narrow figure gets more rows."""
    columns = min(columns, len(entries))
    # Names of rows that are longer than numbers will take their room from the axes.
    letters = max((len(label.get_text()) for label in ax.get_yticklabels()), default=0)
    room = ax.bbox.width / ax.figure.dpi - max(letters - 8, 0) * _LETTER_INCHES
    while columns > 1 and _legend_inches(list(entries), columns) > room:
        columns -= 1
    rows = math.ceil(len(entries) / columns)
    ax.legend(
        list(entries.values()),
        list(entries),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=math.ceil(len(entries) / rows),
        frameon=False,
        fontsize=SMALL,
        borderaxespad=0.3,
        borderpad=0,
        columnspacing=1.4,
        handlelength=1.5,
        handletextpad=0.5,
    )
    pad = 9 + 13 * rows
    ax.set_title(ax.get_title("left"), loc="left", fontsize=11, fontweight="bold", color=INK, pad=pad)


def _legend_inches(labels: list[str], columns: int) -> float:
    """Estimate a legend's width, since measuring it would cost a drawing."""
    letters = sum(max(map(len, column)) for column in np.array_split(labels, columns))
    return letters * _LETTER_INCHES + (3.4 * columns - 1.4) * SMALL / 72


def literal(text: str) -> str:
    """Keep Matplotlib from reading dollar signs as mathematics."""
    return text.replace("$", r"\$")


def short(name: object, length: int = 30) -> str:
    """Cut a long name in the middle, since names tend to differ at their ends."""
    text = " ".join(str(name).split())
    return text if len(text) <= length else f"{text[: length // 2]}…{text[-(length // 2 - 1) :]}"


def quantity(data: xr.Dataset) -> str:
    """Return the name of what was measured, with its units."""
    name, units = short(data.attrs.get("value_name") or "Concentration", 40), data.attrs.get("units")
    return f"{name} ({units})" if units else name


def lag_unit(network: xr.Dataset) -> str:
    """Return the plural of the network's time step, as in "days"."""
    step = time_step(network)
    return {DAY: "days", HOUR: "hours", 7 * DAY: "weeks"}.get(step, f"steps of {format_step(step)}")


def date_axis(ax: Axes) -> None:
    """Mark the x axis with short dates."""
    locator = dates.AutoDateLocator(minticks=3, maxticks=9)
    ax.xaxis.set_major_locator(locator)
    firsts = ["", "%b %Y", "%b", "%d %b", "%H:%M", "%H:%M"]
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zero_formats=firsts))
    ax.xaxis.get_offset_text().set_fontsize(SMALL)


def correlation_axis(ax: Axes, values: np.ndarray) -> None:
    """Run the y axis from 0 to 1, and lower if the values do, so that figures can be set side by side."""
    lowest = np.nanmin(values, initial=0)
    ax.set_ylim(lowest - 0.04 if lowest < 0 else 0, 1.02)
    if lowest < 0:
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)


def name_rows(ax: Axes, names: Sequence[object]) -> None:
    """Name rows 0, 1, … from the top down. Where names would overlap, show evenly spaced ones and say so."""
    inches = ax.bbox.height / ax.figure.dpi
    every = int(np.ceil(len(names) * 0.125 / inches))
    ax.set_yticks(range(0, len(names), every), [literal(short(name)) for name in names[::every]])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.grid(False, axis="y")
    if every > 1:
        ax.set_ylabel(f"{ax.get_ylabel()} ({len(names)} in all, 1 in {every} named)".strip())


def draw_boxes(
    ax: Axes, samples: Sequence[np.ndarray], *, horizontal: bool, first: int = 0, outliers: bool = True
) -> Artist:
    """Draw Tukey's boxplot of each sample at `first`, `first` + 1, …, and return a handle for the legend.

    Matplotlib's own makes six artists a box, which is slow for hundreds of stations.
    """
    thin = min(1.0, 60 / len(samples))
    bodies, whiskers, medians, beyond = [], [], [], []
    for place, sample in enumerate(samples, first):
        values = sample[np.isfinite(sample)]
        if not len(values):
            continue
        q1, median, q3 = np.percentile(values, [25, 50, 75])
        inside = (values >= q1 - 1.5 * (q3 - q1)) & (values <= q3 + 1.5 * (q3 - q1))
        left, right = place - 0.32, place + 0.32
        bodies.append([(left, q1), (right, q1), (right, q3), (left, q3)])
        whiskers.append([(place, values[inside].min()), (place, values[inside].max())])
        medians.append([(left, median), (right, median)])
        beyond += [(place, value) for value in values[~inside]]

    def turned(points: list[Any], *shape: int) -> Any:
        return np.reshape(points, (-1, *shape, 2))[..., :: -1 if horizontal else 1]

    body = PolyCollection(turned(bodies, 4), facecolor=PALE, edgecolor=BLUE, linewidth=0.8 * thin, zorder=2.1)
    ax.add_collection(LineCollection(turned(whiskers, 2), color=BLUE, linewidth=0.8 * thin, zorder=2))
    ax.add_collection(body)
    ax.add_collection(LineCollection(turned(medians, 2), color=INK, linewidth=1.5, zorder=2.2, gid="medians"))
    if outliers:
        ax.plot(*turned(beyond).T, "o", markersize=2.4 * thin**0.5, color=GREY, markeredgewidth=0, alpha=0.7)
    ax.autoscale_view()
    return body
