"""Making a review and writing its files: the work behind `airkrige design`."""

from pathlib import Path
from typing import Any

from airkrige.applications.design.options import DesignOptions
from airkrige.applications.design.page import save_design_page
from airkrige.applications.design.results import Design
from airkrige.applications.design.review import make_design
from airkrige.applications.maps.inputs import files_read
from airkrige.applications.maps.options import MapOptions
from airkrige.applications.maps.writing import geopackage
from airkrige.base.errors import warn
from airkrige.data.formats.atomic import write_bytes
from airkrige.data.formats.staging import file_set
from airkrige.data.formats.writing import write_table
from airkrige.inference.predictive import Predictive

_TABLES = ("stations", "close", "add", "doubt", "areas", "unrepresented")
_FILES = ("design.html", *(f"{name}.csv" for name in _TABLES), "areas.gpkg", "unrepresented.gpkg")


def write_design(
    fit: Predictive,
    grid: Any,
    out: Path,
    asked: DesignOptions,
    options: MapOptions,
    *,
    overwrite: bool,
    keep: Path,
    cores: int | None,
) -> tuple[Design, list[Path]]:
    """Make a review in the folder `out`, and return it with its files. No input is replaced, nor the file to `keep`."""
    crs = fit.network.attrs["crs"]
    inputs = files_read(fit.network, options, keep, grid, asked.sites, asked.candidates)
    with file_set(out, [out / name for name in _FILES], overwrite=overwrite, inputs=inputs) as files:
        design = make_design(fit, grid, asked, options, cores, progress=True)
        if options.zones and not crs:
            warn("No GeoPackage is written: that needs a fit whose coordinate system is known.")
        for name in _TABLES:
            if (table := getattr(design, name)) is not None:
                figures = table.drop(columns="geometry", errors="ignore")
                write_table(figures, files.staged(out / f"{name}.csv"))
                if "geometry" in table and len(table) and crs:
                    write_bytes(files.staged(out / f"{name}.gpkg"), geopackage(figures, table["geometry"], crs, name))
        save_design_page(design, files.staged(out / "design.html"))
    return design, [path for path in files.paths if path.exists()]
