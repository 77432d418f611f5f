"""The verdicts that the stations' readings give by themselves, with no model."""

import os
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from annotated_types import Ge, Le

from airkrige.applications.assessment.verdicts import NO_VERDICT, marked
from airkrige.applications.maps.options import GridOptions
from airkrige.base.checking import checked
from airkrige.base.errors import InputError
from airkrige.data.coordinates.clock import Clock
from airkrige.data.coordinates.steps import DAY
from airkrige.data.datasets.catalogue import YEAR
from airkrige.data.grids.times import parse_dates
from airkrige.data.kinds import station_names
from airkrige.data.measured import Measured, as_measured
from airkrige.data.options import ReadOptions
from airkrige.law import indicators
from airkrige.law.catalogue import get_rule
from airkrige.law.days import calendar
from airkrige.law.judging import COMPLIES, EXCEEDS, NOT_JUDGED, UNCERTAIN, judge, marked_days, rule_for
from airkrige.law.objectives import Objective
from airkrige.law.observed import observed_days, period_mean
from airkrige.law.rules import Rule
from airkrige.law.sites import as_sites

# A day this near a reading counts as watched, so that sampling one day in six leaves no part of a year out.
_NEAR_DAYS = 3
# The year that is assessed unasked is the last with the first of these shares watched, or else with the second.
_WHOLE = (0.98, 0.85)


class Period(NamedTuple):
    """The `first` and `last` days that are assessed."""

    first: pd.Timestamp
    last: pd.Timestamp

    @classmethod
    def of_year(cls, year: int) -> "Period":
        return cls(pd.Timestamp(year, 1, 1), pd.Timestamp(year, 12, 31))

    @property
    def is_year(self) -> bool:
        return self == self.of_year(self.last.year)

    @property
    def days(self) -> pd.DatetimeIndex:
        return pd.date_range(self.first, self.last, unit="ns")

    def __str__(self) -> str:
        return f"in {self.last.year}" if self.is_year else f"from {self.first.date()} to {self.last.date()}"


@dataclass(frozen=True, repr=False, kw_only=True)
class StationAssessment:
    """What `assess_stations` returns, and `save_assessment` writes.

    Attributes
    ----------
    rule, period
        The rule, and the period that the headline speaks of.
    objectives : pandas.DataFrame
        A row for each station, year and objective, with its `value`, `limit`, `coverage` and `verdict`.
    stations : pandas.DataFrame
        A row for each station and year, with its figures and its `verdict` on the whole rule.
    measured
        The readings, with the stations that follow one another at a site joined.
    average_exposure
        The average exposure indicator of all the stations that count, if their readings give one.
    notes
        What the verdicts take for granted.
    """

    rule: Rule
    period: Period
    objectives: pd.DataFrame
    stations: pd.DataFrame
    measured: Measured
    source: str
    average_exposure: float | None = None
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        counts = self.stations.groupby(["year", "verdict"]).size().rename("stations").reset_index()
        return f"Rule {self.rule}\n{counts.to_string(index=False)}"

    def marked(self) -> Self:
        """Return it with each verdict that is provisional saying so."""
        tables = {name: getattr(self, name) for name in ("objectives", "stations", "zones") if hasattr(self, name)}
        return replace(self, **{name: marked(table) for name, table in tables.items()})


def assess_stations(
    network: xr.Dataset, rule: Rule | str | os.PathLike[str], *, year: int | None = None
) -> StationAssessment:
    """Judge each station's readings against a rule, with no model.

    Parameters
    ----------
    network
        What `read_network` returned.
    rule
        A rule's name, such as eu-no2, a TOML file or a `Rule`.
    year
        The year to judge. By default, each year that has readings. Earlier years serve the objectives that need them.

    Returns
    -------
    StationAssessment
        The tables `objectives` and `stations`. Write it with `save_assessment`.

    Examples
    --------
    >>> import airkrige as ak
    >>> found = ak.assess_stations(ak.read_network("lombardy-2019"), "eu-pm10")
    >>> list(found.objectives.columns[:7])
    ['station', 'year', 'objective', 'value', 'limit', 'coverage', 'verdict']
    """
    if not isinstance(network, xr.Dataset):
        raise InputError("This is not a network. Give what read_network returns.")
    return judge_readings(as_measured(network), network, rule, year, every_year=True).marked()


