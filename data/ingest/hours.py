"""Whether a time such as 01:00 marks the start of its hour or the end."""

import numpy as np
import pandas as pd

from airkrige.data.ingest.state import Reading
from airkrige.data.parsing.dates import Stamps

DAY_SECONDS = 86_400


def ending_series(records: pd.DataFrame, stamps: Stamps, length: np.ndarray, reading: Reading) -> np.ndarray:
    """Return which series are stamped at the end of each period, and say so in the account.

    `length` is the seconds of each series' period, or 0 for a series of days or longer. The user's word comes first,
    then the agency's or the column's name, then a time of 24:00. The other series are settled together, by whether
    more of them run from 01:00 to midnight than from midnight to 23:00.
    """
    finer, series = length > 0, records["series"].to_numpy()
    if not finer.any():
        return finer
    if (given := reading.options.hour_ending) is not None:
        _state(given, "as asked", reading)
        return finer & given
    told = np.full(len(length), -1, dtype=np.int8)
    told[series] = records["ending"].to_numpy()
    late = np.zeros(len(length), dtype=bool)
    late[series[stamps.late[stamps.codes]]] = True
    extent = pd.Series(stamps.clock[stamps.codes], copy=False).groupby(series).agg(["min", "max"])
    first, last = (extent[end].to_numpy() % DAY_SECONDS for end in ("min", "max"))
    open_ = finer & (told < 0) & ~late
    ends = (open_ & (first == length) & (last == 0)).sum()
    starts = (open_ & (first == 0) & (last == DAY_SECONDS - length)).sum()
    inferred = bool(ends > starts or (not starts and (late & finer).any()))
    for verdict in np.unique(told[finer & (told >= 0)]):
        _state(bool(verdict), "as the export or the column's name has it", reading)
    if (finer & (told < 0) & late).any():
        _state(True, "as times run to 24:00", reading)
    if open_.any():
        shown = "as the series start after midnight and stop at it" if inferred else "as the series start at midnight"
        _state(inferred, shown if ends != starts else "as in the other series" if inferred else "by default", reading)
    return finer & np.where(told >= 0, told == 1, late | inferred)


def _state(ending: bool, why: str, reading: Reading) -> None:
    side, other = "end" if ending else "start", f"`hour_ending={not ending}`"
    reading.account.state("Hours", f"a time marks the {side} of its period, {why} (the opposite is {other})")
