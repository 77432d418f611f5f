"""Fitting each model on each split: in what order, where, and which models a budget has time for."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, Self

import pandas as pd
import xarray as xr

from airkrige.base.machine import within_memory
from airkrige.base.runtime.progress import LONG, as_duration, progress_bar
from airkrige.base.runtime.scheduler import DONE, FAILED, Result, Task, attempt, failure, run_tasks
from airkrige.base.threads import thread_count
from airkrige.evaluation.comparison.outputs import write_model
from airkrige.evaluation.comparison.plan import ComparisonPlan
from airkrige.evaluation.scoring.periods import period_table
from airkrige.evaluation.validation.predicting import DRAWS, Predicted, SplitFit, join, predict_split
from airkrige.evaluation.validation.schemes import Scheme, Split
from airkrige.evaluation.validation.secondary import split_secondary
from airkrige.inference.fit import Fit
from airkrige.inference.model import Model
from airkrige.inference.prediction.reuse import to_be_scored
from airkrige.inference.stack import with_period_coverage

# Below this many seconds of work in all, starting processes costs more than it saves.
_WORTH_PROCESSES = 12.0


@dataclass(frozen=True, eq=False)
class ModelRun:
    """One model, after all its splits have ended.

    `fit` and `suspects` are those of the first split. `held_out` predicts the `readings` that the scheme scores, and
    `in_sample` the scheme's in-sample readings; both are None after a `failure`. `problems` lists the convergence
    checks that failed in any split.
    """

    name: str
    readings: xr.Dataset
    splits: Sequence[SplitFit]
    fit: Fit | None
    suspects: pd.DataFrame | None
    held_out: Predicted | None
    in_sample: Predicted | None
    failure: str | None
    problems: list[str]
    warnings: list[str]

    @classmethod
    def of(cls, name: str, scheme: Scheme, results: Sequence[Result[SplitFit]]) -> Self:
        """Join the splits' results, and record in the fit how often its period intervals held."""
        splits = {number: result.value for number, result in enumerate(results) if result.value is not None}
        cause = next((result.cause for result in results if result.status != DONE), None)
        problems = [
            f"in fold {number}, {problem}" if number else problem
            for number, split in splits.items()
            for problem in split.fit.problems
        ]
        fit, suspects = (splits[0].fit, splits[0].suspects) if 0 in splits else (None, None)
        held_out = in_sample = None
        if cause is None and scheme.kind == "leave-one-out":
            held_out = splits[0].in_sample
        elif cause is None:
            held_out = join([split.test for split in splits.values() if split.test is not None], scheme.held_out)
            in_sample = splits[0].in_sample
        tables = [
            period_table(part.prediction, readings.value.values, part.period_means)
            for part, readings in ((held_out, scheme.held_out), (in_sample, scheme.network))
            if part is not None and part.period_means is not None
        ]
        if tables and len(covered := pd.concat(tables)["covered"]):
            fit = with_period_coverage(splits[0].fit, covered.mean(), len(covered))
        warnings = [message for result in results for message in result.warnings]
        fitted = list(splits.values())
        return cls(name, scheme.held_out, fitted, fit, suspects, held_out, in_sample, cause, problems, warnings)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the model's own folder inside `folder`, if it has a fit."""
        if self.fit is not None:
            write_model(folder, self.fit, self.held_out and self.held_out.prediction, self.readings, self.suspects)


def fit_split(
    model: Mapping[str, Any], sampling: Mapping[str, Any], split: Split, in_sample: xr.Dataset | None, kept: bool
) -> Result[SplitFit]:
    """Fit with these arguments of `Model` and of `fit`, and predict. If only predicting fails, the fit is returned."""
    held = None
    if model.get("secondary") is not None:
        fitted, held = split_secondary(model["secondary"], split)
        model = {**model, "secondary": fitted}
    with to_be_scored(DRAWS if in_sample is not None and split.lead is None else 0):
        fit = Model(network=split.train, **model).fit(**sampling)
        try:
            return Result(DONE, value=predict_split(fit, split, in_sample, kept, sampling["cores"], held))
        except Exception as error:
            return failure(error, SplitFit(fit))


