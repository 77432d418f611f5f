"""A user's own stationary covariance, written in PyTensor."""

from collections.abc import Callable, Mapping
from functools import partial
from threading import Lock
from typing import Any

import numpy as np

from airkrige.models.covariance.algebra import Value, is_symbolic
from airkrige.models.covariance.parameters import DataScale, Default, Parameter
from airkrige.models.covariance.terms import Term, Values

# PyTensor's settings are global, so only one thread at a time may build a graph.
_BUILDING = Lock()


class Stationary(Term):
    """Any positive-definite covariance of distance and lag.

    Parameters
    ----------
    function
        `function(distance, lag, **parameters)`, in elementwise PyTensor operations. Distance is in km and lag in
        steps, both ≥ 0. Use `airkrige.power` for a power of either, since the gradient of `**` can be NaN at 0.
    priors
        For each scalar parameter, its prior, such as `pm.LogNormal.dist(-4, 1)`.
    name
        How the term is shown; by default, the function's name.
    """

    def __init__(self, function: Callable[..., Value], priors: Mapping[str, Any], name: str | None = None) -> None:
        self.function, self.name = function, name or getattr(function, "__name__", "custom")
        self.parameters = tuple(Parameter(key, partial(_given, prior)) for key, prior in priors.items())
        self._compiled: dict[tuple[Any, ...], Callable[..., np.ndarray]] = {}

    def __call__(self, values: Values, distance: np.ndarray, lag: np.ndarray, same: np.ndarray) -> Value:
        arguments = [distance, lag, *(values[parameter.name] for parameter in self.parameters)]
        if any(map(is_symbolic, arguments)):
            return self._graph(*arguments)
        arrays = [np.asarray(argument, dtype=float) for argument in arguments]
        shapes = tuple(tuple(1 if size == 1 else None for size in array.shape) for array in arrays)
        with _BUILDING:
            if shapes not in self._compiled:
                self._compiled[shapes] = self._compile(shapes)
        return self._compiled[shapes](*arrays)

    def _graph(self, distance: Value, lag: Value, *values: Value) -> Value:
        import pytensor.tensor as pt

        distance, lag = (pt.as_tensor(x).astype("float64") for x in (distance, lag))
        named = {parameter.name: value for parameter, value in zip(self.parameters, values, strict=True)}
        # The zeros give the full shape even if the function ignores one argument.
        return self.function(distance, lag, **named) + 0 * (distance + lag)

    def _compile(self, shapes: tuple[Any, ...]) -> Callable[..., np.ndarray]:
        import pytensor.tensor as pt

        from airkrige.models.graphs import compile_quickly

        inputs = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
        function = compile_quickly(inputs, [self._graph(*inputs)])
        return lambda *arrays: function(*arrays)[0]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_compiled": {}}

    def describe(self) -> str:
        return f"{self.name}(h, l; {', '.join(parameter.name for parameter in self.parameters)})"

    def definition(self) -> dict[str, Any]:
        return {"term": "custom", "name": self.name, "parameters": [parameter.name for parameter in self.parameters]}


def _given(prior: Any, scale: DataScale) -> Default:
    return Default(prior, None)
