"""Pictures of a map, drawn from its Dataset or its file alone."""

import io
import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator, PercentFormatter

from airkrige.applications.maps.labels import UNSCALED, coverage_text, is_concentration, is_too_narrow
from airkrige.applications.maps.results import corners, outline_of, snapshot, zone_borders
from airkrige.base.errors import InputError
from airkrige.base.names import nearest
from airkrige.data.grids.shapes import rings
from airkrige.evaluation.plots import style

# Both are perceptually even. Their darkest ends are cut, where the outline and neighbouring shades would be lost.
_AMOUNTS = ListedColormap(colormaps["magma"](np.linspace(1, 0.14, 256)))
_COUNTS = ListedColormap(colormaps["viridis"](np.linspace(1, 0.04, 256)))
FLAGGED = "#D4D4D4"
_LIMIT = "#00A5B8"
_DAILY = ("mean", "median", "lower", "upper")
_PANEL_INCHES = 3.7


class Sheet(Figure):
    """A figure that Jupyter shows even if pyplot has not been started."""

    def _repr_png_(self) -> bytes:
        self.savefig(content := io.BytesIO(), format="png")
        return content.getvalue()


def concentration_map(
    result: xr.Dataset, variable: str = "mean", *, date: Any = None, year: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw one variable of a map, with its outline and stations. Extrapolated cells are grey.

    Parameters
    ----------
    result
        What `Predictive.map` returned, or its file as xarray opens it.
    variable
        A concentration and the ends of its interval share one colour scale.
    date, year
        Which to draw, if there are several.
    ax
        Where to draw; by default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if variable not in result.data_vars or result[variable].dims[-2:] != ("y", "x"):
        drawable = [str(name) for name, each in result.data_vars.items() if each.dims[-2:] == ("y", "x")]
        raise InputError(f"The map has no {variable!r}. {nearest(variable, drawable)}")
    view, when = snapshot(result, "time" in result[variable].dims, date, year)
    ax = style.prepare(ax, "", "East (km)", "North (km)", style.MAP_SIZE)
    _panel(ax, view, variable)
    lines = [title(view, variable), when, *alerts_of(view, "time" in result[variable].dims)]
    ax.set_title(style.literal("\n".join(lines)), loc="left", fontsize=10, fontweight="bold", color=style.INK)
    style.legend(ax, _entries(view, [variable]))
    return ax


def map_sheet(result: xr.Dataset, *, date: Any = None, year: int | None = None) -> Figure:
    """Draw a page of a map's main figures, each beside its uncertainty, with the map's notes.

    Parameters
    ----------
    result
        What `Predictive.map` returned, or its file as xarray opens it.
    date, year
        Draw this date in place of the period, or this one of several years.

    Returns
    -------
    matplotlib.figure.Figure
    """
    daily = date is not None or "period_mean" not in result
    view, when = snapshot(result, daily, date, year)
    names = _panels(view, daily)
    columns, alerts = len(names) // 2, alerts_of(view, daily)
    east, north = extent(view)
    height = _PANEL_INCHES * float(np.clip(0.78 * np.ptp(north) / np.ptp(east), 0.3, 1.3)) + 0.4
    width = columns * _PANEL_INCHES
    footer = textwrap.wrap(" ".join(notes_of(view, daily)), int(width * 17.5), max_lines=14)
    bottom, top = 0.42 + 0.135 * len(footer), 0.45 + 0.2 * len(alerts)
    total = 2 * height + bottom + top
    figure = Sheet(figsize=(width, total), layout="constrained")
    figure.get_layout_engine().set(rect=(0, bottom / total, 1, 2 * height / total))  # type: ignore[union-attr, call-arg]
    for ax, name in zip(figure.subplots(2, columns).flat, names, strict=True):
        _panel(ax, view, name)
        ax.set_axis_off()
        end = name.rpartition("_")[2]
        text = f"{end.title()} end of its 95% interval" if end in ("lower", "upper") else title(view, name)
        text = textwrap.fill(text.replace(" its ", " the ") if daily else text, 44, max_lines=2)
        ax.set_title(style.literal(text), loc="left", fontsize=9.5, color=style.INK)
    place: dict[str, Any] = {"transform": figure.dpi_scale_trans, "va": "top"}
    heading = f"{style.short(view.attrs['value_name'], 20)}, {when}"
    figure.text(0.12, total - 0.12, style.literal(heading), size=12, weight="bold", color=style.INK, **place)
    figure.text(0.12, total - 0.38, "\n".join(alerts), size=10, weight="bold", color=style.RED, **place)
    figure.text(0.12, bottom - 0.34, style.literal("\n".join(footer)), size=7.5, color=style.GREY, **place)
    entries, anchor = _entries(view, names), (0.04 / width, bottom / total)
    figure.legend(
        entries.values(), entries, loc="upper left", bbox_to_anchor=anchor, ncols=4, frameon=False, fontsize=8.5
    )
    return figure


def _panels(view: xr.Dataset, daily: bool) -> list[str]:
    if daily:
        return ["mean", "prob_exceed" if "prob_exceed" in view else "median", "lower", "upper"]
    second = next(name for name in ("days_above", "steps_above", "percentile") if name in view)
    names = [name + end for name in ("period_mean", second) for end in ("", "_lower", "_upper")]
    if "prob_break" in view:
        names[4:] = "percentile_upper" if second == "percentile" else "percentile", "prob_break"
    return names


def alerts_of(view: xr.Dataset, daily: bool) -> list[str]:
    """Return the reasons not to rely on a map's daily figures, or on those of its period."""
    alerts = [] if view.attrs["converged"] else ["NOT CONVERGED: do not rely on this map."]
    return [*alerts, coverage_text(view.attrs)] if not daily and is_too_narrow(view.attrs) else alerts


def notes_of(view: xr.Dataset, daily: bool) -> list[str]:
    """Return the notes to print under a map, without those that are among its alerts."""
    coverage = coverage_text(view.attrs)
    notes = [f"Model {view.attrs['model']}. Figures are of {view.attrs['quantity']}."]
    if not daily and "rule" in view.attrs:
        notes.append(f"Rule {view.attrs['rule']}.")
    if not daily and coverage and not is_too_narrow(view.attrs):
        notes.append(coverage)
    omitted = [coverage, UNSCALED] if daily else [coverage]
    return notes + [note for note in view.attrs["notes"].splitlines() if note not in omitted]


def title(view: xr.Dataset, name: str) -> str:
    """Return a variable's name in words, with its units."""
    text, units = str(view[name].attrs["long_name"]), view.attrs["value_units"]
    return f"{text} ({units})" if units and is_concentration(name) else text


def limit_of(view: xr.Dataset, name: str) -> float | None:
    """Return the limit that a variable is to be read against, if there is one."""
    base = name.removesuffix("_lower").removesuffix("_upper")
    if base == "period_mean" and "rule" in view.attrs:
        return view.attrs.get("yearly_limit")
    if base == "days_above":
        return view.attrs.get("allowed_days")
    return view.attrs.get("limit") if is_concentration(name) else None


def observed(view: xr.Dataset, name: str) -> xr.DataArray | None:
    """Return the stations' own values of a variable, or of the one whose interval it ends."""
    base = "mean" if name in _DAILY else name.removesuffix("_lower").removesuffix("_upper")
    return view.get(f"station_{base}")


def _entries(view: xr.Dataset, names: list[str]) -> dict[str, Any]:
    marker: dict[str, Any] = {"marker": "o", "linestyle": "", "markeredgecolor": style.INK, "markeredgewidth": 0.6}
    own = [values for name in names if (values := observed(view, name)) is not None]
    entries: dict[str, Any] = {}
    if measured := any(values.notnull().any() for values in own):
        entries["Station, coloured by its readings"] = Line2D([], [], markersize=6, color=_AMOUNTS(0.3), **marker)
    if not own or any(values.isnull().any() for values in own):
        label = "Too few usable readings" if measured else "Station"
        entries[label] = Line2D([], [], markersize=3, color="white", **marker)
    if any(limit_of(view, name) is not None for name in names):
        entries["Limit"] = Line2D([], [], color=_LIMIT, linewidth=2)
    if view["extrapolated"].any():
        entries["Covariates far outside the fitted range"] = Patch(color=FLAGGED)
    return entries


def extent(view: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of x and y: the outline's, as far as the grid reaches, or else the grid's."""
    ends = np.array([[axis.min(), axis.max()] for axis in corners(view)])
    if (outline := outline_of(view)) is not None and view["inside"].any():
        ends = np.column_stack([np.fmax(ends[:, 0], np.nanmin(outline, 0)), np.fmin(ends[:, 1], np.nanmax(outline, 0))])
    east, north = ends + 0.02 * np.ptp(ends, axis=1).max() * np.array([-1, 1])
    return east, north


def scale(view: xr.Dataset, name: str) -> tuple[Colormap, Normalize]:
    """Return the colours and their range. Only cells that are shown in colour set the range."""
    if name.startswith("prob"):
        return _COUNTS, Normalize(0, 1)
    base = name.removesuffix("_lower").removesuffix("_upper")
    family = _DAILY if name in _DAILY else (base, f"{base}_lower", f"{base}_upper")
    shown = (view["extrapolated"] == 0) & (view.get("inside", 1) == 1)
    values = np.concatenate([view[each].values[..., shown.values].ravel() for each in family if each in view])
    values = values[np.isfinite(values)]
    # Neither a few extreme cells nor a distant limit may stretch the scale. An arrow on the bar marks them.
    low, high = (values.min(), np.quantile(values, 0.99)) if values.size else (0, 1)
    if (limit := limit_of(view, name)) is not None and low - (high - low) <= limit <= high + (high - low):
        low, high = min(low, limit), max(high, limit)
    locator = MaxNLocator(12, steps=[1, 2, 5, 10], integer="_above" in name)
    ticks = locator.tick_values(low, high if high > low else low + 1)
    return _COUNTS if "_above" in name else _AMOUNTS, Normalize(ticks[0], ticks[-1])


def _as_path(rows: np.ndarray) -> Path:
    closed = (Path(np.vstack([ring, ring[:1]]), closed=True) for ring in rings(rows))
    return Path.make_compound_path(*closed)


def draw_layers(ax: Axes, view: xr.Dataset, name: str, colours: Colormap, norm: Normalize) -> tuple[Any, np.ndarray]:
    """Draw a variable's cells, the borders and a scale bar. Return the mesh, and the values that it shows in colour."""
    values, (east, north) = view[name].values.astype(float), extent(view)
    flagged, edges = (view["extrapolated"].values == 1) & np.isfinite(values), corners(view)
    values[flagged] = np.nan
    meshes = [
        ax.pcolormesh(*edges, values, cmap=colours, norm=norm, rasterized=True),
        ax.pcolormesh(*edges, np.where(flagged, 1, np.nan), cmap=ListedColormap([FLAGGED]), rasterized=True),
    ]
    if (outline := outline_of(view)) is not None:
        border = ax.add_patch(PathPatch(_as_path(outline), fill=False, edgecolor=style.INK, linewidth=0.7, zorder=2))
        if view["inside"].any():
            values[view["inside"].values == 0] = np.nan
            for mesh in meshes:
                mesh.set_clip_path(border)
    if borders := zone_borders(view):
        ax.plot(*np.vstack(borders).T, color="white", linewidth=0.45, alpha=0.85, zorder=1.5)
    ax.set(xlim=east, ylim=(north[0] - 0.07 * np.ptp(east), north[1]), aspect="equal")
    _scale_bar(ax, east, north[0] - 0.04 * np.ptp(east))
    return meshes[0], values


def _panel(ax: Axes, view: xr.Dataset, name: str) -> None:
    colours, norm = scale(view, name)
    mesh, values = draw_layers(ax, view, name, colours, norm)
    readings = observed(view, name)
    own = np.full(view.sizes["station"], np.nan) if readings is None else readings.values
    (east, north), x, y = extent(view), view["station_x"].values, view["station_y"].values
    within = (east[0] < x) & (x < east[1]) & (north[0] < y) & (y < north[1])
    x, y, own = x[within], y[within], own[within]
    seen = np.isfinite(own)
    size = float(np.clip(1200 / max(len(own), 1), 6, 26))
    dots: dict[str, Any] = {"edgecolors": style.INK, "linewidths": 0.3 + size / 80, "zorder": 3}
    halo = [withStroke(linewidth=0.8 + size / 30, foreground="white")]
    ax.scatter(x[seen], y[seen], size, own[seen], cmap=colours, norm=norm, path_effects=halo, **dots)
    ax.scatter(x[~seen], y[~seen], size / 3.5, "white", **dots)
    ax.grid(False)
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
    _colour_bar(ax, mesh, np.r_[values.ravel(), own], name, limit_of(view, name))


def bar_length(east: np.ndarray) -> float:
    """Return a round number of km for the scale bar of a map with these ends."""
    lengths = np.array([1, 2, 5]) * 10 ** np.floor(np.log10(np.ptp(east) / 3.5))
    return float(lengths[lengths <= np.ptp(east) / 3.5].max())


def _scale_bar(ax: Axes, east: np.ndarray, level: float) -> None:
    length, start = bar_length(east), east[0] + 0.03 * np.ptp(east)
    ax.plot([start, start + length], [level, level], color=style.INK, linewidth=1.2, marker="|", markersize=5)
    place: dict[str, Any] = {"xytext": (4, 0), "textcoords": "offset points", "va": "center"}
    ax.annotate(f"{length:g} km", (start + length, level), size=7.5, color=style.INK, **place)


def _colour_bar(ax: Axes, mesh: Any, values: np.ndarray, name: str, limit: float | None) -> None:
    low, high = mesh.norm.vmin, mesh.norm.vmax
    beyond = ["neither", "min", "max", "both"][int((values < low).any()) + 2 * int((values > high).any())]
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.04, 0.07, 0.045, 0.86)), extend=beyond)
    bar.ax.spines["outline"].set_visible(False)
    bar.ax.tick_params(color=style.GREY, labelcolor=style.INK, labelsize=style.SMALL)
    if name.startswith("prob"):
        bar.ax.yaxis.set_major_formatter(PercentFormatter(1))
    if limit is not None:
        level, arrow = np.clip(limit, low, high), " ↑" if limit > high else " ↓" if limit < low else ""
        if not arrow:
            bar.ax.axhline(limit, -0.3, 1.3, color=_LIMIT, linewidth=2, clip_on=False)
        place: dict[str, Any] = {"xytext": (-4, 0), "textcoords": "offset points", "ha": "right", "va": "center"}
        place |= {"xycoords": ("axes fraction", "data"), "path_effects": [withStroke(linewidth=2, foreground="white")]}
        bar.ax.annotate(f"{limit:g}{arrow}", (0, level), size=style.SMALL, weight="bold", color=_LIMIT, **place)
