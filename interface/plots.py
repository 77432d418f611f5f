"""Figures of a network, of its predictions, of a fitted model and of a map.

Each function draws on `ax`, or on a new pyplot figure if none is given, and returns the Matplotlib Axes.
`map_sheet` is a whole page, and returns its Figure.
"""

from airkrige.applications.maps.pictures import concentration_map, map_sheet  # noqa: F401
from airkrige.evaluation.plots import *  # noqa: F403

__all__ = sorted(name for name, each in globals().items() if callable(each))
