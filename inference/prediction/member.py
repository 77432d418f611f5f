"""One model's predictions on its own scale: moments, draws and stations left out. Every prediction passes through here.

A model's trend may have a secondary pollutant, which is itself predicted wherever it is not measured. The primary is
then z = γw + the rest, where w is the secondary. Given the readings, w and the rest are taken as independent. That is
exact if the secondary was measured at every reading of the primary. At any other reading the rest holds the error of
the estimated w, which widens its fitted variance and so the intervals.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from airkrige.data.coordinates.geometry import positions
from airkrige.data.transforms import Transform
from airkrige.inference.prediction.distribution import CELL_DIMS, Distribution
from airkrige.inference.prediction.kriging import SAME_SITE, Kriging
from airkrige.inference.prediction.leave_out import LeftOut, site_labels
from airkrige.inference.prediction.observation import Observation, mean_of_known
from airkrige.inference.prediction.posterior import Posterior
from airkrige.inference.prediction.reuse import for_scores
from airkrige.models.kriging.conditional import Joint
from airkrige.models.kriging.separable import Pairs

# Conditioning afresh is expensive, so the secondary is left out at all stations in so many passes.
_SECONDARY_PASSES = 8


class Link(NamedTuple):
    """The covariate `name` that holds the secondary on its model's scale, its `slope` γ, and its own `posterior`."""

    name: str
    slope: float
    posterior: Posterior


