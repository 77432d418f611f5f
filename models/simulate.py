"""Draws from a model's covariance."""

import numpy as np
from scipy.spatial import KDTree

from airkrige.models.covariance.field import FieldSum, field_sums
from airkrige.models.covariance.parameters import NOISE
from airkrige.models.covariance.terms import Covariance, Values
from airkrige.models.ops.arrays import as_slice, autoregress, pieces, root, single, white_noise, whitener
from airkrige.models.partition import nearness, partition
from airkrige.models.structure import Structure

# `PriorFields` draws so many places together, and the rest in blocks, each given so many places that are drawn already.
_FIRST, _BLOCK, _GIVEN = 400, 64, 256


def simulate(structure: Structure, values: Values, rng: np.random.Generator) -> np.ndarray:
    """Draw the readings' departure from the trend, noise included, at every cell of the (T, d) table."""
    if not structure.covariance.separable:
        return _simulate_stationary(structure.by_lag(values), rng)
    T, d = structure.observed.shape
    total = np.sqrt(values[NOISE.name]) * rng.standard_normal((T, d))
    if len(structure.groups) > 1:
        return total + PriorFields(structure.covariance, values, structure.positions).draw(T, 1, rng)[..., 0]
    for field in structure.fields:
        spread = root(field.in_space(values, structure.distance_at(values), structure.same))
        total += autoregress(rng.standard_normal((T, d)), field.coefficient(values)) @ spread.T
    return total


class PriorFields:
    """Draws of a sum of fields at any number of places, at a cost that grows in step with them.

    A random sample of the places is drawn exactly, and carries the long ranges. Each compact block of the rest is
    then drawn given the nearest places before it, which is Vecchia's approximation.
    """

    def __init__(self, covariance: Covariance, values: Values, places: np.ndarray) -> None:
        self._covariance, self._values, self._places = covariance, values, places
        order = np.random.default_rng(0).permutation(len(places))
        # The first places are drawn in blocks too, each given all before it, which spares a third of the products.
        drawn = order[:_FIRST]
        steps = [(drawn[: some.start], drawn[some]) for some in pieces(len(drawn), _BLOCK)]
        # Each round makes the places four times as dense, so that a block is surrounded by earlier ones.
        while len(rest := order[len(drawn) : 4 * len(drawn)]):
            for block in (rest[part] for part in partition(places[rest], _BLOCK)):
                rank = nearness(KDTree(places[drawn, :2]), places[block], _GIVEN)
                steps.append((drawn[np.argsort(rank, kind="stable")[:_GIVEN]], block))
                drawn = np.r_[drawn, block]
        # The draws are held in the order in which they are made.
        self._rows = np.argsort(drawn)
        self._steps = [(as_slice(self._rows[given]), as_slice(self._rows[block])) for given, block in steps]
        self._sums = [
            (fields, [] if fields.shared else [self._regression(fields, *step) for step in steps])
            for fields in field_sums(covariance)
        ]

    def _regression(self, fields: FieldSum, given: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a block's weights on the given places, and a root of the covariance that these leave."""
        both, known = self._places[np.r_[given, block]], len(given)
        S = fields.in_space(
            self._values, self._covariance.distance(self._values, both, both), np.eye(len(both), dtype=bool)
        )
        W = whitener(S[:known, :known]) if known else np.empty((0, 0))
        explained = S[known:, :known] @ W
        return single(explained @ W.T), single(root(S[known:, known:] - explained @ explained.T), np.sqrt(S[0, 0]))

    def draw(self, days: int, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return n draws of the sum, without noise, as (day, place, n) in single precision."""
        total = np.zeros((days, len(self._places), n), np.float32)
        for fields, regressions in self._sums:
            coefficient = float(fields.coefficient(self._values))
            shape = 1 if coefficient == 1 else days, 1 if fields.shared else len(self._places), n
            field = autoregress(white_noise(rng, shape), coefficient)
            if fields.shared:
                field *= np.sqrt(fields.in_space(self._values, np.zeros(()), np.ones((), bool)))
            for (given, block), (weights, spread) in zip(self._steps, regressions, strict=False):
                np.add(weights @ field[:, given], spread @ field[:, block], out=field[:, block])
            total += field
        return total.take(self._rows, 1)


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
