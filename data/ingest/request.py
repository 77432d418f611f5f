"""What the steps of reading are given: the request, and what the tables say about themselves."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from airkrige.data.account import Account
from airkrige.data.layout import covariate_names, variable_name
from airkrige.data.options import ReadOptions, parse_rule

# In a frame of records, `ending` says which end of its period a time marks. At `HOURS_END`, days have their own dates.
UNKNOWN, STARTS, HOURS_END, ALL_END = range(-1, 3)
# In a frame of records, this keeps a covariate's name apart from our own.
PREFIX = "covariate:"


@dataclass(frozen=True)
class Request:
    """How to read a source, and the account that every step adds to.

    Attributes
    ----------
    source, alias
        What messages call the source, and the name of the data set if it is one.
    like, inherited
        When sites are read, their network and the options that it was read with.
    optional
        The covariates that sites may lack.
    units
        The unit of each covariate: the network's, or else the first that a table states.
    """

    options: ReadOptions
    source: str
    alias: str = ""
    account: Account = field(default_factory=Account)
    like: xr.Dataset | None = None
    inherited: ReadOptions = field(default_factory=ReadOptions)
    optional: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    def with_options(self, **changes: Any) -> "Request":
        """Return the request with some options changed."""
        return replace(self, options=replace(self.options, **changes))

    def selected_columns(self) -> list[str]:
        """Return the columns whose wanted values the user has listed."""
        return [name for name, negated, _ in map(parse_rule, self.options.select) if not negated]

    def variable_name(self, covariate: str) -> str:
        """Return a covariate's name in the result. Sites follow their network, which may have been made by hand."""
        known = self.like is not None and covariate in covariate_names(self.like)
        return covariate if known else variable_name(covariate)

    def attrs_of(self, name: str) -> dict[str, str]:
        """Return a covariate's unit as an attribute, if it has one."""
        return {"units": self.units[name]} if self.units.get(name) else {}

    def is_categorical(self, covariate: str) -> bool | None:
        """Return whether a covariate must hold classes, or None if its cells are to decide."""
        return None if self.like is None else self.like[self.variable_name(covariate)].dtype == object


@dataclass
class Metadata:
    """What the tables say about themselves. It is filled in as they are turned into records, and only read after that.

    Attributes
    ----------
    columns
        The names of all the tables' columns.
    chosen
        The columns that were used, under the names of their options.
    units, pollutants, statistics
        Each one that is stated, with where, so that a mixture can be named.
    aliases, dayfirst, utc
        As in a table's `Hints`.
    crs, xy_unit
        Those of x and y, if they are stated.
    unnamed
        Whether some table does not say what its values are of.
    why_empty
        Why the first table that gave no rows gave none.
    classes
        The stations of each class, such as "traffic".
    labels
        For each rule of `indicative`, the labels in the column that it names.
    networks
        The source's parts, if they are all networks that were read before.
    """

    columns: list[str] = field(default_factory=list)
    chosen: dict[str, Any] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    pollutants: dict[str, str] = field(default_factory=dict)
    statistics: dict[str, str] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    dayfirst: bool | None = None
    utc: bool = False
    crs: str = ""
    xy_unit: str | None = None
    unnamed: bool = False
    why_empty: str = ""
    classes: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    labels: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    networks: list[xr.Dataset] = field(default_factory=list)
