"""The PyTensor ops that put any solver into a graph."""

import threading
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from airkrige.models.compat import with_pullback
from airkrige.models.ops.solver import Factor, Solver

# The last factor of each thread, so that a gradient reuses the factorisation that was made for its value.
_latest = threading.local()


def _factor(solver: Solver, inputs: list[np.ndarray]) -> Factor:
    if getattr(_latest, "solver", None) is not solver or not all(map(np.array_equal, inputs, _latest.inputs)):
        _latest.solver = _latest.factor = None
        _latest.inputs = [np.array(array) for array in inputs]
        _latest.factor = solver.factor(*_latest.inputs)
        _latest.solver = solver
    return _latest.factor


def _tensors(inputs: tuple[Any, ...]) -> list[Any]:
    return [pt.as_tensor(x).astype("float64") for x in inputs]


@with_pullback
class Gram(Op):
    """`Gram(solver)(B, *inputs)` is log|Σ| and B′Σ⁻¹B.

    If Σ is not positive definite they are +inf and 0, so that a log-density is −inf and a sampler moves on.
    """

    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    def __str__(self) -> str:
        return f"Gram{{{self.solver.name}}}"

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, _tensors(inputs), [pt.dscalar(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        B, *defining = inputs
        try:
            logdet, gram = _factor(self.solver, defining).gram(B)
        except np.linalg.LinAlgError:
            logdet, gram = np.inf, np.zeros((B.shape[2], B.shape[2]))
        outputs[0][0], outputs[1][0] = np.asarray(logdet), gram

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        given = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs, cotangents, strict=True)
        ]
        return GramPullback(self.solver)(*given, *inputs, return_list=True)


class GramPullback(Op):
    """The derivatives of `Gram`, in an op of their own so that computing a value does not compute them."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    def make_node(self, *inputs: Any) -> Apply:
        tensors = _tensors(inputs)
        return Apply(self, tensors, [x.type() for x in tensors[2:]])

    def perform(self, node: Apply, inputs: list[np.ndarray], outputs: list[list[Any]]) -> None:
        d_logdet, d_gram, B, *defining = inputs
        try:
            derivatives = _factor(self.solver, defining).pullback(B, float(d_logdet), (d_gram + d_gram.T) / 2)
        except np.linalg.LinAlgError:
            derivatives = [np.zeros_like(x) for x in inputs[2:]]
        for output, derivative in zip(outputs, derivatives, strict=True):
            output[0] = np.array(derivative, dtype=float, order="C")
