"""FAIRMODE's indicators for every row of a comparison, where its parameters apply."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.names import counted
from airkrige.data.network import time_step
from airkrige.evaluation.scoring import fairmode


class Quality(NamedTuple):
    """`mqi` and `mqi_year` by model and station, or None if the pollutant is not known, and what to tell the user."""

    stations: pd.DataFrame | None
    note: str

    def row(self, name: str) -> dict[str, float]:
        """Return one model's columns of the criteria."""
        if self.stations is None:
            return {}
        own = self.stations.loc[name]
        percentiles = {f"{column}_90": fairmode.ninetieth(own[column]) for column in ("mqi", "mqi_year")}
        return {"mqi_share": fairmode.share_meeting_objective(own["mqi"]), **percentiles}


def assess(cells: Mapping[str, xr.Dataset], network: xr.Dataset, given: fairmode.Uncertainty | None) -> Quality:
    """Take each row's `pointwise` scores of concentrations."""
    uncertainty = given or fairmode.default_uncertainty(network.attrs["value_name"], network.attrs["units"])
    if uncertainty is None:
        return Quality(None, "For FAIRMODE's indicator, name the pollutant or give Ur,RV,alpha with --fairmode.")
    (series, yearly), step, tables = uncertainty.suits(network), time_step(network), {}
    for name, each in cells.items():
        table = tables[name] = pd.DataFrame(np.nan, each.indexes["station"], ["mqi", "mqi_year"])
        if series:
            table["mqi"] = fairmode.quality_indicator(each, uncertainty)
        if yearly:
            table["mqi_year"] = fairmode.yearly_indicator(each, uncertainty, step)
    first, least = next(iter(cells)), f"{fairmode.DATA_COVERAGE:.0%}"
    has_years = tables[first]["mqi_year"].notna().any()
    if series:
        note = f"FAIRMODE's indicator (MQI) uses {uncertainty}."
        scored = cells[first]["squared_error"].notnull().any("time").values
        if sparse := int(tables[first]["mqi"][scored].isna().sum()):
            note += f" It leaves out {counted(sparse, 'station')} with readings at under {least} of the steps."
    else:
        note = (
            f"FAIRMODE's parameters for {uncertainty.pollutant} hold for {uncertainty.averaging}, and these readings "
            f"are {fairmode.averaging_of(network)}, so its indicator (MQI) is left out"
            + (f" but for the yearly form, which uses {uncertainty}." if has_years else ".")
            + " To set your own, give Ur,RV,alpha with --fairmode."
        )
    if yearly and not has_years:
        note += f" Its yearly form needs readings over {least} of a year."
    return Quality(pd.concat(tables, names=["model"]), note)
