"""From cells to numbers: decimal marks, markers of missing values, and readings below a limit."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from airkrige.base.errors import InputError
from airkrige.base.names import listing, name_key
from airkrige.data.account import Account
from airkrige.data.formats.cells import Table, cell_text, distinct_texts
from airkrige.data.layout import as_floats
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.vocabulary import is_known, unit_in

NUMBER, EMPTY, MARKER, BELOW, ABOVE, OTHER = range(6)

_MARKERS = "na nan nd nv nr nm null none nil missing nodata invalid invld notavailable ka sd div0 value ref num inf"
# Words that loggers and agencies put where a reading should be. Only these are offered to `missing`.
_GAP_WORDS = re.compile(
    r"^(no|not|non|sin|sem|kein|brak|pas|geen|off|out|down|zero|span|samp|rs232|void|purge|test|audit)|cal|maint|"
    r"manut|mant|fail|err|inv|fault|fehl|ausf|miss|mancan|manq|alarm|power|servi|repair|unav|unkn|susp|缺|無|无|결측"
)
_UNDETECTED = ("bdl", "lod", "loq", "dl", "mdl", "bld")
_SENTINELS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
_VALUE_SENTINELS = (-99, -99.9, -99.99, 9999, 9999.9, 99999, 999999)

_PLAIN = r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
# 1.234 and 1,234 are each a fraction in some countries and a whole number in others.
_EITHER = r"^[+-]?[1-9]\d{0,2}%s\d{3}$"
_FRACTION = r"^[+-]?(\d*|\d{1,3}(%s\d{3})+)%s\d+([eE][+-]?\d+)?$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}(%s\d{3}){2,}$"
_POINT, _COMMA = r"\.", ","
_SEXAGESIMAL = re.compile(
    r"([NSEW]?) ?(-?[\d.,]+) ?[°o]? ?(?:([\d.,]+) ?['′’] ?(?:([\d.,]+) ?(?:\"|′′|''|”)?)?)? ?([NSEW]?)"
)


@dataclass
class Numbers:
    """A column's numbers, and what kind of cell each came from. For BELOW and ABOVE the number is the limit."""

    values: np.ndarray
    kinds: np.ndarray
    units: frozenset[str] = frozenset()

    def plain(self) -> np.ndarray:
        """Return the numbers, with NaN for every other kind of cell."""
        return np.where(self.kinds == NUMBER, self.values, np.nan)


def parse_numbers(table: Table, column: str, options: ReadOptions, account: Account, role: str = "") -> Numbers:
    """Read a column as numbers. Cells of no known kind are marked OTHER."""
    cells = table.frame[column]
    if pd.api.types.is_numeric_dtype(cells):
        values = as_floats(cells.to_numpy(dtype=float, na_value=np.nan))
        numbers = Numbers(values, np.where(np.isnan(values), EMPTY, NUMBER).astype(np.int8))
    else:
        numbers = _from_text(table, column, options, account, role)
    sentinels = [*_SENTINELS, *(_VALUE_SENTINELS if role == "value" else ())] if role not in ("x", "y") else []
    sentinels += [float(text) for text in options.missing if re.match(_PLAIN, text) and role in ("", "value")]
    # Single precision does not hold -999.9 exactly, and NetCDF's own fill value is 9.97e36.
    with np.errstate(over="ignore"):
        marked = np.isin(numbers.values.astype(np.float32), np.array(sentinels, dtype=np.float32))
    numbers.kinds[(marked | (np.abs(numbers.values) > 1e30)) & (numbers.kinds == NUMBER)] = MARKER
    return numbers


def require_numbers(numbers: Numbers, table: Table, column: str, cure: str = "") -> None:
    """Refuse a column that has cells of no known kind."""
    other = numbers.kinds == OTHER
    if other.any():
        text = cell_text(table.frame[column].iloc[other.argmax()])[:60]
        heading = table.frame[table.headings].iloc[other.argmax()] if table.headings and column == "value" else column
        strays = [cell_text(cell) for cell in table.frame[column][other].unique()[:50]]
        gaps = [stray for stray in strays if _looks_like_gap(stray)][:8]
        if text in gaps:
            advice = f"Correct it, or give `missing={gaps}` if {listing(gaps)} can only mark a gap"
        elif heading != column and other[(table.frame[table.headings] == heading).to_numpy()].all():
            advice = "Each column was taken for a station. If this one holds the stations' IDs, name it with `station`"
        elif other.all():
            advice = "Nothing in the column is, so check that it is the right one"
        else:
            advice = "Correct it, or remove the row if it is a title or a remark"
        raise InputError(
            f"{table.place(other)}: {text!r} in column {heading!r} is not a number ({other.sum():,} such in all). "
            f"{advice}{cure}."
        )


def _looks_like_gap(text: str) -> bool:
    key = name_key(text)
    if len(text) > 24 or is_known(text) or re.search(r"\d", key.removeprefix("rs232")):
        return False
    return len(key) <= 2 or (len(key) == 3 and text.isupper()) or bool(_GAP_WORDS.search(key))


def holds_words(table: Table, column: str, options: ReadOptions) -> bool:
    """Return whether a column has text and no digits, as a column of remarks does."""
    if pd.api.types.is_numeric_dtype(table.frame[column]):
        return False
    texts = _distinct(table.frame[column])[1]
    return not _match(texts, r"\d").any() and any(
        _classify(cell_text(text), options, "")[0] == NUMBER for text in texts.to_pylist()
    )


