"""What `trends` returns, and its answer in words."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from airkrige.applications.assessment.zones import Areas
from airkrige.applications.maps.zones import TOTAL
from airkrige.applications.trends.cuts import DEADLINE
from airkrige.applications.trends.regression import Event, Regression
from airkrige.applications.trends.series import Series
from airkrige.base.errors import InputError
from airkrige.base.names import counted, nearest
from airkrige.models.compat import inference_data


@dataclass(frozen=True, repr=False)
class Trends:
    """The tables `years`, `slopes`, `events` and `cuts`, of which the last two are None unless asked for.

    `series` has the daily readings and weather of each name, and `notes` says what was assumed or left out.
    """

    years: pd.DataFrame
    slopes: pd.DataFrame
    events: pd.DataFrame | None
    cuts: pd.DataFrame | None
    notes: list[str]
    series: dict[str, Series]
    periods: list[Event]
    stations: pd.DataFrame
    zones: Areas
    quantity: str

    def _regression(self, name: str) -> Regression:
        if name not in self.series:
            raise InputError(f"There is no station or zone {name!r}. {nearest(name, self.series)}")
        return Regression(*self.series[name], self.periods)

    def pymc(self, name: str = TOTAL) -> Any:
        """Return the `pm.Model` of a station or zone."""
        return self._regression(name).declare()

    def idata(self, name: str = TOTAL) -> Any:
        """Return ArviZ data with the exact draws of that model. `slope` and `events` are changes in the log."""
        model = self._regression(name)
        return inference_data({"posterior": model.posterior, "observed_data": xr.Dataset({"log": ("day", model.log)})})

    def __repr__(self) -> str:
        years, weather = self.years[self.years["name"] == TOTAL], self.series[TOTAL][1]
        first, last = years.iloc[0], years.iloc[-1]
        levels = [f"{row.adjusted:.3g} in {row.year}" for row in (first, last)[: len(years)]]
        apart = "the season and the weekday, but not the weather" if weather.columns.empty else "the weather"
        lines = [f"{self.quantity}, adjusted for {apart}, averaged {' and '.join(levels)}."]
        for row in self.slopes[self.slopes["name"] == TOTAL].itertuples(index=False):
            way = "is getting better" if row[3] < 0 else "is getting worse" if row[2] > 0 else "shows no clear trend"
            lines.insert(0, f"The air {way}: {_change(row[1:4], ' a year')}.")
            own = self.slopes[self.slopes["name"].isin(self.stations.index)]
            falling, rising = (own["percent_a_year_upper"] < 0).sum(), (own["percent_a_year_lower"] > 0).sum()
            lines.append(f"Of {counted(len(own), 'station')}, the fall is clear at {falling} and the rise at {rising}.")
        if len(lines) == 1:
            lines.insert(0, f"It is too early to tell a trend: that needs four years, and there are {len(years)}.")
        for row in () if self.events is None else self.events[self.events["name"] == TOTAL].itertuples(index=False):
            lines.append(f"From {row.first.date()} to {row.last.date()} the change was {_change(row[3:])}.")
        for row in () if self.cuts is None else self.cuts[self.cuts["name"] == TOTAL].itertuples():
            pace = f", or {-row.percent_a_year_needed:.1f}% a year to {DEADLINE}" * (row.percent_a_year_needed < 0)
            need = f"needs a cut of {row.cut_percent:.0f}%{pace}" if row.cut_percent else "needs no cut"
            lines.append(f"The worst station, {row.station}, {need}, for the {row.objective} limit of {row.limit:g}.")
        return "\n".join(lines)


def _change(percent: tuple[float, ...], per: str = "") -> str:
    middle, lower, upper = percent
    return f"{middle:+.1f}%{per} (95% interval {lower:+.1f} to {upper:+.1f})".replace("-", "−")
