"""Reading a text file a block at a time: its encoding, then its fields. Cells stay text, and rows keep their lines."""

import codecs
import contextlib
import csv
import re
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing
from airkrige.data.account import Account
from airkrige.data.formats import size
from airkrige.data.formats.cells import TEXT, Table, concat_columns, text_frame

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
# Words of agencies' headers, whose bytes identify the code page when the rest of a file is only numbers.
_HEADER_WORDS = {
    "cp950": ("測站", "測項", "日期"),
    "gb18030": ("站点", "监测", "日期"),
    "cp949": ("측정", "날짜"),
    "cp932": ("測定局", "年月日"),
    "cp1250": ("Wskaźnik", "uśredniania"),
}


def text_blocks(stream: IO[bytes], name: str, encoding: str | None, account: Account) -> Iterator[bytes]:
    """Yield a text file as UTF-8, in blocks that end where a row does. There is always at least one."""
    start = stream.read(size.BLOCK_BYTES)
    stream.seek(0)
    if len(start) == size.BLOCK_BYTES:
        size.require_lines(stream, name)
    if len(start) < size.BLOCK_BYTES or b"\n" not in start or _unmarked_utf16(start) or start[:1] in b"\x00\xfe\xff":
        yield _to_utf8(size.read_whole(stream, name), name, encoding, account, 1)
        return
    line = 1
    while block := stream.read(size.BLOCK_BYTES) + stream.readline(size.BLOCK_BYTES):
        # A quoted cell may hold line breaks. A quote that is never closed must not swallow the file.
        pieces, quotes = [block], block.count(b'"')
        while quotes % 2 and len(pieces) < 100:
            pieces.append(stream.readline(size.BLOCK_BYTES))
            quotes += pieces[-1].count(b'"')
        block = b"".join(pieces)
        yield _to_utf8(block, name, encoding, account, line)
        line += block.count(b"\n")


def _to_utf8(raw: bytes, name: str, encoding: str | None, account: Account, first_line: int) -> bytes:
    """Decode by the byte-order mark, else as UTF-8, else by the given encoding, else by a guess, with a warning."""
    if encoding is not None:
        try:
            codecs.lookup(encoding)
        except LookupError:
            raise InputError(f"There is no encoding {encoding!r}. Give one such as utf-8 or cp1252.") from None
        # Text in a code page is almost never valid UTF-8, and one `encoding` serves files that may differ.
        if not raw.isascii() and b"\x00" not in raw and _is_utf8(raw):
            encoding = None
    if raw.startswith(codecs.BOM_UTF8) and _is_utf8(raw):
        encoding = None
        raw = raw.removeprefix(codecs.BOM_UTF8)
    encoding = next((marked for mark, marked in _MARKS if raw.startswith(mark)), encoding or _unmarked_utf16(raw))
    if encoding is not None or not _is_utf8(raw):
        try:
            raw = raw.decode(encoding or "utf-8").lstrip("\ufeff").encode()
        except (UnicodeError, LookupError) as error:
            if encoding is not None:
                line = raw.count(b"\n", 0, getattr(error, "start", 0)) + first_line
                raise InputError(
                    f"{name}, line {line}: this is not {encoding} text. Give another `encoding`."
                ) from None
            raw = _from_code_page(raw, name, account, first_line)
    raw = raw.rstrip(b"\x00\x1a")
    if raw.startswith(b"%PDF") or (b"\x00" in raw and re.search(rb"[\x01-\x08]", raw)):
        raise InputError(f"{name} is not a table that can be read. Save it as CSV, .xlsx, Parquet or NetCDF.")
    # Fixed-width exports pad text with NUL.
    raw = raw.replace(b"\x00", b"")
    if b"\r" in raw and raw.count(b"\r") != raw.count(b"\r\n"):
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw


def _is_utf8(raw: bytes) -> bool:
    decoder, block = codecs.getincrementaldecoder("utf-8")(), 1 << 20
    try:
        for start in range(0, len(raw), block):
            decoder.decode(raw[start : start + block], final=start + block >= len(raw))
    except UnicodeError:
        return False
    return True


