"""A covariance: a sum of stationary terms, to which every model adds white noise."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from airkrige.base.errors import InputError
from airkrige.models.covariance.algebra import Value, is_symbolic, power
from airkrige.models.covariance.parameters import NOISE, Parameter, km_per_unit

Values = Mapping[str, Value]
# No parameter may take the name of a model's other variables or dimensions, or of the key for a set of priors.
_RESERVED = ("beta", "z", "base", "chain", "draw", "sample", "coefficient", "reading", "time", "station")


class Term(ABC):
    """One part of a covariance. Add terms with `+`."""

    parameters: tuple[Parameter, ...]
    # Whether it is a `Field`: a correlation in space times one in time.
    separable = False

    @abstractmethod
    def __call__(self, values: Values, distance: np.ndarray, lag: np.ndarray, same: np.ndarray) -> Value:
        """Return the covariance at `distance` km and `lag` steps; `same` is true for a station with itself."""

    @abstractmethod
    def describe(self) -> str:
        """Return the term as a formula in distance h and lag l."""

    @abstractmethod
    def definition(self) -> dict[str, Any]:
        """Return the arguments that make this term again, as plain data for a saved fit."""

    def __add__(self, other: "Term | Covariance") -> "Covariance":
        return Covariance(self) + other

    def __repr__(self) -> str:
        return self.describe()


def from_definition(term: Term) -> tuple[Any, ...]:
    """Pickle a built-in term as its arguments, since the functions that it holds cannot be pickled."""
    return partial(type(term), **{key: value for key, value in term.definition().items() if key != "term"}), ()


class Covariance:
    """A sum of terms. Each covariate in `similar` counts as distance, as one more axis beside x and y.

    `parameters` lists the terms' own, then a `kappa_NAME` for each such covariate, and last the noise variance
    `sigma2_eps`. A kappa is the km that one unit of its covariate counts as. `separable` means that all terms are.
    """

    def __init__(self, *terms: Term, similar: Sequence[str] = ()) -> None:
        self.terms, self.similar = terms, tuple(similar)
        self.separable = all(term.separable for term in terms)
        self.kappas = [f"kappa_{name.replace('/', '_')}" for name in similar]
        kappas = [
            Parameter(kappa, partial(km_per_unit, name)) for kappa, name in zip(self.kappas, similar, strict=True)
        ]
        self.parameters = (*(parameter for term in terms for parameter in term.parameters), *kappas, NOISE)
        self.names = [parameter.name for parameter in self.parameters]
        for name in self.names:
            if self.names.count(name) > 1:
                raise InputError(f"The covariance has two parameters named {name!r}. Give each term its own name.")
            if name in _RESERVED or "/" in name:
                raise InputError(
                    f"A parameter cannot be named {name!r}. Avoid '/' and the names {', '.join(_RESERVED)}."
                )

    def __add__(self, other: "Term | Covariance") -> "Covariance":
        if isinstance(other, Term):
            other = Covariance(other)
        if not isinstance(other, Covariance):
            return NotImplemented
        return Covariance(*self.terms, *other.terms, similar=list(dict.fromkeys(self.similar + other.similar)))

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(Covariance, similar=self.similar), self.terms

    def distance(self, values: Values, a: np.ndarray, b: np.ndarray) -> Value:
        """Return the km between places, whose columns are x, y and then the `similar` covariates."""
        flat = cdist(a[:, :2], b[:, :2])
        if not self.similar:
            return flat
        steps = [(values[kappa] * (a[:, i, None] - b[:, i])) ** 2 for i, kappa in enumerate(self.kappas, 2)]
        squared = sum(steps[1:], steps[0] + flat**2)
        return power(squared, 0.5) if is_symbolic(squared) else np.sqrt(squared)

    def __call__(self, values: Values, distance: np.ndarray, lag: np.ndarray, same: np.ndarray) -> Value:
        """Return the sum of the terms, without the noise."""
        first, *rest = (term(values, distance, lag, same) for term in self.terms)
        return sum(rest, first)

    def variance(self, values: Values) -> Value:
        """Return the variance of the true value, without the noise."""
        return self(values, np.zeros(()), np.zeros(()), np.ones((), bool))

    def __repr__(self) -> str:
        return " + ".join(term.describe() for term in self.terms)
