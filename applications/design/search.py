"""The kriging variance at a set of targets, and the greedy search for the stations that matter least and most to it.

Cosines in time nearly diagonalise a stationary covariance (`ops/cosine.py`), which leaves one spatial problem for each
band of them. The first band is the period's mean. No reading enters: a variance depends only on where stations are.

Places are the rows of one array: a number that is equal for one and the same site, and then each model's columns.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_triangular

from airkrige.base.threads import Mapper
from airkrige.inference.prediction.posterior import Posterior
from airkrige.models.covariance.parameters import NOISE
from airkrige.models.ops.arrays import pieces
from airkrige.models.ops.cosine import Cosines
from airkrige.models.problem import Problem
from airkrige.models.similarity import places

BANDS, DRAWS = 6, 4
# A covariance is tabulated against log(1 + km / _NEAR), up to _FAR km.
_NEAR, _FAR, _NODES, _TABLE = 1e-3, 1e5, 400, 8192
_SPAN = np.log1p(_FAR / _NEAR)
_PAIRS_AT_ONCE = 2**17


class Targets(NamedTuple):
    """Places, their weights, and a function from increasing row numbers to those places as sites."""

    places: np.ndarray
    weights: np.ndarray
    sites: Callable[[np.ndarray], xr.Dataset]


def _fixed_columns(problem: Problem) -> np.ndarray:
    """Mark the trend's columns that never change at a station. The others' coefficients are taken as known."""
    return ~(np.fmax.reduce(problem.X) > np.fmin.reduce(problem.X)).any(0)


def variance_scale(problem: Problem, daily: bool) -> float:
    """Return the factor from a variance on the model's scale to one of concentrations at the readings' level."""
    with np.errstate(divide="ignore"):
        stretch = 1 / problem.transform.slope(problem.y[problem.observed])
    return float(np.mean(stretch**2) if daily else np.mean(stretch) ** 2)


class Bands:
    """One posterior draw's covariance in each band that counts. A figure's variance is `weights` times the bands'."""

    def __init__(
        self, posterior: Posterior, draw: int, weight: float, daily: bool, stations: np.ndarray, first_column: int
    ) -> None:
        problem = posterior.problem
        self.covariance, self.values, T = problem.covariance, posterior.values[draw], len(problem.z)
        self.prior = T * posterior.beta_prior(draw)[1][_fixed_columns(problem)] ** 2
        self.where = slice(first_column, first_column + problem.places.shape[1])
        self.trend = slice(self.where.stop, self.where.stop + len(self.prior))
        cosines, nodes = Cosines(T, BANDS), np.linspace(0, _SPAN, _NODES)
        distance, lags = np.r_[0, _NEAR * np.expm1(nodes)], np.arange(float(T))[:, None]
        table = cosines.weights @ self.covariance(self.values, distance, lags, np.arange(_NODES + 1) == 0)
        self.own, self.noise = table[:, 0], self.values[NOISE.name]
        self.table = CubicSpline(nodes, table[:, 1:], axis=1)(np.linspace(0, _SPAN, _TABLE))
        self.steps, self.gap_noise = np.diff(self.table), np.zeros(len(stations))
        shares = np.diff(cosines.edges) / T
        # Noise of v (1/p − 1) leaves a station the share p of its information, where v is a day's variance given the
        # other stations. It is also what sampling the share p of the days adds to the variance of their mean.
        given_others = shares[1:] @ (1 / np.linalg.inv(self.readings(stations)[1:]).diagonal(0, 1, 2))
        coverage = problem.widen(problem.observed.mean(0), 1 / T)[stations[:, 0].astype(int)]
        self.gap_noise = np.zeros(len(problem.measured))
        self.gap_noise[stations[:, 0].astype(int)] = given_others * (1 / coverage - 1)
        kept = slice(None if daily else 1)
        self.own, self.table, self.steps = self.own[kept], self.table[kept], self.steps[kept]
        self.weights = weight * variance_scale(problem, daily) * shares[kept]

    def between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the covariance of the true values at two sets of places, as (band, a, b)."""
        distance = self.covariance.distance(self.values, a[:, self.where], b[:, self.where])
        at = np.minimum(np.log1p(distance / _NEAR) * ((_TABLE - 1) / _SPAN), _TABLE - 1.001)
        low = at.astype(np.intp)
        found = self.table.take(low, 1) + self.steps.take(low, 1) * (at - low)
        found[:, a[:, :1] == b[:, 0]] += (self.own - self.table[:, 0])[:, None]
        found[0] += (a[:, self.trend] * self.prior) @ b[:, self.trend].T
        return found

    def variance(self, at: np.ndarray) -> np.ndarray:
        """Return the variance of the true values before any reading, as (band, place)."""
        found = np.repeat(self.own[:, None], len(at), 1)
        found[0] += at[:, self.trend] ** 2 @ self.prior
        return found

    def reading_noise(self, at: np.ndarray) -> np.ndarray:
        """Return each place's noise. Today's stations keep their share of gaps, and a new one has none."""
        is_station = at[:, 0] < len(self.gap_noise)
        return self.noise + is_station * self.gap_noise[np.where(is_station, at[:, 0], 0).astype(int)]

    def readings(self, at: np.ndarray) -> np.ndarray:
        """Return the covariance of the readings of stations at these places."""
        found, each = self.between(at, at), np.arange(len(at))
        found[:, each, each] = self.variance(at) + self.reading_noise(at)
        return found

    def whitened(self, stations: np.ndarray, at: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield pieces of the places with L⁻¹k, where LL′ is the stations' covariance and k theirs with the piece."""
        lower = np.linalg.cholesky(self.readings(stations))
        inverse = np.array([solve_triangular(each, np.eye(len(stations)), lower=True) for each in lower])
        for part in pieces(len(at), _PAIRS_AT_ONCE / len(stations)):
            yield part, inverse @ self.between(stations, at[part])


