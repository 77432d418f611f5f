"""FAIRMODE's modelling quality indicator: a model's error, set against the uncertainty of the measurements."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import counted
from airkrige.data.coordinates.steps import DAY, HOUR
from airkrige.data.network import time_step
from airkrige.data.parsing.vocabulary import pollutant_of, unit_in

# The share of a period's steps that a station needs readings at, and the share of stations that must pass.
DATA_COVERAGE, STATION_SHARE = 0.75, 0.9
_YEAR = 365 * DAY
_HOURLY, _DAILY, _MAXIMA = "hourly means", "daily means", "daily maxima of 8-hour means"


@dataclass(frozen=True)
class Uncertainty:
    """The uncertainty of a reading O: U(O) = Ur √((1 − α²) O² + α² RV²).

    `relative` is Ur, the relative uncertainty at the reference value RV, and `alpha` is the part of it that does not
    grow with concentration. Published values differ by edition, so any can be set; `dataclasses.replace` changes one.
    `averaging` names the readings that they hold for. For a yearly mean the two terms under the root are divided by
    `yearly`, which is (Np, Nnp).
    """

    relative: float
    reference_value: float
    alpha: float
    pollutant: str = ""
    units: str = ""
    averaging: str = ""
    yearly: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        positive = all(0 < each < math.inf for each in (self.reference_value, *(self.yearly or ())))
        if not (0 < self.relative <= 1 and positive and 0 <= self.alpha <= 1):
            raise InputError(
                f"FAIRMODE's parameters cannot be {self}. Give Ur as a fraction above 0 (0.28 for 28%), "
                "RV, Np and Nnp above 0, and α between 0 and 1."
            )

    def __str__(self) -> str:
        reference = f"{self.reference_value:g} {self.units}".strip()
        subject = f" for {self.pollutant}" if self.pollutant else ""
        return f"Ur = {self.relative:g}, RV = {reference}, α = {self.alpha:g}{subject}"

    def squared(self, observed: xr.DataArray, divisors: tuple[float, float] = (1, 1)) -> xr.DataArray:
        """Return U(O)²."""
        growing, fixed = (1 - self.alpha**2) * observed**2, (self.alpha * self.reference_value) ** 2
        return self.relative**2 * (growing / divisors[0] + fixed / divisors[1])

    def suits(self, network: xr.Dataset) -> tuple[bool, bool]:
        """Return whether the parameters hold for this network's readings, and for their yearly means."""
        found = averaging_of(network)
        # A year's mean is the same from hours as from days, but not from daily maxima.
        same_year = {found, self.averaging} <= {_HOURLY, _DAILY}
        series = self.averaging in ("", found)
        return series, self.yearly is not None and (series or same_year)


# As in pyaerocom (aeroval/fairmode_statistics.py).
DEFAULTS = {
    pollutant: Uncertainty(relative, reference, alpha, pollutant, "µg/m³", averaging, yearly)
    for pollutant, relative, reference, alpha, averaging, yearly in (
        ("PM10", 0.28, 50, 0.25, _DAILY, (20, 1.5)),
        ("PM2.5", 0.36, 25, 0.50, _DAILY, (20, 1.5)),
        ("NO2", 0.24, 200, 0.20, _HOURLY, (5.2, 5.5)),
        ("O3", 0.18, 120, 0.79, _MAXIMA, (11, 3)),
    )
}


def averaging_of(network: xr.Dataset) -> str:
    """Say what each reading stands for, from the time step, how the days were made, and the value's name."""
    step, daily = time_step(network), network.attrs.get("daily") or "mean"
    name = _plain(network.attrs.get("value_name", ""))
    if step != DAY:
        return _HOURLY if step == HOUR else "neither hours nor days"
    if daily == "max8h" or re.search(r"mda8|max.*(?<![0-9])8[ _-]?h|(?<![0-9])8[ _-]?h.*max", name):
        return _MAXIMA
    return "daily maxima" if daily == "max" or re.search(r"(?<![a-z])max", name) else _DAILY


def default_uncertainty(value_name: str, units: str | None = "") -> Uncertainty | None:
    """Return the defaults for the named pollutant, or None if it is unknown or is stated in units other than µg/m³."""
    stated = {unit_in(units or "") or units or "", unit_in(value_name)}
    return DEFAULTS.get(pollutant_of(value_name)) if stated <= {"", "µg/m³"} else None


def parse_uncertainty(given: str | Sequence[float] | Uncertainty | None) -> Uncertainty | None:
    """Return the parameters that a pollutant's name stands for, or those given as Ur, RV, α and perhaps Np, Nnp."""
    if given is None or isinstance(given, Uncertainty):
        return given
    if isinstance(given, str) and (pollutant := pollutant_of(given)) in DEFAULTS:
        return DEFAULTS[pollutant]
    try:
        relative, reference, alpha, *more = map(float, given.split(",") if isinstance(given, str) else given)
        proportional, fixed = more or (0, 0)
    except (TypeError, ValueError):
        raise InputError(
            f"FAIRMODE's parameters cannot be {given!r}. Give {', '.join(DEFAULTS)}, or Ur,RV,alpha as in "
            "0.28,50,0.25. Add ,Np,Nnp for the yearly form."
        ) from None
    return Uncertainty(relative, reference, alpha, yearly=(proportional, fixed) if more else None)


