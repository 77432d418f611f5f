"""What every page shares: the templates, and the parts of a table. Nothing here knows a model."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from airkrige.base.keywords import as_flags

MISSING = "–"


class Cell(NamedTuple):
    """`detail` is set small, under the text. `style` is a class of the style sheet."""

    text: str
    detail: str = ""
    style: str = ""


class Row(NamedTuple):
    """A row is about the model `name`, or about a station or parameter. One without cells shows its `note` instead."""

    name: str
    cells: Sequence[Cell | str]
    detail: str = ""
    note: str = ""


class Table(NamedTuple):
    """The first heading is that of the rows' names. The row of the `advised` model is marked."""

    headings: Sequence[Cell | str]
    rows: Sequence[Row]
    advised: str | None = None


def number(value: float, form: str) -> str:
    """Format a number with a true minus sign, or give a dash if it is missing."""
    if pd.isna(value):
        return MISSING
    text = format(value, form)
    return f"−{text[1:]}" if text.startswith("-") else text


def templates(*packages: str) -> Environment:
    """Return the shared templates and those of some `packages`. They escape all text."""
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(name) for name in (*packages, "airkrige.evaluation.report")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["as_flags"] = as_flags
    return environment
