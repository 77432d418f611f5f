"""`trends`: yearly levels, slopes and events apart from the weather, for each station and zone."""

import os
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.applications.assessment.zones import Areas, membership
from airkrige.applications.maps.inputs import read_areas
from airkrige.applications.maps.options import MapOptions
from airkrige.applications.maps.zones import TOTAL
from airkrige.applications.trends.cuts import needed_cuts
from airkrige.applications.trends.regression import Event, Regression
from airkrige.applications.trends.results import Trends
from airkrige.applications.trends.series import Series, daily_weather, named_series
from airkrige.base.checking import checked
from airkrige.base.errors import InputError
from airkrige.base.names import listing
from airkrige.base.threads import thread_map
from airkrige.data.coordinates.steps import DAY
from airkrige.data.grids.shapes import merged
from airkrige.data.grids.times import parse_dates
from airkrige.data.measured import COVERAGE, as_measured
from airkrige.data.network import normalise, time_step
from airkrige.evaluation.plots.style import quantity
from airkrige.law.catalogue import get_rule
from airkrige.law.days import calendar
from airkrige.law.judging import rule_for
from airkrige.law.objectives import Objective
from airkrige.law.observed import observed_days
from airkrige.law.rules import Rule
from airkrige.law.sites import as_sites

# A year needs readings in so many months, and a slope so many years.
_MONTHS, _YEARS = 9, 4
# An event whose log has a larger sd cannot be told from the level, as when it covers all the readings.
_UNKNOWN = 2.0
_ENDS, _QUANTILES = ("", "_lower", "_upper"), (0.5, 0.025, 0.975)
_COLUMNS = (
    ["name", "year", "measured", *(f"adjusted{end}" for end in _ENDS)],
    ["name", *(f"percent_a_year{end}" for end in _ENDS), "prob_falling"],
    ["name", "first", "last", *(f"percent{end}" for end in _ENDS)],
)


def trends(
    network: xr.Dataset,
    weather: str | Sequence[str] = (),
    *,
    zones: Any = None,
    zone_name: str | None = None,
    rule: Rule | str | os.PathLike[str] | None = None,
    events: str | Sequence[str] = (),
) -> Trends:
    """Say whether the air is getting better apart from the weather: at each station, in each zone and in total.

    Parameters
    ----------
    network
        What `read_network` returned, with daily or finer readings.
    weather
        Its covariates to adjust for. Without them, only the season and the weekday are removed.
    zones, zone_name
        A GIS file of zones and the column that names them, as for a map.
    rule
        A rule's name, a TOML file or a `Rule`, for the cuts that are still needed.
    events
        Periods whose change is wanted and is left out of the slope, each as in "2020-03-09/2020-05-03".

    Returns
    -------
    Trends
        The tables `years`, `slopes`, `events` and `cuts`. Print it for the answer, and write it with `save_trends`.

    Examples
    --------
    >>> import airkrige as ak
    >>> found = ak.trends(ak.read_network("lombardy-2019").isel(station=slice(3)))
    >>> list(found.years.columns)
    ['name', 'year', 'measured', 'adjusted', 'adjusted_lower', 'adjusted_upper']
    """
    if not isinstance(network, xr.Dataset) or "value" not in (network := normalise(network)):
        raise InputError("This is not a network. Give what read_network returns.")
    if time_step(network) > DAY:
        raise InputError("A trend needs daily or finer readings, and these have longer steps. Check `step`.")
    measured, earlier = as_sites(as_measured(network))
    limits, days = None if rule is None else rule_for(measured, get_rule(rule)), calendar(measured)
    observed = observed_days(measured, Objective("", measured.daily or "mean", "mean", 1), days)  # type: ignore[arg-type]
    means, weights = observed["mean"].to_pandas(), observed["weight"].to_pandas()
    readings = means.where((weights >= COVERAGE) & (means.mean() > 0))
    periods = [_period(text, readings) for text in dict.fromkeys(checked("events", events, tuple[str, ...]))]
    names = [name.strip() for text in checked("weather", weather, tuple[str, ...]) for name in text.split(",")]
    conditions = daily_weather(network, names, days, earlier)
    areas = read_areas(network, (), MapOptions(zones=zones, zone_name=zone_name)).zones or {}
    members = _members(areas, measured.stations)
    series, notes = named_series(readings, conditions, members)
    with thread_map(1) as one_by_one:
        rows = one_by_one(partial(_rows, periods), series, series.values())
    years, slopes, changes = (
        pd.DataFrame([row for each in rows for row in each[table]], columns=columns)
        for table, columns in enumerate(_COLUMNS)
    )
    if not (whole := list(years["year"][years["name"] == TOTAL])):
        raise InputError(f"No year has readings{' and weather' * bool(names)} in {_MONTHS} months. Give whole years.")
    # As in law, a station's mean also counts the hours of its short days.
    lawful = (means * weights).groupby(days.year).sum() / weights.groupby(days.year).sum()
    years.update(years[["name", "year"]].join(lawful.unstack().rename("measured"), ["name", "year"])["measured"])
    left_out = {
        f"Left out, since a year needs data in {_MONTHS} months": [
            *(year for year in days.year.unique() if year not in whole),
            *pd.Index(members).difference(years["name"]),
        ],
        f"In no zone, and so not in {TOTAL}": list(readings.columns.difference(members[TOTAL])),
        "Joined to a later station at the same site": [each for old in earlier.values() for each in old],
    }
    notes += [f"{why}: {listing(which)}." for why, which in left_out.items() if which]
    notes.insert(0, f"The weather is {listing(names)}." if names else "The weather is not removed. Give `weather`.")
    cuts = None
    if limits:
        cuts = needed_cuts(measured, limits, whole[-3:], members).merge(slopes.iloc[:, :4], how="left")
        notes.append(f"Cuts are for {limits.name}, from {whole[-3:][0]} to {whole[-1]}. Limits on hours do not count.")
        notes += limits.assumptions(measured.value_name, measured.units)
    series, changes = {name: series[name] for name in years["name"]}, changes if periods else None
    return Trends(years, slopes, changes, cuts, notes, series, periods, measured.stations, areas, quantity(network))


