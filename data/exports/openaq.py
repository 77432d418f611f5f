"""OpenAQ's archive, its Explorer's downloads, and the files of its earlier platform."""

from airkrige.data.formats.cells import Table
from airkrige.data.parsing.tables import Page

NAME = "OpenAQ"


def read(page: Page) -> Table | None:
    """Today's files stamp every period at its end. The earlier ones kept the stamps of whoever supplied them."""
    if not page.has("parameter", "value"):
        return None
    archive = page.has("location_id", "datetime") and (page.has("sensors_id") or page.has("sensor_id"))
    current = archive or page.has("location_id", "datetimeUtc", "datetimeLocal")
    if not current and not page.has("location", "utc", "local"):
        return None
    table = page.table()
    table.hints.hour_ending, table.hints.days_end = current or None, current
    table.hints.roles["instrument"] = next((c for c in table.columns if c in ("sensors_id", "sensor_id")), None)
    return table
