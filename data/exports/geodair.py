"""France's Geod'air, and the LCSQA's daily files of hourly values."""

from airkrige.data.formats.cells import Table
from airkrige.data.parsing.tables import Page

NAME = "Geod'air"


def read(page: Page) -> Table | None:
    """A site's instruments differ by "discriminant", and "validité" already sums up "code qualité"."""
    if not page.has("Date de début", "code site", "Polluant", "valeur"):
        return None
    table = page.table()
    table.hints.dayfirst = True
    if page.has("validité"):
        table.hints.ignored = ["code qualité"]
    if "discriminant" in table.columns:
        table.hints.roles["instrument"] = "discriminant"
    return table
