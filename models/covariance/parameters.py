"""The parameters of a covariance, and their default priors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class DataScale(NamedTuple):
    """What the default priors know of the data.

    `mean` and `variance` are those of the transformed readings. `extent` is the greatest distance between stations
    in km, and `length` the number of steps. `spreads` has the standard deviation of each `similar` covariate.
    """

    mean: float
    variance: float
    extent: float
    length: int
    spreads: Mapping[str, float] = {}


class Prior(NamedTuple):
    """A PyMC distribution by name, so that it can be printed and reasoned about without PyMC."""

    distribution: str
    arguments: dict[str, float]

    def __str__(self) -> str:
        return f"{self.distribution}({', '.join(f'{name}={value:.4g}' for name, value in self.arguments.items())})"


class Default(NamedTuple):
    """A prior, and a typical value under it, where the search for the mode starts."""

    prior: Any
    typical: float | None


@dataclass(frozen=True)
class Parameter:
    """One scalar parameter. If it is ordered `above` another, its prior is on the difference between them."""

    name: str
    default: Callable[[DataScale], Default]
    above: str | None = None


def log_normal(median: float, spread: float = 1.5) -> Default:
    """Return a log-normal prior. With the default spread, 95% of it lies within a factor of 19 of the median."""
    return Default(Prior("LogNormal", {"mu": float(np.log(median)), "sigma": spread}), median)


def uniform(lower: float, upper: float, typical: float) -> Default:
    return Default(Prior("Uniform", {"lower": lower, "upper": upper}), typical)


def field_variance(scale: DataScale) -> Default:
    return log_normal(scale.variance / 4)


def noise_variance(scale: DataScale) -> Default:
    return log_normal(scale.variance / 10)


def spatial_decay(scale: DataScale) -> Default:
    return log_normal(2 / scale.extent)


def local_decay(scale: DataScale) -> Default:
    return log_normal(20 / scale.extent, 1.0)


def temporal_decay(scale: DataScale) -> Default:
    """Centre the memory between one step and the whole period, on a log scale."""
    return log_normal(scale.length**-0.5)


def known_decay(memory: float, scale: DataScale) -> Default:
    """Hold the memory within a factor of about three of so many steps."""
    return log_normal(1 / memory, 0.5)


def km_per_unit(covariate: str, scale: DataScale) -> Default:
    """Centre on one standard deviation of the covariate counting as a fortieth of the network's extent."""
    return log_normal(scale.extent / 40 / scale.spreads[covariate])


def autocorrelation(scale: DataScale) -> Default:
    return uniform(-1, 1, 0.7)


def fraction(scale: DataScale) -> Default:
    return uniform(0, 1, 0.5)


NOISE = Parameter("sigma2_eps", noise_variance)
