"""From scheduled records to (time, station) arrays."""

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.account import Account
from airkrige.data.ingest.averaging import station_values
from airkrige.data.ingest.covariates import PREFIX
from airkrige.data.ingest.state import Reading
from airkrige.data.ingest.timeline import Schedule
from airkrige.data.layout import covariate_names, in_cells, is_missing
from airkrige.data.parsing.vocabulary import is_direction


def grid_variables(
    records: pd.DataFrame, times: np.ndarray, plan: Schedule, reading: Reading
) -> dict[str, xr.Variable]:
    """Return `value`, if the records have it, and the covariates in the order asked for."""
    shape = (len(times), len(records["station"].cat.categories))
    variables = {}
    if "value" in records:
        values, options = station_values(records, times, plan, reading), reading.options
        for beyond, limit, words in (
            (np.less, options.min_value, f"below `min_value={options.min_value or 0:g}`"),
            (np.greater, options.max_value, f"above `max_value={options.max_value or 0:g}`"),
        ):
            if limit is not None:
                reading.account.drop(beyond(values, limit).sum(), words)
                values[beyond(values, limit)] = np.nan
        variables["value"] = xr.Variable(("time", "station"), values)
    if not reading.variable_names():
        return variables
    cell = np.searchsorted(times, records["time"].to_numpy()) * shape[1] + records["station"].cat.codes.to_numpy()
    for name in reading.variable_names():
        variables[name] = _covariate(records, name, cell, shape, reading)
    return variables


def _all_differ(cells: np.ndarray) -> bool:
    return bool(np.diff(np.sort(cells)).all())


def _scatter(by_cell: pd.Series, shape: tuple[int, int], gap: float) -> np.ndarray:
    values = np.full(shape, gap)
    values.flat[by_cell.index.to_numpy()] = by_cell.to_numpy()
    return values


def _covariate(
    records: pd.DataFrame, name: str, cell: np.ndarray, shape: tuple[int, int], reading: Reading
) -> xr.Variable:
    column = records[PREFIX + name]
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if categorical:
        column = column.cat.reorder_categories(sorted(column.cat.categories))
    present = (column != "" if categorical else column.notna()).to_numpy()
    if not present.any():
        raise InputError(f"{reading.source}: covariate {name!r} is empty. Fill it in, or leave it out of `covariates`.")
    numbers = (column.cat.codes if categorical else column).to_numpy(dtype=float)
    known = pd.Series(numbers[present], index=cell[present])
    by_station = known.groupby(known.index % shape[1]).agg(["min", "max", "size"])
    steady = (by_station["min"] == by_station["max"]).all()
    if reading.like is not None:
        fixed = steady and "time" not in reading.like[name].dims
    else:
        # With one entry a station, only a complete column shows that nothing varies.
        fixed = steady and (present.all() or by_station["size"].max() > 1)
    if fixed:
        values = by_station["min"].reindex(range(shape[1])).to_numpy()
        if filled := int((~present & ~np.isnan(values[cell % shape[1]])).sum()):
            reading.account.note(
                f"Covariate {name!r} is fixed at each station, so its value was used on {filled:,} rows that lack it."
            )
    else:
        if not _all_differ(cell[present]):
            known = _commonest(known) if categorical else _mean_of(name, known, reading)
        values = _scatter(known, shape, np.nan)
    if categorical:
        values = np.array([*column.cat.categories, ""], dtype=object)[np.nan_to_num(values, nan=-1).astype(int)]
    return xr.Variable(("time", "station")[-values.ndim :], values)


def _mean_of(name: str, known: pd.Series, reading: Reading) -> pd.Series:
    """Return a covariate's mean in each cell. That of 350 and 10 degrees is 0."""
    # 888 and 999 are codes for a calm or a fault.
    angles = known[known.between(-180, 360)]
    if not is_direction(name) or len(angles) < len(known) / 2 or angles.abs().max() <= 2 * np.pi:
        return _mean(known)
    skipped = f", leaving out {len(known) - len(angles):,} that are no angle" * (len(angles) < len(known))
    reading.account.note(f"Covariate {name!r} is a direction in degrees, so it was averaged on the circle{skipped}.")
    east, north = (_mean(part(np.radians(angles))) for part in (np.sin, np.cos))
    return np.degrees(np.arctan2(east, north)).round(9) % 360


def _mean(known: pd.Series) -> pd.Series:
    groups = known.sort_values().groupby(level=0)
    # The mean of equal numbers can be off in the last place.
    return groups.mean().clip(groups.min(), groups.max())


def _commonest(known: pd.Series) -> pd.Series:
    counts = known.rename("code").rename_axis("cell").reset_index().groupby(["cell", "code"]).size()
    ranked = counts.sort_values(ascending=False, kind="stable").reset_index().drop_duplicates("cell")
    return ranked.set_index("cell")["code"]


def drop_uncovered(network: xr.Dataset, account: Account) -> xr.Dataset:
    """Set aside the readings that lack a covariate."""
    if "value" not in network:
        return network
    values = network["value"].to_numpy().copy()
    for name in covariate_names(network):
        lacking = ~np.isnan(values) & is_missing(in_cells(network, name))
        account.drop(lacking.sum(), f"covariate {name!r} is missing")
        values[lacking] = np.nan
    return network.assign(value=network["value"].copy(data=values))
