"""The form that every prediction takes: a Gaussian mixture whose components are each back-transformed."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from airkrige.base.compiling import compiled
from airkrige.base.errors import InputError
from airkrige.data import transforms
from airkrige.data.transforms import Transform, get_transform

LEVEL = 0.95
CELL_DIMS = ("time", "station")
# The transform of a prediction whose components or stations differ in power.
MIXED = "mixed"
# Stands in for a standard deviation of zero: a point mass to working precision that can still be divided by.
_NARROWEST = 1e-100


class Distribution:
    """For each cell, the distribution of a concentration: the mixture Σₖ wₖ N(mₖ, sₖ²), back-transformed.

    `means` and `sds` have the component first and the cells after it. `weights` is shared by all cells and is scaled
    to sum to one. Components of no weight are left out, and a cell with a NaN in any other component is NaN throughout.

    `powers` is one transform, by default none, or an array of powers that broadcasts against `means`. Powers differ
    between the members of a stack, and between the folds of a model that learns its power. `transform` is then None.
    """

    def __init__(
        self, means: ArrayLike, sds: ArrayLike, weights: ArrayLike, powers: Transform | ArrayLike = 1.0
    ) -> None:
        means, sds, weights = (np.asarray(values, dtype=float) for values in (means, sds, weights))
        if means.shape != sds.shape or weights.ndim != 1 or means.shape[:1] != weights.shape:
            raise InputError(
                f"A mixture's means {means.shape}, sds {sds.shape} and weights {weights.shape} do not match. "
                "Give means and sds one shape, with the component first, and give each component one weight."
            )
        if not (np.isfinite(weights).all() and (weights >= 0).all() and weights.any()):
            raise InputError("A mixture's weights must be finite, at least zero, and not all zero.")
        given = np.asarray(powers.power if isinstance(powers, Transform) else powers, float)
        if not (kept := weights > 0).all():
            given = np.broadcast_to(given, means.shape)[kept] if given.ndim else given
            means, sds, weights = means[kept], sds[kept], weights[kept]
        if (sds < _NARROWEST).any():
            if (sds < 0).any():
                raise InputError("A mixture's standard deviations must be at least zero.")
            sds = np.maximum(sds, _NARROWEST)
        self.means: np.ndarray = means
        self.sds: np.ndarray = sds
        self.weights: np.ndarray = weights / weights.sum()
        self.powers = np.broadcast_to(given, means.shape)
        self._distinct = [Transform(float(power)) for power in np.unique(_compact(given))]
        self.transform = self._distinct[0] if len(self._distinct) == 1 else None

    @classmethod
    def of(cls, prediction: xr.Dataset) -> "Distribution":
        """Return the distribution that a prediction holds, with cells (time, station) if it has both."""
        transform = prediction.attrs.get("transform", "")
        names = ["component_mean", "component_sd", "component_weight"]
        if transform == MIXED:
            names.append("component_power")
        if missing := [name for name in names if name not in prediction]:
            raise InputError(f"The prediction lacks {', '.join(missing)}. Pass the whole Dataset that predict returns.")
        ordered = prediction.transpose("component", *CELL_DIMS, ..., missing_dims="ignore")
        means, sds, weights, *powers = (ordered[name].variable for name in names)
        return cls(means, sds, weights, powers[0].set_dims(means.sizes) if powers else get_transform(transform))

    @classmethod
    def blend(cls, parts: Sequence["Distribution"], shares: Iterable[float]) -> "Distribution":
        """Mix distributions of the same cells."""
        if len(parts) == 1:  # A copy would double the memory of a lone model.
            return parts[0]
        kept = [(part, share) for part, share in zip(parts, shares, strict=True) if share > 0]
        cells = np.broadcast_shapes(*(_compact(part.powers).shape[1:] for part, _ in kept))
        return cls(
            np.concatenate([part.means for part, _ in kept]),
            np.concatenate([part.sds for part, _ in kept]),
            np.concatenate([share * part.weights for part, share in kept]),
            np.concatenate([np.broadcast_to(_compact(part.powers), (len(part.powers), *cells)) for part, _ in kept]),
        )

    def __getitem__(self, cells: Any) -> "Distribution":
        """Return the distribution of some cells."""
        index = (slice(None), *np.index_exp[cells])
        return Distribution(self.means[index], self.sds[index], self.weights, self.transform or self.powers[index])

    @property
    def transformed(self) -> "Distribution":
        """The same mixture on the model's own scale, with no back-transform."""
        return Distribution(self.means, self.sds, self.weights)

    def each(self, term: Callable[..., np.ndarray], *arrays: ArrayLike) -> Iterator[np.ndarray]:
        """Yield `term(transform, m, s, *arrays)` for each component, with `arrays` broadcast against the cells."""
        for powers, m, s in zip(self.powers, self.means, self.sds, strict=True):
            own = self._distinct if self.transform else [Transform(float(p)) for p in np.unique(_compact(powers))]
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                if len(own) == 1:
                    found = term(own[0], m, s, *arrays)
                else:
                    powers, *given = np.broadcast_arrays(powers, m, s, *arrays)
                    found = np.empty(powers.shape)
                    for transform in own:
                        here = powers == transform.power
                        found[here] = term(transform, *(array[here] for array in given))
            yield found

    def average(self, term: Callable[..., np.ndarray], *arrays: ArrayLike) -> np.ndarray:
        """Return the weighted mean of what `each` yields."""
        return np.asarray(sum(w * x for w, x in zip(self.weights, self.each(term, *arrays), strict=True)))

    @cached_property
    def transformed_mean(self) -> np.ndarray:
        """The mean of each cell on the model's own scale."""
        return self.average(lambda _, m, s: np.where(np.isnan(s), np.nan, m))

    @cached_property
    def transformed_sd(self) -> np.ndarray:
        """The standard deviation of each cell on the model's own scale."""
        return np.sqrt(self.average(lambda _, m, s, mean: s**2 + (m - mean) ** 2, self.transformed_mean))

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean of each cell."""
        return np.where(np.isnan(self.transformed_mean), np.nan, self.average(Transform.mean))

    def cdf(self, y: ArrayLike) -> np.ndarray:
        """Return P(Y ≤ y), with `y` broadcast against the cells."""

        def term(transform: Transform, m: np.ndarray, s: np.ndarray, y: np.ndarray) -> np.ndarray:
            z = transform.forward(y)
            return ndtr((np.where(np.isnan(z) & (y < 0), -np.inf, z) - m) / s)

        return np.minimum(self.average(term, np.asarray(y, float)), 1.0)

    def logpdf(self, y: ArrayLike) -> np.ndarray:
        """Return the log density of the concentration, Jacobian included, so that it compares across powers.

        It is not finite at a `y` that has no density, such as zero under the log.
        """

        def term(transform: Transform, m: np.ndarray, s: np.ndarray, y: np.ndarray) -> np.ndarray:
            return np.log(transform.slope(y) / s) - ((transform.forward(y) - m) / s) ** 2 / 2

        total = np.array(-np.inf)
        with np.errstate(invalid="ignore"):
            for weight, part in zip(self.weights, self.each(term, np.asarray(y, float)), strict=True):
                total = np.logaddexp(total, part + np.log(weight))
        return total - math.log(2 * math.pi) / 2

    def quantile(self, p: float) -> np.ndarray:
        """Return the concentration of each cell at which the cdf reaches `p`."""
        if not 0 < p < 1:
            raise InputError(f"A quantile's probability must lie strictly between 0 and 1, not {p}.")
        means, sds, powers = (
            np.require(each, requirements=["C", "W"]).reshape(len(each), self.means[0].size)
            for each in (self.means, self.sds, self.powers[:0] if self.transform else self.powers)
        )
        found = _quantiles(means, sds, powers, self.weights, float(p), ndtri(p)).reshape(self.means.shape[1:])
        return self.transform.inverse(found) if self.transform else found

    def flat(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the means, sds and powers as (cell, component), and the weights, for a kernel."""
        arrays = self.means, self.sds, self.powers
        means, sds, powers = (np.array(array.reshape(len(array), -1).T, order="C") for array in arrays)
        return means, sds, powers, self.weights

    def summary(self, level: float = LEVEL) -> dict[str, np.ndarray]:
        """Return the mean, median and interval, and the mean and sd on the model's own scale.

        A cell whose components differ in power has no such scale, and the last two are NaN there.
        """
        tail, powers = (1 - level) / 2, _compact(self.powers)
        one_scale = (powers == powers[0]).all(0)
        return {
            "mean": self.mean,
            "median": self.quantile(0.5),
            "lower": self.quantile(tail),
            "upper": self.quantile(1 - tail),
            "transformed_mean": np.where(one_scale, self.transformed_mean, np.nan),
            "transformed_sd": np.where(one_scale, self.transformed_sd, np.nan),
        }

    def dataset(self, coords: Mapping[Any, Any], attrs: Mapping[Any, Any], level: float = LEVEL) -> xr.Dataset:
        """Label (time, station) cells as a prediction. The transform's name is added to `attrs`."""
        variables: dict[str, Any] = {name: (CELL_DIMS, values) for name, values in self.summary(level).items()}
        variables["component_mean"] = (("component", *CELL_DIMS), self.means)
        variables["component_sd"] = (("component", *CELL_DIMS), self.sds)
        variables["component_weight"] = ("component", self.weights)
        if not self.transform:
            variables["component_power"] = (("component", "station"), self.powers[:, 0])
        name = self.transform.name if self.transform else MIXED
        return xr.Dataset(variables, coords=coords, attrs={**attrs, "transform": name})


