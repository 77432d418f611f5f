"""Gaussian mixtures, one for each cell of an array: the form that every prediction takes."""

import math
from collections.abc import Callable
from functools import cached_property

import numba
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from airkrige.base.errors import InputError

LEVEL = 0.95
CELL_DIMS = ("time", "station")
COMPONENT_VARIABLES = ("component_mean", "component_sd", "component_weight")
# Stands in for a standard deviation of zero: a point mass to working precision that can still be divided by.
_NARROWEST = 1e-100


class Mixture:
    """For each cell, the distribution Σₖ wₖ N(mₖ, sₖ²).

    `means` and `sds` have the component first and the cells after it. `weights` is shared by all cells and is scaled
    to sum to one. Components of no weight are left out, and a cell with a NaN in any other component is NaN throughout.
    """

    def __init__(self, means: ArrayLike, sds: ArrayLike, weights: ArrayLike) -> None:
        means, sds, weights = (np.asarray(values, dtype=float) for values in (means, sds, weights))
        if means.shape != sds.shape or weights.ndim != 1 or means.shape[:1] != weights.shape:
            raise InputError(
                f"A mixture's means {means.shape}, sds {sds.shape} and weights {weights.shape} do not match. "
                "Give means and sds one shape, with the component first, and give each component one weight."
            )
        if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
            raise InputError("A mixture's weights must be finite, at least zero, and not all zero.")
        if not weights.all():
            means, sds, weights = means[weights > 0], sds[weights > 0], weights[weights > 0]
        if (sds < _NARROWEST).any():
            if (sds < 0).any():
                raise InputError("A mixture's standard deviations must be at least zero.")
            sds = np.maximum(sds, _NARROWEST)
        self.means: np.ndarray = means
        self.sds: np.ndarray = sds
        self.weights: np.ndarray = weights / weights.sum()

    @classmethod
    def of(cls, prediction: xr.Dataset) -> "Mixture":
        """Return a prediction's distribution on the model scale, with cells (time, station) if it has both."""
        missing = [name for name in COMPONENT_VARIABLES if name not in prediction]
        if missing:
            raise InputError(f"The prediction lacks {', '.join(missing)}. Pass the whole Dataset that predict returns.")
        ordered = prediction.transpose("component", *CELL_DIMS, ..., missing_dims="ignore")
        return cls(*(ordered[name].values for name in COMPONENT_VARIABLES))

    def average(self, term: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """Return Σₖ wₖ term(mₖ, sₖ), one component at a time so that no temporary is as large as the mixture."""
        return np.asarray(sum(w * term(m, s) for w, m, s in zip(self.weights, self.means, self.sds, strict=True)))

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean of each cell."""
        return self.average(lambda m, s: np.where(np.isnan(s), np.nan, m))

    @cached_property
    def sd(self) -> np.ndarray:
        """The standard deviation of each cell."""
        return np.sqrt(self.average(lambda m, s: s**2 + (m - self.mean) ** 2))

    def cdf(self, z: ArrayLike) -> np.ndarray:
        """Return P(Z ≤ z), with `z` broadcast against the cells."""
        at = np.asarray(z, dtype=float)
        return np.minimum(self.average(lambda m, s: ndtr((at - m) / s)), 1.0)

    def logpdf(self, z: ArrayLike) -> np.ndarray:
        """Return the log density at `z`, broadcast against the cells. It stays finite far into the tails."""
        at, total = np.asarray(z, dtype=float), np.array(-np.inf)
        with np.errstate(invalid="ignore", over="ignore"):
            for w, m, s in zip(self.weights, self.means, self.sds, strict=True):
                total = np.logaddexp(total, np.log(w / s) - ((at - m) / s) ** 2 / 2)
        return total - math.log(2 * math.pi) / 2

    def quantile(self, p: float) -> np.ndarray:
        """Return the z of each cell at which the cdf is `p`, to about 1e-8 standard deviations."""
        if not 0 < p < 1:
            raise InputError(f"A quantile's probability must lie strictly between 0 and 1, not {p}.")
        # The cdf loses its digits near 1, so an upper quantile is found as a lower one of the mirror image.
        sign, tail = (1.0, float(p)) if p <= 0.5 else (-1.0, 1.0 - float(p))
        means, sds = (np.require(a, requirements=["C", "W"]).reshape(len(a), -1) for a in (self.means, self.sds))
        found = np.empty(means.shape[1])
        _quantiles(means, sds, self.weights, np.ravel(self.mean), np.ravel(self.sd), sign, tail, ndtri(tail), found)
        return found.reshape(self.means.shape[1:])


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _quantiles(
    means: np.ndarray,
    sds: np.ndarray,
    weights: np.ndarray,
    centre: np.ndarray,
    spread: np.ndarray,
    sign: float,
    p: float,
    normal_quantile: float,
    found: np.ndarray,
) -> None:
    """Solve F(z) = p for the mixture of `sign` × Z by Halley's method, bisecting where a step cannot be trusted."""
    for cell in range(len(found)):
        if not math.isfinite(spread[cell]):
            found[cell] = np.nan
            continue
        # The mixture's quantile lies between the least and the greatest of its components'.
        low, high, narrowest = np.inf, -np.inf, np.inf
        for k in range(len(weights)):
            own = sign * means[k, cell] + normal_quantile * sds[k, cell]
            low, high, narrowest = min(low, own), max(high, own), min(narrowest, sds[k, cell])
        z = min(max(sign * centre[cell] + normal_quantile * spread[cell], low), high)
        previous = np.inf
        while high - low > 1e-11 * spread[cell] + 1e-15 * abs(z):
            excess, density, bend = -p, 0.0, 0.0
            for k in range(len(weights)):
                precision = 1.0 / sds[k, cell]
                u = (z - sign * means[k, cell]) * precision
                height = weights[k] * precision * math.exp(-0.5 * u * u) / math.sqrt(2 * math.pi)
                excess += 0.5 * weights[k] * math.erfc(-u * math.sqrt(0.5))
                density += height
                bend -= height * u * precision
            low, high = (low, z) if excess > 0 else (z, high)
            newton = -excess / density
            step = newton / (1 + 0.5 * newton * bend / density)
            # Halley's error is the cube of its step, so a step this short needs no further pass to confirm it.
            if abs(newton) < 1.5e-3 * narrowest:
                z += step
                break
            if not (low < z + step < high and abs(step) < 0.5 * previous):
                step = 0.5 * (low + high) - z
            z += step
            previous = abs(step)
        found[cell] = sign * z
