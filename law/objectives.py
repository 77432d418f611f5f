"""An objective: one thing that a law asks of a station's readings."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

from annotated_types import Ge, Gt, Le

from airkrige.base.checking import check_fields
from airkrige.base.errors import InputError

Level = Annotated[float, Gt(0)]
Decimals = Annotated[int, Ge(0), Le(9)]
Share = Annotated[float, Gt(0), Le(1)]
Month = Annotated[int, Ge(1), Le(12)]
Daily = Literal["mean", "max", "max8h"]

DAILY_VALUES = {"mean": "daily means", "max": "daily maxima", "max8h": "daily maxima of 8-hour means"}
_ONE_VALUE = {"hour": "", "mean": "", "max": "a daily maximum ", "max8h": "an 8-hour mean "}


@dataclass(frozen=True)
class Objective:
    """A limit on one statistic of a calendar year, or on its mean over several years.

    Parameters
    ----------
    name
        Labels the results: hourly, daily, yearly or a longer name.
    averaging
        What one value is: an "hour", or a day's "mean", "max" or "max8h".
    statistic
        "count" counts the values above `limit`, and `allowed` of them may be. The others are compared with `limit`:
        the "mean", which for daily means comes from the hours where there are hours; the mean of the "quarters"; the
        "percentile"; the "highest" value after the `allowed` ones; and the highest mean of six months, "peak_season".
    years
        The statistic is averaged over so many years, up to the one that is judged.
    decimals, truncate
        Round before comparing, with halves going up; or cut the further digits off.
    coverage, coverage_of
        The share of values that a valid year has: of the "year", of both "halves" (April to September, and the rest),
        of all "quarters", or of the "summer", which is the ozone season.
    season
        The first and last months of that season. If it is not known, every season that a US state may have must pass.
    sampling
        Where a sampler runs on a schedule, such as one day in three, coverage is of the scheduled days.
    percentile, next_rank
        The percentile that stands for the objective. Its rank among N values is the nearest to p × N, or else the next.
    conventions
        Whose rules settle short days and missing years: the EU's or the US's.
    """

    name: str
    averaging: Literal["hour"] | Daily
    statistic: Literal["count", "mean", "quarters", "percentile", "highest", "peak_season"]
    limit: Level
    allowed: Annotated[int, Ge(0)] = 0
    years: Annotated[int, Ge(1), Le(10)] = 1
    decimals: Decimals | None = None
    truncate: bool = False
    coverage: Share = 0.75
    coverage_of: Literal["year", "halves", "quarters", "summer"] = "year"
    sampling: bool = False
    percentile: Annotated[float, Gt(0), Le(100)] | None = None
    next_rank: bool = False
    conventions: Literal["eu", "us"] = "eu"
    season: tuple[Month, Month] | None = None

    def __post_init__(self) -> None:
        check_fields(self)
        if self.averaging == "hour" and self.statistic != "count":
            raise InputError(f"The objective {self.name!r} is of hours, so its statistic must be 'count'.")
        if self.season and self.season[0] > self.season[1]:
            raise InputError(f"The season of the objective {self.name!r} ends before it starts. Swap its months.")
        if self.statistic == "percentile" and self.percentile is None:
            raise InputError(f"The objective {self.name!r} needs its percentile, such as 98.")

    @property
    def threshold(self) -> float:
        """The highest concentration that meets the limit once it is rounded."""
        if self.decimals is None:
            return self.limit
        scale = 10**self.decimals
        first_above = math.floor(round(self.limit * scale, 6)) + (1 if self.truncate else 0.5)
        # Short of it by more than a sum's rounding error, so that a mean of exactly 40.5 is above.
        return first_above / scale * (1 - 1e-12)

    @property
    def is_mean(self) -> bool:
        """Whether it limits the year's mean."""
        return self.statistic in ("mean", "quarters")

    @property
    def limits_days(self) -> bool:
        """Whether, in a year with no gaps, it allows `allowed` days above the limit."""
        return self.averaging != "hour" and self.statistic in ("count", "percentile", "highest")

    def scaled(self, digits: int) -> Self:
        """Return it for readings in a unit that is 10 ** `digits` times as large."""
        decimals = None if self.decimals is None else self.decimals + digits
        return replace(self, limit=self.limit / 10**digits, decimals=decimals)

    def in_words(self, units: str) -> str:
        """Say what it asks."""
        limit, over = f"{self.limit:g} {units}".rstrip(), f", as a mean of {self.years} years" if self.years > 1 else ""
        if self.statistic == "count":
            when = f"in at most {self.allowed} hours" if self.averaging == "hour" else f"on at most {self.allowed} days"
            return f"{_ONE_VALUE[self.averaging]}above {limit} {when} a year{over}"
        figure = {
            "percentile": f"a percentile {self.percentile or 0:g} of {DAILY_VALUES[self.averaging]}",
            "highest": f"a value of rank {self.allowed + 1} among {DAILY_VALUES[self.averaging]}",
            "peak_season": "a peak season's mean",
        }
        return f"{figure.get(self.statistic, 'a yearly mean')} of at most {limit}{over}"

    def unit(self, units: str) -> str:
        """Return the unit of its statistic."""
        counted = "hours" if self.averaging == "hour" else "days"
        return f"{counted} above {self.limit:g} {units}".rstrip() if self.statistic == "count" else units
