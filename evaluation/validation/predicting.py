"""The three ways in which a fit predicts readings that it has not used: at other sites, left out, and ahead."""

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError, warn
from airkrige.base.names import listing
from airkrige.data.layout import in_cells
from airkrige.data.network import append_readings, screen, time_step
from airkrige.evaluation.validation.held_out import Predicted, period_means
from airkrige.inference.fit import Fit
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.leave_out import leave_stations_out, station_groups
from airkrige.inference.prediction.predictor import Predictor
from airkrige.inference.predictive import predict_unchecked, prediction_labels
from airkrige.models.problem import Problem

# Joint draws behind each station's period figures.
DRAWS = 400
# The most posterior draws behind those, and behind a forecast, which conditions afresh for every step.
_FEW_COMPONENTS = 8
# The most values that are drawn at once.
_CHUNK = 2e7
# The most extra passes for the stations that have readings which the fit set aside.
_PASSES = 6


def at_sites(fit: Fit, sites: xr.Dataset, cores: int | None, seed: int | None) -> Predicted:
    """Predict the readings of other stations."""
    prediction = predict_unchecked(fit, sites, cores=cores)
    engine = Predictor(fit.internal.posterior.enough(_FEW_COMPONENTS), sites.time.values[-1], cores)
    return Predicted(prediction, _draw_period_means(engine, sites, np.random.default_rng(seed)))


def left_out(fit: Fit, network: xr.Dataset, cores: int | None, seed: int | None) -> Predicted:
    """Predict each reading of `network`, which `fit` was given, from the other stations."""
    found = leave_stations_out(fit.internal.posterior, cores, DRAWS, seed)
    problem, labels = fit.internal.posterior.problem, station_groups(network)
    means, sds, weights = found.distribution.means, found.distribution.sds, found.distribution.weights
    observed = network.value.values
    unknowable = _alone_in_class(problem, labels, np.isfinite(observed))
    draws = period_means(found.draws, np.where(unknowable, np.nan, observed))
    del found
    # Zeros under the log and dropped suspects are gaps to the fit, but every model is scored on the same readings.
    set_aside = np.isfinite(observed) & ~problem.widen(problem.observed, False) & ~unknowable
    affected, posterior = np.flatnonzero(set_aside.any(axis=0)), fit.internal.posterior.enough(len(means))
    passes, rng = np.unique(labels[affected], return_inverse=True)[1] % _PASSES, np.random.default_rng(seed)
    for number in np.unique(passes):
        held = affected[passes == number]
        others = fit.network.isel(station=~np.isin(labels, labels[held]))
        if not others.value.count():
            continue
        engine = Predictor(posterior.on(others), network.time.values[-1], cores)
        sites = network.assign(value=network.value.where(~unknowable)).isel(station=held)
        again = engine.distribution(sites)
        for array, more in ((means, again.means), (sds, again.sds)):
            array[..., held] = np.where(set_aside[:, held], more, array[..., held])
        draws[:, held] = _draw_period_means(engine, sites, rng)
    means[:, unknowable] = np.nan
    distribution = Distribution(means, sds, weights, problem.transform)
    return Predicted(distribution.dataset(*prediction_labels(fit, network)), draws)


def ahead(fit: Fit, targets: xr.Dataset, lead: int, cores: int | None) -> Predicted:
    """Predict each step of `targets` from the readings that are at least `lead` steps older."""
    posterior, readings, parts = fit.internal.posterior.enough(_FEW_COMPONENTS), fit.network, []
    if targets.time.values[0] > readings.time.values[-1]:
        readings = screen(append_readings(readings, targets), fit.transform)
    for when in targets.time.values:
        known = readings.sel(time=slice(None, when - lead * time_step(readings)))
        parts.append(Predictor(posterior.on(known), when, cores).distribution(targets.sel(time=[when])))
    means, sds = (np.concatenate([getattr(part, name) for part in parts], 1) for name in ("means", "sds"))
    distribution = Distribution(means, sds, parts[0].weights, posterior.problem.transform)
    return Predicted(distribution.dataset(*prediction_labels(fit, targets)))


def _draw_period_means(engine: Predictor, sites: xr.Dataset, rng: np.random.Generator) -> np.ndarray:
    step = max(int(_CHUNK / (DRAWS * sites.sizes["time"])), 1)
    chunks = (sites.isel(station=slice(start, start + step)) for start in range(0, sites.sizes["station"], step))
    return np.hstack([period_means(engine.draw(chunk, DRAWS, rng), chunk.value.values) for chunk in chunks])


def _alone_in_class(problem: Problem, labels: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Mark and name the readings that need a coefficient of which the stations outside their group say nothing.

    Such a reading would be predicted from the coefficient's prior. It has a category that no other station has, or
    differs in a column that is the same at all the others, as with a category that is written as 0 and 1.
    """
    trend, network, alone = problem.trend, problem.network, np.zeros_like(readings)
    classes = {name: in_cells(network, name) for name in trend.levels if name in trend.covariates}
    codes = {name: np.unique(cells.astype(str), return_inverse=True)[1] for name, cells in classes.items()}
    X, observed = trend.design(network), problem.widen(problem.observed, False)
    lowest = np.min(X, axis=0, where=observed[..., None], initial=np.inf)
    highest = np.max(X, axis=0, where=observed[..., None], initial=-np.inf)
    for label in np.unique(labels):
        held, causes = labels == label, []
        for name, cells in classes.items():
            code = codes[name].reshape(cells.shape)
            lacking = readings & held & ~np.isin(code, code[observed & ~held])
            causes += [(lacking, f"has {name} = {listing(np.unique(cells[lacking]))}")] if lacking.any() else []
        if not causes and observed[:, ~held].any(axis=0).sum() > 1:
            for column in np.flatnonzero(lowest[~held].min(axis=0) == highest[~held].max(axis=0)):
                lacking = readings & held & (X[..., column] != lowest[~held, column].min())
                causes += [(lacking, f"varies in {trend.names[column]}")] if lacking.any() else []
        for lacking, cause in causes:
            stations = listing(network.station.values[lacking.any(axis=0)])
            warn(f"{lacking.sum()} readings at {stations} are not scored when left out: no other station {cause}.")
            alone |= lacking
    if not (readings & ~alone).any():
        raise InputError("Every station has a category of its own, so none can be left out. Take it out of --trend.")
    return alone
