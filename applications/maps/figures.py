"""What is computed at each cell: the plan, and the figures that follow from a predictive distribution and its draws."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from airkrige.applications.maps.draws import can_stratify, paired_draws
from airkrige.applications.maps.options import FigureOptions
from airkrige.applications.maps.reduction import reduce_pairs
from airkrige.base.errors import InputError
from airkrige.base.threads import thread_count, thread_map
from airkrige.data.grids.times import Period
from airkrige.data.transforms import Transform
from airkrige.inference.prediction.distribution import LEVEL, Distribution
from airkrige.inference.prediction.predictor import Predictor
from airkrige.law.catalogue import get_rule
from airkrige.law.observed import period_mean
from airkrige.law.rules import Rule
from airkrige.law.statistics import breaches, period_statistics, rank
from airkrige.models.kriging.conditional import Joint
from airkrige.models.kriging.separable import Pairs
from airkrige.models.ops.arrays import pieces

DAILY = ("mean", "median", "lower", "upper", "prob_exceed")
_USUAL_PERCENTILE = 90.0
# A station has a figure for a period if it has readings on this share of the steps.
_LEAST_COVERAGE = 0.75
# A batch of draws holds about this many values, so that it fits the processor's cache.
_BATCH = 2**18


@dataclass(frozen=True, kw_only=True)
class Plan(FigureOptions):
    """The checked options, with limit, rule, percentile and seed settled, and the `periods` that get figures."""

    rule: Rule | None = None
    percentile: float = _USUAL_PERCENTILE
    seed: int = 0
    periods: list[Period] = field(default_factory=list)

    @property
    def threshold(self) -> float | None:
        """The value above which a step exceeds the limit, allowing for the rule's rounding."""
        return self.rule.daily.threshold if self.rule and self.rule.daily else self.limit

    def rank(self, steps: int) -> int:
        """Return the index of the percentile among so many values in rising order."""
        return rank(self.percentile, steps, bool(self.rule and self.rule.objectives[0].next_rank))


def make_plan(options: FigureOptions, transform: str, network: xr.Dataset | None = None) -> Plan:
    """Check the options for a fit with this `transform` and `network`, and settle those that were left open."""
    limit, seed, percentile = options.limit, options.seed, options.percentile
    if limit is not None and limit <= 0 and transform != "none":
        raise InputError(f"`limit` is {limit:g}. Give a concentration above 0, such as 50.")
    rule = None if options.rule is None else get_rule(options.rule)
    if rule and network is not None:
        rule = rule.for_network(network)
    if rule and rule.daily_limit is not None:
        if limit not in (None, rule.daily_limit):
            raise InputError(f"Rule {rule.name!r} has the daily limit {rule.daily_limit:g}. Leave out `limit`.")
        limit = rule.daily_limit
    percentile = percentile or (rule and rule.percentile) or _USUAL_PERCENTILE
    seed = secrets.randbits(31) if seed is None else seed
    given = {each.name: getattr(options, each.name) for each in fields(FigureOptions)}
    given |= {"limit": limit, "rule": rule, "percentile": percentile, "seed": seed}
    return Plan(**given)


def exact_figures(engine: Predictor, cores: int | None, sites: xr.Dataset, plan: Plan) -> dict[str, np.ndarray]:
    """Return the figures that need no draws: the daily ones as (time, cell), and their sums as (period, cell)."""
    whole = engine.distribution(sites, plan.noise)
    with thread_map(thread_count(cores, np.inf)) as mapper:
        daily = _concatenated(
            mapper(lambda part: _daily(part, plan), [whole[at] for at in pieces(sites.sizes["time"], 16)])
        )
    found = dict(daily) if plan.daily else {}
    if plan.periods:
        found["period_mean"] = np.stack([daily["mean"][period.steps].mean(0) for period in plan.periods])
        if plan.limit is not None:
            found["days_above"] = np.stack([daily["prob_exceed"][period.steps].sum(0) for period in plan.periods])
    return found


def drawn_figures(engine: Predictor, cores: int | None, sites: xr.Dataset, plan: Plan) -> dict[str, np.ndarray]:
    """Return the period figures that need draws, as (period, cell).

    The cells share common random numbers. A cell's figures therefore do not depend on its chunk, and the Monte Carlo
    error leaves neither speckle nor seams in a map.
    """
    found = [period_figures(each, plan) for each in drawn_statistics(engine, cores, sites, plan)]
    return {name: np.stack([each[name] for each in found]) for name in found[0]}


def drawn_statistics(
    engine: Predictor, cores: int | None, sites: xr.Dataset, plan: Plan, joint: Joint = "common"
) -> list[dict[str, np.ndarray]]:
    """Return the `statistics` of each period."""
    found = []
    for period in plan.periods:
        # The engine has placed these very sites already.
        during = sites if sites.time[period.steps].size == sites.time.size else sites.isel(time=period.steps)
        size = _BATCH / (during.sizes["time"] * during.sizes["station"])
        if can_stratify(engine):
            parts = paired_draws(engine, during, plan.draws, plan.seed, joint, plan.noise)
            batches = [batch for part in parts for batch in _pair_batches(*part, plan, size)]
        else:
            draws = engine.draw(during, plan.draws, np.random.default_rng(plan.seed), joint, plan.noise)
            batches = [partial(statistics, draws[rows], plan) for rows in pieces(plan.draws, size)]
        with thread_map(thread_count(cores, np.inf)) as mapper:
            found.append(_concatenated(mapper(lambda batch: batch(), batches)))
    return found


