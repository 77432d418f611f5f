"""Refusing to average readings of one station and time, unless they are known to be of one quantity."""

import re
from typing import Any

import numpy as np
import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.names import listing
from airkrige.data.formats.cells import Table, place_of
from airkrige.data.kinds import classes_in
from airkrige.data.parsing.dates import looks_like_date
from airkrige.data.parsing.vocabulary import (
    is_pollutant,
    looks_like_flag,
    names_instrument,
    pollutant_of,
    without_method,
)


def _repeated(keys: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that share all their keys with another, and a number for each one's set of keys."""
    joint = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        joint = joint * (int(np.ptp(key)) + 1) + key
    ordered = np.sort(joint)
    rows = np.flatnonzero(pd.Index(joint).isin(ordered[1:][ordered[1:] == ordered[:-1]]))
    return rows, joint[rows]


def refuse_labelled_mixture(table: Table, records: dict[str, Any], unused: list[str]) -> bool:
    """Refuse an unused column whose labels tell such readings apart. Return whether one names their instruments."""
    if "time" not in records or not unused:
        return False
    keys = [records[role].codes for role in ("station", "time", "instrument", "period") if role in records]
    if "station" not in records:
        keys += [pd.factorize(records[axis])[0] for axis in (("x", "y") if "x" in records else ("lon", "lat"))]
    rows, groups = _repeated(keys)
    frame = pd.DataFrame({"group": groups, "value": records["value"][rows]}, rows).dropna().drop_duplicates()
    frame = frame[frame["group"].duplicated(keep=False)]
    suspects = []
    for column in unused if len(frame) else ():
        cells = table.text(column)[frame.index]
        labels = sorted(cells.unique())
        if frame.assign(value=cells).duplicated().mean() > 0.1 or looks_like_flag(column):
            continue
        alike = len({pollutant_of(text) for text in labels if not text.isdigit()} - {""}) < 2
        methods = is_pollutant(without_method(labels[0])) and len(set(map(without_method, labels))) == 1
        if alike and (methods or names_instrument(column) or classes_in(column, labels)):
            return True
        # Labels recur. Another measurement, or the time of a revision, does not.
        worded = not any(re.fullmatch(r"[-+\d.,]+", text) or looks_like_date(text) for text in labels)
        if len(labels) <= (40 if worded else min(40, len(frame) / 2)):
            suspects.append((column, labels))
    for column, labels in suspects[:1]:
        one, every = (f"{column}={','.join(some)}" for some in (labels[-1:], labels[:8]))
        raise InputError(
            f"{table.name}: rows of one station and time differ in column {column!r}, which has {listing(labels)}. "
            f"Keep one, as in `select={one!r}`. If they are one quantity, `select={every!r}` averages them."
        )
    return False


def refuse_unnamed_mixture(records: pd.DataFrame) -> None:
    """Refuse records of an unnamed quantity, if an instrument often has two different ones at a time."""
    rows, groups = _repeated([records["series"].to_numpy(), records["instant"].to_numpy()])
    frame = pd.DataFrame({"group": groups, "value": records["value"].to_numpy()[rows]}, rows).dropna().drop_duplicates()
    twice = np.isin(np.arange(len(records)), frame.index[frame["group"].duplicated()])
    counts, seen = (np.bincount(records["series"], each) for each in (twice, records["value"].notna()))
    if (often := twice & (counts >= np.maximum(5, seen / 4))[records["series"]]).any():
        raise InputError(
            f"{place_of(records, often)}: station {records['station'].iloc[often.argmax()]!r} has a second value for "
            f"one time, as on {often.sum():,} rows in all, and nothing says that both are of one quantity. Keep one "
            "kind, or if they are, put the pollutant's name in each heading of values, as in PM10."
        )
