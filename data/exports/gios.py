"""The archive of Poland's GIOŚ: a column a station, under three to six rows of headings."""

import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.names import name_key
from airkrige.data.formats.cells import Table, cell_text, recode
from airkrige.data.parsing.melting import melt
from airkrige.data.parsing.tables import Page

NAME = "GIOŚ"
_HEADINGS = {"kodstacji": "station", "wskaznik": "pollutant", "czasusredniania": "averaging time", "jednostka": "unit"}


def read(page: Page) -> Table | None:
    """Make a column of each row of headings. Hours are stamped at their end."""
    labels = [name_key(row[0]) if row else "" for row in page.head[:12]]
    if labels[:6] == [*[""] * 5, "czaspomiaru"]:  # The files of 2016 leave their rows of headings unnamed.
        labels[1:5] = _HEADINGS
    if not {"kodstacji", "wskaznik"} <= set(labels):
        return None
    if page.options.header_line not in (None, labels.index("kodstacji") + 1):
        return None
    first = next((index for index, label in enumerate(labels) if label[:1].isdigit()), None)
    if first is None:
        raise InputError(f"{page.name} has headings but no rows of data. Check that the export finished.")
    rows = {_HEADINGS[label]: page.head[index] for index, label in enumerate(labels[:first]) if label in _HEADINGS}
    wide = page.table_at(labels.index("kodstacji"))
    wide.keep(wide.frame.index.to_numpy() > first)
    time, *stations = wide.columns
    places = [place for place, cell in enumerate(rows["station"]) if place and cell_text(cell)]
    if len(places) != len(stations):
        raise InputError(f"{page.name} has a column of readings with no code in the row 'Kod stacji'. Fill it in.")
    wide.frame["date"] = _whole_hours(wide.text(time))
    table, which = melt(wide, ["date"], {"value": stations})
    for name, row in rows.items():
        table.frame[name] = recode(which, [cell_text(row[place]) if place < len(row) else "" for place in places])
    table.headings, table.hints.hour_ending = "station", True
    return table


def _whole_hours(cells: pd.Categorical) -> pd.Categorical:
    """Round times that were made by adding an hour to the row above, which is most of a minute out by December."""
    times = pd.to_datetime(
        cells.categories.where(cells.categories.str.fullmatch(r"\d{4}-.{5}[T ][\d:.]+")),
        errors="coerce",
        format="ISO8601",
    )
    rounded = times.round("h").strftime("%Y-%m-%dT%H:%M:%S")
    return recode(cells.codes, list(cells.categories.where(times.isna(), rounded)))
