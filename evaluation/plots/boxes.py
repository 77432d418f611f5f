"""Boxplots drawn as a few collections."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from airkrige.evaluation.plots.style import BLUE, GREY, INK, PALE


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
