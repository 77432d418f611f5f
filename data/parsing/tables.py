"""From text files and workbooks to tables: finding the separator, the header, and the rows that hold data."""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing, name_key, nearest
from airkrige.data.account import Account
from airkrige.data.formats.cells import Table, Text, Workbook, cell_text, distinct_texts, text_frame
from airkrige.data.formats.sources import Part, load_raw, short_names
from airkrige.data.formats.text import parse_rows, split_line
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.dates import looks_like_date
from airkrige.data.parsing.vocabulary import is_known, is_pollutant, rank, without_unit

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
LOOK_AHEAD = 200


@dataclass
class Page:
    """A file or a sheet before it is made a table, so that an agency's export can be known by its first rows.

    `head` has those rows, and `header` is the index of the likeliest header among them. Call just one of `table_at`,
    which makes the table whose header has a given index, and `rows`, which gives every row.
    """

    name: str
    head: list[list[str]]
    header: int
    table_at: Callable[[int], Table]
    rows: Callable[[], list[list[str]]]
    options: ReadOptions
    account: Account
    row_word: str = "row"

    @cached_property
    def _keys(self) -> dict[int, set[str]]:
        # A header that the user has pointed to is the only one to consider.
        among = {self.header} | set(range(0 if self.options.header_line else min(len(self.head), 40)))
        return {index: {name_key(cell) for cell in self.head[index][:100]} for index in sorted(among)}

    def find(self, *names: str) -> int | None:
        """Return the index of the first row that has all these names, whatever their case and punctuation."""
        wanted = {name_key(name) for name in names}
        return next((index for index, keys in self._keys.items() if wanted <= keys), None)

    def has(self, *names: str) -> bool:
        """Return whether the likeliest header has all these names."""
        return {name_key(name) for name in names} <= self._keys[self.header]

    def above(self, index: int) -> list[list[str]]:
        """Return the rows above one, trimmed."""
        return [[cell_text(cell) for cell in row] for row in self.head[:index]]

    def has_stations_above(self) -> bool:
        """Return whether the likeliest header repeats a pollutant, under a row that tells those columns apart."""
        if self.options.header_line or not self.header:
            return False
        pairs = zip(*self.above(self.header + 1)[-2:], strict=False)
        named = {(upper, lower) for upper, lower in pairs if upper and is_pollutant(without_unit(lower))}
        lowers = [cell for cell in self.head[self.header] if is_pollutant(without_unit(cell_text(cell)))]
        return len({upper for upper, _ in named}) > 1 and len(set(lowers)) < len(lowers)

    def table(self) -> Table:
        """Return the table under the likeliest header."""
        return self.table_at(self.header)


def load_tables(part: Part, options: ReadOptions, account: Account, positions: bool = False) -> list[Table]:
    """Return the tables in one part of a source. Only an archive has more than one."""
    return [page.table() for page in load_pages(part, short_names([part])[0], options, account, positions)]


def load_pages(
    part: Part, name: str, options: ReadOptions, account: Account, positions: bool = False
) -> Iterator[Page]:
    """Yield the pages in one part of a source. With `positions`, a sheet that has some is preferred."""
    for raw in load_raw(part, name, options, account):
        if isinstance(raw, Text):
            yield _from_text(raw, options, account)
        elif isinstance(raw, Workbook):
            yield _from_workbook(raw, options, account, positions)
        else:
            yield _from_table(raw, options, account)


def _from_table(table: Table, options: ReadOptions, account: Account) -> Page:
    def rows() -> list[list[str]]:
        return [table.columns, *([cell_text(cell) for cell in row] for row in table.frame.itertuples(index=False))]

    if options.header_line or options.separator:
        account.note(f"{table.name} names its own columns, so `header_line` and `separator` do nothing.", warn=True)
    return Page(table.name, [table.columns], 0, lambda _: table, rows, options, account)


def _from_text(text: Text, options: ReadOptions, account: Account) -> Page:
    name, data = text.name, next(text.blocks)
    if not data or data.isspace():
        raise InputError(f"{name} is empty. Check that the export finished.")
    stream = io.BytesIO(data)
    lines = [stream.readline().decode() for _ in range(LOOK_AHEAD + (options.header_line or 0))]
    lines = [line for line in lines if line]
    if lines[0].lstrip().startswith(("<!", "<?", "<html", "{", "[{", "[\n")):
        raise InputError(f"{name} holds a web page, XML or JSON, not a table. Export the data as CSV.")
    separator = _separator(lines, name, options)
    rows = [split_line(line, separator) for line in lines]
    at = options.header_line - 1 if options.header_line else find_header(rows, options)[0]
    if at >= len(lines):
        raise InputError(f"{name} has only {counted(len(lines), 'line')}. Check `header_line`.")
    blocks = chain([data], text.blocks)

    def table_at(index: int) -> Table:
        table = Table(name, pd.DataFrame(), row_word="line", separator=separator)
        return _parse_text(table, blocks, lines, rows, index, account)

    def every_row() -> list[list[str]]:
        return [split_line(line.decode(), separator) for block in blocks for line in block.splitlines()]

    return Page(name, rows, at, table_at, every_row, options, account, "line")


