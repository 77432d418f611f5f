"""Preparing a model for sampling: its problem and priors, the power, censored readings and suspects."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError, warn
from airkrige.base.machine import require_memory
from airkrige.base.threads import thread_count, thread_map
from airkrige.data.transforms import get_transform
from airkrige.inference.censoring import Bounds
from airkrige.inference.power import RoughMode, best_power
from airkrige.inference.sampling.limits import Deadline
from airkrige.inference.suspects import find_suspects, without_suspects
from airkrige.models.compat import import_pymc
from airkrige.models.covariance.parameters import Prior
from airkrige.models.covariance.terms import Covariance
from airkrige.models.identifiability import check_identifiable
from airkrige.models.partition import MOST_STATIONS
from airkrige.models.priors import choose_priors, data_scale
from airkrige.models.problem import Problem
from airkrige.models.rough import COARSE, rough_seconds
from airkrige.models.shrinkage import shrinking_priors
from airkrige.models.trend.design import Trend

MeanFunction = Callable[[xr.Dataset], Any]
# The power is estimated a second time, at new modes, if the first estimate moved it by more than this.
_SMALL_MOVE = 0.1
# Above this share of censored readings, drawing them moves the parameters, so the two are refined in so many rounds.
_FEW_CENSORED, _ROUNDS = 0.05, 3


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
    # The readings that were dropped, if suspects are.
    suspects: pd.DataFrame | None = None
    # The steps to the modes that were found on the way, from which the sampler's search goes on.
    scouted: Sequence[np.ndarray] = ()

    @classmethod
    def of(cls, specification: Specification, network: xr.Dataset, transform: str) -> "Setup":
        if network.value.isnull().all():
            raise InputError(f"The network has no reading that the {transform} transform can take. Check the values.")
        if (stations := int(network.value.notnull().any("time").sum())) > MOST_STATIONS:
            raise InputError(
                f"The network has {stations:,} stations with readings, and a fit takes at most {MOST_STATIONS:,}. "
                "Fit one region at a time, with `select`."
            )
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
        return Setup.of(self.specification, network, transform)

    @property
    def typical(self) -> dict[str, float]:
        """The values of the parameters around which a search starts."""
        scale = data_scale(self.problem.z, self.problem.structure)
        typical = {parameter.name: parameter.default(scale).typical for parameter in self.problem.covariance.parameters}
        return {name: value for name, value in typical.items() if value is not None}

    @cached_property
    def size(self) -> int:
        """The number of coordinates that are sampled. Only a user's own priors or mean can add to the covariance's."""
        if self.specification.mean is None and all(isinstance(prior, Prior) for prior in self.priors.values()):
            return len(self.problem.covariance.names)
        import_pymc()
        from airkrige.inference.sampling.space import Space
        from airkrige.models.declaration import Declaration

        return Space(Declaration(self.problem, self.priors, self.specification.mean)).size


def _priors(problem: Problem, given: str | Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    scale = data_scale(problem.z, problem.structure)
    base, priors = choose_priors(problem.covariance.parameters, problem.trend.names, scale, given)
    return base, priors | (shrinking_priors(problem, given) if base == "default" else {})


def rough_modes(
    setup: Setup, mean: MeanFunction | None, cores: int | None, known: Sequence[RoughMode] = ()
) -> list[RoughMode]:
    """Search briefly for the posterior's modes, or climb again from `known` ones. Return the largest first.

    It uses the default priors, which suit any power.
    """
    import_pymc()
    from airkrige.inference.sampling.climbing import starting_point
    from airkrige.inference.sampling.modes import find_modes
    from airkrige.inference.sampling.space import Space
    from airkrige.inference.sampling.target import Target
    from airkrige.models.declaration import Declaration

    declaration = Declaration(setup.problem, _priors(setup.problem, "default")[1], mean)
    if not all(variable.dtype.startswith("float") for variable in declaration.model.free_RVs):
        warn("The suspects are found without your `mean`, because it has a discrete variable.")
        return rough_modes(setup, None, cores, known)
    space = Space(declaration)
    with thread_map(thread_count(cores, rough_seconds(space.structure, COARSE, space.columns.shape[2]))) as mapper:
        # No seed of a fit gives this stream, so the sampler's search never repeats these starts.
        start, rng = starting_point(space, setup.typical), np.random.default_rng(0).spawn(1)[0]
        points = [start + mode.step for mode in known]
        search = find_modes(Target(space, mapper), start, rng, Deadline(), brief=True, known=points)
    offsets = space.offsets(np.array([mode.point for mode in search.modes]))
    own_means = [0.0] * len(search.modes) if offsets is None else np.nan_to_num(offsets)
    return [
        RoughMode(space.values_at(mode.point), mode.log_mass, own_mean, mode.point - start)
        for mode, own_mean in zip(search.modes, own_means, strict=True)
    ]


def prepare(setup: Setup, learn_power: bool, drop_suspects: bool, bounds: Bounds, cores: int | None = None) -> Setup:
    """Return the setup at its estimated power and without its suspects, as asked, with its censored readings drawn."""
    censored = bounds.cells.sum() / setup.problem.observed.sum()
    if learn_power or drop_suspects or censored:
        check_identifiable(setup.problem, quietly=True)
    mean, modes = setup.specification.mean, list[RoughMode]()
    if learn_power:
        setup, modes = _at_best_power(_at_guessed_power(setup), [], cores)
    # Draws and suspects depend only on the covariance's shape, which a nearby power shares. A user's mean has a scale.
    for again in range(_ROUNDS if censored > _FEW_CENSORED else bool(censored)):
        modes = modes if modes and mean is None and not again else rough_modes(setup, mean, cores, modes)
        setup = setup.on(bounds.drawn(setup.problem, modes[0].values, modes[0].own_mean), setup.problem.transform.name)
        setup = _at_power_of(setup, modes) if learn_power else setup
    if drop_suspects:
        modes = modes if modes and mean is None else rough_modes(setup, mean, cores, modes)
        found = find_suspects(setup.problem, modes[0].values, modes[0].own_mean)
        if found.cells.any():
            setup = setup.on(without_suspects(setup.problem.network, found.cells), setup.problem.transform.name)
            setup = _at_best_power(setup, modes, cores)[0] if learn_power else setup
        setup = replace(setup, suspects=found.table)
    # Other priors have other coordinates, and other modes.
    return replace(setup, scouted=[mode.step for mode in modes if setup.specification.priors == "default"])


def _at_guessed_power(setup: Setup) -> Setup:
    """Estimate the power at typical parameters."""
    with suppress(np.linalg.LinAlgError):
        return _at_power_of(setup, [RoughMode(setup.typical)], roughly=True)
    return setup


def _at_best_power(setup: Setup, known: list[RoughMode], cores: int | None) -> tuple[Setup, list[RoughMode]]:
    """Estimate the power at the modes, starting with any that are `known`. Return the last modes too."""
    modes = known
    for again in (not known, True):
        before = setup.problem.transform.power
        modes = rough_modes(setup, setup.specification.mean, cores, modes) if again else modes
        setup = _at_power_of(setup, modes)
        if abs(setup.problem.transform.power - before) <= _SMALL_MOVE:
            break
    return setup, modes


def _at_power_of(setup: Setup, modes: list[RoughMode], roughly: bool = False) -> Setup:
    power = best_power(setup.problem, modes, roughly)
    return (
        setup if power == setup.problem.transform.power else setup.on(setup.problem.network, get_transform(power).name)
    )
