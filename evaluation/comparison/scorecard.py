"""One set of held-out readings, with every model's prediction of them and its scores."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import DataWarning, InputError, collect_warnings, warn
from airkrige.base.names import listing
from airkrige.evaluation.scoring.periods import period_table
from airkrige.evaluation.scoring.scores import ScoreScale, by_station, pointwise
from airkrige.evaluation.validation.predicting import Predicted

EPISODES = ("episodes", "episodes_caught", "false_alarms")


@dataclass(frozen=True, eq=False)
class Scorecard:
    """The scores of each row, which is a model, the stack or a baseline, on the `readings` that all models predict.

    `cells` holds each row's `pointwise` scores on the chosen `scale`, and `periods` its `period_table`. `transform`
    names the transformed scale, which all rows share. `notes` says which readings are not scored.
    """

    readings: xr.Dataset
    scale: ScoreScale
    transform: str
    limit: float
    notes: list[str]
    predicted: dict[str, Predicted] = field(default_factory=dict)
    cells: dict[str, xr.Dataset] = field(default_factory=dict)
    periods: dict[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of(
        cls, readings: xr.Dataset, models: Mapping[str, Predicted], scale: ScoreScale, transform: str, limit: float
    ) -> Self:
        """Score the models."""
        present, notes = readings.value.notnull().values, []
        predicted = np.isfinite([each.prediction["mean"].values for each in models.values()]).all(axis=0)
        if not (present & predicted).any():
            raise InputError("No held-out reading can be predicted by every model. Check their covariates.")
        if (lost := present & ~predicted).any():
            stations = listing(readings.station.values[lost.any(axis=0)])
            notes.append(
                f"{lost.sum():,} readings at {stations} are not scored: they lack a covariate, or have a category "
                "that no other station has."
            )
        empty = cls(readings.assign(value=readings.value.where(predicted)), scale, transform, limit, notes)
        with collect_warnings(DataWarning) as caught:
            card = empty.with_rows(models)
        # Every model gives much the same warning about a zero.
        for warning in caught[:1]:
            warn(str(warning))
        return card

    def with_rows(self, rows: Mapping[str, Predicted]) -> Self:
        """Return a scorecard that has these rows too."""
        cells, periods = dict(self.cells), dict(self.periods)
        for name, row in rows.items():
            cells[name] = pointwise(row.prediction, self.readings, scale=self.scale, transform=self.transform)
            periods[name] = period_table(row.prediction, self.readings.value.values, row.period_means, self.limit)
        # Only some transforms give zero a density, and means over different readings cannot be compared.
        shared = np.isfinite([each["log_score"].values for each in cells.values()]).all(axis=0)
        cells = {name: each.assign(log_score=each["log_score"].where(shared)) for name, each in cells.items()}
        return replace(self, predicted={**self.predicted, **rows}, cells=cells, periods=periods)

    @property
    def least(self) -> float:
        """The lowest reading that the ratio scores take: a monitor can report a concentration below zero."""
        return 0.0 if self.scale == "concentration" else -np.inf

    def on_scale(self, scale: ScoreScale) -> dict[str, xr.Dataset]:
        """Return each row's `pointwise` scores on either scale."""
        if scale == self.scale:
            return self.cells
        with collect_warnings(DataWarning):
            return {
                name: pointwise(row.prediction, self.readings, scale=scale, transform=self.transform)
                for name, row in self.predicted.items()
            }

    def episodes(self) -> pd.DataFrame:
        """Count the readings above the limit, those where each row's mean is above it too, and its false alarms."""
        observed, rows = self.readings.value.values, {}
        high, low = observed > self.limit, observed <= self.limit
        for name, row in self.predicted.items():
            alarm = row.prediction["mean"].values > self.limit
            rows[name] = high.sum(), (alarm & high).sum(), (alarm & low).sum()
        return pd.DataFrame.from_dict(rows, "index", columns=list(EPISODES))

    def by_station(self) -> pd.DataFrame:
        """Return the scores of each row at each station."""
        return pd.concat({name: by_station(cells, self.least) for name, cells in self.cells.items()}, names=["model"])
