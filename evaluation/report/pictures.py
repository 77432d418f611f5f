"""Turning a plot into an image that lives inside the page."""

import base64
import io
import re
from collections.abc import Callable
from threading import Lock
from typing import NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from airkrige.base.errors import DataWarning, InputError, collect_warnings, ignore_warnings

# In inches. Text is then legible both across a phone and in one of two columns.
WIDTH, HEIGHT = 4.8, 3.5
_MOST_VECTOR_POINTS = 600
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
# Matplotlib's settings are global, and jobs may write their reports from several threads.
_DRAWING = Lock()


class Picture(NamedTuple):
    """`source` is a data URL, or empty if the figure was left out; `caption` then says why."""

    title: str
    caption: str
    source: str = ""


def picture(title: str, caption: str, draw: Callable[..., Axes], height: float = HEIGHT) -> Picture:
    """Draw a plot as SVG. Its title is left to the page, which can wrap it."""
    settings = {"svg.fonttype": "none", "svg.hashsalt": "airkrige"}
    with (
        _DRAWING,
        matplotlib.style.context(["default", settings]),
        collect_warnings(DataWarning),  # The comparison has given them already.
        ignore_warnings("Glyph .* missing from font"),  # The browser sets the text in fonts of its own.
    ):
        layout, text = ConstrainedLayoutEngine(), io.StringIO()
        figure = Figure(figsize=(WIDTH, height), layout=layout)
        try:
            ax = draw(ax=figure.add_subplot())
        except InputError as reason:
            return Picture(title, str(reason))
        ax.set_title("", loc="left")
        _rasterise_crowds(ax)
        # Left to savefig, the layout would cost a whole extra drawing.
        layout.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(text, format="svg", dpi=135, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg = _NOT_IN_XML.sub("", text.getvalue()).encode(errors="replace")
    return Picture(title, caption, "data:image/svg+xml;base64," + base64.b64encode(svg).decode())


def _rasterise_crowds(ax: Axes) -> None:
    """Keep the file's size from growing with the data."""
    for line in ax.lines:
        if np.size(line.get_xdata()) > _MOST_VECTOR_POINTS:
            line.set_rasterized(True)
    for part in ax.collections:
        points = np.shape(part.get_offsets())[0] + sum(map(len, part.get_paths()))
        # Contours do not grow with the data, so they can stay sharp.
        if points > _MOST_VECTOR_POINTS and not isinstance(part, ContourSet):
            part.set_rasterized(True)
