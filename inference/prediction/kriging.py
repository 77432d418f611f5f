"""Kriging from one posterior: exact conditionals, mixed over posterior draws."""

import threading
from collections.abc import Callable, Sequence
from copy import deepcopy
from functools import cached_property, partial
from itertools import count, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError, warn
from airkrige.base.machine import available_memory, require_memory, within_memory
from airkrige.base.threads import remembers_last, spare_map, thread_count, thread_map
from airkrige.data.coordinates.geometry import positions
from airkrige.data.layout import on_axis
from airkrige.data.network import time_step
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.posterior import Posterior, systematic_counts
from airkrige.models.covariance.parameters import NOISE
from airkrige.models.kriging.conditional import Conditional, Joint, Sites
from airkrige.models.kriging.separable import Pairs, Separable
from airkrige.models.kriging.whole import WholeMean
from airkrige.models.ops.arrays import as_slice, white_noise
from airkrige.models.similarity import places
from airkrige.models.simulate import PriorFields
from airkrige.models.structure import Structure

# Conditionals are kept between calls up to this many bytes in all.
_CACHE_BYTES = 5e8
# This many are kept even if they take more, as long as they fit in half of the free memory.
_FEW = 8
# A site is a station if it has the station's name and lies within this many km of it.
SAME_SITE = 0.05
# Draws that are joint across neighbourhoods are made in batches of about this many values.
_BATCH = 2.5e7
# Sites with this coordinate are predicted from the neighbourhoods of its x and y, and not of their own.
ANCHORS = "neighbourhood anchors"


def anchors_of(sites: xr.Dataset) -> np.ndarray:
    """Return the x and y that choose each site's neighbourhood."""
    return sites[ANCHORS].values if ANCHORS in sites.coords else np.nan_to_num(positions(sites))


class Part(NamedTuple):
    """The sites of one `neighbourhood`: `which` of all the sites they are, and how its conditionals take them."""

    neighbourhood: int
    which: np.ndarray | slice
    sites: Sites


class _Placed(NamedTuple):
    """Sites, with the measured `station` that each is, or −1. Those that lack a `similar` covariate are `unknown`."""

    positions: np.ndarray
    station: np.ndarray
    days: np.ndarray
    X: np.ndarray
    unknown: np.ndarray
    anchors: np.ndarray

    def among(self, stations: np.ndarray, which: np.ndarray | slice = slice(None)) -> Sites:
        return Sites(self.positions[which], self.station[which, None] == stations, self.days, self.X[:, which])


