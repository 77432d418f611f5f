"""Exact draws from a model's covariance."""

import numpy as np

from airkrige.models.covariance.parameters import NOISE
from airkrige.models.covariance.terms import Values
from airkrige.models.ops.arrays import autoregress, root
from airkrige.models.structure import Structure


def simulate(structure: Structure, values: Values, rng: np.random.Generator) -> np.ndarray:
    """Draw the readings' departure from the trend, noise included, at every cell of the (T, d) table."""
    if not structure.covariance.separable:
        return _simulate_stationary(structure.by_lag(values), rng)
    T, d = structure.observed.shape
    total = np.sqrt(values[NOISE.name]) * rng.standard_normal((T, d))
    for field in structure.fields:
        spread = root(field.in_space(values, structure.distance_at(values), structure.same))
        total += autoregress(rng.standard_normal((T, d)), field.coefficient(values)) @ spread.T
    return total


def _simulate_stationary(K: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw each day given all before it, with the predictors of Whittle's recursion: no (Td)² matrix is formed."""
    T, d, _ = K.shape
    draws, weights, error = np.empty((T, d)), np.zeros((d, 0, d)), K[0]
    for t in range(T):
        flat = weights.reshape(d, t * d)
        draws[t] = flat @ draws[:t][::-1].ravel() + root(error) @ rng.standard_normal(d)
        if t + 1 < T:
            mismatch = K[t + 1] - flat @ K[t:0:-1].reshape(t * d, d)
            reflection = np.linalg.solve(error, mismatch.T).T
            weights = weights - (reflection @ weights[:, ::-1].reshape(d, t * d)).reshape(d, t, d)
            weights, error = np.concatenate([weights, reflection[:, None]], 1), error - reflection @ mismatch.T
    return draws
