"""Elementwise functions that work on both NumPy arrays and PyTensor variables.

A covariance is written once with these: the samplers and predictions evaluate it on arrays with no compilation,
and the PyMC model evaluates the same lines on tensors.
"""

from typing import Any

import numpy as np

# A number, a NumPy array or a PyTensor variable.
Value = Any


def is_symbolic(x: Value) -> bool:
    """Return whether x is a PyTensor variable, without importing PyTensor."""
    return hasattr(x, "owner")


def exp(x: Value) -> Value:
    return x.exp() if is_symbolic(x) else np.exp(x)


def log1p(x: Value) -> Value:
    return x.log1p() if is_symbolic(x) else np.log1p(x)


def power(base: Value, exponent: Value) -> Value:
    """Return `base ** exponent` for base ≥ 0 and exponent > 0, with a gradient of 0, not NaN, where base is 0.

    Each may be a number, a NumPy array or a PyTensor variable.
    """
    positive = base > 0
    return (base + ~positive) ** exponent * positive
