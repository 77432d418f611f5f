"""`compare`: fit several models, score them on readings that they have not seen, and say which to use."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import xarray as xr

from airkrige.base.checking import checked
from airkrige.base.errors import ConvergenceWarning, FitError, OverBudget, warn
from airkrige.base.runtime.scheduler import Result
from airkrige.data.formats.staging import file_set
from airkrige.data.transforms import LEARNT, check_transform
from airkrige.evaluation.comparison import outputs, summary
from airkrige.evaluation.comparison.plan import DEFAULT_MODELS, Models, plan_comparison
from airkrige.evaluation.comparison.running import ModelRun, run_models, why_skipped
from airkrige.evaluation.comparison.verdict import Verdict, judge
from airkrige.evaluation.scoring.fairmode import Uncertainty, parse_uncertainty
from airkrige.evaluation.scoring.scores import ScoreScale
from airkrige.evaluation.validation.predicting import SplitFit
from airkrige.inference.model import sampling_options
from airkrige.inference.sampling.limits import parse_budget
from airkrige.law.catalogue import get_rule
from airkrige.law.rules import Rule


class Comparison(Verdict):
    """The result of `compare`.

    Attributes
    ----------
    advice : str
        Which model to use, and why.
    recommended, recommended_period : str or None
        The models for daily values and for period figures. None if no model converged, and for period figures also
        if every model's intervals clearly fail or its errors are far too large, or if forecasts were scored.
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
    internal
        For airkrige's own modules. It may change in any release.
    """

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False, command: str | None = None) -> None:
        """Write the tables, a folder for each model and `report.html`.

        Parameters
        ----------
        folder
            Where to write. It is made if need be.
        overwrite
            Replace the files of an earlier run. They stay whole unless every new file can be written.
        command
            What the report gives as the way to repeat it. By default it lists the settings.
        """
        names = [*self.internal.runs, *self.skipped]
        with file_set(folder, outputs.comparison_files(folder, names), overwrite=overwrite) as files:
            for run in self.internal.runs.values():
                run.save(files.stage)
            write_verdict(self, files.stage, command)
        outputs.warn_of_other_fits(folder, names)

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)


def write_verdict(verdict: Verdict, folder: str | os.PathLike[str], command: str | None) -> None:
    """Write all but the models' own folders. The report goes last, so that a figure that fails costs no table."""
    if verdict.stack is not None:
        outputs.write_model(folder, verdict.stack, verdict.predictions[verdict.stack.name], verdict.held_out)
    tables = {name: getattr(verdict, name) for name in outputs.TABLES}
    for name in ("failures", "skipped"):
        tables[name] = pd.DataFrame(tables[name].items(), columns=["model", "cause"]) if tables[name] else None
    outputs.write_tables({Path(folder) / f"{name}.csv": table for name, table in tables.items()})
    # Imported only here, since the files of a single fit need no Matplotlib.
    from airkrige.evaluation.report.page import write_report

    write_report(verdict, Path(folder) / outputs.REPORT, command)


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
    suspects: Literal["keep", "drop"] | None = None,
    priors: str | Mapping[str, Any] = "default",
    solver: str = "auto",
    secondary: Any = None,
    baseline: str | None = None,
    sampler: str = "auto",
    draws: int | None = None,
    min_ess: float = 400,
    seed: int | None = None,
    budget: float | str | None = None,
    scale: ScoreScale = "concentration",
    limit: float | None = None,
    rule: Rule | str | os.PathLike[str] | None = None,
    fairmode: str | Sequence[float] | Uncertainty | None = None,
    executor: Any = None,
    cores: int | None = None,
    progress: bool = True,
    on_finish: Callable[[ModelRun], object] | None = None,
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
    trend, transform, similar, suspects, priors, solver
        As for `Model`. With no `transform`, each model has its own: E learns its power, and the rest take the log.
    secondary
        A second pollutant, as for `Model`. Each model is then compared with itself given that, as "E+PM10".
    baseline
        A covariate to score as it stands, such as a chemistry model's concentration.
    sampler, draws, min_ess, seed
        As for `Model.fit`.
    budget
        The time to spend on fitting, as seconds or as text such as "10m". The cheapest models run first, and those
        that there is no time for are listed in `skipped`.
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
        Show a progress bar, and the estimated time of each long fit.
    on_finish
        Called with each model as soon as it is fitted and scored. The model has a `name` and a `fit`.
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
    checked("scale", scale, ScoreScale)
    uncertainty, seconds = parse_uncertainty(fairmode), parse_budget(budget)
    sampling = sampling_options(sampler, seed, draws, min_ess)
    rule = None if rule is None else get_rule(rule)
    modelling = {"trend": trend, "transform": transform, "similar": similar, "suspects": suspects, "priors": priors}
    modelling |= {"solver": solver, "secondary": secondary}
    splitting = {"validation": validation, "holdout": holdout, "folds": folds, "spatial_folds": spatial_folds}
    scoring = {"forecast": forecast, "lead": lead, "limit": limit, "rule": rule, "baseline": baseline}
    plan = plan_comparison(network, models, {**sampling, **modelling, **splitting, **scoring})
    common = _common_transform(transform, [each["transform"] for each in plan.models.values()])
    ended: dict[str, ModelRun] = {}

    def finished(name: str, results: list[Result[SplitFit]]) -> None:
        run = ended[name] = ModelRun.of(name, plan.scheme, results)
        if on_finish is not None and run.fit is not None:
            on_finish(run)

    unrun = run_models(plan, sampling, finished, executor=executor, cores=cores, progress=progress, budget=seconds)
    skipped = {name: why_skipped(unrun[name], seconds or 0) for name in plan.models if name in unrun}
    if len(skipped) == len(plan.costs):
        cheapest = min(unrun, key=unrun.__getitem__)
        opening = "No model fits the budget, not even" if len(skipped) > 1 else "The budget is too small for model"
        raise OverBudget(f"{opening} {cheapest}. {skipped[cheapest]} Give a larger `budget`.")
    runs = {name: ended[name] for name in plan.models if name in ended}
    for message in dict.fromkeys(message for run in runs.values() for message in run.warnings):
        warn(message)
    if all(run.failure for run in runs.values()):
        opening = "Every model failed." if len(runs) > 1 else "The model failed."
        raise FitError(" ".join([opening, *(f"{name}: {run.failure}" for name, run in runs.items())]))
    verdict = judge(
        plan.scheme,
        runs,
        transform=common,
        trend=trend,
        scale=scale,
        uncertainty=uncertainty,
        seed=sampling["seed"],
        limit=plan.limit,
        estimates={name: cost.seconds for name, cost in plan.costs.items()},
        skipped=skipped,
        rule_notes=[] if rule is None else rule.for_network(network).notes(),
        baseline=baseline,
    )
    for name, problems in verdict.problems.items():
        warn(f"Model {name} has not converged: {'; '.join(problems)}.", ConvergenceWarning)
    return Comparison(**vars(verdict))


def _common_transform(given: str | float | None, each: Iterable[str | float | None]) -> str:
    """Return the models' transform if all have the same fixed one, or else the one given, or else the log."""
    shared, *own = (check_transform("log" if one is None else one) for one in (given, *each))
    common = own[0] if len(set(own)) == 1 else shared
    return "log" if common == LEARNT else common
