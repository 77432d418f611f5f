"""Choosing each parameter's prior: ours, the paper's, or the user's."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from airkrige.base.errors import InputError
from airkrige.models.catalogue import PAPER_PRIORS
from airkrige.models.compat import import_pymc
from airkrige.models.covariance.algebra import is_symbolic
from airkrige.models.covariance.custom import Stationary
from airkrige.models.covariance.parameters import DataScale, Parameter, Prior, field_variance, noise_variance
from airkrige.models.covariance.terms import Covariance
from airkrige.models.structure import Structure
from airkrige.models.trend.design import INTERCEPT

PRIOR_SETS = ("default", "paper")


def data_scale(z: np.ndarray, structure: Structure) -> DataScale:
    """Measure the data for the default priors. A spread of zero, as of one reading, is replaced by 1."""
    columns = zip(structure.covariance.similar, structure.positions[:, 2:].T, strict=True)
    spreads = {name: float(column.std()) or 1.0 for name, column in columns}
    extent = structure.extent or 1.0
    return DataScale(float(np.nanmean(z)), float(np.nanvar(z)) or 1.0, extent, len(z), spreads)


def choose_priors(
    parameters: Sequence[Parameter], coefficients: Sequence[str], scale: DataScale, priors: str | Mapping[str, Any]
) -> tuple[str, dict[str, Any]]:
    """Return the name of the set of priors, and the prior of each parameter and each `beta[NAME]`.

    `priors` is a set's name, or a mapping of replacements in which the key "base" may name the set. A prior is a
    `Prior`, or an unnamed PyMC distribution.
    """
    if not isinstance(priors, str | Mapping):
        raise InputError(
            f"`priors` is {priors!r}. Give {' or '.join(PRIOR_SETS)}, or a mapping of names to distributions."
        )
    given = {"base": priors} if isinstance(priors, str) else dict(priors)
    base = given.pop("base", "default")
    if base not in PRIOR_SETS:
        raise InputError(f"There is no set of priors {base!r}. Choose {' or '.join(PRIOR_SETS)}.")
    chosen = {parameter.name: parameter.default(scale).prior for parameter in parameters}
    if base == "paper":
        chosen = {n: PAPER_PRIORS.get(n, prior) if isinstance(prior, Prior) else prior for n, prior in chosen.items()}
    spread = float(np.sqrt(scale.variance))
    for name in coefficients:
        mean, width = (scale.mean, 5 * spread) if name == INTERCEPT else (0.0, 2.5 * spread)
        ours = PAPER_PRIORS["beta"] if base == "paper" else Prior("Normal", {"mu": mean, "sigma": width})
        chosen[f"beta[{name}]"] = given.get("beta", ours)
    given.pop("beta", None)
    for name in given:
        if name not in chosen:
            hint = "".join(f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, chosen, 1))
            raise InputError(f"A prior is given for {name!r}, but the parameters are {', '.join(chosen)}.{hint}")
    chosen |= given
    for name, prior in chosen.items():
        if not isinstance(prior, Prior) and not _is_scalar_distribution(prior):
            raise InputError(f"The prior of {name} must be one scalar distribution, such as pm.Gamma.dist(2, 100).")
    for parameter in parameters:
        ours = parameter.default(scale).prior
        if isinstance(ours, Prior) and not isinstance(chosen[parameter.name], Prior):
            _check_support(parameter.name, chosen[parameter.name], ours)
    return base, chosen


def check_free_of_scale(covariance: Covariance, priors: str | Mapping[str, Any], own_mean: bool) -> None:
    """Refuse priors that are in the transformed readings' unit, for a model that has yet to learn its power."""
    given = {"base": priors} if isinstance(priors, str) else priors
    variances = [each.name for each in covariance.parameters if each.default in (field_variance, noise_variance)]
    scaled = [f"the prior of {name}" for name in given if name in variances or name.partition("[")[0] == "beta"]
    scaled += ["the paper's set of priors"] * (given.get("base") == "paper") + ["your `mean`"] * own_mean
    scaled += [f"your covariance {term.name}" for term in covariance.terms if isinstance(term, Stationary)]
    if scaled:
        raise InputError(
            f"The power is still to be learnt, so {scaled[0]} has no known scale. Give the `transform` that it is "
            "meant for, such as log."
        )


def _is_scalar_distribution(prior: Any) -> bool:
    return is_symbolic(prior) and prior.ndim == 0 and is_distribution(prior)


def is_distribution(variable: Any) -> bool:
    """Return whether a PyTensor variable is a draw from a distribution."""
    return bool(variable.owner) and isinstance(variable.owner.op, import_pymc().logprob.abstract.MeasurableOp)


def is_hierarchical(prior: Any) -> bool:
    """Return whether a PyTensor variable depends on a distribution other than its own."""
    from pytensor.graph.traversal import ancestors

    return bool(prior.owner) and any(map(is_distribution, ancestors(prior.owner.inputs)))


def _check_support(name: str, prior: Any, default: Prior) -> None:
    """Refuse a prior that allows invalid values. The default prior's support is exactly the valid range.

    The likelihood would not catch them: the sum of the terms can be positive definite when one variance is negative.
    """
    from airkrige.models.graphs import compile_quickly, no_compiler

    lower, upper = default.arguments.get("lower", 0.0), default.arguments.get("upper", np.inf)
    beyond = np.geomspace(1e-6, 1e3, 37)
    outside = np.concatenate([lower - beyond, upper + beyond])
    with no_compiler():
        density = import_pymc().logp(prior, outside[np.isfinite(outside)], warn_rvs=False)
    if np.isfinite(compile_quickly([], [density])()[0]).any():
        raise InputError(
            f"The prior of {name} allows values outside {lower:g} to {upper:g}, where the covariance is not valid. "
            "Choose a distribution on that range, or cut yours with pm.Truncated.dist."
        )


def describe(prior: Any) -> str:
    """Return a prior as text."""
    if isinstance(prior, Prior):
        return str(prior)
    name = _family(prior)
    try:
        if any(x.ndim for x in prior.owner.op.dist_params(prior.owner)):
            return name
    except (AttributeError, ValueError):  # Some, such as the truncated ones, do not list their arguments.
        return name
    if is_hierarchical(prior):
        return f"{name}({', '.join(map(_describe_argument, prior.owner.op.dist_params(prior.owner)))})"
    arguments = _arguments(prior)
    if name in ("Gamma", "Exponential"):  # PyTensor holds a scale where PyMC takes a rate.
        arguments[-1] = 1 / arguments[-1]
    return f"{name}({', '.join(f'{value:.4g}' for value in arguments)})"


def _describe_argument(argument: Any) -> str:
    if is_distribution(argument):
        return describe(argument)
    return "a function of other variables" if is_hierarchical(argument) else f"{_constant(argument):.4g}"


def normal_moments(prior: Any) -> list[float] | None:
    """Return the mean and standard deviation of a normal prior whose arguments are fixed, and None for any other."""
    if isinstance(prior, Prior):
        return [prior.arguments["mu"], prior.arguments["sigma"]] if prior.distribution == "Normal" else None
    return _arguments(prior) if _family(prior) == "Normal" and not is_hierarchical(prior) else None


def _family(prior: Any) -> str:
    return str(getattr(prior.owner.op, "_print_name", [prior.owner.op])[0])


def _arguments(prior: Any) -> list[float]:
    return [_constant(argument) for argument in prior.owner.op.dist_params(prior.owner)]


def _constant(argument: Any) -> float:
    from airkrige.models.graphs import no_compiler

    with no_compiler():
        return float(argument.eval())
