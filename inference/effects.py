"""Each covariate's effect on the concentration, for a stated change in the covariate's own unit.

The covariate is set to one value at every reading, and then to another, with all else as it was. The effect is the
change in the readings' mean. That holds for any transform, and for functions and interactions in the trend.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.data.transforms import Transform
from airkrige.models.trend.design import Trend

COLUMNS = [
    "from",
    "to",
    *(name + end for name in ("percent", "difference") for end in ("", "_lower", "_upper")),
]
# The most readings that are averaged over, and the most posterior draws. Both are spread evenly over their order.
_READINGS, _DRAWS = 500, 2000


def effects(
    network: xr.Dataset, trend: Trend, transform: Transform, beta: np.ndarray, scales: Mapping[str, Transform]
) -> pd.DataFrame:
    """Return a row for each change of a covariate, from draws of `beta` (draw, k).

    `scales` names the covariates that the network holds transformed. Their changes are stated untransformed.
    """
    y = network.value.values.ravel()
    seen = np.flatnonzero(~np.isnan(y))
    frame, chosen = trend.frame(network), _evenly(seen[np.argsort(y[seen], kind="stable")], _READINGS)
    sample, beta = frame.iloc[chosen].reset_index(drop=True), _evenly(beta, _DRAWS)
    rest = transform.forward(y[chosen]) - beta @ trend.rows(sample).T
    names, rows = [], []
    for name in trend.variables:
        scale = scales.get(name, Transform(1.0))
        for ends in _changes(frame[name].iloc[seen], trend.levels.get(name), scale):
            held = [end if name in trend.levels else float(scale.forward(end)) for end in ends]
            designs = [trend.rows(sample.assign(**{name: value})) for value in held]
            if np.array_equal(designs[0], designs[1]):  # Its column was left out of the trend.
                continue
            before, after = (transform.inverse(rest + beta @ X.T).mean(1) for X in designs)
            percent = 100 * (after / np.where(before > 0, before, np.nan) - 1)
            names.append(name)
            rows.append([*ends, *np.quantile([percent, after - before], [0.5, 0.025, 0.975], axis=1).T.ravel()])
    return pd.DataFrame(rows, pd.Index(names, name="covariate"), COLUMNS)


def _evenly(rows: np.ndarray, most: int) -> np.ndarray:
    count = min(most, len(rows))
    return rows[(2 * np.arange(count) + 1) * len(rows) // (2 * count)]


def _changes(values: pd.Series, levels: list[Any] | None, scale: Transform) -> Iterator[tuple[Any, Any]]:
    """Yield the change from the first category to each other, or a number's from its lower quartile to its upper."""
    if levels is not None:
        yield from ((levels[0], level) for level in levels[1:])
        return
    numbers = scale.inverse(values.to_numpy())
    # The quartiles of an indicator, or of rain, may be equal.
    for tail in (0.25, 0.05, 0.0):
        low, high = np.quantile(numbers, [tail, 1 - tail], method="nearest")
        if low < high:
            digits = 1 - int(np.floor(np.log10(high - low)))
            # A rounded end outside the readings' range might have no logarithm, or lie beyond a spline.
            ends = np.clip([round(low, digits), round(high, digits)], numbers.min(), numbers.max())
            yield float(ends[0]), float(ends[1])
            return


def change_in_words(row: pd.Series) -> str:
    """Return the change that a row of `effects` is for, as in "from 0 to 1"."""
    return "from {} to {}".format(*(end if isinstance(end, str) else f"{end:g}" for end in row[["from", "to"]]))


def effects_in_words(table: pd.DataFrame, units: str) -> str:
    """Return a line for each row of `effects`."""

    def size(row: pd.Series, name: str, form: str, unit: str) -> str:
        return f"{row[name]:{form}}{unit} ({row[f'{name}_lower']:{form}} to {row[f'{name}_upper']:{form}})"

    return "\n".join(
        f"{name} {change_in_words(row)}: {size(row, 'percent', '+.1f', '%')}, "
        f"or {size(row, 'difference', '+.3g', f' {units}'.rstrip())}"
        for name, row in table.iterrows()
    )
