"""Making a map and writing its files: the work behind `map` and the map jobs of `batch`."""

import io
import os
from pathlib import Path
from typing import Any

import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.coordinates.steps import format_time
from airkrige.data.formats.atomic import check_outputs
from airkrige.data.formats.writing import write_table
from airkrige.data.grids.files import gis_library
from airkrige.inference.maps import writing
from airkrige.inference.maps.inputs import files_read, read_areas
from airkrige.inference.maps.mapping import Preview, make_map
from airkrige.inference.maps.reading import zone_table
from airkrige.inference.predictive import Predictive


def write_map(
    fit: Predictive,
    grid: Any,
    out: str | os.PathLike[str],
    *,
    picture: bool = True,
    geotiff: bool = False,
    geopackage: bool = False,
    html: bool = False,
    overwrite: bool = False,
    keep: tuple[Any, ...] = (),
    **options: Any,
) -> tuple[xr.Dataset, list[Path]]:
    """Make a map with the `options` of `fit.map`, write it to `out` and beside it, and return it and its files.

    Every file is checked before the work. The files that are read, and those to `keep`, are never replaced.
    """
    out, crs = Path(out), fit.network.attrs["crs"]
    if out.suffix.lower() != ".nc" or out.is_dir():
        raise InputError(f"--out is the NetCDF file to write, such as map.nc, and {out} is not one.")
    sources = files_read(fit.network, grid, *keep, **options)
    options |= read_areas(fit.network, grid, **options)
    if geopackage:
        if not (options["zones"] and crs):
            raise InputError("--geopackage needs --zones, and a fit whose coordinate system is known. Leave it out.")
        gis_library("pyogrio", "A GeoPackage")
    wanted = {".tif": geotiff, "-zones.csv": options["zones"], "-zones.gpkg": geopackage, ".html": html}
    beside = {ending: out.with_name(out.stem + ending) for ending, asked in wanted.items() if asked}
    sheets: dict[Path, dict[str, Any]] = {}

    def approve(coming: Preview) -> None:
        if geotiff:
            writing.require_geotiff(coming.axes)
        pages: dict[str, dict[str, Any]] = {str(year): {"year": year} for year in coming.years}
        pages = pages or {format_time(time).replace(":", ""): {"date": time} for time in coming.times}
        for label, page in pages.items() if picture else ():
            sheets[out.with_name(f"{out.stem}{f'-{label}' * (len(pages) > 1)}.png")] = page
        check_outputs([out, *beside.values(), *sheets], overwrite, sources)

    result = make_map(fit, grid, approve=approve, **options)
    writing.save_map(result, out)
    if geotiff:
        bands = result.drop_dims("time", errors="ignore") if "period_mean" in result else result
        writing.save_map(bands, beside[".tif"])
    if options["zones"]:
        write_table(zone_table(result), beside["-zones.csv"])
    if geopackage:
        writing.write_bytes(beside["-zones.gpkg"], writing.geopackage(zone_table(result), options["zones"], crs))
    # Matplotlib is imported only if it is needed.
    if html:
        from airkrige.evaluation.report.map_page import save_map_page

        save_map_page(result, beside[".html"])
    for path, page in sheets.items():
        from airkrige.evaluation.plots.maps import map_sheet

        map_sheet(result, **page).savefig(content := io.BytesIO(), format="png", dpi=150)
        writing.write_bytes(path, content.getvalue())
    return result, [out, *beside.values(), *sheets]
