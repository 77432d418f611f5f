"""Figures that EU law has reported beside the verdicts: ozone's AOT40 and SOMO35, and the average exposure."""

from dataclasses import replace

import numpy as np
import pandas as pd

from airkrige.data.coordinates.clock import Clock
from airkrige.data.measured import Measured
from airkrige.data.parsing.vocabulary import pollutant_of
from airkrige.law.days import ENDS, calendar, days_for, steps_serve
from airkrige.law.judging import COLUMNS, NOT_JUDGED, judge
from airkrige.law.objectives import Objective
from airkrige.law.rules import Rule
from airkrige.law.statistics import within_bounds

_COVERAGE, _UNIT = 0.85, "µg/m³"
_EIGHT_HOURS = Objective("somo35", "max8h", "count", 70)


def _pollutant(measured: Measured, rule: Rule) -> str:
    """Return the pollutant, if the readings are in the unit that these figures are defined in."""
    return pollutant_of(rule.pollutant or measured.value_name) if (measured.units or rule.units) == _UNIT else ""


def ozone_sums(measured: Measured, rule: Rule, clock: Clock) -> pd.DataFrame:
    """Return rows like those of `judge` for "aot40" and "somo35", where 85% of their hours or days have readings.

    Each sums the excess over a level, and is scaled up for its gaps. AOT40 takes 8:00 to 20:00 CET from May to July.
    A `clock` that is not known is taken for CET.
    """
    tables, dates = [], calendar(measured)
    if _pollutant(measured, rule) != "O3":
        return pd.DataFrame(columns=COLUMNS)
    if measured.hours is not None or steps_serve(measured, _EIGHT_HOURS):
        ends = [days_for(_EIGHT_HOURS, measured, end, dates).value for end in ENDS]
        for year in dates.year.unique():
            within = dates.year == year
            table = _scaled_excess([each[within] for each in ends], _EIGHT_HOURS.limit, within.sum())
            tables.append(table.assign(year=year, objective="somo35", unit=f"{_UNIT} × days"))
    if measured.hours is not None:
        times = measured.hours.indexes["time"]
        cet = pd.DatetimeIndex(clock.to_utc(times.to_numpy())) + pd.Timedelta(hours=1) if clock.name else times
        for year in dates.year.unique():
            within = (cet.year == year) & cet.month.isin([5, 6, 7]) & (cet.hour >= 8) & (cet.hour < 20)
            table = _scaled_excess([measured.hours[end].values[within] for end in ENDS], 80, 92 * 12)
            tables.append(table.assign(year=year, objective="aot40", unit=f"{_UNIT} × hours"))
    table = pd.concat(each.assign(station=measured.stations.index) for each in tables)
    table = table.assign(limit=np.nan, verdict=NOT_JUDGED, provisional=False, remark="it is only reported")
    return table.loc[table["coverage"] >= _COVERAGE, COLUMNS]


def _scaled_excess(ends: list[np.ndarray], level: float, due: int) -> pd.DataFrame:
    coverage = (~np.isnan(ends[0])).sum(0) / due
    low, high = (np.nansum(np.maximum(each - level, 0), 0) / np.where(coverage > 0, coverage, np.nan) for each in ends)
    return pd.DataFrame(
        {"value": within_bounds(low, high), "coverage": coverage, "value_lower": low, "value_upper": high}
    )


def average_exposure(measured: Measured, rule: Rule, year: int, within: pd.DataFrame) -> pd.Series | None:
    """Return the average exposure indicator of each zone, from `within`, which marks a zone's stations in a column.

    It is the mean of the valid yearly means of its urban background stations, then of three years, to one decimal.
    The result is None if no zone has one.
    """
    stations = measured.stations
    urban = (stations["kind"] == "background") & stations["area"].isin(["urban", "suburban"])
    if _pollutant(measured, rule) not in ("PM2.5", "NO2") or not urban.any():
        return None
    rows = judge(measured, replace(rule, objectives=(Objective("yearly", "mean", "mean", 1),)))
    valid = (rows["coverage"] >= _COVERAGE) & (rows["verdict"] != NOT_JUDGED)
    means = rows[valid].pivot(index="station", columns="year", values="value")
    means = means.reindex(index=stations.index[urban], columns=range(year - 2, year + 1))
    found = within.reindex(means.index, fill_value=False).apply(lambda own: means[own].mean().mean(skipna=False))
    return np.floor(10 * found + 0.5) / 10 if found.notna().any() else None
