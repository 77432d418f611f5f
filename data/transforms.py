"""Transforms between concentrations and the scale on which the models are Gaussian."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from airkrige.data.errors import InputError


@dataclass(frozen=True)
class Transform:
    """An increasing map from concentration to model scale.

    `mean(m, s)` is the mean of `inverse(z)` for z ~ N(m, s²), and `slope` is the derivative of `forward`.
    """

    name: str
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    mean: Callable[[np.ndarray, np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray], np.ndarray]


def _mean_of_square(m: np.ndarray, s: np.ndarray) -> np.ndarray:
    # A negative root stands for a concentration of zero, which keeps the inverse monotone.
    ratio = m / s
    return (m**2 + s**2) * ndtr(ratio) + m * s * np.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi)


TRANSFORMS = {
    transform.name: transform
    for transform in (
        Transform("log", np.log, np.exp, lambda m, s: np.exp(m + s**2 / 2), lambda v: 1 / v),
        Transform("sqrt", np.sqrt, lambda z: np.maximum(z, 0) ** 2, _mean_of_square, lambda v: 0.5 / np.sqrt(v)),
        Transform("none", np.asarray, np.asarray, lambda m, s: m, np.ones_like),
    )
}


def get_transform(name: str) -> Transform:
    """Return the transform of that name."""
    if name not in TRANSFORMS:
        raise InputError(f"There is no transform {name!r}. Choose one of {', '.join(TRANSFORMS)}.")
    return TRANSFORMS[name]
