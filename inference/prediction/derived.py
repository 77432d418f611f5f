"""Quantities derived from a posterior: latent fields, residuals, correlations, ranges and replicates."""

from collections.abc import Callable, Collection, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from airkrige.base.errors import InputError, warn
from airkrige.base.names import counted
from airkrige.base.threads import thread_map
from airkrige.data.network import time_step
from airkrige.inference.prediction.kriging import Kriging
from airkrige.inference.prediction.posterior import Posterior
from airkrige.models.covariance.field import Field, FieldSum
from airkrige.models.covariance.parameters import NOISE
from airkrige.models.covariance.terms import Term, Values
from airkrige.models.ops.arrays import root
from airkrige.models.ops.evidence import columns, guarded
from airkrige.models.problem import Problem
from airkrige.models.simulate import simulate
from airkrige.models.structure import Structure

_NEGLIGIBLE = 0.05
_FARTHEST = 1e5
# The check of the coefficients takes about this long, within these numbers of draws.
_CHECK_SECONDS, _CHECK_DRAWS = 5.0, (64, 400)


def latent_fields(posterior: Posterior, n: int, rng: np.random.Generator) -> xr.Dataset:
    """Return n joint draws of each separable field at the stations."""
    problem, network = posterior.problem, posterior.problem.network
    if not problem.covariance.separable:
        raise InputError("Only a sum of Fields has latent states. Use fit.sample(fit.network, noise=False) instead.")
    if not problem.measured.all() or len(problem.neighbourhoods) > 1:
        # The fields are wanted at every station, so one filter's state must hold them all, even the empty ones.
        whole = Problem(problem.covariance, network, problem.trend, problem.transform.name, "exact", keep_empty=True)
        posterior = replace(posterior, problem=whole)
    kriging = Kriging(posterior.thinned(n))
    count, fields = kriging.components, kriging.structure.fields

    def draw(index: int, stream: np.random.Generator) -> np.ndarray:
        conditional = kriging.separable(index)
        errors, _ = conditional.state_errors(np.arange(len(conditional.state)), len(range(index, n, count)), stream)
        state = conditional.state[:, :1] + errors
        parts: dict[Field, np.ndarray] = {}
        for summed, elements in zip(conditional.sums, conditional.solver.fields, strict=True):
            parts |= _split(kriging.structure, conditional.values, summed, state[..., elements], stream)
        shape = *state.shape[:2], network.sizes["station"]
        return np.stack([np.broadcast_to(parts[field], shape) for field in fields], 3).swapaxes(0, 1)

    states = np.concatenate(kriging.each(draw, rng.spawn(count)))
    latent = xr.Dataset(coords=network.coords)
    for number, field in enumerate(fields):
        values = xr.DataArray(states[..., number], dims=("draw", "time", "station"))
        # A field that is constant along an axis does not have it.
        constant = {dim: 0 for dim, kind in (("station", field.space), ("time", field.time)) if kind == "constant"}
        latent[_unused(field.name, [*latent.variables, "draw"])] = values.isel(constant)
    return latent


def _split(
    structure: Structure, values: Values, summed: FieldSum, total: np.ndarray, rng: np.random.Generator
) -> dict[Any, np.ndarray]:
    """Draw fields given their sum (T, n, ·), which is all that the readings depend on."""
    if len(summed.fields) == 1:
        return {summed.fields[0]: total}
    corner = (slice(total.shape[2]),) * 2
    distance = structure.distance_at(values)[corner]
    each = [field.in_space(values, distance, structure.same[corner]) for field in summed.fields]
    total = total[:1] if summed.fields[0].time == "constant" else total
    priors = [rng.standard_normal(total.shape) @ root(S).T for S in each]
    pull = (total - sum(priors)) @ np.linalg.pinv(sum(each), hermitian=True)
    return {field: prior + pull @ S for field, prior, S in zip(summed.fields, priors, each, strict=True)}


def _unused(name: str, taken: Collection[Hashable]) -> str:
    """Return a term's name, made distinct from a coordinate's or another term's, as for a Field called "station"."""
    return _unused(f"{name}_field", taken) if name in taken else name


def residuals(posterior: Posterior) -> xr.DataArray:
    """Return the transformed readings less the posterior mean of the trend."""
    problem, some = posterior.problem, posterior.thinned(200)
    own = sum(some.fitted_own_means()) / len(some)
    values = problem.z - problem.X @ posterior.beta.mean(0) - own
    return xr.DataArray(problem.widen(values), problem.network.coords, ("time", "station"), "residual")


def replicates(posterior: Posterior, rng: np.random.Generator) -> np.ndarray:
    """Return a fresh set of transformed readings for each draw, as (sample, reading)."""
    problem = posterior.problem
    pairs = zip(posterior.values, posterior.levels(), strict=True)
    return np.array([(level + simulate(problem.structure, values, rng))[problem.observed] for values, level in pairs])


def _arrays(posterior: Posterior) -> Values:
    return {name: posterior.draws[name].values for name in posterior.problem.covariance.names}


