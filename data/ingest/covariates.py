"""Reading covariates, and spotting those that say nothing new."""

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.names import listing, name_key
from airkrige.data.account import Account
from airkrige.data.formats.cells import recode
from airkrige.data.ingest.columns import Chooser
from airkrige.data.layout import RESERVED, covariate_names, in_cells
from airkrige.data.parsing.numbers import NUMBER, OTHER, parse_numbers, require_numbers

# In a frame of records, this keeps a covariate's name apart from our own.
PREFIX = "covariate:"
_NO_CLASS = ("NA", "N/A", "#N/A", "n/a", "NaN", "nan", "NULL", "null", "n.d.", "-999", "-9999")


def variable_name(covariate: str) -> str:
    """Return the name that a covariate has in a network. NetCDF allows no slash, and a few names are taken."""
    return f"{covariate}_" if covariate in RESERVED else covariate.replace("/", "_")


def read_covariate(
    chooser: Chooser, column: str, categorical: bool | None, account: Account
) -> np.ndarray | pd.Categorical:
    """Return a column as numbers or as classes. If `categorical` is None, the cells decide."""
    table, options = chooser.table, chooser.options
    if categorical is None and name_key(column) in map(name_key, options.categorical):
        categorical = True
    if not categorical:
        numbers = parse_numbers(table, column, options, account)
        if categorical is False or (numbers.kinds == OTHER).sum() <= (numbers.kinds == NUMBER).sum():
            require_numbers(numbers, table, column, f", or `categorical={column!r}` if the column holds classes")
            return numbers.plain()
    cells = table.text(column)
    return recode(cells.codes, ["" if text in (*_NO_CLASS, *options.missing) else text for text in cells.categories])


def covariate_findings(network: xr.Dataset) -> list[str]:
    """Return a sentence for each covariate that is constant, or a linear combination of those before it."""
    seen = ~np.isnan(network["value"].to_numpy())
    findings = []
    names: list[str] = []
    columns: list[np.ndarray] = []
    for name in covariate_names(network):
        values = in_cells(network, name)[seen]
        if (values == values[0]).all():
            findings.append(f"Covariate {name!r} is {values[0]} for every reading, so it explains nothing.")
        elif values.dtype != object:
            names.append(name)
            columns.append((values - values.mean()) / values.std())
        elif len(spellings := set(values)) > len({text.casefold() for text in spellings}):
            findings.append(f"Covariate {name!r} has classes that differ only in case: {listing(sorted(spellings))}.")
    correlation = np.array([[first @ second / len(first) for first in columns] for second in columns])
    kept: list[int] = []
    for index, name in enumerate(names):
        weights = np.linalg.solve(correlation[np.ix_(kept, kept)], correlation[kept, index])
        if 1 - weights @ correlation[kept, index] < 1e-6:
            others = listing(names[other] for other, weight in zip(kept, weights, strict=True) if abs(weight) > 1e-3)
            findings.append(f"Covariate {name!r} is collinear with {others}, so their effects cannot be told apart.")
        else:
            kept.append(index)
    return findings