def _period(text: str, readings: pd.DataFrame) -> Event:
    ends = [pd.Timestamp(parse_dates(each.strip())[0]).normalize() for each in text.split("/")]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"`events` takes FIRST/LAST, as in 2020-03-09/2020-05-03, not {text!r}.")
    if not 0 < readings.loc[ends[0] : ends[1]].count().sum() < readings.count().sum():
        raise InputError(f"An event needs readings both in it and outside it, and {text} lacks them. Check `events`.")
    return ends[0], ends[1]


def _members(zones: Areas, stations: pd.DataFrame) -> dict[str, list[str]]:
    """Return the stations of the total, of each zone, and of each station by itself."""
    if TOTAL in zones or TOTAL in stations.index:
        raise InputError(f"A zone or station is called {TOTAL!r}, which names all of them together. Rename it.")
    members = {TOTAL: list(stations.index)}
    for name, within in membership(zones | {TOTAL: merged(zones.values())}, stations).items() if zones else ():
        members[f"{name} (zone)" if name in stations.index else name] = list(stations.index[within])
    if not members[TOTAL]:
        raise InputError("No station lies in any zone. Check `zones`.")
    return members | {name: [name] for name in stations.index}


def _rows(periods: list[Event], name: str, series: Series) -> list[list[Any]]:
    """Return one series' rows of the years, the slopes and the events."""
    values, weather = series
    days = values.index[values.notna() & weather.notna().all(axis=1)]
    months = pd.Series(days.month).groupby(days.year).nunique()
    if not (years := list(months.index[months >= _MONTHS])):
        return [[], [], []]
    model = Regression(values, weather, periods)
    (means, sds), slope = model.adjusted(years), model.posterior["slope"].values
    levels = means * np.exp(np.outer([0, -1.96, 1.96], sds))
    events = zip(periods, model.posterior["events"].values[0].T, strict=True)
    return [
        [(name, year, values[str(year)].mean(), *level) for year, level in zip(years, levels.T, strict=True)],
        [(name, *_percent(slope), np.mean(slope < 0))] if len(years) >= _YEARS else [],
        [(name, *period, *_percent(draws)) for period, draws in events if draws.std() < _UNKNOWN],
    ]


def _percent(draws: np.ndarray) -> np.ndarray:
    return 100 * np.expm1(np.quantile(draws, _QUANTILES))
