"""From cells to times, in one column or spread over several. The whole column settles the order of day and month."""

import datetime
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from airkrige.base.errors import InputError
from airkrige.data.account import Account
from airkrige.data.coordinates.steps import DAY_SECONDS
from airkrige.data.formats.cells import TEXT, Table, combine, in_use, place_of, recode
from airkrige.data.options import ReadOptions

# The starts of the months' names in English, Italian, Spanish, Portuguese, French, German and Dutch.
_MONTHS = (
    "jan|gen|ene", "fe[bv]", "mar|mrz|mrt|maa|maer", "a[pbv]r", "ma[yig]|mei", "jun|giu|juin",
    "jul|lug|juil", "aug|ago|aou", "se[pt]", "o[ckut]t", "nov", "de[cz]|dic",
)  # fmt: skip
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:t| - |,? |_)(?P<h>\d{1,2})(?:[:h](?P<m>\d\d)(?::(?P<s>\d\d)(?:[.,]\d+)?)?|\.(?P<m2>\d\d)(?:\.\d\d)?)?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?P<zone>z|utc|gmt|cest|cet|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)?$"
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[t ]?(\d\d)(\d\d)?(\d\d)?(z?))?")
_ISO = r"\d{4}-\d\d-\d\d[T ]([01]\d|2[0-3]):[0-5]\d:[0-5]\d"
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 3600, "cest": 7200}
_SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30)
_LONG_AGO = 100
_ORDERS = {"day first": (2, 1, 0), "month first": (2, 0, 1), "year first": (0, 1, 2)}


@dataclass
class _Written:
    """A time as written. If `settled`, the fields are year, month and day. Otherwise they are in the cell's order."""

    fields: tuple[int, int, int]
    settled: bool = True
    seconds: int = 0
    offset: float = np.nan


@dataclass
class Stamps:
    """The times of a column. `codes` has each record's place in the other arrays, which hold each time once.

    `clock` is in seconds from 1970 as written, `offset` in seconds from UTC or NaN, and `late` marks 24:00.
    `bare` marks a date that is written with no time of day.
    """

    codes: np.ndarray
    clock: np.ndarray
    offset: np.ndarray
    late: np.ndarray
    bare: np.ndarray
    dayfirst: bool | None


def looks_like_date(text: str) -> bool:
    """Return whether a cell is a whole date in some order, which an ID such as 06-037-0002 is not."""
    time = _parse(text)
    if time is None:
        return False
    orders = [(0, 1, 2)] if time.settled else list(_ORDERS.values())
    return bool(_plausible(_days(np.array(time.fields)[np.array(orders)])).any())


def _plausible(days: np.ndarray) -> np.ndarray:
    return (days >= np.datetime64("1800-01-01")) & (days <= np.datetime64("2200-01-01"))


def parse_times(
    records: pd.DataFrame, column: str, options: ReadOptions, account: Account, fallback: ReadOptions
) -> Stamps:
    """Read a column of the records as times.

    Where the dates are ambiguous, `fallback` decides. It has the network's options, or the agency's habits.
    """
    cells = in_use(records[column])
    texts = list(cells.categories)

    def refuse(marked: np.ndarray, problem: str) -> InputError:
        rows = marked[cells.codes]
        return InputError(f"{place_of(records, rows)}: {cells[rows.argmax()][:60]!r} {problem}")

    form = options.time_format or (
        fallback.time_format if all(_parse_as(t, fallback.time_format) for t in texts) else None
    )
    fields, seconds, offset, settled = _parse_all(texts, form)
    if (fields < 0).any():
        cause = f"does not fit `time_format={options.time_format!r}`" if options.time_format else "is not a date"
        raise refuse(
            fields[:, 0] < 0,
            f"{cause}. Times need a year, a month and a day, as in 2024-01-31: labels, seasons and bare numbers cannot "
            "be placed in time. Correct it, name another column with `time`, or give `time_format` (%s for Unix time).",
        )
    unsettled = ~settled
    dayfirst = None
    if unsettled.any():
        days_if = {name: _days(fields[:, order]) for name, order in _ORDERS.items()}
        order = _choose_order(days_if, unsettled, texts, options.dayfirst, fallback.dayfirst, refuse)
        account.state("Dates", order)
        fields[unsettled] = fields[unsettled][:, _ORDERS[order]]
        dayfirst = order == "day first"
    days = _days(fields)
    if np.isnat(days).any():
        raise refuse(np.isnat(days), "is not a day of the calendar. Correct it, or check `dayfirst`.")
    absurd = ~_plausible(days)
    if absurd.any():
        raise refuse(absurd, "has a year that would stretch the time axis over centuries. Correct the year.")
    bare = seconds == 0
    bare[bare] = [_parse_date(texts[index].lower().strip("'")) is not None for index in np.flatnonzero(bare)]
    clock = days.astype(np.int64) * DAY_SECONDS + seconds
    return Stamps(cells.codes, clock, offset, seconds == DAY_SECONDS, bare, dayfirst)


