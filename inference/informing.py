"""The step that puts a secondary pollutant around a `Fitter`, which sees it only as one more covariate."""

from collections.abc import Callable
from typing import Any, TypeVar

import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import listing
from airkrige.inference.fit import Fit, settled
from airkrige.inference.fitter import Fitter, Sampling
from airkrige.inference.informed_fit import informed_by
from airkrige.inference.preparation import Setup
from airkrige.inference.readings import dropped_suspects
from airkrige.inference.secondary import (
    called,
    check_overlap,
    covariate_name,
    in_a_note,
    secondary_network,
    warnings_about,
    with_covariate,
)
from airkrige.models.catalogue import restore
from airkrige.models.ops.solver import Cost

_Model = TypeVar("_Model")


class Informed(Fitter):
    """The `primary`, with the fit of its `secondary` as the last covariate of its trend."""

    def __init__(self, primary: Fitter, secondary: Fit) -> None:
        problem, given = primary.setup.problem, primary.given
        name = covariate_name(secondary.network, given)
        network = with_covariate(problem.network, name, secondary.internal.posterior)
        specification = primary.setup.specification._replace(trend=f"{problem.trend.formula} + `{name}`")
        setup = Setup.of(specification, network, problem.transform.name)
        if name not in setup.problem.trend.names:
            raise InputError(f"The {called(name)} adds nothing to the covariates. Leave out `secondary`.")
        notes = [*primary.notes, in_a_note(given, secondary.network, name, secondary.transform)]
        super().__init__(setup, given, notes, primary.learns_power, primary.drops_suspects)
        self.secondary, self.covariate = secondary, name

    @property
    def network(self) -> xr.Dataset:
        return super().network.drop_vars(self.covariate)

    def adopt(self, idata: Any, min_ess: float, sampled_here: bool, cores: int | None = None) -> Fit:
        return informed_by(self.secondary, self.covariate, super().adopt(idata, min_ess, sampled_here, cores))


class InTurn(Fitter):
    """Fits the `secondary` and then the `primary`, each with its share of the budget."""

    def __init__(self, primary: Fitter, secondary: Fitter) -> None:
        super().__init__(primary.setup, primary.given, primary.notes, primary.learns_power, primary.drops_suspects)
        self.secondary = secondary

    def prepared(self, cores: int | None = None) -> Setup:
        raise InputError(
            f"Model {self.name} depends on the fit of its secondary. Call `fit`, or fit model.secondary and give "
            "that fit to a new model as `secondary`."
        )

    def estimate(self, sampler: str) -> Cost:
        first, second = self.secondary.estimate(sampler), super().estimate(sampler)
        return Cost(first.seconds + second.seconds, max(first.memory, second.memory))

    def fit(self, sampling: Sampling) -> Fit:
        self.check_budget(sampling)
        budget, sampler = sampling.budget, sampling.sampler
        share = self.secondary.estimate(sampler).seconds / self.estimate(sampler).seconds
        with warnings_about(covariate_name(self.secondary.given, self.given)):
            first = self.secondary.fit(sampling._replace(budget=budget and budget * share))
        return Informed(self, first).fit(sampling._replace(budget=budget and budget * (1 - share)))


def secondary_model(primary: Fitter, source: Any, make: Callable[..., _Model]) -> _Model:
    """Read a secondary, and `make` the primary's model of it, with the covariates that it has."""
    specification, readings = primary.setup.specification, secondary_network(source, primary.given)
    name, used = covariate_name(readings, primary.given), primary.setup.problem.trend.covariates
    check_overlap(primary.given, readings, name)
    if specification.trend and (lacking := [each for each in used if each not in readings]):
        raise InputError(f"The {called(name)} lacks {listing(lacking)}, which `trend` uses. Add that to it.")
    with warnings_about(name):
        return make(
            readings,
            trend=specification.trend,
            priors=specification.priors if isinstance(specification.priors, str) else "default",
            name=f"{primary.name.removesuffix(f'+{name}')} of {name}",
            solver=specification.solver,
            similar=[each for each in specification.covariance.similar if each in readings],
            suspects="drop",
        )


def secondary_fit(primary: Fitter, given: Fit) -> Fit:
    """Return a fit without its suspects. Refuse one that cannot be saved with the primary, or predict at its sites."""
    record, network, covariance = given.internal.record, primary.given, primary.setup.specification.covariance
    shares_terms = record.terms == [term.definition() for term in covariance.terms]
    if given.secondary or record.own_mean or not (shares_terms or restore(record.terms)):
        raise InputError(
            "The fit that is given as `secondary` has a secondary, a mean or a covariance of its own, which "
            "cannot be saved with this model. Give its network instead."
        )
    if given.network.attrs["crs"] != network.attrs["crs"]:
        raise InputError(f"The `secondary` has another coordinate system. Read it with `crs={network.crs!r}`.")
    used = {*primary.setup.problem.trend.covariates, *covariance.similar}
    if lacking := sorted({*given.internal.trend.covariates, *given.similar} - used):
        raise InputError(f"The `secondary` uses {listing(lacking)}, and this model does not. Add that to it.")
    name = covariate_name(given.network, network)
    check_overlap(network, given.network, name)
    with warnings_about(name):
        return given if dropped_suspects(given.network) else settled(given, None, drop=True)
