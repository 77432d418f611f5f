"""Figures of a network, of its predictions and of a fitted model.

Each function draws on `ax`, or on a new pyplot figure if none is given, and returns the Matplotlib Axes.
"""

# ruff: noqa: F401
from airkrige.evaluation.plots.correlation import (
    autocorrelation_boxplots,
    correlation_check,
    correlation_cloud,
    correlation_surface,
    daily_variograms,
    separability_check,
)
from airkrige.evaluation.plots.stations import gap_chart, station_boxplots, station_map
from airkrige.evaluation.plots.validation import (
    behind_best,
    period_means,
    pit_histogram,
    prediction_series,
    score_boxplots,
)
