"""Comparing each model with itself given a secondary pollutant, at sites with no monitor and at those that have it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import DataWarning, InputError, collect_warnings
from airkrige.base.names import counted
from airkrige.data.network import check_network
from airkrige.evaluation.comparison.scorecard import Scorecard
from airkrige.evaluation.scoring.scores import pointwise, pooled
from airkrige.evaluation.validation.schemes import Scheme
from airkrige.evaluation.validation.stacking import STACK
from airkrige.inference.fit import Fit
from airkrige.inference.secondary import called, covariate_name, secondary_network


def with_secondary(
    models: Mapping[str, dict[str, Any]], source: Any, network: xr.Dataset, scheme: Scheme
) -> dict[str, dict[str, Any]]:
    """Read any secondary in the models' arguments, and add each model again with the secondary from `source`."""

    def read(source: Any) -> xr.Dataset | None:
        if source is None:
            return None
        if isinstance(source, Fit):
            raise InputError("A fit has seen the held-out stations, so it cannot be the `secondary`. Give its network.")
        if scheme.kind == "forecast":
            raise InputError("Forecasts are not scored with a `secondary`. Leave out either that or `forecast`.")
        return secondary_network(source, check_network(network))

    found = {name: {**given, "secondary": read(given.get("secondary"))} for name, given in models.items()}
    if (secondary := read(source)) is not None:
        for name, given in models.items():
            informed = informed_name(name, secondary, network)
            found.setdefault(informed, {**given, "name": informed, "secondary": secondary})
    return found


def informed_name(model: str, secondary: xr.Dataset, network: xr.Dataset) -> str:
    """Return what a comparison calls a model when it takes the secondary, as in "E+PM10"."""
    return f"{model}+{covariate_name(secondary, network)}"


def paired_scores(cards: Sequence[Scorecard]) -> pd.DataFrame:
    """Score each model and baseline at the stations that measure the secondary, given their readings of it."""
    cells: dict[str, list[xr.Dataset]] = {}
    for card in cards:
        given = {name: row.paired for name, row in card.predicted.items() if row.paired is not None}
        if not given:
            continue
        known = np.isfinite([each["mean"].values for each in given.values()]).all(axis=0)
        readings = card.readings.assign(value=card.readings.value.where(known))
        for name, row in card.predicted.items():
            if name == STACK:
                continue
            with collect_warnings(DataWarning):  # The main scores gave the same ones.
                scored = pointwise(
                    given.get(name, row.prediction), readings, scale=card.scale, transform=card.transform
                )
            cells.setdefault(name, []).append(scored)
    rows = {}
    for name, parts in cells.items():
        stations = sum(int(part["crps"].notnull().any("time").sum()) for part in parts)
        rows[name] = {"stations": stations, **pooled(*parts)[["rmse", "crps", "coverage"]]}
    return pd.DataFrame.from_dict(rows, "index").add_prefix("paired_")


def on_secondary(criteria: pd.DataFrame, differences: pd.DataFrame, fits: Mapping[str, Fit]) -> str:
    """Say whether the secondary helps the best of the models that take it."""
    informed = {name: str(fit.internal.record.secondary) for name, fit in fits.items() if fit.secondary}
    usable = criteria.index[criteria["converged"]]
    alone = {name: name.removesuffix(f"+{secondary}") for name, secondary in informed.items()}
    if not (names := [name for name, other in alone.items() if name != other and name in usable and other in usable]):
        return ""
    best = str(criteria.loc[names, "all_crps"].idxmin())
    row, other, secondary = criteria.loc[best], criteria.loc[alone[best]], called(informed[best])

    def gap(column: str) -> str:
        percent = 100 * (row[column] / other[column] - 1)
        return f"{abs(percent):.1f}% {'higher' if percent > 0 else 'lower'}"

    finding = "makes no clear difference"
    if differences.loc[("crps", best, other.name), "all_distinct"]:
        finding = "helps" if row["all_crps"] < other["all_crps"] else "does harm"
    text = f"At a site with no monitor, the {secondary} {finding}: "
    text += f"the CRPS of {other.name} is {gap('all_crps')} with it."
    if pd.isna(row["paired_crps"]):
        return text
    stations = counted(int(row["paired_stations"]), "station")
    return f"{text} Given its readings at the {stations} where it is measured, the CRPS is {gap('paired_crps')}."