def _parse_text(
    table: Table, blocks: Iterator[bytes], lines: list[str], rows: list[list[str]], at: int, account: Account
) -> Table:
    at, end = _header_extent(lines, at)
    header = split_line("".join(lines[at:end]), table.separator)
    body = chain([next(blocks)[len("".join(lines[:end]).encode()) :]], blocks)
    widths = Counter(len(row) for row in rows[end:] if len(row) > 1)
    usual = widths.most_common(1)[0][0] if widths else len(header)
    numbered = all(row[0] == str(number) and row[-1] for number, row in enumerate(filter(None, rows[end:]), 1))
    if numbered and usual == len(header) + 1:
        # R's write.table numbers the rows in a column that has no name.
        header.insert(0, "")
    while len(header) > max(usual, 1) and not header[-1].strip():
        header.pop()
    table.frame = parse_rows(body, end + 1, table, len(header), max(usual, len(header)), account)
    return tidy(table, header, sum(any(map(str.strip, row)) for row in rows[:at]), account)


def _header_extent(lines: list[str], at: int) -> tuple[int, int]:
    """Return the lines that the header spans: a spreadsheet's wrapped cell puts a line break inside quotes."""
    start = at
    while start and "".join(lines[:start]).count('"') % 2 and at - start < 5:
        start -= 1
    if "".join(lines[:start]).count('"') % 2:
        start = at
    ends = range(at + 1, min(at + 12, len(lines)) + 1)
    return start, next((end for end in ends if "".join(lines[start:end]).count('"') % 2 == 0), at + 1)


def _separator(lines: list[str], name: str, options: ReadOptions) -> str:
    if options.separator is not None:
        separator = _SEPARATOR_NAMES.get(options.separator.lower(), options.separator)
        if len(separator.encode()) != 1 or separator in '"\r\n':
            raise InputError(f"`separator` is one character, or tab, or space, not {options.separator!r}.")
        return separator
    if declared := re.fullmatch(r'"?sep=([,;|\t])"?[,;\s]*', lines[0], re.IGNORECASE):
        return declared[1]
    scores: dict[str, tuple[int, int]] = {}
    for separator in "\t;,| ":
        if any(separator in line for line in lines) and (separator != " " or not any(s[0] for s in scores.values())):
            rows = [split_line(line, separator) for line in lines]
            at, known = find_header(rows, options)
            if len(rows[at]) > 1:
                scores[separator] = (known, sum(abs(len(row) - len(rows[at])) <= 1 < len(row) for row in rows))
    # Notes above the header can hold known names between their spaces.
    if " " in scores and 2 * scores[" "][1] < max(rows for _, rows in scores.values()):
        del scores[" "]
    if not scores:
        raise InputError(f"{name} has only one column, starting {lines[0][:60].strip()!r}. Give its `separator`.")
    return max(scores, key=lambda separator: scores[separator])


def _from_workbook(workbook: Workbook, options: ReadOptions, account: Account, positions: bool) -> Page:
    name, rows = workbook.name, workbook.sheets
    headers = {title: find_header(cells[:LOOK_AHEAD], options) for title, cells in rows.items()}
    placed = {
        title: cells
        for title, cells in rows.items()
        if positions and any(rank(cell, "lat") == 0 or rank(cell, "y") == 0 for cell in cells[headers[title][0]])
    }
    title = options.sheet or _data_sheet(name, placed or rows, headers)
    if title not in rows:
        raise InputError(f"{name} has no sheet {title!r} with data. {nearest(title, rows)}")
    if options.sheet:
        account.state("Sheet", f"{title!r} of {name}")
    if len(rows) > 1:
        account.note(f"{name}: read the sheet {title!r}, not {listing(t for t in rows if t != title)}. See `sheet`.")
    at = min(options.header_line - 1, len(rows[title]) - 1) if options.header_line else headers[title][0]
    cells = rows[title]

    def table_at(index: int) -> Table:
        frame = text_frame(cells[index + 1 :], range(index + 2, len(cells) + 1), len(cells[index]))
        return tidy(Table(name, frame), cells[index], sum(any(row) for row in cells[:index]), account)

    return Page(name, cells[: LOOK_AHEAD + at], at, table_at, lambda: cells, options, account)


