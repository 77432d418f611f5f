"""Writing an assessment's files: the work behind `assess`, its batch jobs and `save_assessment`."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, cast

from airkrige.applications.assessment.measured import StationAssessment
from airkrige.applications.assessment.page import station_page, station_text
from airkrige.applications.maps.options import MapFiles
from airkrige.base.errors import InputError, warn
from airkrige.data.formats.atomic import write_bytes
from airkrige.data.formats.staging import file_set
from airkrige.data.formats.writing import write_table

if TYPE_CHECKING:
    from airkrige.applications.assessment.assessing import Assessment

# All that an assessment can write, so that no file of an earlier one is left to pass for part of it.
FILES = (
    "assessment.html", "assessment.png", "objectives.csv", "zones.csv", "stations.csv", "quality.csv",
    "exceedances.gpkg", "map.nc", "map.png", "map.tif", "map.html", "zones.gpkg", "estimated_stations.csv",
)  # fmt: skip


def save_assessment(assessment: StationAssessment, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write an assessment's page and tables, and its map if it has one, all together or not at all.

    Parameters
    ----------
    assessment
        What `fit.assess` or `assess_stations` returned.
    folder
        Where to write them. It is made if need be.
    overwrite
        Replace an earlier assessment there.
    """
    if not isinstance(assessment, StationAssessment):
        raise InputError("This is not an assessment. Give what fit.assess or assess_stations returns.")
    with file_set(folder, [Path(folder, name) for name in FILES], overwrite=overwrite) as outputs:
        write_assessment(assessment, outputs.stage, MapFiles())


def check_files(files: MapFiles, crs: str) -> None:
    """Refuse, before the work, the files that were asked for and cannot be made."""
    for name, asked in (("geotiff", files.geotiff), ("geopackage", files.geopackage)):
        if asked and not crs:
            raise InputError(f"`{name}` needs a fit whose coordinate system is known. Leave it out.")


def write_assessment(found: StationAssessment, folder: Path, files: MapFiles) -> list[str]:
    """Write the files into an empty folder, and return the verdict and its cautions in words."""
    write_table(found.objectives, folder / "objectives.csv")
    write_table(found.stations, folder / "stations.csv")
    if hasattr(found, "map"):
        return _write_region(cast("Assessment", found), folder, files)
    write_bytes(folder / "assessment.html", station_page(found))
    return station_text(found)


def _write_region(found: "Assessment", folder: Path, files: MapFiles) -> list[str]:
    # Imported here, so that stations alone are judged without loading a model or Matplotlib.
    from airkrige.applications.assessment.picture import assessment_map
    from airkrige.applications.assessment.region_page import alerts, region_page, verdict_text
    from airkrige.applications.maps import writing
    from airkrige.applications.maps.page import save_map_page
    from airkrige.applications.maps.pictures import map_sheet
    from airkrige.evaluation.scoring.directive import quality_objective

    result, crs = found.map, found.map.attrs["network_crs"]
    quality = quality_objective(found.left_out, found.rule.pollutant, found.period.is_year)
    for name, table in (("zones", found.zones), ("quality", quality), ("estimated_stations", found.estimated)):
        if table is not None:
            write_table(table, folder / f"{name}.csv")
    assessment_map(found).savefig(picture := io.BytesIO(), format="png", dpi=150)
    write_bytes(folder / "assessment.png", picture.getvalue())
    write_bytes(folder / "assessment.html", region_page(found, quality, picture.getvalue()))
    if crs:
        areas = found.exceedances.drop(columns="geometry")
        areas.attrs = dict(result.attrs)
        content = writing.geopackage(areas, found.exceedances["geometry"], crs, "exceedances")
        write_bytes(folder / "exceedances.gpkg", content)
    else:
        warn("The areas in exceedance were not written as a GeoPackage. Fit with a `crs` to get it.")
    writing.save_map(result, folder / "map.nc")
    if files.picture:
        map_sheet(result).savefig(folder / "map.png", dpi=150)
    if files.geotiff:
        writing.save_map(result.drop_dims("time", errors="ignore"), folder / "map.tif")
    if files.geopackage:
        write_bytes(folder / "zones.gpkg", writing.geopackage(found.zones, found.borders, crs))
    if files.html:
        save_map_page(result, folder / "map.html")
    return [*verdict_text(found), *(f"Caution: {text}" for text in alerts(found, quality))]
