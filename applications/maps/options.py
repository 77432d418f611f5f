"""The options of a map. Nothing heavy is imported here, so that `airkrige --help` is quick.

A field here is a keyword of `fit.map`, a flag of `airkrige map` and a key of a map job, and its description is their
help. `FigureOptions` travel to every cell as the `Plan`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Annotated, Any, Self

from annotated_types import Ge, Gt, Le
from cyclopts import Parameter

from airkrige.base.checking import check_fields
from airkrige.data.options import ReadOptions

# A probability from this many draws has a standard error of at most 0.022.
DRAWS = 512
ZONE_CELLS = 256
# The last zone is all the others together.
TOTAL = "Total"

Switch = Annotated[bool, Parameter(negative="")]
Count = Annotated[int, Ge(1)]
# With fewer, the ends of a 95% interval lie beyond the extreme draws.
Draws = Annotated[int, Ge(40)]


@dataclass(frozen=True, kw_only=True)
class GridOptions:
    """Which cells and steps to map, and where their covariates come from. `reading` is how to read the grid.

    Parameters
    ----------
    resolution
        Side in km of the cells that are laid over the outline, the zones or the network, when no grid is given.
    outline
        The region's border: a shapefile, a GeoPackage, GeoJSON, a table of points, lombardy or piemonte. In Python,
        also an array or a shapely geometry in the network's km.
    where
        Features of the outline and the zones to keep, as in DEN_REG=Lombardia. Can be several.
    zones
        Shapefile, GeoPackage or GeoJSON of zones, or lombardy for its provinces. In Python, also a mapping from names
        to outlines.
    zone_name
        The column that names the zones.
    population
        The people in each pixel, or their density: FILE, FILE:VARIABLE or a variable of the grid, or lombardy-2019. In
        Python, also an xarray object.
    layers
        Covariates from other files or xarray objects, as in `{"altitude": "dem.tif", "wind": "era5.nc:si10"}`.
    interpolate
        Take the covariates that the grid and the layers lack from the stations. The result says so.
    rename
        The grid's names for covariates, as in `{"altitude": "elevation"}`.
    set
        Covariates to hold at one value in every cell, as in `{"kind": "traffic"}`. A station's kind is otherwise held
        at the background's, unless the grid or a layer has it.
    date
        One or more dates to map, as in 2006-01-30, yesterday, today or tomorrow. By default, every step of the grid.
    start
        First day of the period.
    end
        Last day of the period.
    """

    resolution: Annotated[float, Gt(0)] | None = None
    outline: Any = None
    where: Any = None
    zones: Any = None
    zone_name: str | None = None
    population: Any = None
    layers: Any = None
    interpolate: Switch = False
    rename: Mapping[str, str] | None = None
    set: Mapping[str, Any] | None = None
    date: Any = None
    start: Any = None
    end: Any = None
    reading: ReadOptions = field(default_factory=ReadOptions)

    def __post_init__(self) -> None:
        check_fields(self)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Build from one set of keywords. Those that are not fields are the options of reading."""
        names = {each.name for each in fields(cls)} - {"reading"}
        own = {name: given for name, given in keywords.items() if name in names}
        others = {name: given for name, given in keywords.items() if name not in names}
        return cls(**own, reading=ReadOptions.from_mapping(others))


@dataclass(frozen=True, kw_only=True)
class FigureOptions:
    """What to compute at each cell.

    Parameters
    ----------
    limit
        Concentration whose chance of being passed is mapped.
    rule
        A limit value, such as eu-pm10, eu-no2-2030, eu-o3, who-pm2.5 or us-pm2.5, or a TOML file of your own. In
        Python, also a Rule. It brings its own daily limit.
    percentile
        Percentile of the period to map. By default the rule's own, or else 90.
    daily
        Make the figures of each step.
    period
        Make the figures of the period. By default they are made unless `date` is given.
    by_year
        Give period figures for each calendar year. A span of more than a year is always split so.
    noise
        Map what a monitor would read, or else the true concentration.
    draws
        Number of draws behind the period figures. By default, 512.
    zone_cells
        A zone with more cells than this gets its intervals from a sample of them. By default, 256.
    seed
        Seed of the draws.
    """

    limit: float | None = None
    rule: Any = None
    percentile: Annotated[float, Ge(1), Le(100)] | None = None
    daily: bool = True
    period: bool | None = None
    by_year: Switch = False
    noise: bool = True
    draws: Draws = DRAWS
    zone_cells: Count = ZONE_CELLS
    seed: Annotated[int, Ge(0), Le(2**63 - 1)] | None = None


@dataclass(frozen=True, kw_only=True)
class DeathOptions:
    """How to count the deaths in each zone that are attributable to the pollutant.

    Parameters
    ----------
    mortality
        Yearly natural deaths for each resident, as in 0.01, or a table of each zone and its rate. It adds the
        attributable deaths to the zones' figures. In Python, also a mapping from zones to rates.
    risk
        Relative risk of death for 10 more units of the yearly mean, and its 95% interval, as in 1.08,1.06,1.09. By
        default, WHO's for PM2.5 and NO2.
    counterfactual
        Yearly mean below which no death is attributed. By default, WHO's guideline for PM2.5 and NO2.
    """

    mortality: Any = None
    risk: Any = None
    counterfactual: Annotated[float, Ge(0)] | None = None


@dataclass(frozen=True, kw_only=True)
class MapOptions(GridOptions, FigureOptions, DeathOptions):
    """All that shapes a map."""


@dataclass(frozen=True, kw_only=True)
class MapFiles:
    """Which files to write beside a map's NetCDF file.

    Parameters
    ----------
    picture
        Draw a PNG too.
    geotiff
        Write a GeoTIFF too: of the period figures, or of the dates.
    geopackage
        Write the zones with their figures as a GeoPackage too.
    html
        Write a self-contained web page too, with a day slider and the values under the pointer.
    """

    picture: bool = True
    geotiff: Switch = False
    geopackage: Switch = False
    html: Switch = False
