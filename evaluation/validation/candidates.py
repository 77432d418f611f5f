"""The models of a comparison: the arguments of each, and what each will cost."""

from collections.abc import Mapping, Sequence
from typing import Any

from airkrige.base.errors import InputError, collect_warnings
from airkrige.evaluation.validation.baselines import BASELINES
from airkrige.evaluation.validation.schemes import Scheme
from airkrige.evaluation.validation.stacking import STACK
from airkrige.inference.model import Model
from airkrige.inference.prediction.leave_out import leave_out_cost
from airkrige.models.catalogue import PAPER_MODELS, canonical_name
from airkrige.models.ops.solver import Cost

DEFAULT_MODELS = (*PAPER_MODELS, "D", "E")
Models = str | Sequence[str] | Mapping[str, Any]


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


def estimate_costs(
    scheme: Scheme, arguments: Mapping[str, Mapping[str, Any]], sampler: str = "auto"
) -> tuple[dict[str, Cost], dict[str, str]]:
    """Return the cost of one trial of each model, and why any is refused. If all are, raise the first reason.

    Beside the fit, only leaving out stations takes a time worth counting.
    """
    costs, refusals = {}, {}
    leaves_out = scheme.in_sample(stacking=False) is not None
    for name, given in arguments.items():
        try:
            with collect_warnings():  # The fit itself gives them.
                model = Model(network=scheme.network, **given)
                fit, more = (
                    model.estimate(sampler),
                    leave_out_cost(model.internal.problem) if leaves_out else Cost(0.0, 0.0),
                )
            costs[name] = Cost(fit.seconds + more.seconds, fit.memory + more.memory)
        except InputError as error:
            refusals[name] = str(error)
    if not costs:
        raise InputError(next(iter(refusals.values())))
    return costs, refusals
