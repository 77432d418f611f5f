"""A covariance on a network in the banded form of `ops/cosine.py`, and the filling of gaps that this needs."""

from itertools import product

import numpy as np

from airkrige.base.threads import spare_map
from airkrige.models.covariance.parameters import NOISE
from airkrige.models.covariance.terms import Values
from airkrige.models.ops.arrays import pieces, single
from airkrige.models.ops.cosine import LINKED, NODES, Columns, Cosines, Groups, Spectra, refinement
from airkrige.models.ops.evidence import Evidence, evidence
from airkrige.models.ops.solver import checked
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
        self._members = members = [group for group, _ in structure.groups]
        self._groups = Groups(np.concatenate(members), np.cumsum([0, *map(len, members)]))
        first, second = np.hstack([group[np.array(np.triu_indices(len(group), 1))] for group in members])
        squares = (structure.positions[first] - structure.positions[second]).T ** 2
        # Each pair's squared distance on the map, and in each covariate that counts as distance.
        self._flat, self._steps = squares[:2].sum(0), squares[2:].copy()
        self._placed = None if structure.covariance.similar else _place(self._flat[None])

    def _squares(self, values: Values) -> np.ndarray:
        kappas = np.column_stack([values[each] for each in self.structure.covariance.kappas])
        return self._flat + kappas**2 @ self._steps

    def _tables(self, values: Values, nodes: np.ndarray) -> np.ndarray:
        """Return each band's covariance at each of n values: own, together, and then at the `nodes` (n or 1, ·)."""
        values = {name: np.reshape(each, (-1, 1, 1)) for name, each in values.items()}
        distance, same = np.concatenate([np.zeros((len(nodes), 2)), nodes], 1)[:, None], np.arange(NODES + 2) == 0
        noise, T = values[NOISE.name], len(self._lags)
        if fields := self.structure.fields:
            rhos, in_space = np.empty((len(noise), len(fields), 1)), np.empty((len(noise), len(fields), NODES + 2))
            for k, field in enumerate(fields):
                rhos[:, k, None] = field.coefficient(values)
                in_space[:, k, None] = field.in_space(values, distance, same)
            in_time = np.vander(rhos.ravel(), T, increasing=True) @ self._weights.T
            tables = in_time.reshape(len(noise), len(fields), -1).mT @ in_space
        else:
            by_lag = self.structure.covariance(values, distance, self._lags, same)
            tables = self._weights @ np.broadcast_to(by_lag, (len(noise), T, NODES + 2))
        tables[:, : len(self.cosines.bands), :1] += noise
        return tables

    def _spectra(self, tables: np.ndarray, place: np.ndarray) -> Spectra:
        apart = (tables[..., 2:].reshape(-1, NODES) @ refinement()).reshape(*tables.shape[:2], -1)
        return Spectra(tables[..., 0].copy(), tables[..., 1].copy(), apart, place.repeat(len(tables) // len(place), 0))

    def _spectra_at(self, values: Values) -> Spectra:
        nodes, place = self._placed or _place(self._squares(values))
        return self._spectra(self._tables(values, nodes), place)

    def grams(self, values: Values, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Return log|S| and B′S⁻¹B at each of several values, for filled columns in the cosines' basis."""
        return self.cosines.grams(self._spectra_at(values), self._groups, columns)

    def gram(self, values: Values, columns: Columns) -> tuple[float, np.ndarray]:
        """Do as `grams` at one set of values."""
        [logdet], [gram] = self.grams(values, columns)
        return checked(logdet), gram

    def roots(self, values: Values) -> list[np.ndarray]:
        """Return each group's R (band, d, d), where RR′ is the inverse of a band's covariance."""
        return self.cosines.roots(self._spectra_at(values), self._groups)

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
        values, kappas = {name: each[:1] for name, each in near.items()}, self.structure.covariance.kappas
        nodes, place = self._placed or _place(squares := self._squares(values))
        # The coefficients are integrated out: the residual is at their mean, and the other columns span their spread.
        mixing = np.eye(1 + len(found.mean))
        mixing[1:, 0], mixing[1:, 1:] = -found.mean, found.root
        mixed = (columns.slow.reshape(-1, len(mixing)) @ mixing).reshape(columns.slow.shape)
        tables = self._tables(near, nodes)
        pulled, d_mean = self.cosines.pullback(
            self._spectra(tables[:1], place), self._groups, Columns(mixed, columns.quick)
        )
        d_table = np.column_stack([pulled.own[0], pulled.together[0], pulled.apart[0] @ refinement().T])
        deviance = (tables - tables[0]).reshape(len(tables), -1) @ d_table.ravel()
        for kappa, steps in zip(kappas, self._steps, strict=True):
            # A kappa moves each pair's place, which is the log of its distance as a share of the nodes' span.
            moves = steps / np.maximum(squares, nodes[0, 0] ** 2) / np.log(nodes[0, -1] / nodes[0, 0])
            deviance += np.vdot(pulled.place, moves) * (near[kappa] ** 2 - values[kappa] ** 2) / 2
        return -deviance / 2, d_mean

    def left_out(self, values: Values, rotated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Predict each station's cosines from the rest of its group. Return the errors, and (band, d) variances."""
        cosines = self.cosines
        errors, variances = np.empty(rotated.shape), np.empty((len(cosines.bands), len(rotated)))
        for roots, group in zip(self.roots(values), self._members, strict=True):
            variances[:, group] = own = 1 / (roots**2).sum(2)
            errors[group] = cosines.times(roots * own[..., None], cosines.times(roots.mT, rotated[group]))
        return errors, variances

    def fill(self, values: Values, B: np.ndarray, seed: int | None = None) -> np.ndarray:
        """Return (T, d, c) columns with their conditional means at the gaps. What B holds there is a first guess.

        With a `seed`, the first column gets a conditional draw instead. Conjugate gradients on the precision at the
        gaps need not converge fully, since a likelihood built on the result is corrected and checked anyway.
        """
        filled, gaps = B.copy(), ~self.structure.observed

        def in_group(number: int, some: slice) -> None:
            rng = None if seed is None or some.start else np.random.default_rng([seed, number])
            group = self._members[number]
            filled[:, group, some] = self._fill(roots[number], gaps[:, group], B[..., some].take(group, axis=1), rng)

        if gaps.any():
            roots, c = self.roots(values), B.shape[2]
            # One group's columns are filled in halves, which can run side by side.
            parts = pieces(c, np.ceil(c / 2) if len(roots) == 1 else c)
            spare_map(lambda task: in_group(*task), product(range(len(roots)), parts))
        return filled

    def _fill(self, roots: np.ndarray, gaps: np.ndarray, B: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
        if not gaps.any():
            return B
        cosines, precisions = self.cosines, roots @ roots.mT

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


def _place(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return distances that span each row of squared ones on a log scale, and each pair's place among them."""
    apart = squares > 0
    low = np.where(apart, squares, 1.0).min(1, initial=1.0, keepdims=True)
    span = np.log(np.maximum(4, squares.max(1, initial=0, keepdims=True) / low))
    along = np.fmin(np.log(np.maximum(squares / low, 1)) / span, 1.0)
    return np.sqrt(low) * np.exp(span / 2 * _EVEN), np.where(apart, along, -1.0)
