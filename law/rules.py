"""A rule: the objectives that a law sets for one pollutant, and which readings it can judge."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Annotated, Any, Literal, Self, get_type_hints

import xarray as xr
from annotated_types import Ge, Le

from airkrige.base.checking import checked
from airkrige.base.errors import InputError
from airkrige.base.names import name_key, nearest
from airkrige.data.coordinates.steps import DAY, format_step
from airkrige.data.network import time_step
from airkrige.data.parsing.vocabulary import pollutant_of, unit_in
from airkrige.law.objectives import DAILY_VALUES, Daily, Decimals, Level, Objective, Share

# Agencies give these by mass or by volume, and the two differ by a factor of up to 2.7.
_GASES = ("NO2", "O3", "SO2", "CO")
# Units of volume, as powers of ten of ppb.
_BY_VOLUME = {"ppb": 0, "nmol/mol": 0, "pphm": 1, "ppm": 3}


@dataclass(frozen=True, init=False)
class Rule:
    """What a law asks of one pollutant in a calendar year: a list of objectives, which must all be met.

    Parameters
    ----------
    name
        Labels the results.
    daily_limit, allowed_days
        The objective "daily": at most `allowed_days` daily values are above `daily_limit`.
    yearly_limit
        The objective "yearly": the year's mean is at most this.
    pollutant, units
        If given, readings of another pollutant, or in other units, are refused.
    statistic
        What a day's value must be: "mean", "max" or "max8h".
    daily_decimals, yearly_decimals
        Round a day's value, or the year's mean, to this many decimals before it is compared. Halves go up.
    remark
        What the law says that is not judged. Results repeat it.
    min_coverage
        The share of the year that a station must have readings for, if they alone are to show that it complies.
    next_rank
        Take a percentile p of n values as the next above the lowest p × n, as US law does, and not by nearest rank.
    objectives
        Further objectives, each as a mapping of the fields that the manual's page on rules lists.
    standing
        What results call it: a "limit", a "target", a "guideline", a "standard", a "future limit" or a "future target".
    applies_from
        The first year in which it binds. The results of an earlier year call a limit or a target a future one.

    Examples
    --------
    >>> import airkrige as ak
    >>> print(ak.Rule("local", daily_limit=45, allowed_days=3, units="µg/m³"))
    local: above 45 µg/m³ on at most 3 days a year
    """

    name: str
    pollutant: str
    units: str
    remark: str
    objectives: tuple[Objective, ...]
    standing: str
    applies_from: int | None

    def __init__(
        self,
        name: str,
        daily_limit: Level | None = None,
        allowed_days: Annotated[int, Ge(0), Le(364)] = 0,
        yearly_limit: Level | None = None,
        pollutant: str = "",
        units: str = "",
        statistic: Daily = "mean",
        daily_decimals: Decimals | None = None,
        yearly_decimals: Decimals | None = None,
        remark: str = "",
        min_coverage: Share = 0.75,
        next_rank: bool = False,
        *,
        objectives: Iterable[Objective | Mapping[str, Any]] = (),
        standing: Literal["limit", "target", "guideline", "standard", "future limit", "future target"] = "limit",
        applies_from: int | None = None,
    ) -> None:
        given, hints = dict(locals()), get_type_hints(Rule.__init__, include_extras=True)
        for key, parameter in inspect.signature(Rule).parameters.items():
            if key != "objectives" and given[key] is not parameter.default:
                given[key] = checked(key, given[key], hints[key])
        found = [_objective(each) for each in checked("objectives", objectives, tuple[Any, ...])]
        shared: dict[str, Any] = {"coverage": min_coverage, "next_rank": next_rank}
        if daily_limit is not None:
            found.append(Objective("daily", statistic, "count", daily_limit, allowed_days, 1, daily_decimals, **shared))
        elif allowed_days:
            raise InputError(f"Rule {name!r} has allowed_days but no daily_limit. Add the limit.")
        if yearly_limit is not None:
            found.append(Objective("yearly", statistic, "mean", yearly_limit, decimals=yearly_decimals, **shared))
        if not found:
            raise InputError(f"Rule {name!r} limits nothing. Give it a daily_limit, a yearly_limit or both.")
        if len({each.name for each in found}) < len(found):
            raise InputError(f"Rule {name!r} has two objectives of one name. Rename one.")
        for each in fields(self):
            object.__setattr__(self, each.name, tuple(found) if each.name == "objectives" else given[each.name])

    def __str__(self) -> str:
        return f"{self.name}: {', and '.join(each.in_words(self.units) for each in self.objectives)}"

    @property
    def daily(self) -> Objective | None:
        """The objective that limits the highest days."""
        return next((each for each in self.objectives if each.limits_days), None)

    @property
    def yearly(self) -> Objective | None:
        """The objective that limits the year's mean."""
        return next((each for each in self.objectives if each.is_mean), None)

    @property
    def daily_limit(self) -> float | None:
        """The limit on a day's value."""
        return self.daily.limit if self.daily else None

    @property
    def allowed_days(self) -> int:
        """How many days may be above the daily limit."""
        return self.daily.allowed if self.daily else 0

    @property
    def yearly_limit(self) -> float | None:
        """The limit on the year's mean."""
        return self.yearly.limit if self.yearly else None

    @property
    def statistic(self) -> str:
        """The daily statistic that a model should be fitted to."""
        return next((each.averaging for each in (self.yearly, self.daily) if each), "mean")

    @property
    def percentile(self) -> float | None:
        """The percentile of a year's days that stands for the daily objective."""
        return (self.daily.percentile or 1000 * (365 - self.allowed_days) // 365 / 10) if self.daily else None

    def in_year(self, year: int) -> Self:
        """Return the rule with the standing that it has in a year."""
        is_early = year < (self.applies_from or 0) and self.standing in ("limit", "target")
        return replace(self, standing=f"future {self.standing}") if is_early else self

    def notes(self) -> list[str]:
        """Return what a reader of its results must know: how it rounds, and what is not judged."""
        parts = [
            f"{what} is above {each.limit:g} only from {each.threshold:.9g}"
            for what, each in (("a day", self.daily), ("a year's mean", self.yearly))
            if each and each.decimals is not None
        ]
        rounding = [f"Rule {self.name} rounds before it compares, so {', and '.join(parts)}."] if parts else []
        return [*rounding, self.remark] if self.remark else rounding

    def for_readings(self, value_name: str, units: str) -> Self:
        """Return the rule in the units of some readings, or refuse them. Its remark says what had to be assumed."""
        ours, theirs = pollutant_of(self.pollutant) or self.pollutant, pollutant_of(value_name)
        if ours and theirs and name_key(ours) not in (name_key(theirs), name_key(value_name)):
            raise InputError(
                f"Rule {self.name!r} is for {ours}, and the readings are of {value_name!r}. Choose another `rule`, or "
                "other readings with `value` or `select`."
            )
        wanted, stated = (unit_in(text) or text for text in (self.units, units))
        if wanted and not stated and ours in _GASES:
            raise InputError(
                f"Rule {self.name!r} is in {wanted}, and the readings do not state their unit. A gas may be given by "
                f"mass or by volume, so read it with `units={wanted!r}` if that is its unit."
            )
        if wanted and stated and name_key(wanted) != name_key(stated):
            if not {wanted, stated} <= _BY_VOLUME.keys():
                raise InputError(
                    f"Rule {self.name!r} is in {wanted}, and the readings are in {stated}. Convert them, or choose "
                    "another `rule`."
                )
            digits = _BY_VOLUME[stated] - _BY_VOLUME[wanted]
            return replace(self, units=stated, objectives=tuple(each.scaled(digits) for each in self.objectives))
        return self

    def assumptions(self, value_name: str, units: str) -> list[str]:
        """Say what the rule takes for granted of readings that do not state it."""
        named = pollutant_of(value_name) or name_key(value_name) == name_key(self.pollutant)
        return [
            f"The readings do not state their {what}; rule {self.name} takes {ours} for granted."
            for what, ours, stated in (("pollutant", self.pollutant, named), ("units", self.units, units))
            if ours and not stated
        ]

    def for_network(self, network: xr.Dataset) -> Self:
        """Return the part of the rule that a network's own steps can show, and so a model of them; or refuse it."""
        rule = self.for_readings(network.attrs["value_name"], network.attrs["units"])
        held = network.attrs.get("daily", "mean")
        suited = tuple(each for each in rule.objectives if each.averaging == held)
        alike = replace(rule, objectives=suited or rule.objectives)
        if not (shown := [each for each in (alike.daily, alike.yearly) if each]):
            raise InputError(f"Rule {self.name!r} limits no day and no yearly mean, so only stations can be judged.")
        if shown[0].averaging != held:
            raise InputError(
                f"Rule {self.name!r} judges {DAILY_VALUES[self.statistic]}, and the fit is of {DAILY_VALUES[held]}. "
                f"Read the data with `daily={self.statistic!r}` and fit again, or choose another rule."
            )
        if alike.daily and (step := time_step(network)) != DAY:
            raise InputError(
                f"Rule {self.name!r} counts days, and the fit's steps are {format_step(step)}. Fit daily means "
                "(`step='1D'`), or use a rule with a yearly limit alone."
            )
        remarks = [f"The model cannot show the {each.name} objective." for each in rule.objectives if each not in shown]
        if (years := max(each.years for each in shown)) > 1:
            remarks.append(f"The law judges the mean of {years} years, and the model shows each year alone.")
        return replace(rule, objectives=tuple(shown), remark=" ".join([self.remark, *remarks]).strip())


def _objective(given: Any) -> Objective:
    if isinstance(given, Objective):
        return given
    known = [each.name for each in fields(Objective)]
    if not isinstance(given, Mapping) or not set(known[:4]) <= given.keys():
        raise InputError("Each of the `objectives` is a table with at least a name, averaging, statistic and limit.")
    if unknown := [key for key in given if key not in known]:
        raise InputError(f"An objective has no {unknown[0]!r}. {nearest(unknown[0], known)}")
    return Objective(**given)
