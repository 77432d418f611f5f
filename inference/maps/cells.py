"""The figures of some cells, from an engine's exact mixtures and its draws."""

import math

import numpy as np
import xarray as xr

from airkrige.base.threads import Mapper, thread_count, thread_map
from airkrige.inference.maps.plan import Plan
from airkrige.inference.prediction.distribution import LEVEL, Distribution
from airkrige.inference.prediction.predictor import Engine
from airkrige.models.ops.arrays import pieces

DAILY = ("mean", "median", "lower", "upper", "prob_exceed")


def exact_figures(engine: Engine, cores: int | None, sites: xr.Dataset, plan: Plan) -> dict[str, np.ndarray]:
    """Return the figures that need no draws: the daily ones as (time, cell), and their sums as (period, cell)."""
    whole = engine.distribution(sites, plan.noise)
    with thread_map(thread_count(cores, np.inf)) as mapper:
        daily = _joined(mapper(lambda part: _daily(part, plan), [whole[at] for at in pieces(sites.sizes["time"], 16)]))
    found = dict(daily) if plan.daily else {}
    if plan.periods:
        found["period_mean"] = np.stack([daily["mean"][period.steps].mean(0) for period in plan.periods])
        if plan.limit is not None:
            found["days_above"] = np.stack([daily["prob_exceed"][period.steps].sum(0) for period in plan.periods])
    return found


def drawn_figures(engine: Engine, cores: int | None, sites: xr.Dataset, plan: Plan) -> dict[str, np.ndarray]:
    """Return the other figures of each period, as (period, cell).

    Every cell uses the same random numbers. Its figures therefore do not depend on which cells it is computed with,
    and the error of simulation leaves neither speckle nor seams in a map.
    """
    draws = engine.draw(sites, plan.draws, np.random.default_rng(plan.seed), "common", plan.noise)
    with thread_map(thread_count(cores, np.inf)) as mapper:
        found = [_period(draws[:, period.steps], plan, mapper) for period in plan.periods]
    return {name: np.stack([each[name] for each in found]) for name in found[0]}


def interval(draws: np.ndarray) -> np.ndarray:
    """Return the ends of the 95% interval along axis 0, placed so that one more draw falls inside that often."""
    return np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0, method="weibull")


def _joined(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _daily(distribution: Distribution, plan: Plan) -> dict[str, np.ndarray]:
    found = distribution.summary() if plan.daily else {"mean": distribution.mean}
    if plan.threshold is not None:
        found["prob_exceed"] = 1 - distribution.cdf(plan.threshold)
    return {name: values for name, values in found.items() if name in DAILY}


def statistics(draws: np.ndarray, plan: Plan) -> dict[str, np.ndarray]:
    """Reduce (draw, time, cell) to each draw's figures for the period."""
    values = draws.mT.copy()
    found = {"period_mean": values.mean(2)}
    if plan.threshold is not None:
        found["days_above"] = np.count_nonzero(values > plan.threshold, axis=2)
    # By nearest rank, so that a rule's own percentile is its first day too many.
    rank = math.ceil(round(plan.percentile * values.shape[2] / 100, 9)) - 1
    values.partition(rank, axis=2)
    return found | {"percentile": values[..., rank].copy()}


def verdicts(each: dict[str, np.ndarray], plan: Plan) -> dict[str, np.ndarray]:
    """Return which draws break the rule and its parts, or with a bare limit which have a mean above it."""
    if not (rule := plan.rule):
        return {} if plan.limit is None else {"prob_mean_above": each["period_mean"] > plan.limit}
    broken = {}
    if rule.daily_limit is not None:
        broken["prob_break_daily"] = each["days_above"] > rule.allowed_days
    if rule.yearly_threshold is not None:
        broken["prob_break_yearly"] = each["period_mean"] > rule.yearly_threshold
    return broken | {"prob_break": np.logical_or.reduce(list(broken.values()))}


def _period(draws: np.ndarray, plan: Plan, mapper: Mapper) -> dict[str, np.ndarray]:
    each = _joined(mapper(lambda part: statistics(draws[part], plan), pieces(len(draws), 2**18 / draws[0].size)))
    found = {"percentile": each["percentile"].mean(0)}
    for name, values in each.items():
        lower, upper = interval(values)
        whole = name == "days_above"
        found[f"{name}_lower"], found[f"{name}_upper"] = (np.floor(lower), np.ceil(upper)) if whole else (lower, upper)
    found |= {name: values.mean(0) for name, values in verdicts(each, plan).items()}
    # A cell that lacks a covariate on any step has no figure for the period.
    return {name: np.where(np.isnan(each["period_mean"][0]), np.nan, values) for name, values in found.items()}
