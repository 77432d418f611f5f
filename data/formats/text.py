"""Reading a text file a block at a time: its encoding, then its fields. Cells stay text, and rows keep their lines."""

import csv
import re
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from airkrige.base.errors import InputError
from airkrige.base.names import counted
from airkrige.data.account import Account
from airkrige.data.formats import size
from airkrige.data.formats.cells import TEXT, Table, concat_columns, text_frame

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")
# What cp1252 makes of other code pages, and of a file that is partly UTF-8.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[ÂÃÎ][^\x00-\x7f]|[¤¥¦¨¬¯¶¸¾ƒˆ˜ðþýÐÞÝŸ]|[£³¹º¿ªÈ][a-zà-ÿ]")


def text_blocks(stream: IO[bytes], name: str, encoding: str | None) -> Iterator[bytes]:
    """Yield a text file as UTF-8, in blocks that end where a row does. There is always at least one."""
    start = stream.read(size.BLOCK_BYTES)
    stream.seek(0)
    if len(start) == size.BLOCK_BYTES:
        size.require_lines(stream, name)
    # UTF-16 has a mark or zero bytes at its start, and cannot be cut at the byte of a line break.
    if len(start) < size.BLOCK_BYTES or b"\n" not in start or re.match(rb"[\xfe\xff]|.{0,40}\x00", start):
        yield _to_utf8(size.read_whole(stream, name), name, encoding)
        return
    while block := stream.read(size.BLOCK_BYTES) + stream.readline(size.BLOCK_BYTES):
        # A quoted cell may hold line breaks. A quote that is never closed must not swallow the file.
        pieces, quotes = [block], block.count(b'"')
        while quotes % 2 and len(pieces) < 100:
            pieces.append(stream.readline(size.BLOCK_BYTES))
            quotes += pieces[-1].count(b'"')
        yield _to_utf8(b"".join(pieces), name, encoding)


def _to_utf8(raw: bytes, name: str, encoding: str | None) -> bytes:
    """Decode as UTF-8, UTF-16, or else the `encoding`, which is cp1252 by default."""
    import chardet

    # Free to choose any code page, a detector reads Italian as Thai.
    unicode = chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=_UNICODE, no_match_encoding=None)[
        "encoding"
    ]
    try:
        text = raw.decode(unicode or encoding or "cp1252").rstrip("\x00\x1a")
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Give one such as utf-8 or cp1252.") from None
    except UnicodeError:
        text = None
    if raw.startswith(b"%PDF") or (b"\x00" in raw and not unicode and re.search(rb"[\x01-\x08]", raw)):
        raise InputError(f"{name} is not a table that can be read. Save it as CSV, .xlsx, Parquet or NetCDF.")
    if text is None or (not (unicode or encoding) and _GARBLED.search(text)):
        raise InputError(
            f"{name} is not text in UTF-8, UTF-16 or {encoding or 'cp1252'}. Save it as UTF-8 CSV, or give its "
            "`encoding`, such as cp1250 (Central European), cp1251 (Cyrillic), cp1252 (Western), cp1254 (Turkish), "
            "gb18030 or cp950 (Chinese), cp932 (Japanese) or cp949 (Korean)."
        )
    # Fixed-width exports pad text with NUL.
    raw = text.encode().replace(b"\x00", b"")
    if b"\r" in raw and raw.count(b"\r") != raw.count(b"\r\n"):
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw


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
    frames, short = [], list[int]()
    for block in blocks:
        lines = range(first_line, first_line + block.count(b"\n") + (not block.endswith(b"\n")))
        frame, too_few = _parse_block(block, lines, table, named, width)
        if not short and too_few == [lines[-1]] and not block.endswith(b"\n"):
            account.note(f"{table.name} stops within line {lines[-1]}, so that line was left out.", warn=True)
            frame, too_few = frame[:-1], []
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
