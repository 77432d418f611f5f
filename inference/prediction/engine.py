"""Mixing the predictions of a stack's models. A fit is a stack of one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.posterior import COMPONENTS, Posterior, systematic_counts
from airkrige.inference.prediction.predictor import Predictor
from airkrige.models.kriging.conditional import Joint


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
            self.predictors.append(Predictor(draws, through, cores, whole=True))
        self.components = sum(each.components for each in self.predictors)
        self.error = float(self.weights @ [each.posterior.error for each in self.predictors])

    @property
    def parts(self) -> list[Predictor]:
        """The `parts` of every model's predictor."""
        return [part for each in self.predictors for part in each.parts]

    def neighbourhoods_of(self, places: np.ndarray) -> np.ndarray:
        """Return numbers that are equal for the places that every part predicts from one neighbourhood."""
        labels = np.zeros(len(places), int)
        for each in self.parts:
            labels = labels * len(each.neighbourhoods) + each.neighbourhoods.of(places)
        return labels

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