def _unmarked_utf16(raw: bytes) -> str | None:
    even, odd = raw[0:2000:2], raw[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _from_code_page(raw: bytes, name: str, account: Account, first_line: int) -> bytes:
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z]{0,30}[\x80-\xff][A-Za-z\x80-\xff]*", _around_accents(raw))))
    encoding = _by_header_words(raw[:2000]) or _guess(words)
    if encoding is None:
        raise _unknown_script(raw, max(words, key=len), name, first_line)
    if encoding == "utf-8":
        # Files that were joined or edited by hand mix the two.
        escaped = raw.decode(errors="surrogateescape")
        text = re.sub("[\udc80-\udcff]", lambda bad: bytes([ord(bad[0]) & 0xFF]).decode("cp1252", "replace"), escaped)
        encoding = "UTF-8 with some cp1252"
    else:
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            encoding, text = "latin-1", raw.decode("latin-1")
    first = re.search(r"[^\x00-\x7f]", text)
    start = first.start() if first else 0
    example = re.findall(r"[^\s,;\"]*[^\x00-\x7f][^\s,;\"]*", text[max(start - 20, 0) : start + 20])
    account.note(
        f"{name} is not plain UTF-8 and was read as {encoding}, which gives {listing(example[:1])}. "
        "If names look wrong, give `encoding`.",
        warn=True,
    )
    return text.encode()


def _around_accents(raw: bytes) -> bytes:
    first = re.search(rb"[\x80-\xff]", raw)
    start = max(first.start() - 30, 0) if first else 0
    return raw[start : start + 200_000]


def _by_header_words(start: bytes) -> str | None:
    return next(
        (page for page, words in _HEADER_WORDS.items() if any(word.encode(page) in start for word in words)), None
    )


def _guess(words: list[bytes]) -> str | None:
    """Return the likeliest encoding of words that are not ASCII, or None if there is too little to go by."""
    whole = [word for word in words if word.decode(errors="ignore").encode() == word]
    if len(whole) >= len(words) / 2:
        return "utf-8"
    # Detection is unreliable on a few accented letters, so it is used only on whole words of another script.
    foreign = [word for word in words if sum(byte > 127 for byte in word) > max(2, len(word) / 2)]
    # Japanese kana start with bytes that Western text has almost no use for.
    foreign += [word for word in words if len(re.findall(rb"[\x81-\x83]", word)) > 1]
    if not foreign:
        return "cp1252"
    if all(re.fullmatch(rb"[\xa8\xc0-\xff][\xb8\xe0-\xff]+", word) for word in foreign):
        return "cp1251"
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best()
    return best.encoding if best and best.coherence >= 0.5 else None


def _unknown_script(raw: bytes, word: bytes, name: str, first_line: int) -> InputError:
    offers = []
    for encoding in ["cp1252", "cp1250", *_OTHER_SCRIPTS]:
        with contextlib.suppress(UnicodeError):
            _around_accents(raw).rpartition(b"\n")[0].decode(encoding)
            offers.append(f"{encoding} gives {word.decode(encoding, 'replace')[:12]!r}")
    line = raw.count(b"\n", 0, raw.find(word)) + first_line
    return InputError(
        f"{name}, line {line}: this is not UTF-8, and too little of it is text to tell the code page. "
        f"Save it as UTF-8, or give `encoding`: {', '.join(offers)}."
    )


