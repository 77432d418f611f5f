"""The draws behind a map's period figures, made in batches that fit the cache. Those of its cells are stratified.

A period's figures depend mostly on a cell's level: its mean over the period on the model's scale. That is normal, with
a known variance, so each draw is shifted until the levels lie at evenly spaced quantiles, in the order they had.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
import xarray as xr
from scipy.special import ndtri, owens_t

from airkrige.data.transforms import Transform
from airkrige.inference.prediction.distribution import CELL_DIMS, LEVEL
from airkrige.inference.prediction.informed import InformedPredictor, secondary_moments
from airkrige.inference.prediction.posterior import systematic_counts
from airkrige.inference.prediction.predictor import Engine, Predictor, anchors_of
from airkrige.models.kriging.conditional import Joint
from airkrige.models.kriging.separable import Factored, Separable
from airkrige.models.ops.arrays import pieces

# A batch holds about this many values.
_BATCH = 2**18
# Calling one returns concentrations as (draw, time, cell).
Batch = Callable[[], np.ndarray]


def can_stratify(engine: Engine) -> bool:
    """Return whether the engine predicts from sums of fields alone."""
    return all(each.problem.covariance.separable for each in engine.parts)


def draw_batches(engine: Engine, sites: xr.Dataset, n: int, seed: int, joint: Joint, noise: bool) -> list[Batch]:
    """Return `n` draws that are "common" to the sites, or joint in "both" space and time.

    They are made on demand and in single precision if the engine `can_stratify` and one neighbourhood has all sites.
    """
    rng, size = np.random.default_rng(seed), _BATCH / (sites.sizes["time"] * sites.sizes["station"])
    if not can_stratify(engine) or np.ptp(engine.neighbourhoods_of(anchors_of(sites))):
        whole = engine.draw(sites, n, rng, joint, noise)
        return [partial(whole.__getitem__, rows) for rows in pieces(n, size)]
    parts = [
        (predictor.problem.transform, *part)
        for predictor, count in zip(engine.predictors, systematic_counts(n, engine.weights, rng), strict=True)
        for part in _with_secondary(predictor, sites, count, rng, joint, noise)
    ]
    if joint == "common":
        _stratify([draws for _, draws, _ in parts], n)
    return [partial(_batch, *part, rows) for part in parts for rows in pieces(len(part[1].offsets), size)]


def _components(
    predictor: Predictor, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint, noise: bool
) -> list[tuple[Factored, np.ndarray | float]]:
    """Return each posterior draw's share of `n` draws, with the user's addition to the trend."""
    [(number, _, located)], unknown = predictor.split(sites)
    located.X[:, unknown] = np.nan

    def share(conditional: Separable, rows: slice, stream: np.random.Generator) -> Factored | None:
        draw, count = conditional.common_draws if joint == "common" else conditional.joint_draws, len(range(n)[rows])
        return draw(located, count, noise, stream) if count else None

    # Every neighbourhood gets the same streams, so that the Monte Carlo error leaves no seam.
    shares, streams = predictor.posterior.allocate(n, rng), rng.spawn(predictor.components)
    found = predictor.each(share, shares, streams, neighbourhood=number)
    return [(draws, own) for draws, own in zip(found, predictor.posterior.own_means(sites), strict=True) if draws]


def _with_secondary(
    predictor: Predictor, sites: xr.Dataset, n: int, rng: np.random.Generator, joint: Joint, noise: bool
) -> list[tuple[Factored, np.ndarray | float]]:
    """Return `_components`. If the model has a secondary, each draw is shifted by one of the secondary's errors."""
    if not isinstance(predictor, InformedPredictor):
        return _components(predictor, sites, n, rng, joint, noise)
    centre, slope = secondary_moments(predictor.secondary, sites, noise)[0], predictor.slope
    ours = _components(predictor, sites.assign({predictor.name: (CELL_DIMS, centre)}), n, rng, joint, noise)
    theirs = _components(predictor.secondary, sites, n, rng, joint, noise)
    # The two share out the n draws differently, so each overlap of two shares is a part.
    starts = [np.cumsum([0, *(len(draws.offsets) for draws, _ in side)]) for side in (ours, theirs)]
    parts = []
    for first, last in pairwise(np.union1d(*starts)):
        i, j = (each.searchsorted(first, "right") - 1 for each in starts)
        (primary, own), secondary = ours[i], theirs[j][0]
        pair = primary.part(first - starts[0][i], last - first), secondary.part(first - starts[1][j], last - first)
        parts.append((pair[0].plus(slope, pair[1]), own - slope * centre))
    return parts


def _stratify(parts: list[Factored], n: int) -> None:
    scores = np.concatenate([draws.scores for draws in parts])
    even = np.empty_like(scores)
    np.put_along_axis(even, scores.argsort(0), ndtri(np.arange(1, n + 1) / (n + 1))[:, None], 0)
    for draws, own in zip(parts, np.split(even, np.cumsum([len(each.scores) for each in parts])[:-1]), strict=True):
        draws.offsets[:] += (own - draws.scores) * draws.sd


def _batch(transform: Transform, draws: Factored, own: np.ndarray | float, rows: slice) -> np.ndarray:
    values = draws.make(rows).mT
    if np.any(own):
        values += own
    with np.errstate(over="ignore"):  # A wildly extrapolated cell is flagged, and may be inf.
        return transform.inverse(values)


def variance_left(explained: float) -> float:
    """Return the share of an interval's Monte Carlo variance that stratifying leaves.

    `explained` is the share of the figure's own variance that is due to the level. Both are taken as normal. A
    probability nearer to a half than the interval's ends gains more.
    """
    tail = (1 - LEVEL) / 2
    return float(2 * owens_t(ndtri(tail), np.sqrt((1 - explained) / (1 + explained))) / (tail * (1 - tail)))
