"""A covariance laid over a network, and the one table that pairs each solver with its inputs and its kriging."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from airkrige.base.errors import InputError
from airkrige.models.covariance.algebra import Value
from airkrige.models.covariance.field import Field, field_sums, lagged
from airkrige.models.covariance.parameters import NOISE
from airkrige.models.covariance.terms import Covariance, Values
from airkrige.models.kriging.conditional import Conditional
from airkrige.models.kriging.nonseparable import Nonseparable
from airkrige.models.kriging.separable import Separable
from airkrige.models.ops.arrays import pieces
from airkrige.models.ops.blocks import Blocks
from airkrige.models.ops.composite import Composite
from airkrige.models.ops.dense import Dense
from airkrige.models.ops.kalman.filtering import Kalman
from airkrige.models.ops.kronecker import Kronecker
from airkrige.models.ops.solver import Factor, Solver
from airkrige.models.ops.toeplitz.generators import Toeplitz
from airkrige.models.partition import is_large, partition

# The most stations in a group of the composite likelihood, and how many times quicker it must be for "auto" to take it.
GROUP, _LEAST_SAVING = 80, 4
_SMALL_GROUP = 20


class Structure:
    """The covariance of the `observed` (T, d) cells of stations at `positions`, as `similarity.places` gives them.

    `solver` is a solver's name, "exact" for the exact one with the least estimated time, or "auto", which is the same
    unless the composite one saves a great deal on a large network. If `predicting`, only solvers that can krige are
    considered. `group` is the most stations in a group of the composite solver. `fields` holds the terms if all are
    separable, and is empty otherwise.
    """

    def __init__(
        self,
        covariance: Covariance,
        positions: np.ndarray,
        observed: np.ndarray,
        solver: str = "auto",
        predicting: bool = False,
        group: int | None = None,
    ) -> None:
        self._group = group or GROUP
        self.covariance, self.positions, self.observed = covariance, positions, observed
        self.fields = [term for term in covariance.terms if isinstance(term, Field)] if covariance.separable else []
        suited = [
            name
            for name, method in METHODS.items()
            if method.suits(self) and (not predicting or (method.kriging and method.kriging.suits(covariance)))
        ]
        if solver in suited:
            self.solver = METHODS[solver].solver(self)
        elif solver in ("auto", "exact"):
            exact = (METHODS[name].solver(self) for name in suited if name != Composite.name)
            self.solver = min(exact, key=lambda each: each.cost().seconds)
            if solver == "auto" and Composite.name in suited and is_large(*observed.shape):
                composite = METHODS[Composite.name].solver(self)
                if _LEAST_SAVING * composite.cost().seconds < self.solver.cost().seconds:
                    self.solver = composite
        else:
            raise InputError(
                f"Solver {solver!r} does not suit this covariance. Choose auto, exact, {', '.join(suited)}."
            )

    def part(self, stations: np.ndarray, predicting: bool = False) -> "Structure":
        """Return the exact structure of some of the stations."""
        return Structure(self.covariance, self.positions[stations], self.observed[:, stations], "exact", predicting)

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, "Structure"]]:
        return [(group, self.part(group)) for group in partition(self.positions, self._group)]

    @property
    def groups(self) -> list[tuple[np.ndarray, "Structure"]]:
        """Each set of stations that the likelihood takes as independent, with its structure. If exact, there is one."""
        return self._groups if isinstance(self.solver, Composite) else [(np.arange(len(self.positions)), self)]

    @cached_property
    def for_prediction(self) -> "Structure":
        """The same structure, with the quickest solver that can krige."""
        return Structure(self.covariance, self.positions, self.observed, predicting=True)

    @cached_property
    def in_small_groups(self) -> "Structure":
        """The same structure, with a composite likelihood of small groups. It is rough, but fills no gap."""
        return Structure(self.covariance, self.positions, self.observed, Composite.name, group=_SMALL_GROUP)

    @property
    def kriging(self) -> type[Conditional]:
        """The class that predicts and leaves out with this solver."""
        kriging = METHODS[self.solver.name].kriging
        assert kriging, f"The {self.solver.name} solver cannot krige. Use `for_prediction`."
        return kriging

    @cached_property
    def distance(self) -> np.ndarray:
        """The km between stations on the map."""
        return cdist(self.positions[:, :2], self.positions[:, :2])

    @cached_property
    def extent(self) -> float:
        """The km between the two stations that are farthest apart."""
        xy = self.positions[:, :2]
        return max(float(cdist(xy[some], xy).max()) for some in pieces(len(xy), GROUP))

    @cached_property
    def same(self) -> np.ndarray:
        """True for a station with itself."""
        return np.eye(len(self.positions), dtype=bool)

    def distance_at(self, values: Values) -> Value:
        """Return the km between stations as the covariance sees them."""
        if not self.covariance.similar:
            return self.distance
        return self.covariance.distance(values, self.positions, self.positions)

    def by_lag(self, values: Values) -> Value:
        """Return the readings' covariance at each lag, noise included, as (T, d, d)."""
        lags = np.arange(float(len(self.observed)))[:, None, None]
        noise = values[NOISE.name] * (self.same & (lags == 0))
        return self.covariance(values, self.distance_at(values), lags, self.same) + noise

    def inputs(self, values: Values) -> list[Value]:
        """Return the solver's inputs, as arrays or as tensors according to the parameters' `values`."""
        return METHODS[self.solver.name].inputs(self, values)

    def factor(self, values: Values) -> Factor:
        """Factorise the covariance at numerical `values`."""
        return self.solver.factor(*map(np.asarray, self.inputs(values)))

    def conditional(
        self, values: Values, B: np.ndarray, prior: np.ndarray, whole_gram: np.ndarray | None = None
    ) -> Conditional:
        """Return the distribution at new sites. The arguments are those of `Conditional`."""
        return self.kriging(self.covariance, self.positions, values, self.factor(values), B, prior, whole_gram)


