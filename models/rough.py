"""A covariance on a network in the banded form of `ops/cosine.py`, and the filling of gaps that this needs."""

from functools import reduce

import numpy as np

from airkrige.base.threads import spare_map
from airkrige.models.covariance.field import lagged
from airkrige.models.covariance.parameters import NOISE
from airkrige.models.covariance.terms import Values
from airkrige.models.ops.arrays import single
from airkrige.models.ops.cosine import LINKED, NODES, Columns, Cosines, Spectra, refinement
from airkrige.models.ops.evidence import Evidence, evidence
from airkrige.models.structure import Structure

# Enough bands to find a mode with, and enough that few exact values correct what is left.
COARSE, FINE = 10, 16
# The trend's columns are whitened anew in at least so many cosines, where the parameters fix the spectrum loosely.
_SLOW = 24
_TOLERANCE, _MOST_STEPS = 1e-3, 150
_EVEN = np.linspace(0, 1, NODES)


def rough_seconds(structure: Structure, bands: int, columns: int) -> float:
    """Estimate one rough likelihood on one core."""
    T, count, seconds = len(structure.observed), _band_count(structure, bands), 0.0
    whitened = T + min(T, _SLOW) * columns
    for d in (len(group) for group, _ in structure.groups):
        seconds += count * (1e-5 + 5e-9 * d**2 + 1.1e-11 * d**3) + whitened * d * (5e-9 + 4e-11 * d)
    return 4e-4 + 1e-4 * len(structure.groups) + 1e-6 * T + seconds


def _band_count(structure: Structure, bands: int) -> int:
    independent_days = structure.fields and all(field.time == "white" for field in structure.fields)
    return 1 if independent_days else min(bands, len(structure.observed))


