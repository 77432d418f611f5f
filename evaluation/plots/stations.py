"""Figures of the stations: where they are, what they read, and when."""

import numpy as np
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from airkrige.base.errors import InputError
from airkrige.data.coordinates.geometry import positions
from airkrige.data.network import check_network, time_step
from airkrige.evaluation.plots import style
from airkrige.evaluation.scoring.readings import readings_of

_MOST_NAMED = 60


def station_map(
    network: xr.Dataset, validation: xr.Dataset | None = None, outline: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Map the stations, with any validation stations and a border given as rows of x and y in km.

    In a network of up to 60 stations, each is named where its name has room.
    """
    border = None if outline is None else np.asarray(outline, dtype=float)
    if border is not None and (border.ndim != 2 or border.shape[1] != 2):
        raise InputError(f"An outline has a row of x and y for each point, not the shape {border.shape}.")
    groups = [("Fitting" if validation is not None else "Stations", network, style.BLUE, "o")]
    if validation is not None:
        groups.append(("Validation", validation, style.RED, "^"))
    points = [positions(stations) for _, stations, _, _ in groups]
    names = [name for _, stations, _, _ in groups for name in stations["station"].values]
    ax = style.prepare(ax, "Monitoring stations", "East (km)", "North (km)", style.MAP_SIZE)
    if border is not None:
        ax.plot(*border.T, color="#999999", linewidth=0.9)
    entries = {}
    for (label, _, colour, marker), xy in zip(groups, points, strict=True):
        size = 42 if len(names) <= _MOST_NAMED else 26
        dots = ax.scatter(
            xy[:, 0], xy[:, 1], size, color=colour, marker=marker, edgecolor="white", linewidth=0.6, zorder=3
        )
        entries[f"{label} ({len(xy)})"] = dots
    ax.margins(0.07)
    ax.set_aspect("equal", adjustable="datalim")
    ax.ticklabel_format(useOffset=False, style="plain")
    style.legend(ax, entries)
    if len(names) <= _MOST_NAMED:
        colours = [colour for _, stations, colour, _ in groups for _ in stations["station"]]
        _name_points(ax, np.vstack(points), names, colours)
    return ax


def _name_points(ax: Axes, points: np.ndarray, names: list[object], colours: list[str]) -> None:
    """Put each name on the first side of its point where it covers no other point or name."""
    ax.autoscale_view()
    ax.apply_aspect()
    scale = ax.figure.dpi / 72
    centres = ax.transData.transform(points) / scale
    frame = np.divide(ax.bbox.extents, scale)
    taken = [np.r_[centre - 3, centre + 3] for centre in centres]
    for point, centre, name, colour in zip(points, centres, names, colours, strict=True):
        text = ax.annotate(style.literal(style.short(name, 20)), point, (0, 0), textcoords="offset points")
        text.set(fontsize=7, color=colour, verticalalignment="bottom", in_layout=False, zorder=2.5)
        text.set_bbox({"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.3})
        width, height = np.divide(text.get_window_extent().size, scale)
        for across, up in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)):
            gap = 3.1 if across and up else 4.5
            offset = (across * (gap + width / 2) - width / 2, up * (gap + height / 2) - height / 2)
            low = centre + offset
            high = low + np.array([width, height])
            clear = not any((low < box[2:]).all() and (high > box[:2]).all() for box in taken)
            if clear and (low > frame[:2]).all() and (high < frame[2:]).all():
                text.set_position(offset)
                taken.append(np.r_[low - 1, high + 1])
                break
        else:
            text.remove()


def station_boxplots(network: xr.Dataset, limit: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw a boxplot and the mean of each station's readings, highest median first, and a line at any limit value."""
    table = readings_of(network).to_pandas()
    table = table[table.median().sort_values(ascending=False, kind="stable").index]
    count = table.shape[1]
    ax = style.prepare(ax, "Readings by station", style.quantity(network), "Station", style.figure_size(count))
    entries = {"Middle half and median": style.draw_boxes(ax, list(table.to_numpy().T), horizontal=True)}
    size = 4.5 * min(1, 60 / count) ** 0.5
    (entries["Mean"],) = ax.plot(table.mean(), range(count), "o", color=style.RED, markersize=size, markeredgewidth=0)
    entries["Mean"].set_zorder(3)
    if limit is not None:
        entries[f"Limit, {limit:g}"] = ax.axvline(limit, color=style.INK, linestyle="--", linewidth=1, zorder=2.5)
    if table.min().min() >= 0:
        ax.set_xlim(left=0)
    style.name_rows(ax, list(table.columns))
    style.legend(ax, entries)
    return ax


def gap_chart(network: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Show which times have a reading at each station, the most complete station first."""
    network = check_network(network)
    gaps = np.isnan(network["value"].values)
    order = np.argsort(gaps.sum(axis=0), kind="stable")
    ax = style.prepare(ax, "Gaps in the readings", "", "Station", style.figure_size(len(order)))
    half = time_step(network).to_timedelta64() / 2
    start, end = dates.date2num([network["time"].values[0] - half, network["time"].values[-1] + half])
    colours = np.array([to_rgb(style.PALE), to_rgb(style.RED)])[gaps.T[order].astype(int)]
    # Where times outnumber pixels, blending keeps a short gap from vanishing between two of them.
    blend = "nearest" if len(gaps) <= ax.bbox.width else "antialiased"
    ax.imshow(colours, aspect="auto", interpolation=blend, extent=(start, end, len(order) - 0.5, -0.5))
    if len(order) <= 80:
        ax.hlines(np.arange(len(order) - 1) + 0.5, start, end, color="white", linewidth=1)
    ax.grid(False)
    ax.spines["left"].set_visible(False)
    style.date_axis(ax)
    style.name_rows(ax, list(network["station"].values[order]))
    entries = {
        f"Reading ({(~gaps).sum():,})": Patch(color=style.PALE),
        f"Gap ({gaps.sum():,}, {gaps.mean():.1%})": Patch(color=style.RED),
    }
    style.legend(ax, entries)
    return ax
