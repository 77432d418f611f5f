"""Leaving a station's readings of the secondary pollutant out with its own, since a map's cell has neither."""

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from airkrige.data.coordinates.geometry import positions
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.informed import Link, secondary_draws, secondary_moments
from airkrige.inference.prediction.leave_out import LeftOut
from airkrige.inference.prediction.posterior import Posterior
from airkrige.inference.prediction.predictor import Predictor

# The secondary is conditioned afresh for each group of stations that is left out, with at most this many draws.
_GROUPS, FEW_COMPONENTS = 8, 8


def without_stations(posterior: Posterior, stations: np.ndarray) -> Posterior:
    """Return the same parameters, conditioning on none of the named stations."""
    network = posterior.problem.network
    held = np.isin(network.station, stations)
    # A network needs a station, even one with no reading.
    return posterior.on(network.assign(value=network.value * np.nan) if held.all() else network.isel(station=~held))


def leave_secondary_out(found: LeftOut, link: Link, fitted: xr.Dataset, cores: int | None, seed: int | None) -> None:
    """Change predictions of the `fitted` stations, which used their own secondary, to ones that estimate it.

    Each is linear in the station's own secondary, so it is shifted. The secondary is left out at one station in
    `_GROUPS` at a time, with near neighbours in different groups.
    """
    distribution, used, rng = found.distribution, fitted[link.name].values, np.random.default_rng([seed or 0, 1])
    transform, posterior = distribution.transform, link.posterior.enough(FEW_COMPONENTS)
    assert transform is not None
    neighbouring = KDTree(positions(fitted), leafsize=1).indices
    for held in (neighbouring[start::_GROUPS] for start in range(min(_GROUPS, len(neighbouring)))):
        sites = fitted.isel(station=held)
        secondary = Predictor(without_stations(posterior, sites.station.values), sites.time.values[-1], cores)
        mean, sd = secondary_moments(secondary, sites)
        distribution.means[..., held] += link.slope * (mean - used[:, held])
        distribution.sds[..., held] = np.hypot(distribution.sds[..., held], link.slope * sd)
        shifts = link.slope * (secondary_draws(secondary, sites, len(found.draws), rng) - used[:, held])
        found.draws[..., held] = transform.inverse(transform.forward(found.draws[..., held]) + shifts)


def with_gaps_in_secondary(found: Distribution, link: Link, fitted: xr.Dataset, cores: int | None) -> Distribution:
    """Return predictions that used their own stations' secondary, with its uncertainty where it has a gap."""
    sd = secondary_moments(Predictor(link.posterior.enough(), fitted.time.values[-1], cores), fitted)[1]
    return Distribution(found.means.copy(), np.hypot(found.sds, link.slope * sd), found.weights, found.powers)
