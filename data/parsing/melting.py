"""Turning a column for each station, day or hour into one column of readings."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from airkrige.data.account import Account
from airkrige.data.formats.cells import Table, concat_columns, recode
from airkrige.data.formats.size import require_rows
from airkrige.data.parsing.vocabulary import looks_like_flag, rank, words

_HOUR = re.compile(r"(h|hr|hour|hora|heure|ora|stunde|monitorvalue)? ?(\d\d?)( 00){0,2} ?(h|時|时|시)?")


def melt(table: Table, kept: Sequence[str], stacked: Mapping[str, Sequence[str | None]]) -> tuple[Table, np.ndarray]:
    """Return a table in which each list of `stacked` columns is one column, and the place in its list of each row's.

    None in a list stands for an empty column. The `kept` columns are repeated.
    """
    frame, count = table.frame, len(next(iter(stacked.values())))
    require_rows(len(frame) * count, table.name, "readings")
    empty = pd.Series(table.constant(""))
    rows = np.tile(np.arange(len(frame), dtype=np.int32), count)
    columns = {
        # Text is repeated as categories, which take little room.
        name: (concat_columns([frame[name]]) if pd.api.types.is_string_dtype(frame[name]) else frame[name].array)[rows]
        for name in kept
    }
    for name, parts in stacked.items():
        columns[name] = concat_columns([empty if part is None else frame[part] for part in parts])
    long = pd.DataFrame(columns, frame.index.to_numpy(dtype=np.int32)[rows], copy=False)
    return replace(table, frame=long, repeats={}), np.repeat(np.arange(count, dtype=np.int32), len(frame))


def hour_columns(table: Table) -> dict[str, int]:
    """Return the hour of each column, if the table has one for each from 0 to 23 or from 1 to 24."""
    found = {column: match for column in table.columns if (match := _HOUR.fullmatch(words(column)))}
    hours = {column: int(match[2]) for column, match in found.items()}
    if sorted(hours.values()) not in (list(range(24)), list(range(1, 25))):
        return {}
    # Bare numbers may as well be the IDs of 24 stations, unless something else says which station it is.
    named = any(match[1] or match[3] or match[4] for match in found.values())
    placed = any(rank(column, role) is not None for column in table.columns for role in ("station", "lon", "x"))
    return hours if named or placed else {}


def melt_hours(table: Table, account: Account) -> Table:
    """Turn a column an hour, if the table has them, into one for the hour, one for the value, and one for any flags."""
    hours = hour_columns(table)
    if not hours:
        return table
    flags = {
        int(number[0]): column
        for column in table.columns
        if column not in hours
        and (number := re.search(r"\d\d?$", column))
        and (re.fullmatch(r"[vfqs]_?\d\d?", column.lower()) or looks_like_flag(column[: number.start()]))
    }
    if set(flags) != set(hours.values()):
        following = dict(zip(table.columns, table.columns[1:], strict=False))
        flags = {hour: following[c] for c, hour in hours.items() if looks_like_flag(following.get(c, ""))}
        flags = flags if len(flags) == len(hours) else {}
    stacked = {"value": list(hours)} | ({"flag": [flags[hour] for hour in hours.values()]} if flags else {})
    long, which = melt(table, [c for c in table.columns if c not in (*hours, *flags.values())], stacked)
    long.frame["hour"] = recode(which, [f"{hour:02d}:00" for hour in hours.values()])
    long.hints.roles |= {role: role for role in ("hour", *stacked)}
    account.state("Layout", "a column an hour")
    return long
