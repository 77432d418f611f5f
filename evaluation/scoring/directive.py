"""The modelling quality objective of Directive (EU) 2024/2881, beside FAIRMODE's earlier form of it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.data.network import time_step
from airkrige.evaluation.scoring import fairmode

# With fewer stations than this, every one must meet the objective.
_FEW = 10
DIRECTIVE, EARLIER = "Directive 2024/2881", "FAIRMODE"


class Tolerance(NamedTuple):
    """A measurement's greatest uncertainty U, and the ratio β.

    U is `relative` above the `limit`. Below it, U falls in a line to its value `at_zero`, or is flat if that is None.
    """

    limit: float
    relative: float
    beta: float
    at_zero: float | None = None

    def indicator(self, error: xr.DataArray, observed: xr.DataArray) -> xr.DataArray:
        """Return MQI = RMSE / (√(1 + β²) RMS U) at each station. Of a single mean, the RMSE is its bias."""
        observed, at_limit = observed.where(error.notnull()).clip(min=0), self.relative * self.limit
        fall = 0 if self.at_zero is None else (at_limit - self.at_zero) * (1 - observed / self.limit)
        uncertainty = (self.relative * observed).where(~(observed < self.limit), at_limit - fall)
        return ((error**2).sum("time", min_count=1) / ((1 + self.beta**2) * (uncertainty**2).sum("time"))) ** 0.5


# Annex V, in µg/m³. docs/rules.md gives the source. Ozone's days are their highest 8-hour means, and its long term
# runs from April to September.
_TOLERANCES = {
    "PM2.5": {"daily": Tolerance(25, 0.25, 2.5, 3), "yearly": Tolerance(10, 0.30, 1.7)},
    "PM10": {"daily": Tolerance(45, 0.25, 2.2, 4), "yearly": Tolerance(20, 0.20, 1.3)},
    "NO2": {"daily": Tolerance(50, 0.15, 3.2, 3), "yearly": Tolerance(20, 0.30, 1.4)},
    "O3": {"daily": Tolerance(120, 0.15, 2.2, 10), "summer": Tolerance(60, 0.15, 1.7)},
}


def quality_objective(pairs: xr.Dataset, pollutant: str, is_year: bool) -> pd.DataFrame:
    """Return `form term stations mqi met`, for each form and term that suits the readings. `mqi` must be at most 1.

    `pairs` has `observed` and `predicted` on (time, station), with a network's attributes.
    """
    earlier = fairmode.default_uncertainty(pollutant or pairs.attrs["value_name"], pairs.attrs["units"])
    found: dict[tuple[str, str], pd.Series] = {}
    if earlier and pairs.sizes["station"]:
        error = pairs["predicted"] - pairs["observed"]
        error = error.where(error.notnull().mean("time") >= fairmode.DATA_COVERAGE)
        observed, tolerances = pairs["observed"].where(error.notnull()), _TOLERANCES[earlier.pollutant]
        series, yearly = earlier.suits(pairs)
        statistic = "max8h" if earlier.pollutant == "O3" else "mean"
        if pairs.attrs["step"] == "1D" and pairs.attrs.get("daily", "mean") == statistic:
            found[DIRECTIVE, "daily"] = tolerances["daily"].indicator(error, observed).to_series()
            if is_year and "summer" in tolerances:
                summer = (pairs["predicted"] - pairs["observed"]).sel(time=pairs["time"].dt.month.isin(range(4, 10)))
                summer = summer.where(summer.notnull().mean("time") >= fairmode.DATA_COVERAGE)
                means = (each.mean("time", keepdims=True) for each in (summer, pairs["observed"] + 0 * summer))
                found[DIRECTIVE, "summer"] = tolerances["summer"].indicator(*means).to_series()
        if is_year and yearly and "yearly" in tolerances:
            means = (each.mean("time", keepdims=True) for each in (error, observed))
            found[DIRECTIVE, "yearly"] = tolerances["yearly"].indicator(*means).to_series()
        cells = pairs.assign(squared_error=error**2).assign_attrs(scale="concentration")
        if series:
            term = "daily" if pairs.attrs["step"] == "1D" else "hourly"
            found[EARLIER, term] = fairmode.quality_indicator(cells, earlier)
        if is_year and yearly:
            found[EARLIER, "yearly"] = fairmode.yearly_indicator(cells, earlier, time_step(pairs))
    rows = [
        (
            form,
            term,
            each.count(),
            each.max() if form == DIRECTIVE and each.count() < _FEW else fairmode.ninetieth(each),
        )
        for (form, term), each in found.items()
        if each.count()
    ]
    table = pd.DataFrame(rows, columns=["form", "term", "stations", "mqi"])
    return table.assign(met=np.asarray(table["mqi"] <= 1))
