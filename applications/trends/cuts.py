"""The cut that a rule still asks of each station and zone."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from airkrige.base.errors import InputError
from airkrige.data.measured import Measured
from airkrige.law.judging import NOT_JUDGED, judge
from airkrige.law.rules import Rule

DEADLINE = 2030
_COLUMNS = ["name", "station", "objective", "level", "limit", "cut_percent", "percent_a_year_needed"]


def needed_cuts(measured: Measured, rule: Rule, years: Sequence[int], members: dict[str, list[str]]) -> pd.DataFrame:
    """Return, for each name, the objective and the one of its `members` that is furthest from the limit in `years`."""
    tables = []
    for objective in (each for each in rule.objectives if each.averaging != "hour"):
        objective = replace(objective, years=1)
        if objective.statistic == "count":  # A cut lowers concentrations, so take the first day that is not allowed.
            percentile = objective.percentile or 100 * (1 - objective.allowed / 365)
            objective = replace(objective, statistic="percentile", percentile=percentile)
        rows = judge(measured, replace(rule, objectives=(objective,)))
        rows = rows[
            rows["year"].isin(years) & (rows["coverage"] >= objective.coverage) & (rows["verdict"] != NOT_JUDGED)
        ]
        table = rows.groupby("station")[["value", "year"]].mean().dropna().rename(columns={"value": "level"})
        table = table.assign(
            objective=objective.name, limit=objective.limit, excess=table["level"] / objective.threshold
        )
        kept = (objective.limit / table["level"]).where(table["excess"] > 1, 1.0)
        pace = kept ** (1 / (DEADLINE - table["year"]).where(table["year"] < DEADLINE))
        tables.append(table.assign(cut_percent=100 * (1 - kept), percent_a_year_needed=100 * (pace - 1)).reset_index())
    if not tables:
        raise InputError(f"Rule {rule.name!r} limits only single hours, so it has no cut. Choose another `rule`.")
    pairs = pd.DataFrame([(name, each) for name, own in members.items() for each in own], columns=["name", "station"])
    found = pairs.merge(pd.concat(tables))
    return found.loc[found.groupby("name", sort=False)["excess"].idxmax(), _COLUMNS].reset_index(drop=True)
