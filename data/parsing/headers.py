"""Finding the header among titles, and the data among blank rows, comments and repeated headers."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing, name_key
from airkrige.data.account import Account
from airkrige.data.formats.cells import Table, cell_text, distinct_texts
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.dates import looks_like_date
from airkrige.data.parsing.vocabulary import is_known

LOOK_AHEAD = 200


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
