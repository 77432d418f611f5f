"""Putting records on the time axis: offsets, stray years, and the step that each belongs to."""

import zoneinfo
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing
from airkrige.data.account import Account
from airkrige.data.coordinates.clock import offsets_by_date
from airkrige.data.coordinates.steps import DAY, DAY_SECONDS, format_step, format_time, infer_step, off_grid, parse_step
from airkrige.data.formats.cells import in_use, place_of, where
from airkrige.data.ingest.request import ALL_END, HOURS_END, STARTS, UNKNOWN, Metadata, Request
from airkrige.data.network import time_step
from airkrige.data.parsing.dates import Stamps, parse_times
from airkrige.data.parsing.vocabulary import is_running, is_running_day, period_in

_YEAR = np.timedelta64(365, "D")
SUBDAILY = 0.8 * DAY_SECONDS
# Daily samples are taken as rarely as one day in twelve. Readings further apart than this are means.
_TUBE_SECONDS = 20 * DAY_SECONDS


@dataclass(frozen=True)
class Schedule:
    """How the records lie on the time axis.

    Attributes
    ----------
    step, daily, dayfirst
        As the options of those names, given or worked out.
    interval, ending, longest
        For each series: the usual seconds between its readings, whether they are stamped at their end, and the most
        seconds that the tables say one covers, or NaN.
    utc
        Whether days are divided at midnight UTC.
    clock
        The attributes that say how far the times are from UTC, if that is known. `Clock` reads them.
    days
        The daily records that a shorter step leaves out, with their own schedule.
    """

    step: pd.Timedelta
    daily: str
    dayfirst: bool | None
    interval: np.ndarray = field(default_factory=lambda: np.empty(0))
    ending: np.ndarray = field(default_factory=lambda: np.empty(0))
    longest: np.ndarray = field(default_factory=lambda: np.empty(0))
    utc: bool = False
    clock: dict[str, str] = field(default_factory=dict)
    days: "tuple[pd.DataFrame, Schedule] | None" = None

    @cached_property
    def due(self) -> np.ndarray:
        """How many readings are due from each series in a step."""
        return _due(self.interval, self.step)

    @property
    def is_subdaily(self) -> bool:
        """Whether every series has several readings a day."""
        return bool(self.interval.size and self.interval.max() < SUBDAILY)


def _due(interval: np.ndarray, step: pd.Timedelta) -> np.ndarray:
    return np.where(interval < 0.8 * step.total_seconds(), step.total_seconds() / interval, 1)


