"""The methods that a fit and a stack share: predicting, sampling, mapping and filling gaps."""

import os
from abc import abstractmethod
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from importlib import import_module
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr
from annotated_types import Ge, Gt, Lt

from airkrige.base.checking import checked
from airkrige.base.errors import warn
from airkrige.base.keywords import takes_options
from airkrige.base.machine import require_memory
from airkrige.base.runtime.display import Displayed
from airkrige.base.runtime.progress import progress_bar
from airkrige.data.grids.layers import Layers
from airkrige.data.layout import covariate_names
from airkrige.data.options import ReadOptions
from airkrige.data.reading import read_sites
from airkrige.inference.prediction.distribution import CELL_DIMS, LEVEL, Distribution
from airkrige.inference.prediction.extrapolation import flag_sites
from airkrige.inference.prediction.horizon import Horizon
from airkrige.inference.prediction.posterior import COMPONENTS
from airkrige.inference.prediction.predictor import Posteriors, Predictor
from airkrige.inference.prediction.workers import Workers
from airkrige.inference.readings import given_network

_FOR_TREND = "The trend"
_FOR_SIMILAR = "The model counts a difference in a `similar` covariate as distance, so it"


class _Application:
    """A method that is the function of the same name in `applications/methods.py`, which is imported on first use."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, fit: object, owner: type | None = None) -> Any:
        return getattr(import_module("airkrige.applications.methods"), self.name).__get__(fit, owner)


class Predictive(Displayed):
    """The methods that a `Fit` and a `Stack` share."""

    name: str
    transform: str
    network: xr.Dataset
    problems: list[str]
    period_coverage: float | None
    period_stations: int
    internal: Posteriors

    map = _Application()
    assess = _Application()
    area_mean = _Application()
    design = _Application()

    @abstractmethod
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, atomically, for `load_fit`."""

    @property
    def converged(self) -> bool:
        """Whether every convergence check passed."""
        return not self.problems

    def _alert(self) -> str:
        return f"NOT CONVERGED: {'; '.join(self.problems)}." if self.problems else ""

    def _sites(self, source: Any, options: Mapping[str, Any]) -> xr.Dataset:
        return read_sites(source, like=self.network, **options)

    def _steps_ahead(self, sites: xr.Dataset) -> np.ndarray:
        """Return how far each time lies after the last reading, and warn of those beyond the model's memory."""
        horizon = Horizon.of(self.internal, self.network, sites.time.values)
        for caution in horizon.cautions:
            warn(caution)
        return horizon.steps

    @takes_options(ReadOptions, without=["daily"])
    def predict(
        self,
        sites: Any,
        *,
        noise: bool = True,
        limit: float | None = None,
        level: float = LEVEL,
        components: int | None = None,
        executor: Executor | Any = None,
        cores: int | None = None,
        progress: bool = False,
        layers: Layers = (),
        **options: Any,
    ) -> xr.Dataset:
        """Predict at any sites, on days of the fitted period or after it.

        Parameters
        ----------
        sites
            A file, DataFrame or Dataset of positions and covariates.
        noise
            If true, predict a new measurement. Otherwise predict the true concentration, whose interval is narrower.
        limit
            A concentration. The result's `prob_exceed` is the probability of lying above it.
        level
            The probability that the interval from `lower` to `upper` holds.
        components
            The number of posterior draws that are mixed. By default 32, or if each is expensive, 8 or the modes'
            medians. Each mode with 1% of the posterior has at least one. A calibrated model merges them, and its result
            has three components, for the tails.
        executor
            An executor or a Dask client to compute the neighbourhoods of a large network. The result is the same.
        cores
            The most threads to use; by default one a core.
        progress
            Show a progress bar.
        layers, **options
            The keywords of `read_sites`, such as `lon`, `lat` and `crs`.

        Returns
        -------
        xarray.Dataset
            On (time, station): `mean`, `median` and the interval `lower` to `upper`, as concentrations;
            `transformed_mean` and `transformed_sd`; and the whole distribution, a Gaussian mixture on the
            transformed scale, in `component_mean`, `component_sd` and `component_weight`. A stack whose members
            differ in power adds `component_power`, and has no one scale for the `transformed_` figures, which are NaN.
            `extrapolated` marks where a covariate is far outside the fitted range, which also gives a warning.
            `steps_ahead` is how far each time lies after the last reading; beyond the model's memory it gives one too.

        Examples
        --------
        >>> import airkrige as ak
        >>> network, validation = ak.load_dataset("lombardy")
        >>> prediction = ak.Model("A1", network).fit(seed=1, progress=False).predict(validation)
        >>> prediction["mean"].shape
        (90, 12)
        """
        limit = checked("limit", limit, float | None)
        level = checked("level", level, Annotated[float, Gt(0), Lt(1)])
        sites = self._sites(sites, {"layers": layers, **options})
        far = flag_sites(self.network, sites, list(model_inputs(self)[0]))
        prediction = predict_unchecked(self, sites, noise, components, cores, progress, executor, level)
        if limit is not None:
            prediction["prob_exceed"] = CELL_DIMS, 1 - Distribution.of(prediction).cdf(limit), {"limit": float(limit)}
        return prediction.assign(extrapolated=(CELL_DIMS, far), steps_ahead=("time", self._steps_ahead(sites)))

    @takes_options(ReadOptions, without=["daily"])
    def sample(
        self,
        sites: Any,
        draws: int = 256,
        *,
        joint: Literal["time", "space", "both"] = "time",
        noise: bool = True,
        seed: int | None = None,
        cores: int | None = None,
        layers: Layers = (),
        **options: Any,
    ) -> xr.DataArray:
        """Draw concentrations at sites, as (draw, time, station).

        Parameters
        ----------
        sites, noise, cores, layers, **options
            As for `predict`.
        draws, seed
            The number of draws, and their seed.
        joint
            The draws are joint in "time" at each site, in "space" on each day, or in "both".

        Returns
        -------
        xarray.DataArray
            The concentrations, on (draw, time, station).
        """
        checked("joint", joint, Literal["time", "space", "both"])
        checked("draws", draws, Annotated[int, Ge(1)])
        sites = self._sites(sites, {"layers": layers, **options})
        flag_sites(self.network, sites, list(model_inputs(self)[0]))
        self._steps_ahead(sites)
        size = draws * sites.sizes["time"] * sites.sizes["station"]
        require_memory(24.0 * size, f"Drawing {size:,} values", "Ask for fewer draws, sites or days at a time.")
        predictor = self.internal.predictor(sites.time.values[-1], draws if draws < COMPONENTS else None, cores)
        values = predictor.draw(sites, draws, np.random.default_rng(seed), joint, noise)
        coords, attrs = prediction_labels(self, sites)
        return xr.DataArray(values, coords, ("draw", *CELL_DIMS), "value", attrs)

    def fill_gaps(self, *, cores: int | None = None) -> xr.Dataset:
        """Return the network's readings with each gap filled by its predictive mean.

        Parameters
        ----------
        cores
            The most threads to use.

        Returns
        -------
        xarray.Dataset
            `value`, and `filled` to mark the gaps. `median`, `lower` and `upper` give each gap's median and 95%
            interval. Where there is a reading, even a suspect one, they equal it.
        """
        prediction, value = (
            predict_unchecked(self, self._sites(self.network, {}), cores=cores),
            given_network(self).value,
        )
        if unfilled := int((value.isnull() & prediction["mean"].isnull()).sum()):
            warn(f"{unfilled:,} gaps stay empty, since their covariates are missing too.")
        filled = {name: value.fillna(prediction[name]) for name in ("mean", "median", "lower", "upper")}
        marks = value.isnull() & prediction["mean"].notnull()
        return xr.Dataset({"value": filled.pop("mean"), **filled, "filled": marks}, attrs=prediction.attrs)


