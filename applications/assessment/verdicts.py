"""The verdicts that a model adds to those of the law, and the mark of one that rests on unverified readings."""

from typing import NamedTuple

import pandas as pd

EXCEEDS_MODELLED, COMPLIES_MODELLED = "exceeds (modelled)", "complies (modelled)"
NO_VERDICT = "none (not a calendar year)"
# The model gives a verdict only if it is at least this probable.
SURE = 0.95
_MARK = ", provisional"


class Silence(NamedTuple):
    """Why the model gives no verdict. If its map is `beside_the_point`, it cannot put the stations' in doubt."""

    reason: str
    beside_the_point: bool = False


def marked(table: pd.DataFrame) -> pd.DataFrame:
    """Write a table's column `provisional` into its verdicts, as in "complies (measured, provisional)"."""
    verdict = table["verdict"]
    applies = table["provisional"].astype(bool) & verdict.str.startswith(("exceeds", "complies"))
    return table.assign(verdict=verdict.mask(applies, verdict.str[:-1] + f"{_MARK})"))


def plain(table: pd.DataFrame) -> pd.Series:
    """Return a table's verdicts without that mark."""
    return table["verdict"].str.replace(_MARK, "")
