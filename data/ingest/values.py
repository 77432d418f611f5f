"""The concentrations of a table: markers, detection limits, validity flags and units."""

import re

import numpy as np
import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.names import listing, name_key
from airkrige.data.account import Account
from airkrige.data.formats.cells import as_text, where
from airkrige.data.ingest.columns import Chooser
from airkrige.data.measured import COVERAGE
from airkrige.data.parsing.numbers import ABOVE, BELOW, MARKER, parse_numbers, require_numbers
from airkrige.data.parsing.vocabulary import bare_key, looks_like_flag, pollutant_named, rank, unit_in, unit_of, words

_GOOD = {
    "", "v", "va", "valid", "valido", "validato", "valide", "validated", "verified", "ratified", "provisional", "ok",
    "good", "pass", "passed", "unverified", "notverified", "unratified", "preliminary",
}  # fmt: skip
_BAD = {
    "i", "nv", "invalid", "invalido", "invalide", "nonvalido", "notvalid", "bad", "rejected", "missing", "error",
    "fault", "suspect", "fail", "failed",
}  # fmt: skip
_YES, _NO = {"true", "t", "yes", "y", "si", "ja", "oui", "v"}, {"false", "f", "no", "n", "nein", "non"}
# A column with more labels than this is a count or a share.
_MOST_FLAGS = 10
_UNVERIFIED = re.compile(
    r"provis[io]|provvisor|pr[eé]limin|vorlaufig|\b(un|not?|non|not yet) ?(verifi|ratifi|validat|validad)"
)


def read_values(
    chooser: Chooser, column: str, account: Account
) -> tuple[dict[str, np.ndarray], set[str], dict[str, str]]:
    """Return the readings as columns of records, the units that they are given in, and the other columns consulted.

    `value` is what a model takes. Where that is not what was measured, `low` and `high` bound the reading.
    """
    table, options = chooser.table, chooser.options
    numbers = parse_numbers(table, column, options, account, "value")
    require_numbers(numbers, table, column)
    values = numbers.plain()
    marked = numbers.kinds == MARKER
    if marked.any():
        markers = sorted(as_text(table.frame[column][marked]).categories)
        routine = set(map(name_key, markers)) <= {"na", "nan", "null"}
        account.drop(marked.sum(), f"marked as missing by {listing(markers)}", warn=not routine)
    below, above = numbers.kinds == BELOW, numbers.kinds == ABOVE
    consulted, valid = {}, np.ones(len(values), bool)
    if flag := flag_column(chooser, column):
        consulted["flag"] = flag
        valid = _valid(chooser, flag, column, ~np.isnan(values) | below | above, account)
    values[~valid] = np.nan
    below, above, readings = below & valid, above & valid, {"value": values}
    flagged = _flagged_below(chooser, flag, column, values, account)
    if (below | above | flagged).any():
        limits = np.where(np.isnan(numbers.values), options.detection_limit or np.nan, numbers.values)
        # A limit of detection that is not stated is no higher than the least that was detected.
        least = np.min(values, where=values > 0, initial=np.inf)
        readings["low"] = np.select([below, above | flagged], [np.fmin(limits, 0), numbers.values], np.nan)
        readings["high"] = np.select(
            [below, above, flagged], [np.where(np.isnan(limits), least, limits), np.inf, values], np.nan
        )
        values[below] = limits[below] / 2
        values[flagged] = (options.detection_limit or np.nan) / 2
    if "low" in table.hints.roles:
        low, high = (_bound(chooser, side, account) for side in ("low", "high"))
        given = valid & ~np.isnan(low)
        readings["low"] = np.where(given, low, readings.get("low", np.nan))
        readings["high"] = np.where(given, np.where(np.isnan(high), np.inf, high), readings.get("high", np.nan))
    if table.hints.coverage is not None:
        maxima = options.daily in ("max", "max8h") or "value" in table.hints.roles or "max" in words(column)
        _mark_short_days(readings, table.hints.coverage + 1e-9, options.min_coverage, maxima, account)
    account.drop(above.sum(), "given only as above a limit; a fit still counts them, as censored")
    account.drop(
        (below & np.isnan(values)).sum(), "below a limit that is not stated; a fit still counts them, as censored"
    )
    account.change(
        (below & ~np.isnan(values)).sum(), "given as below a limit, as in <5; shown as half of it, fitted as censored"
    )
    if (unverified := _unverified(chooser, column, flag)).any():
        readings["unverified"] = unverified
    units = set(numbers.units) | {unit_of(column), unit_in(table.units.get(column, "")) or table.units.get(column, "")}
    if unit := chooser.beside(column, "unit") or chooser.choose("unit"):
        consulted["unit"] = unit
        spellings = as_text(table.frame[unit][~np.isnan(values) | below | above]).categories
        units |= {unit_in(text) or text for text in spellings}
    return readings, units - {""}, consulted


