"""`airkrige trend`: say whether the air is getting better, apart from the weather."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from airkrige.applications.maps.options import Switch
from airkrige.cli.map import conclude
from airkrige.cli.shared import READING, Reading


def trend(
    data: list[str],
    /,
    *,
    out: Path,
    weather: tuple[str, ...] = (),
    zones: str | None = None,
    zone_name: str | None = None,
    rule: str | None = None,
    events: Annotated[tuple[str, ...], Parameter(name="--event")] = (),
    overwrite: Switch = False,
    reading: Reading = READING,
) -> int:
    """Say whether the air is getting better, apart from the weather.

    Parameters
    ----------
    data
        One or more files of daily or finer readings.
    out
        Folder to write the tables and trend.html in.
    weather
        Columns or layers to adjust for, as in wind,temperature,rain.
    zones
        Shapefile, GeoPackage or GeoJSON of zones, or lombardy for its provinces.
    zone_name
        The column that names the zones.
    rule
        Rule for the cuts that are still needed, as in eu-no2-2030, or a TOML file.
    events
        Period whose change is wanted, as in 2020-03-09/2020-05-03. Can be repeated.
    overwrite
        Replace the output files if they exist.
    """
    from airkrige.applications.trends.analysis import trends
    from airkrige.applications.trends.page import FILES, write_trends
    from airkrige.data.formats.staging import file_set
    from airkrige.data.reading import read_network

    reading = replace(reading, covariates=(*(reading.covariates or ()), *weather) or None)
    inputs = [*data, *reading.files(), zones, rule]
    with file_set(out, [out / name for name in FILES], overwrite=overwrite, inputs=inputs) as files:
        network = read_network(data, **reading.given())
        found = trends(network, weather, zones=zones, zone_name=zone_name, rule=rule, events=events)
        write_trends(found, files.stage)
    return conclude([str(found)], found.notes, [], [path for path in files.paths if path.exists()], [])
