"""Running small PyTensor graphs with no compilation.

The work of a likelihood is in its solver, whose kernels are compiled once and cached. Compiling the operations
around it to C or Numba takes longer than the sampling, and PyTensor's own Python mode runs sums and casts as a
loop over elements: seconds for one Gneiting gradient. So a graph is walked here as a list of NumPy calls.
One that holds an operation with no Python implementation is compiled after all.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import reduce
from threading import Lock, RLock
from typing import Any

import numpy as np
import pytensor
import scipy.special
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

# For the few calls into PyMC that compile a function themselves.
QUICK = Mode("py", "fast_compile")

_BUILDING = RLock()
_CANNOT_RUN = NotImplementedError, MethodNotDefined
_REDUCIBLE = {"Add": np.add, "Mul": np.multiply, "AND": np.bitwise_and, "OR": np.bitwise_or}
_WITHOUT_UFUNC: dict[str, Callable[..., Any]] = {
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Second": lambda template, value: np.broadcast_to(value, np.broadcast(template, value).shape),
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Clip": np.clip,
}


@contextmanager
def no_compiler() -> Iterator[None]:
    """Keep PyMC from compiling the constants that it evaluates while it builds a graph.

    PyTensor's settings belong to the whole process, and it changes them itself as it works, so threads take turns.
    Do not wait inside the block for another thread that builds a graph.
    """
    with _BUILDING, pytensor.config.change_flags(cxx="", mode="FAST_COMPILE", traceback__limit=0):
        yield


def compile_quickly(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
    """Return a function that any thread may call. Overflow gives inf or NaN quietly, for the caller to reject."""
    walked, compiled = None, _compiled(inputs, outputs)
    with suppress(*_CANNOT_RUN):
        walked = _walked(inputs, outputs)

    def call(*arrays: np.ndarray) -> list[np.ndarray]:
        nonlocal walked
        with np.errstate(all="ignore"):
            if (walk := walked) is not None:
                try:
                    return walk(*arrays)
                except _CANNOT_RUN:  # Most operations say so only when they are run.
                    walked = None
            return compiled(*arrays)

    return call


def _compiled(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
    """Return the graph as PyTensor compiles it, on the first call. It holds its storage, so threads take turns."""
    function = None

    def call(*arrays: np.ndarray) -> list[np.ndarray]:
        nonlocal function
        with _BUILDING:
            function = function or pytensor.function(list(inputs), list(outputs), on_unused_input="ignore")
            return [np.array(result) for result in function(*arrays)]

    return call


def _walked(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
    slots = {variable: slot for slot, variable in enumerate(inputs)}
    fixed: dict[int, Any] = {}
    for root in graph_inputs(outputs, blockers=inputs):
        if root not in slots:
            fixed[slots.setdefault(root, len(slots))] = root.get_value() if hasattr(root, "get_value") else root.data
    steps = []
    with no_compiler(), np.errstate(all="ignore"):
        for node in toposort(outputs, blockers=inputs):
            run, reads = _in_numpy(node), [slots[variable] for variable in node.inputs]
            writes = [slots.setdefault(variable, len(slots)) for variable in node.outputs]
            if all(slot in fixed for slot in reads):
                fixed.update(zip(writes, run(*(fixed[slot] for slot in reads)), strict=True))
            else:
                steps.append((run, reads, writes))
    results, blank = [slots[output] for output in outputs], [fixed.get(slot) for slot in range(len(slots))]
    last_read = {slot: step for step, (_, reads, _) in enumerate(steps) for slot in reads if slot not in results}
    spent = [[slot for slot in set(reads) if last_read.get(slot) == step] for step, (_, reads, _) in enumerate(steps)]

    def call(*arrays: np.ndarray) -> list[np.ndarray]:
        values = [*arrays, *blank[len(arrays) :]]
        for (run, reads, writes), freed in zip(steps, spent, strict=True):
            for slot, value in zip(writes, run(*[values[slot] for slot in reads]), strict=True):
                values[slot] = value
            for slot in freed:
                values[slot] = None
        return [np.array(values[slot]) for slot in results]

    return call


def _in_numpy(node: Any) -> Callable[..., Sequence[Any]]:
    """Return a function from a node's inputs to its outputs."""
    op, kind = node.op, type(getattr(node.op, "scalar_op", None)).__name__
    if isinstance(getattr(op, "core_op", op), ViewOp):  # A Deterministic's name, perhaps over a batch.
        return lambda x: [x]
    if isinstance(op, DimShuffle):
        order, new = [*op.shuffle, *op.drop], tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        index = (*new, *[0] * len(op.drop), ...)
        return lambda x: [np.asarray(x).transpose(order)[index]]
    if isinstance(op, CAReduce) and kind in _REDUCIBLE:
        dtype = node.outputs[0].dtype
        return lambda x: [np.asarray(_REDUCIBLE[kind].reduce(x, op.axis, dtype))]
    if isinstance(op, Elemwise) and (function := _elementwise(kind, op.scalar_op)):
        dtype = node.outputs[0].dtype
        if dtype.startswith("float") and any(x.dtype != dtype for x in node.inputs) and kind != "Switch":
            return lambda *xs: [np.asarray(function(*(np.asarray(x, dtype) for x in xs)), dtype)]
        return lambda *xs: [np.asarray(function(*xs), dtype)]
    return _by_pytensor(node)


def _elementwise(kind: str, scalar_op: Any) -> Callable[..., Any] | None:
    if kind in _REDUCIBLE:
        return lambda *xs: reduce(_REDUCIBLE[kind], xs)
    name = (getattr(scalar_op, "nfunc_spec", None) or [""])[0]
    module = scipy.special if name.startswith("scipy.special.") else np
    return _WITHOUT_UFUNC.get(kind) or getattr(module, name.rpartition(".")[2], None)


def _by_pytensor(node: Any) -> Callable[..., Sequence[Any]]:
    """Run any other operation by its own Python implementation, which holds its storage."""
    storage: dict[Any, list[Any]] = {variable: [None] for variable in node.inputs + node.outputs}
    computed = {variable: [True] for variable in storage}
    thunk, lock = node.op.make_thunk(node, storage, computed, [], impl="py"), Lock()

    def run(*arrays: Any) -> list[Any]:
        with lock:
            for variable, array in zip(node.inputs, arrays, strict=True):
                storage[variable][0] = array
            thunk()
            results = [storage[variable][0] for variable in node.outputs]
            for cell in storage.values():
                cell[0] = None
            return results

    return run