def names_region(network: xr.Dataset, grid: Any, options: GridOptions) -> bool:
    """Return whether an assessment is asked to map a region, and not to judge the stations alone."""
    given = grid, options.zones, options.outline, options.resolution, options.population
    return network.attrs["source"] == YEAR or any(each is not None for each in given)


def judge_readings(
    measured: Measured,
    network: xr.Dataset,
    rule: Any,
    year: int | None = None,
    start: Any = None,
    end: Any = None,
    *,
    every_year: bool = False,
) -> StationAssessment:
    """Judge the readings of a network in one period, or in `every_year` if none is asked for."""
    if rule is None:
        raise InputError("An assessment is against a rule. Give one, as in `rule='eu-pm10'`.")
    rule = rule_for(measured, get_rule(rule))
    sites, earlier = as_sites(measured)
    every_year &= year is None and start is None and end is None
    # A fit may hold years from before its own. They serve its year, but lack the earlier ones that they would need.
    dates = calendar(sites)
    seen = pd.Series(marked_days(sites, "low", dates).any(1), dates)[str(network.indexes["time"][0].year) :]
    period = _choose_period(seen, year, start, end, every_year)
    rule = rule.in_year(period.last.year)
    periods = [Period.of_year(each) for each in seen.index.year.unique()] if every_year else [period]
    judged = sites if period.is_year else _cut(sites, period)
    objectives = judge(judged, rule)
    if not period.is_year:
        # The days that were cut off could undo any verdict, except that of too many days or hours in one year.
        counts = [each.name for each in rule.objectives if each.statistic == "count" and each.years == 1]
        stands = (objectives["verdict"] == EXCEEDS) & objectives["objective"].isin(counts)
        undone = objectives["verdict"].isin([COMPLIES, EXCEEDS]) & ~stands
        objectives.loc[undone, ["verdict", "remark"]] = NOT_JUDGED, "not a calendar year"
    objectives = objectives[objectives["year"].between(periods[0].first.year, periods[-1].last.year)]
    daily = daily_values(sites, rule)
    days = observed_days(sites, daily, Period(periods[0].first, periods[-1].last).days)
    stations = pd.concat([_station_table(sites, daily, days, objectives, each) for each in periods], ignore_index=True)
    stations["earlier_ids"] = ["; ".join(earlier.get(name, ())) for name in stations["station"]]
    names = station_names(network)
    stations.insert(1, "name", [names.get(each, "") for each in stations["station"]])
    sums = indicators.ozone_sums(judged, rule, Clock.of(network.attrs, ReadOptions.of(network).timezone))
    if len(sums := sums[sums["year"].isin(objectives["year"])]):
        objectives = pd.concat([objectives, sums])
    order = sites.stations.index.get_indexer(objectives["station"])
    objectives = objectives.iloc[np.lexsort((objectives["year"], order))].reset_index(drop=True)
    everywhere = pd.DataFrame({"all": True}, sites.stations.index)
    exposure = indicators.average_exposure(judged, rule, period.last.year, everywhere)
    return StationAssessment(
        rule=rule,
        period=period,
        objectives=objectives,
        stations=stations,
        measured=sites,
        source=network.attrs.get("source", ""),
        average_exposure=None if exposure is None else float(exposure["all"]),
        notes=[*rule.assumptions(measured.value_name, measured.units), *rule.notes()],
    )


def watched(seen: np.ndarray) -> np.ndarray:
    """Return the days that lie near one of those on which something was `seen`."""
    return np.convolve(seen, np.ones(2 * _NEAR_DAYS + 1), "same") > 0