def _mark_short_days(
    readings: dict[str, np.ndarray], coverage: np.ndarray, share: float, maxima: bool, account: Account
) -> None:
    """Keep the days under `min_coverage` from the model, and the means of legally short days from a verdict."""
    values, short = readings["value"], coverage < COVERAGE
    readings["unmodelled"] = (coverage < share) & ~np.isnan(values)
    account.drop(
        readings["unmodelled"].sum(), f"a day with fewer than {share:.0%} of its observations; see `min_coverage`"
    )
    if maxima:
        readings["low"] = np.where(short, values, readings.get("low", np.nan))
        readings["high"] = np.where(short, np.nan, readings.get("high", np.nan))
    else:
        readings["unjudged"] = short


def _bound(chooser: Chooser, side: str, account: Account) -> np.ndarray:
    """Return a column of the bounds that `check --out` wrote."""
    if not (column := chooser.table.hints.roles.get(side)):
        return np.full(len(chooser.table.frame), np.nan)
    numbers = parse_numbers(chooser.table, column, chooser.options, account)
    require_numbers(numbers, chooser.table, column)
    return numbers.plain()


def _unverified(chooser: Chooser, value: str, flag: str | None) -> np.ndarray:
    """Return which rows are said to be provisional, by their flag or by any other column of the reading's own."""
    table = chooser.table
    marked = np.full(len(table.frame), table.hints.preliminary)
    # A column that is no flag of validity, such as openair's no2_qc, may be one of ratification.
    ratified = [column for column in table.hints.ignored if column == f"{value}_qc"]
    named = [c for c in table.columns if re.search("verifi|ratifi|provisional", words(c)) or looks_like_flag(c)]
    named = [c for c in named if pollutant_named(c) in ("", pollutant_named(value)) and c not in table.repeats]
    own = flag or chooser.beside(value, "flag")
    for column in {*filter(None, [own]), *(c for c in named if c not in table.repeats.values())} - {value}:
        cells, title = table.text(column), words(column)
        answers = {"2", "3"} if "verification" in title else _YES | {"1"} if "provisional" in title else set()
        if column in ratified or re.search(r"\b(is ?)?(verifi|ratifi)ed", title):
            answers = _NO | {"0"}
        codes = table.hints.unverified if column == own else ()
        said = [
            t in codes or t.lower().removesuffix(".0") in answers or _UNVERIFIED.search(words(t))
            for t in cells.categories
        ]
        marked |= np.array(said, bool)[cells.codes]
    return marked


def flag_column(chooser: Chooser, value: str) -> str | None:
    """Return the column of flags that belongs to a column of values."""
    table = chooser.table
    if _ignored(chooser):
        return None
    if chooser.options.flag and chooser.options.flag != chooser.inherited.flag:
        named = [c for c in table.columns if name_key(table.repeats.get(c, c)) == name_key(chooser.options.flag)]
        return (len(named) > 1 and chooser.beside(value, "flag")) or chooser.named("flag")
    column = chooser.beside(value, "flag") or chooser.choose("flag")
    if column in table.hints.ignored:
        column = None
    if column and rank(_flag_name(column, value), "flag") == 2 and not (chooser.options.valid or table.hints.flags):
        # "Status" is as often the station's as the reading's.
        column = column if _words(chooser, column) & (_GOOD | _BAD) - {""} else None
    if column is None:
        worded = [c for c in _possible_flags(chooser, value) if _words(chooser, c) <= _GOOD | _BAD]
        column = next((c for c in worded if _words(chooser, c) & _BAD), None)
    if column is None and chooser.options.valid and not chooser.inherited.valid:
        raise InputError(f"{table.name}: `valid` needs a column of flags. Name it with `flag`.")
    return column


