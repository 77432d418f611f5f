"""The one predictor. It mixes the models of a stack, and a fit is a stack of one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from airkrige.data.transforms import Transform
from airkrige.inference.prediction.calibration import lacks_site_term, lasting_share
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.kriging import Kriging
from airkrige.inference.prediction.leave_out import LeftOut, alone_in_class
from airkrige.inference.prediction.member import Link, Member
from airkrige.inference.prediction.posterior import COMPONENTS, FEW_COMPONENTS, Posterior, systematic_counts
from airkrige.models.kriging.conditional import Joint
from airkrige.models.kriging.separable import Pairs


@dataclass(frozen=True, eq=False)
class Predictor:
    """Predicts concentrations from models with `weights` that sum to 1. `Posteriors.predictor` makes one.

    Sites are a dataset in a network's layout. A cell with a missing covariate comes back as NaN.
    """

    weights: np.ndarray
    members: list[Member]

    @classmethod
    def of(
        cls,
        posteriors: Sequence[tuple[float, Posterior]],
        links: Sequence[Link | None],
        through: np.datetime64 | None = None,
        components: int | None = None,
        cores: int | None = None,
        quick: bool = False,
    ) -> "Predictor":
        """Choose the posterior draws to mix. The arguments are those of `Posteriors`."""
        most, members = (FEW_COMPONENTS if quick else COMPONENTS) if components is None else components, []
        for (weight, posterior), link in zip(posteriors, links, strict=True):
            # A model has draws in proportion to its weight, so a stack costs about as much as one model.
            count = int(np.ceil(weight * most))
            draws = posterior.enough(count) if components is None else posterior.stratified(count)
            link = link and link._replace(posterior=link.posterior.enough(most))
            members.append(Member(draws, link, through, cores, posterior.calibration))
        return cls(np.array([weight for weight, _ in posteriors]), members)

    def given(self, network: xr.Dataset, through: np.datetime64 | None = None) -> "Predictor":
        """Return the same parameters, conditioning on another network's readings, for times up to `through`."""
        members = [replace(each, posterior=each.posterior.on(network), through=through) for each in self.members]
        return replace(self, members=members)

    @property
    def components(self) -> int:
        """The number of posterior draws that are mixed."""
        return sum(len(each.posterior) for each in self.members)

    @property
    def error(self) -> float:
        """The most change that mixing so few draws makes to a predictive mean or sd, as a share of that sd."""
        errors = [each.posterior.error + (each.link.posterior.error if each.link else 0) for each in self.members]
        return float(self.weights @ errors)

    @property
    def parts(self) -> list[Kriging]:
        """The kriging of every model and secondary. Each has its own neighbourhoods and memory."""
        return [part.kriging for each in self.members for part in ((each, each.secondary) if each.link else (each,))]

    def neighbourhoods_of(self, places: np.ndarray) -> np.ndarray:
        """Return numbers that are equal for the places that every part predicts from one neighbourhood."""
        labels = np.zeros(len(places), int)
        for each in self.parts:
            labels = labels * len(each.neighbourhoods) + each.neighbourhoods.of(places)
        return labels

    def distribution(
        self, sites: xr.Dataset, noise: bool = True, done: Callable[[], None] = lambda: None
    ) -> Distribution:
        """Return the distribution of each (time, station) cell: of a measurement if `noise`, else of the truth."""
        return Distribution.blend([each.distribution(sites, noise, done) for each in self.members], self.weights)

    def draw(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint = "time", noise: bool = True
    ) -> np.ndarray:
        """Return (n, time, station) draws. Each is wholly one model's."""
        return _concentrations(
            [(each.transform, each.sample(sites, count, rng, joint, noise)) for each, count in self._shares(n, rng)]
        )

    def pairs(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint, noise: bool
    ) -> list[tuple[Transform, Pairs]]:
        """Return n pairs of draws as `Kriging.pairs` does. Each part is on the scale of the transform beside it."""
        return [
            (each.transform, part)
            for each, count in self._shares(n, rng)
            for part in each.pairs(sites, count, rng, joint, noise)
        ]

    def left_out(self, draws: int = 0, seed: int | None = None, wanted: np.ndarray | None = None) -> LeftOut:
        """Predict the `wanted` (T, d) readings from other stations: by default, those that every model was given.

        Other cells are NaN, and so are readings that need a coefficient of which the other stations say nothing.
        """
        problems, rng = [each.posterior.problem for each in self.members], np.random.default_rng(seed)
        if wanted is None:
            wanted = np.logical_and.reduce([problem.widen(problem.observed, False) for problem in problems])
        for problem in problems:
            wanted = wanted & ~alone_in_class(problem, wanted)
        counts = systematic_counts(draws, self.weights, rng)
        found = [each.left_out(count, rng, wanted) for each, count in zip(self.members, counts, strict=True)]
        return LeftOut(
            Distribution.blend([each.distribution for each in found], self.weights),
            _concentrations([(member.transform, each.draws) for member, each in zip(self.members, found, strict=True)]),
            found[0].paired if len(found) == 1 else None,
        )

    def _shares(self, n: int, rng: np.random.Generator) -> Iterator[tuple[Member, int]]:
        """Yield each model that makes any of n draws, with their number."""
        counts = systematic_counts(n, self.weights, rng).tolist()
        return ((each, count) for each, count in zip(self.members, counts, strict=True) if count)


def _concentrations(parts: list[tuple[Transform, np.ndarray]]) -> np.ndarray:
    """Back-transform draws and join them. They can fill the memory, so a lone model's are never copied."""
    for transform, draws in parts:
        for each in draws:
            each[:] = transform.inverse(each)
    return parts[0][1] if len(parts) == 1 else np.concatenate([draws for _, draws in parts])


class Posteriors(ABC):
    """What a fit or a stack predicts from. Each has one, as `internal`."""

    @property
    @abstractmethod
    def posteriors(self) -> list[tuple[float, Posterior]]:
        """Each model's weight and posterior. The weights sum to 1."""

    @property
    @abstractmethod
    def links(self) -> list[Link | None]:
        """Each model's link to its secondary, if it has one."""

    def predictor(
        self,
        through: np.datetime64 | None = None,
        components: int | None = None,
        cores: int | None = None,
        quick: bool = False,
        lasting: bool = False,
    ) -> Predictor:
        """Return the predictor for times up to `through`, by default the network's last.

        It mixes `components` posterior draws, by default enough. A `quick` one mixes at most 8, for a job that
        conditions afresh many times. With `lasting`, as for maps and verdicts, the draws of a model with no lasting
        site term get the lasting error that leaving stations out shows.
        """
        found = Predictor.of(self.posteriors, self.links, through, components, cores, quick)
        if not lasting:
            return found
        shares = zip(found.members, self._lasting_shares, strict=True)
        return replace(found, members=[replace(member, lasting_share=share) for member, share in shares])

    @cached_property
    def _lasting_shares(self) -> list[float]:
        return [
            lasting_share(each, cores=1) if lacks_site_term(each.problem.covariance) else 0.0
            for _, each in self.posteriors
        ]
