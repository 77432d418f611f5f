"""Chile's SINCA: a file for each station and pollutant, with a column for each stage of validation."""

import numpy as np

from airkrige.data.formats.cells import Table, combine, recode
from airkrige.data.parsing.dates import with_century
from airkrige.data.parsing.tables import Page

NAME = "SINCA"
_STAGES = ("Registros validados", "Registros preliminares", "Registros no validados")


def read(page: Page) -> Table | None:
    """Each reading is in one of three columns. Those not yet validated count only if `valid` lists them."""
    if not page.has("FECHA (YYMMDD)", "HORA (HHMM)", *_STAGES):
        return None
    table = page.table()
    date = table.named("FECHA (YYMMDD)")
    table.frame[date] = table.rewrite(date, lambda text: text and with_century(text.zfill(6)))
    hour = table.named("HORA (HHMM)")
    table.frame[hour] = table.rewrite(hour, lambda text: text.zfill(4))
    first, second, third = (table.text(table.named(stage)) for stage in _STAGES)
    table.frame["value"] = combine(combine(first, second, _either), third, _either)
    stage = np.select([first != "", second != ""], [0, 1], 2)
    table.frame["flag"] = recode(stage, ["validado", "preliminar", "no validado"])
    table.hints.roles |= {"value": "value", "flag": "flag"}
    table.hints.flags = {"validado": True, "preliminar": True, "no validado": False}
    return table


def _either(first: str, second: str) -> str:
    return first or second