def _from_text(table: Table, column: str, options: ReadOptions, account: Account, role: str) -> Numbers:
    codes, texts = _distinct(table.frame[column])
    kinds = np.full(len(texts), NUMBER, dtype=np.int8)
    units = set()
    odd = ~_match(texts, r"^-?\d[\d.,]*$")
    cleaned = []
    for index, cell in zip(np.flatnonzero(odd), texts.filter(odd).to_pylist(), strict=True):
        kinds[index], text, unit = _classify(cell_text(cell), options, role)
        cleaned.append(text)
        units.add(unit)
    texts = pc.replace_with_mask(texts, pa.array(odd), pa.array(cleaned, texts.type))
    if role in ("lon", "lat"):
        # No angle has thousands.
        comma = _match(texts, ",")
    else:
        comma = _decimal_commas(texts, codes, table, column, options, account)
    with_comma = pc.replace_substring(pc.replace_substring(texts, ".", ""), ",", ".")
    plain = pc.if_else(pa.array(comma), with_comma, pc.replace_substring(texts, ",", ""))
    shapes = [_FRACTION % (_POINT, _COMMA), _GROUPED % _POINT, _EITHER % _POINT, r"^-?\d+([eE][+-]?\d+)?$"]
    other_shapes = [_FRACTION % (_COMMA, _POINT), _GROUPED % _COMMA, _EITHER % _COMMA, _PLAIN]
    readable = np.where(comma, _match(texts, "|".join(shapes)), _match(texts, "|".join(other_shapes)))
    values = pc.if_else(pa.array(readable), plain, "nan").cast(pa.float64()).to_numpy()
    kinds[((kinds == NUMBER) | _match(texts, r"\d")) & ~readable] = OTHER
    return Numbers(values[codes], kinds[codes], frozenset(units - {""}))


def _distinct(cells: pd.Series) -> tuple[np.ndarray, pa.Array]:
    codes, texts = distinct_texts(cells)
    return codes, pc.utf8_trim_whitespace(texts)


def _match(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def _classify(cell: str, options: ReadOptions, role: str) -> tuple[int, str, str]:
    """Return the kind of a cell that is not just digits, the number in it, and its unit."""
    if not cell:
        return EMPTY, "", ""
    if cell in options.missing:
        return MARKER, "", ""
    text = unicodedata.normalize("NFKC", cell).lstrip("'").replace("−", "-").replace("–", "-")
    key = name_key(text)
    if key in _UNDETECTED:
        return BELOW, "", ""
    if not key or key in _MARKERS.split():
        return MARKER, "", ""
    if role in ("lon", "lat") and (degrees := _degrees(text)):
        return NUMBER, degrees, ""
    kind = BELOW if text[0] in "<≤" else ABOVE if text[0] in ">≥" else NUMBER
    text = text.lstrip("<>≤≥=+ ")
    text = re.sub(r"^([\d.,]+)-$", r"-\1", text)
    unit = unit_in(text)
    if unit and (number := re.match(r"-?[\d.,]+", text)):
        text = number[0]
    return kind, re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", text), unit


def _degrees(text: str) -> str:
    """Return 45°30'N as decimal degrees, or "" if the text is no angle."""
    match = _SEXAGESIMAL.fullmatch(text)
    if not match:
        return ""
    try:
        parts = [abs(float((part or "0").replace(",", "."))) for part in match.group(2, 3, 4)]
    except ValueError:
        return ""
    sign = "-" if match[2].startswith("-") or match[1] + match[5] in ("S", "W") else ""
    return f"{sign}{parts[0] + parts[1] / 60 + parts[2] / 3600:.10f}"


def _decimal_marks(texts: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which texts need a decimal comma, which need a decimal point, and which can be read either way."""
    either = _match(texts, _EITHER % "[.,]")
    comma = _match(texts, f"{_FRACTION % (_POINT, _COMMA)}|{_GROUPED % _POINT}") & ~either
    point = _match(texts, f"{_FRACTION % (_COMMA, _POINT)}|{_GROUPED % _COMMA}") & ~either
    return comma, point, either


def _decimal_commas(
    texts: pa.Array, codes: np.ndarray, table: Table, column: str, options: ReadOptions, account: Account
) -> np.ndarray:
    """Return which texts to read with a decimal comma. Ambiguous ones follow the column, or else the table."""
    comma, point, either = _decimal_marks(texts)
    if options.decimal:
        return np.where(either, options.decimal == ",", comma)
    if comma.any():
        account.state("Decimal mark", "comma")
    if not either.any():
        return comma
    marks = (bool(comma.any()), bool(point.any()))
    if not any(marks):
        sample = table.frame.iloc[:: max(len(table.frame) // 2000, 1)].select_dtypes(exclude="number")
        cells = [cell.strip() for cell in sample.to_numpy(dtype=object).ravel() if isinstance(cell, str)]
        by_table = _decimal_marks(pa.array(cells, pa.large_string()))
        marks = (bool(by_table[0].any()), bool(by_table[1].any()))
    has_comma = _match(texts, ",")
    if marks[0] == marks[1] and not (either & has_comma).any() and table.separator != ";" and not comma.any():
        marks = (False, True)
    if marks[0] == marks[1]:
        text = texts[int(codes[either[codes].argmax()])].as_py()
        raise InputError(
            f"{table.place(either[codes])}: {text!r} in column {column!r} may be {text.replace(',', '.')} or "
            f"{re.sub('[.,]', '', text)}, and the file does not settle it. "
            "Give `decimal=','` or `decimal='.'` to say which."
        )
    grouped = either & (has_comma != marks[0])
    if grouped.any():
        text = texts[int(grouped.argmax())].as_py()
        account.note(
            f"{table.name}: {text!r} in column {column!r} was read as {re.sub('[.,]', '', text)}, because other "
            f"numbers have a decimal {'comma' if marks[0] else 'point'}. If that is wrong, give `decimal`.",
            warn=True,
        )
    return np.where(either, marks[0], comma)
