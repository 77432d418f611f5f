"""`Stack`: a weighted mixture of several fits' predictions."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import asdict
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.grids.layers import Layers
from airkrige.data.reading import SiteKeywords, spelt_out
from airkrige.inference.fit import Fit
from airkrige.inference.prediction.conditional import Joint
from airkrige.inference.prediction.distribution import MIXED, Distribution
from airkrige.inference.prediction.posterior import COMPONENTS, Posterior
from airkrige.inference.prediction.predictor import Engine, Predictor
from airkrige.inference.predictive import Predictive
from airkrige.inference.runtime.display import as_html, as_text
from airkrige.inference.storage import netcdf

STACK_ATTRIBUTE, PERIOD_ATTRIBUTE = "airkrige_stack", "airkrige_period_coverage"


class Stack(Predictive):
    """Fits of one network, mixed with `weights`. It predicts, maps and saves as a fit does.

    Members of zero weight are left out. If the members' powers differ, `transform` is "mixed".

    Parameters
    ----------
    fits
        Fits of the same readings, each with a name of its own.
    weights
        A weight for each, by name. They are scaled to sum to 1.
    """

    name = "stack"
    period_coverage: float | None = None
    period_stations = 0

    def __init__(self, fits: Sequence[Fit], weights: Mapping[str, float] | pd.Series) -> None:
        given = pd.Series(weights, dtype=float)
        usable = (given >= 0).all() and 0 < given.sum() < np.inf
        if sorted(given.index) != sorted(fit.name for fit in fits) or not usable:
            raise InputError("A stack needs one weight for each fit, by its name: none negative, and not all zero.")
        self.fits = {fit.name: fit for fit in fits if given[fit.name] > 0}
        self.weights = (given[list(self.fits)] / given.sum()).rename("weight").rename_axis("model")
        first = next(iter(self.fits.values()))
        self.network = max((fit.network for fit in self.fits.values()), key=lambda network: int(network.value.count()))
        self.transform = first.transform if len({fit.transform for fit in self.fits.values()}) == 1 else MIXED
        if not all(_same_readings(fit.network, self.network) for fit in self.fits.values()):
            raise InputError("The fits of a stack must share one network. Fit them to the same readings.")
        self.problems = [f"{name}: {problem}" for name, fit in self.fits.items() for problem in fit.problems]

    def _predictor(self, through: np.datetime64, components: int | None = None, cores: int | None = None) -> Engine:
        # A member has draws in proportion to its weight, so a stack costs about as much as one model.
        counts = np.ceil((COMPONENTS if components is None else components) * self.weights).astype(int)
        choose = Posterior.enough if components is None else Posterior.thinned
        engines = [Predictor(choose(fit._posterior, counts[name]), through, cores) for name, fit in self.fits.items()]
        return _Mixed(engines, self.weights.to_numpy())

    def _with_period_coverage(self, coverage: float, stations: int) -> "Stack":
        """Return this stack, remembering what `Fit._with_period_coverage` does."""
        stack = copy(self)
        stack.period_coverage, stack.period_stations = float(coverage), int(stations)
        return stack

    @spelt_out
    def update(self, newer: Any, *, layers: Layers = (), **options: Unpack[SiteKeywords]) -> "Stack":
        """Return a stack whose members have taken in newer readings, as `Fit.update` does."""
        stack = Stack([fit.update(newer, layers=layers, **options) for fit in self.fits.values()], self.weights)
        stack.period_coverage, stack.period_stations = self.period_coverage, self.period_stations
        return stack

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the stack and its members to one NetCDF file, atomically."""
        fits = list(self.fits.values())
        groups = {f"member_{i}/{name}": data for i, fit in enumerate(fits) for name, data in fit._groups.items()}
        members = [{"weight": self.weights[fit.name], "record": asdict(fit._record)} for fit in fits]
        period = json.dumps([self.period_coverage, self.period_stations])
        netcdf.write_tree(path, groups, {STACK_ATTRIBUTE: json.dumps(members), PERIOD_ATTRIBUTE: period})

    def _facts(self) -> tuple[str, dict[str, str], pd.DataFrame, str]:
        alert = f"NOT CONVERGED: {'; '.join(self.problems)}." if self.problems else ""
        return "Stack of models", {}, self.weights.to_frame(), alert

    def __repr__(self) -> str:
        return as_text(*self._facts())

    def _repr_html_(self) -> str:
        return as_html(*self._facts())


def _same_readings(one: xr.Dataset, other: xr.Dataset) -> bool:
    """Each model sets aside its own suspects, and sets aside or replaces its own readings of zero or less."""
    if not one.drop_vars("value").equals(other.drop_vars("value")):
        return False
    a, b = one.value.values, other.value.values
    halved = (json.loads(one.attrs.get("read_options") or "{}").get("detection_limit") or 0) / 2
    compared = (a > 0) & (b > 0) & (a != halved) & (b != halved)
    return bool(np.array_equal(a[compared], b[compared]))


class _Mixed:
    def __init__(self, engines: Sequence[Engine], weights: np.ndarray) -> None:
        self.engines, self.weights = engines, weights
        self.components = sum(engine.components for engine in engines)
        self.error = float(weights @ [engine.error for engine in engines])

    def distribution(
        self, sites: xr.Dataset, noise: bool = True, done: Callable[[], None] = lambda: None
    ) -> Distribution:
        return Distribution.blend([engine.distribution(sites, noise, done) for engine in self.engines], self.weights)

    def draw(
        self, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint = "time", noise: bool = True
    ) -> np.ndarray:
        """Each draw is wholly one member's, and the members' shares follow their weights."""
        counts = np.diff(np.floor(n * self.weights.cumsum()[:-1] + rng.random()), prepend=0, append=n).astype(int)
        pairs = zip(self.engines, counts, strict=True)
        return np.concatenate([engine.draw(sites, count, rng, joint, noise) for engine, count in pairs if count])
