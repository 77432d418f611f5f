"""What is peculiar to each agency's export.

Every module here is one export, and is found without being listed. It has `NAME`, which `airkrige check` prints, and
`read(page)`, which returns a table with a row for each time and station, or None if the page is not that export's.
The table's `hints` tell the general reader what the column names do not.
"""

import importlib
import pkgutil
from functools import cache
from types import ModuleType

from airkrige.data.formats.cells import Table
from airkrige.data.parsing.tables import Page


@cache
def known_exports() -> list[ModuleType]:
    """Return the module of each export."""
    names = sorted(found.name for found in pkgutil.iter_modules(__path__))
    return [importlib.import_module(f"{__name__}.{name}") for name in names]


def read_page(page: Page) -> Table:
    """Return a page's table, read by its agency's module if one recognises it."""
    for export in known_exports():
        if (table := export.read(page)) is not None:
            table.hints.export = export.NAME
            page.account.state("Export", export.NAME)
            return table
    return page.table_at(page.header - page.has_stations_above())
