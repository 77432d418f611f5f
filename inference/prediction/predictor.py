"""Prediction: exact conditionals, mixed over posterior draws and then over models."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.machine import available_memory, require_memory, within_memory
from airkrige.base.threads import thread_count, thread_map
from airkrige.data.layout import on_axis
from airkrige.data.network import time_step
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.posterior import COMPONENTS, Posterior, systematic_counts
from airkrige.models.kriging.conditional import Conditional, Joint, Sites
from airkrige.models.ops.evidence import columns
from airkrige.models.similarity import places

# Conditionals are kept between calls up to this many bytes in all.
_CACHE_BYTES = 5e8
# This many are kept even if they take more, as long as they fit in half of the free memory.
_FEW = 8
# A site is a station if it has the station's name and lies within this many km of it.
_SAME_PLACE = 0.05


class Predictor:
    """Predicts from one posterior at any sites, up to the time `through`. It keeps its conditionals between calls.

    Sites are a dataset in a network's layout. A cell with a missing covariate comes back as NaN.
    """

    def __init__(self, posterior: Posterior, through: np.datetime64, cores: int | None = None) -> None:
        network = posterior.problem.network
        times = network.time.values
        self.times = pd.date_range(times[0], max(times[-1], through), freq=time_step(network), unit="ns")
        if len(self.times) > len(times):
            # A forecast is a prediction on days that are all gaps.
            posterior = posterior.on(on_axis(network, time=self.times.to_numpy()))
        self.posterior, self.components = posterior, len(posterior)
        self.problem = problem = posterior.problem
        self.structure = problem.structure.for_prediction
        solver = self.structure.solver
        cost = solver.cost()
        require_memory(
            cost.memory,
            f"Predicting from {solver.stations:,} stations over {solver.days:,} steps",
            "Fit a shorter period or fewer stations, or forecast less far ahead.",
        )
        self.threads = within_memory(thread_count(cores, np.inf), cost.memory)
        each = self.structure.kriging.memory(solver, problem.X.shape[2]) + problem.X.nbytes
        # Making a large conditional again for each chunk of a map would take minutes.
        self._cache_size = int(max(_CACHE_BYTES // each, min(_FEW, available_memory() / 2 // each)))
        self._cache: dict[int, Conditional] = {}
        self._own_means = list(self.posterior.fitted_own_means())

    def conditional(self, draw: int) -> Conditional:
        """Return the distribution at one draw of the parameters."""
        if draw in self._cache:
            return self._cache[draw]
        prior = self.posterior.beta_prior(draw)
        B = columns(self.problem.z - self._own_means[draw], self.problem.X, *prior)
        made = self.structure.conditional(self.posterior.values[draw], B, prior)
        if draw < self._cache_size:
            self._cache[draw] = made
        return made

    def locate(self, sites: xr.Dataset) -> tuple[Sites, np.ndarray]:
        """Place `sites` among the stations and on the time axis, and mark those that lack a `similar` covariate."""
        days = self.times.get_indexer(sites.time.values)
        if (days < 0).any():
            raise InputError(
                f"{pd.Timestamp(sites.time.values[days < 0][0])} cannot be predicted: the fit's steps run from "
                f"{self.times[0]}, one every {self.times.freqstr}. Leave out earlier times and those between steps."
            )
        network, stations = self.problem.network, self.problem.places
        where, X = places(sites, self.problem.covariance.similar), self.problem.trend.design(sites)
        station = network.indexes["station"].get_indexer(sites.station.values)
        near = np.linalg.norm((where - stations[station])[:, :2], axis=1) <= _SAME_PLACE
        same = (station[:, None] == np.arange(network.sizes["station"])) & near[:, None]
        # A rough covariance falls steeply over the first metre, so a station keeps its own position.
        where = np.where(same.any(1)[:, None], stations[station], where)
        unknown = np.isnan(where).any(1)
        return Sites(np.where(unknown[:, None], stations[0], where), same[:, self.problem.measured], days, X), unknown

    def each(self, task: Callable[..., Any], *arguments: Any, done: Callable[[], None] = lambda: None) -> list[Any]:
        """Return `task(conditional, *its arguments)` for every draw, computed on threads."""
        with thread_map(self.threads, done) as mapper:
            return mapper(lambda draw, *own: task(self.conditional(draw), *own), range(self.components), *arguments)

    def draw(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint = "time", noise: bool = True
    ) -> np.ndarray:
        """Return what `sample` does, as concentrations."""
        draws = self.sample(sites, n, rng, joint, noise)
        for each in draws:
            each[:] = self.problem.transform.inverse(each)
        return draws

    def distribution(
        self, sites: xr.Dataset, noise: bool = True, done: Callable[[], None] = lambda: None
    ) -> Distribution:
        """Return each cell's distribution: of a measurement if `noise`, else of the truth."""
        (located, unknown), count = self.locate(sites), self.components
        means, sds = np.empty((2, count, *located.X.shape[:2]))

        def fill(conditional: Conditional, draw: int, own: np.ndarray | float) -> None:
            mean, variance = conditional.moments(located)
            means[draw], sds[draw] = mean + own, np.sqrt(variance + noise * conditional.noise)

        self.each(fill, range(count), self.posterior.own_means(sites), done=done)
        means[..., unknown] = sds[..., unknown] = np.nan
        return Distribution(means, sds, self.posterior.weights, self.problem.transform)

    def sample(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint = "time", noise: bool = True
    ) -> np.ndarray:
        """Return (n, time, station) draws on the model's scale, shared among the posterior draws by weight."""
        (located, unknown), count = self.locate(sites), self.components
        out = np.empty((n, *located.X.shape[:2]))

        def fill(conditional: Conditional, rows: slice, own: np.ndarray | float, stream: np.random.Generator) -> None:
            share = out[rows]
            if len(share):
                share[:] = conditional.sample(located, len(share), joint, stream) + own
                if noise:
                    shape = (*share.shape[:2], 1) if joint == "common" else share.shape
                    share += np.sqrt(conditional.noise) * stream.standard_normal(shape)

        self.each(fill, self.posterior.allocate(n, rng), self.posterior.own_means(sites), rng.spawn(count))
        out[..., unknown] = np.nan
        return out


