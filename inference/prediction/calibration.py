"""Learning an `Observation`'s scale and tails from a fit's own errors, with each site left out in turn."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import minimize
from scipy.special import ndtri, stdtrit

from airkrige.data.coordinates.geometry import positions
from airkrige.inference.prediction.distribution import CELL_DIMS
from airkrige.inference.prediction.leave_out import site_labels
from airkrige.inference.prediction.observation import TAILS, Observation, mean_of_known
from airkrige.inference.prediction.posterior import Posterior
from airkrige.inference.prediction.reuse import for_calibration
from airkrige.models.catalogue import MODELS, recognise
from airkrige.models.covariance.field import Field
from airkrige.models.covariance.gneiting import Gneiting
from airkrige.models.covariance.terms import Covariance

# Calibration does nothing up to the first number of sites, and has its whole effect from the second.
_FEW_SITES, _ENOUGH_SITES = 8, 24
# An error counts in its neighbours' scale for at most so many sds.
_WILD = 4.0
# No normal explains a faulty reading, so it counts in the tails for at most so many sds. A dropped one counts for that.
_FAULTY = 7.0
_MOST_READINGS = 20_000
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
    def of(cls, posterior: Posterior, cores: int | None, given: np.ndarray | None = None) -> "_Errors":
        found, _, _, level_variances = for_calibration(posterior, posterior.centres(_LEAST_SHARE), cores, given)
        error = posterior.problem.widen(posterior.problem.z) - found.transformed_mean
        level_variance = found.weights @ (level_variances + mean_of_known(found.means - found.transformed_mean) ** 2)
        level_variance[np.isnan(error).all(0)] = np.nan
        return cls(error, found.transformed_sd**2, mean_of_known(error), level_variance)


def calibrate(
    posterior: Posterior, cores: int | None = None, dropped: int = 0, given: np.ndarray | None = None
) -> xr.Dataset | None:
    """Return the standardised left-out errors, and the constants that make them most likely.

    The fit `dropped` so many readings as far from the rest. New readings will have their like, so the tails count them.
    `given` marks the readings with all that were dropped, which scores may want.
    The result is None unless the model is D or E, and has more than a few sites.
    """
    problem, network = posterior.problem, posterior.problem.network
    named = recognise([term.definition() for term in problem.covariance.terms])
    sites = len(set(site_labels(positions(network)[problem.measured])))
    if not named or named.covariance not in (MODELS["D"].covariance, MODELS["E"].covariance) or sites <= _FEW_SITES:
        return None
    error, variance, level, level_variance = _Errors.of(posterior, cores, given)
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
    powers = _most_likely(found.lasting.values**2, 0.0, at_station, sites, [(0.0, 0.0)] * 2)[0]
    # The daily constants are fitted to whole errors, since those are what an interval must hold.
    lasting = level_variance * np.exp(2 * at_station[:, 0] @ powers)
    whole, count = lasting + daily_variance, np.minimum(counts, _INDEPENDENT).sum()
    squares = np.where(counts > 1, error**2 / whole, np.nan).T
    daily_powers, tails = _most_likely(squares, (lasting / whole).T, at_cell, count, _TAIL_BOUNDS, dropped)
    trust = min((sites - _FEW_SITES) / (_ENOUGH_SITES - _FEW_SITES), 1)
    return found.assign(
        lasting_powers=("lasting_term", trust * powers),
        daily_powers=("daily_term", trust * daily_powers),
        log_tails=("tail", np.log(_tail_sds(trust * tails))),
    )


def _tail_sds(logs: np.ndarray) -> np.ndarray:
    """Return the three normals' sds, given the narrow and the wide one's over the middle one's. They average 1."""
    sds = np.exp([logs[0], 0, logs[1]])
    return sds / (TAILS @ sds)


def _most_likely(
    squares: np.ndarray,
    fixed: np.ndarray | float,
    terms: np.ndarray,
    count: float,
    tail_bounds: list[tuple[float, float]],
    dropped: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms' weights in the log of a scale, and the tails, given squared errors that are worth `count`.

    The scale applies to all but the `fixed` share of each error's variance.
    """
    known = np.flatnonzero(np.isfinite(squares))
    kept = np.random.default_rng(0).permutation(known)[:_MOST_READINGS]
    terms, fixed = terms.reshape(squares.size, -1)[kept], np.broadcast_to(fixed, squares.shape).ravel()[kept]
    squares, weight = np.minimum(squares.ravel()[kept], _FAULTY**2), count / max(len(kept), 1)
    squares[: round(len(kept) * dropped / max(len(known) + dropped, 1))] = _FAULTY**2

    def loss(constants: np.ndarray) -> tuple[float, np.ndarray]:
        sds, free = _tail_sds(constants[:2]), (1 - fixed) * np.exp(2 * terms @ constants[2:])
        scaled = np.outer(sds**-2, squares / (fixed + free))
        # The wide normal's exponent is the largest, and is taken out so that nothing underflows.
        parts = (TAILS / sds)[:, None] * np.exp((scaled[2] - scaled) / 2)
        total = np.log(parts.sum(0) / np.sqrt(fixed + free)) - scaled[2] / 2
        slopes, pull = weight * parts / parts.sum(0) * (1 - scaled), constants / _PRIOR_SD**2
        in_tails, in_scale = slopes.sum(1) - TAILS * sds * slopes.sum(), slopes.sum(0) * free / (fixed + free)
        return pull @ constants / 2 - weight * total.sum(), pull + np.r_[in_tails[::2], in_scale @ terms]

    bounds = [*tail_bounds, (-1.0, 1.0), *[(0.0, 1.5)] * (terms.shape[1] - 1)]
    best = minimize(loss, np.mean(bounds, 1), jac=True, bounds=bounds, tol=1e-7).x
    return best[2:], best[:2]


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
