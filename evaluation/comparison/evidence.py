"""One set of held-out readings, with every model's prediction of them and its scores."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import DataWarning, InputError, collect_warnings, warn
from airkrige.base.names import listing
from airkrige.data.transforms import get_transform
from airkrige.evaluation.scoring.periods import period_table
from airkrige.evaluation.scoring.scores import Scale, by_station, pointwise
from airkrige.evaluation.validation.held_out import Predicted
from airkrige.evaluation.validation.stacking import crps_forms


class Evidence:
    """Scores `models`, and any row that is added later, on the `readings` that all the models predict.

    `cells` holds each row's `pointwise` scores on the chosen `scale`, and `periods` its `period_table`. `transform`
    names the transformed scale, which is one for all rows. `notes` says which readings are not scored.
    """

    def __init__(
        self, readings: xr.Dataset, models: Mapping[str, Predicted], scale: Scale, transform: str, limit: float
    ) -> None:
        self.scale, self.transform, self.limit = scale, transform, limit
        # A monitor can report less than zero, which no ratio can take.
        self.least = 0.0 if scale == "concentration" else -np.inf
        present = readings.value.notnull().values
        predicted = np.isfinite([each.prediction["mean"].values for each in models.values()]).all(axis=0)
        if not (present & predicted).any():
            raise InputError("No held-out reading can be predicted by every model. Check their covariates.")
        self.readings, self.notes = readings.assign(value=readings.value.where(predicted)), []
        if (lost := present & ~predicted).any():
            stations = listing(readings.station.values[lost.any(axis=0)])
            self.notes.append(
                f"{lost.sum():,} readings at {stations} are not scored: they lack a covariate, or have a category "
                "that no other station has."
            )
        self.predicted: dict[str, Predicted] = {}
        self.cells: dict[str, xr.Dataset] = {}
        self.periods: dict[str, pd.DataFrame] = {}
        with collect_warnings(DataWarning) as caught:
            self.add(models)
        # Every model gives much the same warning about a zero.
        for warning in caught[:1]:
            warn(str(warning))

    def add(self, rows: Mapping[str, Predicted]) -> None:
        """Score more rows."""
        for name, row in rows.items():
            self.predicted[name] = row
            self.cells[name] = pointwise(row.prediction, self.readings, scale=self.scale, transform=self.transform)
            self.periods[name] = period_table(row.prediction, self.readings.value.values, row.period_means, self.limit)
        # Only some transforms give zero a density, and a mean over different readings would not compare.
        shared = np.isfinite([cells["log_score"].values for cells in self.cells.values()]).all(axis=0)
        for cells in self.cells.values():
            cells["log_score"].values[~shared] = np.nan

    def on_scale(self, scale: Scale) -> dict[str, xr.Dataset]:
        """Return each row's `pointwise` scores on either scale."""
        if scale == self.scale:
            return self.cells
        with collect_warnings(DataWarning):
            return {
                name: pointwise(row.prediction, self.readings, scale=scale, transform=self.transform)
                for name, row in self.predicted.items()
            }

    def by_station(self) -> pd.DataFrame:
        """Return the scores of each row at each station."""
        return pd.concat({name: by_station(cells, self.least) for name, cells in self.cells.items()}, names=["model"])

    def crps_forms(self, members: list[str], by_step: bool) -> np.ndarray:
        """Return what a stack of these rows is weighted by."""
        crps = np.array([self.cells[name]["crps"].values for name in members])
        scale = get_transform("none" if self.scale == "concentration" else self.transform)
        return crps_forms([self.predicted[name] for name in members], crps, scale, by_step)