@dataclass(frozen=True, eq=False)
class Member:
    """A model of a `Predictor`, which mixes all the draws of this `posterior`. Its methods are those of `Kriging`.

    They rescale the Gaussian's errors as the `observation` says, which the last two fields describe.
    """

    posterior: Posterior
    link: Link | None
    through: np.datetime64 | None
    cores: int | None
    calibration: xr.Dataset | None = None
    lasting_share: float = 0.0

    @cached_property
    def observation(self) -> Observation:
        """How a reading relates to the model's Gaussian."""
        problem = self.posterior.problem
        return Observation(problem.transform, problem.network, self.calibration, self.lasting_share)

    @property
    def transform(self) -> Transform:
        """How the model's scale relates to concentrations."""
        return self.observation.transform

    @cached_property
    def kriging(self) -> Kriging:
        """The prediction given the value of every covariate, the secondary included."""
        return Kriging(self.posterior, self.through, self.cores)

    @cached_property
    def secondary(self) -> "Member":
        """The model of the secondary pollutant. Its errors are rescaled with the primary's, of which they are part."""
        assert self.link is not None
        return Member(self.link.posterior, None, self.through, self.cores)

    def changed(self, change: Callable[[Posterior], Posterior]) -> "Member":
        """Return this model with the same change made to its posterior and to its secondary's."""
        link = self.link and self.link._replace(posterior=change(self.link.posterior))
        return replace(self, posterior=change(self.posterior), link=link)

    def without(self, stations: np.ndarray) -> "Member":
        """Return this model without any pollutant's readings at the named stations."""
        return self.changed(lambda posterior: posterior.without(stations))

    def distribution(
        self, sites: xr.Dataset, noise: bool = True, done: Callable[[], None] = lambda: None
    ) -> Distribution:
        """Return each cell's distribution: of a measurement if `noise`, else of the truth."""
        found = self._gaussian(sites, noise, done)
        if self.calibration is None:
            return found
        lasting = self.kriging.level_variance(self._with_secondary(sites, noise), noise)
        return self.observation.scale(sites).distribution(found, lasting)

    def _gaussian(self, sites: xr.Dataset, noise: bool, done: Callable[[], None] = lambda: None) -> Distribution:
        if self.link is None:
            return self.kriging.distribution(sites, noise, done)
        mean, sd = self.secondary.as_covariate(sites, noise)
        given = self.kriging.distribution(sites.assign({self.link.name: (CELL_DIMS, mean)}), noise, done)
        return Distribution(given.means, np.hypot(given.sds, self.link.slope * sd), given.weights, self.transform)

    def sample(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint = "time", noise: bool = True
    ) -> np.ndarray:
        """Return (n, time, station) draws."""
        draws = self._gaussian_draws(sites, n, rng, joint, noise)
        if self.calibration is not None:
            mean, share = self.kriging.mean(self._with_secondary(sites, noise)), self._share_that_lasts(sites, noise)
            self.observation.scale(sites).stretch(draws, mean, share, rng)
        elif self.lasting_share:
            lasting = self._lasting_errors(sites, n, rng, joint, noise)[0]
            self.observation.add_lasting(draws, self._gaussian(sites, noise).transformed_mean, lasting)
        return draws

    def _with_secondary(self, sites: xr.Dataset, noise: bool) -> xr.Dataset:
        if self.link is None:
            return sites
        return sites.assign({self.link.name: (CELL_DIMS, self.secondary.as_covariate(sites, noise)[0])})

    def _share_that_lasts(self, sites: xr.Dataset, noise: bool) -> np.ndarray:
        """Return the lasting part's share in the variance of each site's mean error over its steps."""
        sites = self._with_secondary(sites, noise)
        return np.minimum(self.kriging.level_variance(sites, noise) / self.kriging.own_level_variance(sites, noise), 1)

    def _lasting_errors(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint, noise: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw (n, station) errors like those of a step with the usual number of readings. Return their sds too."""
        counts = self.posterior.problem.network.value.count("station").reindex(time=sites.time.values, fill_value=0)
        step = sites.isel(time=[counts.values.argsort(kind="stable")[len(counts) // 2]])
        found = self._gaussian(step, noise)
        mean, sd = found.transformed_mean[0], found.transformed_sd[0]
        if np.isnan(sd).any():  # A site may lack a covariate on this step alone.
            sd = np.where(np.isnan(sd), mean_of_known(self._gaussian(sites, noise).transformed_sd), sd)
        errors = sd * rng.standard_normal((n, 1 if joint == "common" else len(sd)))
        if joint in ("space", "both"):
            np.copyto(errors, self._gaussian_draws(step, n, rng, "space", noise)[:, 0] - mean, where=~np.isnan(mean))
        return errors, sd

    def _gaussian_draws(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint, noise: bool
    ) -> np.ndarray:
        if self.link is None:
            return self.kriging.sample(sites, n, rng, joint, noise)
        theirs, ours = rng.spawn(2)
        secondary, known = self.secondary.sample(sites, n, theirs, joint, noise), self.secondary._known(sites, noise)
        np.copyto(secondary, known, where=~np.isnan(known))
        # The primary is linear in the secondary, so it is drawn at one value of it, and then each draw is shifted.
        centre = secondary.mean(0)
        draws = self.kriging.sample(sites.assign({self.link.name: (CELL_DIMS, centre)}), n, ours, joint, noise)
        secondary -= centre
        secondary *= self.link.slope
        draws += secondary
        return draws

    def pairs(self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint, noise: bool) -> list[Pairs]:
        """Return n antithetic pairs of draws, in parts."""
        parts = self._gaussian_pairs(sites, n, rng, joint, noise)
        if self.calibration is not None:
            scale, share = self.observation.scale(sites), self._share_that_lasts(sites, noise)
            return [scale.pairs(part, share, rng) for part in parts]
        if self.lasting_share:
            errors, sd = self._lasting_errors(sites, n, rng, joint, noise)
            each = np.split(errors, np.cumsum([len(part.offsets) for part in parts])[:-1])
            return [self.observation.with_lasting(part, own, sd) for part, own in zip(parts, each, strict=True)]
        return parts

    def _gaussian_pairs(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint, noise: bool
    ) -> list[Pairs]:
        if self.link is None:
            return self.kriging.pairs(sites, n, rng, joint, noise)
        theirs = self.secondary.pairs(sites, n, rng, joint, noise)
        centre = sum(len(each.offsets) / n * each.mean for each in theirs)
        given = sites.assign({self.link.name: (CELL_DIMS, np.transpose(centre))})
        ours = self.kriging.pairs(given, n, rng, joint, noise)
        # The two share out the n pairs differently, so each overlap of two shares is a part.
        starts, found = [np.cumsum([0, *(len(each.offsets) for each in side)]) for side in (ours, theirs)], []
        for first, last in pairwise(np.union1d(*starts)):
            i, j = (each.searchsorted(first, "right") - 1 for each in starts)
            primary = ours[i].part(first - starts[0][i], last - first)
            secondary = theirs[j].part(first - starts[1][j], last - first)
            found.append(primary.plus(self.link.slope, secondary._replace(mean=secondary.mean - centre)))
        return found

    def as_covariate(self, sites: xr.Dataset, noise: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return the (time, station) mean and sd that another model takes this pollutant with. A reading has no sd."""
        found, known = self.distribution(sites, noise), self._known(sites, noise)
        unknown = np.isnan(known)
        return np.where(unknown, found.transformed_mean, known), np.where(unknown, found.transformed_sd, 0.0)

    def _known(self, sites: xr.Dataset, noise: bool) -> np.ndarray:
        """Return the transformed readings at the sites. A measurement is known there, but the true value is not."""
        return self.transform.forward(readings_at(self.posterior.problem.network, sites) if noise else np.array(np.nan))

    def left_out(self, n: int, rng: np.random.Generator, wanted: np.ndarray) -> LeftOut:
        """Predict the `wanted` (T, d) cells of the model's network from other stations, with n draws."""
        found = for_scores(self.posterior, self.cores, n, wanted)
        if self.link is not None:
            found = self._leave_secondary_out(found, self.link, rng)
        found = self.observation.left_out(found, rng)
        self._add_unmeasured(found, wanted.any(0) & ~self.posterior.problem.measured, rng)
        found.distribution.means[:, ~wanted] = found.draws[:, ~wanted] = np.nan
        if found.paired is not None:
            found.paired.means[:, ~wanted] = np.nan
        return found

    def _leave_secondary_out(self, found: LeftOut, link: Link, rng: np.random.Generator) -> LeftOut:
        """Turn predictions that used each station's own secondary into ones that estimate it, as at a map's cell.

        Each is linear in the station's own secondary, so it is shifted. Near sites are in different passes.
        """
        network, given = self.posterior.problem.network, found.distribution
        sds = np.hypot(given.sds, link.slope * self.secondary.as_covariate(network)[1])
        paired = Distribution(given.means.copy(), sds, given.weights, self.transform)
        site = site_labels(positions(network))
        neighbouring = site[KDTree(positions(network), leafsize=1).indices]
        neighbouring = neighbouring[np.sort(np.unique(neighbouring, return_index=True)[1])]
        for start in range(min(_SECONDARY_PASSES, len(neighbouring))):
            sites = network.isel(station=(held := np.isin(site, neighbouring[start::_SECONDARY_PASSES])))
            secondary, used = self.secondary.without(sites.station.values), sites[link.name].values
            mean, sd = secondary.as_covariate(sites)
            given.means[..., held] += link.slope * (mean - used)
            given.sds[..., held] = np.hypot(given.sds[..., held], link.slope * sd)
            found.draws[..., held] += link.slope * (secondary.sample(sites, len(found.draws), rng) - used)
        return found._replace(paired=paired)

    def _add_unmeasured(self, found: LeftOut, stations: np.ndarray, rng: np.random.Generator) -> None:
        """Predict the marked `stations`, whose readings were all set aside, from the other sites."""
        network, n = self.posterior.problem.network, len(found.draws)
        if stations.any():
            site, sites = site_labels(positions(network)), network.isel(station=stations)
            rest = self.without(network.station.values[np.isin(site, site[stations])])
            again = rest.distribution(sites)
            found.distribution.means[..., stations], found.distribution.sds[..., stations] = again.means, again.sds
            if n:
                found.draws[..., stations] = rest.sample(sites, n, rng)


def readings_at(network: xr.Dataset, sites: xr.Dataset) -> np.ndarray:
    """Return a network's readings at the sites' times and stations, with NaN where it has none."""
    station, step = (network.indexes[dim].get_indexer(sites[dim].values) for dim in ("station", "time"))
    here = (station >= 0) & (np.linalg.norm(positions(sites) - positions(network)[station], axis=1) <= SAME_SITE)
    return np.where(here & (step >= 0)[:, None], network.value.values[np.ix_(step, station)], np.nan)
