"""Reports of India's Central Pollution Control Board: a block for each station, or for each few parameters."""

import re

import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.names import name_key
from airkrige.data.formats.cells import TEXT, Table, cell_text
from airkrige.data.parsing.tables import Page

NAME = "CPCB"
_TIMES = ["From Date", "To Date"]
# Rows of the report's own, which may lie between a block's title and its header.
_LABELS = re.compile(
    r"prescribed|exceeding|remarks?$|state$|city$|parameter|avgperiod|from$|to$|date|central|continuous"
)


def read(page: Page) -> Table | None:
    """Join the blocks into a row for each station and time. A station's name is over the first of its columns."""
    first = page.find(*_TIMES)
    if first is None or not any(name_key(cell) == "avgperiod" for row in page.above(first) for cell in row):
        return None
    readings: dict[tuple[str, str, str], dict[str, str]] = {}
    titles: dict[int, str] = {}
    lines, header, at = [], [], 0
    for line, row in enumerate(page.rows(), 1):
        cells = [cell_text(cell) for cell in row]
        filled = {place: cell for place, cell in enumerate(cells) if cell}
        label = name_key(next(iter(filled.values()), ""))
        if _TIMES[0] in cells and _TIMES[1] in cells:
            header, at = cells, cells.index(_TIMES[0])
        elif header and re.match(r"\d.*\d{4}", filled.get(at, "")):
            if not titles:
                raise InputError(f"{page.name}, {page.row_word} {line}: no station is named above this block. Name it.")
            for place, (name, cell) in enumerate(zip(header, cells, strict=False)):
                if name and name not in _TIMES and place > at:
                    station = titles[max((start for start in titles if start <= place), default=min(titles))]
                    key = (station, cells[at], cells[at + 1])
                    if key not in readings:
                        lines.append(line)
                    readings.setdefault(key, {})[name] = cell
        elif label == "station":
            titles = dict(list(filled.items())[1:2])
        elif filled and not _LABELS.match(label):
            titles = filled
    if not readings:
        raise InputError(f"{page.name} has a header but no rows of data. Check that the export finished.")
    rows = [dict(zip(["station", *_TIMES], key, strict=True)) | cells for key, cells in readings.items()]
    table = Table(page.name, pd.DataFrame(rows, lines).fillna("").astype(TEXT), page.row_word)
    table.hints.dayfirst = True
    return table
