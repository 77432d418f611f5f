"""Predictions of held-out readings, and joining those of different stations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.inference.prediction.distribution import Distribution


class Predicted(NamedTuple):
    """A prediction, and (draw, station) draws of each station's mean over the steps at which it has readings.

    Forecasts and baselines have no such draws.
    """

    prediction: xr.Dataset
    period_means: np.ndarray | None = None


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
    return Predicted(prediction, np.hstack(draws)[:, order] if draws else None)


def _common_weights(weights: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Cut [0, 1] at every part's cumulative weights. Return the pieces, and each part's component in each piece."""
    ends = [np.round(each.cumsum(), 12) for each in weights]
    cuts = np.unique(np.concatenate([[0.0], *ends]))
    middles = (cuts[1:] + cuts[:-1]) / 2
    return np.diff(cuts), [np.minimum(np.searchsorted(each, middles), len(each) - 1) for each in ends]
