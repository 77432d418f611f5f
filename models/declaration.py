"""The PyMC model of a problem."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from airkrige.base.errors import InputError
from airkrige.models.compat import expect_object_mode, import_pymc
from airkrige.models.covariance.algebra import Value
from airkrige.models.covariance.parameters import Prior
from airkrige.models.graphs import no_compiler
from airkrige.models.ops.evidence import evidence
from airkrige.models.ops.likelihood import Gram
from airkrige.models.priors import is_distribution, is_hierarchical, normal_moments
from airkrige.models.problem import Problem
from airkrige.models.simulate import simulate
from airkrige.models.structure import Structure

pm = import_pymc()

MeanFunction = Callable[[xr.Dataset], Value]
OBSERVED = "z"
# PyMC's samplers copy this data variable into their results, and with it the labels that say what was sampled.
IDENTITY = "declared"
# The distributions that are given to these are their components, and not hyperparameters.
_COMPOUND = ("Mixture", "Censored")


class Declaration:
    """`model` is the `pm.Model`. `own_mean` is the user's addition to the trend as a (T, d) tensor, or None.

    If every coefficient has a normal prior, `normal_beta` holds their means and standard deviations, and they can
    be integrated out. Otherwise it is None.
    """

    def __init__(self, problem: Problem, priors: Mapping[str, Any], mean: MeanFunction | None = None) -> None:
        expect_object_mode()
        self.problem, self._hyperparameters = problem, dict[Any, Value]()
        coords = {"coefficient": problem.trend.names, "reading": np.arange(problem.observed.sum())}
        labels = {"time": problem.network.time.values, "station": problem.network.station.values}
        with no_compiler(), pm.Model(coords=coords | (labels if mean else {}), model=None) as self.model:
            self.model.add_coord(f"{IDENTITY}_fact", problem.identity())
            pm.Data(IDENTITY, np.zeros(len(problem.identity())), dims=f"{IDENTITY}_fact")
            values = self._covariance_parameters(priors)
            beta = self._coefficients([priors[f"beta[{name}]"] for name in problem.trend.names])
            level = pt.dot(problem.X[problem.observed], beta)
            self.own_mean = None if mean is None else problem.narrow(mean_on(mean, problem.network))
            if self.own_mean is not None:
                level += self.own_mean[np.nonzero(problem.observed)]
            pm.CustomDist(
                OBSERVED,
                level,
                pt.stack(values),
                logp=partial(_log_density, problem.structure),
                random=partial(_random, problem.structure),
                signature="(n),(p)->(n)",
                observed=problem.z[problem.observed],
                dims="reading",
            )

    def _covariance_parameters(self, priors: Mapping[str, Any]) -> list[Value]:
        values: dict[str, Value] = {}
        parameters = self.problem.covariance.parameters
        for parameter in parameters:
            name = parameter.name
            if parameter.above is None:
                values[name] = self._variable(name, priors[name])
            elif parameter.above in values:
                values[name] = pm.Deterministic(
                    name, values[parameter.above] + self._variable(f"{name}_excess", priors[name])
                )
            else:
                raise InputError(f"{name} is ordered against {parameter.above!r}, which no earlier term has.")
        return list(values.values())

    def _coefficients(self, priors: list[Any]) -> Value:
        moments = [normal_moments(prior) for prior in priors]
        self.normal_beta = None if None in moments else np.array(moments, dtype=float).reshape(-1, 2).T
        if self.normal_beta is not None:
            return pm.Normal("beta", *self.normal_beta, dims="coefficient")
        each = [self._variable(f"beta_{position}", prior) for position, prior in enumerate(priors)]
        return pm.Deterministic("beta", pt.stack(each), dims="coefficient")

    def _variable(self, name: str, prior: Any) -> Value:
        if isinstance(prior, Prior):
            return getattr(pm, prior.distribution)(name, **prior.arguments)
        # A copy, since one distribution may serve as the prior of several parameters or models.
        copy = pm.distributions.shape_utils.change_dist_size(self._with_hyperparameters(prior), (), expand=True)
        return self.model.register_rv(copy, name)

    def _with_hyperparameters(self, variable: Value) -> Value:
        """Rebuild a prior, with each distribution among its arguments made a variable of the model."""
        if not is_hierarchical(variable):
            return variable
        compound = any(kind in type(variable.owner.op).__name__ for kind in _COMPOUND)
        inputs = []
        for given in variable.owner.inputs:
            if compound or not is_distribution(given):
                inputs.append(self._with_hyperparameters(given))
                continue
            if given not in self._hyperparameters:
                self._hyperparameters[given] = None
                self._hyperparameters[given] = self._variable(
                    given.name or f"hyper_{len(self._hyperparameters)}", given
                )
            inputs.append(self._hyperparameters[given])
        return variable.owner.op.make_node(*inputs).outputs[variable.index]

    def integrable_beta(self) -> np.ndarray | None:
        """Return `normal_beta` if nothing but the trend depends on the coefficients, in the model as it now stands."""
        model, beta = self.model, self.model["beta"]
        others = [rv for rv in model.basic_RVs if rv not in (beta, model[OBSERVED])] + model.potentials
        if self.own_mean is not None:
            others.append(self.own_mean)
        return None if beta in set(ancestors(others)) else self.normal_beta

    def reported(self) -> list[Value]:
        """Return the variables to report, without those that only serve to build an ordered parameter or beta."""
        helpers = [f"{parameter.name}_excess" for parameter in self.problem.covariance.parameters if parameter.above]
        if self.normal_beta is None:
            helpers += [f"beta_{position}" for position in range(len(self.problem.trend.names))]
        return [rv for rv in self.model.free_RVs + self.model.deterministics if rv.name not in helpers]


def mean_on(mean: MeanFunction, sites: xr.Dataset) -> Value:
    """Call a user's mean function inside the current model, and return its result as (time, station)."""
    return pt.as_tensor(mean(sites)) + np.zeros((sites.sizes["time"], sites.sizes["station"]))


def _log_density(structure: Structure, z: Value, level: Value, parameters: Value) -> Value:
    values = {name: parameters[i] for i, name in enumerate(structure.covariance.names)}
    # The solver ignores the gaps, so each may hold a neighbouring residual.
    order = np.maximum(structure.observed.cumsum().reshape(structure.observed.shape) - 1, 0)
    logdet, gram = Gram(structure.solver)((z - level)[order][..., None], *structure.inputs(values))
    return evidence(logdet, gram, structure.solver.readings, 0).log_likelihood


def _random(
    structure: Structure, level: np.ndarray, parameters: np.ndarray, rng: np.random.Generator, size: Any = None
) -> np.ndarray:
    shape = np.broadcast_shapes(level.shape[:-1], parameters.shape[:-1], () if size is None else tuple(size))
    draws = np.array(np.broadcast_to(level, (*shape, level.shape[-1])))
    parameters = np.broadcast_to(parameters, (*shape, parameters.shape[-1]))
    for index in np.ndindex(shape):
        values = dict(zip(structure.covariance.names, parameters[index], strict=True))
        draws[index] += simulate(structure, values, rng)[structure.observed]
    return draws
