"""The data sets that can be asked for by name."""

from pathlib import Path
from typing import Any

import numpy as np

from airkrige.base.errors import InputError
from airkrige.base.names import nearest
from airkrige.data.datasets import piemonte
from airkrige.data.datasets.piemonte import piemonte_file, piemonte_grid

__all__ = ["DATASETS", "dataset_outline", "dataset_source", "dataset_zones", "piemonte_file", "piemonte_grid"]

_LOMBARDY = Path(__file__).with_name("lombardy")
# This one is a whole year, with terrain and population. It holds no stations back.
YEAR = "lombardy-2019"
YEAR_TERRAIN, YEAR_POPULATION = _LOMBARDY / "terrain.nc", _LOMBARDY / "population.nc"
WITH_VALIDATION = ("lombardy", "piemonte")
DATASETS = (*WITH_VALIDATION, YEAR)
LOMBARDY_COVARIATES = ("altitude", "wind", "boundary_layer", "temperature", "rain", "emissions")


def dataset_source(name: str, *, validation: bool = False) -> tuple[Path, dict[str, Any]]:
    """Return the file of a data set's fitting or validation stations, and the options that read it."""
    check_name(name)
    options: dict[str, Any] = {"value": "PM10", "units": "µg/m³", "crs": piemonte.CRS}
    if name == YEAR:
        if validation:
            raise InputError(f"The data set {YEAR} has no validation stations. Read it with read_network({YEAR!r}).")
        return _LOMBARDY / "2019.parquet", options | {"covariates": ("altitude",)}
    if name == "lombardy":
        path = _LOMBARDY / ("validation.csv" if validation else "fitting.csv")
        return path, options | {"covariates": LOMBARDY_COVARIATES}
    path = piemonte_file(f"Piemonte_data_byday{'_validation' if validation else ''}.csv")
    return path, options | {"covariates": piemonte.COVARIATES, "dayfirst": True}


def dataset_outline(name: str) -> np.ndarray | None:
    """Return the border of a data set's region, to draw on a plot.

    Parameters
    ----------
    name
        "lombardy" or "piemonte".

    Returns
    -------
    numpy.ndarray or None
        Rows of x and y in km for Piemonte. None for Lombardy, whose region is made of zones.
    """
    check_name(name)
    return piemonte.piemonte_outline() if name == "piemonte" else None


def dataset_zones(name: str) -> Path | None:
    """Return a GeoJSON file of the zones that make up a data set's region, or None if it has none."""
    check_name(name)
    return None if name == "piemonte" else _LOMBARDY / "provinces.geojson"


def check_name(name: str) -> None:
    """Refuse a name that no data set has."""
    if name not in DATASETS:
        raise InputError(f"There is no data set {name!r}. {nearest(str(name), DATASETS)}")
