"""Chile's SINCA: a file for each station and pollutant, with a column for each stage of validation."""

import numpy as np

from airkrige.data.formats.cells import Table, combine, recode
from airkrige.data.parsing.tables import Page

NAME = "SINCA"
_STAGES = ("Registros validados", "Registros preliminares", "Registros no validados")


def read(page: Page) -> Table | None:
    """A reading stands in one of the columns. Those not yet validated count only if `valid` lists them."""
    if not page.has("FECHA (YYMMDD)", "HORA (HHMM)", *_STAGES):
        return None
    table = page.table()
    date = table.named("FECHA (YYMMDD)")
    table.frame[date] = table.rewrite(date, _with_century)
    hour = table.named("HORA (HHMM)")
    table.frame[hour] = table.rewrite(hour, lambda text: text.zfill(4))
    first, second, third = (table.text(table.named(stage)) for stage in _STAGES)
    table.frame["value"] = combine(combine(first, second, _either), third, _either)
    stage = np.select([first != "", second != ""], [0, 1], 2)
    table.frame["flag"] = recode(stage, ["validado", "preliminar", "no validado"])
    table.hints.roles |= {"value": "value", "flag": "flag"}
    table.hints.flags = {"validado": True, "preliminar": True, "no validado": False}
    return table


def _with_century(date: str) -> str:
    return date and ("20" if date.zfill(6) < "69" else "19") + date.zfill(6)


def _either(first: str, second: str) -> str:
    return first or second