def model_inputs(fit: Predictive) -> tuple[dict[str, str], list[str]]:
    """Return the covariates that predictions need, each with what needs it, and which of x and y the trend uses."""
    posteriors = [posterior for _, posterior in fit.internal.posteriors]
    trend = {name for each in posteriors for name in each.problem.trend.variables}
    similar = {name for each in posteriors for name in each.problem.covariance.similar}
    # A mean function of the user's may read any covariate.
    if any(each.mean is not None for each in posteriors):
        trend |= set(covariate_names(fit.network))
    names = [name for name in covariate_names(fit.network) if name in trend | similar]
    return {name: _FOR_TREND if name in trend else _FOR_SIMILAR for name in names}, sorted(trend & {"x", "y"})


def prediction_labels(fit: Predictive, sites: xr.Dataset) -> tuple[Any, dict[str, Any]]:
    """Return the coordinates and attributes of a prediction at `sites`."""
    attrs = {key: fit.network.attrs[key] for key in ("units", "value_name", "crs")}
    return sites.coords, attrs | {"model": fit.name, "converged": int(fit.converged)}


def predict_unchecked(
    fit: Predictive,
    sites: xr.Dataset,
    noise: bool = True,
    components: int | None = None,
    cores: int | None = None,
    progress: bool = False,
    executor: Any = None,
    level: float = LEVEL,
) -> xr.Dataset:
    """Predict at sites that are already read, without checking their covariates for extrapolation."""
    predictor = fit.internal.predictor(sites.time.values[-1], components, cores)
    cells = sites.sizes["time"] * sites.sizes["station"]
    require_memory(
        cells * 8.0 * (3 * predictor.components + 40),
        f"Predicting {cells:,} cells",
        "Predict fewer sites at a time, or make a map, which works through them in pieces.",
    )
    with progress_bar(f"Model {fit.name}", progress) as bar:
        bar.stage("predicting", predictor.components if executor is None else sites.sizes["station"])
        if executor is None:
            distribution = predictor.distribution(sites, noise, bar.advance)
        else:
            make_predictor = partial(_predictor, fit, sites.time.values[-1], components)
            distribution = Workers(executor, make_predictor, cores or 1).distribution(
                predictor, sites, noise, bar.advance
            )
    return distribution.dataset(*prediction_labels(fit, sites), level)


def _predictor(fit: Predictive, through: np.datetime64, components: int | None, cores: int) -> Predictor:
    return fit.internal.predictor(through, components, cores)
