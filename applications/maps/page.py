"""A map as one web page that needs no other file."""

import base64
import math
import os
import zlib
from typing import Any

import numpy as np
import shapely
import xarray as xr
from matplotlib.colors import to_hex

from airkrige.applications.maps import pictures as maps
from airkrige.applications.maps.options import TOTAL
from airkrige.applications.maps.results import axes_of, outline_of, periods_of, step_label, zone_borders, zone_table
from airkrige.data.formats.atomic import write_bytes
from airkrige.data.grids.shapes import from_rows, rings
from airkrige.evaluation.report.frame import templates

_PIXELS = 900
# The most values on a page. Each takes about 2 bytes of it.
_MOST_VALUES = 15_000_000
# Half precision keeps the three digits that the page shows, if a figure's largest value is in this range.
_HALF_RANGE = 0.1, 65_504
_OF_PERIOD = ("period_mean", "days_above", "steps_above", "percentile")
_FIGURES = ["mean", "lower", "upper", "prob_exceed"]
_FIGURES += [name + end for name in _OF_PERIOD for end in ("", "_lower", "_upper")] + ["prob_break", "prob_mean_above"]


def save_map_page(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a map as one web page, with a day slider and the values under the pointer. It loads nothing from outside.

    A page holds up to 15 million values. A larger map shows its period alone, or else coarser cells, and says so.

    Parameters
    ----------
    result
        What `fit.map` returned, or its file as xarray opens it.
    path
        The HTML file to write, whole or not at all.
    """
    result, omissions = _cut_to_size(result)
    east, north = maps.extent(result)
    pixels, cells = _pixels(result, east, north)
    periods = [period.label for period in periods_of(result)]
    days = [step_label(result, time) for time in result.time.values] if "time" in result.dims else []
    data = {
        "width": pixels.shape[1],
        "height": pixels.shape[0],
        "pixels": _packed(pixels, "<i4"),
        "cells": len(cells),
        "days": days,
        "periods": periods,
        "flagged": _packed(_at(result["extrapolated"], cells), "u1"),
        "flaggedDaily": _packed(_at(result["extrapolated_daily"], cells) if days else np.empty(0), "u1"),
        "figures": [_figure(result, name, cells) for name in _FIGURES if name in result],
        "grey": maps.FLAGGED,
    }
    outline, length = outline_of(result), maps.bar_length(east)
    page = (
        templates("airkrige.applications.maps")
        .get_template("map.html")
        .render(
            data=data,
            title=result.attrs["title"],
            alerts=maps.alerts_of(result, not periods),
            omissions=omissions,
            notes=maps.notes_of(result, not periods),
            box=(east[0], -north[1], np.ptp(east), np.ptp(north)),
            bar=(length, 100 * length / np.ptp(east)),
            outline="" if outline is None else _path(outline),
            borders=[
                (result["zone_name"].values[n], _path(rows))
                for n, rows in enumerate(zone_borders(result))
                if result["zone_name"][n] != TOTAL
            ],
            stations=zip(*(result[f"station_{part}"].values for part in ("name", "x", "y")), strict=True),
            table=_table(result) if "zone_name" in result else [],
        )
    )
    write_bytes(path, page.encode(errors="replace"))


def _cut_to_size(result: xr.Dataset) -> tuple[xr.Dataset, list[str]]:
    """Return as much of a map as a page can hold, and what was left out."""
    cells, omissions = math.prod(axes_of(result).shape), []
    shown = (float(result["inside"].mean()) if "inside" in result else 0) or 1

    def excess() -> float:
        return shown * sum(result[name].size for name in _FIGURES if name in result) / _MOST_VALUES

    if excess() > 1 and "time" in result.dims and "period_mean" in result:
        result = result.drop_dims("time")
        omissions.append("It shows the period alone, and not each step.")
    if excess() > 1:
        # An axis keeps two cells, from which their size is known.
        steps = {dim: max(1, min(math.ceil(math.sqrt(excess())), result.sizes[dim] // 2)) for dim in "yx"}
        result = result.isel({dim: slice(step // 2, None, step) for dim, step in steps.items()})
    height, width = axes_of(result).shape
    if (thinning := cells / (height * width) * max(1, max(height, width) / _PIXELS) ** 2) > 1:
        omissions.append(f"Its cells are coarser: each shows one in about {math.ceil(thinning):,} of the map's.")
    return result, omissions


def _pixels(result: xr.Dataset, east: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which of the shown cells each pixel lies on, or -1, and the flat indices of those cells."""
    side, axes = max(np.ptp(east), np.ptp(north)) / _PIXELS, axes_of(result)
    edges = [np.linspace(a, b, max(1, round(abs(b - a) / side)) + 1) for a, b in (east, north[::-1])]
    x, y = np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in edges))
    cell = axes.cell_of(*axes.from_network(x, y, xr.Dataset(attrs={"crs": result.attrs["network_crs"]})))
    if (outline := outline_of(result)) is not None and result["inside"].any():
        cell[~shapely.contains_xy(from_rows(outline), x, y)] = -1
    cells = np.unique(cell[cell >= 0])
    return np.where(cell >= 0, np.searchsorted(cells, cell), -1), cells