class Kriging:
    """Predicts on the model's scale at any sites, up to the time `through`. It keeps its conditionals between calls.

    Each site is predicted from one of the `neighbourhoods`, and `structure` is that of the largest. A sum of fields in
    several is `whole`: it takes only its spread from there, and its mean from every station.
    """

    def __init__(self, posterior: Posterior, through: np.datetime64 | None = None, cores: int | None = None) -> None:
        network = posterior.problem.network
        times = network.time.values
        last = times[-1] if through is None else max(times[-1], through)
        self.times = pd.date_range(times[0], last, freq=time_step(network), unit="ns")
        self._fitted_steps = np.arange(len(times))
        if len(self.times) > len(times):
            # A forecast is a prediction on days that are all gaps.
            posterior = posterior.on(on_axis(network, time=self.times.to_numpy()))
        self.posterior, self.components = posterior, len(posterior)
        self.problem = problem = posterior.problem
        self.neighbourhoods = problem.neighbourhoods
        self.structure = self.neighbourhoods.largest
        self.whole = len(self.neighbourhoods) > 1 and problem.covariance.separable
        solver = self.structure.solver
        cost = solver.cost()
        require_memory(
            cost.memory,
            f"Predicting from {solver.stations:,} stations over {solver.days:,} steps",
            "Fit a shorter period or fewer stations, or forecast less far ahead.",
        )
        self.threads = within_memory(thread_count(cores, np.inf), cost.memory)
        each = self.structure.kriging.memory(solver, problem.X.shape[2]) + problem.X[:, : solver.stations].nbytes
        # Making a large conditional again for each chunk of a map would take minutes.
        self._cache_size = int(max(_CACHE_BYTES // each, min(_FEW, available_memory() / 2 // each)))
        self._cache: dict[tuple[int, int], Conditional] = {}
        self._caching = threading.Lock()
        self._own_means = list(self.posterior.fitted_own_means())

    @cached_property
    def _whole_grams(self) -> list[np.ndarray | None]:
        """What all the stations say of the coefficients at each draw, where a neighbourhood holds only some."""
        if len(self.neighbourhoods) == 1:
            return [None] * self.components
        with thread_map(self.threads) as mapper:
            return [grams.sum(0) for grams in mapper(self.posterior.group_grams, count(), self._own_means)]

    @cached_property
    def whole_means(self) -> list[WholeMean]:
        """Each draw's mean from every station. There are none unless the kriging is `whole`."""
        if not self.whole:
            return []
        posterior, structure = self.posterior, self.problem.structure

        def solve(draw: int, own: np.ndarray | float) -> WholeMean:
            given = posterior.values[draw], posterior.columns(draw, own), posterior.beta_prior(draw)
            return WholeMean(structure.covariance, structure.positions, structure.observed, *given)

        memory = WholeMean.memory(stations := len(structure.positions))
        require_memory(memory, f"Predicting from {stations:,} stations", "Fit fewer stations.")
        with thread_map(within_memory(self.threads, memory)) as mapper:
            found = mapper(solve, count(), self._own_means)
        if all(each.converged for each in found):
            return found
        warn("The solve with all stations did not converge, so each site's mean comes from its neighbourhood alone.")
        return []

    def _condition(self, draw: int, structure: Structure, stations: np.ndarray) -> Conditional:
        posterior = self.posterior
        B = posterior.columns(draw, self._own_means[draw], stations)
        made = structure.conditional(posterior.values[draw], B, posterior.beta_prior(draw), self._whole_grams[draw])
        if self.whole_means and isinstance(made, Separable):
            made.whole_mean = partial(self.whole_means[draw].at, stations)
        return made

    def set_up(self) -> None:
        """Compute what all neighbourhoods share. Threads would each compute it, if they found it missing."""
        _ = self._whole_grams, self.whole_means

    def conditional(self, draw: int, neighbourhood: int = 0) -> Conditional:
        """Return the distribution at one draw of the parameters, given one neighbourhood's readings."""
        key, hoods = (draw, neighbourhood), self.neighbourhoods
        made = self._cache.get(key) or self._condition(
            draw, hoods.structure(neighbourhood), hoods.members[neighbourhood]
        )
        if draw < self._cache_size:
            with self._caching:
                # The one that was used longest ago comes first, and makes room.
                self._cache.pop(key, None)
                self._cache[key] = made
                if len(self._cache) > self._cache_size:
                    del self._cache[next(iter(self._cache))]
        return made

    def separable(self, draw: int, neighbourhood: int = 0) -> Separable:
        """Return the `conditional` of a sum of fields."""
        made = self.conditional(draw, neighbourhood)
        assert isinstance(made, Separable)
        return made

    def keep_only(self, neighbourhood: int) -> None:
        """Free the conditionals of every other neighbourhood."""
        with self._caching:
            self._cache = {key: made for key, made in self._cache.items() if key[1] == neighbourhood}

    def split(self, sites: xr.Dataset) -> tuple[list[Part], np.ndarray]:
        """Locate each of `sites` in its own neighbourhood, and mark those that lack a `similar` covariate."""
        placed = self._place(sites)
        return self._parts(placed), placed.unknown

    @remembers_last
    def _parts(self, placed: _Placed) -> list[Part]:
        hoods = self.neighbourhoods
        labels = np.where(placed.station < 0, hoods.of(placed.anchors), hoods.core_of[placed.station])
        numbers, parts = np.unique(labels).tolist(), []
        for number in numbers:
            which = slice(None) if len(numbers) == 1 else np.flatnonzero(labels == number)
            parts.append(Part(number, which, placed.among(hoods.members[number], which)))
        return parts

    @remembers_last
    def _place(self, sites: xr.Dataset) -> _Placed:
        """Locate sites. A map asks four times about each tile."""
        days = self.times.get_indexer(sites.time.values)
        if (days < 0).any():
            raise InputError(
                f"{pd.Timestamp(sites.time.values[days < 0][0])} cannot be predicted: the fit's steps run from "
                f"{self.times[0]}, one every {self.times.freqstr}. Leave out earlier times and those between steps."
            )
        network, stations = self.problem.network, self.problem.places
        where, X = places(sites, self.problem.covariance.similar), self.problem.trend.design(sites)
        station = network.indexes["station"].get_indexer(sites.station.values)
        near = np.linalg.norm((where - stations[station])[:, :2], axis=1) <= SAME_SITE
        same, measured = (station >= 0) & near, self.problem.measured
        # A rough covariance falls steeply over the first metre, so a station keeps its own position.
        where = np.where(same[:, None], stations[station], where)
        unknown = np.isnan(where).any(1)
        station = np.where(same & measured[station], measured.cumsum()[station] - 1, -1)
        return _Placed(np.where(unknown[:, None], stations[0], where), station, days, X, unknown, anchors_of(sites))

    def _map(self, task: Callable[..., None], parts: Sequence[Any], done: Callable[[], None] = lambda: None) -> None:
        """Run `task(part, draw)` for all on threads, one part after another. `done` is called once for each draw."""
        self.set_up()
        finished = count(1)
        with thread_map(self.threads, lambda: None if next(finished) % len(parts) else done()) as mapper:
            mapper(lambda pair: task(*pair), product(parts, range(self.components)))

    def each(self, task: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return `task(draw, *its arguments)` for every draw, computed on threads."""
        self.set_up()
        with thread_map(self.threads) as mapper:
            return mapper(task, range(self.components), *arguments)

    def distribution(
        self, sites: xr.Dataset, noise: bool = True, done: Callable[[], None] = lambda: None
    ) -> Distribution:
        """Return each cell's distribution: of a measurement if `noise`, else of the truth."""
        (parts, unknown), shape = self.split(sites), (sites.sizes["time"], sites.sizes["station"])
        means, sds = np.empty((2, self.components, *shape))

        def fill(part: Part, draw: int) -> None:
            conditional = self.conditional(draw, part.neighbourhood)
            means[draw][:, part.which], variance = conditional.moments(part.sites)
            sds[draw][:, part.which] = np.sqrt(variance + noise * conditional.noise)

        self._map(fill, parts, done)
        for mean, own in zip(means, self.posterior.own_means(sites), strict=True):
            mean += own
        means[..., unknown] = sds[..., unknown] = np.nan
        return Distribution(means, sds, self.posterior.weights, self.problem.transform)

    def mean(self, sites: xr.Dataset) -> np.ndarray:
        """Return the `distribution`'s mean for a sum of fields, which is far quicker than its spread."""
        (parts, unknown), own = self.split(sites), self.posterior.own_means(sites)
        means = np.array([each + np.zeros((sites.sizes["time"], len(unknown))) for each in own])

        def fill(part: Part, draw: int) -> None:
            means[draw][:, part.which] += self.separable(draw, part.neighbourhood).mean(part.sites)

        self._map(fill, parts)
        return np.where(unknown, np.nan, np.tensordot(self.posterior.weights, means, 1))

    @remembers_last
    def level_variance(self, sites: xr.Dataset, noise: bool) -> np.ndarray:
        """Return the variance of each site's mean error over the fitted period."""
        return self._level_variance(sites, noise, self._fitted_steps)

    def own_level_variance(self, sites: xr.Dataset, noise: bool) -> np.ndarray:
        """Return the variance of each site's mean error over the sites' own steps."""
        if np.array_equal(days := self._place(sites).days, self._fitted_steps):
            return self.level_variance(sites, noise)
        return self._level_variance(sites, noise, days)

    def _level_variance(self, sites: xr.Dataset, noise: bool, days: np.ndarray) -> np.ndarray:
        found = np.empty((self.components, sites.sizes["station"]))

        def fill(part: Part, draw: int) -> None:
            found[draw, part.which] = self.separable(draw, part.neighbourhood).level_variance(part.sites, days, noise)

        self._map(fill, self.split(sites)[0])
        return self.posterior.weights @ found

    def sample(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint = "time", noise: bool = True
    ) -> np.ndarray:
        """Return (n, time, station) draws on the model's scale, shared among the posterior draws by weight."""
        placed = self._place(sites)
        parts, out = self._parts(placed), np.empty((n, *placed.X.shape[:2]))
        shares, streams = [out[rows] for rows in self.posterior.allocate(n, rng)], rng.spawn(self.components)
        across = len(parts) > 1 and joint in ("space", "both")

        def fill(part: Part, draw: int) -> None:
            share, stream = shares[draw], deepcopy(streams[draw])
            if not len(share):
                return
            if across:
                share[:] = self._sample_across(placed, parts, draw, joint, len(share), stream)
            else:
                # The coefficients are one for the network, so a draw has the same in every neighbourhood.
                white = stream.standard_normal((len(share), placed.X.shape[2]))
                if joint != "common" and part.neighbourhood:
                    stream = stream.spawn(part.neighbourhood)[-1]
                conditional = self.conditional(draw, part.neighbourhood)
                share[..., part.which] = conditional.sample(part.sites, len(share), joint, stream, white)
            if noise:
                shape = (*share.shape[:2], 1 if joint == "common" else len(placed.station[part.which]))
                share[..., part.which] += white_noise(stream, shape, np.sqrt(self.posterior.values[draw][NOISE.name]))

        self._map(fill, [parts[0]._replace(which=slice(None))] if across else parts)
        for share, own in zip(shares, self.posterior.own_means(sites), strict=True):
            share += own
        out[..., placed.unknown] = np.nan
        return out

    def pairs(self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint, noise: bool) -> list[Pairs]:
        """Return each posterior draw's share of n pairs of draws from a sum of fields, on the model's scale.

        They are joint in "both" space and time, or else "common" to sites that all lie in one neighbourhood.
        """
        placed = self._place(sites)
        parts = self._parts(placed)

        def share(draw: int, count: int, rng: np.random.Generator) -> Pairs | None:
            if not count:
                return None
            if joint == "both" and len(parts) > 1:
                return self._pairs_across(placed, parts, draw, count, noise, rng)
            [(number, _, located)] = parts
            conditional = self.separable(draw, number)
            return (conditional.joint_draws if joint == "both" else conditional.common_draws)(
                located, count, noise, rng
            )

        # Every neighbourhood gets the same streams, so that the Monte Carlo error leaves no seam.
        found = self.each(share, systematic_counts(n, self.posterior.weights, rng).tolist(), rng.spawn(self.components))
        return [
            pairs._replace(mean=np.where(placed.unknown, np.nan, pairs.mean.T + own).T)
            for pairs, own in zip(found, self.posterior.own_means(sites), strict=True)
            if pairs
        ]

    def _stations_of(self, parts: list[Part]) -> np.ndarray:
        return np.unique(np.concatenate([self.neighbourhoods.members[part.neighbourhood] for part in parts]))

    def _sample_across(
        self, placed: _Placed, parts: list[Part], draw: int, joint: Joint, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Return (n, D, S) draws of the true value that are joint across neighbourhoods.

        Other covariances than sums of fields have no quick draw from the prior, so they condition on all the stations
        of those neighbourhoods at once.
        """
        if self.problem.covariance.separable:
            pairs = self._pairs_across(placed, parts, draw, n, False, rng)
            return pairs.make(slice(None)).mT + pairs.mean.T
        stations = self._stations_of(parts)
        structure = self.problem.structure.part(stations, predicting=True)
        job = f"Drawing jointly in space from {len(stations):,} stations with this covariance"
        require_memory(structure.solver.cost().memory, job, "Use a smaller area, or a model such as D or E.")
        return self._condition(draw, structure, stations).sample(placed.among(stations), n, joint, rng)

    def _pairs_across(
        self, placed: _Placed, parts: list[Part], draw: int, n: int, noise: bool, rng: np.random.Generator
    ) -> Pairs:
        """Draw from the prior at all the sites and stations, and let each neighbourhood correct that by kriging."""
        stations, whole, values = self._stations_of(parts), self.problem.structure, self.posterior.values[draw]
        new, days, (D, S, k) = placed.station < 0, len(self.times), placed.X.shape
        points = np.vstack([whole.positions[stations], placed.positions[new]])
        at_sites = np.where(new, len(stations) + new.cumsum() - 1, stations.searchsorted(placed.station))
        fields, noise_sd = PriorFields(whole.covariance, values, points), np.sqrt(values[NOISE.name])
        conditionals = spare_map(lambda part: self.separable(draw, part.neighbourhood), parts)
        mean, errors = np.empty((S, D)), np.empty((n, S, D), np.float32)
        for part, conditional in zip(parts, conditionals, strict=True):
            mean[part.which] = conditional.mean(part.sites).T

        def fill(batch: np.ndarray, rng: np.random.Generator) -> None:
            prior, white = fields.draw(days, len(batch), rng), rng.standard_normal((len(batch), k))
            readings, at_places = prior[:, : len(stations)], prior[as_slice(placed.days)].take(at_sites, 1)
            for noisy in (readings, at_places) if noise else (readings,):
                noisy += white_noise(rng, noisy.shape, noise_sd)
            for part, conditional in zip(parts, conditionals, strict=True):
                own = stations.searchsorted(self.neighbourhoods.members[part.neighbourhood])
                at_places[:, part.which] += conditional.correction(part.sites, readings[:, own], white)
            for site in range(S):
                batch[:, site] = at_places[:, site].T

        batches = np.array_split(errors, min(n, int(np.ceil(n * days * len(points) / _BATCH))))
        spare_map(fill, batches, rng.spawn(len(batches)))
        return Pairs(mean, errors.__getitem__, np.zeros((n, S)))
