"""Gneiting's (2002) non-separable covariance, in the paper's two forms."""

from typing import Any

import numpy as np

from airkrige.base.errors import InputError
from airkrige.models.covariance.algebra import Value, exp, log1p, power
from airkrige.models.covariance.parameters import Parameter, field_variance, fraction, log_normal
from airkrige.models.covariance.terms import Term, Values, from_definition

_SHARED = {
    "a": lambda scale: log_normal(2 * scale.length**-0.5),
    "alpha": fraction,
    # c is a decay per km when gamma is 1/2. Its unit changes with gamma, hence the wider prior.
    "c": lambda scale: log_normal(2 / scale.extent, 2.0),
    "gamma": fraction,
}
_OWN = {1: {"b": fraction}, 2: {"nu": lambda scale: log_normal(1.0, 1.0), "tau": fraction}}
_FORMULAS = {
    1: "{sigma2} exp(-{c} (h^2/psi)^{gamma}) / psi, psi = ({a} l^(2 {alpha}) + {b}) / ({b} ({a} l^(2 {alpha}) + 1))",
    2: "{sigma2} (1 + {c} (h^2/psi)^{gamma})^-{nu} / psi, psi = ({a} l^(2 {alpha}) + 1)^{tau}",
}


class Gneiting(Term):
    """σ² φ(h²/ψ(l²)) / ψ(l²), with the ψ and φ of Model A3-1 (`form=1`) or A3-2 (`form=2`).

    The parameters are `sigma2_omega`, `a`, `alpha`, `c` and `gamma`, with `b` or with `nu` and `tau`. Given a
    `name`, they are `sigma2_NAME`, `a_NAME` and so on.
    """

    def __init__(self, form: int = 1, name: str | None = None) -> None:
        if form not in _OWN:
            raise InputError(f"A Gneiting term has form 1 or 2, not {form!r}.")
        self.form, self.name = form, name
        defaults: dict[str, Any] = {"sigma2": field_variance, **_SHARED, **_OWN[form]}
        self.names = {key: f"{key}_{name}" if name else key for key in defaults}
        self.names["sigma2"] = f"sigma2_{name or 'omega'}"
        self.parameters = tuple(Parameter(self.names[key], default) for key, default in defaults.items())

    def __call__(self, values: Values, distance: np.ndarray, lag: np.ndarray, same: np.ndarray) -> Value:
        p = {key: values[name] for key, name in self.names.items()}
        growth = p["a"] * power(lag**2.0, p["alpha"])
        psi = (growth / p["b"] + 1) / (growth + 1) if self.form == 1 else (growth + 1) ** p["tau"]
        # Powers are taken of distances and of lags apart, so the full table of both costs one product.
        reach = power(distance**2.0, p["gamma"]) * (p["c"] * psi ** -p["gamma"])
        return exp(-reach if self.form == 1 else log1p(reach) * -p["nu"]) * (p["sigma2"] / psi)

    def describe(self) -> str:
        return _FORMULAS[self.form].format(**self.names)

    def definition(self) -> dict[str, Any]:
        return {"term": "gneiting", "form": self.form, "name": self.name}

    def __reduce__(self) -> tuple[Any, ...]:
        return from_definition(self)
