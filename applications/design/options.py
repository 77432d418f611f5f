"""The options of a network's review. Nothing heavy is imported here, so that `airkrige --help` is quick."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from annotated_types import Ge
from cyclopts import Parameter

from airkrige.applications.maps.options import Switch
from airkrige.base.checking import check_fields


@dataclass(frozen=True, kw_only=True)
class DesignOptions:
    """What to change in a network, and for which places. A field is a keyword of `fit.design` and a flag.

    Parameters
    ----------
    close
        Number of stations to close.
    add
        Number of stations to open, after any closings.
    figure
        The figure whose uncertainty counts: the period's mean, or a day's value.
    sites
        File of the places whose uncertainty counts. By default, the grid's cells by area or by population.
    candidates
        File of the places where a station could open. By default, the grid's cells.
    keep
        Stations that must stay open. Can be several.
    keep_outside
        Keep open every station outside the outline, such as those of a neighbouring agency.
    empty_zones
        Let a zone lose its last station.
    """

    close: Annotated[int, Ge(0)] = 0
    add: Annotated[int, Ge(0)] = 0
    figure: Annotated[Literal["period", "daily"], Parameter(name="--for")] = "period"
    sites: Any = None
    candidates: Any = None
    keep: tuple[str | int, ...] = ()
    keep_outside: Switch = False
    empty_zones: Switch = False

    def __post_init__(self) -> None:
        check_fields(self)
