"""`compare`: fit several models, score them on readings that they have not seen, and say which to use."""

import os
import secrets
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import xarray as xr

from airkrige.base.errors import ConvergenceWarning, FitError, InputError, OverBudget, warn
from airkrige.data.formats.atomic import check_outputs
from airkrige.data.transforms import LEARNT, check_transform
from airkrige.evaluation.comparison import outputs, summary
from airkrige.evaluation.comparison.finished import Finished
from airkrige.evaluation.comparison.verdict import Verdict
from airkrige.evaluation.scoring.fairmode import Uncertainty, parse_uncertainty
from airkrige.evaluation.scoring.periods import choose_limit
from airkrige.evaluation.scoring.scores import Scale, check_scale
from airkrige.evaluation.validation.candidates import DEFAULT_MODELS, Models, estimate_costs, model_arguments
from airkrige.evaluation.validation.dispatch import run_trials
from airkrige.evaluation.validation.schemes import FEWEST_TO_LEAVE_OUT, make_scheme, stations_with_readings
from airkrige.evaluation.validation.trials import Outcome, Trial
from airkrige.inference.maps.rules import Rule, get_rule
from airkrige.inference.model import check_sampling
from airkrige.inference.runtime.resources import as_duration
from airkrige.inference.sampling.limits import parse_budget


class Comparison(Verdict):
    """The result of `compare`.

    Attributes
    ----------
    advice : str
        Which model to use, and why.
    recommended, recommended_period : str or None
        The models for daily values and for period figures. None if no model converged, and for period figures also
        if every model's intervals clearly fail, or if forecasts were scored.
    criteria : pandas.DataFrame
        A row for each model, the stack and the baselines: size, time, convergence, pooled scores and stars.
    scores, periods : pandas.DataFrame
        A row for each of those and each station: its daily scores, and its figures over the period.
    left_out_scores : pandas.DataFrame or None
        Beside validation stations, the scores of the fitted stations left out in turn.
    differences : pandas.DataFrame
        For each pair, the difference in CRPS, RMSE and log score, with a 95% interval.
    suspects : pandas.DataFrame or None
        The fitted readings that the advised model finds implausible.
    fits, stack
        Each model's `Fit` by name, and their `Stack`; None if fewer than two models converged.
    predictions, pointwise : dict
        By name, the prediction of the held-out readings, and each reading's scores and PIT.
    failures, problems, skipped : dict
        By name, why a model gave no result, which convergence checks it failed, and why the budget left it out.
    network, held_out, method, notes, limit, seed
        What was fitted and what was scored, a sentence on how, further remarks, the limit behind `days_above_rmse`,
        and the seed of the fits.
    """

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False, command: str | None = None) -> None:
        """Write the tables, a folder for each model and `report.html`.

        Parameters
        ----------
        folder
            Where to write. It is made if need be.
        overwrite
            Replace the files of an earlier run.
        command
            What the report gives as the way to repeat it. By default it lists the settings.
        """
        check_outputs(outputs.comparison_files(folder, [*self._finished, *self.skipped]), overwrite)
        outputs.clear_comparison(folder, self._finished)
        for each in self._finished.values():
            each.save(folder)
        self._save_verdict(folder, command)

    def _save_verdict(self, folder: str | os.PathLike[str], command: str | None) -> None:
        """Write all but the models' folders, the report last: if a figure cannot be drawn, the rest is safe."""
        outputs.clear_comparison(folder, [name for name in (*self.failures, *self.skipped) if name not in self.fits])
        if self.stack is not None:
            outputs.write_model(folder, self.stack, self.predictions[self.stack.name], self.held_out)
        tables = {name: getattr(self, name) for name in outputs.TABLES}
        for name in ("failures", "skipped"):
            tables[name] = pd.DataFrame(tables[name].items(), columns=["model", "cause"]) if tables[name] else None
        outputs.write_tables(folder, tables)
        # Only here, since a single fit's files need no Matplotlib.
        from airkrige.evaluation.report.page import write_report

        write_report(self, Path(folder) / outputs.REPORT, command)

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)


