"""The report's figures, as images inside the page, each with a caption that says how to read it."""

import base64
import io
import re
from collections.abc import Callable
from functools import partial
from threading import Lock
from typing import NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from airkrige.base.errors import DataWarning, InputError, collect_warnings, ignore_warnings
from airkrige.evaluation import plots
from airkrige.evaluation.comparison.verdict import Verdict

# In inches. Text is then legible both across a phone and in one of two columns.
WIDTH, HEIGHT = 4.8, 3.5
_MOST_VECTOR_POINTS = 600
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
# Matplotlib's settings are global, and jobs may write their reports from several threads.
_DRAWING = Lock()
_UNCONVERGED_KEY = " (!) marks a model that has not converged."
_SPREADS = {
    "rmse": (
        "Typical error by station",
        "Further left is better. A dot far to the right is a station that is hard to predict.",
    ),
    "crps": ("CRPS by station", "Further left is better. The box holds the middle half of the stations."),
    "nmbf": ("Bias by station", "Right of the dashed line, a station's predictions run too high; left of it, too low."),
    "coverage": ("Readings inside the interval, by station", "Left of the dashed line, the intervals are too narrow."),
}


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


def verdict_figure(verdict: Verdict) -> Picture:
    """Return the chart of how far each row is behind the best model."""
    resampled = "time steps" if verdict.internal.scheme.kind == "forecast" else "stations"
    caption = (
        "Further left is better. A line that crosses 0 cannot be told from the best. The chance of best is the share "
        f"of resamples of the {resampled} in which a model wins."
    )
    key = _UNCONVERGED_KEY if verdict.problems else ""
    draw = partial(plots.behind_best, verdict.criteria)
    return picture("How far each is behind the best model", caption + key, draw, 1.1 + 0.22 * len(verdict.criteria))


def period_figures(verdict: Verdict) -> list[Picture]:
    """Return predicted against observed period means for the advised models, or else for the best coverage."""
    coverage = verdict.criteria.query("kind == 'model'")["all_period_coverage"].dropna()
    if coverage.empty:
        return []
    names = dict.fromkeys([verdict.recommended_period or str(coverage.idxmax()), verdict.internal.featured])
    return [
        picture(
            f"Station means by model {name}" + (" (NOT CONVERGED)" if name in verdict.problems else ""),
            "Each dot is a station that was held back, with its 95% interval. About 19 intervals in 20 should cross "
            "the dashed line.",
            partial(plots.period_means, verdict.periods, name, verdict.network.attrs["units"]),
        )
        for name in names
    ]


def score_figures(verdict: Verdict) -> list[Picture]:
    """Return the boxplots of scores over stations."""
    scores, height = verdict.scores, 1.3 + 0.26 * len(verdict.criteria)
    if (scores["n"] > 0).groupby("model").sum().max() < 2:
        return [Picture("Scores by station", "A boxplot needs more than the one station that was scored.")]
    marked = scores.rename({name: f"{name} (!)" for name in verdict.problems}, level="model")
    key = _UNCONVERGED_KEY if verdict.problems else ""
    return [
        picture(title, caption + key, partial(plots.score_boxplots, marked, score), height)
        if scores[score].notna().any()
        else Picture(title, "That score is not defined for these readings.")
        for score, (title, caption) in _SPREADS.items()
    ]


def prediction_figures(verdict: Verdict) -> list[Picture]:
    """Return the series at the best, the middle and the worst station of the featured model, and its calibration."""
    prediction, held_out = verdict.predictions[verdict.internal.featured], verdict.held_out
    ranked = verdict.scores.loc[verdict.internal.featured, "rmse"].dropna().sort_values(kind="stable").index
    chosen = {
        ranked[len(ranked) // 2]: "A typical station: its error is in the middle.",
        ranked[0]: "The station with the smallest error.",
        ranked[-1]: "The station with the largest error." if len(ranked) > 1 else "The only station that was scored.",
    }
    series = [
        picture(f"Station {station}", caption, partial(plots.prediction_series, prediction, held_out, station))
        for station, caption in chosen.items()
    ]
    calibration = picture(
        "Is the stated uncertainty right?",
        "Level bars mean that it is. A U shape means that the intervals are too narrow, a hump that they are too "
        "wide, and a slope that the predictions run too high or too low.",
        partial(plots.pit_histogram, prediction, held_out),
    )
    return [*series, calibration]


def fit_figures(verdict: Verdict) -> list[Picture]:
    """Return the correlation that the featured model fitted."""
    fit = verdict.fits[verdict.internal.featured]
    return [
        picture(
            "Observed against fitted correlation",
            "How alike two stations' departures from the trend are, at the same time (lag 0) and some steps apart. "
            "Lines far from the points show something that the model misses, though it may still predict well.",
            partial(plots.correlation_check, fit),
        ),
        picture(
            "Fitted correlation in space and time",
            "The darker the colour, the more one reading says about another that far away and that much later. "
            "The model is defined at whole lags only.",
            partial(plots.correlation_surface, fit),
        ),
    ]


def data_figures(verdict: Verdict) -> list[Picture]:
    """Return the figures that need no fit."""
    network, transform = verdict.network, verdict.transform
    validation = verdict.held_out if verdict.internal.scheme.kind == "validation" else None
    tall = min(max(1.2 + 0.14 * network.sizes["station"], HEIGHT), 6.5)
    return [
        picture(
            "Where the stations are",
            "The scores hold for places like these. Expect larger errors far from any station.",
            partial(plots.station_map, network, validation),
            min(tall, 4.8),
        ),
        picture(
            "Readings at each fitted station",
            "The box holds the middle half of a station's readings.",
            partial(plots.station_boxplots, network),
            tall,
        ),
        picture(
            "Correlation in space",
            "Each dot is a pair of stations, once the covariates' effect is taken out. The higher the curve, the more "
            "a station can learn from its neighbours.",
            partial(plots.correlation_cloud, network, transform),
        ),
        picture(
            "Correlation in time",
            "How much of a station's departure from the trend is still there some steps later.",
            partial(plots.autocorrelation_boxplots, network, transform),
        ),
        picture(
            "Gaps in the readings",
            "Nothing is filled in: the models use exactly the readings that exist.",
            partial(plots.gap_chart, network),
            tall,
        ),
    ]