def _at(variable: xr.DataArray, cells: np.ndarray) -> np.ndarray:
    return variable.values.reshape(-1, variable.sizes["y"] * variable.sizes["x"])[:, cells]


def _packed(values: np.ndarray, kind: str) -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(zlib.compress(values.astype(kind).tobytes(), 3)).decode()


def _figure(result: xr.Dataset, name: str, cells: np.ndarray) -> dict[str, Any]:
    """Return a figure's scale and values."""
    (colours, norm), own, limit = maps.scale(result, name), maps.observed(result, name), maps.limit_of(result, name)
    values = _at(result[name], cells)
    readings = np.empty(0) if own is None else own.transpose(..., "station").values
    largest = [np.abs(each[np.isfinite(each)]).max(initial=0) for each in (values, readings)]
    half = name.startswith("prob") or all(_HALF_RANGE[0] <= each <= _HALF_RANGE[1] for each in largest if each)
    return {
        "name": name,
        "title": maps.title(result, name),
        "daily": "time" in result[name].dims,
        "share": name.startswith("prob"),
        "colours": [to_hex(colour) for colour in colours(np.linspace(0, 1, 64))],
        "range": [norm.vmin, norm.vmax],
        "limit": None if limit is None else float(limit),
        "half": half,
        "values": _packed(values, "<f2" if half else "<f4"),
        "stations": _packed(readings, "<f2" if half else "<f4"),
    }


def _path(rows: np.ndarray) -> str:
    return "".join("M" + " ".join(f"{x:.3f},{-y:.3f}" for x, y in ring) + "Z" for ring in rings(rows))


def _table(result: xr.Dataset) -> list[list[str]]:
    """Return the zones' main figures as text under a row of headings, each with its interval."""
    table = zone_table(result)
    columns = {key.title(): table[key].astype(str).tolist() for key in ("zone", "year", "time") if key in table}
    for name, form in {
        "population_mean": ".3g",
        "people_above": ",.0f",
        "deaths": ",.0f",
        "mean": ".3g",
        "prob_exceed": ".0%",
        "period_mean": ".3g",
        "share_breaking": ".0%",
        "area_covered": ".0%",
    }.items():
        if name in table:
            rows = table.filter([name, f"{name}_lower", f"{name}_upper"]).to_numpy()
            text = "{} ({} to {})" if rows.shape[1] > 1 else "{}"
            cells = ["" if np.isnan(row[0]) else text.format(*(format(each, form) for each in row)) for row in rows]
            columns[maps.title(result, f"zone_{name}")] = cells
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]