def schedule(records: pd.DataFrame, request: Request, metadata: Metadata) -> tuple[pd.DataFrame, Schedule]:
    """Return the records on the time axis, and their schedule.

    `time` becomes the start of the record's step. New columns are `series`, a number for each instrument; `instant`,
    the start of the reading in seconds, which orders readings even when the clocks go back; and `offset`, the seconds
    to add to that for local time.
    """
    options, like = request.options, request.like
    step = time_step(like) if like is not None else parse_step(options.step) if options.step else None
    daily: str = options.daily or next(iter(metadata.statistics), "mean")
    if step is not None and "time" not in records:
        return records, Schedule(step, daily, options.dayfirst)
    fallback = (
        request.inherited if metadata.dayfirst is None else replace(request.inherited, dayfirst=metadata.dayfirst)
    )
    stamps = parse_times(records, "time", options, request.account, fallback)
    dayfirst = options.dayfirst if stamps.dayfirst is None else stamps.dayfirst
    spans = _mark_days(records, stamps, _spans(records, stamps, dayfirst, request), request)
    if spans is not None and (long := _too_long(records, stamps, spans, step, request)).any():
        kept, plan = schedule(records[~long], request, metadata)
        if (days := long & (spans < 1.5 * DAY_SECONDS)).any():
            quiet = replace(request.with_options(step="1D"), account=Account(), like=None)
            with suppress(InputError):  # They may all lie outside the period.
                plan = replace(plan, days=schedule(records[days], quiet, metadata))
        return kept, plan
    if metadata.utc and options.timezone:
        stamps.offset = np.nan_to_num(stamps.offset)
    _check_strays(records, stamps, request)
    series = _series(records, spans)
    records = records.assign(series=series)
    instants = stamps.clock - np.nan_to_num(stamps.offset).astype(np.int64)
    longest = np.full(series.max() + 1, np.nan) if spans is None else pd.Series(spans).groupby(series).max().to_numpy()
    interval, length = _intervals(series, instants[stamps.codes], longest)
    unusable = _monthly_means(records, stamps, longest, interval, request, metadata)
    if (unusable := unusable | _blurred(records, length, step or DAY, daily, request)).any():
        kept = records[~unusable]
        return schedule(kept.assign(station=in_use(kept["station"])), request, metadata)
    if (kept := _check_statistic(records, interval, step, daily, request, metadata)) is not None:
        return schedule(records[kept], request, metadata)
    # What is stamped at its end is moved back to its start. A day's value at 24:00 is that day's.
    ending = ending_series(records, stamps, length, request)
    back = np.where(ending, length, 0).astype(np.int32)[series]
    whole_days = (length == 0)[series]
    if options.hour_ending is not False:
        # A day that ends at its stamp is the one in which most of it lies.
        back[whole_days & (records["ending"] == ALL_END).to_numpy() & ~stamps.bare[stamps.codes]] = DAY_SECONDS // 2
    back[stamps.late[stamps.codes] & whole_days] = DAY_SECONDS
    local, utc = _local_clock(records, stamps, instants, whole_days, step, metadata.utc, request)
    zoned, attrs = ~np.isnan(stamps.offset), {}
    if zoned.any() and step is not None and step < DAY:
        utc_offset = _standard_offset((local - instants)[zoned], request)
        local = np.where(zoned, instants + utc_offset, local)
        attrs["utc_offset"] = str(utc_offset)
    elif (known := zoned | utc).any():
        attrs["utc_offsets"] = offsets_by_date(local[known], instants[known])
    clock = local[stamps.codes] - back
    offsets = (local - instants).astype(np.int32)
    records = records.assign(instant=instants[stamps.codes] - back, offset=offsets[stamps.codes])
    del back, whole_days
    if "period" in records and "value" in records:
        records, interval = _close_running_days(records, clock, interval, length, request)
    if step is None or step >= DAY:
        clock -= clock % DAY_SECONDS
    if options.start or options.end:
        records, clock = _cut(records, clock, step or DAY, daily, request)
    codes, distinct = pd.factorize(clock)
    del clock
    starts = distinct.astype("datetime64[s]").astype("datetime64[ns]")
    series = records["series"].to_numpy()
    step = step or _default_step(starts, interval[pd.unique(series)], spans is not None, request)
    time = _snap(records, starts, codes, (_due(interval, step) > 1)[series], step, request)
    return records.assign(time=time), Schedule(step, daily, dayfirst, interval, ending, longest, utc, attrs)


