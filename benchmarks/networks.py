"""The real networks, and the GIS files that go with them.

The networks are Parquet files in `$AIRKRIGE_DATA/networks`, with the columns station, date, x, y and value, and then
the covariates. Positions are UTM 32N in km, or lon and lat outside Italy. docs/accuracy.md gives their sources.
Terrain and population are in `gis/` beside them. `AIRKRIGE_REGIONS` names ISTAT's shapefile of Italy's 20 regions.
"""

import os
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq

import airkrige as ak

FOLDER = Path(os.environ.get("AIRKRIGE_DATA", "")).absolute() / "networks"
LOMBARDY, ITALY = "lombardy-pm10-2019", "italy-pm10-2023"
NAMES = ("piemonte", LOMBARDY, "lombardy-no2-2019", "lombardy-pm25-2019", ITALY)
OZONE, CHINA = "us-ozone-2005", "china-pm25-2019"
GIS = FOLDER.parent / "gis"
TERRAIN = {LOMBARDY: GIS / "terrain-lombardy.tif", ITALY: GIS / "terrain-italy.tif"}
REGIONS = os.environ.get("AIRKRIGE_REGIONS", str(GIS / "istat.shp"))
POPULATION = GIS / "population-lombardy.tif"


def _covariates(name: str) -> list[str]:
    return pq.read_schema(FOLDER / f"{name}.parquet").names[5:]


def _crs(name: str) -> str | None:
    return None if name in (OZONE, CHINA) else "EPSG:32632"


def load(name: str):
    """Return one of the networks."""
    return ak.read_network(FOLDER / f"{name}.parquet", value="value", crs=_crs(name), covariates=_covariates(name))


def split(network, name: str, fold: int):
    """Return a network without one of its five folds of stations, and that fold."""
    folds = pd.read_csv(FOLDER / "folds.csv", dtype={"station": str})
    return ak.split_stations(network, list(folds["station"][(folds["network"] == name) & (folds["fold"] == fold)]))
