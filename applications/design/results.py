"""What a review found."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import shapely

from airkrige.base.names import counted
from airkrige.base.runtime.display import Displayed, Facts


@dataclass(repr=False)
class Design(Displayed):
    """What `design` found. The manual describes the tables, each of which is None unless it was asked for.

    `curve` has the uncertainty against the number of stations, and `stations` today's network.
    """

    quantity: str
    stations: pd.DataFrame
    curve: pd.DataFrame
    notes: list[str]
    borders: list[shapely.Geometry] = field(default_factory=list)
    close: pd.DataFrame | None = None
    add: pd.DataFrame | None = None
    doubt: pd.DataFrame | None = None
    areas: pd.DataFrame | None = None
    unrepresented: pd.DataFrame | None = None

    def summary(self) -> str:
        """Return the outcome in a few sentences."""
        text = f"With {counted(len(self.stations), 'station')}, {self.quantity} is {self.curve.uncertainty[0]:.3g}."
        for verb, table in (("Closing", self.close), ("Opening", self.add)):
            if table is not None and len(table):
                end = table.iloc[-1]
                text += f" {verb} {len(table)} takes it to {end.uncertainty:.3g}, {end.change_percent:+.1f}% on today."
            elif table is not None and verb == "Closing":
                text += " No station can close, since all are protected."
        return text

    def _facts(self) -> Facts:
        return Facts("Review of a network", {"outcome": self.summary(), "notes": "\n".join(self.notes)}, None, "")


def numbered(table: pd.DataFrame, name: str, sd: np.ndarray, today: float) -> pd.DataFrame:
    """Number a table's rows, and add the change that each makes to the uncertainty `sd` and what it then is."""
    table = table.reset_index(drop=True)
    table.insert(0, "order", np.arange(1, len(table) + 1))
    return table.assign(**{name: np.abs(np.diff(sd))}, uncertainty=sd[1:], change_percent=100 * (sd[1:] / today - 1))