def _data_sheet(name: str, rows: dict[str, list], headers: dict[str, tuple[int, int]]) -> str:
    """Return the longest sheet with a known header, unless another one looks like more of the same."""
    best = max(rows, key=lambda title: (headers[title][1] > 0, len(rows[title])))
    alike = [title for title in rows if rows[title][headers[title][0]] == rows[best][headers[best][0]]]
    if len(alike) > 1:
        raise InputError(f"{name} has {counted(len(alike), 'sheet')} of data: {listing(alike)}. Choose with `sheet`.")
    return best


def find_header(rows: Sequence[Sequence[object]], options: ReadOptions) -> tuple[int, int]:
    """Return the index of the header among the first rows, and how many of its names are known."""
    named = (options.value, options.station, options.x, options.y, options.lon, options.lat, options.time)
    keys = {name_key(part) for name in named if name for part in name.split(",")}
    filled = [[text for text in map(cell_text, row) if text] for row in rows]
    widths = sorted(len(cells) for cells in filled if len(cells) > 1) or [0]
    scores: list[tuple[bool, int, int, int]] = []
    for index, cells in enumerate(filled):
        # A title has few cells. Data can hold a word such as "PM10", but beside a date or among numbers.
        wide_enough = len(cells) > 1 and len(cells) >= 0.6 * widths[len(widths) // 2]
        known = len({cell for cell in cells[:60] if is_known(cell) or name_key(cell) in keys}) if wide_enough else 0
        if known and _is_data(cells):
            known = 0
        if known and scores and max(scores)[1] and sum(cell[0].isdigit() for cell in cells) > 1:
            known = min(known, max(scores)[1] - (len(cells) <= max(scores)[2]))
        scores.append((wide_enough, known, len(cells) if known else 0, -index))
    _, known, _, index = max(scores, default=(False, 0, 0, 0))
    return -index, known


def _is_data(cells: list[str]) -> bool:
    numbers = [cell for cell in cells[:60] if re.fullmatch(r"-?\d+([.,]\d+)?", cell)]
    return bool(numbers) and any(looks_like_date(cell) for cell in cells[:60] if cell not in numbers)


def tidy(table: Table, header: Sequence[object], titles: int, account: Account) -> Table:
    """Name the columns of a table of text cells, and drop the rows and columns that hold no data."""
    frame = table.frame
    names = [cell_text(cell) for cell in header] + [""] * (frame.shape[1] - len(header))
    if _is_data(names):
        raise InputError(
            f"{table.name} has no header: it starts with {listing(names, 4)}. Add a row of column names, or give "
            "`header_line`."
        )
    if names[0].startswith("#") and is_known(names[0]):
        names[0] = names[0].lstrip("# ")
    filled = np.zeros(len(frame), dtype=np.int32)
    repeated = np.ones(len(frame), dtype=bool)
    used = []
    for name, (_, column) in zip(names, frame.items(), strict=True):
        codes, texts = distinct_texts(column)
        trimmed = pc.utf8_trim_whitespace(texts)
        present = np.asarray(pc.not_equal(trimmed, ""))[codes]
        filled += present
        used.append(bool(name) or bool(present.any()))
        if repeated.any():
            repeated &= np.asarray(pc.equal(pc.utf8_ltrim(trimmed, "\ufeff"), name))[codes]
    codes, texts = distinct_texts(frame.iloc[:, 0])
    hashed = np.asarray(pc.starts_with(texts, "#"))[codes]
    # An ID such as "#12" also starts with the sign, but its row is as full as the others.
    comments = hashed & (filled <= len(names) / 2)
    for count, what in (
        (titles, "above the header"),
        (comments.sum(), "of comment"),
        (repeated.sum(), "of header again"),
    ):
        if count:
            account.note(f"{table.name}: skipped {counted(int(count), table.row_word)} {what}.")
    keep = (filled > 0) & ~comments & ~repeated
    if not keep.any():
        raise InputError(f"{table.name} has a header but no rows of data. Check that the export finished.")
    table.name_columns(list(names))
    table.hints.blocks += int(repeated.sum())
    table.frame = frame.loc[:, used] if keep.all() else frame.loc[keep, used]
    return table
