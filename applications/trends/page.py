"""Writing trends: the tables, and one page with the years and a map of the slopes."""

import os
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from airkrige.applications.maps.zones import TOTAL
from airkrige.applications.trends.results import Trends
from airkrige.data.formats.atomic import write_bytes
from airkrige.data.formats.staging import file_set
from airkrige.data.formats.writing import write_table
from airkrige.data.grids.shapes import to_rows
from airkrige.evaluation.plots import style
from airkrige.evaluation.report.frame import Cell, Row, Table, number, templates
from airkrige.evaluation.report.gallery import picture

_TABLES = ("years", "slopes", "events", "cuts")
FILES = ("trend.html", *(f"{name}.csv" for name in _TABLES))


def save_trends(found: Trends, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write what `trends` returned in a `folder`, as trend.html and CSV tables. `overwrite` replaces earlier ones."""
    with file_set(folder, [Path(folder) / name for name in FILES], overwrite=overwrite) as files:
        write_trends(found, files.stage)


def write_trends(found: Trends, folder: Path) -> None:
    """Write the files in a folder that is being staged."""
    for name in _TABLES:
        if (table := getattr(found, name)) is not None:
            write_table(table, folder / f"{name}.csv")
    pictures = [picture("Year by year", "The mean of the stations, with 95% intervals.", partial(_years, found))]
    if found.slopes["name"].isin(found.stations.index).any():
        pictures.append(picture("Each station's slope", "A large mark is a clear trend.", partial(_map, found)))
    template = templates("airkrige.applications.trends").get_template("trend.html")
    page = template.render(found=found, pictures=pictures, table=_table, total=TOTAL, marks={})
    write_bytes(folder / FILES[0], page.encode(errors="replace"))


def _table(frame: pd.DataFrame, columns: dict[str, tuple[str, str]]) -> Table:
    """Show the `columns`, each with a heading and a format, and under a figure its interval."""

    def cell(row: dict[str, float], name: str, form: str) -> Cell:
        ends = [number(row[name + end], form) for end in ("_lower", "_upper") if pd.notna(row.get(name + end))]
        return Cell(number(row[name], form), " to ".join(ends))

    records = frame.to_dict("records")
    rows = [Row(row["name"], [cell(row, name, form) for name, (_, form) in columns.items()]) for row in records]
    return Table(["Zone or station", *(heading for heading, _ in columns.values())], rows)


def _years(found: Trends, ax: Axes) -> Axes:
    ax, years = style.prepare(ax, "", "", found.quantity), found.years[found.years["name"] == TOTAL]
    ax.vlines("year", "adjusted_lower", "adjusted_upper", style.BLUE, data=years)
    entries = {
        "Measured": ax.plot(years["year"], years["measured"], "s--", color=style.GREY, markersize=3)[0],
        "Adjusted": ax.plot(years["year"], years["adjusted"], "o-", color=style.BLUE, markersize=4)[0],
    }
    ax.set(xticks=years["year"].iloc[:: len(years) // 9 + 1], ylim=(0, 1.05 * ax.get_ylim()[1]))
    style.legend(ax, entries)
    return ax


def _map(found: Trends, ax: Axes) -> Axes:
    ax, own = style.prepare(ax, "", "East (km)", "North (km)"), found.slopes.join(found.stations, "name", "inner")
    for border in found.zones.values():
        ax.plot(*to_rows(border.simplify(border.area**0.5 / 100)).T, color="#AAAAAA", linewidth=0.5, zorder=1)
    slopes, size = own["percent_a_year"], 10 + 22 * (own["percent_a_year_lower"] * own["percent_a_year_upper"] > 0)
    norm = CenteredNorm(halfrange=max(1, slopes.abs().quantile(0.95)))
    marks = ax.scatter(own["x"], own["y"], size, slopes, cmap="RdBu_r", norm=norm, edgecolors="k", linewidths=0.3)
    ax.figure.colorbar(marks, ax=ax, label="Change, % a year", extend="both")
    ax.set_aspect("equal", "datalim")
    return ax
