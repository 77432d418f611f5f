"""Limit values, as data."""

import math
import os
import tomllib
from dataclasses import dataclass, field, fields
from numbers import Integral
from pathlib import Path

import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import listing, name_key, nearest
from airkrige.data.coordinates.steps import DAY, format_step
from airkrige.data.grids.lattice import is_number
from airkrige.data.network import time_step
from airkrige.data.parsing.vocabulary import pollutant_in, unit_in

_STATISTICS = {"mean": "daily means", "max": "daily maxima", "max8h": "daily maxima of 8-hour means"}


@dataclass(frozen=True)
class Rule:
    """A limit value for a calendar year: on daily values, on the yearly mean, or on both.

    Parameters
    ----------
    name
        Labels the results.
    daily_limit, allowed_days
        The rule is broken if more than `allowed_days` daily values are above `daily_limit`.
    yearly_limit
        The rule is broken if the year's mean is above this.
    pollutant, units
        If given, a fit of another pollutant, or in other units, is refused.
    statistic
        What a day's value must be: "mean", "max" or "max8h". A fit of another is refused.
    daily_decimals, yearly_decimals
        Round a day's value, or the year's mean, to this many decimals before it is compared. Halves go up.
    remark
        What the law says that is not judged. Results repeat it.
    min_coverage
        The share of the year that a station must have readings for, if they alone are to show that it complies.
    next_rank
        Take a percentile p of n values as the next above the lowest p × n, as US law does, and not by nearest rank.

    Examples
    --------
    >>> import airkrige as ak
    >>> print(ak.Rule("local", daily_limit=45, allowed_days=3, units="µg/m³"))
    local: above 45 µg/m³ on at most 3 days a year
    """

    name: str
    daily_limit: float | None = None
    allowed_days: int = 0
    yearly_limit: float | None = None
    pollutant: str = ""
    units: str = ""
    statistic: str = "mean"
    daily_decimals: int | None = None
    yearly_decimals: int | None = None
    remark: str = ""
    # A batch knows a rule by its repr, so these stay out of it, and the jobs of earlier releases are not redone.
    min_coverage: float = field(default=0.75, repr=False)
    next_rank: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        if not all(
            isinstance(text, str) for text in (self.name, self.pollutant, self.units, self.statistic, self.remark)
        ):
            raise InputError(f"Rule {self.name!r}: name, pollutant, units, statistic and remark go in quotes.")
        if self.statistic not in _STATISTICS:
            raise InputError(
                f"Rule {self.name!r}: statistic is {self.statistic!r}. Give one of {listing(_STATISTICS)}."
            )
        for key in ("daily_decimals", "yearly_decimals"):
            if (given := getattr(self, key)) is not None and not (is_number(given, Integral) and 0 <= given <= 9):
                raise InputError(f"Rule {self.name!r}: {key} is {given!r}. Give a whole number, 0 to 9.")
        if self.daily_limit is None and self.yearly_limit is None:
            raise InputError(f"Rule {self.name!r} limits nothing. Give it a daily_limit, a yearly_limit or both.")
        for key in ("daily_limit", "yearly_limit"):
            if (limit := getattr(self, key)) is not None and not (is_number(limit) and limit > 0):
                raise InputError(f"Rule {self.name!r}: {key} is {limit!r}. Give a number above 0.")
        if not (is_number(self.allowed_days, Integral) and 0 <= self.allowed_days < 365):
            raise InputError(
                f"Rule {self.name!r}: allowed_days is {self.allowed_days!r}. Give a whole number, 0 to 364."
            )
        if not (is_number(self.min_coverage) and 0 < self.min_coverage <= 1):
            raise InputError(f"Rule {self.name!r}: min_coverage is {self.min_coverage!r}. Give a share, such as 0.85.")
        if not isinstance(self.next_rank, bool):
            raise InputError(f"Rule {self.name!r}: next_rank is {self.next_rank!r}. Give true or false.")
        if self.allowed_days and self.daily_limit is None:
            raise InputError(f"Rule {self.name!r} has allowed_days but no daily_limit. Add the limit.")

    def __str__(self) -> str:
        units, parts = f" {self.units}".rstrip(), []
        if self.daily_limit is not None:
            what = {"mean": "", "max": "a daily maximum ", "max8h": "an 8-hour mean "}[self.statistic]
            parts.append(f"{what}above {self.daily_limit:g}{units} on at most {self.allowed_days} days a year")
        if self.yearly_limit is not None:
            parts.append(f"a yearly mean of at most {self.yearly_limit:g}{units}")
        return f"{self.name}: {', and '.join(parts)}"

    @property
    def percentile(self) -> float | None:
        """The percentile of a year's days that is above the daily limit exactly when too many days are."""
        return None if self.daily_limit is None else 1000 * (365 - self.allowed_days) // 365 / 10

    @property
    def daily_threshold(self) -> float | None:
        """The highest daily value that meets the limit once it is rounded."""
        return _threshold(self.daily_limit, self.daily_decimals)

    @property
    def yearly_threshold(self) -> float | None:
        """The highest yearly mean that meets the limit once it is rounded."""
        return _threshold(self.yearly_limit, self.yearly_decimals)

    def notes(self) -> list[str]:
        """Return what a reader of its results must know: how it rounds, and what is not judged."""
        parts = [
            f"{what} is above {limit:g} only from {_threshold(limit, decimals):.9g}"
            for what, limit, decimals in (
                ("a day", self.daily_limit, self.daily_decimals),
                ("a year's mean", self.yearly_limit, self.yearly_decimals),
            )
            if limit is not None and decimals is not None
        ]
        rounding = [f"Rule {self.name} rounds before it compares, so {', and '.join(parts)}."] if parts else []
        return [*rounding, self.remark] if self.remark else rounding

    def check(self, network: xr.Dataset) -> list[str]:
        """Refuse a network that the rule cannot judge, and return a note for each thing that has to be assumed."""
        if self.daily_limit is not None and (step := time_step(network)) != DAY:
            raise InputError(
                f"Rule {self.name!r} counts days, and the fit's steps are {format_step(step)}. Fit daily means "
                "(`step='1D'`), or use a rule with a yearly limit alone."
            )
        if (daily := network.attrs.get("daily", "mean")) != self.statistic:
            raise InputError(
                f"Rule {self.name!r} judges {_STATISTICS[self.statistic]}, and the fit is of {_STATISTICS[daily]}. "
                f"Read the data with `daily={self.statistic!r}` and fit again, or choose another rule."
            )
        notes = []
        for what, ours, theirs in (
            ("pollutant", self.pollutant, pollutant_in(network.attrs["value_name"])),
            ("units", unit_in(self.units) or self.units, unit_in(network.attrs["units"]) or network.attrs["units"]),
        ):
            if ours and theirs and len({name_key(text).replace("ozone", "o3") for text in (ours, theirs)}) > 1:
                raise InputError(f"Rule {self.name!r} is for {ours}, and the fit is for {theirs}. Choose another rule.")
            if ours and not theirs and name_key(ours) != name_key(network.attrs["value_name"]):
                notes.append(f"The readings do not state their {what}; rule {self.name} takes {ours} for granted.")
        return notes


