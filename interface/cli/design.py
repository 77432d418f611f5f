"""`airkrige design`: review a network from a saved fit."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from cyclopts import Group, Parameter

from airkrige.applications.design.options import DesignOptions
from airkrige.applications.maps.options import Switch
from airkrige.base.errors import DataWarning, collect_warnings
from airkrige.cli.map import conclude
from airkrige.map_flags import MapFlags

_NO_FLAG = Parameter(parse=False)


@dataclass(frozen=True, kw_only=True)
class _GridFlags(MapFlags):
    date: Annotated[tuple[str, ...], _NO_FLAG] = ()
    limit: Annotated[None, _NO_FLAG] = None
    percentile: Annotated[None, _NO_FLAG] = None
    daily: Annotated[bool, _NO_FLAG] = False
    by_year: Annotated[bool, _NO_FLAG] = False
    zone_cells: Annotated[None, _NO_FLAG] = None
    mortality: Annotated[None, _NO_FLAG] = None
    risk: Annotated[None, _NO_FLAG] = None
    counterfactual: Annotated[None, _NO_FLAG] = None


_ASKED, _FLAGS = DesignOptions(), _GridFlags()


def design(
    fit: Path,
    grid: str | None = None,
    /,
    *,
    out: Path,
    asked: Annotated[DesignOptions, Parameter(name="*")] = _ASKED,
    flags: Annotated[_GridFlags, Parameter(name="*", group=Group("Grid and rule", sort_key=2))] = _FLAGS,
    overwrite: Switch = False,
    cores: int | None = None,
) -> int:
    """Review a network: which stations to close, where to open one, and the area that each represents.

    Parameters
    ----------
    fit
        A fit.nc that fit or compare wrote.
    grid
        NetCDF file, GeoTIFF or table of the cells' covariates, or piemonte. Leave it out to have a grid built.
    out
        Folder to write the tables and design.html in.
    overwrite
        Replace the output files if they exist.
    cores
        Most cores to use. By default, all.
    """
    from airkrige.applications.design.files import write_design
    from airkrige.inference.loading import load_fit

    options, loaded = flags.options(), load_fit(fit)
    with collect_warnings(DataWarning) as caught:
        result, written = write_design(loaded, grid, out, asked, options, overwrite=overwrite, keep=fit, cores=cores)
    return conclude([result.summary()], result.notes, caught, written, loaded.problems)
