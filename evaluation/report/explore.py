"""A first look at a network: the figures that need no fit, and what they suggest."""

import os
import textwrap
from collections.abc import Callable
from functools import partial
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from airkrige.base.errors import InputError, WriteError
from airkrige.base.keywords import as_flags
from airkrige.data.formats.atomic import atomic
from airkrige.data.formats.staging import file_set
from airkrige.data.network import check_network, screen
from airkrige.evaluation import plots
from airkrige.evaluation.exploration.findings import findings
from airkrige.evaluation.plots.style import MAP_SIZE, figure_size

FINDINGS_FILE = "findings.txt"


def explore(
    network: xr.Dataset,
    out: str | os.PathLike[str],
    *,
    validation: xr.Dataset | None = None,
    transform: str = "log",
    outline: ArrayLike | None = None,
    limit: float | None = None,
) -> str:
    """Write the figures that need no fit, and `findings.txt`, to the folder `out`. Return the findings.

    Each figure is a PNG named after its function in `airkrige.plots`. One that the data are too few for is left out,
    and the findings say why. `validation` and `outline` appear on the map only, and `limit` on the boxplots.
    """
    network = screen(check_network(network), transform)
    paragraphs = findings(network, transform)
    tall, wide = figure_size(network.sizes["station"]), figure_size()
    figures = [
        (partial(plots.station_map, network, validation, outline), MAP_SIZE),
        (partial(plots.station_boxplots, network, limit), tall),
        (partial(plots.gap_chart, network), tall),
        (partial(plots.correlation_cloud, network, transform), wide),
        (partial(plots.autocorrelation_boxplots, network, transform), wide),
        (partial(plots.daily_variograms, network, transform), wide),
        (partial(plots.separability_check, network, transform), wide),
    ]
    pictures = [Path(out) / f"{draw.func.__name__}.png" for draw, _ in figures]
    with file_set(out, [Path(out) / FINDINGS_FILE, *pictures], overwrite=True) as files:
        for (draw, size), path in zip(figures, pictures, strict=True):
            try:
                _save(draw, size, files.staged(path))
            except WriteError:
                raise
            except InputError as reason:
                paragraphs.append(f"Not drawn: {path.name}. {reason}")
        text = "\n\n".join(textwrap.fill(as_flags(each), 100, break_on_hyphens=False) for each in paragraphs) + "\n"
        with atomic(files.stage / FINDINGS_FILE) as scratch:
            scratch.write_text(text, encoding="utf-8")
    return text


def _save(draw: Callable[..., object], size: tuple[float, float], path: Path) -> None:
    figure = Figure(figsize=size, layout="constrained")
    draw(ax=figure.add_subplot())
    with atomic(path) as scratch:
        figure.savefig(scratch, format="png", dpi=150)
