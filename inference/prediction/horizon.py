"""How far a forecast lies beyond the last reading, and whether the model still remembers that reading."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from airkrige.base.names import counted
from airkrige.data.coordinates.steps import format_time
from airkrige.data.network import time_step
from airkrige.inference.prediction.derived import correlation
from airkrige.inference.prediction.predictor import Posteriors

# Below this correlation, a station's last reading explains under 1% of the variance of a later one.
_FORGOTTEN = 0.1
_FOREVER = 1e12


class Horizon(NamedTuple):
    """`steps` is how far each time lies after the `last` reading, or 0. `stale` marks those that owe it nothing."""

    last: np.datetime64
    steps: np.ndarray
    stale: np.ndarray

    @classmethod
    def of(cls, fit: Posteriors, network: xr.Dataset, times: np.ndarray) -> "Horizon":
        last = network.time.values[network["value"].notnull().any("station").to_numpy()][-1]
        steps = np.maximum(np.rint((times - last) / time_step(network).to_timedelta64()), 0).astype(int)
        stale = steps > 0
        if stale.any():
            lags = np.append(steps[stale], _FOREVER)
            found = np.sum([weight * correlation(each.thinned(50), 0, lags) for weight, each in fit.posteriors], axis=0)
            # A lasting difference between sites is never forgotten, and says nothing of the weather.
            stale[steps > 0] = found[:-1] - found[-1] < _FORGOTTEN * (1 - found[-1])
        return cls(last, steps, stale)

    @property
    def notes(self) -> list[str]:
        """A sentence on how far ahead the last forecast is, if there is one."""
        if not (farthest := self.steps.max()):
            return []
        return [f"Forecast: {counted(farthest, 'step')} after the last reading, {format_time(self.last)}."]

    @property
    def cautions(self) -> list[str]:
        """A sentence on the forecasts that are beyond the model's memory, if there are any."""
        if not self.stale.any():
            return []
        return [
            f"The forecast reaches {counted(self.steps.max(), 'step')} after the last reading, "
            f"{format_time(self.last)}. From step {self.steps[self.stale].min()} on it is beyond the model's memory, "
            "so it is little more than the trend and each site's usual level. Update the fit with `newer` "
            "readings, or choose a model with a longer memory."
        ]
