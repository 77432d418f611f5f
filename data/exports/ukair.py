"""Defra's UK-AIR: a site's yearly file, and the data selector's, which has several sites side by side."""

from pathlib import PurePosixPath

from airkrige.base.names import name_key
from airkrige.data.formats.cells import Table, cell_text, recode
from airkrige.data.parsing.melting import melt
from airkrige.data.parsing.tables import Page
from airkrige.data.parsing.vocabulary import pollutant_named, unit_in

NAME = "UK-AIR"
# Verified, ratified, provisional, as supplied, not yet verified, and suspect.
_FLAGS = dict.fromkeys(("V", "R", "P", "P*", "N"), True) | {"S": False}


def read(page: Page) -> Table | None:
    """Each pollutant is followed by its status and unit. A site's name and position are above its first column."""
    if any("## are Provisional" in cell for row in page.above(page.header) for cell in row):
        # Their other files have a column an hour, and mark a provisional day's date.
        table = page.table()
        table.frame["verified"] = table.rewrite("Date", lambda text: "no" if text.startswith("##") else "yes")
        table.frame["Date"] = table.rewrite("Date", lambda text: text.removeprefix("##"))
        table.hints.dayfirst = True
        return table
    at = page.find("Date", "Status")
    if at is None:
        return None
    header = [cell_text(cell) for cell in page.head[at]]
    keys = [name_key(cell) for cell in header]
    start = 1 + (keys[1] == "time")
    measured = [place for place in range(start, len(keys)) if keys[place] not in ("status", "unit", "")]
    paired = all(keys[place + 1 : place + 2] == ["status"] for place in measured)
    if keys[0] != "date" or not paired or not _is_theirs(page, at, header, measured):
        return None
    wide = page.table_at(at)
    named = [column for column in wide.columns if not column.startswith("column ")]
    columns = dict(zip((place for place, key in enumerate(keys) if key), named, strict=False))
    above = {name_key(row[0]): row for row in page.above(at) if any(row[1:])}
    stem = PurePosixPath(page.name).name.split(".")[0]
    names = above.get("sitename") or above.get("", ["", stem])
    sites: dict[int, dict[str, str]] = {}
    for place in measured:
        own = sites.setdefault(_over(names, place), {})
        name = header[place].replace("<sub>", "").replace("</sub>", "")
        own |= {name: columns[place], f"{name} status": columns[place + 1]}
        own[f"{name} unit"] = columns[place + 1 + (keys[place + 2 : place + 3] == ["unit"])]
    wanted = dict.fromkeys(name for own in sites.values() for name in own)
    wide.keep(wide.text(columns[0]) != "End")
    table, which = melt(
        wide, wide.columns[:start], {name: [own.get(name) for own in sites.values()] for name in wanted}
    )
    for name in wanted:
        if name.endswith(" status"):
            table.frame[name] = table.rewrite(name, lambda text: "" if unit_in(text[:5]) else text.partition(" ")[0])
        elif name.endswith(" unit"):
            table.frame[name] = table.rewrite(name, unit_in)
    table.frame["station"] = recode(which, [names[place] for place in sites])
    for name in {"longitude", "latitude"} & set(above):
        row = above[name]
        table.frame[name] = recode(which, [row[place] if place < len(row) else "" for place in sites])
    if len(sites) == 1:
        table.hints.aliases = {names[next(iter(sites))]: stem}
    table.hints.flags, table.hints.unverified = _FLAGS, ("P", "P*", "N")
    table.hints.dayfirst = table.hints.hour_ending = table.hints.utc = True
    return table


def _is_theirs(page: Page, at: int, header: list[str], measured: list[int]) -> bool:
    """Return whether the titles or the statuses are UK-AIR's. Others also put a status after each column."""
    titles = " ".join(cell for row in page.above(at) for cell in row).lower()
    statuses = [row[place + 1] for row in page.head[at + 1 :] for place in measured if len(row) > place + 1]
    signed = "gmt hour ending" in titles or any("gm-3" in status for status in statuses)
    return signed and any(pollutant_named(header[place]) for place in measured)


def _over(row: list[str], place: int) -> int:
    """Return the place of the last filled cell up to a column, leaving out the row's label."""
    filled = [index for index, cell in enumerate(row) if cell and index]
    return max((index for index in filled if index <= place), default=filled[0])
