"""Screening readings at their own step, before a mean can hide a fault."""

import numpy as np
import pandas as pd

from airkrige.base.names import listing
from airkrige.data.ingest.request import Request
from airkrige.data.ingest.review import SPIKE_RATIO, above_neighbours
from airkrige.data.ingest.timeline import Schedule

# The full scales that beta attenuation monitors write at a fault, and the nines of loggers.
_FAULT_CODES = (985, 995, 999, 999.9, 999.99, 1985, 4985, 9985)
# In the usual units, an instrument's noise does not reach this far below zero.
_NOISE = 50


def screen_records(records: pd.DataFrame, points: np.ndarray, plan: Schedule, request: Request) -> pd.DataFrame:
    """Blank the readings that are invalid, and mark lone spikes as `unmodelled`. `points` are the stations'."""
    values, account = records["value"].to_numpy(), request.account
    invalid = np.zeros(len(values), bool)
    for beyond, side, option, end in (
        (np.less, "below", "min_value", "high"),
        (np.greater, "above", "max_value", "low"),
    ):
        if (limit := getattr(request.options, option)) is not None:
            found = beyond(records["value"].fillna(records.get(end, np.nan)).to_numpy(), limit)
            account.drop(found.sum(), f"{side} `{option}={limit:g}`")
            invalid |= found
    listed = np.isin(values, _FAULT_CODES)
    if (ordinary := (values > 0) & ~invalid & ~listed).any():
        usual = np.quantile(values[ordinary], 0.9, method="lower")
        averaged = (plan.due > 1)[records["series"].to_numpy()] & (plan.daily == "mean")
        coded, high = listed & (values > 2 * usual), averaged & (values > SPIKE_RATIO * usual)
        # A real episode rises and falls through other values.
        beside = _beside(records, coded | high, ~np.isnan(values) & ~invalid)
        codes = (coded & (values > 2 * beside)) | (_negative_codes(values, usual) & ~invalid)
        account.drop(codes.sum(), f"a code for a fault or a gap: {listing(f'{v:g}' for v in np.unique(values[codes]))}")
        invalid |= codes
        if (lone := high & ~codes & (values > SPIKE_RATIO * beside)).any():
            records = _mark_spikes(records, lone, invalid, points, request)
    names = [name for name in ("value", "low", "high") if name in records and invalid.any()]
    return records.assign(**{name: records[name].mask(invalid) for name in names})


def _negative_codes(values: np.ndarray, usual: float) -> np.ndarray:
    """Return which values are far below zero, and outnumber all others from half to twice as far, as noise does not."""
    distinct, counts = np.unique(values[values < 0], return_counts=True)
    before = np.append(0, np.cumsum(counts))
    around = before[np.searchsorted(distinct, distinct / 2)] - before[np.searchsorted(distinct, 2 * distinct, "right")]
    return np.isin(values, distinct[(2 * counts > around) & (distinct <= -min(_NOISE, SPIKE_RATIO * usual))])


def _beside(records: pd.DataFrame, wanted: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Return for the `wanted` rows the greater of their instrument's nearest other values before and after, or NaN."""
    series, instants, values = (records[name].to_numpy() for name in ("series", "instant", "value"))
    found = np.full(len(values), np.nan, np.float32)
    rows = np.flatnonzero(np.isin(series, series[wanted]) & present)
    for own in pd.Series(rows).groupby(series[rows]).indices.values():
        own = rows[own][np.argsort(instants[rows[own]], kind="stable")]
        fresh = np.diff(values[own], prepend=np.nan) != 0
        runs = np.pad(values[own][fresh], 1, constant_values=np.nan)
        found[own] = np.fmax(runs[:-2], runs[2:])[np.cumsum(fresh) - 1]
    return np.where(wanted, found, np.nan)


def _mark_spikes(
    records: pd.DataFrame, lone: np.ndarray, invalid: np.ndarray, points: np.ndarray, request: Request
) -> pd.DataFrame:
    """Mark those of the `lone` readings that other stations measured the hour of, and did not share."""
    hours, stations = records["instant"].to_numpy() // 3_600, records["station"].cat.codes.to_numpy()
    values, distinct = records["value"].to_numpy(), np.unique(hours[lone])
    table, rows = np.full((len(distinct), len(points)), np.nan), np.isin(hours, distinct) & ~invalid
    np.fmax.at(table, (np.searchsorted(distinct, hours[rows]), stations[rows]), values[rows])
    alone = above_neighbours(table, points, 0) & ((~np.isnan(table)).sum(1, keepdims=True) > 1)
    lone[lone] = alone[np.searchsorted(distinct, hours[lone]), stations[lone]]
    request.account.drop(
        lone.sum(),
        f"over {SPIKE_RATIO} times the readings before and after, and those of the nearest stations, up to "
        f"{values[lone].max(initial=0):g}; a verdict still counts them, unless `missing` or `max_value` rejects them",
    )
    return records.assign(unmodelled=lone | (records.get("unmodelled", 0) > 0))