def _parse_all(texts: list[str], form: str | None) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return what `_Written` holds as arrays, with fields of -1 for a text that is no time."""
    size = len(texts)
    fields, seconds = np.full((size, 3), -1), np.zeros(size, dtype=np.int64)
    offset, settled = np.full(size, np.nan), np.ones(size, dtype=bool)
    # Low-cost sensors give millions of distinct times, always in ISO form, so that form is parsed in bulk.
    column = pd.Series(texts, dtype=TEXT)
    iso = column.str.fullmatch(_ISO).to_numpy(dtype=bool) & ~column.str.startswith("00").to_numpy(dtype=bool)
    iso &= form is None
    for place, (start, stop) in enumerate([(0, 4), (5, 7), (8, 10)]):
        fields[iso, place] = column[iso].str.slice(start, stop).astype("int64[pyarrow]")
    for start, length in ((11, 3600), (14, 60), (17, 1)):
        seconds[iso] += column[iso].str.slice(start, start + 2).astype("int64[pyarrow]").to_numpy(np.int64) * length
    for index in np.flatnonzero(~iso):
        if time := _parse_as(texts[index], form) or _parse(texts[index], form):
            fields[index], seconds[index] = time.fields, time.seconds
            offset[index], settled[index] = time.offset, time.settled
    return fields, seconds, offset, settled


def _choose_order(
    days_if: dict[str, np.ndarray],
    unsettled: np.ndarray,
    texts: list[str],
    dayfirst: bool | None,
    fallback: bool | None,
    refuse: Callable[[np.ndarray, str], InputError],
) -> str:
    names = {True: "day first", False: "month first"}
    if dayfirst is not None:
        return names[dayfirst]
    failures = {name: np.isnat(days) & unsettled for name, days in days_if.items()}
    possible = [name for name in names.values() if not failures[name].any()]
    if not failures["year first"].any():
        span = {name: np.ptp(days_if[name][unsettled]) for name in ["year first", *possible]}
        if all(span["year first"] * 10 < span[name] for name in possible):
            raise refuse(
                unsettled,
                "may start with a two-digit year. Give a format such as `time_format='%y/%m/%d'`, or `dayfirst=True`.",
            )
    if not possible:
        likelier, other = sorted(names.values(), key=lambda name: failures[name].sum())
        odd = failures[likelier]
        if (odd & failures[other]).any():
            raise refuse(odd & failures[other], "is not a day of the calendar. Correct it.")
        example = texts[int(failures[other].argmax())]
        raise refuse(odd, f"is {other}, but {example!r} is {likelier}. Write all the dates one way.")
    differ = unsettled & (days_if["day first"] != days_if["month first"])
    if len(possible) == 1 or not differ.any():
        return possible[0]
    if fallback is not None:
        return names[fallback]
    raise refuse(
        differ, "may be day first or month first, and no date settles it. Give `dayfirst=True` or `dayfirst=False`."
    )


def _days(fields: np.ndarray) -> np.ndarray:
    """Return the days of rows of year, month and day, with NaT where there is no such day."""
    year, month, day = fields.T
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    start = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = start.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == start)
    return np.where(real, days, np.datetime64("NaT", "D"))


def _from_datetime(time: datetime.datetime) -> _Written:
    offset = time.utcoffset()
    seconds = time.hour * 3600 + time.minute * 60 + time.second
    return _Written(
        (time.year, time.month, time.day), True, seconds, np.nan if offset is None else offset.total_seconds()
    )


def _parse_as(text: str, time_format: str | None) -> _Written | None:
    if time_format is None:
        return None
    try:
        if time_format == "%s":
            return _from_datetime(datetime.datetime.fromtimestamp(float(text), datetime.UTC))
        return _from_datetime(datetime.datetime.strptime(text, time_format))
    except (ValueError, OverflowError, OSError, re.error):
        return None


def _parse(text: str, time_format: str | None = None) -> _Written | None:
    """Parse any usual spelling. If a format was given, only ISO dates pass, which is how stored dates arrive."""
    if time_format and not re.match(r"\d{4}-\d\d-\d\d", text):
        return None
    text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = _WEEKDAY.sub("", " ".join(text.lower().strip("'").split()))
    if re.fullmatch(r"[2-6]\d{4}([.,]\d+)?", text):
        elapsed = datetime.timedelta(minutes=round(float(text.replace(",", ".")) * 1440))
        return _from_datetime(_SPREADSHEET_EPOCH + elapsed)
    if compact := _COMPACT.fullmatch(text):
        if not compact[1].startswith(("19", "20")):
            return None
        year, month, day, hour, minute, second = (int(part or 0) for part in compact.groups()[:6])
        return _Written((year, month, day), True, hour * 3600 + minute * 60 + second, 0 if compact[7] else np.nan)
    if week := re.fullmatch(r"(\d{4})-?w(\d\d)", text):
        return _parse_as(f"{week[1]} {week[2]} 1", "%G %V %u")
    clock = _CLOCK.search(text)
    if clock and (time := _parse_date(text[: clock.start()])):
        return _with_clock(time, clock)
    zoned = re.fullmatch(r"(\d{4}-\d\d-\d\d)(z|[+-]\d\d:\d\d)", text)
    return _parse_date(zoned[1] if zoned else text)


def _parse_date(text: str) -> _Written | None:
    if compact := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        text = "-".join(compact.groups())
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\b(de|of)\b|[年月日]", " ", text)
    parts = re.findall(r"[0-9]+|[a-z]+", text)
    if len(parts) != 3 or re.search(r"[^0-9a-z ,./_-]", text) or any(p.isdigit() and len(p) > 5 for p in parts):
        return None
    numbers = [part for part in parts if part.isdigit()]
    if any(len(number) > 2 and int(number) < 100 for number in numbers):
        # The year 0024 is a typing error, and must not be taken for 24 and so for 2024.
        return _Written((_LONG_AGO, 1, 1))
    if len(numbers) == 3:
        first, second, third = map(int, numbers)
        return (
            _Written((first, second, third), settled=len(numbers[0]) > 2) if len(numbers[2]) > 1 or first > 99 else None
        )
    word = next(part for part in parts if not part.isdigit())
    month = next((number for number, start in enumerate(_MONTHS, 1) if re.match(start, word)), None)
    if len(numbers) != 2 or month is None:
        return None
    year, day = map(int, numbers if len(numbers[0]) > 2 else reversed(numbers))
    return _Written((year, month, day))


def _with_clock(time: _Written, clock: re.Match[str]) -> _Written | None:
    hour, minute, second = int(clock["h"]), int(clock["m"] or clock["m2"] or 0), int(clock["s"] or 0)
    if clock["half"]:
        hour = hour % 12 + 12 * clock["half"].startswith("p")
    time.seconds = hour * 3600 + minute * 60 + second
    if zone := clock["zone"]:
        shift = re.search(r"([+-])(\d\d?):?(\d\d)?$", zone)
        time.offset = int(shift[1] + "1") * (int(shift[2]) * 3600 + int(shift[3] or 0) * 60) if shift else _ZONES[zone]
    return time if time.seconds <= DAY_SECONDS and minute < 60 and second < 61 else None


def join_time(table: Table, columns: list[str]) -> pd.Categorical:
    """Join the columns of a time into one text."""
    cells = table.text(columns[0])
    joints = ["-", "-", " ", ":"] if len(columns) > 2 else [" "]
    for joint, column in zip(joints, columns[1:], strict=False):
        cells = combine(cells, _starts(table.text(column)), partial(_join, joint))
    if len(columns) > 2:
        # The columns are in the order year, month, day, so a short year must not be taken for a day.
        texts = [with_century(text) if re.match(r"\d\d-", text) else text for text in cells.categories]
        cells = recode(cells.codes, texts)
    return cells


def with_century(date: str) -> str:
    """Complete a date that starts with a two-digit year."""
    return ("20" if date < "69" else "19") + date


def _starts(cells: pd.Categorical) -> pd.Categorical:
    """Return the starts of spans such as 01:00-02:00. A single one is kept, as it may be a time and an offset."""
    spans = [re.fullmatch(r"(\d\d?):(\d\d) ?[-–] ?(\d\d?):(\d\d)", text) for text in cells.categories]
    lengths = {span and (60 * (int(span[3]) - int(span[1])) + int(span[4]) - int(span[2])) % 1440 for span in spans}
    if len(spans) < 2 or len(lengths) > 1 or None in lengths:
        return cells
    return recode(cells.codes, [f"{span[1]}:{span[2]}" for span in spans if span])


def _join(joint: str, left: str, right: str) -> str:
    if joint == " ":
        left = re.sub(r"[T ]0?0:00(:00(\.0+)?)?$", "", left.replace(" 12:00:00 AM", ""))
    return (left.strip("'") + joint + _clock_part(right.strip("'"), joint)).strip(" -")


def _clock_part(text: str, joint: str) -> str:
    if joint == " " and re.match(r"1900-01-01(T00:00:00)?$", text):
        # This is how a spreadsheet stores 24:00.
        return "24:00"
    if joint == " " and text.isdigit() and len(text) > 2:
        return f"{text[:-2]}:{text[-2:]}"
    return text.zfill(2) if joint == ":" else text
