"""Making a map and writing its files: the work behind `map` and the map jobs of `batch`."""

import io
import os
import re
from pathlib import Path
from typing import Any

import xarray as xr

from airkrige.applications.maps import writing
from airkrige.applications.maps.inputs import files_read, read_areas
from airkrige.applications.maps.mapping import Preview, make_map
from airkrige.applications.maps.options import MapFiles, MapOptions
from airkrige.applications.maps.results import zone_table
from airkrige.applications.maps.zones import with_total
from airkrige.base.errors import InputError, warn
from airkrige.base.names import listing
from airkrige.data.coordinates.steps import format_time
from airkrige.data.formats.atomic import write_bytes
from airkrige.data.formats.staging import file_set
from airkrige.data.formats.writing import write_table
from airkrige.inference.predictive import Predictive


def write_map(
    fit: Predictive,
    grid: Any,
    out: str | os.PathLike[str],
    options: MapOptions,
    files: MapFiles,
    *,
    overwrite: bool = False,
    keep: tuple[Any, ...] = (),
    **running: Any,
) -> tuple[xr.Dataset, list[Path]]:
    """Make a map, write it to `out` and beside it, and return it without its daily figures, and its files.

    Every file is checked before the work, and all arrive together. The files that are read, and those to `keep`, are
    never replaced. `running` holds the `cores`, `executor` and `progress` of `make_map`.
    """
    out, crs = Path(out), fit.network.attrs["crs"]
    if out.suffix.lower() != ".nc" or out.is_dir():
        raise InputError(f"`out` is the NetCDF file to write, such as map.nc, and {out} is not one.")
    sources = files_read(fit.network, options, grid, *keep)
    options = read_areas(fit.network, grid, options)
    if files.geopackage and not (options.zones and crs):
        raise InputError("`geopackage` needs `zones`, and a fit whose coordinate system is known. Leave it out.")
    wanted = {".tif": files.geotiff, "-zones.csv": options.zones, "-zones.gpkg": files.geopackage, ".html": files.html}
    beside = {ending: out.with_name(out.stem + ending) for ending, asked in wanted.items() if asked}
    sheets: dict[Path, dict[str, Any]] = {}

    def approve(coming: Preview) -> None:
        if files.geotiff:
            writing.require_geotiff(coming.axes)
        pages: dict[str, dict[str, Any]] = {str(year): {"year": year} for year in coming.years}
        pages = pages or {format_time(time).replace(":", ""): {"date": time} for time in coming.times}
        for label, page in pages.items() if files.picture else ():
            sheets[out.with_name(f"{out.stem}-{label}.png" if len(pages) > 1 else f"{out.stem}.png")] = page
        outputs.add(sheets)

    with (
        file_set(out.parent, [out, *beside.values()], overwrite=overwrite, inputs=sources) as outputs,
        make_map(fit, grid, options, out=outputs.staged(out), approve=approve, **running) as result,
    ):
        staged = {ending: outputs.staged(path) for ending, path in beside.items()}
        summary = result.drop_dims("time", errors="ignore").compute()
        if files.geotiff:
            writing.save_map(summary if "period_mean" in result else result, staged[".tif"])
        if options.zones:
            write_table(zone_table(result), staged["-zones.csv"])
        if files.geopackage:
            table = zone_table(result)
            areas = map(with_total(options.zones).get, table["zone"])
            write_bytes(staged["-zones.gpkg"], writing.geopackage(table, areas, crs))
        # Matplotlib is imported only if it is needed.
        if files.html:
            from airkrige.applications.maps.page import save_map_page

            save_map_page(result, staged[".html"])
        for path, page in sheets.items():
            from airkrige.applications.maps.pictures import map_sheet

            map_sheet(result, **page).savefig(content := io.BytesIO(), format="png", dpi=150)
            write_bytes(outputs.staged(path), content.getvalue())
    _warn_of_other_files(out, list(wanted), [*outputs.paths, *sources])
    return summary, outputs.paths


def _warn_of_other_files(out: Path, endings: list[str], known: list[Path]) -> None:
    """Name the files that an earlier map left beside `out`, which would pass for part of this one."""
    pattern = re.compile(rf"{re.escape(out.stem)}({'|'.join(map(re.escape, endings))}|(-\d{{4}}[\dT-]*)?\.png)")
    found = {path.name for path in out.parent.iterdir() if pattern.fullmatch(path.name)}
    if others := found - {path.name for path in known}:
        warn(f"These files beside {out} are from another run, and are no part of this map: {listing(sorted(others))}.")
