"""A separable term: a spatial correlation times a temporal one."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from airkrige.base.errors import InputError
from airkrige.models.covariance.algebra import Value, exp, is_symbolic
from airkrige.models.covariance.parameters import (
    DataScale,
    Default,
    Parameter,
    autocorrelation,
    field_variance,
    known_decay,
    local_decay,
    spatial_decay,
    temporal_decay,
)
from airkrige.models.covariance.terms import Covariance, Term, Values, from_definition


class Spatial(NamedTuple):
    """A correlation in space, `function(theta, distance, same)`. `default` gives theta's prior, if there is a theta."""

    function: Callable[[Value, np.ndarray, np.ndarray], Value]
    formula: str
    default: Callable[[DataScale], Default] | None = None


class Temporal(NamedTuple):
    """A correlation in time. It is `coefficient(parameter)` at lag 1, and the l-th power of that at lag l."""

    coefficient: Callable[[Value], Value]
    formula: str
    default: Callable[[DataScale], Default] | None = None


def _matern32(theta: Value, distance: np.ndarray, same: np.ndarray) -> Value:
    r = theta * (np.sqrt(3) * distance)
    return (1 + r) * exp(-r)


def _matern52(theta: Value, distance: np.ndarray, same: np.ndarray) -> Value:
    r = theta * (np.sqrt(5) * distance)
    return (1 + r + r * r / 3) * exp(-r)


def _ones(distance: Value, same: np.ndarray) -> np.ndarray:
    return np.ones(np.shape(same if is_symbolic(distance) else distance))


SPATIAL = {
    "exponential": Spatial(lambda theta, h, same: exp(-theta * h), "exp(-{theta} h)", spatial_decay),
    "matern32": Spatial(_matern32, "Matern32({theta} h)", spatial_decay),
    "matern52": Spatial(_matern52, "Matern52({theta} h)", spatial_decay),
    "constant": Spatial(lambda theta, h, same: _ones(h, same), ""),
    "independent": Spatial(lambda theta, h, same: same * _ones(h, same), "[same station]"),
}

TEMPORAL = {
    "white": Temporal(lambda _: np.float64(0), "[l = 0]"),
    "ar1": Temporal(lambda rho: rho, "{rho}^l", autocorrelation),
    "exponential": Temporal(lambda decay: exp(-decay), "exp(-{rho} l)", temporal_decay),
    "constant": Temporal(lambda _: np.float64(1), ""),
}


def lagged(coefficient: Value, lag: np.ndarray) -> Value:
    """Return coefficient^lag, with a finite gradient when both are 0."""
    return coefficient ** np.where(lag > 0, lag, 1.0) * (lag > 0) + (lag == 0)


