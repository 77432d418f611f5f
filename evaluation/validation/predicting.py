"""Predicting readings that a fit has not used: at other sites, by leaving stations out, and ahead."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import DataWarning, InputError, collect_warnings, warn
from airkrige.data.network import append_readings, screen, time_step
from airkrige.evaluation.validation.schemes import Split
from airkrige.inference.fit import Fit
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.member import readings_at
from airkrige.inference.predictive import predict_unchecked, prediction_labels
from airkrige.models.ops.arrays import pieces

# Joint draws behind each station's period figures.
DRAWS = 400
_VALUES_AT_ONCE = 2e7


class Predicted(NamedTuple):
    """A prediction, and (draw, station) draws of each station's mean over the steps at which it has readings.

    Forecasts and baselines have no such draws. A model with a secondary pollutant is not given the stations' own
    readings of it, except in the prediction `paired`, which is NaN at the stations that do not measure it.
    """

    prediction: xr.Dataset
    period_means: np.ndarray | None = None
    paired: xr.Dataset | None = None


class SplitFit(NamedTuple):
    """A fit on one split, with its predictions of the split's `test` readings and of those `in_sample`."""

    fit: Fit
    test: Predicted | None = None
    in_sample: Predicted | None = None
    suspects: pd.DataFrame | None = None
    predict_seconds: float = 0.0