def _threshold(limit: float | None, decimals: int | None) -> float | None:
    if limit is None or decimals is None:
        return limit
    return math.nextafter((math.floor(round(limit * 10**decimals, 6)) + 0.5) / 10**decimals, 0)


_UG = "µg/m³"
_HOURLY = "The law also allows at most {} hours a year above 200 µg/m³, which is not judged here."
_THREE_YEARS = "The law judges the average of three years, and each period is judged alone here."
_PEAK_SEASON = "The guideline of 60 µg/m³ for the peak season's mean is not judged here."
# docs/maps.md gives the sources. A 99th percentile allows 3 days of 365, and a 98th allows 7.
RULES = {
    rule.name: rule
    for rule in (
        Rule("eu-pm10", 50, 35, 40, "PM10", _UG, "mean", 0, 0, min_coverage=0.9),
        Rule("eu-pm10-2030", 45, 18, 20, "PM10", _UG, "mean", 0, 0, min_coverage=0.85),
        Rule("eu-pm2.5", None, 0, 25, "PM2.5", _UG, "mean", None, 0, min_coverage=0.9),
        Rule("eu-pm2.5-2030", 25, 18, 10, "PM2.5", _UG, "mean", 0, 0, min_coverage=0.85),
        Rule("eu-no2", None, 0, 40, "NO2", _UG, "mean", None, 0, _HOURLY.format(18), min_coverage=0.9),
        Rule("eu-no2-2030", 50, 18, 20, "NO2", _UG, "mean", 0, 0, _HOURLY.format(3), min_coverage=0.85),
        Rule("eu-o3", 120, 25, None, "O3", _UG, "max8h", 0, None, _THREE_YEARS, min_coverage=0.9),
        Rule("eu-o3-2030", 120, 18, None, "O3", _UG, "max8h", 0, None, _THREE_YEARS, min_coverage=0.85),
        Rule("who-pm10", 45, 3, 15, "PM10", _UG),
        Rule("who-pm2.5", 15, 3, 5, "PM2.5", _UG),
        Rule("who-no2", 25, 3, 10, "NO2", _UG),
        Rule("who-o3", 100, 3, None, "O3", _UG, "max8h", remark=_PEAK_SEASON),
        Rule("who-so2", 40, 3, None, "SO2", _UG),
        Rule("who-co", 4, 3, None, "CO", "mg/m³"),
        Rule("us-pm2.5", 35, 7, 9, "PM2.5", _UG, "mean", 0, 1, _THREE_YEARS, next_rank=True),
    )
}


def get_rule(given: Rule | str | os.PathLike[str]) -> Rule:
    """Return a rule that is given as itself, by name, or as a TOML file of its fields."""
    if isinstance(given, Rule):
        return given
    if not str(given).lower().endswith(".toml"):
        for name, rule in RULES.items():
            if name_key(name) == name_key(str(given)):
                return rule
        raise InputError(
            f"There is no rule {given!r}. Choose among {listing(RULES, 30)}, or give a .toml file of your own."
        )
    path = Path(given).expanduser()
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the rule {path}: {error.strerror}. Check the path.") from None
    except ValueError as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}. Write lines such as daily_limit = 50.") from None
    known = [each.name for each in fields(Rule)]
    for key in content:
        if key not in known:
            raise InputError(f"{path}: a rule has no {key!r}. {nearest(key, known)}")
    try:
        return Rule(content.pop("name", path.stem), **content)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
