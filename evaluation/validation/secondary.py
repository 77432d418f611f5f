"""Splitting a secondary pollutant's stations as the primary's are split."""

import numpy as np
import xarray as xr

from airkrige.data.coordinates.geometry import distances
from airkrige.data.network import SAME_PLACE
from airkrige.evaluation.validation.schemes import Split
from airkrige.inference.secondary import paired


def split_secondary(secondary: xr.Dataset, split: Split) -> tuple[xr.Dataset, xr.Dataset | None]:
    """Return the secondary's stations to fit, and those at the split's test stations, if there are any."""
    if split.test is None:
        return secondary, None
    # Any instrument at the site goes, whatever its name, unless it belongs to a fitted station.
    held = (distances(secondary, split.test) <= SAME_PLACE).any(1) & ~np.isin(secondary.station, split.train.station)
    if not secondary.value[:, held].count():
        return secondary, None
    return secondary.isel(station=~held), paired(secondary.isel(station=held), split.test)
