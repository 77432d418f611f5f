"""Power transforms between concentrations and the scale on which the models are Gaussian."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from airkrige.base.errors import InputError

# The name of the transform whose power a model is to learn.
LEARNT = "boxcox"
_NAMES = {0.0: "log", 0.5: "sqrt", 1.0: "none"}
_POWERS = {name: power for power, name in _NAMES.items()}


# These three take an array or a number, and call only what Numba compiles, so that kernels share them.
def forward(y: Any, power: float) -> Any:
    """Return a concentration on the model's scale."""
    if power == 1:
        return y
    if power == 0.5:
        return np.sqrt(y)
    return np.expm1(power * np.log(y)) / power if power else np.log(y)


def inverse(z: Any, power: float) -> Any:
    """Return the concentration of a value on the model's scale."""
    if power == 1:
        return z
    if power == 0.5:
        return np.maximum(z, 0.0) ** 2
    return np.maximum(1 + power * z, 0.0) ** (1 / power) if power else np.exp(z)


def slope(y: Any, power: float) -> Any:
    """Return the derivative of `forward`."""
    return y ** (power - 1) * (0.5 if power == 0.5 else 1.0)


@dataclass(frozen=True)
class Transform:
    """Box and Cox's z = (y^power − 1) / power, for a power from 0 to 1.

    The three with names keep their plain forms, which differ from that by a shift and a scale at most: log y at 0,
    √y at 1/2, and y itself at 1. Between 0 and 1, a z below that of y = 0 stands for a concentration of zero.
    """

    power: float

    @property
    def name(self) -> str:
        """The name that `get_transform` takes."""
        return _NAMES.get(self.power, f"power {self.power!r}")

    @property
    def affine(self) -> tuple[float, float]:
        """a and b, where y^power = a z + b."""
        return (1.0, 0.0) if self.power in _NAMES else (self.power, 1.0)

    def forward(self, y: ArrayLike) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return forward(np.asarray(y), self.power)

    def inverse(self, z: ArrayLike) -> np.ndarray:
        return inverse(np.asarray(z), self.power)

    def slope(self, y: ArrayLike) -> np.ndarray:
        return slope(np.asarray(y, float), self.power)

    def mean(self, m: np.ndarray, s: np.ndarray) -> np.ndarray:
        """Return the mean of `inverse(z)` for z ~ N(m, s²)."""
        if self.power in (0, 1):
            return m if self.power else np.exp(m + s**2 / 2)
        (a, b), order = self.affine, 1 / self.power
        base, spread = a * m + b, a * s
        return np.exp(order / 2 * np.log(base**2 + spread**2) + _log_moment(order)(base / spread))


@lru_cache(maxsize=32)
def _log_moment(order: float) -> Callable[[np.ndarray], np.ndarray]:
    """Tabulate log E[max(r + N, 0)^order] for a standard normal N, less its growth order · log √(1 + r²)."""
    from scipy.interpolate import CubicSpline

    knots = np.linspace(np.arcsinh(-40), np.arcsinh(1e7), 2500)
    r = np.sinh(knots)[:, None]
    # In t = log(r + N) the integrand is a smooth bump, for which the trapezium rule is exact to rounding.
    peak = (r + np.sqrt(r**2 + 4 * (order + 1))) / 2
    step = 0.2 / np.sqrt(peak**2 + order + 1)
    t = step * np.arange(-110, 50)
    heights = (order + 1) * (t + np.log(peak)) - (peak * np.expm1(t) + (order + 1) / peak) ** 2 / 2
    moment = special.logsumexp(heights, 1) + np.log(step[:, 0] / np.sqrt(2 * np.pi))
    cubics = CubicSpline(np.arange(len(knots)), moment - order * np.log(np.cosh(knots))).c

    def at(ratio: np.ndarray) -> np.ndarray:
        # The knots are evenly spaced, so this skips the spline's search, which is most of its time.
        place = np.clip((np.arcsinh(ratio) - knots[0]) / (knots[1] - knots[0]), 0, len(knots) - 1.001)
        knot = np.fmax(place, 0).astype(int)
        beyond, (a, b, c, d) = place - knot, (each[knot] for each in cubics)
        return ((a * beyond + b) * beyond + c) * beyond + d

    return at


def get_transform(name: str | float) -> Transform:
    """Return the transform of that name or power."""
    if isinstance(name, str) and name in _POWERS:
        return Transform(_POWERS[name])
    try:
        power = float(name.removeprefix("power ") if isinstance(name, str) else name)
    except (TypeError, ValueError):
        raise InputError(
            f"There is no transform {name!r}. Choose log, sqrt, none, a power from 0 to 1 such as 0.2, or, for a "
            f"model, {LEARNT} to learn the power."
        ) from None
    if isinstance(name, bool) or not (power == 0 or 0.01 <= power <= 1):
        raise InputError(f"The transform's power is {name!r}. Give 0, which is the log, or a number from 0.01 to 1.")
    return Transform(power + 0.0)


def check_transform(name: str | float) -> str:
    """Return a transform's name as it is printed and saved. One that is still to be learnt keeps its own."""
    return LEARNT if name == LEARNT else get_transform(name).name
