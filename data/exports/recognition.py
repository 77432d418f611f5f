"""Recognising which agency's export a page is."""

import importlib
import pkgutil
from functools import cache
from pathlib import Path
from types import ModuleType

from airkrige.data.formats.cells import Table
from airkrige.data.parsing.tables import Page


@cache
def known_exports() -> list[ModuleType]:
    """Return the module of each export."""
    names = [f"{__package__}.{found.name}" for found in pkgutil.iter_modules([str(Path(__file__).parent)])]
    return [importlib.import_module(name) for name in sorted(names) if name != __name__]


def read_page(page: Page) -> Table:
    """Return a page's table, read by its agency's module if one recognises it."""
    for export in known_exports():
        if (table := export.read(page)) is not None:
            table.hints.export = export.NAME
            page.account.state("Export", export.NAME)
            return table
    return page.table()
