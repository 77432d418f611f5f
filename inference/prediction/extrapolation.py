"""Where the covariates of sites lie far outside the range that was fitted."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from airkrige.base.errors import warn
from airkrige.base.names import counted, listing
from airkrige.data.grids.interpolation import OFTEN, far_outside, fitted_ranges
from airkrige.data.layout import in_cells


def flag_sites(network: xr.Dataset, sites: xr.Dataset, names: list[str]) -> np.ndarray:
    """Return where, as (time, station), a covariate is far outside the fitted range. Warn of sites that often are."""
    far, causes = np.zeros((sites.sizes["time"], sites.sizes["station"]), bool), []
    for name, (low, high) in fitted_ranges(network, names).items():
        values = in_cells(sites, name)
        far |= (beyond := far_outside(values, (low, high)))
        if (often := beyond.sum(0) > OFTEN * (~np.isnan(values)).sum(0)).any():
            extreme = max(values[beyond], key=lambda value: max(low - value, value - high))
            causes.append(
                f"{name} reaches {extreme:.4g} where the stations have {low:.4g} to {high:.4g}, at "
                f"{counted(int(often.sum()), 'site')}: {listing(sites.station.values[often], 4)}"
            )
    if causes:
        warn(f"Some predictions are flagged as extrapolated: {'; '.join(causes)}. Check the sites' units.")
    return far


def extrapolated_steps(sites: xr.Dataset, ranges: Mapping[str, tuple[float, float]]) -> np.ndarray:
    """Return where, as (time, station), a covariate is far outside its fitted range."""
    far = np.zeros((sites.sizes["time"], sites.sizes["station"]), bool)
    for name, fitted in ranges.items():
        far |= far_outside(in_cells(sites, name), fitted)
    return far
