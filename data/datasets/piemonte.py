"""The files of the paper's Piemonte data, which cannot ship with the package, and its grid and outline."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError, ignore_warnings

COMMIT = "3973ce5e00819e0f5ea1c09fb7c99c4b49b7b817"
BASE_URL = f"https://raw.githubusercontent.com/hrue/r-inla/{COMMIT}/r-inla.org/case-studies/Cameletti2012/"
CRS = "EPSG:32632"
COVARIATES = ("A", "UTMX", "UTMY", "WS", "HMIX", "TEMP", "PREC", "EMI")
FIRST_DAY = "2005-10-01"
CHECKSUMS = {
    "Covariates/Altitude_GRID.RData": "2808e29157ba2050ebbe92a9233a7118902b6da714b8493d7aa506810fba4351",
    "Covariates/Emi_GRID.RData": "dbcabbfa6e42273b0b169d6ad04004e187cf847b7d8ecd790645992f36f465fb",
    "Covariates/HMix_GRID.RData": "aac23a288a74aadeb168793e50eaa9704507bddf44c5984b7dfbb0b70d9339ba",
    "Covariates/Piemonte_grid.RData": "e5902465c73131b2e89d0be5660d81ecaeabb30772ccc8561f290c5885359cb8",
    "Covariates/Prec_GRID.RData": "39dc7f35d9c96fb61f706ca1096204bb267d01c0e92252d033e65d2b8a7cb368",
    "Covariates/Temp_GRID.RData": "145ef6d9a04f25372177a4c8ee9e57b6e7f16e97193b7f7997619d319516aac0",
    "Covariates/WindSpeed_GRID.RData": "7ad69b1c54610d65c5cfe90cde2a989505d7051176640c8437c9dcffe5de7d2a",
    "Piemonte_borders.csv": "917a21cf2b2ac7c327ceed57eb1df888ef22942da01868cafb183e4c98d7d55c",
    "Piemonte_data_byday.csv": "6477fa5bef438581f787c283836c60368d868f0a339a86ce70314f7334faa3a0",
    "Piemonte_data_byday_validation.csv": "a69a2d9db3694a7c12e40dd2847ebeb53052f9595171d5b4fb7c2a4a73b807a8",
    "coordinates.csv": "d252f42a8e9676a2cde4b31d27c2a49c3c793e077212eb00eefa31660482124e",
    "coordinates_validation.csv": "099d79f269364e585141899340662f49ec86060354e3c4cd4f68595f4c7ca592",
    "pred_MCMC.csv": "ccc7c9944341611c57285bd9fcbc07d1a545fe903cab0a2dea007dc0e5399aae",
}
_GRID_FILES = {"A": "Altitude", "WS": "WindSpeed", "HMIX": "HMix", "TEMP": "Temp", "PREC": "Prec", "EMI": "Emi"}


def is_altitude(name: str, network: xr.Dataset) -> bool:
    """Return whether a covariate is Piemonte's altitude, "A". The network's source or other covariates show that."""
    named = "piemonte" in str(network.attrs.get("source")).lower()
    return name == "A" and (named or any(other in network.data_vars for other in ("WS", "HMIX", "EMI", "UTMX")))


def piemonte_file(relative_name: str) -> Path:
    """Return the path of one of the Piemonte files, checked against its checksum.

    It is taken from `piemonte/` in the folder that `AIRKRIGE_DATA` names. If that is unset, it is downloaded once into
    the user's cache folder.
    """
    import pooch

    url = f"{BASE_URL.rstrip('/')}/{relative_name}"
    if folder := os.environ.get("AIRKRIGE_DATA"):
        path = Path(folder).expanduser() / "piemonte" / relative_name
        if not path.is_file():
            raise InputError(f"AIRKRIGE_DATA is set, but {path} is missing. Save {url} there, or unset AIRKRIGE_DATA.")
        if pooch.file_hash(str(path)) != CHECKSUMS[relative_name]:
            raise InputError(f"{path} fails its checksum, so it is not the published file. Save {url} there unchanged.")
        return path
    store = pooch.create(pooch.os_cache("airkrige") / "piemonte", BASE_URL, registry=CHECKSUMS)
    cure = f"Save {url} as FOLDER/piemonte/{relative_name} by other means, and set AIRKRIGE_DATA to FOLDER."
    try:
        return Path(store.fetch(relative_name))
    except OSError as error:
        raise InputError(f"Could not download Piemonte's {relative_name} ({type(error).__name__}). {cure}") from error
    except ValueError as error:
        raise InputError(f"The download of Piemonte's {relative_name} fails its checksum. {cure}") from error


def piemonte_grid() -> xr.Dataset:
    """Return Piemonte's covariates on its 4 km grid, on (time, y, x) or (y, x), with x and y in km."""
    points = _read_r("Piemonte_grid")
    x, y = (np.unique(points[:, axis]) for axis in (0, 1))
    east, north = np.meshgrid(x, y)
    arrays = {name: _read_r(f"{stem}_GRID").T for name, stem in _GRID_FILES.items()} | {"UTMX": east, "UTMY": north}
    times = pd.date_range(FIRST_DAY, periods=len(arrays["WS"]), unit="ns")
    return xr.Dataset(
        {name: (("time", "y", "x")[-arrays[name].ndim :], np.ascontiguousarray(arrays[name])) for name in COVARIATES},
        {"time": times, "y": ("y", y, {"units": "km"}), "x": ("x", x, {"units": "km"})},
        {"crs": CRS, "source": "piemonte"},
    )


def piemonte_outline() -> np.ndarray:
    """Return the region's border as rows of x and y, in km."""
    return pd.read_csv(piemonte_file("Piemonte_borders.csv")).to_numpy(dtype=float)


def _read_r(stem: str) -> np.ndarray:
    import rdata

    path = piemonte_file(f"Covariates/{stem}.RData")
    # The files are older than R's marking of encodings, and hold only ASCII.
    with ignore_warnings("Unknown encoding"):
        (content,) = rdata.read_rda(path).values()
    return np.asarray(content, dtype=float)
