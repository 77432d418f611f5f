"""Stacking the records of several tables."""

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from airkrige.base.errors import InputError
from airkrige.base.names import counted
from airkrige.data.formats.cells import place_of, recode, where
from airkrige.data.ingest.covariates import PREFIX
from airkrige.data.ingest.state import Reading


def concatenate(frames: list[pd.DataFrame], reading: Reading) -> pd.DataFrame:
    """Return the records as one frame, without those that have no station or no time. Empty the list."""
    frames[:] = [frame for frame in frames if not frame.empty]
    if not frames:
        raise InputError(reading.unmet[0]) if reading.unmet else no_values(reading)
    names = dict.fromkeys(name for frame in frames for name in frame)
    records = (
        frames[0] if len(frames) == 1 else pd.DataFrame({n: _stack(frames, n, reading) for n in names}, copy=False)
    )
    frames.clear()
    for name in ("station", "time"):
        if name in records:
            records = _drop_blank(records, name, reading)
    return records


def no_values(reading: Reading) -> InputError:
    """Return the error for a source of which nothing is left."""
    reasons = "; ".join(f"{count:,} {reason}" for reason, count in reading.account.set_aside.items())
    return InputError(
        f"{reading.source} has no usable value. {f'Set aside: {reasons}.' if reasons else 'Check `value`.'}"
    )


def _stack(frames: list[pd.DataFrame], name: str, reading: Reading) -> np.ndarray | pd.Categorical:
    having = [frame for frame in frames if name in frame]
    lacking = [frame for frame in frames if name not in frame]
    if lacking and (name in ("station", "time") or (name.startswith(PREFIX) and reading.like is None)):
        raise InputError(
            f"{_file(lacking[0])} has no column for {name.removeprefix(PREFIX)!r}, though {_file(having[0])} has. "
            "Give the files the same columns."
        )
    texts = [frame for frame in having if isinstance(frame[name].dtype, pd.CategoricalDtype)]
    if not texts:
        return np.concatenate([frame[name] if name in frame else np.full(len(frame), np.nan) for frame in frames])
    if len(texts) < len(having):
        covariate = name.removeprefix(PREFIX)
        raise InputError(
            f"Covariate {covariate!r} holds text in {_file(texts[0])} and numbers in another file. "
            f"Correct it, or give `categorical={covariate!r}`."
        )
    return union_categoricals(
        [frame[name].array if name in frame else recode(np.zeros(len(frame), int), [""]) for frame in frames]
    )


def _file(frame: pd.DataFrame) -> str:
    return str(frame["source"].iloc[0]).rpartition(",")[0]


def _drop_blank(records: pd.DataFrame, name: str, reading: Reading) -> pd.DataFrame:
    blank = where(records[name].array, lambda text: not text)
    if not blank.any():
        return records
    lost = blank & records["value"].notna().to_numpy() if "value" in records else blank
    if lost.sum() > max(1, len(records) / 10) or blank.all():
        raise InputError(
            f"{place_of(records, blank)}: the {name} is empty, as on {counted(int(blank.sum()), 'row')} in all. "
            "If the cells were merged or left blank to mean the same as above, fill them in."
        )
    reading.account.drop(lost.sum(), f"the row has no {name}")
    return records[~blank]