class Method(NamedTuple):
    """A solver with all that goes with it. One whose `kriging` is None only computes likelihoods."""

    suits: Callable[[Structure], bool]
    solver: Callable[[Structure], Solver]
    inputs: Callable[[Structure, Values], list[Value]]
    kriging: type[Conditional] | None = None


def _independent_days(structure: Structure) -> bool:
    return structure.covariance.separable and all(field.time == "white" for field in structure.fields)


def _blocks_inputs(structure: Structure, values: Values) -> list[Value]:
    distance, same = structure.distance_at(values), structure.same
    return [sum((field.in_space(values, distance, same) for field in structure.fields), values[NOISE.name] * same)]


def _kronecker_inputs(structure: Structure, values: Values) -> list[Value]:
    (field,), days = structure.fields, np.arange(float(len(structure.observed)))
    in_time = lagged(field.coefficient(values), days)[np.abs(days[:, None] - days).astype(int)]
    return [in_time, field.in_space(values, structure.distance_at(values), structure.same), values[NOISE.name]]


def _kalman_inputs(structure: Structure, values: Values) -> list[Value]:
    inputs, distance = [values[NOISE.name]], structure.distance_at(values)
    for fields in field_sums(structure.covariance):
        corner = (slice(1 if fields.shared else None),) * 2
        inputs += [fields.in_space(values, distance[corner], structure.same[corner]), fields.coefficient(values)]
    return inputs


def _stationary_inputs(structure: Structure, values: Values) -> list[Value]:
    return [structure.by_lag(values)]


def _composite(structure: Structure) -> Solver:
    groups, parts = zip(*structure._groups, strict=True)
    return Composite(structure.observed, groups, [part.solver for part in parts])


def _composite_inputs(structure: Structure, values: Values) -> list[Value]:
    return [each for _, part in structure.groups for each in part.inputs(values)]


# Each key is its solver's `name`.
METHODS = {
    "blocks": Method(_independent_days, lambda s: Blocks(s.observed), _blocks_inputs),
    "kronecker": Method(
        lambda s: len(s.fields) == 1 and not _independent_days(s), lambda s: Kronecker(s.observed), _kronecker_inputs
    ),
    "kalman": Method(
        lambda s: s.covariance.separable,
        lambda s: Kalman(s.observed, [fields.shared for fields in field_sums(s.covariance)]),
        _kalman_inputs,
        Separable,
    ),
    "toeplitz": Method(lambda s: True, lambda s: Toeplitz(s.observed), _stationary_inputs, Nonseparable),
    "dense": Method(lambda s: True, lambda s: Dense(s.observed), _stationary_inputs, Nonseparable),
    "composite": Method(lambda s: True, _composite, _composite_inputs),
}