def quality_indicator(cells: xr.Dataset, uncertainty: Uncertainty) -> pd.Series:
    """Return MQI = RMSE / (2 √mean U(O)²) at each station, from the result of `pointwise`.

    Lower is better, and a station meets the objective at or below 1. A station that has scored readings at fewer than
    `DATA_COVERAGE` of the steps is NaN.
    """
    if cells.attrs.get("scale") != "concentration":
        raise InputError("The quality indicator is defined on concentrations. Score with scale='concentration'.")
    errors = cells["squared_error"]
    allowed = 4 * uncertainty.squared(cells["observed"].where(errors.notnull())).sum("time", min_count=1)
    enough = errors.notnull().mean("time") >= DATA_COVERAGE
    return (errors.sum("time") / allowed).where(enough).to_series().pow(0.5).rename("mqi")


def yearly_indicator(cells: xr.Dataset, uncertainty: Uncertainty, step: pd.Timedelta) -> pd.Series:
    """Return MQI = |mean error| / (2 U(mean O)) at each station, with the uncertainty of a yearly mean.

    A station needs scored readings at `DATA_COVERAGE` of a year's steps. A period longer than a year is cut into
    calendar years, and each station gets its worst.
    """
    assert uncertainty.yearly is not None
    pairs, times = cells[["observed", "predicted"]].where(cells["squared_error"].notnull()), cells.indexes["time"]
    years = times.year if times[-1] - times[0] >= _YEAR + DAY else np.zeros(len(times))
    found = []
    for year in np.unique(years):
        part = pairs.isel(time=years == year)
        count = part["observed"].count("time")
        means = part.sum("time") / count.where(count >= DATA_COVERAGE * (_YEAR / step))
        allowed = 2 * uncertainty.squared(means["observed"], uncertainty.yearly) ** 0.5
        found.append((abs(means["predicted"] - means["observed"]) / allowed).to_series())
    return pd.concat(found, axis=1).max(axis=1).rename("mqi_year")


def ninetieth(indicator: pd.Series) -> float:
    """Return FAIRMODE's 90th percentile of N stations' indicators: that of rank 0.9 N, interpolated."""
    scored = indicator.dropna()
    return float(np.quantile(scored, STATION_SHARE, method="interpolated_inverted_cdf")) if len(scored) else np.nan


def share_meeting_objective(indicator: pd.Series) -> float:
    """Return the share of scored stations whose MQI is at or below 1. Higher is better; FAIRMODE asks for 0.9."""
    scored = indicator.dropna()
    return float((scored <= 1).mean()) if len(scored) else np.nan


def assess(
    cells: Mapping[str, xr.Dataset], network: xr.Dataset, given: Uncertainty | None
) -> tuple[pd.DataFrame | None, str]:
    """Return `mqi` and `mqi_year` by model and station, or None if the pollutant is not known; and a note for the user.

    `cells` holds each model's `pointwise` scores of concentrations. A form that does not suit the readings is NaN.
    """
    uncertainty = given or default_uncertainty(network.attrs["value_name"], network.attrs["units"])
    if uncertainty is None:
        return None, "For FAIRMODE's indicator, name the pollutant or give Ur,RV,alpha with `fairmode`."
    series, yearly = uncertainty.suits(network)
    tables = {name: pd.DataFrame(np.nan, each.indexes["station"], ["mqi", "mqi_year"]) for name, each in cells.items()}
    for name, table in tables.items():
        if series:
            table["mqi"] = quality_indicator(cells[name], uncertainty)
        if yearly:
            table["mqi_year"] = yearly_indicator(cells[name], uncertainty, time_step(network))
    first, least = next(iter(cells)), f"{DATA_COVERAGE:.0%}"
    has_years = tables[first]["mqi_year"].notna().any()
    if series:
        note = f"FAIRMODE's indicator (MQI) uses {uncertainty}."
        scored = cells[first]["squared_error"].notnull().any("time").values
        if sparse := int(tables[first]["mqi"][scored].isna().sum()):
            note += f" It leaves out {counted(sparse, 'station')} with readings at under {least} of the steps."
    else:
        note = (
            f"FAIRMODE's parameters for {uncertainty.pollutant} hold for {uncertainty.averaging}, and these readings "
            f"are {averaging_of(network)}, so its indicator (MQI) is left out"
            + (f" but for the yearly form, which uses {uncertainty}." if has_years else ".")
            + " To set your own, give Ur,RV,alpha with `fairmode`."
        )
    if yearly and not has_years:
        note += f" Its yearly form needs readings over {least} of a year."
    return pd.concat(tables, names=["model"]), note


def pooled_indicators(stations: pd.DataFrame) -> pd.DataFrame:
    """Reduce the table of `assess` to a row for each model."""
    return stations.groupby("model").agg(
        mqi_share=("mqi", share_meeting_objective), mqi_90=("mqi", ninetieth), mqi_year_90=("mqi_year", ninetieth)
    )


def _plain(text: str) -> str:
    # NFKC turns subscripts and superscripts into digits, and the micro sign into mu.
    return unicodedata.normalize("NFKC", text).lower()
