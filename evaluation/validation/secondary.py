"""Splitting a secondary pollutant's stations as the primary's are split, and predicting without some of them."""

import numpy as np
import xarray as xr

from airkrige.data.coordinates.geometry import distances
from airkrige.data.network import SAME_PLACE
from airkrige.evaluation.validation.schemes import Split
from airkrige.inference.fit import Fit
from airkrige.inference.prediction.informed import InformedPredictor
from airkrige.inference.prediction.informed_leave_out import FEW_COMPONENTS, without_stations
from airkrige.inference.prediction.posterior import Posterior
from airkrige.inference.prediction.predictor import Predictor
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


def predictor(
    fit: Fit, posterior: Posterior, through: np.datetime64, cores: int | None, without: np.ndarray | None = None
) -> Predictor:
    """Return a predictor from some of a fit's draws, `without` any pollutant's readings at the named stations."""
    if without is not None:
        posterior = without_stations(posterior, without)
    if (link := fit.internal.links[0]) is None:
        return Predictor(posterior, through, cores)
    secondary = link.posterior.enough(FEW_COMPONENTS)
    link = link._replace(posterior=secondary if without is None else without_stations(secondary, without))
    return InformedPredictor(posterior, link, through, cores)
