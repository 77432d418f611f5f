"""The concentrations of a table: markers, detection limits, validity flags and units."""

import numpy as np

from airkrige.base.names import listing, name_key
from airkrige.data.account import Account
from airkrige.data.formats.cells import as_text
from airkrige.data.ingest.columns import Chooser
from airkrige.data.ingest.flags import apply_flags, flag_column
from airkrige.data.parsing.numbers import ABOVE, BELOW, MARKER, parse_numbers, require_numbers
from airkrige.data.parsing.vocabulary import unit_in


def read_values(chooser: Chooser, column: str, account: Account) -> tuple[np.ndarray, set[str], dict[str, str]]:
    """Return the usable concentrations, the units that they are given in, and the other columns consulted."""
    table, options = chooser.table, chooser.options
    numbers = parse_numbers(table, column, options, account, "value")
    require_numbers(numbers, table, column)
    values = numbers.plain()
    marked = numbers.kinds == MARKER
    if marked.any():
        markers = sorted(as_text(table.frame[column][marked]).categories)
        routine = set(map(name_key, markers)) <= {"na", "nan", "null"}
        account.drop(marked.sum(), f"marked as missing by {listing(markers)}", warn=not routine)
    account.drop((numbers.kinds == ABOVE).sum(), "given only as above a limit")
    below = numbers.kinds == BELOW
    values[below] = (
        np.where(np.isnan(numbers.values[below]), options.detection_limit or np.nan, numbers.values[below]) / 2
    )
    account.drop(
        (below & np.isnan(values)).sum(), "below a limit that is not stated; `detection_limit` would keep them"
    )
    consulted = {}
    if flag := flag_column(chooser, column):
        consulted["flag"] = flag
        apply_flags(chooser, flag, column, values, account)
    account.change((below & ~np.isnan(values)).sum(), "given as below a limit, as in <5; now half of that limit")
    units = set(numbers.units) | {unit_in(column), unit_in(table.units.get(column, "")) or table.units.get(column, "")}
    if unit := chooser.beside(column, "unit") or chooser.choose("unit"):
        consulted["unit"] = unit
        spellings = as_text(table.frame[unit][~np.isnan(values)]).categories
        units |= {unit_in(text) or text for text in spellings}
    return values, units - {""}, consulted
