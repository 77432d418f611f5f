"""A network's review as one web page: a map of the changes, the curve of uncertainty, and the tables."""

import os
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from airkrige.applications.design.results import Design
from airkrige.data.formats.atomic import write_bytes
from airkrige.data.grids.shapes import to_rows
from airkrige.evaluation.plots import style
from airkrige.evaluation.report.frame import templates
from airkrige.evaluation.report.gallery import picture
from airkrige.evaluation.report.tables import Cell, Row, Table, number

# The columns that the page shows, with their headings and formats. People are rounded to two figures.
_COLUMNS = {
    "station": ("Station", ""),
    "candidate": ("Candidate", ""),
    "zone": ("Zone", ""),
    "network": ("Network", ""),
    "lon": ("Longitude", ".3f"),
    "lat": ("Latitude", ".3f"),
    "loss": ("Uncertainty added", ".4f"),
    "gain": ("Uncertainty removed", ".4f"),
    "change_percent": ("Total change on today, %", "+.2f"),
    "mean": ("Mean", ".1f"),
    "left_out_bias": ("Left out: error of the mean", "+.1f"),
    "left_out_rmse": ("Left out: RMSE of a day", ".1f"),
    "km2": ("km²", ",.0f"),
    "people": ("People", ",.0f"),
    "km2_settled": ("km² settled", ",.0f"),
    "km2_in_doubt": ("km² still in doubt", ",.0f"),
    "people_settled": ("People settled", ",.0f"),
    "people_in_doubt": ("People still in doubt", ",.0f"),
    "prob_within": ("How sure", ".0%"),
    "highest_mean": ("Highest mean", ".1f"),
    "prob_break": ("Chance of a breach", ".0%"),
    "protected": ("Reason", ""),
}


def save_design_page(design: Design, path: str | os.PathLike[str]) -> None:
    """Write the page, whole or not at all."""
    stations = design.stations
    frames = {name: getattr(design, name) for name in ("close", "add", "doubt", "areas", "unrepresented")}
    frames["close"] = None if design.close is None else design.close.drop(columns=["lon", "lat"])
    if design.close is not None:
        frames["protected"] = stations.loc[stations["protected"] != "", ["station", "zone", "protected"]]
    pictures = [
        picture("The changes", "The numbers are the order in the tables.", partial(_map, design), 4.8),
        picture(
            "Uncertainty against stations",
            "Any grey line shows what further closings would cost.",
            partial(_curve, design),
            3.0,
        ),
    ]
    shown = {name: _table(frame) for name, frame in frames.items() if frame is not None}
    template = templates("airkrige.applications.design").get_template("design.html")
    page = template.render(design=design, pictures=pictures, shown=shown, marks={})
    write_bytes(path, page.encode(errors="replace"))


def _table(frame: pd.DataFrame) -> Table:
    if "lon" in frame and frame["lon"].isna().all():
        frame = frame.drop(columns=["lon", "lat"])
        columns = {"x": ("x, km", ".1f"), "y": ("y, km", ".1f")} | _COLUMNS
    else:
        columns = _COLUMNS
    names = [name for name in ["order", *columns] if name in frame and not (len(frame) and (frame[name] == "").all())]

    def cell(name: str, value: Any) -> Cell:
        value = float(f"{value:.2g}") if name.startswith("people") else value
        return Cell(number(value, columns[name][1])) if columns[name][1] else Cell(str(value), style="note")

    rows = [Row(str(row[names[0]]), [cell(name, row[name]) for name in names[1:]]) for row in frame.to_dict("records")]
    headings = [columns.get(name, ("Order", "")) for name in names]
    return Table([Cell(text, style="" if form else "note") for text, form in headings], rows)


def _map(design: Design, ax: Axes) -> Axes:
    ax = style.prepare(ax, "", "East (km)", "North (km)")
    for border in design.borders:
        ax.plot(*to_rows(border.simplify(border.area**0.5 / 400)).T, color="#AAAAAA", linewidth=0.5, zorder=1)
    staying, entries = design.stations[~design.stations["closed"]], {}
    for label, table, marker, colour in (
        ("Stays", staying[staying["protected"] == ""], ".", style.GREY),
        ("Protected", staying[staying["protected"] != ""], ".", style.BLUE),
        ("Close", design.close, "x", style.RED),
        ("Open", design.add, "^", style.GREEN),
        ("Settles doubt", design.doubt, "d", style.PINK),
    ):
        if table is not None and len(table):
            entries[label] = ax.plot(table["x"], table["y"], marker, color=colour, markersize=4.5)[0]
            for row in table.head(30).itertuples() if "order" in table else ():
                text = ax.annotate(row.order, (row.x, row.y), (2, 2), textcoords="offset points", size=6, color=colour)
                text.set_path_effects([withStroke(linewidth=1.5, foreground="white")])
    ax.set_aspect("equal", "datalim")
    ax.grid(False)
    style.legend(ax, entries, 5)
    return ax


def _curve(design: Design, ax: Axes) -> Axes:
    ax = style.prepare(ax, "", "Stations", "Change in uncertainty (%)")
    curve = design.curve.assign(percent=100 * (design.curve["uncertainty"] / design.curve["uncertainty"][0] - 1))
    closing, entries = curve[curve["change"] == "close"], {}
    for label, part, colour in (
        ("Closing more", closing, "#AAAAAA"),
        ("Closing", closing.head(design.stations["closed"].sum() + 1), style.RED),
        ("Opening", curve[curve["change"] == "add"], style.GREEN),
    ):
        if len(part) > 1:
            entries[label] = ax.plot(part["stations"], part["percent"], ".-", color=colour, markersize=4)[0]
    entries["Today"] = ax.plot(len(design.stations), 0, "o", color=style.INK)[0]
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(ax, entries)
    return ax
