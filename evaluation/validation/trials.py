"""One model on one split: the unit of work that a comparison sends to a worker."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import xarray as xr

from airkrige.base.errors import DataWarning, FitError, InputError, collect_warnings, warn
from airkrige.evaluation.validation import predicting
from airkrige.evaluation.validation.held_out import Predicted
from airkrige.evaluation.validation.schemes import Split
from airkrige.inference.fit import Fit
from airkrige.inference.model import Model


@dataclass(frozen=True)
class Trial:
    """`model` and `sampling` are the arguments of `Model` and of `fit`.

    `in_sample` holds readings of the split's training set that are to be predicted as if they were held out.
    `kept` says that this fit is the one that the user gets.
    """

    model: Mapping[str, Any]
    sampling: Mapping[str, Any]
    split: Split
    in_sample: xr.Dataset | None = None
    kept: bool = True


@dataclass
class Outcome:
    """What a trial finished: its predictions of the split's `test` and of `in_sample`, or its `failure`."""

    fit: Fit | None = None
    test: Predicted | None = None
    in_sample: Predicted | None = None
    suspects: pd.DataFrame | None = None
    predict_seconds: float = 0.0
    failure: str | None = None
    warnings: list[str] = field(default_factory=list)


def run_trial(trial: Trial) -> Outcome:
    """Fit and predict. A failure is returned with whatever was finished, so that it stops no other model."""
    outcome = Outcome()
    with collect_warnings() as caught:
        try:
            outcome.fit = Model(network=trial.split.train, **trial.model).fit(**trial.sampling)
            predict(outcome.fit, trial, outcome)
        except Exception as error:
            outcome.failure = describe_failure(error)
    outcome.warnings = [str(warning) for warning in caught if isinstance(warning, DataWarning)]
    return outcome


def describe_failure(error: BaseException) -> str:
    """Return an error as one message, with its type unless it is one that we wrote for users."""
    return str(error) if isinstance(error, InputError | FitError) else f"{type(error).__name__}: {error}"


def predict(fit: Fit, trial: Trial, outcome: Outcome) -> None:
    """Put into `outcome` what the trial asks of the fit."""
    split, cores, started = trial.split, trial.sampling.get("cores"), time.perf_counter()
    if split.test is not None:
        if split.lead is None:
            outcome.test = predicting.at_sites(fit, split.test, cores, fit.seed)
        else:
            outcome.test = predicting.ahead(fit, split.test, split.lead, cores)
    if trial.in_sample is not None:
        try:
            if split.lead is None:
                outcome.in_sample = predicting.left_out(fit, trial.in_sample, cores, fit.seed)
            else:
                outcome.in_sample = predicting.ahead(fit, trial.in_sample, split.lead, cores)
        except InputError as error:
            if split.test is None:
                raise
            warn(f"Only the held-out readings are scored, and there is no stack. {error}")
    outcome.predict_seconds = time.perf_counter() - started
    if trial.kept:
        try:
            outcome.suspects = fit.suspects()
        except InputError as error:
            warn(f"Model {fit.name} has no list of suspect readings. {error}")
