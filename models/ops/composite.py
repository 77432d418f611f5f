"""A composite likelihood: groups of stations are taken as independent, so Σ is block diagonal."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from airkrige.base.threads import spare_map
from airkrige.models.ops.solver import Cost, Factor, Solver


class Composite(Solver):
    """Each of the `groups` of stations has its own exact solver. It takes their inputs, one group after another."""

    name = "composite"

    def __init__(self, observed: np.ndarray, groups: Sequence[np.ndarray], solvers: Sequence[Solver]) -> None:
        super().__init__(observed)
        self.groups, self.solvers = groups, solvers
        self.input_count = sum(solver.input_count for solver in solvers)
        self.gradient_cost = max(solver.gradient_cost for solver in solvers)

    def factor(self, *inputs: np.ndarray) -> "CompositeFactor":
        return CompositeFactor(self, inputs)

    def cost(self) -> Cost:
        seconds, memory = zip(*(solver.cost() for solver in self.solvers), strict=True)
        # One group is factorised at a time, but the inputs of all are held, with their derivatives.
        return Cost(sum(seconds), max(memory) + 16.0 * sum(solver.input_size() for solver in self.solvers))

    def largest_matrix(self) -> int:
        return max(solver.largest_matrix() for solver in self.solvers)


class CompositeFactor(Factor):
    """It factorises a group only while it uses it."""

    solver: Composite

    def __init__(self, solver: Composite, inputs: Sequence[np.ndarray]) -> None:
        self.solver, remaining = solver, iter(inputs)
        self.inputs = [[next(remaining) for _ in range(each.input_count)] for each in solver.solvers]

    def _each(self, task: Callable[[Factor, np.ndarray], Any], B: np.ndarray) -> list[Any]:
        def in_group(solver: Solver, inputs: list[np.ndarray], group: np.ndarray) -> Any:
            return task(solver.factor(*inputs), B.take(group, axis=1))

        return spare_map(in_group, self.solver.solvers, self.inputs, self.solver.groups)

    def _joined(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts, axis=1).take(np.argsort(np.concatenate(self.solver.groups)), axis=1)

    def gram(self, B: np.ndarray) -> tuple[float, np.ndarray]:
        logdets, grams = zip(*self._each(lambda factor, columns: factor.gram(columns), B), strict=True)
        return sum(logdets), np.sum(grams, axis=0)

    def solve(self, B: np.ndarray) -> np.ndarray:
        return self._joined(self._each(lambda factor, columns: factor.solve(columns), B))

    def pullback(self, B: np.ndarray, d_logdet: float, d_gram: np.ndarray) -> list[np.ndarray]:
        found = self._each(lambda factor, columns: factor.pullback(columns, d_logdet, d_gram), B)
        return [self._joined([each[0] for each in found]), *(d_input for each in found for d_input in each[1:])]
