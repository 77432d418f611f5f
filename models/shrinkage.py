"""Priors that draw some coefficients toward 0, by as much as the stations show that they explain nothing."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from airkrige.data.layout import AROUND, UNASKED
from airkrige.models.covariance.parameters import Prior
from airkrige.models.problem import Problem

_NEIGHBOURS = 5
# A prior keeps at least this share of the variance of its coefficient's estimate, so that no effect is ruled out.
_LEAST = 0.5


def shrinking_priors(problem: Problem, given: str | Mapping[str, Any]) -> dict[str, Prior]:
    """Return the priors of the coefficients that are shrunk, except those that the user has `given`."""
    own = set() if isinstance(given, str) else set(given)
    found = {f"beta[{name}]": Prior("Normal", {"mu": 0.0, "sigma": sd}) for name, sd in _widths(problem).items()}
    return {name: prior for name, prior in found.items() if not own & {name, "beta"}}


def _widths(problem: Problem) -> dict[str, float]:
    """Return the prior sd of the coefficients of each layer's surroundings, and of each kind that nobody asked for.

    These are empirical Bayes estimates by moments, from the stations' means less those of their neighbours. The
    differences take out regional patterns, which the fields can explain. A layer's radii share one sd.
    """
    names, groups = problem.trend.names, defaultdict[str, list[int]](list)
    for column, name in enumerate(names):
        attrs = getattr(problem.network.variables.get(name.partition("[")[0]), "attrs", {})
        if AROUND in attrs or (UNASKED in attrs and ":" not in name):
            groups[attrs.get(AROUND, name)].append(column)
    seen = problem.observed[:, used := problem.observed.any(0), None]
    if not groups or used.sum() < 3:
        return {}
    table = np.where(seen, np.dstack([problem.z, problem.X])[:, used], 0)
    table = seen * (table - table.sum(1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1))
    means, places = table.sum(0) / seen.sum(0), problem.structure.positions[used, :2]
    nearest = KDTree(places).query(places, min(_NEIGHBOURS + 1, len(places)))[1]
    contrasts = means - means[nearest].mean(1)
    z, X = contrasts[:, 0], contrasts[:, 1:]
    left, rank = _residuals(z, X)
    # One more station's worth of the whole variance keeps this finite where there are no more stations than columns.
    noise, widths = (left @ left + z.var()) / (max(len(z) - 1 - rank, 0) + 1), dict[str, float]()
    for columns in groups.values():
        others, chance = np.delete(X, columns, 1), len(columns) * noise
        explained = (_residuals(z, others)[0] ** 2).sum() - left @ left
        if (spread := (_residuals(X[:, columns], others)[0] ** 2).sum()) > 1e-9 and noise > 0:
            width = float(np.sqrt(max(explained - chance, _LEAST * chance) / spread))
            widths |= {names[column]: width for column in columns}
    return widths


def _residuals(values: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, int]:
    coefficients, _, rank, _ = np.linalg.lstsq(X, values, rcond=1e-6)
    return values - X @ coefficients, int(rank)
