"""A covariance on a network in the banded form of `ops/cosine.py`, and the filling of gaps that this needs."""

import numpy as np

from airkrige.models.covariance.parameters import NOISE
from airkrige.models.covariance.terms import Values
from airkrige.models.ops.cosine import NODES, Cosines, Spectra
from airkrige.models.structure import Structure

# Enough bands to find a mode with, and enough that few exact values correct what is left.
COARSE, FINE = 12, 48
_TOLERANCE, _MOST_STEPS = 1e-3, 150
_EVEN = np.linspace(0, 1, NODES)


def rough_seconds(structure: Structure, bands: int, columns: int) -> float:
    """Estimate one rough likelihood on one core."""
    T, d = structure.observed.shape
    factors = _band_count(structure, bands) * (1e-5 + 5e-9 * d**2 + 1.1e-11 * d**3)
    return 5e-4 + 1e-6 * T + factors + T * d * columns * (5e-9 + 4e-11 * d)


def _band_count(structure: Structure, bands: int) -> int:
    independent_days = structure.fields and all(field.time == "white" for field in structure.fields)
    return 1 if independent_days else min(bands, len(structure.observed))


class Rough:
    """Its methods raise `LinAlgError` where the covariance is not positive definite."""

    def __init__(self, structure: Structure, bands: int) -> None:
        self.structure, self.cosines = structure, Cosines(len(structure.observed), _band_count(structure, bands))
        self._lags = np.arange(float(len(structure.observed)))[:, None]
        self._placed = None if structure.covariance.similar else _place(structure.distance)

    def spectra(self, values: Values) -> Spectra:
        nodes, place = self._placed or _place(self.structure.distance_at(values))
        by_lag = self.structure.covariance(
            values, np.concatenate([[0.0, 0.0], nodes]), self._lags, np.arange(NODES + 2) == 0
        )
        table = self.cosines.weights @ by_lag
        return Spectra(table[:, 0] + values[NOISE.name], table[:, 1].copy(), table[:, 2:], place)

    def gram(self, values: Values, rotated: np.ndarray) -> tuple[float, np.ndarray]:
        """Return log|S| and B′S⁻¹B for filled columns in the cosines' basis."""
        return self.cosines.gram(self.spectra(values), rotated)

    def left_out(self, values: Values, rotated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Predict each station's cosines from the other stations'. Return the errors, and their (band, d) variances."""
        roots = self.cosines.roots(self.spectra(values))
        variances = 1 / (roots**2).sum(2)
        return self.cosines.times(roots * variances[..., None], self.cosines.times(roots.mT, rotated)), variances

    def fill(self, values: Values, B: np.ndarray, seed: int | None = None) -> np.ndarray:
        """Return (T, d, c) columns with their conditional means at the gaps. What B holds there is a first guess.

        With a `seed`, the first column gets a conditional draw instead. Conjugate gradients on the precision at the
        gaps need not converge fully, since a likelihood built on the result is corrected and checked anyway.
        """
        cosines, gaps, B = self.cosines, ~self.structure.observed, B.copy()
        if not gaps.any():
            return B
        roots = cosines.roots(self.spectra(values))
        precisions = roots @ roots.mT

        def at_gaps(table: np.ndarray) -> np.ndarray:
            return cosines.restore(cosines.times(precisions, cosines.rotate(table)))[gaps]

        residual = -at_gaps(B)
        if seed is not None:
            white = np.random.default_rng(seed).standard_normal((*gaps.T.shape, 1))
            residual[:, :1] += cosines.restore(cosines.times(roots, white))[gaps]
        diagonal = np.average(precisions.diagonal(0, 1, 2), 0, np.diff(cosines.edges))[np.nonzero(gaps)[1], None]
        direction = residual / diagonal
        size = (residual * direction).sum(0)
        enough = _TOLERANCE**2 * diagonal.sum() * np.mean(B[~gaps] ** 2, 0)
        for _ in range(_MOST_STEPS):
            if not (live := np.flatnonzero(size > enough)).size:
                break
            table = np.zeros((*gaps.shape, len(live)))
            table[gaps] = direction[:, live]
            pushed = at_gaps(table)
            step = size[live] / (pushed * direction[:, live]).sum(0)
            B[..., live] += step * table
            residual[:, live] -= step * pushed
            before, size[live] = size[live], (residual[:, live] ** 2 / diagonal).sum(0)
            direction[:, live] = residual[:, live] / diagonal + size[live] / before * direction[:, live]
        return B


def _place(distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return distances that span the pairs of stations on a log scale, and each pair's place among them."""
    if not np.isfinite(distance).all():
        raise np.linalg.LinAlgError("The distances are not finite.")
    apart = distance > 0
    low = float(distance.min(initial=1.0, where=apart))
    high = max(float(distance.max()), 2 * low)
    place = np.log(np.maximum(distance, low) / low) / np.log(high / low)
    return low * (high / low) ** _EVEN, np.where(apart, np.minimum(place, 1.0), -1.0)
