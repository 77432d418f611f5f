"""A covariance and a trend on a network, as plain arrays: all that a likelihood or a prediction needs."""

from functools import cached_property

import numpy as np
import xarray as xr

from airkrige.data.network import data_hash
from airkrige.data.transforms import get_transform
from airkrige.models.covariance.algebra import Value
from airkrige.models.covariance.terms import Covariance, Values
from airkrige.models.neighbourhoods import NONSEPARABLE_WIDTH, WIDTH, Neighbourhoods
from airkrige.models.ops.evidence import columns, guarded
from airkrige.models.partition import is_large
from airkrige.models.similarity import places
from airkrige.models.structure import Structure
from airkrige.models.trend.design import Trend


class Problem:
    """The arrays cover only the `measured` stations of the `network`: those with a reading, unless `keep_empty`.

    `y` (T, d) holds the readings and `z` their transforms, with NaN at gaps, and `X` (T, d, k) the trend's design.
    `narrow` and `widen` convert tables from and to the whole network. `places` locates all of its stations.
    Predictions condition on `neighbours` stations, or on all if that is 0. By default it follows from the `solver`.
    """

    def __init__(
        self,
        covariance: Covariance,
        network: xr.Dataset,
        trend: Trend,
        transform: str,
        solver: str = "auto",
        keep_empty: bool = False,
        neighbours: int | None = None,
    ) -> None:
        self.covariance, self.network, self.trend = covariance, network, trend
        self.transform = get_transform(transform)
        y, X, where = network.value.values, trend.design(network), places(network, covariance.similar)
        # A reading taken in after the fit may have a category that the trend has no coefficient for.
        z = np.where(np.isnan(X).any(2) | np.isnan(where).any(1), np.nan, self.transform.forward(y))
        self.measured = np.asarray(~np.isnan(z).all(0) | keep_empty)
        # A solver needs a station even if there is no reading at all, as at the start of a forecast.
        if not self.measured.any():
            self.measured[0] = True
        self.y, self.z, self.X = self.narrow(y), self.narrow(z), self.narrow(X)
        self.observed = ~np.isnan(self.z)
        self.places = np.where(np.isnan(where), np.nanmean(where, 0), where)
        self.structure = Structure(covariance, self.places[self.measured], self.observed, solver)
        if neighbours is None:
            in_parts = solver == "composite" or (solver == "auto" and is_large(*self.observed.shape))
            neighbours = (WIDTH if covariance.separable else NONSEPARABLE_WIDTH) if in_parts else 0
        self.neighbours = neighbours

    @classmethod
    def for_prediction(
        cls, covariance: Covariance, network: xr.Dataset, trend: Trend, transform: str, neighbours: int
    ) -> "Problem":
        """Return a problem to predict from. With neighbourhoods, the coefficients come from the composite solver."""
        return cls(covariance, network, trend, transform, "composite" if neighbours else "exact", neighbours=neighbours)

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        """The sets of measured stations that predictions condition on."""
        return Neighbourhoods(self.structure, self.neighbours)

    def narrow(self, table: Value) -> Value:
        """Return the measured stations of a (T, station, ...) array or tensor. A number is returned as it is."""
        if self.measured.all() or isinstance(table, float):
            return table
        return table.take(np.flatnonzero(self.measured), axis=1)

    def widen(self, table: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Return an array whose last axis is the measured stations, with `fill` at the network's other stations."""
        if self.measured.all():
            return table
        whole = np.full((*table.shape[:-1], len(self.measured)), fill, table.dtype)
        whole[..., self.measured] = table
        return whole

    def identity(self) -> list[str]:
        """Return lines of text that identify the problem, so that another problem's draws can be refused."""
        stations, steps = self.network.sizes["station"], self.network.sizes["time"]
        return [
            f"covariance: {self.covariance!r}" + "".join(f", {name} as distance" for name in self.covariance.similar),
            f"trend: {' + '.join(self.trend.names)}",
            f"transform: {self.transform.name}",
            f"network: {stations} stations over {steps} steps, with digest {data_hash(self.network)[:12]}",
        ]

    def observed_data(self) -> xr.Dataset:
        """Return the transformed readings `z` in the model's order, labelled with their times and stations."""
        days, stations = np.nonzero(self.observed)
        coords = {
            "reading": np.arange(len(days)),
            "time": ("reading", self.network.time.values[days]),
            "station": ("reading", self.network.station.values[self.measured][stations]),
        }
        return xr.Dataset({"z": ("reading", self.z[self.observed])}, coords)

    def log_likelihood(self, values: Values, mean: np.ndarray, spread: np.ndarray) -> float:
        """Return the log-likelihood with the coefficients integrated over N(mean, spread²); −inf if Σ is invalid."""
        # Python's own floats raise on a division by 0, as at rho = 1.
        values = {name: np.float64(values[name]) for name in self.covariance.names}
        B = columns(self.z, self.X, mean, spread)
        found = guarded(lambda: self.structure.factor(values).gram(B), self.structure.solver.readings, len(mean))
        return float(found.log_likelihood)
