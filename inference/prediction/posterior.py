"""A problem with posterior draws of its parameters, and the choice of the few draws that a prediction mixes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
import xarray as xr
from annotated_types import Ge

from airkrige.base.checking import checked
from airkrige.base.errors import InputError
from airkrige.base.threads import spare_map
from airkrige.models.compat import import_pymc
from airkrige.models.ops.evidence import columns
from airkrige.models.problem import Problem

# The coefficients are integrated exactly, and the remaining parameters move a prediction little, so few draws suffice.
COMPONENTS, FEW_COMPONENTS = 32, 8
# If one likelihood takes over this many seconds, the readings are so many that a few points stand for the posterior.
_EXPENSIVE_SECONDS = 0.01
# A field that never changes is learnt from the stations alone, so its parameters are loose with fewer than these.
_TIGHT_STATIONS = 60
# A bound on what those points change in a predictive mean or sd, as a share of that sd. See `few-draws` in benchmarks/.
ALLOWED_ERROR = 0.05
# A mode with this share of the posterior always has a draw in a prediction.
_LEAST_SHARE = 0.01


def _is_expensive(problem: Problem) -> bool:
    neighbourhoods = problem.neighbourhoods
    return len(neighbourhoods) * neighbourhoods.largest.solver.cost().seconds > _EXPENSIVE_SECONDS


def systematic_counts(n: int, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Split `n` by systematic resampling: each count is `n` times its weight on average, and within 1 of that."""
    return np.diff(np.floor(n * weights.cumsum()[:-1] + rng.random()), prepend=0, append=n).astype(int)


def _median(draws: xr.DataArray) -> xr.DataArray:
    """Return one sample. A median is the same on any scale, and keeps each parameter's bounds and order."""
    middle = np.quantile(draws.values, 0.5, draws.get_axis_num("sample"), method="lower", keepdims=True)
    return draws.isel(sample=[0]).copy(data=middle)


