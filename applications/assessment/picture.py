"""The picture of an assessment."""

import textwrap

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke

from airkrige.applications.assessment.assessing import Assessment
from airkrige.applications.assessment.verdicts import EXCEEDS_MODELLED, plain
from airkrige.applications.maps.pictures import FLAGGED, Sheet, alerts_of, draw_layers, extent, limit_of, title
from airkrige.applications.maps.results import zone_borders
from airkrige.evaluation.plots import style
from airkrige.law.judging import EXCEEDS

_CLASS_EDGES = {"period_mean": (0.5, 0.75, 1, 1.25, 1.5, 1.75), "days_above": (0.25, 0.5, 1, 2, 3, 4)}
# Each is darker than the last, so that the order survives a grey print. Blue turns to red at the limit.
_CLASS_COLOURS = ("#F4F9FC", "#D5E7F3", "#ABCDE6", "#F59B4C", "#DB5F1E", "#A52F0C", "#5E1405")
_MOST_ZONE_NAMES = 40


def assessment_map(found: Assessment) -> Figure:
    """Draw the figure that most decides an assessment, in classes that break at its limit, with the zones named."""
    view, rule = found.map.drop_dims("time", errors="ignore"), found.rule
    usable, parts = view["extrapolated"] == 0, ("prob_break_daily", "prob_break_yearly")
    daily, yearly = (float(view[part].where(usable).sum()) if part in view else -1 for part in parts)
    name = "days_above" if daily > yearly else "period_mean"
    limit = limit_of(view, name) or 0
    # Colours change where the rule does, which allows for its rounding.
    threshold = limit + 0.5 if name == "days_above" else rule.yearly and rule.yearly.threshold
    edges = np.array(_CLASS_EDGES[name]) * (limit or 0.5)
    edges = np.round(edges) if name == "days_above" and limit >= 4 else edges
    labels = [f"{edge:.3g}" if edge != edges[2] else f"{limit:g} ({rule.standing})" for edge in edges]
    edges[2] = min(threshold or limit, (edges[2] + edges[3]) / 2)
    east, north = extent(view)
    figure = Sheet(figsize=(7.4, float(np.clip(6.4 * np.ptp(north) / np.ptp(east), 3, 8.5)) + 1), layout="constrained")
    ax, colours = figure.add_subplot(), ListedColormap(_CLASS_COLOURS)
    mesh = draw_layers(ax, view.drop_vars("border_zone"), name, colours, BoundaryNorm(edges, colours.N, extend="both"))[
        0
    ]
    bar = figure.colorbar(mesh, ax=ax, shrink=0.6, aspect=16, pad=0.01, extendfrac="auto", extendrect=True)
    bar.set_ticks(edges.tolist(), labels=labels, size=style.SMALL)
    bar.ax.axhline(edges[2], color=style.INK, linewidth=2)
    ax.plot(*np.vstack(zone_borders(view)).T, color=style.INK, linewidth=0.5, zorder=2)
    inside = found.stations[found.stations["zone"] != ""]
    breaks, likely = plain(inside) == EXCEEDS, plain(inside) == EXCEEDS_MODELLED
    for marked, label, marker, colour in (
        (~breaks & ~likely, "Other station", "o", "white"),
        (likely, "Above it once gaps are filled", "^", "white"),
        # Last, so that a neighbour cannot hide one.
        (breaks, f"Station above the {rule.standing}", "^", style.INK),
    ):
        x, y = inside.loc[marked, ["x", "y"]].to_numpy().T
        if len(x):
            edge = "white" if colour == style.INK else style.INK
            ax.scatter(x, y, 26, colour, marker=marker, edgecolors=edge, linewidths=0.6, zorder=3, label=label)
    if 1 < len(found.zones) <= _MOST_ZONE_NAMES + 1:
        _name_zones(ax, found, shapely.points(found.stations[["x", "y"]].to_numpy()))
    entries = ax.get_legend_handles_labels()[0]
    if view["extrapolated"].any():
        entries.append(Patch(color=FLAGGED, label="Not assessed: too unlike any station's site"))
    figure.legend(handles=entries, loc="outside lower left", ncols=3, frameon=False, fontsize=style.SMALL)
    text = title(view, name).replace("Period mean", "Yearly mean" if view.attrs["whole_year"] else "Period mean")
    heading = [f"{text}, {view.attrs['period_dates'].replace('/', ' to ')}", *alerts_of(view, False)]
    ax.set_title(style.literal("\n".join(heading)), loc="left", fontsize=11, fontweight="bold", color=style.INK)
    ax.set_axis_off()
    return figure


def _name_zones(ax: Axes, found: Assessment, stations: np.ndarray) -> None:
    """Write each zone's name in the widest part of it that has no station."""
    taken = shapely.union_all(shapely.buffer(stations, np.ptp(ax.get_xlim()) / 80))
    halo = [withStroke(linewidth=2.2, foreground="white")]
    for name, area in zip(found.zones["zone"][:-1], found.borders, strict=False):
        free = area if (area - taken).is_empty else area - taken
        x, y = shapely.get_coordinates(shapely.maximum_inscribed_circle(free))[0]
        text = style.literal(textwrap.fill(style.short(name, 48), 12, break_long_words=False))
        ax.text(
            x,
            y,
            text,
            size=8,
            weight="bold",
            color=style.INK,
            ha="center",
            va="center",
            path_effects=halo,
            clip_on=True,
        )