def _compact(array: np.ndarray) -> np.ndarray:
    """Return a broadcast array with length 1 along the axes that it only repeats on."""
    return array[tuple(slice(1) if stride == 0 else slice(None) for stride in array.strides)] if array.ndim else array


scalar = compiled()
_forward, inverse, slope = scalar(transforms.forward), scalar(transforms.inverse), scalar(transforms.slope)


@scalar
def forward(y: float, power: float) -> float:
    """Return y on the model's scale, or −inf if it lies below every concentration that the transform gives."""
    return -np.inf if y < 0 and power != 1 else _forward(y, power)


@scalar
def _quantiles(
    means: np.ndarray, sds: np.ndarray, powers: np.ndarray, weights: np.ndarray, p: float, normal_quantile: float
) -> np.ndarray:
    """Solve F(z) = p to about 1e-8 sd, by Halley's method with bisection. The arrays are (component, cell).

    With no `powers`, z is on the components' one scale. Otherwise it is a concentration.
    """
    # The cdf loses its digits near 1, so the nearer tail is summed.
    found, mixed, tail, sign = np.full(means.shape[1], np.nan), len(powers) > 0, min(p, 1 - p), np.sign(0.5 - p) or 1.0
    for cell in range(len(found)):
        # The mixture's quantile lies between the least and the greatest of its components'.
        low, high, narrowest, z, shift, square = np.inf, -np.inf, np.inf, 0.0, 0.0, 0.0
        for k in range(len(weights)):
            m, s = means[k, cell], sds[k, cell]
            own = inverse(m + normal_quantile * s, powers[k, cell]) if mixed else m + normal_quantile * s
            low, high, narrowest, z = min(low, own), max(high, own), min(narrowest, s), z + weights[k] * own
            m -= means[0, cell]
            shift, square = shift + weights[k] * m, square + weights[k] * (s * s + m * m)
        if not math.isfinite(square):
            continue
        if not mixed:
            z = means[0, cell] + shift + normal_quantile * math.sqrt(square - shift * shift)
        # The cdf jumps at zero, where a power piles up all that lies below.
        z, previous = 0.0 if mixed and low <= 0 <= high else min(max(z, low), high), np.inf
        for _ in range(200):
            excess, density, bend = -sign * tail, 0.0, 0.0
            for k in range(len(weights)):
                precision = 1.0 / sds[k, cell]
                u = max(((forward(z, powers[k, cell]) if mixed else z) - means[k, cell]) * precision, -40.0)
                if mixed:
                    precision *= slope(z, powers[k, cell]) if z > 0 or powers[k, cell] == 1 else 0.0
                height = weights[k] * precision * math.exp(-0.5 * u * u) / math.sqrt(2 * math.pi)
                excess += 0.5 * sign * weights[k] * math.erfc(-sign * u * math.sqrt(0.5))
                density, bend = density + height, bend - height * u * precision
            low, high = (low, z) if excess >= 0 else (z, high)
            newton = -excess / density
            step = newton / (1 + 0.5 * newton * bend / density)
            inside = low <= z + step <= high
            # Halley's error is the cube of its step, so a step this short needs no further pass to confirm it.
            if inside and (abs(excess) < 1e-5 * tail if mixed else abs(newton) < 1.5e-3 * narrowest):
                high = z + step
                break
            if high - low <= 1e-14 * abs(z):
                break
            if not (inside and abs(step) < 0.5 * previous):
                step = 0.5 * (low + high) - z
            z, previous = z + step, abs(step)
        found[cell] = high
    return found