def compare(
    network: xr.Dataset,
    *,
    models: Models = DEFAULT_MODELS,
    validation: Any = None,
    holdout: Iterable[str] | str | None = None,
    folds: int | None = None,
    spatial_folds: bool = False,
    forecast: int | None = None,
    lead: int = 1,
    trend: str | None = None,
    transform: str | float | None = None,
    similar: str | Sequence[str] | None = None,
    suspects: Literal["keep", "drop"] = "keep",
    priors: str | Mapping[str, Any] = "default",
    sampler: str = "auto",
    draws: int | None = None,
    min_ess: float = 400,
    seed: int | None = None,
    budget: float | str | None = None,
    scale: Scale = "concentration",
    limit: float | None = None,
    rule: Rule | str | os.PathLike[str] | None = None,
    fairmode: str | Sequence[float] | Uncertainty | None = None,
    executor: Any = None,
    cores: int | None = None,
    progress: bool = True,
    on_finish: Callable[[Finished], object] | None = None,
) -> Comparison:
    """Fit each model and compare their predictions of held-out readings.

    Give one of `validation`, `holdout`, `folds` and `forecast`. With none, each station is left out in turn, reusing
    one fit. A model that fails or does not converge is reported, and stops no other.

    Parameters
    ----------
    network
        The readings, from `read_network`.
    models
        Names; or a mapping from your own names to covariances, or to arguments of `Model` such as
        `{"covariance": "C", "trend": "altitude"}`.
    validation
        Stations to score at: a file, DataFrame or Dataset, as for `read_sites`.
    holdout
        IDs of the network's stations to leave out of the fit and score at.
    folds, spatial_folds
        Cross-validate over this many groups of stations: random ones, or compact blocks.
    forecast, lead
        Score forecasts of the last `forecast` steps, each made `lead` steps ahead.
    trend, transform, similar, suspects, priors
        As for `Model`. With no `transform`, each model has its own: E learns its power, and the rest take the log.
    sampler, draws, min_ess, seed
        As for `Model.fit`.
    budget
        The time to spend on fitting, as seconds or as text such as "10m". The cheapest models run first, and those
        that will not fit are listed in `skipped`.
    scale
        Score daily values on the "concentration" or the "transformed" scale. Models that differ in transform are
        all scored on that of `transform`, or else on the log.
    limit, rule
        The concentration above which days are counted, or a rule such as "eu-pm10" that has one. By default, the
        90th percentile of the readings.
    fairmode
        A pollutant's name, or (Ur, RV, α), for FAIRMODE's indicator. By default it follows the value's name.
    executor
        A `concurrent.futures.Executor` or a Dask `Client` to fit on. By default, processes on this machine.
    cores
        The most cores of this machine to use.
    progress
        Show a progress bar, and the estimated time of a long comparison.
    on_finish
        Called with each model as soon as it is fitted and scored. That has a `name` and a `fit`, and
        `lambda model: model.save("results")` writes its folder, so that an interrupted run keeps it.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import airkrige as ak
    >>> network = ak.load_dataset("lombardy")[0].isel(time=slice(20), station=slice(10))
    >>> comparison = ak.compare(network, models="A1", trend="1", min_ess=100, seed=1, progress=False)
    >>> comparison.recommended, list(comparison.criteria.index)
    ('A1', ['A1', 'trend', 'idw'])
    """
    check_scale(scale)
    uncertainty, seconds = parse_uncertainty(fairmode), parse_budget(budget)
    seed = secrets.randbelow(2**31) if seed is None else seed
    check_sampling(sampler, seed, draws, min_ess)
    ways: dict[str, Any] = {"folds": folds, "spatial_folds": spatial_folds, "forecast": forecast, "lead": lead}
    scheme = make_scheme(network, validation=validation, holdout=holdout, seed=seed, **ways)
    rule = None if rule is None else get_rule(rule)
    limit = choose_limit(scheme.network, limit, rule)
    shared = {"trend": trend, "transform": transform, "similar": similar, "suspects": suspects, "priors": priors}
    arguments = model_arguments(models, shared)
    too_few = stations_with_readings(scheme.network) < FEWEST_TO_LEAVE_OUT
    if scheme.kind == "leave-one-out" and too_few and len(arguments) > 1:
        raise InputError("Leaving stations out needs at least 3 with readings. Give validation stations, or forecast.")
    common = _common_transform(transform, [each["transform"] for each in arguments.values()])
    costs, refusals = estimate_costs(scheme, arguments, sampler)
    sampling = {"sampler": sampler, "draws": draws, "min_ess": min_ess, "seed": seed}
    (first, *more), in_sample = scheme.splits, scheme.in_sample(stacking=len(costs) > 1)
    trials = {
        name: [Trial(given, sampling, first, in_sample), *(Trial(given, sampling, split, kept=False) for split in more)]
        for name, given in arguments.items()
        if name in costs
    }
    ended = {name: [Outcome(failure=why)] for name, why in refusals.items()}

    def finished(name: str, outcomes: list[Outcome]) -> None:
        ended[name] = outcomes
        if on_finish is not None and outcomes[0].fit is not None:
            on_finish(Finished(name, scheme, outcomes))

    unrun = run_trials(trials, costs, finished, executor=executor, cores=cores, progress=progress, budget=seconds)
    skipped = {name: _no_room(unrun[name], seconds or 0) for name in arguments if name in unrun}
    if len(skipped) == len(trials):
        cheapest = min(unrun, key=unrun.__getitem__)
        opening = "No model fits the budget, not even" if len(trials) > 1 else "The budget is too small for model"
        raise OverBudget(f"{opening} {cheapest}. {skipped[cheapest]} Give a larger one.")
    outcomes = {name: ended[name] for name in arguments if name in ended}
    _report_troubles(outcomes)
    comparison = Comparison(
        scheme,
        outcomes,
        transform=common,
        trend=trend,
        scale=scale,
        uncertainty=uncertainty,
        seed=seed,
        limit=limit,
        estimates={name: cost.seconds for name, cost in costs.items()},
        skipped=skipped,
    )
    comparison.notes += [] if rule is None else rule.notes()
    for name, problems in comparison.problems.items():
        warn(f"Model {name} has not converged: {'; '.join(problems)}.", ConvergenceWarning)
    return comparison


def _common_transform(given: str | float | None, each: Iterable[str | float | None]) -> str:
    """Return the models' transform if all have the same fixed one, or else the one given, or else the log."""
    shared, *own = (check_transform("log" if one is None else one) for one in (given, *each))
    common = own[0] if len(set(own)) == 1 else shared
    return "log" if common == LEARNT else common


def _no_room(needed: float, budget: float) -> str:
    left = "the budget is" if needed > budget else "too little was left of the budget of"
    return f"It would take about {as_duration(max(needed, 1))}, and {left} {as_duration(budget)}."


def _report_troubles(outcomes: Mapping[str, Sequence[Outcome]]) -> None:
    """Pass on the workers' warnings, and give up if every model failed."""
    for message in dict.fromkeys(text for each in outcomes.values() for outcome in each for text in outcome.warnings):
        warn(message)
    causes = {name: next((one.failure for one in each if one.failure), None) for name, each in outcomes.items()}
    if all(causes.values()):
        lead = "Every model failed." if len(causes) > 1 else "The model failed."
        raise FitError(" ".join([lead, *(f"{name}: {why}" for name, why in causes.items())]))
