"""The groups of flags that several commands take."""

from typing import Annotated, Any

from cyclopts import Group, Parameter

from airkrige.data.options import ReadOptions, split_layer
from airkrige.settings import FitSettings, ScoreSettings

Fitting = Annotated[FitSettings, Parameter(name="*", group=Group("Fitting", sort_key=1))]
Scoring = Annotated[ScoreSettings, Parameter(name="*", group=Group("Scoring", sort_key=2))]
Reading = Annotated[ReadOptions, Parameter(name="*", group=Group("Reading", sort_key=3))]

FITTING, SCORING, READING = FitSettings(), ScoreSettings(), ReadOptions()


def fitted_layers(network: Any, reading: ReadOptions) -> list[str]:
    """Return the layers that serve newer readings. One for a covariate that the fit took from a column does not."""
    fitted = {split_layer(layer)[0] for layer in ReadOptions.of(network).layers}
    return [layer for layer in reading.layers if split_layer(layer)[0] in fitted]