def _choose_period(seen: pd.Series, year: int | None, start: Any, end: Any, calendar_only: bool) -> Period:
    """Return the period that was asked for, or else the last whole year, or else all of a shorter record."""
    dates = pd.DatetimeIndex(seen.index)
    whole, shares = Period(*dates[seen][[0, -1]]), pd.Series(watched(seen.to_numpy())).groupby(dates.year).mean()
    if year is not None and (start is not None or end is not None):
        raise InputError("Give `year`, or `start` and `end`, but not both.")
    if year is not None:
        period = Period.of_year(checked("year", year, Annotated[int, Ge(1800), Le(2200)]))
    elif start is not None or end is not None:
        first, last = (None if given is None else pd.Timestamp(parse_dates(given)[0]) for given in (start, end))
        period = Period((first or whole.first).normalize(), (last or whole.last).normalize())
    elif years := [shares.index[shares >= least][-1] for least in _WHOLE if (shares >= least).any()]:
        period = Period.of_year(years[0])
    else:
        period = whole if len(whole.days) <= 366 and not calendar_only else Period.of_year(shares[::-1].idxmax())
    if len(period.days) > 366:
        raise InputError(f"An assessment is of one year, and this period runs {period}. Choose one with `year`.")
    if not seen[dates.isin(period.days)].any():
        raise InputError(
            f"There is no reading {period}: they run from {whole.first.date()} to {whole.last.date()}. Check `year`."
        )
    return period


def _cut(measured: Measured, period: Period) -> Measured:
    during = slice(period.first, period.last + DAY - pd.Timedelta(seconds=1))
    hours, steps = (part and part.sel(time=during) for part in (measured.hours, measured.steps))
    hours, steps = (part if part and part.sizes["time"] else None for part in (hours, steps))
    return replace(measured, hours=hours, steps=steps)


def daily_values(measured: Measured, rule: Rule) -> Objective:
    """Return an objective that takes the daily values which a station's summary is of."""
    held = rule.statistic if measured.hours is not None else measured.daily or "mean"
    if rule.daily and rule.daily.averaging == held:
        return rule.daily
    return Objective("", held, "count", 1)  # type: ignore[arg-type]


def _station_table(
    measured: Measured, daily: Objective, days: xr.Dataset, objectives: pd.DataFrame, period: Period
) -> pd.DataFrame:
    """Return the figures of the stations that have readings in a period, and their verdicts on the whole rule."""
    days = days.sel(time=period.days)
    table = pd.DataFrame(
        {
            "year": period.last.year,
            "coverage": days["weight"].sum("time").values / max(len(period.days), 365),
            "measured_mean": period_mean(days),
            "measured_days_above": (days["low"] > daily.threshold).sum("time").values if daily.name else np.nan,
        },
        measured.stations.index.rename("station"),
    )
    rows = objectives[objectives["year"].between(period.first.year, period.last.year)]
    has = (
        pd.crosstab(rows["station"], rows["verdict"]).reindex(columns=[EXCEEDS, UNCERTAIN, COMPLIES], fill_value=0) > 0
    )
    table = table[table.index.isin(has.index)]
    has, indicative = has.loc[table.index], measured.stations["indicative"][table.index].to_numpy(bool)
    cases = {
        EXCEEDS: has[EXCEEDS],
        NO_VERDICT: ~indicative & (not period.is_year),
        UNCERTAIN: has[UNCERTAIN],
        COMPLIES: has[COMPLIES],
    }
    unjudged = rows[rows["remark"].str.startswith("it needs")].drop_duplicates(["station", "objective"])
    table["verdict"] = np.select(list(cases.values()), list(cases), NOT_JUDGED)
    table["not_judged"] = unjudged.groupby("station")["objective"].agg("; ".join).reindex(table.index, fill_value="")
    table["provisional"] = rows.groupby("station")["provisional"].any()
    return table.assign(indicative=indicative).reset_index()
