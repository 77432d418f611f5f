"""The posterior that a sampler aims at, with the exact likelihood or with the rough one."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from airkrige.base.errors import InputError
from airkrige.base.threads import Mapper
from airkrige.inference.sampling.signature import Signature
from airkrige.inference.sampling.space import Space
from airkrige.models.covariance.terms import Values
from airkrige.models.ops.cosine import Columns
from airkrige.models.ops.evidence import Evidence, guarded, impossible
from airkrige.models.rough import Rough, guessed, rough_seconds

# A task takes up to so many rough likelihoods, so that it spends little of its time under the interpreter's lock.
_AT_ONCE = 12
# Differences are quicker than compiling the gradient until one set of them takes about this many seconds.
_DIFFERENCES_UP_TO = 0.06
# The steps of the differences that give a slope, and a curvature.
_STEP, BEND_STEP = 1e-5, 1e-2


class Spot(NamedTuple):
    """The log posterior at a point, and a function for its gradient.

    `information` is roughly Fisher's on the covariance, from the signature, and `bends` is the prior's along each axis.
    """

    height: float
    slope: Callable[[], np.ndarray]
    information: np.ndarray
    bends: np.ndarray


def _rows(values: Values, which: Any) -> Values:
    return {name: each[which] for name, each in values.items()}


class Target:
    """The exact log posterior on a space, given every station's readings or only those of `stations`.

    `seconds` is the rough cost of one likelihood. `has_gradient` tells whether slopes are analytic.
    """

    _at_once = 1

    def __init__(self, space: Space, mapper: Mapper, stations: np.ndarray | None = None) -> None:
        self.space, self.mapper, self.size = space, mapper, space.size
        self.stations, whole = stations, space.structure
        self._kept = slice(None) if stations is None else stations
        self.structure = whole if stations is None else whole.part(stations)
        self.columns, self.seconds = space.columns[:, self._kept], self.structure.solver.cost().seconds
        is_cheaper = self.structure.solver.gradient_cost < self.size and self.seconds * self.size > _DIFFERENCES_UP_TO
        self.has_gradient = is_cheaper and stations is None

    @cached_property
    def filled(self) -> np.ndarray:
        """The columns as a rough target last filled them, from which the next one starts."""
        return guessed(self.columns, self.structure.observed)

    @cached_property
    def signature(self) -> Signature:
        return Signature(self.structure)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log posterior at each point, up to the constant that normalises it."""
        return self.evaluate(points)[0]

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, list[Evidence]]:
        """Return the log posterior and the likelihood at each point. Both are −inf where it is not valid."""
        return self._evaluate(points, *self.space.describe(points))

    def _evaluate(self, points: np.ndarray, log_prior: np.ndarray, values: Values) -> tuple[np.ndarray, list[Evidence]]:
        valid, k = np.flatnonzero(log_prior > -np.inf), self.columns.shape[2] - 1
        found = [impossible(k)] * len(points)

        def task(rows: np.ndarray) -> None:
            offsets = self.space.offsets(points[rows])
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                logdets, grams = self._grams(_rows(values, rows), None if offsets is None else offsets[0])
                for row, logdet, gram in zip(rows, logdets, grams, strict=True):
                    found[row] = guarded(partial(tuple, (logdet, gram)), self.structure.solver.readings, k)

        if len(valid):
            tasks = np.array_split(valid, -(-len(valid) // self._at_once))
            self.mapper(task, tasks, counts=map(len, tasks))
        return log_prior + [each.log_likelihood for each in found], found

    def survey(self, points: np.ndarray) -> list[Spot]:
        """Return the lie of the log posterior at each point. The prior's graph is walked once for all of them."""
        size, axes = self.size, np.eye(self.size)
        near = points[:, None] + np.vstack([np.zeros(size), _STEP * axes, BEND_STEP * axes, -BEND_STEP * axes])
        log_prior, values = self.space.describe(near.reshape(-1, size))
        log_prior = log_prior.reshape(len(points), -1)
        values = {name: each.reshape(len(points), -1)[:, : size + 1] for name, each in values.items()}
        signature = self.signature({name: each.ravel() for name, each in values.items()})
        signature = signature.reshape(len(points), size + 1, -1)
        with np.errstate(invalid="ignore"):
            jacobians = np.nan_to_num(signature[:, 1:] - signature[:, :1], posinf=0, neginf=0) / _STEP
            bends = 2 * log_prior[:, :1] - log_prior[:, size + 1 :].reshape(-1, 2, size).sum(1)
        heights, found = self._evaluate(points, log_prior[:, 0], _rows(values, np.s_[:, 0]))
        return [
            Spot(
                heights[i],
                partial(self._slope, near[i, : size + 1], log_prior[i, : size + 1], _rows(values, i), found[i]),
                jacobians[i] @ jacobians[i].T,
                bends[i] / BEND_STEP**2,
            )
            for i in range(len(points))
        ]

    def _slope(self, near: np.ndarray, log_prior: np.ndarray, values: Values, found: Evidence) -> np.ndarray:
        """Return the gradient at the first of the `near` points. The others are a step from it along each axis."""
        if self.has_gradient:
            return self.space.with_gradient(near[0])[1]
        heights = self._evaluate(near[1:], log_prior[1:], _rows(values, np.s_[1:]))[0]
        with np.errstate(invalid="ignore"):
            return (heights - log_prior[0] - found.log_likelihood) / _STEP

    def _grams(self, values: Values, offset: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return log|Σ| and B′Σ⁻¹B at each of up to `_at_once` values."""
        B = self.columns
        if offset is not None:
            B = B.copy()
            B[..., 0] -= np.where(self.structure.observed, offset[:, self._kept], 0.0)
        logdet, gram = self.structure.factor(_rows(values, 0)).gram(B)
        return np.array([logdet]), gram[None]

    def not_finite(self, point: np.ndarray) -> InputError:
        """Return the error for a posterior that cannot be computed where the search starts."""
        values = ", ".join(f"{name}={value:.3g}" for name, value in self.space.values_at(point).items())
        return InputError(
            f"The posterior or its gradient is not finite at {values}. Check that the priors allow only valid values, "
            "that a covariance of your own is positive definite, and that it takes powers with airkrige.power."
        )


class GroupedTarget(Target):
    """An `exact` target with its stations in small groups. It is the rough likelihood where gaps are many."""

    def __init__(self, exact: Target) -> None:
        super().__init__(exact.space, exact.mapper, exact.stations)
        self.structure, self.has_gradient = exact.structure.in_small_groups, False
        self.seconds = self.structure.solver.cost().seconds


class RoughTarget(Target):
    """An `exact` target with the rough likelihood. The gaps hold one conditional draw, made at `filled_at`.

    A `linked` one is for sampling: it is nearer to the exact one, and has no slopes.
    """

    _added: np.ndarray

    def __init__(self, exact: Target, bands: int, filled_at: np.ndarray, seed: int, linked: bool = False) -> None:
        super().__init__(space := exact.space, exact.mapper, exact.stations)
        self.rough, self.has_gradient = Rough(self.structure, bands, linked), True
        self.seconds = rough_seconds(self.structure, bands, self.columns.shape[2])
        offsets, values = space.offsets(filled_at[None]), space.values_at(filled_at)
        self._at_once = _AT_ONCE if offsets is None else 1
        offset = 0.0 if offsets is None else np.nan_to_num(offsets[0][:, self._kept])
        residual = exact.filled.copy()
        residual[..., 0] -= offset
        try:
            with np.errstate(all="ignore"):
                exact.filled = self.rough.fill(values, residual, seed)
                exact.filled[..., 0] += offset
                rotated = self.rough.cosines.rotate(exact.filled)
                # A mean that moves can trade with the coefficients at any frequency.
                whole = Columns.whole(rotated), np.zeros(())
                self._columns, self._added = self.rough.held(values, rotated) if offsets is None else whole
        except np.linalg.LinAlgError:
            raise self.not_finite(filled_at) from None

    def _less(self, offset: np.ndarray | None) -> Columns:
        if offset is None:
            return self._columns
        rotated = self._columns.slow.copy()
        rotated[..., 0] -= self.rough.cosines.rotate(np.nan_to_num(offset[:, self._kept]))
        return Columns.whole(rotated)

    def _grams(self, values: Values, offset: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        logdets, grams = self.rough.grams(values, self._less(offset))
        return logdets, grams + self._added

    def _slope(self, near: np.ndarray, log_prior: np.ndarray, values: Values, found: Evidence) -> np.ndarray:
        if not np.isfinite(found.log_likelihood):
            return np.full(self.size, np.nan)
        offsets = self.space.offsets(near)
        with np.errstate(all="ignore"):
            changes, d_mean = self.rough.changes(values, self._less(None if offsets is None else offsets[0]), found)
            if offsets is not None:
                moves = np.nan_to_num(offsets - offsets[0])[..., self._kept]
                changes += np.tensordot(moves, self.rough.cosines.restore(d_mean), 2)
            return (changes + log_prior - log_prior[0])[1:] / _STEP
