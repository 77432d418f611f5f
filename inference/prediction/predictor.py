"""The one prediction layer: exact conditionals, mixed over draws from the posterior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.machine import available_memory, require_memory, within_memory
from airkrige.base.threads import thread_count, thread_map
from airkrige.data.layout import on_axis
from airkrige.data.network import time_step
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.posterior import COMPONENTS, Posterior
from airkrige.models.kriging.conditional import Conditional, Joint, Sites
from airkrige.models.ops.evidence import columns
from airkrige.models.similarity import places

# Conditionals are kept between calls while they take no more bytes than this in all.
_KEPT = 5e8
_FEW = 8
# A site within this many km of the station whose name it bears is that station.
_SAME_SPOT = 0.05


class Engine(Protocol):
    """What maps and scores need of one fit or of a stack. `components` is the size of its mixtures.

    `error` is the change that mixing so few draws makes to a predictive mean or sd, as a share of that sd.
    """

    components: int
    error: float

    def distribution(self, sites: xr.Dataset, noise: bool = ..., done: Callable[[], None] = ...) -> Distribution:
        """Return the distribution of each (time, station) concentration."""

    def draw(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint = ..., noise: bool = ...
    ) -> np.ndarray:
        """Return (n, time, station) concentrations."""


class Predictor:
    """The `Engine` of one fit: it predicts at any sites, up to the time `through`. Call it as often as needed.

    Sites are a dataset in a network's layout. A cell with a missing covariate comes back as NaN.
    """

    def __init__(self, posterior: Posterior, through: np.datetime64, cores: int | None = None) -> None:
        network = posterior.problem.network
        times = network.time.values
        self.times = pd.date_range(times[0], max(times[-1], through), freq=time_step(network), unit="ns")
        if len(self.times) > len(times):
            # A forecast is a prediction on days that are all gaps.
            posterior = posterior.on(on_axis(network, time=self.times.to_numpy()))
        self.posterior, self.components, self.error = posterior, len(posterior), posterior.error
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
        # A few dear conditionals are all kept if they can be: making one again for each chunk of a map takes minutes.
        self._room = int(max(_KEPT // each, min(_FEW, available_memory() / 2 // each)))
        self._kept: dict[int, Conditional] = {}
        self._own_means = list(self.posterior.fitted_own_means())

    def conditional(self, draw: int) -> Conditional:
        """Return the distribution at one draw of the parameters."""
        if draw in self._kept:
            return self._kept[draw]
        prior = self.posterior.beta_prior(draw)
        B = columns(self.problem.z - self._own_means[draw], self.problem.X, *prior)
        made = self.structure.conditional(self.posterior.values[draw], B, prior)
        if draw < self._room:
            self._kept[draw] = made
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
        near = np.linalg.norm((where - stations[station])[:, :2], axis=1) <= _SAME_SPOT
        same = (station[:, None] == np.arange(network.sizes["station"])) & near[:, None]
        # A rough covariance falls steeply over the first metre, so a station keeps its own position.
        where = np.where(same.any(1)[:, None], stations[station], where)
        unknown = np.isnan(where).any(1)
        return Sites(np.where(unknown[:, None], stations[0], where), same[:, self.problem.measured], days, X), unknown

    def each(self, task: Callable[..., Any], *arguments: Any, done: Callable[[], None] = lambda: None) -> list[Any]:
        """Return `task(conditional, *its arguments)` for every draw, computed side by side."""
        with thread_map(self.threads, done) as mapper:
            return mapper(lambda draw, *own: task(self.conditional(draw), *own), range(self.components), *arguments)

    def draw(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint = "time", noise: bool = True
    ) -> np.ndarray:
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
        return Distribution(means, sds, np.full(count, 1 / count), self.problem.transform)

    def sample(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint = "time", noise: bool = True
    ) -> np.ndarray:
        """Return (n, time, station) draws on the model's scale, shared evenly among the parameters' draws."""
        (located, unknown), count = self.locate(sites), self.components
        out = np.empty((n, *located.X.shape[:2]))

        def fill(conditional: Conditional, draw: int, own: np.ndarray | float, stream: np.random.Generator) -> None:
            share = out[draw::count]
            if len(share):
                share[:] = conditional.sample(located, len(share), joint, stream) + own
                if noise:
                    shape = (*share.shape[:2], 1) if joint == "common" else share.shape
                    share += np.sqrt(conditional.noise) * stream.standard_normal(shape)

        self.each(fill, range(count), self.posterior.own_means(sites), rng.spawn(count))
        out[..., unknown] = np.nan
        return out


class _Mixed:
    def __init__(self, engines: Sequence[Engine], weights: np.ndarray) -> None:
        self.engines, self.weights = engines, weights
        self.components = sum(engine.components for engine in engines)
        self.error = float(weights @ [engine.error for engine in engines])

    def distribution(
        self, sites: xr.Dataset, noise: bool = True, done: Callable[[], None] = lambda: None
    ) -> Distribution:
        return Distribution.blend([engine.distribution(sites, noise, done) for engine in self.engines], self.weights)

    def draw(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint = "time", noise: bool = True
    ) -> np.ndarray:
        """Each draw is wholly one member's, and the members' shares follow their weights."""
        counts = np.diff(np.floor(n * self.weights.cumsum()[:-1] + rng.random()), prepend=0, append=n).astype(int)
        pairs = zip(self.engines, counts, strict=True)
        return np.concatenate([engine.draw(sites, count, rng, joint, noise) for engine, count in pairs if count])


class WeightedPosteriors(ABC):
    """What a fit or a stack predicts from. Each has one, as `internal`."""

    @property
    @abstractmethod
    def posteriors(self) -> list[tuple[float, Posterior]]:
        """Each model's weight and posterior. The weights sum to 1."""

    def predictor(self, through: np.datetime64, components: int | None = None, cores: int | None = None) -> Engine:
        """Return an engine for times up to `through`. It mixes `components` posterior draws, by default enough."""
        engines = []
        for weight, posterior in self.posteriors:
            # A model has draws in proportion to its weight, so a stack costs about as much as one model.
            count = int(np.ceil(weight * (COMPONENTS if components is None else components)))
            draws = posterior.enough(count) if components is None else posterior.thinned(count)
            engines.append(Predictor(draws, through, cores))
        return engines[0] if len(engines) == 1 else _Mixed(engines, np.array([weight for weight, _ in self.posteriors]))
