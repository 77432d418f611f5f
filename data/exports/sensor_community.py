"""The archive of Sensor.Community, once Luftdaten."""

from airkrige.data.formats.cells import Table, where
from airkrige.data.parsing.tables import Page

NAME = "Sensor.Community"
_POLLUTANTS = {"P0": "PM1", "P1": "PM10", "P2": "PM2.5"}


def read(page: Page) -> Table | None:
    """P1 is PM10 and P2 is PM2.5. Times are UTC, and do not say so."""
    if not page.has("sensor_id", "sensor_type", "location", "timestamp"):
        return None
    table = page.table()
    table.hints.pollutants, table.hints.utc, table.hints.hour_ending = _POLLUTANTS, True, False
    table.hints.indicative = True
    table.units |= dict.fromkeys(_POLLUTANTS, "µg/m³")

    def filter_rows() -> None:
        counts = where(table.text(table.named("sensor_type")), lambda text: text.upper() == "PPD42NS")
        page.account.drop(counts.sum(), "from a PPD42NS sensor, which counts particles and gives no mass")
        table.keep(~counts)

    table.hints.filter_rows = filter_rows
    return table
