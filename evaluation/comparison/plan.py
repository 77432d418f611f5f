"""What a comparison will fit, and what each fit will cost."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from airkrige.base.errors import InputError, collect_warnings
from airkrige.evaluation.comparison.secondary import with_secondary
from airkrige.evaluation.scoring.periods import choose_limit
from airkrige.evaluation.validation.baselines import BASELINES, check_baseline
from airkrige.evaluation.validation.schemes import FEWEST_TO_LEAVE_OUT, Scheme, make_scheme, stations_with_readings
from airkrige.evaluation.validation.stacking import STACK
from airkrige.inference.model import Model
from airkrige.inference.prediction.leave_out import leave_out_memory
from airkrige.models.catalogue import PAPER_MODELS, canonical_name
from airkrige.models.ops.solver import Cost

DEFAULT_MODELS = (*PAPER_MODELS, "D", "E")
Models = str | Sequence[str] | Mapping[str, Any]

_MODEL_KEYWORDS = ("trend", "transform", "similar", "suspects", "priors", "solver")
_SCHEME_KEYWORDS = ("validation", "holdout", "folds", "spatial_folds", "forecast", "lead", "seed")


@dataclass(frozen=True)
class ComparisonPlan:
    """`models` holds the arguments of `Model` by name.

    A model is either in `costs`, with the time of one fit and the memory to fit and score it, or in `refusals`, with
    the reason why it cannot be fitted.
    """

    scheme: Scheme
    limit: float | None
    models: Mapping[str, Mapping[str, Any]]
    costs: Mapping[str, Cost]
    refusals: Mapping[str, str]

    @property
    def cost(self) -> Cost:
        """The time of all the fits on one core, and the peak memory."""
        seconds, memory = zip(*self.costs.values(), strict=True)
        return Cost(len(self.scheme.splits) * sum(seconds), max(memory))


def plan_comparison(network: xr.Dataset, models: Models, keywords: Mapping[str, Any]) -> ComparisonPlan:
    """Check the `keywords` of `compare`, and estimate each model. If every model is refused, raise the first reason."""
    scheme = make_scheme(network, **{key: keywords[key] for key in _SCHEME_KEYWORDS if key in keywords})
    limit = choose_limit(scheme.network, keywords.get("limit"), keywords.get("rule"))
    arguments = model_arguments(models, {key: keywords[key] for key in _MODEL_KEYWORDS if key in keywords})
    arguments = with_secondary(arguments, keywords.get("secondary"), network, scheme)
    if (baseline := keywords.get("baseline")) is not None:
        check_baseline(scheme.network, baseline, [STACK, *arguments])
    too_few = stations_with_readings(scheme.network) < FEWEST_TO_LEAVE_OUT
    if scheme.kind == "leave-one-out" and too_few and len(arguments) > 1:
        raise InputError("Leaving stations out needs at least 3 with readings. Give `validation` or `forecast`.")
    costs, refusals = {}, {}
    for name, given in arguments.items():
        try:
            costs[name] = _split_cost(scheme, given, keywords.get("sampler", "auto"))
        except InputError as error:
            refusals[name] = str(error)
    if not costs:
        raise InputError(next(iter(refusals.values())))
    return ComparisonPlan(scheme, limit, arguments, costs, refusals)


def one_model_alone(name: str, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords of `compare` that fit one named model: with any secondary, and not also without it."""
    return {
        **keywords,
        "secondary": None,
        "models": {name: {"covariance": name, "secondary": keywords.get("secondary")}},
    }


def _split_cost(scheme: Scheme, arguments: Mapping[str, Any], sampler: str) -> Cost:
    """Add the memory for leaving out stations to the fit's estimate. Other predictions need too little to count."""
    with collect_warnings():  # The fit will give them again.
        model = Model(network=scheme.network, **arguments)
        cost = model.estimate(sampler)
        if scheme.in_sample(stacking=False) is None:
            return cost
        problems = [each.internal.problem for each in (model, model.secondary) if isinstance(each, Model)]
        return Cost(cost.seconds, cost.memory + max(leave_out_memory(problem) for problem in problems))


def model_arguments(models: Models, shared: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the arguments of `Model` for each model, by its name."""
    if not isinstance(models, Mapping):
        texts = [models] if isinstance(models, str) else list(models)
        if not all(isinstance(text, str) for text in texts):
            raise InputError("Give models of your own a name each, as in models={'C': 'C', 'mine': covariance}.")
        models = {name: name for text in texts for name in map(canonical_name, filter(None, text.split(",")))}
    if not models:
        raise InputError(f"There are no models to compare. Choose among {', '.join(DEFAULT_MODELS)}.")
    if taken := {STACK, *BASELINES} & set(models):
        raise InputError(f"The name {taken.pop()!r} is taken by a row of the table. Give the model another.")
    return {
        name: {**shared, **(given if isinstance(given, Mapping) else {"covariance": given}), "name": name}
        for name, given in models.items()
    }
