"""Differences between models that were scored on the same readings, and the stars that follow from them."""

from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import bdtr, ndtr, stdtrit

from airkrige.base.errors import InputError

# In percent of the best score: a gap too small to matter, however sure it is.
NEAR = 1.0
# And one too large to count as a tie, however unsure it is.
FAR = 25.0
# The one-sided level at which a sign test shows that one model is ahead at most stations.
_SIGN_LEVEL = 0.01
_VARIABLES = {"crps": "crps", "rmse": "squared_error", "log_score": "log_score"}
_RESAMPLES = 4000


class Resampled:
    """Each model's pooled score, and that score in resamples of whole stations.

    One station's errors last from day to day, so its readings are not independent. With few stations, percentiles
    would be far too narrow, so an interval is Student's t on the resampled standard error. One station gives none.
    `_interval` says what is done where one wild station swamps that standard error.

    `totals` has a row for each station and a column for each model, and sums `counts` scores. With `root`, the pooled
    score is the root of their mean.
    """

    def __init__(self, totals: pd.DataFrame, counts: np.ndarray, seed: int | None = 0, root: bool = False) -> None:
        self.stations = n = len(counts)
        self._totals = totals
        # The first row takes each station once, and so gives the estimate itself.
        taken = np.vstack([np.ones(n), np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), _RESAMPLES)])
        self._scores = pd.DataFrame(taken @ totals.to_numpy() / (taken @ counts)[:, None], columns=totals.columns)
        self._scores **= 0.5 if root else 1
        self.scores: pd.Series = self._scores.iloc[0]
        # Stations with few readings weigh little, so they add little to the degrees of freedom.
        freedom = max(counts.sum() ** 2 / np.sum(counts**2.0) - 1, 1)
        self._factor = stdtrit(freedom, 0.975) * np.sqrt(1 + 1 / freedom) if n > 1 else np.nan

    @classmethod
    def of(
        cls, parts: Sequence[Mapping[str, xr.Dataset]], score: str, seed: int | None = 0, by_step: bool = False
    ) -> "Resampled":
        """Pool sets of stations, each given as every model's `pointwise` scores, on the readings that all scored.

        `by_step` resamples steps in place of stations, since a forecast misses at all stations at once.
        """
        names, totals, counts = list(parts[0]), [], []
        for part in parts:
            values = np.stack([part[name][_VARIABLES[score]].values for name in names], axis=-1)
            shared = np.isfinite(values).all(axis=-1)
            totals.append(values.sum(axis=int(by_step), where=shared[..., None]))
            counts.append(shared.sum(axis=int(by_step)))
        total, count = np.concatenate(totals), np.concatenate(counts)
        if not count.any():
            raise InputError(f"No held-out reading has a {score} from every model. Check their values and covariates.")
        return cls(pd.DataFrame(total[count > 0], columns=names), count[count > 0], seed, root=score == "rmse")

    def differences(self) -> pd.DataFrame:
        """Return, for each (`model`, `other`), the score of `model` less that of `other`, with its 95% interval.

        `distinct` says that the interval excludes 0, and `resampled` counts the stations behind it.
        """
        rows = []
        for model, other in permutations(self._scores, 2):
            gap, lower, upper = self._interval(self._scores[model] - self._scores[other], model, other)
            distinct = max(lower, -upper) > 1e-9 * abs(self.scores[model])
            rows.append((model, other, gap, lower, upper, distinct, self.stations))
        columns = ["model", "other", "difference", "lower", "upper", "distinct", "resampled"]
        return pd.DataFrame(rows, columns=columns).set_index(["model", "other"])

    def behind(self, other: str) -> pd.DataFrame:
        """Return the `percent` by which each score lies above that of `other`, with its 95% `lower` and `upper`."""
        # A stack of one member differs from it only by rounding.
        gaps = (100 * (self._scores.div(self._scores[other], axis=0) - 1)).round(6) + 0.0
        rows = [self._interval(gaps[model], model, other) for model in gaps]
        return pd.DataFrame(rows, gaps.columns, ["percent", "lower", "upper"])

    def _interval(self, gaps: pd.Series, model: str, other: str) -> tuple[float, float, float]:
        """Return the estimate and the 95% interval of the `gaps` by which `model` lies above `other`.

        One station with a huge gap skews the resamples, and a symmetric interval then crosses 0 though nearly every
        station agrees. If a sign test shows that they do, that end is the resamples' percentile, at the level that
        would give the same end if they were normal.
        """
        gap, resamples = gaps.iloc[0], gaps.to_numpy()[1:]
        margin = self._factor * resamples.std()
        lower, upper = gap - margin, gap + margin
        signs = np.sign(self._totals[model] - self._totals[other]).to_numpy() * np.sign(gap)
        if lower < 0 < upper and bdtr((signs < 0).sum(), np.count_nonzero(signs), 0.5) < _SIGN_LEVEL:
            low, high = np.quantile(resamples, ndtr([-self._factor, self._factor]))
            lower, upper = (max(lower, low), upper) if gap > 0 else (lower, min(upper, high))
        return gap, lower, upper

    def wins(self, rivals: Sequence[str]) -> pd.Series:
        """Return the share of resamples in which each rival scores best. Equal scores share the win."""
        scores = self._scores[list(rivals)].iloc[1:]
        winners = scores.le(scores.min(axis=1) * (1 + 1e-12), axis=0)
        return winners.div(winners.sum(axis=1), axis=0).mean()


def ties(behind: pd.DataFrame) -> pd.Series:
    """Tell which rows of `Resampled.behind` count as being as good as the best."""
    return (behind["percent"] <= NEAR) | ((behind["percent"] <= FAR) & ~(behind["lower"] > 0))


def standings(crps: Resampled, rivals: Sequence[str], baseline: str) -> pd.DataFrame:
    """Set every row against the best of the `rivals`, and star it.

    Three stars: within `NEAR` of the best, or within `FAR` and not clearly worse. Two: worse, but clearly better than
    the `baseline`. One: the rest.
    """
    behind = crps.behind(str(crps.scores[list(rivals)].idxmin()))
    as_good = ties(behind)
    useful = crps.behind(baseline)["upper"] < 0 if baseline in crps.scores else False
    table = behind.set_axis(["behind_best", "behind_best_lower", "behind_best_upper"], axis=1)
    return table.assign(p_best=crps.wins(rivals), stars=np.where(as_good, 3, np.where(useful, 2, 1)))