def _apportion(total: int, shares: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Give a draw to each mode that matters, and the rest of `total` by Sainte-Laguë's method, up to `most` each."""
    counts = (shares >= min(_LEAST_SHARE, shares.max())).astype(int)
    for _ in range(min(total, most.sum()) - counts.sum()):
        counts[np.argmax(np.where(counts < most, shares / (2 * counts + 1), 0))] += 1
    return counts


def pooled(chains: xr.Dataset) -> xr.Dataset:
    """Lay the chains end to end along `sample`. Unlike `Dataset.stack`, this copes with an empty trend."""
    chain, draw = np.indices((chains.sizes["chain"], chains.sizes["draw"])).reshape(2, -1)
    return chains.isel(chain=xr.Variable("sample", chain), draw=xr.Variable("sample", draw)).transpose(..., "sample")


@dataclass(frozen=True)
class Posterior:
    """Draws of a problem's parameters.

    Attributes
    ----------
    draws
        The parameters, along the dimension `sample`.
    normal_beta
        The means and sds of the coefficients' priors, if the coefficients can be integrated out.
    mean
        The user's addition to the trend.
    modes
        The mode that each draw belongs to, if the sampler recorded it.
    unequal_weights
        Each draw's weight, if the draws were chosen from several modes.
    error
        How far a prediction from these draws may be from one that mixes `COMPONENTS`, as a share of its sd.
    calibration
        What `calibrate` learnt from leaving stations out, if the model is calibrated.
    """

    problem: Problem
    draws: xr.Dataset
    normal_beta: np.ndarray | None = None
    mean: Callable[[xr.Dataset], Any] | None = None
    modes: np.ndarray | None = None
    unequal_weights: np.ndarray | None = None
    error: float = 0.0
    calibration: xr.Dataset | None = None

    def __len__(self) -> int:
        return self.draws.sizes["sample"]

    def on(self, network: xr.Dataset | None = None, neighbours: int | None = None) -> "Posterior":
        """Return the same parameters and trend, conditioning on another network or another number of `neighbours`."""
        old, neighbours = self.problem, self.problem.neighbours if neighbours is None else neighbours
        given = old.covariance, old.network if network is None else network, old.trend, old.transform.name
        return replace(self, problem=Problem.for_prediction(*given, neighbours))

    def without(self, stations: np.ndarray) -> "Posterior":
        """Return the same parameters, conditioning on none of the named stations."""
        network = self.problem.network
        held = np.isin(network.station, stations)
        # A network needs a station, even one with no reading.
        return self.on(network.assign(value=network.value * np.nan) if held.all() else network.isel(station=~held))

    @property
    def weights(self) -> np.ndarray:
        """Each draw's weight in a prediction. They sum to 1."""
        return np.full(len(self), 1 / len(self)) if self.unequal_weights is None else self.unequal_weights

    def allocate(self, n: int, rng: np.random.Generator) -> list[slice]:
        """Return which of `n` predictive draws each posterior draw makes, in proportion to its weight."""
        if self.unequal_weights is None:
            return [slice(draw, None, len(self)) for draw in range(len(self))]
        return [slice(*ends) for ends in pairwise([0, *systematic_counts(n, self.weights, rng).cumsum()])]

    def with_draws(self, draws: xr.Dataset) -> "Posterior":
        """Return this problem with other draws, of equal weight."""
        return Posterior(self.problem, draws, self.normal_beta, self.mean)

    def thinned(self, count: int) -> "Posterior":
        """Return at most `count` draws of equal weight, evenly spaced through each mode in turn."""
        count = min(checked("draws", count, Annotated[int, Ge(1)]), len(self))
        order = np.arange(len(self)) if self.modes is None else np.argsort(self.modes, kind="stable")
        return self.with_draws(self.draws.isel(sample=order[(2 * np.arange(count) + 1) * len(self) // (2 * count)]))

    def stratified(self, count: int) -> "Posterior":
        """Return `count` draws, weighted so that each mode keeps its share. Each mode that matters has at least one."""
        checked("components", count, Annotated[int, Ge(1)])
        shares, parts = self._by_mode
        counts = _apportion(count, shares, np.array([len(part) for part in parts]))
        return self._joined(counts, Posterior.thinned)

    def enough(self, most: int = COMPONENTS) -> "Posterior":
        """Return the draws that a prediction mixes: `most`, or if each is expensive, a few or the modes' centres."""
        if len(self) == 1 or not _is_expensive(self.problem):
            return self.stratified(most)
        lasts = any(field.time == "constant" for field in self.problem.structure.fields)
        loose = lasts and self.problem.measured.sum() < _TIGHT_STATIONS
        # Only draws carry the uncertainty of a trend that is not integrated out.
        drawn = loose or self.normal_beta is None or self.mean is not None
        return replace(self.stratified(min(most, FEW_COMPONENTS)) if drawn else self.centres(), error=ALLOWED_ERROR)

    def centres(self, least: float = _LEAST_SHARE) -> "Posterior":
        """Return the medians of the largest mode and of any with the `least` share, weighted by their shares."""
        shares = self._by_mode[0]
        kept = (shares >= least) | (np.arange(len(shares)) == shares.argmax())
        return self._joined(kept.astype(int), lambda mode, _: mode.with_draws(mode.draws.map(_median)))

    @property
    def centre(self) -> "Posterior":
        """The median of the largest mode."""
        return self.centres(1.0)

    @cached_property
    def _by_mode(self) -> tuple[np.ndarray, list["Posterior"]]:
        """Each mode's share of the posterior, and its draws."""
        modes = np.zeros(len(self), int) if self.modes is None else self.modes
        labels = np.unique(modes, return_inverse=True)[1]
        shares = np.bincount(labels, self.unequal_weights)
        parts = [self.with_draws(self.draws.isel(sample=labels == label)) for label in range(len(shares))]
        return shares / shares.sum(), parts

    def _joined(self, counts: np.ndarray, choose: Callable[["Posterior", int], "Posterior"]) -> "Posterior":
        """Choose `counts` draws from the modes, and weight them so that each mode keeps its share."""
        (shares, parts), kept = self._by_mode, np.flatnonzero(counts)
        chosen = [choose(parts[mode], counts[mode]) for mode in kept]
        if len(chosen) == 1:
            return chosen[0]
        shares, counts = shares[kept] / shares[kept].sum(), counts[kept]
        return replace(
            self,
            draws=xr.concat([each.draws for each in chosen], "sample", "minimal", "minimal", "override", join="exact"),
            modes=np.repeat(kept, counts),
            unequal_weights=np.repeat(shares / counts, counts),
        )

    @cached_property
    def values(self) -> list[dict[str, float]]:
        """The covariance's parameters at each draw."""
        names = self.problem.covariance.names
        return [dict(zip(names, row, strict=True)) for row in np.column_stack([self.draws[n].values for n in names])]

    @cached_property
    def beta(self) -> np.ndarray:
        """The coefficients, as (sample, k)."""
        return self.draws["beta"].transpose("sample", ...).values

    def beta_prior(self, draw: int) -> np.ndarray:
        """Return the means and sds to integrate the coefficients over. An sd of 0 holds one at its drawn value."""
        return np.array([self.beta[draw], 0 * self.beta[draw]]) if self.normal_beta is None else self.normal_beta

    def own_means(self, sites: xr.Dataset) -> Iterator[np.ndarray | float]:
        """Yield the user's addition to the trend at `sites`, for each draw."""
        if self.mean is None:
            yield from [0.0] * len(self)
            return
        pm = import_pymc()
        from airkrige.models.declaration import mean_on
        from airkrige.models.graphs import compile_quickly, no_compiler

        with (
            no_compiler(),
            pm.Model(coords={dim: sites[dim].values for dim in ("time", "station")}, model=None) as model,
        ):
            graph = mean_on(self.mean, sites)
        for variable in model.free_RVs:
            if variable.name not in self.draws:
                raise InputError(f"The mean function declares {variable.name!r}, which the fit has no draws of.")
            axes = {"time", "station"} & set(self.draws[variable.name].dims)
            if not all(np.array_equal(self.draws[dim].values, sites[dim].values) for dim in axes):
                raise InputError(
                    f"The mean's {variable.name!r} belongs to the fitted stations or days, so it cannot predict "
                    "others. Model such an effect as a Field, with space='independent' or space='constant'."
                )
        function = compile_quickly(model.free_RVs, [graph])
        arrays = [self.draws[variable.name].transpose("sample", ...).values for variable in model.free_RVs]
        for draw in range(len(self)):
            yield function(*(array[draw] for array in arrays))[0]

    def fitted_own_means(self) -> Iterator[np.ndarray | float]:
        """Yield `own_means` at the measured stations."""
        return map(self.problem.narrow, self.own_means(self.problem.network))

    def columns(self, draw: int, own: np.ndarray | float, stations: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the columns of `ops.evidence` at some measured stations, given the draw's own mean at all of them."""
        z = self.problem.z[:, stations] - np.broadcast_to(own, self.problem.z.shape)[:, stations]
        return np.ascontiguousarray(columns(z, self.problem.X[:, stations], *self.beta_prior(draw)))

    def group_grams(self, draw: int, own: np.ndarray | float) -> np.ndarray:
        """Return B′Σ⁻¹B for each group of the composite likelihood, which is what it knows of the coefficients."""
        grams = spare_map(
            lambda group, part: part.factor(self.values[draw]).gram(self.columns(draw, own, group))[1],
            *zip(*self.problem.structure.groups, strict=True),
        )
        return np.array(grams)

    def levels(self) -> Iterator[np.ndarray]:
        """Yield the whole mean at the measured stations, as (T, d), for each draw."""
        for beta, own in zip(self.beta, self.fitted_own_means(), strict=True):
            yield self.problem.X @ beta + own
