"""Stacking: the mixture of several models' predictions that has the lowest CRPS.

With weights w that sum to 1, a mixture's CRPS is Σₖ wₖ CRPSₖ − ½ Σₖₗ wₖ wₗ ∫ (Fₖ − Fₗ)², which is w′Qw. So each station
is summed up by one small matrix Q, and weights for any set of stations cost almost nothing.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls
from scipy.special import ndtr

from airkrige.data.transforms import Transform, get_transform
from airkrige.evaluation.validation.predicting import Predicted
from airkrige.inference.prediction.distribution import Distribution

STACK = "stack"
# A mixture whose weights differ by station has this many equal components, which the members share.
SLOTS = 16
_RESAMPLES = 500
_NODES, _REACH = 40, 4.0


def crps_forms(members: Sequence[Predicted], crps: np.ndarray, scale: Transform, by_step: bool = False) -> np.ndarray:
    """Return Q as (station, k, l), or as (time, k, l) if `by_step`, summed over the readings that all members scored.

    `crps` is (k, time, station), on `scale`. For the distances between members, each is taken as normal on its own
    scale. That moves the weights a little, and no score.
    """
    powers = [Distribution.of(member.prediction).powers[0, 0] for member in members]
    means, sds = (
        np.array([member.prediction[name].values for member in members])
        for name in ("transformed_mean", "transformed_sd")
    )
    scored = np.isfinite(crps).all(axis=0)
    forms = np.zeros((scored.shape[not by_step], len(members), len(members)))
    for station in np.flatnonzero(scored.any(axis=0)):
        steps = np.flatnonzero(scored[:, station])
        own = [get_transform(power[station]) for power in powers]
        apart = _squared_distances(own, means[:, steps, station], sds[:, steps, station], scale)
        alone = crps[:, steps, station].T
        form = (alone[:, :, None] + alone[:, None, :] - apart) / 2
        forms[steps if by_step else station] += form if by_step else form.sum(axis=0)
    return forms


def _squared_distances(own: Sequence[Transform], means: np.ndarray, sds: np.ndarray, scale: Transform) -> np.ndarray:
    """Return ∫ (Fₖ − Fₗ)² as (time, k, l), by the midpoint rule on nodes that are closer at low concentrations."""
    parts = list(zip(own, means, sds, strict=True))
    low, middle, high = (np.array([t.inverse(m + z * s) for t, m, s in parts]) for z in (-_REACH, 0, _REACH))
    unit = (0.1 * np.abs(middle).mean(axis=0) + 1e-3 * (high - low).min(axis=0) + 1e-100)[:, None]
    start, stop = low.min(axis=0)[:, None], high.max(axis=0)[:, None]
    if scale.power < 1:
        start = np.maximum(start, 1e-2 * unit)
    first, last = np.arcsinh(start / unit), np.arcsinh(np.maximum(stop, start) / unit)
    points = unit * np.sinh(first + (last - first) * np.linspace(0, 1, 2 * _NODES + 1))
    nodes, widths = points[:, 1::2], np.diff(scale.forward(points[:, ::2]))
    with np.errstate(divide="ignore", invalid="ignore"):
        # A concentration that a transform cannot take lies below all that it gives.
        cdfs = np.nan_to_num([ndtr((t.forward(nodes) - m[:, None]) / s[:, None]) for t, m, s in parts])
    centred = ((cdfs - cdfs.mean(axis=0)) * np.sqrt(widths)).transpose(1, 0, 2)
    products = centred @ centred.transpose(0, 2, 1)
    squares = np.einsum("tkk->tk", products)
    return squares[:, :, None] + squares[:, None, :] - 2 * products


def best_weights(form: np.ndarray) -> np.ndarray:
    """Return the w ≥ 0, summing to 1, that minimises w′Qw."""
    sizes, directions = np.linalg.eigh(form / max(form.diagonal().mean(), 1e-300))
    # The floor makes equal members share equally.
    root = np.sqrt(np.maximum(sizes, 1e-9))[:, None] * directions.T
    # For any penalty on the sum's distance from 1, the solution is a multiple of the one that is wanted.
    found = nnls(np.vstack([root, np.ones(len(form))]), np.r_[np.zeros(len(form)), 1.0], maxiter=1000)[0]
    return found / found.sum()


def stack_weights(forms: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the stack's weights, and as (station, k) the weights that were chosen without each station.

    They are the mean of the best weights over resamples of whole stations. With few stations those disagree, so the
    mean is spread over the members that might be best; with many it nears the best weights themselves.
    """
    used = forms.any(axis=(1, 2))
    taken = np.random.default_rng(seed).multinomial(used.sum(), used / used.sum(), _RESAMPLES)
    found = np.array([best_weights(form) for form in np.tensordot(taken, forms, 1)])
    absent = (taken == 0).T
    without = np.where(absent.any(axis=1, keepdims=True), absent @ found, 1.0)
    return _pruned(found.mean(axis=0)), _pruned(without)


def _pruned(weights: np.ndarray) -> np.ndarray:
    """Drop members with less than half a slot, since each costs a whole prediction."""
    shares = weights / weights.sum(axis=-1, keepdims=True)
    kept = np.where(shares >= np.minimum(0.5 / SLOTS, shares.max(axis=-1, keepdims=True)), shares, 0)
    return kept / kept.sum(axis=-1, keepdims=True)


def mix(members: Sequence[Predicted], weights: np.ndarray) -> Predicted:
    """Mix predictions of the same cells, exactly with weights (k,), and in `SLOTS` shares with weights (station, k)."""
    parts, first = [Distribution.of(member.prediction) for member in members], members[0].prediction
    mixed = Distribution.blend(parts, weights) if weights.ndim == 1 else _in_slots(parts, weights)
    prediction = mixed.dataset(first["mean"].coords, first.attrs | {"model": STACK})
    if members[0].period_means is None:
        return Predicted(prediction)
    draws = np.array([member.period_means for member in members])
    each = np.broadcast_to(weights, (draws.shape[2], len(members)))
    chosen = np.transpose([_share_out(own, draws.shape[1]) for own in each])
    return Predicted(prediction, np.take_along_axis(draws, chosen[None], axis=0)[0])


def _in_slots(parts: Sequence[Distribution], weights: np.ndarray) -> Distribution:
    """Mix in `SLOTS` equal components, since an exact mixture would need its own components at every station."""
    steps, stations = parts[0].powers.shape[1:]
    (means, sds), powers = np.empty((2, SLOTS, steps, stations)), np.empty((SLOTS, 1, stations))
    for station, own in enumerate(weights):
        owners = _share_out(own, SLOTS)
        for member in np.unique(owners):
            part, slots = parts[member], np.flatnonzero(owners == member)
            taken = _share_out(part.weights, len(slots)), slice(None), station
            means[slots, :, station], sds[slots, :, station] = part.means[taken], part.sds[taken]
            powers[slots, 0, station] = part.powers[taken[0], 0, station]
    return Distribution(means, sds, np.ones(SLOTS), powers)


def _share_out(weights: np.ndarray, count: int) -> np.ndarray:
    """Return the owner of each of `count` equal shares."""
    return np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count)
