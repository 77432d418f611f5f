"""Running a comparison's trials: in what order, where, and which of them a budget has room for."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

from airkrige.base.machine import within_memory
from airkrige.base.threads import thread_count
from airkrige.evaluation.validation.trials import Outcome, Trial, describe_failure, run_trial
from airkrige.inference.runtime.progress import progress_bar
from airkrige.inference.runtime.resources import LONG, START_UP, as_duration
from airkrige.inference.runtime.scheduler import Task, schedule
from airkrige.models.ops.solver import Cost

# Below this many seconds of work in all, starting processes costs more than it saves.
_WORTH_PROCESSES = 12.0
# From this many seconds up, an estimate mentions the budget.
_WORTH_A_BUDGET = 120.0


def run_trials(
    trials: Mapping[str, Sequence[Trial]],
    costs: Mapping[str, Cost],
    finished: Callable[[str, list[Outcome]], None],
    *,
    executor: Any = None,
    cores: int | None = None,
    progress: bool = False,
    budget: float | None = None,
) -> dict[str, float]:
    """Run each model's trials, and call `finished` as soon as the last of them ends. `costs` are those of one trial.

    A model starts only if its estimate is within what is left of the `budget`, in seconds on the clock. Return the
    estimates of those that did not.
    """
    cores, (each, *_) = thread_count(cores, float("inf")), map(len, trials.values())
    # A model's trials run side by side, and a long fit spreads its likelihoods over the cores that it has.
    at_best = {name: costs[name].seconds * each / (cores if costs[name].seconds > LONG else 1) for name in trials}
    if executor is not None:
        at_best = {name: costs[name].seconds for name in trials}
    skipped = {name: seconds for name, seconds in at_best.items() if budget is not None and seconds > budget}
    seconds = {name: costs[name].seconds for name in trials if name not in skipped}
    if not seconds:
        return skipped
    count, total = each * len(seconds), each * sum(seconds.values())
    wanted = min(cores, count) if total > _WORTH_PROCESSES else 1
    workers = within_memory(wanted, max(costs[name].memory for name in seconds))
    here, threads = executor is None and workers == 1, cores // workers if executor is None else 1
    with progress_bar("Comparison", progress) as bar:
        if text := _announcement(count, total, max(seconds.values()), None if executor else workers, budget):
            bar.say(text)
    started = time.monotonic()
    outcomes: dict[str, dict[int, Outcome]] = {}

    def take_turn(name: str, number: int) -> Trial | None:
        # A fit in this process draws its own bar.
        sampling: dict[str, Any] = {"cores": threads, "progress": progress and here}
        if budget is not None:
            left = budget - (time.monotonic() - started)
            needed = seconds[name] * (1 if executor else math.ceil(each / workers))
            needed /= threads if seconds[name] > LONG else 1
            if name in skipped or (outcomes and name not in outcomes and needed > left):
                skipped[name] = needed
                return None
            sampling["budget"] = max(left, seconds[name])
        outcomes.setdefault(name, {})
        trial = trials[name][number]
        return replace(trial, sampling={**trial.sampling, **sampling})

    tasks = [
        Task((name, number), run_trial, partial(take_turn, name, number), costs[name].memory)
        for name in _order(seconds, cheapest_first=here or budget is not None)
        for number in range(each)
    ]
    with (
        progress_bar("Comparison", progress and not here) as bar,
        schedule(tasks, executor=executor, processes=0 if here else workers, backlog=budget is None) as ended,
    ):
        bar.stage("fitting", count)
        for (name, number), outcome in ended:
            done = outcomes[name]
            done[number] = outcome if isinstance(outcome, Outcome) else Outcome(failure=describe_failure(outcome))
            bar.advance()
            if len(done) == each:
                finished(name, [done[number] for number in range(each)])
    return skipped


def _order(seconds: Mapping[str, float], cheapest_first: bool) -> list[str]:
    """Workers finish together if the longest go first. Only the quickest jump that queue, so that Ctrl-C keeps them."""
    rising = sorted(seconds, key=seconds.__getitem__)
    if cheapest_first:
        return rising
    quick = sum(spent <= sum(seconds.values()) / 8 for spent in accumulate(seconds[name] for name in rising))
    longest, *rest = reversed(rising[quick:])
    return [longest, *rising[:quick], *rest]


def _announcement(count: int, total: float, longest: float, workers: int | None, budget: float | None) -> str:
    """Say how long the fits will take. `workers` is None for a given executor."""
    seconds, where, whose = total, "", " of the workers' time" * (workers is None)
    if workers is not None and workers > 1:
        seconds, where = max(total / workers, longest) + START_UP, f" on {workers} processes"
    elif total <= (LONG if count > 1 else _WORTH_A_BUDGET):  # A single fit announces itself.
        return ""
    fits = f"{count} fits{where}" if count > 1 else "Fitting and scoring"
    estimate = f"{fits} will take about {as_duration(seconds)}{whose}."
    if budget is not None:
        return f"{estimate} The cheapest go first, within the budget of {as_duration(budget)}."
    return estimate + " To limit that, give a budget, as in --budget 10m." * bool(seconds >= _WORTH_A_BUDGET)
