"""Prediction from a fit whose trend has a secondary pollutant, which is itself predicted wherever it is not measured.

On the models' scales the primary is z = γw + the rest, where w is the secondary. Given the readings, w and the rest
are taken as independent. That is exact if the secondary was measured at every reading of the primary. At any other
reading the rest holds the error of the estimated w, which widens its fitted variance and so the intervals.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from airkrige.data.coordinates.geometry import positions
from airkrige.inference.prediction.distribution import CELL_DIMS, Distribution
from airkrige.inference.prediction.engine import Engine, WeightedPosteriors
from airkrige.inference.prediction.posterior import COMPONENTS, Posterior
from airkrige.inference.prediction.predictor import Predictor
from airkrige.models.kriging.conditional import Joint
from airkrige.models.kriging.separable import Pairs

# A site has a station's readings if it has the station's name and lies within this many km of it.
SAME_SITE = 0.05


class Link(NamedTuple):
    """The covariate `name` that holds the secondary on its model's scale, its `slope` γ, and its own `posterior`."""

    name: str
    slope: float
    posterior: Posterior


class InformedPredictor(Predictor):
    """Predicts at sites that lack the secondary's covariate, with the uncertainty of the secondary."""

    def __init__(
        self, posterior: Posterior, link: Link, through: np.datetime64, cores: int | None = None, whole: bool = False
    ) -> None:
        super().__init__(posterior, through, cores, whole)
        self.name, self.slope, self.secondary = link.name, link.slope, Predictor(link.posterior, through, cores, whole)

    @property
    def parts(self) -> list[Predictor]:
        return [self, self.secondary]

    def distribution(
        self, sites: xr.Dataset, noise: bool = True, done: Callable[[], None] = lambda: None
    ) -> Distribution:
        mean, sd = secondary_moments(self.secondary, sites, noise)
        given = super().distribution(sites.assign({self.name: (CELL_DIMS, mean)}), noise, done)
        return Distribution(given.means, np.hypot(given.sds, self.slope * sd), given.weights, self.problem.transform)

    def sample(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint = "time", noise: bool = True
    ) -> np.ndarray:
        theirs, ours = rng.spawn(2)
        secondary = secondary_draws(self.secondary, sites, n, theirs, joint, noise)
        # The primary is linear in the secondary, so it is drawn at one value of it, and then each draw is shifted.
        centre = secondary.mean(0)
        draws = super().sample(sites.assign({self.name: (CELL_DIMS, centre)}), n, ours, joint, noise)
        secondary -= centre
        secondary *= self.slope
        draws += secondary
        return draws

    def pairs(self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint, noise: bool) -> list[Pairs]:
        theirs = self.secondary.pairs(sites, n, rng, joint, noise)
        centre = sum(len(each.offsets) / n * each.mean for each in theirs)
        ours = super().pairs(sites.assign({self.name: (CELL_DIMS, np.transpose(centre))}), n, rng, joint, noise)
        # The two share out the n pairs differently, so each overlap of two shares is a part.
        starts, found = [np.cumsum([0, *(len(each.offsets) for each in side)]) for side in (ours, theirs)], []
        for first, last in pairwise(np.union1d(*starts)):
            i, j = (each.searchsorted(first, "right") - 1 for each in starts)
            primary = ours[i].part(first - starts[0][i], last - first)
            secondary = theirs[j].part(first - starts[1][j], last - first)
            found.append(primary.plus(self.slope, secondary._replace(mean=secondary.mean - centre)))
        return found

    def level_shifts(self, sites: xr.Dataset, noise: bool) -> np.ndarray:
        if not self.whole_means:
            # The secondary is only a part of the primary's error, so these err on the large side.
            return self.secondary.level_shifts(sites, noise)
        mean = secondary_moments(self.secondary, sites, noise)[0]
        return super().level_shifts(sites.assign({self.name: (CELL_DIMS, mean)}), noise)


class LinkedPosteriors(WeightedPosteriors):
    """Posteriors of which any may have a secondary."""

    @property
    @abstractmethod
    def links(self) -> list[Link | None]:
        """Each model's link to its secondary, if it has one."""

    def predictor(self, through: np.datetime64, components: int | None = None, cores: int | None = None) -> Engine:
        return inform(super().predictor(through, components, cores), self.links, components, cores)


def inform(engine: Engine, links: Sequence[Link | None], components: int | None, cores: int | None) -> Engine:
    """Give each of a new engine's models the secondary that it has, if any."""
    for number, (plain, link) in enumerate(zip(engine.predictors, links, strict=True)):
        if link is not None:
            link = link._replace(posterior=link.posterior.enough(components or COMPONENTS))
            engine.predictors[number] = InformedPredictor(
                plain.posterior, link, plain.times.values[-1], cores, whole=True
            )
            engine.error += engine.weights[number] * link.posterior.error
    return engine


def secondary_moments(secondary: Predictor, sites: xr.Dataset, noise: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Return the secondary's mean and sd on its model's scale, as (time, station)."""
    found, known = secondary.distribution(sites, noise), _known(secondary, sites, noise)
    unknown = np.isnan(known)
    return np.where(unknown, found.transformed_mean, known), np.where(unknown, found.transformed_sd, 0.0)


def secondary_draws(
    secondary: Predictor, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint = "time", noise: bool = True
) -> np.ndarray:
    """Return (n, time, station) draws of the secondary on its model's scale."""
    draws, known = secondary.sample(sites, n, rng, joint, noise), _known(secondary, sites, noise)
    np.copyto(draws, known, where=~np.isnan(known))
    return draws


def _known(secondary: Predictor, sites: xr.Dataset, noise: bool) -> np.ndarray:
    """Return the transformed readings at the sites. A measurement is known there, but the true value is not."""
    problem = secondary.problem
    return problem.transform.forward(readings_at(problem.network, sites) if noise else np.array(np.nan))


def readings_at(network: xr.Dataset, sites: xr.Dataset) -> np.ndarray:
    """Return a network's readings at the sites' times and stations, with NaN where it has none."""
    station, step = (network.indexes[dim].get_indexer(sites[dim].values) for dim in ("station", "time"))
    here = (station >= 0) & (np.linalg.norm(positions(sites) - positions(network)[station], axis=1) <= SAME_SITE)
    return np.where(here & (step >= 0)[:, None], network.value.values[np.ix_(step, station)], np.nan)
