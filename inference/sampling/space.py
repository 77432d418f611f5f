"""The space that `fit()` samples: a PyMC model's free variables, with the trend's coefficients integrated out."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from airkrige.base.errors import InputError
from airkrige.models.declaration import OBSERVED, Declaration
from airkrige.models.graphs import compile_quickly, no_compiler
from airkrige.models.ops.evidence import columns, evidence
from airkrige.models.ops.likelihood import Gram


def _log_density(model: Any, terms: list[Any]) -> Any:
    """Return the graph of some variables' and potentials' log density, which is −inf where it is not valid.

    `model.logp` would build the readings' density too, and drop it. That takes longer than all the rest.
    """
    needed, drawn = set(ancestors(terms)), [rv for rv in model.basic_RVs if rv in terms]
    parts = transformed_conditional_logp(
        drawn,
        rvs_to_values={rv: value for rv, value in model.rvs_to_values.items() if rv in needed},
        rvs_to_transforms={rv: transform for rv, transform in model.rvs_to_transforms.items() if rv in needed},
    )
    total = pt.add(0.0, *(part.sum() for part in parts + model.replace_rvs_by_values(model.potentials)))
    return rewrite_graph(total, include=(), custom_rewrite=in2out(local_check_parameter_to_ninf_switch))


class Space:
    """Points u: the model's free variables, unconstrained and laid end to end.

    Priors, potentials and further observations are read from the PyMC model, so a user's additions count. The
    coefficients are `integrated` out if their priors are normal and nothing but the trend depends on them.
    `beyond_covariance` marks the coordinates that are not the covariance's parameters.
    """

    def __init__(self, declaration: Declaration) -> None:
        self.problem, self.model = declaration.problem, declaration.model
        self.structure, self.names = self.problem.structure, self.problem.covariance.names
        model, beta = self.model, self.model["beta"]
        others = [rv for rv in model.basic_RVs if rv not in (beta, model[OBSERVED])] + model.potentials
        self.normal_beta, self.reported = declaration.integrable_beta(), declaration.reported()
        self.integrated = self.normal_beta is not None
        if not self.integrated and beta in model.free_RVs:
            others.append(beta)
        self.free = [rv for rv in model.free_RVs if rv in others]
        if discrete := [rv.name for rv in self.free if not rv.dtype.startswith("float")]:
            raise InputError(f"fit() cannot sample the discrete {', '.join(discrete)}. Use pm.sample on model.pymc.")
        with no_compiler():
            self.variables = [model.rvs_to_values[rv] for rv in self.free]
            point = model.initial_point(0) if any(variable.ndim for variable in self.variables) else {}
            self.shapes = [np.shape(point.get(variable.name, 0.0)) for variable in self.variables]
            self.size = sum(int(np.prod(shape)) for shape in self.shapes)
            self._log_prior = _log_density(model, others)
            self._values = model.replace_rvs_by_values([model[name] for name in self.names])
            self._set_columns(declaration.own_mean)
            self._describe = self._vectorised([self._log_prior, *self._values])
        own = {model.rvs_to_values.get(model.named_vars.get(f"{name}_excess", model[name])) for name in self.names}
        sizes = [int(np.prod(shape)) for shape in self.shapes]
        self.beyond_covariance = np.repeat([variable not in own for variable in self.variables], sizes)
        coordinates = list(np.repeat([rv.name for rv in self.free], sizes))
        # The coordinates of the decays that are held above another field's.
        excesses = (f"{each.name}_excess" for each in self.problem.covariance.parameters if each.above)
        self.local_decays = [coordinates.index(name) for name in excesses if name in coordinates]

    def _set_columns(self, own_mean: Any) -> None:
        """Fix the columns [z − Xm, Xs], and the graph of any part of the mean that moves with the point."""
        z, X = self.problem.z, np.nan_to_num(self.problem.X)
        moving = [] if own_mean is None else [own_mean]
        if self.normal_beta is None:
            moving.append((X * self.model["beta"]).sum(2))
            self.columns = columns(z, X[..., :0], np.empty(0), np.empty(0))
        else:
            self.columns = columns(z, X, *self.normal_beta)
        self._moving = self.model.replace_rvs_by_values([pt.add(0.0, *moving)])[0] if moving else None
        self._offsets = self._vectorised([self._moving]) if moving else None

    def _split(self, points: Any) -> dict[Any, Any]:
        """Map each value variable to its part of a point, or of a batch of points."""
        parts, start = {}, 0
        for variable, shape in zip(self.variables, self.shapes, strict=True):
            stop = start + int(np.prod(shape))
            batch = tuple(points.shape)[:-1]
            parts[variable] = points[..., start:stop].reshape((*batch, *shape)) if shape else points[..., start]
            start = stop
        return parts

    def _vectorised(self, outputs: list[Any]) -> Callable[..., list[np.ndarray]]:
        points = pt.dmatrix()
        return compile_quickly([points], vectorize_graph(outputs, self._split(points)))

    def describe(self, points: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the log prior and the covariance's parameters at each of `points` (n, size)."""
        log_prior, *values = self._describe(points)
        return np.where(np.isfinite(log_prior), log_prior, -np.inf), dict(zip(self.names, values, strict=True))

    @cached_property
    def widths(self) -> np.ndarray:
        """Roughly the prior's sd along each of the covariance's coordinates, and 1 along the others."""
        grid, widths = np.sinh(np.linspace(-9, 9, 361)), np.ones(self.size)
        for index in np.flatnonzero(~self.beyond_covariance):
            log_prior = self.describe(np.outer(grid, np.eye(self.size)[index]))[0]
            if np.isfinite(log_prior).sum() > 1:
                weights = np.exp(log_prior - log_prior.max()) * np.gradient(grid)
                widths[index] = np.sqrt(np.cov(grid, aweights=weights, ddof=0))
        return widths

    def values_at(self, point: np.ndarray) -> dict[str, float]:
        """Return the covariance's parameters at one point."""
        return {name: values[0] for name, values in self.describe(point[None])[1].items()}

    def offsets(self, points: np.ndarray) -> np.ndarray | None:
        """Return the part of the mean that moves with each point, as (n, T, d), or None if no part does."""
        if self._offsets is None:
            return None
        return np.broadcast_to(self._offsets(points)[0], (len(points), *self.problem.z.shape))

    @cached_property
    def _with_gradient(self) -> Callable[..., list[np.ndarray]]:
        with no_compiler():
            B, k = pt.as_tensor(self.columns), self.columns.shape[2] - 1
            if self._moving is not None:
                B = pt.inc_subtensor(B[..., 0], -pt.where(self.problem.observed, self._moving, 0.0))
            inputs = self.structure.inputs(dict(zip(self.names, self._values, strict=True)))
            logdet, gram = Gram(self.structure.solver)(B, *inputs)
            likelihood = evidence(logdet, gram, self.structure.solver.readings, k).log_likelihood
            point = pt.dvector()
            parts = {variable: variable.type.filter_variable(part) for variable, part in self._split(point).items()}
            density = graph_replace(self._log_prior + likelihood, parts, strict=False)
            return compile_quickly([point], [density, pt.grad(density, point)])

    def with_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log posterior at one point, and its analytic gradient."""
        function = self._with_gradient
        try:
            density, gradient = function(np.array(point))
        except (np.linalg.LinAlgError, ValueError):  # SciPy raises the second for a matrix that holds inf or NaN.
            return -np.inf, np.zeros(self.size)
        return (float(density), gradient) if np.isfinite(density) else (-np.inf, np.zeros(self.size))

    @cached_property
    def _naming(self) -> tuple[list[Any], Callable[..., list[np.ndarray]]]:
        wanted = self.reported
        batch, coefficients = pt.dmatrix(), pt.dmatrix()
        with no_compiler():
            graphs, parts = self.model.replace_rvs_by_values(wanted), self._split(batch)
            if self.integrated:
                parts[self.model.rvs_to_values[self.model["beta"]]] = coefficients
            return wanted, compile_quickly([batch, coefficients], vectorize_graph(graphs, parts))

    def named(self, points: np.ndarray, beta: np.ndarray | None) -> dict[str, np.ndarray]:
        """Return the model's variables by name at each point, given the coefficients if they were integrated out."""
        wanted, function = self._naming
        results = function(points, np.zeros((len(points), 0)) if beta is None else beta)
        return {
            rv.name: result if result.ndim > rv.ndim else np.broadcast_to(result, (len(points), *result.shape))
            for rv, result in zip(wanted, results, strict=True)
        }
