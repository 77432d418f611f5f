"""From scheduled records to (time, station) arrays: repeats, means, daily maxima and covariates."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.account import Account
from airkrige.data.coordinates.steps import DAY_SECONDS, format_step
from airkrige.data.ingest.intervals import seconds_covered
from airkrige.data.ingest.request import PREFIX, Request
from airkrige.data.ingest.timeline import Schedule
from airkrige.data.layout import covariate_names, in_cells, is_missing
from airkrige.data.maxima import WIDTHS, daily_maxima
from airkrige.data.measured import with_values
from airkrige.data.units import as_vector, bearing, full_turn

_HOUR = 3_600


def grid_variables(
    records: pd.DataFrame, times: np.ndarray, plan: Schedule, request: Request
) -> dict[str, xr.Variable]:
    """Return `value`, if the records have it, and the covariates in the order asked for."""
    shape = (len(times), len(records["station"].cat.categories))
    variables = {}
    if "value" in records:
        variables["value"] = xr.Variable(("time", "station"), station_values(records, times, plan, request))
    if not request.options.covariates:
        return variables
    cell = np.searchsorted(times, records["time"].to_numpy()) * shape[1] + records["station"].cat.codes.to_numpy()
    for name in map(request.variable_name, request.options.covariates):
        variables[name] = _covariate(records, name, cell, shape, request)
    return variables


def _covariate(
    records: pd.DataFrame, name: str, cell: np.ndarray, shape: tuple[int, int], request: Request
) -> xr.Variable:
    column = records[PREFIX + name]
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if categorical:
        column = column.cat.reorder_categories(sorted(column.cat.categories))
    present = (column != "" if categorical else column.notna()).to_numpy()
    if not present.any():
        raise InputError(f"{request.source}: covariate {name!r} is empty. Fill it in, or leave it out of `covariates`.")
    numbers = (column.cat.codes if categorical else column).to_numpy(dtype=float)
    known = pd.Series(numbers[present], index=cell[present])
    by_station = known.groupby(known.index % shape[1]).agg(["min", "max", "size"])
    steady = (by_station["min"] == by_station["max"]).all()
    if request.like is not None:
        fixed = steady and "time" not in request.like[name].dims
    else:
        # With one entry a station, only a complete column shows that nothing varies.
        fixed = steady and (present.all() or by_station["size"].max() > 1)
    if fixed:
        values = by_station["min"].reindex(range(shape[1])).to_numpy()
        if filled := int((~present & ~np.isnan(values[cell % shape[1]])).sum()):
            request.account.note(
                f"Covariate {name!r} is fixed at each station, so its value was used on {filled:,} rows that lack it."
            )
    else:
        if known.index.has_duplicates:
            known = _commonest(known) if categorical else _mean_of(name, known, request)
        values = np.full(shape, np.nan)
        values.flat[known.index] = known
    if categorical:
        values = np.array([*column.cat.categories, ""], dtype=object)[np.nan_to_num(values, nan=-1).astype(int)]
    return xr.Variable(("time", "station")[-values.ndim :], values, request.attrs_of(name))


def _mean_of(name: str, known: pd.Series, request: Request) -> pd.Series:
    """Return a covariate's mean in each cell. That of 350 and 10 degrees is 0."""
    if not (turn := full_turn(name, request.attrs_of(name), known.to_numpy())):
        return _mean(known)
    vectors = pd.Series(as_vector(known.to_numpy(), turn), known.index)
    skipped = f", leaving out {count:,} that are not angles" if (count := (vectors == 0).sum()) else ""
    request.account.note(f"Covariate {name!r} is a direction, so it was averaged on the circle{skipped}.")
    east, north = (_mean(pd.Series(part(vectors), known.index)) for part in (np.real, np.imag))
    return pd.Series(bearing((east + 1j * north).to_numpy(), turn), east.index)


def _mean(known: pd.Series) -> pd.Series:
    groups = known.sort_values().groupby(level=0)
    # The mean of equal numbers can be off in the last place.
    return groups.mean().clip(groups.min(), groups.max())