def refuse_unread_flags(chooser: Chooser, value: str, used: list[str]) -> None:
    """Refuse a table whose flags may call some readings invalid, if no column of flags was read."""
    table = chooser.table
    for column in () if _ignored(chooser) or table.hints.export else _possible_flags(chooser, value):
        if column not in used and 1 < len(seen := _words(chooser, column)) <= _MOST_FLAGS and not seen <= _GOOD:
            flags = listing(sorted(text or "blank" for text in table.text(column).categories))
            raise InputError(
                f"{table.name}: column {column!r} looks like flags of quality, and has {flags}. Give `flag={column!r}` "
                "and list those to keep with `valid`, or give `flag='none'`."
            )


def _ignored(chooser: Chooser) -> bool:
    return (chooser.options.flag or chooser.inherited.flag or "").lower() == "none"


def _words(chooser: Chooser, column: str) -> set[str]:
    return {name_key(text) or text for text in chooser.table.text(column).categories}


def _possible_flags(chooser: Chooser, value: str) -> list[str]:
    """Return the columns that look like flags, apart from covariates and the flags of other columns."""
    table = chooser.table
    taken = {value, *table.hints.ignored, *table.repeats, *table.repeats.values()}
    found = [c for c in table.columns if c not in taken and looks_like_flag(c) and not chooser.is_covariate(c)]
    others = [bare_key(column) for column in table.columns if column != value and column not in found]
    return [
        column
        for column in found
        if pollutant_named(column) in ("", pollutant_named(value))
        and not any(
            key and rank(name_key(column).replace(key, ""), "flag") is not None
            for key in others
            if key in name_key(column)
        )
    ]


def _flag_name(column: str, value: str) -> str:
    """Return "flag" for the column "PM10_flag" beside "PM10"."""
    name = name_key(column.partition(" #")[0])
    return name.replace(name_key(value), "").replace(bare_key(value), "")


def _valid(chooser: Chooser, column: str, value: str, present: np.ndarray, account: Account) -> np.ndarray:
    """Return which rows are not flagged as invalid. Only those with a reading `present` are judged."""
    options, flags, name = chooser.options, chooser.table.text(column), _flag_name(column, value)
    seen = set(flags[present].unique())
    if options.valid:
        wanted = {text.casefold() for text in options.valid}
        verdicts: dict[str, bool | None] = {text: (text.casefold() or "blank") in wanted for text in seen}
    else:
        verdicts = {text: _verdict(text, name, seen) for text in seen} | chooser.table.hints.flags
    unknown = where(flags, lambda text: verdicts.get(text, True) is None) & present
    if unknown.any():
        raise InputError(
            f"{chooser.table.place(unknown)}: the flag {flags[unknown.argmax()]!r} in column {column!r} may mean valid "
            f"or not. The flags are {listing(sorted(text or 'blank' for text in seen))}. List those to keep with "
            "`valid`, or give `flag='none'`."
        )
    invalid = where(flags, lambda text: not verdicts.get(text, True)) & present
    account.drop(invalid.sum(), f"flagged as not valid in column {column!r}")
    return ~invalid


def _flagged_below(
    chooser: Chooser, column: str | None, value: str, values: np.ndarray, account: Account
) -> np.ndarray:
    """Return which values become half of `detection_limit` because of the EEA's codes for a reading below its limit."""
    if not column or _flag_name(column, value) != "validity":
        return np.zeros(len(values), bool)
    low = where(chooser.table.text(column), lambda text: text.removesuffix(".0") in ("2", "3")) & ~np.isnan(values)
    # That limit is the operator's, and may not be the user's.
    replaced = low & (values <= (chooser.options.detection_limit or -np.inf))
    account.change(replaced.sum(), "flagged as below the detection limit; shown as half of it, fitted as censored")
    if kept := (low & ~replaced).sum():
        account.note(f"{chooser.table.name}: {kept:,} flagged as below the detection limit, kept as given.")
    return replaced


def _verdict(text: str, name: str, seen: set[str]) -> bool | None:
    """Return whether a flag means valid, or None if it could mean either."""
    key = name_key(text)
    if text and not key and text not in "-.":
        # A lone * or # marks something, but we cannot tell what.
        return None
    if key in _GOOD or key in _BAD:
        return key in _GOOD
    number = pd.to_numeric(text.replace("−", "-").replace(",", "."), errors="coerce")
    # 1 means valid in a column called "Valid", but could mean either in one called "Flag".
    if rank(name, "flag") == 0 and (key in _YES | _NO or not np.isnan(number)):
        return bool(key in _YES or number > 0)
    if (key == "na" and name == "stato") or (text == "N" and "V" in seen):
        return False
    return True if len(seen) == 1 else None