def _cut(
    records: pd.DataFrame, clock: np.ndarray, step: pd.Timedelta, daily: str, request: Request
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the records from `start` to `end`, and their times."""
    starts = clock - clock % int(min(step, DAY).total_seconds())
    # A day's first 8-hour means reach into the day before, which is left out once they are worked out.
    inside = within_period(starts.astype("datetime64[s]"), request, before=int(daily == "max8h"))
    request.account.drop((~inside).sum(), "outside the period of `start` and `end`", warn=False)
    records = records[inside]
    return records.assign(station=in_use(records["station"])), clock[inside]


def within_period(times: np.ndarray, request: Request, before: int = 0) -> np.ndarray:
    """Return which times lie from `start` to `end`, or in some days `before`. A year, month or day counts whole."""
    start, end = request.options.start, request.options.end
    first = np.datetime64(start or "1800", "s")
    last = np.datetime64(end or "2200")
    # One more of the unit in which the end is written.
    stop = last + np.ones((), last.dtype.str.replace("M8", "m8"))
    if not ((times >= first) & (times < stop)).any():
        raise InputError(
            f"{request.source} has no time from {start or 'its start'} to {end or 'its end'}. It runs from "
            f"{format_time(times.min())} to {format_time(times.max())}. Check `start` and `end`."
        )
    return (times >= first - np.timedelta64(before, "D")) & (times < stop)


def _spans(records: pd.DataFrame, stamps: Stamps, dayfirst: bool | None, request: Request) -> np.ndarray | None:
    """Return the seconds that each record covers, or NaN, if the tables give ends or label their periods."""
    if "period" not in records and "end" not in records:
        return None
    spans = np.full(len(records), np.nan, dtype=np.float32)
    if "period" in records:
        labels = records["period"].array
        spans = np.array([period_in(text) for text in labels.categories], dtype=np.float32)[labels.codes]
    if "end" in records and (given := where(records["end"].array, bool)).any():
        fallback = replace(request.inherited, dayfirst=dayfirst)
        ends = parse_times(
            records.loc[given, ["source", "row", "end"]], "end", request.options, request.account, fallback
        )
        first, last = (s.clock - np.nan_to_num(s.offset).astype(np.int64) for s in (stamps, ends))
        # To the minute, because some periods end at 23:59:59.
        seconds = (last[ends.codes] - first[stamps.codes[given]] + 30) // 60 * 60
        spans[given] = np.where(seconds > 0, seconds, spans[given])
    return spans


def _mark_days(records: pd.DataFrame, stamps: Stamps, spans: np.ndarray | None, request: Request) -> np.ndarray | None:
    """Return the spans with a day for each date that has no time, in a table that writes a time even at midnight."""
    midnight = ~stamps.bare & (stamps.clock % DAY_SECONDS == 0)
    if stamps.bare.sum() < 2 or not midnight.any():
        return spans
    tables = records["source"].cat.codes.to_numpy()
    hourly = np.isin(tables, tables[(stamps.clock % DAY_SECONDS > 0)[stamps.codes]])
    days = stamps.bare[stamps.codes] & hourly & np.isin(tables, tables[midnight[stamps.codes]])
    spans = np.full(len(records), np.nan, dtype=np.float32) if spans is None else spans
    if (days := days & np.isnan(spans)).any():
        request.account.state("Daily rows", "a date with no time is a whole day's value")
    return np.where(days, DAY_SECONDS, spans)


def _blurred(records: pd.DataFrame, length: np.ndarray, step: pd.Timedelta, daily: str, request: Request) -> np.ndarray:
    """Return the rows of running means that give no step's value, and refuse if there are no others."""
    if "period" not in records or "value" not in records:
        return np.zeros(len(records), bool)
    labels = records["period"].array
    blurred = where(labels, is_running)
    if daily == "mean" and step >= DAY:
        blurred &= ~where(labels, is_running_day)
    elif daily == "max8h":
        blurred &= (length > 0)[records["series"].to_numpy()]
    if blurred.all():
        raise InputError(
            f"{place_of(records, blurred)}: values of {labels[0]!r} are running means, which reach back into other "
            "hours and days. Export the hourly or daily values. If each is its day's highest 8-hour mean, give "
            "`daily='max8h'`."
        )
    request.account.drop(records["value"][blurred].count(), "a running mean, which reaches into other hours and days")
    return blurred


def _close_running_days(
    records: pd.DataFrame, clock: np.ndarray, interval: np.ndarray, length: np.ndarray, request: Request
) -> tuple[pd.DataFrame, np.ndarray]:
    """Keep the one running 24-hour mean that covers each day. Return the records, and each series' interval."""
    series = records["series"].to_numpy()
    running = where(records["period"].array, is_running_day) & (length > 0)[series]
    if not running.any():
        return records, interval
    request.account.state("Running means", "of 24 hours, so a day's value is the one that ends at midnight")
    spare = running & ((clock + length[series]) % DAY_SECONDS > 0)
    request.account.drop(records["value"][spare].count(), "a running mean that does not end at midnight", warn=False)
    interval = np.where(np.bincount(series, running) > 0, DAY_SECONDS, interval)
    return records.assign(**{c: records[c].mask(spare) for c in ("value", "low", "high") if c in records}), interval


def _too_long(
    records: pd.DataFrame, stamps: Stamps, spans: np.ndarray, step: pd.Timedelta | None, request: Request
) -> np.ndarray:
    """Return which records cover more than a step, and refuse if all do."""
    if step is None:
        step = DAY if (spans < 1.5 * DAY_SECONDS).any() else max(infer_step(stamps.clock.astype("datetime64[s]")), DAY)
    long = spans > 1.5 * step.total_seconds()
    if long.all():
        days = float(spans[0]) / DAY_SECONDS
        covered = counted(round(days), "day") if days >= 1 else counted(round(days * 24), "hour")
        raise InputError(
            f"{place_of(records, long)}: the value from {records['time'].iloc[0]!r} covers {covered}, so it is not "
            f"that of a {format_step(step)} step. Export daily or hourly values, not monthly or yearly means."
        )
    request.account.drop(long.sum(), f"covers more than a {format_step(step)} step")
    return long


def _monthly_means(
    records: pd.DataFrame,
    stamps: Stamps,
    stated: np.ndarray,
    interval: np.ndarray,
    request: Request,
    metadata: Metadata,
) -> np.ndarray:
    """Return the rows of series whose readings are all weeks apart, as tubes' are, beside more frequent series."""
    series = records["series"].to_numpy()
    tubes, step = np.zeros(len(stated), bool), request.options.step or request.inherited.step
    if "value" not in records or metadata.networks or (step and parse_step(step) == DAY):
        return tubes[series]
    present = records["value"].notna().to_numpy()
    counts = np.bincount(series, present)
    few = (counts >= 3) & (counts <= np.ptp(stamps.clock) / _TUBE_SECONDS + 2) & np.isnan(stated)
    rows = present & few[series]
    times = pd.Series(stamps.clock[stamps.codes[rows]], series[rows]).sort_values()
    gaps = times.groupby(level=0).diff().groupby(level=0).agg(["min", "median"])
    tubes[gaps.index[(gaps["min"] > _TUBE_SECONDS / 2) & (gaps["median"] > _TUBE_SECONDS)]] = True
    tubes &= ((counts > 0) & ~tubes & (interval < _TUBE_SECONDS / 2)).any()
    request.account.drop(
        counts[tubes].sum(),
        f"at {listing(records['station'][tubes[series]].unique())}, whose readings are weeks apart, like the means of "
        "diffusion tubes; if each is that of one day, give `step='1D'`",
    )
    return tubes[series]


def _series(records: pd.DataFrame, spans: np.ndarray | None) -> np.ndarray:
    """Number the series: a station has one for each instrument, and for hours apart from days."""
    keys = np.zeros(len(records), dtype=np.int64) if spans is None else (spans >= SUBDAILY).astype(np.int64)
    for name in ("station", "instrument", "period"):
        if name in records:
            keys *= len(records[name].cat.categories)
            keys += records[name].cat.codes.to_numpy()
    return pd.factorize(keys)[0].astype(np.int32)


def _intervals(series: np.ndarray, seconds: np.ndarray, stated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for each series the usual seconds between its readings, and the fewest, or 0 if it is daily or longer."""
    count, width = series.max() + 1, np.ptp(seconds) + 1
    # One key sorts far quicker than two.
    seconds += series * width - seconds.min()
    seconds.sort()
    usual, least = np.full((2, count), np.nan)
    for number, own in enumerate(np.split(seconds, np.searchsorted(seconds, np.arange(1, count) * width))):
        gaps = np.diff(own)
        if (gaps := gaps[gaps > 0]).size:
            middle = (gaps.size - 1) // 2
            usual[number], least[number] = np.partition(gaps, middle)[middle], gaps.min()
    usual = np.where(stated < SUBDAILY, np.fmin(usual, stated), np.where(stated > 0, np.fmax(usual, stated), usual))
    usual = np.nan_to_num(usual, nan=np.inf if np.isnan(usual).all() else np.nanmedian(usual))
    return usual, np.where(usual < SUBDAILY, np.fmin(least, usual), 0).astype(np.int64)


def _check_statistic(
    records: pd.DataFrame,
    interval: np.ndarray,
    step: pd.Timedelta | None,
    daily: str,
    request: Request,
    metadata: Metadata,
) -> np.ndarray | None:
    """Check that these readings can give the daily statistic. If only some can, return their mask."""
    hourly, finer = interval <= 3_600, interval < SUBDAILY
    if "value" not in records:
        return None
    others = [f"{kind} ({said})" for kind, said in metadata.statistics.items() if kind != daily]
    if others and not (daily != "mean" and hourly.any()):
        ours = metadata.statistics.get(daily, "asked for" if request.like is None else "as the network has it")
        raise InputError(
            f"{request.source} holds the daily {others[0]}, which is not the daily {daily} ({ours}). "
            "Keep one kind with `select` or `value`, or give hourly values."
        )
    if daily == "mean":
        return None
    if (step or DAY) != DAY or (finer.any() and not hourly.any()):
        raise InputError(f"{request.source}: `daily={daily!r}` needs hourly or finer readings, and a step of one day.")
    if not hourly.any():
        request.account.state("Daily statistic", f"{daily}, taking the daily values to be that already")
        return None
    request.account.state("Daily statistic", f"{daily}, from the hours")
    kept = hourly[records["series"].to_numpy()]
    request.account.drop((~kept & records["value"].notna()).sum(), f"not hourly, so no {daily} can be had from them")
    return None if kept.all() else kept


def _local_clock(
    records: pd.DataFrame,
    stamps: Stamps,
    instants: np.ndarray,
    whole_days: np.ndarray,
    step: pd.Timedelta | None,
    utc: bool,
    request: Request,
) -> tuple[np.ndarray, bool]:
    """Return each distinct time on the clock whose midnights divide the days, and whether that clock is UTC."""
    clock, zoned, name = stamps.clock, ~np.isnan(stamps.offset), request.options.timezone
    if name:
        try:
            zone = zoneinfo.ZoneInfo(name)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(f"There is no time zone {name!r}. Give `timezone` as in Europe/Rome or UTC.") from None
        local = pd.to_datetime(instants, unit="s", utc=True).tz_convert(zone).tz_localize(None)
        clock = np.where(zoned, local.to_numpy().astype("datetime64[s]").astype(np.int64), clock)
        request.account.state("Clock", name if zoned.any() else f"as written, which is taken to be {name}")
        divides_days = not whole_days.all() and (step or DAY) >= DAY
        if divides_days and not zoned.any() and request.like is None and not request.options.layers:
            request.account.note(
                f"`timezone` moved no reading, since the times have no offset and are taken to be in {name} already. "
                "If they are in UTC, end their column's name with (UTC).",
                warn=True,
            )
    elif zoned.any() or (utc and not whole_days.all()):
        utc = not whole_days.all() and not np.nan_to_num(stamps.offset).any()
        request.account.state("Clock", f"{'UTC' if utc else 'as written, with its offsets'}; `timezone` sets another")
        shifted = ((stamps.offset == 0) & (clock % DAY_SECONDS > DAY_SECONDS / 2))[stamps.codes] & whole_days
        if shifted.any() and (step is None or step >= DAY):
            raise InputError(
                f"{place_of(records, shifted)}: {records['time'].iloc[shifted.argmax()]!r} may be local midnight on "
                "the next day. Give the `timezone` whose days these are, as in Europe/Rome or UTC."
            )
    return clock, utc and not name


def _standard_offset(offsets: np.ndarray, request: Request) -> int:
    """Return the offset of a clock that never jumps, as hourly steps need: the network's, or else the smallest."""
    standard = int(offsets.min())
    if request.like is not None:
        standard = int(request.like.attrs.get("utc_offset", standard))
    request.account.state("Clock", f"held at UTC{standard / 3600:+g} all year")
    return standard


def _check_strays(records: pd.DataFrame, stamps: Stamps, request: Request) -> None:
    """Refuse a date that lies years from all the others."""
    dated = (stamps.clock // DAY_SECONDS).astype("datetime64[D]")
    if request.like is not None:
        days = request.like["time"].to_numpy().astype("datetime64[D]")
        stray = (dated > days[-1] + 10 * _YEAR) | (dated < days[0] - 30 * _YEAR)
    else:
        days = np.unique(dated)
        if len(days) < 2:
            return
        split = int(np.diff(days).argmax()) + 1
        gap = days[split] - days[split - 1]
        late = dated >= days[split]
        stray, days, few = (
            (late, days[:split], days[split:])
            if late[stamps.codes].mean() <= 0.5
            else (~late, days[split:], days[:split])
        )
        isolated = len(few) <= max(2, len(days) / 10) and len(days) > 2 and gap > max(np.ptp(days), _YEAR / 2)
        stray = stray & (isolated or gap > 30 * _YEAR)
    if stray.any() and not request.options.allow_far:
        stray = stray[stamps.codes]
        raise InputError(
            f"{place_of(records, stray)}: {records['time'].iloc[stray.argmax()]!r} lies far from the other dates, "
            f"which run from {days[0]} to {days[-1]}. Correct the year, or give `allow_far=True` if it is right."
        )


def _default_step(days: np.ndarray, interval: np.ndarray, stated: bool, request: Request) -> pd.Timedelta:
    distinct = np.unique(days)
    gaps, apart = np.diff(distinct) / DAY.to_timedelta64(), np.median(interval)
    step = infer_step(distinct) if interval.min() > SUBDAILY else DAY
    firsts = (distinct.astype("datetime64[M]") == distinct).all()
    if len(gaps) > (not firsts) and gaps.min() >= 28 and (step < gaps.min() * DAY or firsts):
        raise InputError(
            f"{request.source}: the dates are a month or more apart, as in {format_time(distinct[0])} and "
            f"{format_time(distinct[1])}, and months are not steps of one length. Check `dayfirst`, or give daily or "
            "weekly values. Only if each value is that of one day, give `step='1D'`."
        )
    if step == DAY and not stated and interval.min() > SUBDAILY and len(gaps) > 3 and np.median(gaps) == 7:
        raise InputError(
            f"{request.source}: most dates are a week apart, but not all. If each value is that of a week, give "
            "`step='7D'`. If it is that of one day, give `step='1D'`."
        )
    if not stated and len(gaps) > 1 and max(_TUBE_SECONDS, 2 * step.total_seconds()) < apart < np.inf:
        raise InputError(
            f"{request.source}: a station's dates are about {apart / DAY_SECONDS:.0f} days apart, like the means of "
            "diffusion tubes. Give daily or weekly values. Only if each value is that of one day, give `step='1D'`."
        )
    return step


def _snap(
    records: pd.DataFrame, clock: np.ndarray, codes: np.ndarray, finer: np.ndarray, step: pd.Timedelta, request: Request
) -> np.ndarray:
    """Return the step that holds each finer reading, and the step nearest to any other. Times are `clock[codes]`."""
    length = step.to_timedelta64().astype("timedelta64[ns]")
    origin = clock.min().astype("datetime64[D]").astype("datetime64[ns]")
    if request.like is not None:
        origin = request.like["time"].to_numpy()[0]
    astray = off_grid(clock, origin, step)[codes] & ~finer
    if astray.any() and request.like is not None and not (request.inherited.step and "value" in records):
        raise InputError(
            f"{place_of(records, astray)}: {records['time'].iloc[astray.argmax()]!r} is not a whole number of "
            f"{format_step(step)} steps from the network's start, {format_time(origin)}. Give times on those steps."
        )
    request.account.change(astray.sum(), f"moved to the nearest {format_step(step)} step")
    time = (origin + (clock - origin) // length * length)[codes]
    time[astray] = (origin + (clock - origin + length // 2) // length * length)[codes[astray]]
    return time


def ending_series(records: pd.DataFrame, stamps: Stamps, length: np.ndarray, request: Request) -> np.ndarray:
    """Return which series are stamped at the end of each period, and say so in the account.

    `length` is the seconds of each series' period, or 0 for a series of days or longer. The option comes first,
    then the agency's or the column's name, then a time of 24:00. The other series are settled together, by whether
    more of them run from 01:00 to midnight than from midnight to 23:00.
    """
    finer, series = length > 0, records["series"].to_numpy()
    if not finer.any():
        if request.options.hour_ending and request.like is None and not (records["ending"] == ALL_END).any():
            request.account.note("`hour_ending` moved no reading, since none is finer than a day.", warn=True)
        return finer
    if (given := request.options.hour_ending) is not None:
        _state_ending(given, "as asked", request)
        return finer & given
    told = np.full(len(length), UNKNOWN, dtype=np.int8)
    told[series] = np.minimum(records["ending"].to_numpy(), HOURS_END)
    late = np.zeros(len(length), dtype=bool)
    late[series[stamps.late[stamps.codes]]] = True
    extent = pd.Series(stamps.clock[stamps.codes], copy=False).groupby(series).agg(["min", "max"])
    first, last = (extent[end].to_numpy() % DAY_SECONDS for end in ("min", "max"))
    open_ = finer & (told == UNKNOWN) & ~late
    ends = (open_ & (first == length) & (last == 0)).sum()
    starts = (open_ & (first == 0) & (last == DAY_SECONDS - length)).sum()
    inferred = bool(ends > starts or (not starts and (late & finer).any()))
    for verdict in np.unique(told[finer & (told != UNKNOWN)]):
        _state_ending(bool(verdict), "as the export or the column's name has it", request)
    if (finer & (told == UNKNOWN) & late).any():
        _state_ending(True, "as times run to 24:00", request)
    if open_.any():
        shown = "as the series start after midnight and stop at it" if inferred else "as the series start at midnight"
        _state_ending(
            inferred, shown if ends != starts else "as in the other series" if inferred else "by default", request
        )
    return finer & np.where(told == UNKNOWN, late | inferred, told != STARTS)


def _state_ending(ending: bool, why: str, request: Request) -> None:
    side, other = "end" if ending else "start", f"`hour_ending={not ending}`"
    request.account.state("Hours", f"a time marks the {side} of its period, {why} (the opposite is {other})")
