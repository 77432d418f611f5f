"""What is asked of a map or an area's mean, checked before any work."""

import secrets
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from airkrige.base.errors import InputError
from airkrige.data.grids.lattice import is_number
from airkrige.data.grids.times import Period
from airkrige.inference.maps.rules import Rule, get_rule

# A probability from this many draws has a standard error of at most 0.022.
DRAWS = 512
# With fewer, the ends of a 95% interval lie beyond the extreme draws.
_FEWEST_DRAWS = 40
_USUAL_PERCENTILE = 90.0


@dataclass(frozen=True)
class Plan:
    """The figures to compute at every cell: for each step if `daily`, and for each of the `periods`."""

    noise: bool
    limit: float | None
    rule: Rule | None
    percentile: float
    draws: int
    seed: int
    daily: bool = True
    periods: list[Period] = field(default_factory=list)

    @property
    def threshold(self) -> float | None:
        """What a step must pass to be above the limit, which allows for the rule's rounding."""
        return self.rule.daily_threshold if self.rule and self.rule.daily_limit is not None else self.limit


def require_count(name: str, given: Any) -> None:
    if not (is_number(given, Integral) and given >= 1):
        raise InputError(f"{name} is {given!r}. Give a whole number of 1 or more.")


def make_plan(
    transform: str,
    noise: bool,
    limit: float | None,
    draws: int,
    seed: int | None,
    rule: Any = None,
    percentile: float | None = None,
) -> Plan:
    """Check the choices, and settle those that were left open."""
    if limit is not None and not (is_number(limit) and (limit > 0 or transform == "none")):
        raise InputError(f"The limit is {limit!r}. Give a concentration above 0, such as 50.")
    if not (is_number(draws, Integral) and draws >= _FEWEST_DRAWS):
        raise InputError(f"draws is {draws!r}. Give a whole number of {_FEWEST_DRAWS} or more.")
    if seed is not None and not (is_number(seed, Integral) and 0 <= seed < 2**63):
        raise InputError(f"The seed is {seed!r}. Give a whole number from 0 to 2^63 - 1.")
    if percentile is not None and not (is_number(percentile) and 1 <= percentile <= 100):
        raise InputError(f"The percentile is {percentile!r}. Give a number from 1 to 100, such as 90.4.")
    if rule is not None and (rule := get_rule(rule)).daily_limit is not None:
        if limit not in (None, rule.daily_limit):
            raise InputError(
                f"Rule {rule.name!r} has the daily limit {rule.daily_limit:g}. Leave out --limit {limit:g}."
            )
        limit = rule.daily_limit
    percentile = percentile or (rule and rule.percentile) or _USUAL_PERCENTILE
    return Plan(noise, limit, rule, percentile, draws, secrets.randbits(31) if seed is None else seed)
