"""The table that `airkrige check --out` writes."""

import pandas as pd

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
    """Say what the marks are. A reading in `value_left_out` becomes a row of its own, with bounds and no value."""
    header = page.head[page.header]
    if list(header[:5]) != CLEAN_COLUMNS or not set(header) & set(MARKS):
        return None
    table = page.table()
    if "value_left_out" in table.columns:
        frame = pd.DataFrame({column: table.text(column) for column in table.columns}, table.frame.index).astype(object)
        rows = frame.assign(value_left_out=frame["value_left_out"].str.split()).explode("value_left_out").dropna()
        times, readings = (rows["value_left_out"].str.split("=").str[part] for part in (0, -1))
        rows = rows.assign(time=times, value="", value_low=readings, value_high=readings)
        table.frame = pd.concat([frame, rows.drop(columns="value_hours", errors="ignore")]).fillna("").astype(TEXT)
    roles = {"pollutant": "value_name", "period": "value_statistic", "low": "value_low", "high": "value_high"}
    roles |= {"hours": "value_hours"}
    table.hints.roles |= {role: column for role, column in roles.items() if column in table.columns}
    return table
