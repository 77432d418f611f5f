"""The posterior that a sampler aims at, with the exact likelihood or with the rough one."""

from functools import cached_property

import numpy as np

from airkrige.base.errors import InputError
from airkrige.base.threads import Mapper
from airkrige.inference.sampling.signature import Signature
from airkrige.inference.sampling.space import Space
from airkrige.models.covariance.terms import Values
from airkrige.models.ops.evidence import Evidence, guarded, impossible
from airkrige.models.rough import Rough, rough_seconds

# Points evaluated together. It bounds the memory of a user's mean, and sets how often progress is told.
_BATCH = 16
# Differences are quicker than compiling the gradient until one set of them takes about this many seconds.
_DIFFERENCES_UP_TO = 0.06
_STEP = 1e-5


class Target:
    """The exact log posterior on a space, given every station's readings or only those of `stations`.

    `seconds` is the rough cost of one likelihood. `has_gradient` tells whether `slope` is analytic.
    """

    def __init__(self, space: Space, mapper: Mapper, stations: np.ndarray | None = None) -> None:
        self.space, self.mapper, self.size = space, mapper, space.size
        self.stations, whole = stations, space.structure
        self._kept = slice(None) if stations is None else stations
        self.structure = whole if stations is None else whole.part(stations)
        self.columns, self.seconds = space.columns[:, self._kept], self.structure.solver.cost().seconds
        is_cheaper = self.structure.solver.gradient_cost < self.size and self.seconds * self.size > _DIFFERENCES_UP_TO
        self.has_gradient = is_cheaper and stations is None
        # The columns as a rough target last filled them, from which the next one starts.
        self.filled = self.columns

    @cached_property
    def signature(self) -> Signature:
        return Signature(self.structure)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log posterior at each point, up to the constant that normalises it."""
        return self.evaluate(points)[0]

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, list[Evidence]]:
        """Return the log posterior and the likelihood at each point. Both are −inf where it is not valid."""
        log_prior, values = self.space.describe(points)
        found: list[Evidence] = []
        for start in range(0, len(points), _BATCH):
            rows = range(start, min(start + _BATCH, len(points)))
            offsets = self.space.offsets(points[rows])
            chosen = [{name: values[name][i] for name in values} if log_prior[i] > -np.inf else None for i in rows]
            found += self.mapper(self._evidence_at, chosen, [None] * len(rows) if offsets is None else offsets)
        return log_prior + [each.log_likelihood for each in found], found

    def slope(self, point: np.ndarray, found: Evidence) -> np.ndarray:
        """Return the gradient of the log posterior at a point whose likelihood has been `found`."""
        if self.has_gradient:
            return self.space.with_gradient(point)[1]
        height = self.space.describe(point[None])[0] + found.log_likelihood
        with np.errstate(invalid="ignore"):
            return (self.log_density(point + _STEP * np.eye(self.size)) - height) / _STEP

    def _evidence_at(self, values: Values | None, offset: np.ndarray | None) -> Evidence:
        k = self.columns.shape[2] - 1
        return (
            impossible(k)
            if values is None
            else guarded(lambda: self._gram(values, offset), self.structure.solver.readings, k)
        )

    def _gram(self, values: Values, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        B = self.columns
        if offset is not None:
            B = B.copy()
            B[..., 0] -= np.where(self.structure.observed, offset[:, self._kept], 0.0)
        return self.structure.factor(values).gram(B)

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
    """An `exact` target with the rough likelihood. The gaps hold one conditional draw, made at `filled_at`."""

    def __init__(self, exact: Target, bands: int, filled_at: np.ndarray, seed: int) -> None:
        super().__init__(space := exact.space, exact.mapper, exact.stations)
        self.rough, self.has_gradient = Rough(self.structure, bands), True
        self.seconds = rough_seconds(self.structure, bands, self.columns.shape[2])
        offsets = space.offsets(filled_at[None])
        offset = 0.0 if offsets is None else np.nan_to_num(offsets[0][:, self._kept])
        residual = exact.filled.copy()
        residual[..., 0] -= offset
        try:
            with np.errstate(all="ignore"):
                filled = self.rough.fill(space.values_at(filled_at), residual, seed)
        except np.linalg.LinAlgError:
            raise self.not_finite(filled_at) from None
        filled[..., 0] += offset
        exact.filled, self._rotated = filled, self.rough.cosines.rotate(filled)

    def _less(self, offset: np.ndarray | None) -> np.ndarray:
        if offset is None:
            return self._rotated
        rotated = self._rotated.copy()
        rotated[..., 0] -= self.rough.cosines.rotate(np.nan_to_num(offset[:, self._kept]))
        return rotated

    def _gram(self, values: Values, offset: np.ndarray | None) -> tuple[float, np.ndarray]:
        return self.rough.gram(values, self._less(offset))

    def slope(self, point: np.ndarray, found: Evidence) -> np.ndarray:
        if not np.isfinite(found.log_likelihood):
            return np.full(self.size, np.nan)
        points = point + _STEP * np.eye(self.size + 1, self.size, -1)
        (log_prior, near), offsets = self.space.describe(points), self.space.offsets(points)
        with np.errstate(all="ignore"):
            changes, d_mean = self.rough.changes(near, self._less(None if offsets is None else offsets[0]), found)
            if offsets is not None:
                moves = np.nan_to_num(offsets - offsets[0])[..., self._kept]
                changes += np.tensordot(moves, self.rough.cosines.restore(d_mean), 2)
            return (changes + log_prior - log_prior[0])[1:] / _STEP