def split_line(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line.rstrip("\r\n")
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def parse_rows(
    blocks: Iterable[bytes], first_line: int, table: Table, named: int, width: int, account: Account
) -> pd.DataFrame:
    """Return the first `named` fields of each row, as categories, which take far less memory than text."""
    frames, short = [], []
    for block in blocks:
        lines = range(first_line, first_line + block.count(b"\n") + (not block.endswith(b"\n")))
        frame, too_few = _parse_block(block, lines, table, named, width)
        frames.append(pd.DataFrame({key: concat_columns([cells]) for key, cells in frame.items()}, frame.index))
        short += too_few
        first_line = lines.stop
    if short:
        account.note(
            f"{table.name}: {counted(len(short), 'line')} with fewer fields than the header, first line "
            f"{short[0]}. The last fields were taken as empty.",
            warn=True,
        )
    if len(frames) == 1:
        return frames[0]
    index = np.concatenate([frame.index for frame in frames])
    columns = {key: concat_columns([frame.pop(key) for frame in frames]) for key in range(named)}
    return pd.DataFrame(columns, index, copy=False)


def _parse_block(body: bytes, lines: range, table: Table, named: int, width: int) -> tuple[pd.DataFrame, list[int]]:
    """Parse the rows of the usual width in bulk, and the others one by one. Also return the lines that are short."""
    separator = table.separator
    if separator == " ":
        body = re.sub(rb'("[^"\n]*")|(?m:^ +| +\r?$)|( ) +', rb"\1\2", body)
    ragged: dict[int, list[str]] = {}

    def keep_ragged(row: arrow_csv.InvalidRow) -> str:
        ragged[row.number - 1] = split_line(row.text, separator)
        return "skip"

    names = [str(number) for number in range(width)]
    try:
        parsed = arrow_csv.read_csv(
            pa.BufferReader(body or b"\n"),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 23),
            arrow_csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=keep_ragged
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid as error:
        raise InputError(f"{table.name} cannot be split into rows. Look for a quote that is never closed.") from error
    frame = parsed.to_pandas(types_mapper=lambda _: TEXT).set_axis(range(width), axis=1)
    frame.index = np.delete(np.arange(len(frame) + len(ragged)), list(ragged))
    if ragged:
        odd = text_frame(list(ragged.values()), list(ragged), width)
        frame = pd.concat([frame, odd]).sort_index()
    frame.index = _line_numbers(frame, lines, table)
    extra = np.zeros(len(frame), dtype=bool)
    for number in range(named, width):
        extra |= (frame[number].str.strip() != "").to_numpy(dtype=bool)
    extra[[index for index, row in ragged.items() if any(map(str.strip, row[named:]))]] = True
    remarks = extra & frame[0].str.startswith("# ").to_numpy(dtype=bool)
    if remarks.any():
        frame.iloc[remarks, 1:] = ""
    extra &= ~remarks
    if extra.any():
        raise InputError(
            f"{table.name}, line {frame.index[extra.argmax()]} has more fields than the {named} that the header names. "
            f"Put quotes round any text or number that holds {separator!r}, or give `separator` or `header_line`."
        )
    short = [index for index, row in ragged.items() if 1 < len(row) < named and any(row) and not row[0].startswith("#")]
    return frame.iloc[:, :named], list(frame.index[short])


def _line_numbers(frame: pd.DataFrame, lines: range, table: Table) -> np.ndarray:
    """Number the rows by line, and refuse a quote that has swallowed the rows after it."""
    breaks = np.zeros(len(frame), dtype=int)
    swallowed = np.zeros(len(frame), dtype=bool)
    spare = len(lines) - len(frame)
    if spare > 0:
        whole_row = rf"\n(?:[^\n]*?{re.escape(table.separator)}){{{min(max(frame.shape[1] - 2, 1), 50)}}}"
        for _, column in frame.items():
            breaks += column.str.count("\n").to_numpy(dtype=int)
            swallowed |= column.str.contains(whole_row).to_numpy(dtype=bool)
    numbers = lines.start + np.arange(len(frame)) + np.cumsum(breaks) - breaks
    if swallowed.any() or spare > breaks.sum() + 1:
        line = numbers[swallowed.argmax() if swallowed.any() else -1]
        raise InputError(f"{table.name}, line {line}: a quote is opened and not closed. Close it or remove it.")
    return numbers.astype(np.int32)
