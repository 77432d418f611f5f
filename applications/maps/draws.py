"""The draws behind a map's period figures, for sums of fields: antithetic pairs, which for cells are also stratified.

An end of a 95% interval is as accurate from n/2 pairs as from n independent draws, since at most one of a pair passes
it. A period's figures depend mostly on a cell's level: its mean over the period on the model's scale. That is normal,
with a known variance, so each draw is shifted until the levels lie at evenly spaced quantiles, in the order they had.
"""

import numpy as np
import xarray as xr
from scipy.special import ndtri

from airkrige.data.transforms import Transform
from airkrige.inference.prediction.predictor import Predictor
from airkrige.models.kriging.conditional import Joint
from airkrige.models.kriging.separable import Pairs


def can_stratify(engine: Predictor) -> bool:
    """Return whether the engine predicts from sums of fields alone."""
    return all(each.problem.covariance.separable for each in engine.parts)


def paired_draws(
    engine: Predictor, sites: xr.Dataset, n: int, seed: int, joint: Joint, noise: bool
) -> list[tuple[Transform, Pairs]]:
    """Return `n` draws, or one more if that is odd, as `Predictor.pairs` does. Each part has its model's transform."""
    parts = engine.pairs(sites, (n + 1) // 2, np.random.default_rng(seed), joint, noise)
    if joint == "common":
        _stratify([pairs for _, pairs in parts])
    return parts


def _stratify(parts: list[Pairs]) -> None:
    scores = np.concatenate([pairs.scores for pairs in parts])
    even, n = np.empty_like(scores), len(scores)
    np.put_along_axis(even, np.abs(scores).argsort(0), ndtri(np.arange(n + 1, 2 * n + 1) / (2 * n + 1))[:, None], 0)
    shifts = np.split(np.copysign(even, scores) - scores, np.cumsum([len(each.scores) for each in parts])[:-1])
    for pairs, shift in zip(parts, shifts, strict=True):
        pairs.offsets[:] += shift * pairs.sd