def _commonest(known: pd.Series) -> pd.Series:
    counts = known.rename("code").rename_axis("cell").reset_index().groupby(["cell", "code"]).size()
    return counts.sort_values(ascending=False, kind="stable").reset_index("code")["code"].groupby("cell").first()


def drop_uncovered(network: xr.Dataset, account: Account) -> xr.Dataset:
    """Set aside the readings that lack a covariate."""
    if "value" not in network:
        return network
    values = network["value"].to_numpy().copy()
    for name in covariate_names(network):
        lacking = ~np.isnan(values) & is_missing(in_cells(network, name))
        account.drop(lacking.sum(), f"covariate {name!r} is missing")
        values[lacking] = np.nan
    return with_values(network, values)


def station_values(records: pd.DataFrame, times: np.ndarray, plan: Schedule, request: Request) -> np.ndarray:
    """Return the values on (time, station): each instrument's statistic over a step, then the instruments' mean."""
    rows, repeats = _in_order(records, request)
    series, values = records["series"].to_numpy()[rows], records["value"].to_numpy()[rows]
    slots = series.astype(np.int64) * len(times) + np.searchsorted(times, records["time"].to_numpy()[rows])
    if len(repeats.index):
        values[repeats.index] = repeats["mean"]
    weights = _weights(records, rows, plan, request)
    # One row for each instrument and step.
    steps = pd.Series(values, copy=False).groupby(slots).agg(["mean", "size"])
    steps["covered"] = steps["size"]
    if (weights != 1).any():
        steps["covered"] = pd.Series(weights, dtype=float).groupby(slots).sum()
        steps["mean"] = pd.Series(values * weights).groupby(slots).sum() / steps["covered"]
    steps["extra"] = (repeats["size"] - 1).groupby(slots[repeats.index]).sum().reindex(steps.index, fill_value=0)
    del slots
    steps["series"], steps["time"] = np.divmod(steps.index.to_numpy(), len(times))
    due = plan.due[steps["series"]]
    finer, rows_used = due > 1, (steps["size"] + steps["extra"]).to_numpy()
    share, account = request.options.min_coverage, request.account
    if plan.daily == "mean":
        short = (steps["covered"] < share * due - 1e-9).to_numpy()
        rule = f"{share:.0%} of the readings due in a {format_step(plan.step)} step"
        done = "averaged over time"
    else:
        maxima = _maxima(records, rows, values, weights, times, plan, request)
        steps["mean"] = np.where(finer, maxima[steps["series"], steps["time"]], steps["mean"])
        short = steps["mean"].isna().to_numpy()
        rule = f"{share:.0%} of a day's {'hours' if plan.daily == 'max' else 'running 8-hour means'}"
        done = "reduced to the day's highest"
    account.drop(rows_used[short].sum(), f"fewer than {rule}; see `min_coverage`")
    account.change(rows_used[finer & ~short].sum(), f"{done}, where there are at least {rule}", warn=False)
    steps, finer = steps[~short], finer[~short]
    count = len(records["station"].cat.categories)
    station = np.zeros(len(plan.due), dtype=np.int64)
    station[records["series"].to_numpy()] = records["station"].cat.codes.to_numpy()
    steps = steps.assign(cell=steps["time"] * count + station[steps["series"]])
    shared = steps["cell"].duplicated(keep=False)
    account.change(
        repeats["size"].sum()
        + (shared & (steps["extra"] == 0)).sum()
        + steps["size"][~finer & (steps["size"] > 1) & ~shared].sum(),
        "averaged with another of the same station and time, for a model only",
        warn=False,
    )
    result = np.full((len(times), count), np.nan)
    result.flat[steps["cell"].to_numpy()] = steps["mean"].to_numpy()
    # Sorted, so that sums do not depend on the order of the rows.
    means = steps[shared].sort_values("mean").groupby("cell")["mean"].mean()
    result.flat[means.index.to_numpy()] = means.to_numpy()
    return result


