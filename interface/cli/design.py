"""`airkrige design`: review a network from a saved fit."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from cyclopts import Group, Parameter

from airkrige.applications.design.options import DesignOptions
from airkrige.applications.maps.options import Switch
from airkrige.base.errors import ConvergenceWarning, DataWarning, collect_warnings, warn
from airkrige.base.keywords import as_flags
from airkrige.map_flags import MapFlags

_NO_FLAG = Parameter(parse=False)
_TABLES = ("stations", "close", "add", "doubt", "areas", "unrepresented")


@dataclass(frozen=True, kw_only=True)
class _GridFlags(MapFlags):
    date: Annotated[tuple[str, ...], _NO_FLAG] = ()
    limit: Annotated[None, _NO_FLAG] = None
    percentile: Annotated[None, _NO_FLAG] = None
    daily: Annotated[bool, _NO_FLAG] = False
    by_year: Annotated[bool, _NO_FLAG] = False
    zone_cells: Annotated[None, _NO_FLAG] = None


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
    from airkrige.applications.design.page import save_design_page
    from airkrige.applications.design.review import make_design
    from airkrige.applications.maps.inputs import files_read
    from airkrige.applications.maps.writing import geopackage, write_bytes
    from airkrige.data.formats.staging import file_set
    from airkrige.data.formats.writing import write_table
    from airkrige.inference.loading import load_fit

    options, loaded = flags.options(), load_fit(fit)
    crs, inputs = (
        loaded.network.attrs["crs"],
        files_read(loaded.network, options, fit, grid, asked.sites, asked.candidates),
    )
    names = ["design.html", *(f"{name}.csv" for name in _TABLES), "areas.gpkg", "unrepresented.gpkg"]
    with file_set(out, [out / name for name in names], overwrite=overwrite, inputs=inputs) as files:
        with collect_warnings(DataWarning) as caught:
            result = make_design(loaded, grid, asked, options, cores, progress=True)
        if options.zones and not crs:
            warn("No GeoPackage is written: that needs a fit whose coordinate system is known.")
        for name in _TABLES:
            if (table := getattr(result, name)) is not None:
                figures = table.drop(columns="geometry", errors="ignore")
                write_table(figures, files.staged(out / f"{name}.csv"))
                if "geometry" in table and len(table) and crs:
                    write_bytes(files.staged(out / f"{name}.gpkg"), geopackage(figures, table["geometry"], crs, name))
        save_design_page(result, files.staged(out / "design.html"))
    for warning in caught:
        warn(str(warning))
    warned = {as_flags(str(warning)) for warning in caught}
    print(result.summary())
    print("\n".join(f"Note: {note}" for note in result.notes if as_flags(note) not in warned))
    print("\n".join(f"Wrote: {path}" for path in files.paths if path.exists()))
    if not loaded.converged:
        warn(f"The fit has not converged: {'; '.join(loaded.problems)}.", ConvergenceWarning)
    return 0 if loaded.converged else 1
