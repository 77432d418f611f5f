"""Holding a station's readings of the secondary pollutant out with its own, since a map's cell has neither."""

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from airkrige.data.coordinates.geometry import distances, positions
from airkrige.data.network import SAME_PLACE
from airkrige.evaluation.validation.schemes import Split
from airkrige.inference.fit import Fit
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.informed import InformedPredictor, Link, secondary_draws, secondary_moments
from airkrige.inference.prediction.leave_out import LeftOut
from airkrige.inference.prediction.posterior import Posterior
from airkrige.inference.prediction.predictor import Predictor
from airkrige.inference.secondary import paired

# The secondary is conditioned afresh for each group of stations that is left out, with at most this many draws.
GROUPS, _COMPONENTS = 8, 8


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
        posterior = _without(posterior, without)
    if (link := fit.internal.links[0]) is None:
        return Predictor(posterior, through, cores)
    secondary = link.posterior.enough(_COMPONENTS)
    link = link._replace(posterior=secondary if without is None else _without(secondary, without))
    return InformedPredictor(posterior, link, through, cores)


def _without(posterior: Posterior, stations: np.ndarray) -> Posterior:
    network = posterior.problem.network
    held = np.isin(network.station, stations)
    # A network needs a station, even one with no reading.
    return posterior.on(network.assign(value=network.value * np.nan) if held.all() else network.isel(station=~held))


def leave_secondary_out(found: LeftOut, link: Link, fitted: xr.Dataset, cores: int | None, seed: int | None) -> None:
    """Change predictions of the `fitted` stations, which used their own secondary, to ones that estimate it.

    Each is linear in the station's own secondary, so it is shifted. The secondary is left out at one station in
    `GROUPS` at a time, with near neighbours in different groups.
    """
    distribution, used, rng = found.distribution, fitted[link.name].values, np.random.default_rng([seed or 0, 1])
    transform, posterior = distribution.transform, link.posterior.enough(_COMPONENTS)
    assert transform is not None
    neighbouring = KDTree(positions(fitted), leafsize=1).indices
    for held in (neighbouring[start::GROUPS] for start in range(min(GROUPS, len(neighbouring)))):
        sites = fitted.isel(station=held)
        secondary = Predictor(_without(posterior, sites.station.values), sites.time.values[-1], cores)
        mean, sd = secondary_moments(secondary, sites)
        distribution.means[..., held] += link.slope * (mean - used[:, held])
        distribution.sds[..., held] = np.hypot(distribution.sds[..., held], link.slope * sd)
        shifts = link.slope * (secondary_draws(secondary, sites, len(found.draws), rng) - used[:, held])
        found.draws[..., held] = transform.inverse(transform.forward(found.draws[..., held]) + shifts)


def with_gaps_in_secondary(found: Distribution, link: Link, fitted: xr.Dataset, cores: int | None) -> Distribution:
    """Return predictions that used their own stations' secondary, with its uncertainty where it has a gap."""
    sd = secondary_moments(Predictor(link.posterior.enough(), fitted.time.values[-1], cores), fitted)[1]
    return Distribution(found.means.copy(), np.hypot(found.sds, link.slope * sd), found.weights, found.powers)