def _pair_batches(transform: Transform, pairs: Pairs, plan: Plan, size: float) -> list[Callable[[], dict[str, Any]]]:
    """Return calls that each give the `statistics` of a batch of `size` pairs."""
    (cells, steps), known = pairs.mean.shape, np.isfinite(pairs.mean).all(1)
    mean = np.ascontiguousarray(np.where(known[:, None], pairs.mean, 0), np.float32)
    offsets = np.ascontiguousarray(pairs.offsets, np.float32)
    threshold = 0.0 if plan.threshold is None else float(transform.forward(plan.threshold))
    settings = (float(transform.power), *map(float, transform.affine)), threshold, plan.rank(steps)

    def batch(rows: slice) -> dict[str, np.ndarray]:
        reduced = reduce_pairs(mean, np.ascontiguousarray(pairs.make(rows)), offsets[rows], *settings)
        means, counts, ranked = reduced.reshape(3, -1, cells)
        with np.errstate(over="ignore"):  # A wildly extrapolated cell is flagged, and may be inf.
            found = {
                "period_mean": np.where(known, means, np.nan),
                "percentile": transform.inverse(ranked.astype(float)),
            }
        return found if plan.threshold is None else found | {"days_above": counts.astype(int)}

    return [partial(batch, rows) for rows in pieces(len(offsets), size)]


def interval(draws: np.ndarray) -> np.ndarray:
    """Return the ends of the 95% interval along axis 0, such that a further draw is inside with probability 95%."""
    # Sorting first takes a third of the time.
    return np.quantile(np.sort(draws, 0), [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0, method="weibull")


def enclose(figures: dict[str, np.ndarray]) -> None:
    """Widen each interval, in place, to hold its estimate. The mean of a skewed figure can lie beyond its quantiles."""
    for name, estimate in figures.items():
        if f"{name}_lower" in figures:
            low, high = (np.floor(estimate), np.ceil(estimate)) if name == "days_above" else (estimate, estimate)
            np.minimum(figures[f"{name}_lower"], low, out=figures[f"{name}_lower"])
            np.maximum(figures[f"{name}_upper"], high, out=figures[f"{name}_upper"])


def _concatenated(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _daily(distribution: Distribution, plan: Plan) -> dict[str, np.ndarray]:
    found = distribution.summary() if plan.daily else {"mean": distribution.mean}
    if plan.threshold is not None:
        found["prob_exceed"] = 1 - distribution.cdf(plan.threshold)
    return {name: values for name, values in found.items() if name in DAILY}


def statistics(draws: np.ndarray, plan: Plan) -> dict[str, np.ndarray]:
    """Reduce (draw, time, cell) to each draw's figures for the period."""
    return period_statistics(draws, plan.threshold, plan.rank(draws.shape[1]))


def verdicts(each: dict[str, np.ndarray], plan: Plan) -> dict[str, np.ndarray]:
    """Return which draws break the rule and its parts, or with a bare limit which have a mean above it."""
    if not (rule := plan.rule):
        return {} if plan.limit is None else {"prob_mean_above": each["period_mean"] > plan.limit}
    broken = {f"prob_break_{part}": marked for part, marked in breaches(each, rule).items()}
    return broken | {"prob_break": np.logical_or.reduce(list(broken.values()))}


def period_figures(each: dict[str, np.ndarray], plan: Plan) -> dict[str, np.ndarray]:
    """Reduce the draws' `statistics` to each cell's intervals, probabilities and expected percentile."""
    found = {"percentile": each["percentile"].mean(0)}
    for name, values in each.items():
        with np.errstate(invalid="ignore"):  # A wildly extrapolated cell is flagged, and may be inf.
            lower, upper = interval(values)
        is_count = name == "days_above"
        found[f"{name}_lower"], found[f"{name}_upper"] = (
            (np.floor(lower), np.ceil(upper)) if is_count else (lower, upper)
        )
    found |= {name: values.mean(0) for name, values in verdicts(each, plan).items()}
    # A cell that lacks a covariate on any step has no figure for the period.
    return {name: np.where(np.isnan(each["period_mean"][0]), np.nan, values) for name, values in found.items()}


def observed_figures(observed: xr.Dataset, plan: Plan) -> dict[str, np.ndarray]:
    """Return the stations' readings as `mean` (time, station), and each period figure as (period, station)."""
    values = observed["value"].values
    found = {"mean": values} if plan.daily else {}
    names = ["period_mean", "percentile"] if plan.limit is None else ["period_mean", "percentile", "days_above"]
    found |= {name: np.full((len(plan.periods), values.shape[1]), np.nan) for name in names if plan.periods}
    for number, period in enumerate(plan.periods):
        for station, series in enumerate(values[period.steps].T):
            if len(seen := series[~np.isnan(series)]) >= _LEAST_COVERAGE * len(series):
                for name, figure in statistics(seen[None, :, None], plan).items():
                    found[name][number, station] = figure.item()
        # The law's mean also counts the hours of short days.
        found["period_mean"][number] = period_mean(observed.isel(time=period.steps)) + 0 * found["percentile"][number]
    return found
