"""Readings that are known only to lie within bounds: <5, >1000, and zeros and negatives that the transform cannot take.

The solvers need a number in each cell, so each gets one draw from the model, given its bounds and all the other
readings. A conditional mean in its place would shrink the fitted variances.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.account import Account
from airkrige.data.cleaned import step_bounds
from airkrige.data.kinds import COLLOCATED, listed_classes
from airkrige.data.layout import RECORD, covariate_names, in_cells, is_missing
from airkrige.data.measured import as_measured, with_values
from airkrige.data.options import ReadOptions
from airkrige.models.covariance.terms import Values
from airkrige.models.problem import Problem
from airkrige.models.rough import COARSE, Rough

# The sampler takes more steps as the root of the censored share grows, since a lone cell mixes at once.
_FEWEST_STEPS, _MORE_STEPS = 40, 600
# A step's length as a share of the longest stable one, and the share of the momentum that it keeps.
_STRIDE, _MOMENTUM = 0.2, 0.96
# Beyond this share of censored readings, real networks were mapped too high. docs/accuracy.md has the figures.
_MOST_CENSORED = 2 / 3


class Bounds(NamedTuple):
    """The concentrations between which each censored cell of a network lies, as (T, d). Other cells are NaN."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, given: xr.Dataset, transform: str) -> "Bounds":
        values = given["value"].values
        low = high = np.full(values.shape, np.nan)
        if RECORD in given.attrs:
            low, high, _ = (each.values for each in step_bounds(given, as_measured(given)).values())
        # A model takes the mean of two instruments.
        paired = given.indexes["station"].isin(listed_classes(given)[COLLOCATED]) & (low != 0) & (high < np.inf)
        censored = (high > low) & ~paired
        if transform != "none" and (zeros := (values <= 0) | (high <= 0)).any():
            limit = _zero_limit(given, transform)
            zeros &= (values != 0) | (limit > 0)
            low, high = np.where(zeros, -np.inf, low), np.where(zeros, np.fmax(high, limit), high)
            censored |= zeros
        for name in covariate_names(given) if censored.any() else ():
            censored &= ~is_missing(in_cells(given, name))
        return cls(np.where(censored, low, np.nan), np.where(censored, high, np.nan))

    @property
    def cells(self) -> np.ndarray:
        return ~np.isnan(self.high)

    @property
    def guess(self) -> np.ndarray:
        return np.where(np.isinf(self.high), self.low, (np.maximum(self.low, 0) + self.high) / 2)

    def among(self, cells: np.ndarray) -> "Bounds":
        """Return the bounds of these cells alone."""
        return Bounds(*np.where(cells, self, np.nan))

    def check_share(self, network: xr.Dataset) -> None:
        """Refuse a network that is mostly bounds. A day with a few hours under a limit has close ones, and is sound."""
        if (share := (self.high > 2 * self.low).sum() / max(int(network["value"].count()), 1)) > _MOST_CENSORED:
            raise InputError(
                f"{share:.0%} of the readings are only bounds, such as <10, or zeros that the transform cannot take. "
                f"A model needs {1 - _MOST_CENSORED:.0%} to be numbers, or its level is a guess. Give the instruments' "
                "uncensored values, or `transform='none'` if the zeros are real. `assess` without zones fits none."
            )

    def guessed(self, network: xr.Dataset) -> xr.Dataset:
        """Return the network with a first guess in each censored cell. They are counted in a warning."""
        if not self.cells.any():
            return network
        account = Account.of(network)
        account.change(self.cells.sum(), "censored, as a bound or a zero; a model draws each within its bounds")
        return account.attach(with_values(network, np.where(self.cells, self.guess, network["value"].values)))

    def drawn(self, problem: Problem, values: Values, own_mean: np.ndarray | float = 0.0) -> xr.Dataset:
        """Return the problem's network with a draw in each censored cell. The same input gives the same draw."""
        cells = problem.narrow(self.cells) & problem.observed
        if not cells.any():
            return problem.network
        low, high = (problem.transform.forward(problem.narrow(each)) for each in self)
        if problem.transform.power < 1:  # Every z below that of zero stands for zero.
            low = np.where(problem.narrow(self.low) > 0, low, -np.inf)
        low, high = np.where(cells, low, -np.inf) - own_mean, np.where(cells, high, np.inf) - own_mean
        z = own_mean + _draw(problem, values, problem.z - own_mean, cells | ~problem.observed, low, high)
        found = problem.widen(np.where(cells, problem.transform.inverse(z), np.nan))
        return with_values(problem.network, np.where(np.isnan(found), problem.network["value"].values, found))


def _zero_limit(given: xr.Dataset, transform: str) -> float:
    """Return the detection limit, or else 0, or for the log, half of what 99% of the positive readings reach.

    The least reading would serve for rounded data, but one of 0.001 would make every zero wild.
    """
    values = given["value"].values
    if not (values > 0).any():
        source = given.attrs.get("source", "The network")
        raise InputError(f"{source}: every value is zero or negative. Check `value`, or give `transform='none'`.")
    unstated = float(np.quantile(values[values > 0], 0.01)) / 2 if transform == "log" else 0.0
    return ReadOptions.of(given).detection_limit or unstated


def _draw(
    problem: Problem, values: Values, z: np.ndarray, free: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Draw the `free` cells of z from the rough likelihood, with the coefficients and the overall variance refitted.

    This is Langevin dynamics (Leimkuhler and Matthews's BAOAB) that bounces off the bounds. A Gibbs sampler would take
    thousands of sweeps to move a clean spell in which every station is censored.
    """
    rough, rng, seen = Rough(problem.structure, COARSE), np.random.default_rng(0), problem.observed
    cosines, centre, spread = rough.cosines, np.nanmean(z), np.nanstd(z) or 1.0
    precisions = [roots @ roots.mT for roots in rough.roots(values)]

    def solve(table: np.ndarray) -> np.ndarray:
        rotated = cosines.rotate(table)
        for (group, _), precision in zip(problem.structure.groups, precisions, strict=True):
            rotated[group] = cosines.times(precision, rotated[group])
        return cosines.restore(rotated)

    columns = np.dstack([z - centre, np.ones(z.shape), problem.X])
    filled = rough.fill(values, np.where(seen[..., None], columns, 0.0), seed=1)
    x, X = filled[..., 0].ravel(), filled[..., 1:].reshape(z.size, -1)
    solved = solve(filled[..., 1:]).reshape(X.shape)
    # The coefficients are integrated out under priors as wide as the default ones.
    inverse = np.linalg.inv(X.T @ solved + np.eye(X.shape[1]) / (2.5 * spread) ** 2)

    step = 2 * _STRIDE / np.sqrt(max(np.linalg.eigvalsh(each).max() for each in precisions))
    low, high, moving, speed = low[free] - centre, high[free] - centre, np.flatnonzero(free), 0.0
    for _ in range(_FEWEST_STEPS + int(_MORE_STEPS * np.sqrt(free[seen].mean()))):
        gradient = solve(x.reshape(*z.shape, 1)).ravel() - solved @ (inverse @ (x @ solved))
        kicked, sd = speed - step * gradient[moving], np.sqrt(x @ gradient / x.size)
        speed = _MOMENTUM * kicked + sd * np.sqrt(1 - _MOMENTUM**2) * rng.standard_normal(len(moving))
        moved = x[moving] + step * (kicked + speed) / 2
        inside = moved.clip(low, high)
        x[moving], speed = (2 * inside - moved).clip(low, high), np.where(inside == moved, speed, -speed)
    return centre + x.reshape(z.shape)
