"""`airkrige map`: daily and period maps from a saved fit."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

from airkrige.base.errors import ConvergenceWarning, DataWarning, InputError, collect_warnings, warn
from airkrige.data.options import ReadOptions

Switch = Annotated[bool, Parameter(negative="")]


@dataclass(frozen=True)
class _GridOptions(ReadOptions):
    __doc__ = ReadOptions.__doc__
    # The map has a flag of its own by this name.
    daily: Annotated[str | None, Parameter(parse=False)] = None


_Reading = Annotated[_GridOptions, Parameter(name="*", group=Group("Reading", sort_key=3))]
_READING = _GridOptions()


def map_command(
    fit: Path,
    grid: str | None = None,
    /,
    *,
    out: Path,
    limit: float | None = None,
    rule: str | None = None,
    date: tuple[str, ...] = (),
    start: str | None = None,
    end: str | None = None,
    resolution: float | None = None,
    outline: str | None = None,
    where: tuple[str, ...] = (),
    zones: str | None = None,
    zone_name: str | None = None,
    zone_cells: int | None = None,
    population: str | None = None,
    interpolate: Switch = False,
    rename: tuple[str, ...] = (),
    percentile: float | None = None,
    daily: bool = True,
    by_year: Switch = False,
    noise: bool = True,
    newer: str | None = None,
    draws: int | None = None,
    seed: int = 1,
    picture: bool = True,
    geotiff: Switch = False,
    geopackage: Switch = False,
    html: Switch = False,
    overwrite: Switch = False,
    cores: int | None = None,
    scheduler: str | None = None,
    reading: _Reading = _READING,
) -> int:
    """Map a saved fit: daily figures, and period figures against a limit value, for cells and for zones.

    Parameters
    ----------
    fit
        A fit.nc that fit or compare wrote.
    grid
        NetCDF file, GeoTIFF or table of the cells' covariates, or piemonte. Leave it out to have a grid built.
    out
        NetCDF file to write. The other files go beside it.
    limit
        Concentration whose chance of being passed is mapped.
    rule
        A limit value, such as eu-pm10, eu-no2-2030, eu-o3, who-pm2.5 or us-pm2.5, or a TOML file of your own.
    date
        Map this day alone, as in 2006-01-30, with no period figures. Can be repeated.
    start
        First day of the period.
    end
        Last day of the period.
    resolution
        Side in km of the cells of a grid that is built.
    outline
        The region's border, as a shapefile, a GeoPackage, GeoJSON or a table of points; or lombardy or piemonte.
    where
        Keep these features of the outline and the zones, as in DEN_REG=Lombardia. Can be repeated.
    zones
        Shapefile, GeoPackage or GeoJSON of zones, or lombardy for its provinces. Their figures go in OUT-zones.csv.
    zone_name
        The column that names the zones.
    zone_cells
        A zone with more cells than this gets its intervals from a sample of them. By default, 256.
    population
        The number of people in each pixel: FILE, FILE:VARIABLE, or a variable of the grid.
    interpolate
        Take the covariates that the grid lacks from the stations.
    rename
        The grid's name for a covariate, as in altitude=elevation. Can be repeated.
    percentile
        Percentile of the period to map. By default the rule's own, or else 90.
    daily
        Keep the daily figures; with --no-daily, only the period's.
    by_year
        Give period figures for each calendar year, even of a period shorter than a year.
    noise
        Map what a monitor would read; with --no-noise, the true concentration.
    newer
        File of newer readings to take in first, with no refit.
    draws
        Number of draws behind the period figures. By default, 512.
    seed
        Seed of those draws.
    picture
        Draw a PNG too.
    geotiff
        Write a GeoTIFF too: of the period figures, or of the dates.
    geopackage
        Write the zones with their figures as a GeoPackage too.
    html
        Write a self-contained web page too, with a day slider and the values under the pointer.
    overwrite
        Replace the output files if they exist.
    cores
        Most cores to use. By default, all.
    scheduler
        Address of a Dask scheduler to do the work.
    """
    from airkrige.cluster import open_executor
    from airkrige.inference.loading import load_fit
    from airkrige.inference.maps.labels import coverage_text
    from airkrige.map_files import write_map

    if any("=" not in pair for pair in rename):
        raise InputError("--rename takes the fit's name and then the grid's, as in --rename altitude=elevation.")
    loaded = load_fit(fit) if newer is None else load_fit(fit).update(newer)
    options: dict[str, Any] = {"limit": limit, "rule": rule, "percentile": percentile, "noise": noise, "seed": seed}
    options |= {"resolution": resolution, "outline": outline, "interpolate": interpolate, "cores": cores}
    options |= {"date": [day for text in date for day in text.split(",")] or None, "start": start, "end": end}
    options |= {"daily": daily, "by_year": by_year, "rename": dict(pair.split("=", 1) for pair in rename)}
    options |= {"where": where, "zones": zones, "zone_name": zone_name, "population": population} | reading.given()
    options |= {key: count for key, count in (("draws", draws), ("zone_cells", zone_cells)) if count is not None}
    files: dict[str, Any] = {"picture": picture, "geotiff": geotiff, "geopackage": geopackage, "html": html}
    files |= {"overwrite": overwrite, "keep": (fit, newer)}
    with open_executor(scheduler=scheduler) as executor, collect_warnings(DataWarning) as caught:
        result, written = write_map(loaded, grid, out, executor=executor, progress=True, **files, **options)
    lines = [f"Map: {result.sizes['y']:,} x {result.sizes['x']:,} cells, of {result.attrs['quantity']}"]
    lines += [f"Period: {label}" for label in result.attrs.get("period", "").splitlines()]
    lines += [f"Rule: {result.attrs['rule']}"] if rule else []
    lines += [f"Zones: {result.sizes['zone']:,}"] if zones else []
    if "period" in result.attrs:
        unknown = "not checked for this fit. compare checks them at held-out stations."
        lines.append(f"Period intervals: {coverage_text(result.attrs) or unknown}")
    warned = [coverage_text(result.attrs)] + [str(warning) for warning in caught]
    lines += [f"Note: {note}" for note in result.attrs["notes"].splitlines() if note not in warned]
    lines += [f"Wrote: {path}" for path in written]
    for warning in caught:
        warn(str(warning))
    print("\n".join(lines))
    if not loaded.converged:
        warn(f"The fit has not converged: {'; '.join(loaded.problems)}.", ConvergenceWarning)
    return 0 if loaded.converged else 1