class Variances:
    """The variance of a figure, averaged over weighted draws of each model. `stations` are the places with readings.

    With `noise` it is the figure that a monitor would give, and otherwise the true one.
    """

    def __init__(self, posteriors: list[tuple[float, Posterior]], daily: bool, noise: bool, mapper: Mapper) -> None:
        self.problems, self.noise, self.mapper = [each.problem for _, each in posteriors], noise, mapper
        self.fixed = [_fixed_columns(problem) for problem in self.problems]
        network = self.problems[0].network
        used = np.flatnonzero(np.all([problem.measured for problem in self.problems], 0))
        self.stations, self.draws, column = self.places(network.isel(station=used), used), list[Bands](), 1
        for weight, posterior in posteriors:
            some = posterior.stratified(int(np.ceil(weight * DRAWS)))
            for draw, share in enumerate(some.weights):
                self.draws.append(Bands(some, draw, weight * share, daily, self.stations, column))
            column = self.draws[-1].trend.stop

    def places(self, sites: xr.Dataset, numbers: np.ndarray) -> np.ndarray:
        """Return sites as places. One that lacks a covariate has a NaN after its number, which may itself be NaN."""
        columns = [numbers[:, None]]
        for problem, fixed in zip(self.problems, self.fixed, strict=True):
            X = problem.trend.design(sites.isel(time=[0]))[0]
            if (lacking := np.isnan(X).any(1)).any():
                X[lacking] = np.fmax.reduce(problem.trend.design(sites.isel(station=lacking)))
            columns += [places(sites, problem.covariance.similar), X[:, fixed]]
        return np.hstack(columns)

    def at(self, targets: np.ndarray, stations: np.ndarray, last: int = 0) -> np.ndarray:
        """Return the variance as (last + 1, target): without the `last` stations, and then with each in turn."""

        def of_draw(bands: Bands) -> np.ndarray:
            found = np.tile(bands.weights @ (bands.variance(targets) + self.noise * bands.noise), (last + 1, 1))
            for part, white in bands.whitened(stations, targets):
                found[:, part] -= np.tensordot(bands.weights, white**2, 1).cumsum(0)[-last - 1 :]
            return found

        return np.sum(self.mapper(of_draw, self.draws), 0)

    def closings(
        self, targets: Targets, count: int, allowed: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[list[int], np.ndarray]:
        """Close up to `count` stations, each time the one that adds least to the targets' mean variance.

        Return them, and that variance at first and after each. `allowed` marks those that may close, given those open.
        With Q the stations' precision and K = Qk the kriging weights, closing i adds Mᵢᵢ / Qᵢᵢ, where M = K W K′.
        """
        shares, d = targets.weights / targets.weights.sum(), len(self.stations)

        def prepare(bands: Bands) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
            gram = np.zeros((len(bands.weights), d, d))
            for part, white in bands.whitened(self.stations, targets.places):
                white *= np.sqrt(shares[part])
                gram += white @ white.mT
            inverse = np.linalg.inv(np.linalg.cholesky(bands.readings(self.stations)))
            left = bands.variance(targets.places) @ shares + self.noise * bands.noise - gram.trace(0, 1, 2)
            return bands.weights, left, inverse.mT @ inverse, inverse.mT @ gram @ inverse

        weights, left, Q, M = map(np.concatenate, zip(*self.mapper(prepare, self.draws), strict=True))
        order, variances, is_open = list[int](), [weights @ left], np.ones(d, bool)
        while len(order) < min(count, d - 1) and len(free := np.flatnonzero(is_open & allowed(is_open))):
            losses = weights @ (M[:, free, free] / Q[:, free, free])
            order.append(i := int(free[losses.argmin()]))
            variances.append(variances[-1] + losses.min())
            is_open[i], u = False, Q[:, i] / Q[:, i, i, None]
            half = u[:, :, None] * (M[:, i] - M[:, i, i, None] * u / 2)[:, None]
            M -= half + half.mT
            Q -= u[:, :, None] * Q[:, None, i]
        return order, np.array(variances)

    def openings(
        self,
        targets: np.ndarray,
        stations: np.ndarray,
        candidates: np.ndarray,
        count: int,
        worth: Callable[[np.ndarray], np.ndarray],
    ) -> list[int]:
        """Open up to `count` candidates, each time the one of most `worth`.

        `worth` is given the variance that each would remove, with those before it, as (candidate, target).
        R is the candidates' covariance with the targets and v their readings' variance, both given the open stations.
        """

        def prepare(bands: Bands) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            own = np.concatenate([white for _, white in bands.whitened(stations, candidates)], 2)
            R = np.empty((len(own), len(candidates), len(targets)), np.float32)
            for part, white in bands.whitened(stations, targets):
                R[..., part] = bands.between(candidates, targets[part]) - own.mT @ white
            return own, R, bands.variance(candidates) + bands.reading_noise(candidates) - (own**2).sum(1)

        own, R, v = map(list, zip(*self.mapper(prepare, self.draws), strict=True))
        order, removed = list[int](), np.zeros(len(targets), np.float32)
        for _ in range(min(count, len(candidates))):
            gains = np.tile(removed, (len(candidates), 1))
            for bands, cross, variance in zip(self.draws, R, v, strict=True):
                gains += np.einsum("bct,bct,bc->ct", cross, cross, np.float32(bands.weights[:, None] / variance))
            values = worth(gains)
            values[order] = -np.inf
            order.append(c := int(values.argmax()))
            removed = gains[c]
            for n, bands in enumerate(self.draws):
                sd = np.sqrt(v[n][:, c, None])
                u = (bands.between(candidates[[c]], candidates) - own[n][..., [c]].mT @ own[n])[:, 0] / sd
                # The chosen candidate's own row is not read again.
                u[:, c] = 0
                for cross, row, scale in zip(R[n], u.astype(np.float32), sd.astype(np.float32), strict=True):
                    cross -= np.outer(row, cross[c] / scale)
                own[n], v[n] = np.concatenate([own[n], u[:, None]], 1), v[n] - u**2
        return order
