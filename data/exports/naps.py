"""The hourly files of Canada's National Air Pollution Surveillance programme."""

from airkrige.base.names import name_key
from airkrige.data.formats.cells import Table
from airkrige.data.parsing.melting import melt_hours
from airkrige.data.parsing.tables import Page
from airkrige.data.parsing.vocabulary import unit_in

NAME = "NAPS"


def read(page: Page) -> Table | None:
    """Headings are in English and French, the unit is above them, and a site may have several methods."""
    heads = ([name_key(cell.partition("//")[0]) for cell in row[:12]] for row in page.head[:20])
    at = next((index for index, keys in enumerate(heads) if {"napsid", "date", "h01"} <= set(keys)), None)
    if at is None:
        return None
    table = page.table_at(at)
    table.name_columns([column.partition("//")[0] for column in table.columns])
    site = table.named("NAPS ID")
    # Some years' files have lost the leading zero.
    table.frame[site] = table.rewrite(site, lambda text: text and text.zfill(6))
    table.hints.roles["instrument"] = table.named("Method Code") or table.named("Method")
    table.units["value"] = unit_in(" ".join(" ".join(row) for row in page.above(at) if row and "Unit" in row[0]))
    return melt_hours(table, page.account)