def _in_order(records: pd.DataFrame, request: Request) -> tuple[np.ndarray, pd.DataFrame]:
    """Return one row with a value for each series and instant, in that order.

    Where there were several, also return their mean and number, indexed by the place in that order.
    """
    values, instants = records["value"].to_numpy(), records["instant"].to_numpy()
    rows = np.flatnonzero(~np.isnan(values) & (records.get("unmodelled", 0) != 1)).astype(np.int32)
    keys = records["series"].to_numpy()[rows] * (np.ptp(instants) + 1) + (instants[rows] - instants.min())
    rows = rows[np.argsort(keys)]
    keys.sort()
    fresh = np.diff(keys, prepend=-1) != 0
    several = ~fresh | np.append(~fresh[1:], False)[: len(fresh)]
    del keys
    places = (np.cumsum(fresh, dtype=np.int32) - 1)[several]
    found = pd.DataFrame({"place": places, "value": values[rows[several]]})
    distinct = found.drop_duplicates()
    request.account.drop(len(found) - len(distinct), "an exact repeat of another row")
    repeats = distinct.sort_values("value").groupby("place")["value"].agg(["mean", "size"])
    return rows[fresh], repeats[repeats["size"] > 1]


def _finer_series(records: pd.DataFrame, rows: np.ndarray, plan: Schedule) -> Iterator[tuple[int, slice]]:
    """Yield the number of each series that is finer than a step, and its part of the ordered `rows`."""
    bounds = np.searchsorted(records["series"].to_numpy()[rows], np.arange(len(plan.due) + 1))
    for number in np.flatnonzero((plan.due > 1) & (np.diff(bounds) > 0)):
        yield int(number), slice(bounds[number], bounds[number + 1])


def _weights(records: pd.DataFrame, rows: np.ndarray, plan: Schedule, request: Request) -> np.ndarray:
    """Return how many of its series' usual intervals each of the ordered `rows` covers."""
    # This takes no memory unless an interval changes.
    weights, step = np.broadcast_to(1.0, len(rows)), plan.step.total_seconds()
    for number, own in _finer_series(records, rows, plan):
        instants, offsets = (records[name].to_numpy()[rows[own]] for name in ("instant", "offset"))
        usual, covered = plan.interval[number], seconds_covered(instants, offsets, number, plan, step)
        daily = (covered == DAY_SECONDS) & (covered > usual)
        request.account.change(daily.sum(), "alone on its day, at midnight, so taken for that day's value")
        if (covered != usual).any():
            weights = np.require(weights, requirements="W")
            weights[own] = covered / usual
            station = records["station"].iloc[rows[own.start]]
            request.account.state("Interval changes at", f"{station!r}")
    return weights


def _maxima(
    records: pd.DataFrame,
    rows: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    times: np.ndarray,
    plan: Schedule,
    request: Request,
) -> np.ndarray:
    """Return the daily statistic on (series, time), for the series that are finer than a day."""
    instants, offsets = (records[name].to_numpy()[rows] for name in ("instant", "offset"))
    days = times.astype("datetime64[D]").astype(np.int64)
    maxima = np.full((len(plan.due), len(times)), np.nan)
    share = request.options.min_coverage
    for number, own in _finer_series(records, rows, plan):
        # Hours are counted on a clock that never jumps, so that a window is 8 hours long on any night.
        hours, shifts = (instants[own] + offsets[own.start]) // _HOUR, offsets[own] - offsets[own.start]
        every, places = np.arange(hours[0], hours[-1] + WIDTHS[plan.daily]), hours - hours[0]
        counts, covered, totals = (np.bincount(places, each, len(every)) for each in (None, weights[own], values[own]))
        means = totals / np.where((counts > 0) & (covered >= share * plan.due[number] / 24 - 1e-9), counts, np.nan)
        local = every * _HOUR + shifts[np.searchsorted(hours, every, side="right") - 1]
        found, highest = daily_maxima(means, local // DAY_SECONDS, plan.daily, share)
        maxima[number] = pd.Series(highest, found).reindex(days)
    return maxima