def run_models(
    plan: ComparisonPlan,
    sampling: Mapping[str, Any],
    finished: Callable[[str, list[Result[SplitFit]]], None],
    *,
    executor: Any = None,
    cores: int | None = None,
    progress: bool = False,
    budget: float | None = None,
) -> dict[str, float]:
    """Fit each model on each split, and call `finished` with a model's results as soon as it has them all.

    A model starts only if its estimate is within what is left of the `budget`, in seconds on the clock. Return the
    estimates of the models that did not start.
    """
    cores, splits = thread_count(cores, float("inf")), plan.scheme.splits
    seconds = {name: cost.seconds for name, cost in plan.costs.items()}
    # At best an executor runs all the splits at once, and here a long fit spreads over every core.
    at_best = {
        name: each if executor is not None else each * len(splits) / (cores if each > LONG else 1)
        for name, each in seconds.items()
    }
    skipped = {name: each for name, each in at_best.items() if budget is not None and each > budget}
    seconds = {name: each for name, each in seconds.items() if name not in skipped}
    if not seconds:
        return skipped
    every_fit = [*seconds.values()] * len(splits)
    wanted = min(cores, len(every_fit)) if sum(every_fit) > _WORTH_PROCESSES else 1
    workers = within_memory(wanted, max(plan.costs[name].memory for name in seconds))
    here = executor is None and workers == 1
    threads = cores // workers if executor is None else 1
    with progress_bar("Comparison", progress) as bar:
        for name, reason in plan.refusals.items():
            bar.say(f"Model {name} is refused. {reason}")
        for name, needed in skipped.items():
            bar.say(f"Model {name} is skipped. {why_skipped(needed, budget or 0)}")
        for name, each in seconds.items():
            # A fit announces itself only when it starts, and only in this process.
            if each > LONG and not (here and len(every_fit) == 1):
                bar.say(f"Model {name} needs about {as_duration(each)} on one core for each fit.")
    for name, reason in plan.refusals.items():
        finished(name, [Result(FAILED, reason)])
    in_sample, started = plan.scheme.in_sample(stacking=len(plan.costs) > 1), time.monotonic()
    results: dict[str, dict[int, Result[SplitFit]]] = {}

    def start(name: str, number: int) -> Callable[[], Result[SplitFit]] | None:
        # A fit in this process draws its own bar.
        settings = {**sampling, "cores": threads, "progress": progress and here}
        if budget is not None:
            left = budget - (time.monotonic() - started)
            needed = seconds[name] * (1 if executor else math.ceil(len(splits) / workers))
            needed /= threads if seconds[name] > LONG else 1
            if name in skipped or (results and name not in results and needed > left):
                skipped[name] = needed
                return None
            settings["budget"] = max(left, seconds[name])
        results.setdefault(name, {})
        kept = number == 0
        return partial(fit_split, plan.models[name], settings, splits[number], in_sample if kept else None, kept)

    def end(key: tuple[str, int], result: Result[SplitFit]) -> None:
        name, number = key
        results[name][number] = result
        if len(results[name]) == len(splits):
            finished(name, [results[name][number] for number in range(len(splits))])

    tasks = [
        Task((name, number), attempt, partial(start, name, number), plan.costs[name].memory)
        for name in _order(seconds, cheapest_first=here or budget is not None)
        for number in range(len(splits))
    ]
    with progress_bar("Comparison", progress and not here) as bar:
        run_tasks(tasks, end, bar, executor=executor, processes=0 if here else workers, backlog=budget is None)
    return skipped


def _order(seconds: Mapping[str, float], cheapest_first: bool) -> list[str]:
    """Put the longest first, so that workers finish together. The quickest follow it, so that Ctrl-C keeps them."""
    rising = sorted(seconds, key=seconds.__getitem__)
    if cheapest_first:
        return rising
    quick = sum(spent <= sum(seconds.values()) / 8 for spent in accumulate(seconds[name] for name in rising))
    longest, *rest = reversed(rising[quick:])
    return [longest, *rising[:quick], *rest]


def why_skipped(needed: float, budget: float) -> str:
    """Say why a model that needs these seconds was not started."""
    left = "the budget is" if needed > budget else "too little was left of the budget of"
    return f"It would take about {as_duration(max(needed, 1))}, and {left} {as_duration(budget)}."
