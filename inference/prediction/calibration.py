"""Learning an `Observation`'s scale and tails from a fit's own errors, with each site left out in turn."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import minimize
from scipy.special import ndtri, stdtrit

from airkrige.data.coordinates.geometry import positions
from airkrige.inference.prediction.distribution import CELL_DIMS
from airkrige.inference.prediction.leave_out import leave_stations_out, site_labels
from airkrige.inference.prediction.observation import TAILS, Observation, mean_of_known
from airkrige.inference.prediction.posterior import Posterior
from airkrige.models.catalogue import MODELS, recognise
from airkrige.models.covariance.field import Field
from airkrige.models.covariance.gneiting import Gneiting
from airkrige.models.covariance.terms import Covariance

# Calibration does nothing up to the first number of sites, and has its whole effect from the second.
_FEW_SITES, _ENOUGH_SITES = 8, 24
# An error counts in its neighbours' scale for at most so many sds.
_WILD = 4.0
_MOST_READINGS = 40_000
# Stations are left out at the centre of each mode with this share of the posterior.
_LEAST_SHARE = 0.05
# A station's errors are correlated, so against the constants' priors they count as at most so many readings.
_INDEPENDENT, _PRIOR_SD = 20, 0.5
# The bounds on the logs of the narrow and the wide normal's sds. A wider one would rule the mean after a log.
_TAIL_BOUNDS = [(-1.0, 0.0), (0.0, 1.0)]
_MOST_LASTING = 0.95


class _Errors(NamedTuple):
    """Left-out errors (T, d) and their stated variances, and the same (d,) for each station's mean error."""

    error: np.ndarray
    variance: np.ndarray
    level: np.ndarray
    level_variance: np.ndarray

    @classmethod
    def of(cls, posterior: Posterior, cores: int | None) -> "_Errors":
        found, _, _, level_variances = leave_stations_out(posterior.centres(_LEAST_SHARE), cores, seed=0)
        error = posterior.problem.widen(posterior.problem.z) - found.transformed_mean
        level_variance = found.weights @ (level_variances + mean_of_known(found.means - found.transformed_mean) ** 2)
        level_variance[np.isnan(error).all(0)] = np.nan
        return cls(error, found.transformed_sd**2, mean_of_known(error), level_variance)


def calibrate(posterior: Posterior, cores: int | None = None) -> xr.Dataset | None:
    """Return the standardised left-out errors, and the constants that make them most likely.

    The result is None unless the model is D or E, and has more than a few sites.
    """
    problem, network = posterior.problem, posterior.problem.network
    named = recognise([term.definition() for term in problem.covariance.terms])
    sites = len(set(site_labels(positions(network)[problem.measured])))
    if not named or named.covariance not in (MODELS["D"].covariance, MODELS["E"].covariance) or sites <= _FEW_SITES:
        return None
    error, variance, level, level_variance = _Errors.of(posterior, cores)
    counts, daily_variance = np.isfinite(error).sum(0), np.maximum(variance - level_variance, 0.01 * variance)
    daily = np.where(counts > 1, (error - level) / np.sqrt(daily_variance), np.nan)
    found = xr.Dataset(
        {
            "daily": (CELL_DIMS, daily.clip(-_WILD, _WILD).astype(np.float32)),
            "lasting": ("station", (level / np.sqrt(level_variance)).clip(-_WILD, _WILD)),
            "lasting_variance": ("station", level_variance),
        },
        {dim: network[dim].values for dim in CELL_DIMS},
    )
    terms = Observation(problem.transform, network, found).terms()
    at_station, at_cell = (np.stack(np.broadcast_arrays(*each), -1) for each in terms.values())
    lasting = _most_likely(found.lasting.values, at_station, sites, [(0.0, 0.0)] * 2)[0]
    powers, tails = _most_likely(daily.T, at_cell, np.minimum(counts, _INDEPENDENT).sum(), _TAIL_BOUNDS)
    trust = min((sites - _FEW_SITES) / (_ENOUGH_SITES - _FEW_SITES), 1)
    return found.assign(
        lasting_powers=("lasting_term", trust * lasting),
        daily_powers=("daily_term", trust * powers),
        log_tails=("tail", trust * tails),
    )


def _most_likely(
    errors: np.ndarray, terms: np.ndarray, count: float, tail_bounds: list[tuple[float, float]]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms' weights in the log of the errors' scale, and the tails. The errors are worth `count`."""
    kept = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(errors)))[:_MOST_READINGS]
    # No normal explains a faulty reading, so it must not pull the scale without limit.
    squares = np.minimum(errors.ravel()[kept] ** 2, (2 * _WILD) ** 2)
    terms, weight = terms.reshape(errors.size, -1)[kept], count / max(len(kept), 1)

    def loss(constants: np.ndarray) -> tuple[float, np.ndarray]:
        log_sds = terms @ constants[2:] + np.insert(constants[:2], 1, 0)[:, None]
        scaled = squares * np.exp(-2 * log_sds)
        parts = np.log(TAILS)[:, None] - log_sds - scaled / 2
        total = np.logaddexp.reduce(parts)
        slopes, pull = weight * np.exp(parts - total) * (1 - scaled), constants / _PRIOR_SD**2
        return pull @ constants / 2 - weight * total.sum(), pull + np.r_[slopes.sum(1)[::2], slopes.sum(0) @ terms]

    bounds = [*tail_bounds, (-1.0, 1.0), *[(0.0, 1.5)] * (terms.shape[1] - 1)]
    best = minimize(loss, np.mean(bounds, 1), jac=True, bounds=bounds).x
    return best[2:], np.insert(best[:2], 1, 0)


def lacks_site_term(covariance: Covariance) -> bool:
    """Return whether the covariance surely has no lasting difference between sites. A user's own term may have one."""
    return all(
        term.time != "constant" or term.space == "constant" if isinstance(term, Field) else isinstance(term, Gneiting)
        for term in covariance.terms
    )


def lasting_share(posterior: Posterior, cores: int | None = None) -> float:
    """Return the share of a left-out error's variance that lasts through the period, beyond what the model expects.

    It is widened as Student's t would be, since few stations tell it roughly.
    """
    found = _Errors.of(posterior, cores)
    seen = ~np.isnan(found.level_variance)
    variance, margin = mean_of_known(found.variance)[seen], (stdtrit(seen.sum(), 0.975) / ndtri(0.975)) ** 2
    shown, expected = (np.mean(each[seen] / variance) for each in (found.level**2, found.level_variance))
    return float(np.clip((margin * shown - expected) / max(1 - expected, 0.01), 0, _MOST_LASTING))
