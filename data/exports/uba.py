"""Downloads from the air data portal of Germany's Umweltbundesamt."""

from airkrige.data.formats.cells import Table
from airkrige.data.parsing.tables import Page

NAME = "UBA"


def read(page: Page) -> Table | None:
    """Days come first, and hours are stamped at their end."""
    if not page.has("Stationscode", "Datum"):
        return None
    table = page.table()
    table.hints.dayfirst = table.hints.hour_ending = True
    return table