class Rough:
    """Like the exact likelihood, it takes the structure's groups as independent.

    If `linked`, its `gram` keeps the largest correlation between cosines, which halves its error where a field has
    a long memory. Its methods raise `LinAlgError` where the covariance is not positive definite.
    """

    def __init__(self, structure: Structure, bands: int, linked: bool = False) -> None:
        self.structure, self.cosines = structure, Cosines(len(structure.observed), _band_count(structure, bands))
        self._weights = self.cosines.weights
        if linked and LINKED + 1 in self.cosines.edges[: LINKED + 2]:
            self._weights = np.vstack([self._weights, self.cosines.link()])
        self._lags = np.arange(float(len(structure.observed)))[:, None]
        self._groups, self._parts = zip(*structure.groups, strict=True)
        self._placed = None if structure.covariance.similar else _place([part.distance for part in self._parts])

    def _nodes_and_places(self, values: Values) -> tuple[np.ndarray, list[np.ndarray]]:
        return self._placed or _place([part.distance_at(values) for part in self._parts])

    def _factors(self, values: Values, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return two matrices whose product is each band's covariance: own, together, and then at the `nodes`.

        Values of shape (n, 1, 1) give n such pairs.
        """
        distance, same = np.concatenate([[0.0, 0.0], nodes]), np.arange(NODES + 2) == 0
        if not (fields := self.structure.fields):
            return self._weights, self.structure.covariance(values, distance, self._lags, same)
        in_time = [self._weights @ lagged(each.coefficient(values), self._lags) for each in fields]
        in_space = [np.atleast_2d(each.in_space(values, distance, same)) for each in fields]
        return np.concatenate(np.broadcast_arrays(*in_time), -1), np.concatenate(in_space, -2)

    def spectra(self, values: Values) -> list[Spectra]:
        """Return each group's spectra, which share one table."""
        nodes, places = self._nodes_and_places(values)
        in_time, in_space = self._factors(values, nodes)
        own, together = (in_time @ in_space[:, :2]).T.copy()
        own[: len(self.cosines.bands)] += values[NOISE.name]
        apart = np.linalg.multi_dot([in_time, in_space[:, 2:], refinement()])
        return [Spectra(own, together, apart, place) for place in places]

    def gram(self, values: Values, columns: Columns) -> tuple[float, np.ndarray]:
        """Return log|S| and B′S⁻¹B for filled columns in the cosines' basis."""
        found = spare_map(
            lambda spectra, group: self.cosines.gram(spectra, columns, group), self.spectra(values), self._groups
        )
        return sum(logdet for logdet, _ in found), np.sum([gram for _, gram in found], axis=0)

    def held(self, values: Values, rotated: np.ndarray) -> tuple[Columns, np.ndarray]:
        """Return columns with only the residual on the quick cosines, and what to add to their gram near `values`.

        Those cosines are many and measure their spectrum closely, so what they say of the coefficients hardly changes.
        """
        L = self.cosines.edges[self.cosines.edges.searchsorted(min(_SLOW, rotated.shape[1]))]
        whole = self.gram(values, Columns.whole(rotated))[1]
        columns = Columns(rotated[:, :L].copy(), rotated[:, L:] @ np.r_[1, -evidence(0.0, whole, 0).mean])
        return columns, whole - self.gram(values, columns)[1]

    def changes(self, near: Values, columns: Columns, found: Evidence) -> tuple[np.ndarray, np.ndarray]:
        """Return how the log-likelihood changes, to first order, from the first of some `near` values to each.

        The derivatives in the bands' matrices are analytic, so this costs about two likelihoods however many values
        there are. `found` is the evidence at the first. The gradient in the mean's cosines is returned too.
        """
        values, kappas = {name: each[0] for name, each in near.items()}, self.structure.covariance.kappas
        nodes, _ = self._nodes_and_places(values)
        # The coefficients are integrated out: the residual is at their mean, and the other columns span their spread.
        mixing = np.block([[1.0, np.zeros(len(found.mean))], [-found.mean[:, None], found.root]])
        mixed = columns._replace(slow=columns.slow @ mixing)
        pulled = spare_map(
            lambda spectra, group: self.cosines.pullback(spectra, mixed, group), self.spectra(values), self._groups
        )
        d_own, d_together, d_apart = (reduce(np.add, (each[index] for each, _ in pulled)) for index in range(3))
        table = np.matmul(*self._factors({name: each[:, None, None] for name, each in near.items()}, nodes))
        deviance = np.tensordot(table - table[0], np.column_stack([d_own, d_together, d_apart @ refinement().T]), 2)
        deviance += d_own.sum() * (near[NOISE.name] - values[NOISE.name])
        d_mean = np.empty(self.structure.observed.T.shape)
        for (d_spectra, solved), group, part in zip(pulled, self._groups, self._parts, strict=True):
            d_mean[group] = solved
            for axis, kappa in enumerate(kappas, 2):
                # A kappa moves each pair's place, which is the log of its distance as a share of the nodes' span.
                steps = part.positions[:, axis, None] - part.positions[:, axis]
                moves = (steps / np.maximum(part.distance_at(values), nodes[0])) ** 2 / np.log(nodes[-1] / nodes[0])
                deviance += np.vdot(d_spectra.place, moves) * (near[kappa] ** 2 - values[kappa] ** 2) / 2
        return -deviance / 2, d_mean

    def left_out(self, values: Values, rotated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Predict each station's cosines from the rest of its group. Return the errors, and (band, d) variances."""
        cosines = self.cosines
        errors, variances = np.empty(rotated.shape), np.empty((len(cosines.bands), len(rotated)))
        for spectra, group in zip(self.spectra(values), self._groups, strict=True):
            roots = cosines.roots(spectra)
            variances[:, group] = own = 1 / (roots**2).sum(2)
            errors[group] = cosines.times(roots * own[..., None], cosines.times(roots.mT, rotated[group]))
        return errors, variances

    def fill(self, values: Values, B: np.ndarray, seed: int | None = None) -> np.ndarray:
        """Return (T, d, c) columns with their conditional means at the gaps. What B holds there is a first guess.

        With a `seed`, the first column gets a conditional draw instead. Conjugate gradients on the precision at the
        gaps need not converge fully, since a likelihood built on the result is corrected and checked anyway.
        """
        filled, gaps = B.copy(), ~self.structure.observed

        def in_group(number: int, spectra: Spectra, group: np.ndarray) -> None:
            rng = None if seed is None else np.random.default_rng([seed, number])
            filled[:, group] = self._fill(spectra, gaps[:, group], B.take(group, axis=1), rng)

        if gaps.any():
            spare_map(in_group, range(len(self._groups)), self.spectra(values), self._groups)
        return filled

    def _fill(self, spectra: Spectra, gaps: np.ndarray, B: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        if not gaps.any():
            return B
        cosines = self.cosines
        roots = cosines.roots(spectra)
        precisions = roots @ roots.mT

        def at_gaps(matrices: np.ndarray, table: np.ndarray) -> np.ndarray:
            return cosines.restore(cosines.times(matrices, cosines.rotate(table)))[gaps].astype(float)

        residual, rounded = -at_gaps(precisions, B), single(precisions, precisions.max())
        if rng is not None:
            white = rng.standard_normal((*gaps.T.shape, 1))
            residual[:, :1] += cosines.restore(cosines.times(roots, white))[gaps]
        diagonal = np.average(precisions.diagonal(0, 1, 2), 0, np.diff(cosines.edges))[np.nonzero(gaps)[1], None]
        direction, moved = residual / diagonal, B[gaps]
        size = (residual * direction).sum(0)
        enough = _TOLERANCE**2 * diagonal.sum() * np.mean(B[~gaps] ** 2, 0)
        for _ in range(_MOST_STEPS):
            if not (live := np.flatnonzero(size > enough)).size:
                break
            table = np.zeros((*gaps.shape, len(live)), np.float32)
            table[gaps] = direction[:, live]
            pushed = at_gaps(rounded, table)
            step = size[live] / (pushed * direction[:, live]).sum(0)
            moved[:, live] += step * direction[:, live]
            residual[:, live] -= step * pushed
            before, size[live] = size[live], (residual[:, live] ** 2 / diagonal).sum(0)
            direction[:, live] = residual[:, live] / diagonal + size[live] / before * direction[:, live]
        B[gaps] = moved
        return B


def guessed(B: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return (T, d, c) columns in which each gap holds its station's mean, plus the others' departure on that step."""
    seen = observed[..., None]
    own = B.sum(0, where=seen) / np.maximum(seen.sum(0), 1)
    shared = (B - own).sum(1, where=seen, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
    return np.where(seen, B, own + shared)


def _place(distances: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return distances that span the groups' pairs of stations on a log scale, and each pair's place among them."""
    if not all(np.isfinite(distance).all() for distance in distances):
        raise np.linalg.LinAlgError("The distances are not finite.")
    low = min(float(distance.min(initial=1.0, where=distance > 0)) for distance in distances)
    high = max(2 * low, *(float(distance.max()) for distance in distances))

    def place(distance: np.ndarray) -> np.ndarray:
        along = np.log(np.maximum(distance, low) / low) / np.log(high / low)
        return np.where(distance > 0, np.minimum(along, 1.0), -1.0)

    return low * (high / low) ** _EVEN, list(map(place, distances))
