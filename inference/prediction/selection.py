"""Choosing few posterior draws that predict as many do.

Each station is predicted from the others with the rough likelihood's algebra, at every draw. That is cheap, and it
depends on the parameters as a prediction at a new site does.
"""

from collections.abc import Sequence

import numpy as np

from airkrige.models.covariance.terms import Values
from airkrige.models.rough import COARSE, Rough
from airkrige.models.structure import Structure


def rank_draws(structure: Structure, residual: np.ndarray, draws: Sequence[Values]) -> tuple[list[int], list[float]]:
    """Order the draws so that the first few predict most like all of them. Return too the error of the first k.

    The error is the root mean square change of a predictive mean or sd, as a share of that sd. It is measured for
    a day's value and for a station's period mean, and the larger counts. `residual` (T, d) is the readings less
    their trend.
    """
    rough, (T, _) = Rough(structure, COARSE), residual.shape
    cosines, widths = rough.cosines, np.diff(rough.cosines.edges)
    filled = rough.fill(draws[len(draws) // 2], np.where(structure.observed, residual, 0.0)[..., None])
    rotated, rows = cosines.rotate(filled), []
    for values in draws:
        errors, variances = rough.left_out(values, rotated)
        # Means over a station's cosines equal means over its days, and the first cosine is its period mean.
        rows.append((errors[..., 0], widths @ variances / T, errors[:, :1, 0], variances[0]))
    daily, daily_variance, period, period_variance = map(np.array, zip(*rows, strict=True))
    measures = [_MixingError(daily, daily_variance), _MixingError(period, period_variance)]
    order, errors_so_far = list[int](), list[float]()
    for _ in draws:
        errors_with = {
            draw: max(measure.error([*order, draw]) for measure in measures)
            for draw in range(len(draws))
            if draw not in order
        }
        order.append(best := min(errors_with, key=errors_with.__getitem__))
        errors_so_far.append(errors_with[best])
    return order, errors_so_far


class _MixingError:
    """The error of mixing only some draws, from each draw's `means` (draw, station, ·) and `variances`."""

    def __init__(self, means: np.ndarray, variances: np.ndarray) -> None:
        means = means - means.mean(0)
        self.second_moments = variances + (means**2).mean(2)
        self.whole = self.second_moments.mean(0)
        scaled = (means / np.sqrt(self.whole)[:, None]).reshape(len(means), -1)
        self.products = scaled @ scaled.T / scaled.shape[1]

    def error(self, some: list[int]) -> float:
        shift = max(self.products[np.ix_(some, some)].mean(), 0)
        stretch = np.mean((np.sqrt(self.second_moments[some].mean(0) / self.whole) - 1) ** 2)
        return float(np.sqrt(max(shift, stretch)))
