"""A covariance laid over a network: which solver suits it, and the arrays which that solver takes."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from airkrige.base.errors import InputError
from airkrige.models.covariance.algebra import Value
from airkrige.models.covariance.correlations import lagged
from airkrige.models.covariance.field import Field, layers_of
from airkrige.models.covariance.parameters import NOISE
from airkrige.models.covariance.terms import Covariance, Values
from airkrige.models.ops.blocks import Blocks
from airkrige.models.ops.dense import Dense
from airkrige.models.ops.kalman.filtering import Kalman
from airkrige.models.ops.kronecker import Kronecker
from airkrige.models.ops.solver import Factor, Solver
from airkrige.models.ops.toeplitz.generators import Toeplitz


class Structure:
    """The covariance of the `observed` (T, d) cells of stations at `positions`, as `similarity.places` gives them.

    `solver` is a solver's name, or "auto" for the one with the least estimated time. `fields` holds the terms if
    all are separable, and is empty otherwise; `layers` holds the same, joined where they can be.
    """

    def __init__(self, covariance: Covariance, positions: np.ndarray, observed: np.ndarray, solver: str = "auto"):
        self.covariance, self.positions, self.observed = covariance, positions, observed
        fields = [term for term in covariance.terms if isinstance(term, Field)]
        self.fields = fields if len(fields) == len(covariance.terms) else []
        self.layers = layers_of(self.fields)
        solvers = {candidate.name: candidate for candidate in self._solvers()}
        if solver == "auto":
            solver = min(solvers, key=lambda name: solvers[name].cost().seconds)
        if solver not in solvers:
            raise InputError(f"Solver {solver!r} does not suit this covariance. Choose auto, {', '.join(solvers)}.")
        self.solver = solvers[solver]

    @cached_property
    def distance(self) -> np.ndarray:
        """The km between stations on the map."""
        return cdist(self.positions[:, :2], self.positions[:, :2])

    def distance_at(self, values: Values) -> Value:
        """Return the km between stations as the covariance sees them."""
        return (
            self.covariance.distance(values, self.positions, self.positions)
            if self.covariance.similar
            else self.distance
        )

    @cached_property
    def same(self) -> np.ndarray:
        return np.eye(len(self.positions), dtype=bool)

    def _solvers(self) -> Iterator[Solver]:
        if self.fields:
            if all(field.time == "white" for field in self.fields):
                yield Blocks(self.observed)
            elif len(self.fields) == 1:
                yield Kronecker(self.observed)
            yield Kalman(self.observed, [layer.shared for layer in self.layers])
        yield Toeplitz(self.observed)
        yield Dense(self.observed)

    def inputs(self, values: Values) -> list[Value]:
        """Return the solver's inputs, as arrays or as tensors according to the parameters' `values`."""
        noise, days = values[NOISE.name], np.arange(float(len(self.observed)))
        distance = self.distance_at(values)
        if isinstance(self.solver, Kalman):
            inputs = [noise]
            for layer, elements in zip(self.layers, self.solver.fields, strict=True):
                corner = (slice(elements.stop - elements.start),) * 2
                inputs += [layer.in_space(values, distance[corner], self.same[corner]), layer.coefficient(values)]
            return inputs
        if isinstance(self.solver, Kronecker):
            (field,) = self.fields
            in_time = lagged(field.coefficient(values), days)[np.abs(days[:, None] - days).astype(int)]
            return [in_time, field.in_space(values, distance, self.same), noise]
        if isinstance(self.solver, Blocks):
            return [sum((f.in_space(values, distance, self.same) for f in self.fields), noise * self.same)]
        lags = days[:, None, None]
        return [self.covariance(values, distance, lags, self.same) + noise * (self.same & (lags == 0))]

    def factor(self, values: Values) -> Factor:
        """Factorise the covariance at numerical `values`."""
        return self.solver.factor(*map(np.asarray, self.inputs(values)))