class Field(Term):
    """A variance times a spatial correlation times a temporal one.

    Parameters
    ----------
    name
        Names the field and its parameters: `sigma2_NAME`, `theta_NAME` (decay per km) and `rho_NAME`.
    space
        "exponential", "matern32", "matern52", "constant" (shared by all sites) or "independent" (by station).
    time
        "white" (fresh each step), "ar1" (rho^l), "exponential" (exp(−decay·l), with `decay_NAME`) or "constant".
    innovation
        Make `sigma2` the variance of the AR(1) innovations, as the paper does, and not that of the field.
    shorter_than
        The name of another field's `theta`. This field's range is then held below that one's, which keeps two
        similar fields from swapping places.
    local
        Centre the default prior on a range of a tenth of the usual one, and narrow it, since few pairs of
        stations stand close enough to tell short ranges apart.
    memory
        With time="exponential", centre the default prior on a memory of so many steps, and narrow it, so that a slow
        field cannot take a quick one's place.
    rename
        Other names for the parameters, by the keys "sigma2", "theta" and "rho".
    """

    separable = True

    def __init__(
        self,
        name: str,
        space: str = "exponential",
        time: str = "white",
        *,
        innovation: bool = False,
        shorter_than: str | None = None,
        local: bool = False,
        memory: float | None = None,
        rename: Mapping[str, str] | None = None,
    ) -> None:
        for choice, choices, what in ((space, SPATIAL, "space"), (time, TEMPORAL, "time")):
            if choice not in choices:
                raise InputError(f"Field {name!r} has {what}={choice!r}. Choose one of {', '.join(choices)}.")
        self.name, self.space, self.time = name, space, time
        self.innovation, self.shorter_than, self.local, self.memory = innovation, shorter_than, local, memory
        self.spatial, self.temporal = SPATIAL[space], TEMPORAL[time]
        if innovation and time != "ar1":
            raise InputError(f"Field {name!r} has no innovations: `innovation=True` needs `time='ar1'`.")
        if (shorter_than or local) and self.spatial.default is None:
            raise InputError(f"Field {name!r} has no range with space={space!r}. Leave out `shorter_than` and `local`.")
        if memory is not None and not (time == "exponential" and memory > 0):
            raise InputError(f"Field {name!r}: `memory` is a positive number of steps, and needs `time='exponential'`.")
        if unknown := set(rename or {}) - {"sigma2", "theta", "rho"}:
            raise InputError(f"Field {name!r} cannot rename {min(unknown)!r}. The keys are sigma2, theta and rho.")
        in_time = f"{'decay' if time == 'exponential' else 'rho'}_{name}"
        self.names = {"sigma2": f"sigma2_{name}", "theta": f"theta_{name}", "rho": in_time, **(rename or {})}
        parameters = [Parameter(self.names["sigma2"], field_variance)]
        if self.spatial.default:
            parameters.append(
                Parameter(self.names["theta"], local_decay if local else self.spatial.default, shorter_than)
            )
        if self.temporal.default:
            default = partial(known_decay, memory) if memory else self.temporal.default
            parameters.append(Parameter(self.names["rho"], default))
        self.parameters = tuple(parameters)

    def coefficient(self, values: Values) -> Value:
        """Return the correlation between one step and the next."""
        return self.temporal.coefficient(values.get(self.names["rho"]))

    def in_space(self, values: Values, distance: np.ndarray, same: np.ndarray) -> Value:
        """Return the covariance at lag 0."""
        variance = values[self.names["sigma2"]]
        if self.innovation:
            variance = variance / (1 - self.coefficient(values) ** 2)
        return variance * self.spatial.function(values.get(self.names["theta"]), distance, same)

    def __call__(self, values: Values, distance: np.ndarray, lag: np.ndarray, same: np.ndarray) -> Value:
        return self.in_space(values, distance, same) * lagged(self.coefficient(values), lag)

    def describe(self) -> str:
        scaling = "/ (1 - {rho}^2)" if self.innovation else ""
        parts = ["{sigma2}", self.spatial.formula, self.temporal.formula, scaling]
        return " ".join(filter(None, parts)).format(**self.names)

    def definition(self) -> dict[str, Any]:
        arguments: tuple[str, ...] = ("name", "space", "time", "innovation", "shorter_than", "local")
        arguments += ("memory",) if self.memory else ()
        return {"term": "field", **{key: getattr(self, key) for key in arguments}, "rename": self.names}

    def __reduce__(self) -> tuple[Any, ...]:
        return from_definition(self)


class FieldSum:
    """Fields with one correlation in time. Their sum is separable too, so a filter carries them as one state."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self.fields, self.coefficient = fields, fields[0].coefficient
        self.shared = fields[0].space == "constant"

    def in_space(self, values: Values, distance: np.ndarray, same: np.ndarray) -> Value:
        """Return the covariance at lag 0."""
        first, *rest = (field.in_space(values, distance, same) for field in self.fields)
        return sum(rest, first)


def field_sums(covariance: Covariance) -> list[FieldSum]:
    """Group a covariance's fields. Those that never change are summed, as are those that are fresh each step."""
    groups: dict[Any, list[Field]] = {}
    for field in covariance.terms:
        if isinstance(field, Field):
            key = field if field.temporal.default else (field.time, field.space == "constant")
            groups.setdefault(key, []).append(field)
    return [FieldSum(group) for group in groups.values()]