def period_means(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Average (draw, time, station) draws over the steps that have both a reading and a prediction."""
    scored = np.isfinite(observed) & ~np.isnan(draws[0])
    with np.errstate(invalid="ignore"):
        return draws.sum(axis=1, where=scored, dtype=float) / scored.sum(axis=0)


def join(parts: Sequence[Predicted], like: xr.Dataset) -> Predicted:
    """Join predictions of different stations, in the order of `like`.

    A prediction has one set of weights for all its cells. Parts with other weights get components of their own,
    so that each keeps its exact distribution: see `_common_weights`.
    """
    if len(parts) == 1:
        return parts[0]
    each = [Distribution.of(part.prediction) for part in parts]
    weights, chosen = _common_weights([part.weights for part in each])
    stations = pd.Index(np.concatenate([part.prediction.station.values for part in parts]))
    order = stations.get_indexer(like.station.values)
    means, sds, powers = (
        np.concatenate([array[rows] for array, rows in zip(arrays, chosen, strict=True)], 2)[..., order]
        for arrays in zip(*((part.means, part.sds, part.powers[:, :1]) for part in each), strict=True)
    )
    prediction = Distribution(means, sds, weights, powers).dataset(like.coords, parts[0].prediction.attrs)
    draws = [part.period_means for part in parts if part.period_means is not None]
    paired = [Predicted(part.paired) for part in parts if part.paired is not None]
    return Predicted(
        prediction, np.hstack(draws)[:, order] if draws else None, join(paired, like).prediction if paired else None
    )


def _common_weights(weights: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Cut [0, 1] at every part's cumulative weights. Return the pieces, and each part's component in each piece."""
    ends = [np.round(each.cumsum(), 12) for each in weights]
    cuts = np.unique(np.concatenate([[0.0], *ends]))
    middles = (cuts[1:] + cuts[:-1]) / 2
    return np.diff(cuts), [np.minimum(np.searchsorted(each, middles), len(each) - 1) for each in ends]


def predict_split(
    fit: Fit,
    split: Split,
    in_sample: xr.Dataset | None,
    kept: bool,
    cores: int | None,
    secondary: xr.Dataset | None = None,
) -> SplitFit:
    """Predict the split's test readings, and the fitted readings `in_sample` as if they had been held out.

    If the fit is `kept` for the user, also list its suspect readings. `secondary` holds the test stations' readings
    of the fit's secondary pollutant.
    """
    test = own = suspects = None
    started, lead = time.perf_counter(), split.lead
    if split.test is not None:
        test = at_sites(fit, split.test, cores, fit.seed) if lead is None else ahead(fit, split.test, lead, cores)
        if fit.secondary:
            test = test._replace(paired=_given_secondary(fit, split.test, test.prediction, secondary, cores))
    if in_sample is not None:
        try:
            own = left_out(fit, in_sample, cores, fit.seed) if lead is None else ahead(fit, in_sample, lead, cores)
        except InputError as error:
            if split.test is None:
                raise
            warn(f"Only the held-out readings are scored, and there is no stack. {error}")
    seconds = time.perf_counter() - started
    if kept:
        try:
            suspects = fit.suspects()
        except InputError as error:
            warn(f"Model {fit.name} has no list of suspect readings. {error}")
    return SplitFit(fit, test, own, suspects, seconds)


def at_sites(fit: Fit, sites: xr.Dataset, cores: int | None, seed: int | None) -> Predicted:
    """Predict the readings of other stations."""
    predictor, rng = fit.internal.predictor(sites.time.values[-1], cores=cores), np.random.default_rng(seed)
    size = _VALUES_AT_ONCE / (DRAWS * sites.sizes["time"])
    chunks = (sites.isel(station=some) for some in pieces(sites.sizes["station"], size))
    means = np.hstack([period_means(predictor.draw(chunk, DRAWS, rng), chunk.value.values) for chunk in chunks])
    return Predicted(predict_unchecked(fit, sites, cores=cores), means)


def _given_secondary(
    fit: Fit, sites: xr.Dataset, prediction: xr.Dataset, secondary: xr.Dataset | None, cores: int | None
) -> xr.Dataset:
    """Predict the sites again, given their own readings of the secondary."""
    if secondary is not None:
        with collect_warnings(DataWarning):  # The fit of all the stations counts their suspects.
            fit = fit.update(None, secondary=secondary)
        prediction = predict_unchecked(fit, sites, cores=cores)
    return _where_paired(Distribution.of(prediction), fit, sites)


def _where_paired(distribution: Distribution, fit: Fit, sites: xr.Dataset) -> xr.Dataset:
    """Return a prediction that is NaN at the sites where the fit has no reading of its secondary."""
    assert fit.secondary is not None
    means = np.where(np.isnan(readings_at(fit.secondary.network, sites)).all(0), np.nan, distribution.means)
    kept = Distribution(means, distribution.sds, distribution.weights, distribution.powers)
    return kept.dataset(*prediction_labels(fit, sites))


def left_out(fit: Fit, network: xr.Dataset, cores: int | None, seed: int | None) -> Predicted:
    """Predict each reading of `network`, which `fit` was given, from the other stations."""
    # Every model is scored on the same readings, even those that it set aside.
    observed = network.value.values
    found = fit.internal.predictor(cores=cores, quick=True).left_out(DRAWS, seed, np.isfinite(observed))
    if np.isnan(found.distribution.means[0]).all():
        raise InputError("Every station has a category of its own, so none can be left out. Take it out of `trend`.")
    prediction = found.distribution.dataset(*prediction_labels(fit, network))
    paired = None if found.paired is None else _where_paired(found.paired, fit, network)
    return Predicted(prediction, period_means(found.draws, observed), paired)


def ahead(fit: Fit, targets: xr.Dataset, lead: int, cores: int | None) -> Predicted:
    """Predict each step of `targets` from the readings that are at least `lead` steps older."""
    predictor, readings, parts = fit.internal.predictor(cores=cores, quick=True), fit.network, []
    if targets.time.values[0] > readings.time.values[-1]:
        readings = screen(append_readings(readings, targets), fit.transform)
    for when in targets.time.values:
        known = readings.sel(time=slice(None, when - lead * time_step(readings)))
        parts.append(predictor.given(known, when).distribution(targets.sel(time=[when])))
    means, sds = (np.concatenate([getattr(part, name) for part in parts], 1) for name in ("means", "sds"))
    distribution = Distribution(means, sds, parts[0].weights, parts[0].powers[:, :1, :1])
    return Predicted(distribution.dataset(*prediction_labels(fit, targets)))
