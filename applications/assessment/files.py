"""Writing an assessment's files: the work behind `assess`, its batch jobs and `save_assessment`."""

import io
import os
from pathlib import Path

import pandas as pd

from airkrige.applications.assessment.assessing import Assessment
from airkrige.applications.assessment.page import assessment_page
from airkrige.applications.maps import writing
from airkrige.applications.maps.options import MapFiles
from airkrige.applications.maps.page import save_map_page
from airkrige.applications.maps.pictures import assessment_map, map_sheet
from airkrige.base.errors import InputError, warn
from airkrige.data.formats.staging import file_set
from airkrige.data.formats.writing import write_table
from airkrige.evaluation.scoring.directive import quality_objective

# All that an assessment can write, so that no file of an earlier one is left to pass for part of it.
FILES = (
    "assessment.html", "assessment.png", "zones.csv", "stations.csv", "quality.csv", "exceedances.gpkg",
    "map.nc", "map.png", "map.tif", "map.html", "zones.gpkg", "estimated_stations.csv",
)  # fmt: skip


def save_assessment(assessment: Assessment, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write an assessment's page, tables, areas in exceedance and map, all together or not at all.

    Parameters
    ----------
    assessment
        What `Predictive.assess` returned.
    folder
        Where to write them. It is made if need be.
    overwrite
        Replace an earlier assessment there.
    """
    if not isinstance(assessment, Assessment):
        raise InputError("This is not an assessment. Give what fit.assess returns.")
    with file_set(folder, [Path(folder, name) for name in FILES], overwrite=overwrite) as outputs:
        write_assessment(assessment, outputs.stage, MapFiles())


def check_files(files: MapFiles, crs: str) -> None:
    """Refuse, before the work, the files that were asked for and cannot be made."""
    for name, asked in (("geotiff", files.geotiff), ("geopackage", files.geopackage)):
        if asked and not crs:
            raise InputError(f"`{name}` needs a fit whose coordinate system is known. Leave it out.")


def write_assessment(found: Assessment, folder: Path, files: MapFiles) -> pd.DataFrame:
    """Write the files into an empty folder, and return the table of modelling quality."""
    result, crs = found.map, found.map.attrs["network_crs"]
    quality = quality_objective(found.left_out, found.rule.pollutant, bool(result.attrs["whole_year"]))
    for name, table in (("zones", found.zones), ("stations", found.stations), ("quality", quality)):
        write_table(table, folder / f"{name}.csv")
    if found.estimated is not None:
        write_table(found.estimated, folder / "estimated_stations.csv")
    assessment_map(found).savefig(picture := io.BytesIO(), format="png", dpi=150)
    writing.write_bytes(folder / "assessment.png", picture.getvalue())
    page = assessment_page(found, quality, picture.getvalue())
    writing.write_bytes(folder / "assessment.html", page.encode(errors="replace"))
    if crs:
        areas = found.exceedances.drop(columns="geometry")
        areas.attrs = dict(result.attrs)
        content = writing.geopackage(areas, found.exceedances["geometry"], crs, "exceedances")
        writing.write_bytes(folder / "exceedances.gpkg", content)
    else:
        warn("The areas in exceedance were not written as a GeoPackage. Fit with a `crs` to get it.")
    writing.save_map(result, folder / "map.nc")
    if files.picture:
        map_sheet(result).savefig(sheet := io.BytesIO(), format="png", dpi=150)
        writing.write_bytes(folder / "map.png", sheet.getvalue())
    if files.geotiff:
        writing.save_map(result.drop_dims("time", errors="ignore"), folder / "map.tif")
    if files.geopackage:
        writing.write_bytes(folder / "zones.gpkg", writing.geopackage(found.zones, found.borders, crs))
    if files.html:
        save_map_page(result, folder / "map.html")
    return quality
