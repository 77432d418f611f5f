"""The applications as methods of a fit or a stack: `map`, `assess`, `area_mean` and `design`."""

import os
from concurrent.futures import Executor
from dataclasses import fields
from typing import Any

import xarray as xr

from airkrige.applications.assessment import assessing
from airkrige.applications.assessment.measured import StationAssessment, judge_readings, names_region
from airkrige.applications.design.options import DesignOptions
from airkrige.applications.design.results import Design
from airkrige.applications.design.review import make_design
from airkrige.applications.maps import area
from airkrige.applications.maps.mapping import make_map
from airkrige.applications.maps.options import DeathOptions, FigureOptions, GridOptions, MapOptions
from airkrige.base.errors import InputError
from airkrige.base.keywords import takes_options
from airkrige.data.options import ReadOptions
from airkrige.inference.predictive import Predictive
from airkrige.inference.readings import measured_of

_OF_DEATHS = tuple(each.name for each in fields(DeathOptions))
_NOT_FOR_AREAS = ("rule", "percentile", "daily", "period", "by_year", "zone_cells", "population", *_OF_DEATHS)
_NOT_FOR_DESIGNS = ("date", "limit", "percentile", "daily", "period", "by_year", "zone_cells", *_OF_DEATHS)


@takes_options(GridOptions, FigureOptions, DeathOptions, ReadOptions, without=["reading"])
def map(
    fit: Predictive,
    grid: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    executor: Executor | Any = None,
    cores: int | None = None,
    progress: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Map the concentration on each step and over the period, with intervals and the chance of passing a limit.

    Parameters
    ----------
    grid
        The cells and their covariates: a NetCDF file, a GeoTIFF, a Dataset, a table or "piemonte".
    out
        A NetCDF file to write or replace, as `save_map` would. The daily figures then go straight to it and take no
        memory, and the result is that file, opened lazily.
    executor
        An executor or a Dask client to compute the tiles of cells. The result is the same.
    cores, progress
        The most threads to use, and whether to show a bar.

    Returns
    -------
    xarray.Dataset
        `mean`, `median`, `lower`, `upper` and `prob_exceed` on (time, y, x). `period_mean`, `days_above` and
        `percentile`, each with `_lower` and `_upper`, `prob_break` and the flag `extrapolated` on (y, x).
        Read `attrs["notes"]`, write it with `save_map`, and get the zones' figures with `zone_table`.

    Examples
    --------
    >>> import airkrige as ak
    >>> fit = ak.Model("A1", ak.read_network("lombardy", covariates=[])).fit(seed=1, progress=False)
    >>> result = fit.map(resolution=30, outline="lombardy", rule="eu-pm10", draws=40)
    >>> result["mean"].dims, result["prob_break"].dims
    (('time', 'y', 'x'), ('y', 'x'))
    """
    asked = MapOptions.from_keywords(options)
    return make_map(fit, grid, asked, out=out, cores=cores, executor=executor, progress=progress)


@takes_options(GridOptions, FigureOptions, DeathOptions, ReadOptions, without=["reading", "date", "period", "by_year"])
def assess(
    fit: Predictive,
    grid: Any = None,
    *,
    year: int | None = None,
    daily: bool = False,
    executor: Executor | Any = None,
    cores: int | None = None,
    progress: bool = False,
    **options: Any,
) -> StationAssessment:
    """Assess a year against a `rule`, with a verdict for each station and for each of the `zones`.

    Parameters
    ----------
    grid, executor, cores, progress
        As for `map`.
    year
        The year to assess; by default the last whole one. Earlier years serve the objectives that need them.
    daily
        Keep the figures of each step in the map too.

    Returns
    -------
    Assessment
        The tables `objectives`, `stations`, `zones` and `exceedances`, the `map`, and the `kerbside` increment. With no
        zones and no outline it has the first two alone, as from `assess_stations`. Write it with `save_assessment`.
    """
    asked = MapOptions.from_keywords(options | {"daily": daily})
    if not names_region(fit.network, grid, asked):
        period = year, asked.start, asked.end
        return judge_readings(measured_of(fit), fit.network, asked.rule, *period, every_year=True).marked()
    return assessing.assess(fit, grid, asked, year, cores, executor=executor, progress=progress)


@takes_options(GridOptions, FigureOptions, ReadOptions, without=["reading", "zones", "zone_name", *_NOT_FOR_AREAS])
def area_mean(
    fit: Predictive,
    grid: Any = None,
    *,
    weights: Any = None,
    max_cells: int = 1000,
    noise: bool = False,
    cores: int | None = None,
    progress: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Average the concentration on each step over a grid's cells, or over those inside `outline`.

    Parameters
    ----------
    grid, cores, progress
        As for `map`.
    weights
        A population, as for `map`, or a (y, x) array. By default, the cells' areas.
    max_cells
        Joint draws cost the cube of their cells. Above this many, the mean is still exact, the intervals' width
        comes from a weighted sample of cells, and the result says so.
    noise
        Add measurement noise to each cell. By default the mean is of the true concentration.

    Returns
    -------
    xarray.Dataset
        `mean`, `median`, `lower`, `upper` and `prob_exceed` on time, and `period_mean` with its interval.
    """
    if unused := [name for name in _NOT_FOR_AREAS if name in options]:
        raise InputError(f"`{unused[0]}` is an option of `map`, and not of `area_mean`. Leave it out.")
    asked = MapOptions.from_keywords(options | {"noise": noise})
    return area.area_mean(fit, grid, asked, weights, max_cells, cores, progress)


@takes_options(DesignOptions, GridOptions, FigureOptions, ReadOptions, without=["reading", *_NOT_FOR_DESIGNS])
def design(
    fit: Predictive, grid: Any = None, *, cores: int | None = None, progress: bool = False, **options: Any
) -> Design:
    """Review the network: which stations to close, where to open one, and the area that each represents.

    Parameters
    ----------
    grid, cores, progress
        As for `map`.

    Returns
    -------
    Design
        The tables `stations`, `curve`, `close`, `add`, `doubt`, `areas` and `unrepresented`, and a list of `notes`.
        A table that was not asked for is None. The last two have a shapely `geometry` in the network's km.

    Examples
    --------
    >>> import airkrige as ak
    >>> fit = ak.Model("A1", ak.read_network("lombardy", covariates=[])).fit(seed=1, progress=False)
    >>> review = fit.design(resolution=20, close=3, add=2)
    >>> len(review.close), list(review.add.columns[:6])
    (3, ['order', 'x', 'y', 'lon', 'lat', 'zone'])
    """
    if unused := [name for name in _NOT_FOR_DESIGNS if name in options]:
        raise InputError(f"`{unused[0]}` is an option of `map`, and not of `design`. Leave it out.")
    own = {each.name: options.pop(each.name) for each in fields(DesignOptions) if each.name in options}
    return make_design(fit, grid, DesignOptions(**own), MapOptions.from_keywords(options), cores, progress)
