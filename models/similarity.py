"""Covariates that count as distance: choosing them, and placing sites by them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import nearest
from airkrige.data.coordinates.geometry import positions
from airkrige.data.datasets import piemonte
from airkrige.data.layout import covariate_names
from airkrige.data.parsing.vocabulary import names_height


def _by_station(sites: xr.Dataset, name: str) -> np.ndarray | None:
    """Return a covariate's one number at each site, NaN if it has none; or None if it is text or changes with time."""
    variable = sites[name]
    if variable.dtype.kind not in "fiub" or "station" not in variable.dims:
        return None
    table = np.atleast_2d(variable.transpose(..., "station").values).astype(float)
    high, low = np.fmax.reduce(table), np.fmin.reduce(table)
    return high if np.allclose(high, low, rtol=1e-6, atol=0, equal_nan=True) else None


def _fault(network: xr.Dataset, name: str) -> str | None:
    """Return why a covariate cannot count as distance, or None if it can."""
    values = _by_station(network, name)
    if values is None:
        return "it is not one fixed number for each station. Choose a covariate such as altitude"
    if np.isnan(values[network.value.notnull().any("time").values]).any():
        return "some stations lack it. Fill it in, or leave those stations out"
    return None if np.nanstd(values) > 0 else "it is the same at every station. Leave it out"


def is_height(name: str, network: xr.Dataset) -> bool:
    """Return whether a covariate's name plainly means height above sea level."""
    return piemonte.is_altitude(name, network) or names_height(name)


def find_height(network: xr.Dataset) -> list[str]:
    """Return the first covariate that is plainly a height and can count as distance, if there is one."""
    return [name for name in covariate_names(network) if is_height(name, network) and not _fault(network, name)][:1]


def check_similar(network: xr.Dataset, similar: str | Sequence[str]) -> list[str]:
    """Return the names as a list, or refuse one that cannot count as distance. Text is split at commas."""
    known = covariate_names(network)
    given = [similar] if isinstance(similar, str) else list(similar)
    names = [part.strip() for name in given for part in ([name] if name in known else str(name).split(","))]
    names = [name for name in dict.fromkeys(names) if name in known or name.lower() not in ("", "none")]
    for name in names:
        if name not in known:
            raise InputError(
                f"`similar` names {name!r}, which is not a covariate of the network. Read it with `covariates` or "
                f"`layers`. {nearest(name, known) if known else ''}".strip()
            )
        if fault := _fault(network, name):
            raise InputError(f"{name!r} cannot count as distance: {fault}.")
    return names


def places(sites: xr.Dataset, similar: Sequence[str]) -> np.ndarray:
    """Return each site's x and y, and then its `similar` covariates, which may be NaN."""
    columns = [positions(sites)]
    for name in similar:
        if name not in sites.variables or (values := _by_station(sites, name)) is None:
            raise InputError(
                f"The model counts {name!r} as distance, so each site needs one fixed value of it. Add it as a "
                f"column, or give `layers={{{name!r}: 'FILE'}}`."
            )
        columns.append(values[:, None])
    return np.hstack(columns)


def in_words(name: str, kappa: np.ndarray, network: xr.Dataset) -> str:
    """Put a covariate's draws of kappa into words, as in "100 m of altitude counts as 12 km"."""
    units = network[name].attrs.get("units") or ""
    spread = float(np.nanstd(places(network, [name])[:, 2]))
    if is_height(name, network) and units in ("", "m") and spread > 5:
        step, units = 100.0, "m"
    else:
        step = 10 ** np.floor(np.log10(spread))
    low, middle, high = (f"{float(f'{km:.2g}'):g}" for km in step * np.quantile(kappa, [0.025, 0.5, 0.975]))
    amount = f"{step:g} {units}" if units else f"A difference of {step:g}"
    return f"{amount} {'of' if units else 'in'} {name} counts as {middle} km (95% interval {low} to {high})."
