"""Preparing a model for sampling: its problem and priors, the Box-Cox power, and the suspects to drop."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError, warn
from airkrige.base.machine import require_memory
from airkrige.base.threads import thread_count, thread_map
from airkrige.data.transforms import get_transform
from airkrige.inference.power import best_power
from airkrige.inference.suspects import without_suspects
from airkrige.models.compat import import_pymc
from airkrige.models.covariance.terms import Covariance
from airkrige.models.identifiability import check_identifiable
from airkrige.models.priors import choose_priors, data_scale
from airkrige.models.problem import Problem
from airkrige.models.trend.design import Trend

MeanFunction = Callable[[xr.Dataset], Any]
# The power is estimated a second time, at a new mode, if the first estimate moved it by more than this.
_SMALL_MOVE = 0.1
# Above this many parameters, a search by finite differences is slower than one by exact gradients.
_MANY_PARAMETERS = 30
# Above this many, a mean is only rescaled for each power, since every parameter would add a column to the regression.
_MOST_REFITTED = 200
_STEP = 1e-4


class Specification(NamedTuple):
    """The arguments of `Model` that preparation never changes."""

    name: str
    covariance: Covariance
    trend: str | None
    priors: str | Mapping[str, Any]
    mean: MeanFunction | None
    solver: str


@dataclass(frozen=True)
class Setup:
    """A specification on given readings and a given transform, with the priors that suit them."""

    specification: Specification
    problem: Problem
    prior_set: str
    priors: dict[str, Any]
    # The last mode that was found, as multiples of the parameters' typical values, so that it suits any transform.
    last_mode: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, specification: Specification, network: xr.Dataset, transform: str) -> "Setup":
        if network.value.isnull().all():
            raise InputError(f"The network has no reading that the {transform} transform can take. Check the values.")
        trend = Trend(network, specification.trend)
        problem = Problem(specification.covariance, network, trend, transform, specification.solver)
        solver = problem.structure.solver
        require_memory(
            solver.cost().memory,
            f"Model {specification.name} on {solver.stations:,} stations and {solver.days:,} steps",
            "Fit a shorter period or fewer stations, or a cheaper model: A1 needs the least, then A2, B and C.",
        )
        return cls(specification, problem, *_priors(problem, specification.priors))

    def on(self, network: xr.Dataset, transform: str) -> "Setup":
        """Return this setup on other readings or another transform."""
        return replace(Setup.of(self.specification, network, transform), last_mode=self.last_mode)

    @property
    def start(self) -> dict[str, float]:
        """Where a search starts: at the last mode if there is one, and otherwise at typical values."""
        scale = data_scale(self.problem.z, self.problem.structure)
        typical = {parameter.name: parameter.default(scale).typical for parameter in self.problem.covariance.parameters}
        return {name: value * self.last_mode.get(name, 1.0) for name, value in typical.items() if value is not None}


def _priors(problem: Problem, given: str | Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    scale = data_scale(problem.z, problem.structure)
    return choose_priors(problem.covariance.parameters, problem.trend.names, scale, given)


class RoughMode(NamedTuple):
    """The covariance's parameters at the mode, and the user's mean there as (T, d), which is 0 if there is none.

    `own_design` (T, d, m) holds that mean and its derivatives in its parameters, so that a regression can refit it.
    """

    values: dict[str, float]
    own_mean: np.ndarray | float = 0.0
    own_design: np.ndarray | None = None


def rough_mode(problem: Problem, mean: MeanFunction | None, start: Mapping[str, float], cores: int | None) -> RoughMode:
    """Find the mode of the rough posterior. It uses the default priors, because they suit any power."""
    import_pymc()
    from airkrige.inference.sampling.mode import climb, starting_point
    from airkrige.inference.sampling.rough import RoughTarget
    from airkrige.inference.sampling.target import Target
    from airkrige.models.declaration import Declaration

    declaration = Declaration(problem, _priors(problem, "default")[1], mean)
    if not all(variable.dtype.startswith("float") for variable in declaration.model.free_RVs):
        warn("The power and the suspects are found without your `mean`, because it has a discrete variable.")
        return rough_mode(problem, None, start, cores)
    exact = Target(declaration)
    rough, point = RoughTarget(exact, seed=0), starting_point(exact, start)
    with thread_map(thread_count(cores, rough.seconds)) as mapper:
        if mean is not None and exact.size > _MANY_PARAMETERS:
            point = climb(exact, point, mapper)
        else:
            # The filled gaps hold a mean near its last value, so a mean needs more rounds of filling.
            point = rough.find_mode(point, mapper, fills=1 if mean is None else 10).mean
    if exact._offsets is None:
        return RoughMode(exact.values_at(point))
    steps = _STEP * np.eye(exact.size)[: exact.size if exact.size <= _MOST_REFITTED else 0]
    own_mean, *moved = np.nan_to_num(exact._offsets(np.vstack([point, point + steps]))[0])
    derivatives = [(each - own_mean) / _STEP for each in moved if (each != own_mean).any()]
    return RoughMode(exact.values_at(point), own_mean, np.dstack([own_mean, *derivatives]))


def prepare(setup: Setup, learn_power: bool, drop_suspects: bool, cores: int | None = None) -> Setup:
    """Return the setup at its estimated power and without its suspects, as asked. This takes seconds."""
    if not (learn_power or drop_suspects):
        return setup
    check_identifiable(setup.problem, quietly=True)
    setup, mode = _find_mode(setup, cores)
    if learn_power:
        setup, mode = _estimate_power(setup, mode, drop_suspects, cores)
    if drop_suspects:
        setup = setup.on(without_suspects(setup.problem, mode.values, mode.own_mean), setup.problem.transform.name)
        if learn_power:
            setup, _ = _estimate_power(*_find_mode(setup, cores), True, cores)
    return setup


def _find_mode(setup: Setup, cores: int | None) -> tuple[Setup, RoughMode]:
    start = setup.start
    mode = rough_mode(setup.problem, setup.specification.mean, start, cores)
    multiples = {name: setup.last_mode.get(name, 1.0) * mode.values[name] / start[name] for name in start}
    return replace(setup, last_mode=multiples), mode


def _estimate_power(setup: Setup, mode: RoughMode, renew_mode: bool, cores: int | None) -> tuple[Setup, RoughMode]:
    """Return the setup at the best power, and the last mode. With `renew_mode`, that is the mode at this power."""
    for last in (False, True):
        with thread_map(1):
            power = best_power(setup.problem, mode.values, mode.own_design)
        done = last or abs(power - setup.problem.transform.power) <= _SMALL_MOVE
        setup = setup.on(setup.problem.network, get_transform(power).name)
        if renew_mode or not done:
            setup, mode = _find_mode(setup, cores)
        if done:
            break
    return setup, mode
