"""A posterior as prediction sees it: a problem, and draws of what the Gaussian algebra must be given."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.threads import thread_map
from airkrige.inference.prediction.selection import rank_draws
from airkrige.models.compat import import_pymc
from airkrige.models.problem import Problem

# The coefficients are integrated exactly, so the parameters that are left move a prediction very little.
COMPONENTS = 32
# Fewer are mixed if one exact likelihood takes over this many seconds: as few as keep within that error.
_DEAR, ALLOWED_ERROR = 0.01, 0.03


def _is_dear(problem: Problem) -> bool:
    return problem.structure.for_prediction.solver.cost().seconds > _DEAR


def likely_components(problem: Problem) -> int:
    """Guess how many draws `Posterior.enough` will keep."""
    return (2 if problem.observed.sum() > 2e4 else 4) if _is_dear(problem) else COMPONENTS


def pooled(chains: xr.Dataset) -> xr.Dataset:
    """Lay the chains end to end along `sample`. Unlike `Dataset.stack`, this copes with an empty trend."""
    chain, draw = np.indices((chains.sizes["chain"], chains.sizes["draw"])).reshape(2, -1)
    return chains.isel(chain=xr.Variable("sample", chain), draw=xr.Variable("sample", draw)).transpose(..., "sample")


@dataclass(frozen=True)
class Posterior:
    """`draws` has the dimension `sample`. `normal_beta` is the coefficients' prior if they can be integrated out.

    `error` is that of predicting from these draws in place of `COMPONENTS`, as `selection.rank_draws` measures it.
    """

    problem: Problem
    draws: xr.Dataset
    normal_beta: np.ndarray | None = None
    mean: Callable[[xr.Dataset], Any] | None = None
    error: float = 0.0

    def __len__(self) -> int:
        return self.draws.sizes["sample"]

    def on(self, network: xr.Dataset) -> "Posterior":
        """Return the same parameters and trend, conditioning on the readings of another network."""
        problem = self.problem
        return replace(self, problem=Problem(problem.covariance, network, problem.trend, problem.transform.name))

    def with_draws(self, draws: xr.Dataset) -> "Posterior":
        return replace(self, draws=draws)

    def thinned(self, count: int) -> "Posterior":
        """Return at most `count` draws, evenly spaced through the chains."""
        if count < 1:
            raise InputError(f"The number of posterior draws is {count}. Give 1 or more.")
        count = min(count, len(self))
        return self.with_draws(self.draws.isel(sample=(2 * np.arange(count) + 1) * len(self) // (2 * count)))

    @cached_property
    def _ranked(self) -> tuple[list[int], list[float]]:
        many = self.thinned(COMPONENTS)
        residual = self.problem.z - sum(many.levels()) / len(many)
        with thread_map(1):
            return rank_draws(self.problem.structure, residual, many.values)

    def central(self, count: int) -> "Posterior":
        """Return the `count` draws that together predict most like `COMPONENTS` of them."""
        order, errors = self._ranked
        return replace(self, draws=self.thinned(COMPONENTS).draws.isel(sample=order[:count]), error=errors[:count][-1])

    def enough(self, most: int = COMPONENTS) -> "Posterior":
        """Return the draws that a prediction mixes: `most`, or where they are dear, as few as change the answer."""
        if len(self) == 1 or not _is_dear(self.problem):
            return self.thinned(most)
        return self.central(min(most, 1 + int(np.argmax(np.array(self._ranked[1]) <= ALLOWED_ERROR))))

    @cached_property
    def values(self) -> list[dict[str, float]]:
        """The covariance's parameters at each draw."""
        names = self.problem.covariance.names
        return [dict(zip(names, row, strict=True)) for row in np.column_stack([self.draws[n].values for n in names])]

    @cached_property
    def beta(self) -> np.ndarray:
        """The coefficients, as (sample, k)."""
        return self.draws["beta"].transpose("sample", ...).values

    def beta_prior(self, draw: int) -> np.ndarray:
        """Return the mean and spread to integrate the coefficients over; a spread of 0 holds them at the draw."""
        return np.array([self.beta[draw], 0 * self.beta[draw]]) if self.normal_beta is None else self.normal_beta

    def own_means(self, sites: xr.Dataset) -> Iterator[np.ndarray | float]:
        """Yield the user's addition to the trend at `sites`, for each draw."""
        if self.mean is None:
            yield from [0.0] * len(self)
            return
        pm = import_pymc()
        from airkrige.models.declaration import mean_on
        from airkrige.models.graphs import compile_quickly, no_compiler

        with (
            no_compiler(),
            pm.Model(coords={dim: sites[dim].values for dim in ("time", "station")}, model=None) as model,
        ):
            graph = mean_on(self.mean, sites)
        for variable in model.free_RVs:
            if variable.name not in self.draws:
                raise InputError(f"The mean function declares {variable.name!r}, which the fit has no draws of.")
            axes = {"time", "station"} & set(self.draws[variable.name].dims)
            if not all(np.array_equal(self.draws[dim].values, sites[dim].values) for dim in axes):
                raise InputError(
                    f"The mean's {variable.name!r} belongs to the fitted stations or days, so it cannot predict "
                    "others. Model such an effect as a Field, with space='independent' or space='constant'."
                )
        function = compile_quickly(model.free_RVs, [graph])
        arrays = [self.draws[variable.name].transpose("sample", ...).values for variable in model.free_RVs]
        for draw in range(len(self)):
            yield function(*(array[draw] for array in arrays))[0]

    def fitted_own_means(self) -> Iterator[np.ndarray | float]:
        """Yield `own_means` at the measured stations."""
        return map(self.problem.narrow, self.own_means(self.problem.network))

    def levels(self) -> Iterator[np.ndarray]:
        """Yield the whole mean at the measured stations, as (T, d), for each draw."""
        for beta, own in zip(self.beta, self.fitted_own_means(), strict=True):
            yield self.problem.X @ beta + own
