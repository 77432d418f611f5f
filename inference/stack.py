"""`Stack`: a weighted mixture of several fits' predictions."""

import json
import os
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.keywords import takes_options
from airkrige.base.runtime.display import Facts
from airkrige.data.grids.layers import Layers
from airkrige.data.options import ReadOptions
from airkrige.inference.censoring import Bounds
from airkrige.inference.fit import Fit
from airkrige.inference.prediction.distribution import MIXED
from airkrige.inference.prediction.member import Link
from airkrige.inference.prediction.posterior import Posterior
from airkrige.inference.prediction.predictor import Posteriors
from airkrige.inference.predictive import Predictive
from airkrige.inference.readings import given_network
from airkrige.inference.storage import PERIOD_ATTRIBUTE, STACK_ATTRIBUTE, write_tree

_Fitted = TypeVar("_Fitted", Fit, "Stack")


@dataclass(frozen=True)
class _Members(Posteriors):
    fits: list[Fit]
    weights: list[float]

    @property
    def posteriors(self) -> list[tuple[float, Posterior]]:
        return [(weight, fit.internal.posterior) for weight, fit in zip(self.weights, self.fits, strict=True)]

    @property
    def links(self) -> list[Link | None]:
        return [link for fit in self.fits for link in fit.internal.links]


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
        if not all(_same_readings(given_network(fit), given_network(first)) for fit in self.fits.values()):
            raise InputError("The fits of a stack must share one network. Fit them to the same readings.")
        self.internal = _Members(list(self.fits.values()), self.weights.tolist())
        self.problems = [f"{name}: {problem}" for name, fit in self.fits.items() for problem in fit.problems]

    @takes_options(ReadOptions, without=["daily"])
    def update(self, newer: Any, *, secondary: Any = None, layers: Layers = (), **options: Any) -> "Stack":
        """Return a stack whose members have taken in newer readings, as `Fit.update` does."""
        # A `secondary` that no member has goes to them all, to be refused.
        takers = [fit for fit in self.fits.values() if fit.secondary] or list(self.fits.values())
        fits = [
            fit.update(newer, secondary=secondary if fit in takers else None, layers=layers, **options)
            if newer is not None or fit in takers
            else fit
            for fit in self.fits.values()
        ]
        stack = Stack(fits, self.weights)
        stack.period_coverage, stack.period_stations = self.period_coverage, self.period_stations
        return stack

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the stack and its members to one NetCDF file, atomically."""
        fits = list(self.fits.values())
        groups = {
            f"member_{i}/{name}": data for i, fit in enumerate(fits) for name, data in fit.internal.groups.items()
        }
        members = [{"weight": self.weights[fit.name], "record": asdict(fit.internal.record)} for fit in fits]
        period = json.dumps([self.period_coverage, self.period_stations])
        write_tree(path, groups, {STACK_ATTRIBUTE: json.dumps(members), PERIOD_ATTRIBUTE: period})

    def _facts(self) -> Facts:
        return Facts("Stack of models", {}, self.weights.to_frame(), self._alert())


def with_period_coverage(fit: _Fitted, coverage: float, stations: int) -> _Fitted:
    """Return a copy that records the share of held-out stations whose period mean lay in its interval."""
    if isinstance(fit, Stack):
        stack = copy(fit)
        stack.period_coverage, stack.period_stations = float(coverage), int(stations)
        return stack
    state = fit.internal
    record = replace(state.record, period_coverage=float(coverage), period_stations=int(stations))
    return type(fit)(record, state.groups, state.covariance, state.mean)


def _same_readings(one: xr.Dataset, other: xr.Dataset) -> bool:
    """Compare two fits' networks, except at readings that a fit of format 1 or 2 may have set aside or replaced."""
    if not one.drop_vars("value").equals(other.drop_vars("value")):
        return False
    a, b = one.value.values, other.value.values
    halved = (ReadOptions.of(one).detection_limit or 0) / 2
    differ = (a > 0) & (b > 0) & (a != halved) & (b != halved) & (a != b)
    return not differ.any() or bool(Bounds.of(one, "log").cells[differ].all())
