"""The table that `airkrige check --out` writes."""

import numpy as np
import pandas as pd

from airkrige.base.errors import InputError
from airkrige.data.formats.cells import TEXT, Table
from airkrige.data.parsing.tables import Page

NAME = "check --out"
CLEAN_COLUMNS = ["station", "time", "x", "y", "value"]
# The columns that may follow the covariates.
MARKS = (
    "value_name", "value_unit", "value_statistic", "value_low", "value_high", "value_status", "value_left_out",
    "value_hours", "station_class", "station_instrument",
)  # fmt: skip


def read(page: Page) -> Table | None:
    """Say what the marks are. What a row lists as `time=...` becomes a row of its own, with no value."""
    header = page.head[page.header]
    if list(header[:5]) != CLEAN_COLUMNS or not set(header) & set(MARKS):
        return None
    table = page.table()
    if {"value_left_out", "value_hours"} & set(table.columns):
        frame = pd.DataFrame({column: table.text(column) for column in table.columns}, table.frame.index).astype(object)
        more = []
        if "value_left_out" in frame:
            rows, times, zeros = _listed(frame, frame["value_left_out"].str.split())
            rows = rows.drop(columns="value_hours", errors="ignore")
            more.append(rows.assign(time=times, value="", value_low=zeros, value_high=zeros))
        if "value_hours" in frame:
            parts = frame["value_hours"].str.split(";")
            rows, times, hours = _listed(frame, parts.str[1:])
            frame["value_hours"] = parts.str[0]
            # The covariates and the bounds are those of the row's own step.
            rows = rows.filter(regex="^(station|x|y|value_(name|unit|statistic|status)|station_(class|instrument))$")
            more.append(rows.assign(time=times, value_hours=hours))
        table.frame = pd.concat([frame, *more]).fillna("").astype(TEXT)
    roles = {"pollutant": "value_name", "period": "value_statistic", "low": "value_low", "high": "value_high"}
    roles["hours"] = "value_hours"
    table.hints.roles |= {role: column for role, column in roles.items() if column in table.columns}
    return table


def hours_of(table: Table, column: str, values: np.ndarray) -> pd.Categorical:
    """Return each row's hours. Refuse a value that is no longer the one that they gave, or a rounding of it."""
    parts = pd.Series(table.text(column)).astype(str).str.rpartition(":")
    gave = pd.to_numeric(parts[0], errors="coerce").to_numpy(float)
    halves = np.select([values == np.round(values, digits) for digits in range(4)], 0.5 / 10 ** np.arange(4))
    if (edited := ~np.isnan(gave) & ~(np.abs(values - gave) <= halves + 1e-4 * np.abs(gave))).any():
        raise InputError(
            f"{table.name}, {table.row_word} {table.frame.index[edited][0]}: the value {gave[edited][0]:g} was changed "
            f"or flagged, but a verdict would still take its hours. Delete them from {column!r}, up to any semicolon."
        )
    return pd.Categorical(parts[2].str.strip())


def _listed(frame: pd.DataFrame, items: pd.Series) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Return a copy of a row for each of its `items`, with the two sides of each one's equals sign."""
    rows = frame.assign(item=items).explode("item").dropna().astype(object)
    sides = rows.pop("item").str.strip().str.split("=")
    return rows, sides.str[0], sides.str[-1]