def correlation(posterior: Posterior, distance: ArrayLike, lag: ArrayLike) -> np.ndarray:
    """Return the posterior mean correlation of two readings, taking distance 0 to mean one station."""
    covariance, values = posterior.problem.covariance, _arrays(posterior)
    h, steps = (np.abs(np.asarray(x, dtype=float))[..., None] for x in np.broadcast_arrays(distance, lag))
    shared = covariance(values, h, steps, h == 0) + values[NOISE.name] * ((h == 0) & (steps == 0))
    return (shared / (covariance.variance(values) + values[NOISE.name])).mean(-1)


def log_jacobian(problem: Problem) -> np.ndarray:
    """Return what turns each transformed reading's log density into that of its concentration."""
    readings = problem.narrow(problem.network.value.values)[problem.observed]
    with np.errstate(divide="ignore"):
        found = np.log(problem.transform.slope(readings))
    if zeros := int(np.isinf(found).sum()):
        warn(
            f"{counted(zeros, 'reading')} of zero can have no density as a concentration under the "
            f"{problem.transform.name} transform. Compare only fits that share it, or give a `detection_limit`."
        )
    return np.where(np.isinf(found), 0.0, found)


def follows_its_prior(posterior: Posterior, effective_draws: float) -> bool:
    """Tell whether the coefficients' draws are those that their normal priors and the readings give.

    Given the other parameters they are Gaussian, so m whitened draws of k coefficients are standard normal. Their
    mean's length and their singular values are then within (√k + 4) / √m of 0 and 1, all but once in 1,000 times.
    """
    problem, prior = posterior.problem, posterior.normal_beta
    if prior is None or not prior.size:
        return True

    def gram(values: Values, B: np.ndarray) -> tuple[float, np.ndarray]:
        return problem.structure.factor(values).gram(B)

    affordable = _CHECK_SECONDS / problem.structure.solver.cost().seconds
    some, whitened = posterior.thinned(int(np.clip(affordable, *_CHECK_DRAWS))), []
    with thread_map(1):
        for values, beta, own in zip(some.values, some.beta, some.fitted_own_means(), strict=True):
            B = columns(problem.z - own, problem.X, *prior)
            found = guarded(partial(gram, values, B), problem.structure.solver.readings, len(beta))
            if np.isfinite(found.log_likelihood):
                whitened.append(np.linalg.solve(found.root, (beta - prior[0]) / prior[1] - found.mean))
    if not whitened:
        return True
    sds = np.linalg.svd(whitened, compute_uv=False) / np.sqrt(len(whitened))
    error = max(np.linalg.norm(np.mean(whitened, axis=0)), np.abs(sds - 1).max())
    return bool(error <= (np.sqrt(len(prior[0])) + 4) / np.sqrt(np.fmin(len(whitened), effective_draws)))


def ranges(posterior: Posterior) -> pd.DataFrame:
    """Return the median and 95% interval of each term's sd and ranges. A correlation that never decays has inf."""
    values, step = _arrays(posterior), time_step(posterior.problem.network) / pd.Timedelta(days=1)
    rows: dict[tuple[str, str], np.ndarray] = {}
    for term in posterior.problem.covariance.terms:
        sd, km, steps = _extent(term, values, np.zeros(len(posterior)))
        name = _unused(getattr(term, "name", None) or "omega", ["noise", *(taken for taken, _ in rows)])
        rows |= {(name, "sd"): sd, (name, "range_km"): km, (name, "range_days"): steps * step}
    rows["noise", "sd"] = np.sqrt(values[NOISE.name])
    figures = [np.quantile(draws, [0.5, 0.025, 0.975], method="nearest") for draws in rows.values()]
    return pd.DataFrame(
        figures, pd.MultiIndex.from_tuples(rows, names=["term", "quantity"]), ["median", "lower", "upper"]
    )


def _extent(term: Term, values: Values, zero: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a term's sd, and its ranges in km and in steps, at each draw."""
    variance = term(values, zero, zero, zero == 0)

    def in_time(lag: np.ndarray) -> np.ndarray:
        # Lags are whole numbers, and a negative coefficient has no power between them.
        before, after = (np.abs(term(values, zero, np.floor(lag) + step, zero == 0)) for step in (0, 1))
        return before ** (1 - lag % 1) * after ** (lag % 1) / variance

    return (
        np.sqrt(variance),
        _practical_range(lambda h: term(values, h, zero, h == 0) / variance, zero),
        _practical_range(in_time, zero),
    )


def _practical_range(correlation_at: Callable[[np.ndarray], np.ndarray], zero: np.ndarray) -> np.ndarray:
    """Return, for each draw, the distance or lag at which a correlation becomes negligible. It bisects."""
    low, high = zero, zero + _FARTHEST
    for _ in range(40):
        middle = (low + high) / 2
        beyond = correlation_at(middle) < _NEGLIGIBLE
        low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    return np.where(high < _FARTHEST, low, np.inf)