class Engine:
    """Predicts from a fit or a stack, by mixing a `Predictor` for each model. A fit has one, of weight 1.

    `components` is the number of posterior draws that are mixed. `error` is the change that mixing so few makes to a
    predictive mean or sd, as a share of that sd.
    """

    def __init__(
        self,
        posteriors: Sequence[tuple[float, Posterior]],
        through: np.datetime64,
        components: int | None = None,
        cores: int | None = None,
    ) -> None:
        self.weights, self.predictors = np.array([weight for weight, _ in posteriors]), list[Predictor]()
        for weight, posterior in posteriors:
            # A model has draws in proportion to its weight, so a stack costs about as much as one model.
            count = int(np.ceil(weight * (COMPONENTS if components is None else components)))
            draws = posterior.enough(count) if components is None else posterior.stratified(count)
            self.predictors.append(Predictor(draws, through, cores))
        self.components = sum(each.components for each in self.predictors)
        self.error = float(self.weights @ [each.posterior.error for each in self.predictors])

    def distribution(
        self, sites: xr.Dataset, noise: bool = True, done: Callable[[], None] = lambda: None
    ) -> Distribution:
        """Return the distribution of each (time, station) concentration."""
        parts = [each.distribution(sites, noise, done) for each in self.predictors]
        # Blending copies the arrays, which would double the memory of a lone model.
        return parts[0] if len(parts) == 1 else Distribution.blend(parts, self.weights)

    def draw(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint = "time", noise: bool = True
    ) -> np.ndarray:
        """Return (n, time, station) concentrations. Each draw is wholly one model's, chosen by the weights."""
        if len(self.predictors) == 1:
            return self.predictors[0].draw(sites, n, rng, joint, noise)
        pairs = zip(self.predictors, systematic_counts(n, self.weights, rng), strict=True)
        return np.concatenate([each.draw(sites, count, rng, joint, noise) for each, count in pairs if count])


class WeightedPosteriors(ABC):
    """What a fit or a stack predicts from. Each has one, as `internal`."""

    @property
    @abstractmethod
    def posteriors(self) -> list[tuple[float, Posterior]]:
        """Each model's weight and posterior. The weights sum to 1."""

    def predictor(self, through: np.datetime64, components: int | None = None, cores: int | None = None) -> Engine:
        """Return an engine for times up to `through`. It mixes `components` posterior draws, by default enough."""
        return Engine(self.posteriors, through, components, cores)
