"""What a secondary pollutant gains: at a site with no monitor, and at a site that measures the secondary."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import DataWarning, collect_warnings
from airkrige.base.names import counted
from airkrige.evaluation.comparison.scorecard import Scorecard
from airkrige.evaluation.scoring.scores import pointwise, pooled
from airkrige.evaluation.validation.stacking import STACK
from airkrige.inference.secondary import called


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


def on_secondary(criteria: pd.DataFrame, differences: pd.DataFrame, informed: dict[str, str]) -> str:
    """Say whether the secondary helps the best of the models that take it. `informed` has each one's secondary."""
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
