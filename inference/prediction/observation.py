"""How a reading relates to the model's Gaussian: its power, its scale and its tails.

A prediction's error has a lasting part, which is its mean over the fitted period, and a daily part, which is the rest.
Each part has its own scale, a product of powers of how large the left-out errors were at nearby stations. Their sum
has heavy tails, as a mixture of three normals.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from airkrige.base.compiling import compiled
from airkrige.base.threads import remembers_last
from airkrige.data.coordinates.geometry import positions
from airkrige.data.coordinates.steps import DAY
from airkrige.data.network import time_step
from airkrige.data.transforms import Transform
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.leave_out import TWINS, LeftOut, site_labels
from airkrige.models.kriging.separable import Pairs

# The shares of the narrow, the middle and the wide normal.
TAILS = np.array([0.45, 0.5, 0.05])
# A scale averages over so many stations. Their weights fall by e in half the distance to the ninth nearest.
_NEAREST, _REACH_RANK, _REACH = 32, 9, 0.5
# An average is shrunk toward 1 as if it also held this weight of errors of the stated size.
_SHRINKAGE = 1.0
# A season is a Gaussian window with this sd. A draw stays in one of the tails' normals for so many steps.
_SEASON, _SPELL = 7 * DAY, 21


class Scale(NamedTuple):
    """What multiplies the errors at S sites on D steps: `lasting` (S,), `daily` (D, S), and one of the `tails`.

    The tails average 1, so a draw that passes through many of them keeps the lasting scale in its mean.
    """

    lasting: np.ndarray
    daily: np.ndarray
    tails: np.ndarray

    def distribution(self, given: Distribution, lasting_variance: np.ndarray) -> Distribution:
        """Rescale a model's distribution. Its posterior draws differ little, so they are merged into one normal."""
        assert given.transform is not None
        variance = given.transformed_sd**2
        lasting = np.minimum(lasting_variance, variance)
        sd = np.sqrt(self.lasting**2 * lasting + self.daily**2 * (variance - lasting))
        means = np.repeat(given.transformed_mean[None], len(TAILS), 0)
        return Distribution(means, np.multiply.outer(self.tails, sd), TAILS, given.transform)

    def _factors(self, n: int, share: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw the tails (n, D), and return them with what multiplies each site's mean error over the steps (S,).

        The lasting part has this `share` of that mean's variance: all of it over the fitted period, less over a day.
        """
        steps = len(self.daily)
        tails = rng.choice(self.tails, (n, steps // _SPELL + 1), p=TAILS)[:, np.arange(steps) // _SPELL]
        return tails, np.sqrt(share * self.lasting**2 + (1 - share) * np.mean(self.daily**2, 0))

    def stretch(self, draws: np.ndarray, mean: np.ndarray, share: np.ndarray, rng: np.random.Generator) -> None:
        """Rescale (n, D, S) draws about their `mean`, in place."""
        tails, factor = self._factors(len(draws), share, rng)
        for draw, tail in zip(draws, tails, strict=True):
            level = mean_of_known(errors := draw - mean)
            draw[:] = mean + tail[:, None] * (factor * level + (errors - level) * self.daily)

    def pairs(self, given: Pairs, share: np.ndarray, rng: np.random.Generator) -> Pairs:
        """Rescale paired draws as `stretch` does."""
        tails, factor = (each.astype(np.float32, order="C") for each in self._factors(len(given.offsets), share, rng))
        daily, offsets = np.ascontiguousarray(self.daily.T, np.float32), (factor * given.offsets).astype(np.float32)

        def make(rows: slice) -> np.ndarray:
            return _stretched(np.ascontiguousarray(given.make(rows)), daily, tails[rows], factor, offsets[rows])

        mean_tail = tails.mean(1, keepdims=True)
        sd = mean_tail * factor * given.sd if given.sd.size else given.sd
        return Pairs(given.mean, make, mean_tail * offsets, sd, given.scores)


@compiled(fastmath={"reassoc", "contract"})
def _stretched(
    errors: np.ndarray, daily: np.ndarray, tails: np.ndarray, factor: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """Rescale (n, S, D) errors in one pass, which is far quicker than NumPy's five.

    The offsets are added later at the mean of the tails, so only their departure from that is added here.
    """
    found, (count, sites, steps) = np.empty_like(errors), errors.shape
    for n in range(count):
        mean_tail = np.float32(tails[n].mean())
        for site in range(sites):
            level, offset = np.float32(0), offsets[n, site]
            for t in range(steps):
                level += errors[n, site, t]
            level /= np.float32(steps)
            kept, later = factor[site] * level + offset, mean_tail * offset
            for t in range(steps):
                found[n, site, t] = ((errors[n, site, t] - level) * daily[site, t] + kept) * tails[n, t] - later
    return found


@dataclass(frozen=True, eq=False)
class Observation:
    """A model's `transform`, and what leaving out showed of the errors at the stations of the `network`.

    A calibrated model has a `calibration`, from `calibrate`. Only its errors at the `network`'s readings count,
    so a prediction without some readings does not see them in its scale either. A model with no lasting site term may
    have a `lasting_share`: the part of each error's variance that its draws are to hold through the whole period.
    """

    transform: Transform
    network: xr.Dataset
    calibration: xr.Dataset | None = None
    lasting_share: float = 0.0

    @cached_property
    def _known(self) -> xr.Dataset:
        """The calibration, with errors at the network's readings alone."""
        assert self.calibration is not None
        found = self.calibration.reindex(time=self.network.time.values, station=self.network.station.values)
        seen = self.network.value.notnull().values
        return found.assign(daily=found.daily.where(seen), lasting=found.lasting.where(seen.any(0)))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(positions(self.network))

    @cached_property
    def _squares(self) -> dict[str, np.ndarray]:
        """Each station's squared errors and their count, as (2, station, step). A season outlasts the readings."""
        window = max(_SEASON / time_step(self.network), 1)
        day, lasting = (
            np.array([np.nan_to_num(errors) ** 2, ~np.isnan(errors)], float)
            for errors in (self._known.daily.values.T, self._known.lasting.values[:, None])
        )
        period = day.sum(2, keepdims=True) / max(day[1].sum(1).max(), 1)
        day = np.pad(day, [(0, 0), (0, 0), (0, int(4 * window) + 2)])
        season = gaussian_filter1d(day, window, mode="constant")
        return {"lasting": lasting, "period": period, "season": season, "day": day}

    def _weights(self, places: np.ndarray, own: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return each place's nearest stations and their weights. The network's `own` places give their site none."""
        km, near = self._tree.query(places, range(1, _NEAREST + 2))
        rank = min(_REACH_RANK + own, self._tree.n)
        weights = np.exp(-km / np.maximum(_REACH * km[:, rank - 1 : rank], TWINS))
        # A station's weight is 0 as it leaves the nearest, so that a map has no seams.
        weights, near = weights - weights[:, -1:], near % self._tree.n
        if own:
            sites = site_labels(places)
            weights[sites[near] == sites[:, None]] = 0
        return near, weights

    def terms(self, sites: xr.Dataset | None = None) -> dict[str, list[Any]]:
        """Return the terms whose weighted sums are the logs of the two scales, under the names of their weights.

        A term is 1, or the log of the errors' size nearby, as (site, step or 1). With no `sites`, they are the
        network's stations, each without the errors at its own site.
        """
        own, sites = sites is None, self.network if sites is None else sites
        near, weights = self._weights(np.nan_to_num(positions(sites)), own)
        starts = np.arange(len(near) + 1) * near.shape[1]
        used, near_used = np.unique(near.ravel(), return_inverse=True)
        average = csr_array((weights.ravel(), near_used, starts), (len(near), len(used)))
        # The cells of a tile share their stations, and a dense product is then the quicker.
        average = average.toarray() if len(used) < 4 * _NEAREST else average
        steps, size = (sites.time.values - self.network.time.values[0]) // time_step(self.network), {}
        for span, squares in self._squares.items():
            when = steps if squares.shape[2] > 1 else [0]
            total, count = (average @ each[used].take(when, 1, mode="clip") for each in squares)
            if own and span == "day":
                total = self._without_own(near, weights)
            size[span] = np.log((total + _SHRINKAGE) / (count + _SHRINKAGE)) / 2
        return {
            "lasting_powers": [1.0, size["lasting"], size["period"]],
            "daily_powers": [1.0, size["period"], size["season"], size["day"]],
        }

    def _without_own(self, near: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Sum the squares of each station's neighbours' errors, less the part that its own reading caused in them."""
        errors = self._known.daily.values.T
        own, total = np.nan_to_num(errors), np.zeros(errors.shape)
        for stations, weight in zip(near.T, weights.T, strict=True):
            theirs, ours = own[stations], own * ~np.isnan(errors[stations])
            ours /= np.linalg.norm(ours, axis=1, keepdims=True) + 1e-9
            # The 2 shrinks a correlation that rests on few steps.
            size = np.sqrt((theirs**2 * (ours != 0)).sum(1, keepdims=True) + 2)
            rho = ((ours * theirs).sum(1, keepdims=True) / size).clip(-0.9, 0.9) * (ours != 0)
            total += weight[:, None] * (theirs - rho * size * ours) ** 2 / (1 - rho**2)
        return total

    @remembers_last
    def scale(self, sites: xr.Dataset | None) -> Scale:
        """Return the scale at sites, which are as for `terms`."""
        lasting, daily = (
            np.exp(sum(power * term for power, term in zip(self._known[name].values, terms, strict=True)))
            for name, terms in self.terms(sites).items()
        )
        return Scale(lasting[:, 0], daily.T, np.exp(self._known["log_tails"].values))

    def left_out(self, found: LeftOut, rng: np.random.Generator) -> LeftOut:
        """Rescale the predictions of the network's stations from one another. The draws are changed in place."""
        given, draws, paired, _ = found
        if self.lasting_share:
            fresh = given.transformed  # The caller still changes `given`, which would keep its moments.
            lasting = mean_of_known(fresh.transformed_sd) * rng.standard_normal(draws[:, 0].shape)
            self.add_lasting(draws, fresh.transformed_mean, lasting)
        if self.calibration is None:
            return found
        scale, variance = self.scale(None), np.nan_to_num(self._known.lasting_variance.values)
        scale.stretch(draws, given.transformed_mean, np.ones(len(variance)), rng)
        return LeftOut(scale.distribution(given, variance), draws, paired and scale.distribution(paired, variance))

    def add_lasting(self, draws: np.ndarray, mean: np.ndarray, errors: np.ndarray) -> None:
        """Replace the `lasting_share` of (n, D, S) draws' variance by (n, S) `errors` that last, in place."""
        draws -= mean
        draws *= np.sqrt(1 - self.lasting_share)
        draws += mean
        draws += np.sqrt(self.lasting_share) * errors[:, None]

    def with_lasting(self, given: Pairs, errors: np.ndarray, sd: np.ndarray) -> Pairs:
        """Do as `add_lasting` for paired draws. The `errors` have this `sd`."""
        kept, added = np.sqrt([1 - self.lasting_share, self.lasting_share], dtype=np.float32)
        errors = added * np.nan_to_num(errors)
        found = Pairs(given.mean, lambda rows: kept * given.make(rows), kept * given.offsets + errors)
        if not given.sd.size:
            return found
        sd = np.hypot(kept * given.sd, added * np.nan_to_num(sd))
        return found._replace(sd=sd, scores=(kept * given.sd * given.scores + errors) / sd)


def mean_of_known(values: np.ndarray) -> np.ndarray:
    """Return the mean over the steps, which are axis −2, of what is not NaN. It is 0 if there is none."""
    known = ~np.isnan(values)
    return values.sum(-2, where=known) / np.maximum(known.sum(-2), 1)
