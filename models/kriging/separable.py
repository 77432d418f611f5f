"""Prediction for a sum of separable fields, from the Kalman smoother.

At a new site, each field is a weighted sum of its values at the stations on the same day, plus a remainder that
is independent of all readings and has the field's own correlation in time.
"""

from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any, NamedTuple

import numpy as np

from airkrige.base.machine import require_memory
from airkrige.base.threads import spare_map
from airkrige.models.covariance.field import field_sums
from airkrige.models.covariance.terms import Covariance
from airkrige.models.kriging.conditional import Conditional, Joint, Sites
from airkrige.models.ops.arrays import as_slice, autoregress, correlated, pieces, root, single, white_noise, whitener
from airkrige.models.ops.kalman.filtering import Kalman, KalmanFactor
from airkrige.models.ops.solver import inner

# If the state covariances of all days hold more numbers than this, they and the draws are kept in single precision.
_LARGE = 2e7
# A site's weights on such a state may then be off by this much, as a root sum of squares.
_LARGE_TOLERANCE = 1e-4
# A batch of draws of the state covers about this many cells, which bounds its memory. Each batch runs the filter
# again, so a large state gets larger batches.
_BATCH = 4e6
# So many cells stay in the processor's cache.
_CACHED_CELLS = 2e5
# Up to this many errors that are joint in space share a remainder's course in time: one for every so many sites.
_MOST_SHARING, _SITES_A_SHARE = 8, 32


class Pairs(NamedTuple):
    """Antithetic pairs of draws at S sites on D days, in single precision: the `mean` (S, D) plus and minus an error.

    `make(rows)` multiplies out some of the n errors, as (row, S, D). The (n, S) `offsets` are added to them on every
    day, and may still be changed. An error's level is its mean over the days. If asked for, `sd` (S,) is the level's
    exact standard deviation, and `scores` (n, S) are the standardised levels.
    """

    mean: np.ndarray
    make: Callable[[slice], np.ndarray]
    offsets: np.ndarray
    sd: np.ndarray = np.empty(0)
    scores: np.ndarray = np.empty(0)

    def part(self, first: int, count: int) -> "Pairs":
        """Return some consecutive pairs, which share their offsets with these."""
        own = slice(first, first + count)

        def make(rows: slice) -> np.ndarray:
            return self.make(slice(first + rows.start, first + min(rows.stop, count)))

        return Pairs(self.mean, make, self.offsets[own], self.sd, self.scores[own])

    def plus(self, factor: float, other: "Pairs") -> "Pairs":
        """Return these draws plus a multiple of as many independent ones."""
        sd = np.hypot(self.sd, factor * other.sd)
        return Pairs(
            self.mean + factor * other.mean,
            lambda rows: self.make(rows) + np.float32(factor) * other.make(rows),
            self.offsets + factor * other.offsets,
            sd,
            (self.scores * self.sd + factor * other.scores * other.sd) / sd,
        )


class Separable(Conditional):
    """`whole_mean`, if it is set, gives the mean from every station of a larger network, and draws centre on that."""

    factor: KalmanFactor
    solver: Kalman
    whole_mean: Callable[[Sites], np.ndarray] | None = None

    def _condition(self, B: np.ndarray) -> None:
        factor, self.sums = self.factor, field_sums(self.covariance)
        (T, _, c), n = B.shape, self.solver.size
        solved = factor.solve(B)
        self._learn_trend(inner(self.solver.masked(B), solved))
        self.state, self._columns = np.empty((T, c, n)), (B @ self.mixing[:, 1:]).mT.astype(np.float32)
        for elements, mean in factor.field_means(solved @ self.mixing):
            self.state[..., elements] = mean
        self.whiteners = [whitener(factor.S[field, field]) for field in self.solver.fields]
        self._large = T * n**2 > _LARGE
        self._dtype = np.float32 if self._large else np.float64
        self._used_before, self._making, self._rows, self._rows_from = False, Lock(), list[np.ndarray](), T
        self._drawn: tuple[Any, ...] = (None,)
        self._levels: dict[bytes, np.ndarray | None] = {}

    @staticmethod
    def suits(covariance: Covariance) -> bool:
        return covariance.separable

    @staticmethod
    def memory(solver: Kalman, columns: int) -> float:
        cells = solver.days * solver.size
        return cells * (solver.size * (2.0 if cells * solver.size > _LARGE else 4.0) + 12.0 * columns)

    def _project(self, sites: Sites) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the sites' weights on the state, and for each sum of fields an R: the state explains RR′ of it."""
        distance, explained = self.distance(sites.positions), []
        for fields, W in zip(self.sums, self.whiteners, strict=True):
            some = slice(len(W))
            explained.append(fields.in_space(self.values, distance[:, some], sites.same[:, some]) @ W)
        return np.hstack([R @ W.T for R, W in zip(explained, self.whiteners, strict=True)]), explained

    def _remainders(self, explained: list[np.ndarray]) -> list[np.ndarray]:
        """Return, for each sum of fields, the variance at each site that the state does not explain."""
        return [
            np.maximum(self.factor.S[elements.start, elements.start] - (R**2).sum(1), 0)
            for elements, R in zip(self.solver.fields, explained, strict=True)
        ]

    def _spread(self, days: np.ndarray | slice) -> list[np.ndarray]:
        """Return each row i of the state's covariance, from entry i on, as (day, n − i). Those beyond i are doubled.

        The smoother runs backwards, so a map of the latest days neither computes nor stores the earlier ones.
        """
        T, n = self.solver.days, self.solver.size
        # Before Python 3.12, a `cached_property` would make the threads of all conditionals wait for one another.
        with self._making:
            if (first := np.arange(T)[days].min()) < self._rows_from:
                rows = [np.empty((T, n - i), self._dtype) for i in range(n)]
                for some, P in self.factor.covariances():
                    for i, row in enumerate(rows):
                        row[some], row[some, 0] = 2 * P[:, i, i:], P[:, i, i]
                    if some.start <= first:
                        break
                self._rows, self._rows_from = rows, some.start
        return [row[days] for row in self._rows]

    def _state_variance(self, weights: np.ndarray, days: np.ndarray | slice) -> np.ndarray:
        """Return the variance of each site's weighted sum of the state, as (day, site).

        The state's covariances are expensive, so a first call for a few sites does without them.
        """
        first, self._used_before = not self._used_before, True
        if first and 0 < 2 * len(weights) < self.solver.size:
            parts = [each.diagonal(0, 1, 2).copy() for _, each in self.factor.covariances(weights)]
            return np.vstack(parts[::-1])[days]
        if self._large and len(weights) > self.solver.size:
            basis = self._basis(weights)
            if 0 < 2 * basis.shape[1] < len(basis):
                halves = np.array([row @ basis[i:] for i, row in enumerate(self._spread(days))])
                w = np.ascontiguousarray(single(weights @ basis).T)
                P = np.tensordot(basis, halves, (0, 0))
                P += np.triu(np.ones(len(P), np.float32), 1)[:, None] * P.T
                return _quadratic([row[:, i:] for i, row in enumerate(P)], w)
        w = np.ascontiguousarray((single(weights) if self._large else weights).T)
        return _quadratic(self._spread(days), w)

    def _basis(self, weights: np.ndarray) -> np.ndarray:
        """Return orthonormal columns, in single precision, that span each site's weights to within a tolerance.

        The cells of a tile weight the state alike, so a few dozen columns stand for its hundreds of elements.
        """
        vectors = np.linalg.eigh(weights.T @ weights)[1]
        left_out = np.cumsum((weights @ vectors) ** 2, axis=1).max(0)
        return single(vectors[:, left_out > (_LARGE_TOLERANCE if self._large else 1e-7) ** 2])

    def _mean(self, sites: Sites, weights: np.ndarray) -> np.ndarray:
        if self.whole_mean:
            return self.whole_mean(sites)
        return self.state[as_slice(sites.days), 0] @ weights.T + sites.X @ self.trend[:, 0]

    def mean(self, sites: Sites) -> np.ndarray:
        """Return the mean, as (D, S)."""
        return self._mean(sites, self._project(sites)[0])

    def moments(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        (weights, explained), days = self._project(sites), as_slice(sites.days)
        state, variance = self.state[days], self._state_variance(weights, days) + sum(self._remainders(explained))
        X = sites.X.reshape(variance.size, len(self.trend))
        for column, trend in zip(state.swapaxes(0, 1)[1:], self.trend.T[1:], strict=True):
            variance += (column @ weights.T + (X @ trend).reshape(variance.shape)) ** 2
        return self._mean(sites, weights), np.maximum(variance, 0)

    def state_errors(
        self, days: np.ndarray, n: int, rng: np.random.Generator, given: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw the departures of the state (D, n, size) and of the coefficients (n, k) from their means.

        This is the simulation smoother: a draw from the prior, less what the smoother makes of its simulated readings.
        The last result is cached from its first day on, since every tile of a map asks for it.
        """
        key = n, int(rng.integers(2**63)), given is None or given.tobytes()
        if (last := self._drawn)[0] != key or days.min() < last[1]:
            self._drawn = last = (None,)
            self._drawn = last = key, days.min(), *self._simulated(days.min(), n, np.random.default_rng(key[1]), given)
        return last[2][as_slice(days - last[1])], last[3]

    def _simulated(
        self, first: int, n: int, rng: np.random.Generator, given: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        (T, d), factor = self.solver.observed.shape, self.factor
        state: np.ndarray = np.empty((T - first, n, self.solver.size), self._dtype)
        white = self.white(n, rng, given)[:, 1:]
        roots = [single(root(factor.S[elements, elements]), np.sqrt(self.noise)) for elements in self.solver.fields]
        count = np.ceil(n / max(_BATCH / (T * d), self.solver.size / 8))
        batches = pieces(n, np.ceil(n / max(count, 1)))

        def draw(batch: slice, rng: np.random.Generator) -> None:
            part = state[:, batch]
            readings = white_noise(rng, (T, part.shape[1], d), np.sqrt(self.noise))
            readings -= white[batch].astype(np.float32) @ self._columns
            for elements, spread in zip(self.solver.fields, roots, strict=True):
                series = _series(np.arange(T), factor.rho[elements.start], (part.shape[1], len(spread)), rng)
                prior = (series.reshape(-1, len(spread)) @ spread.T).reshape(series.shape)
                readings += prior
                part[..., elements] = prior[first - T :]
                del series, prior
            for elements, mean in factor.field_means(factor.solve(readings.mT)):
                part[..., elements] -= mean[first - T :]

        spare_map(draw, batches, [rng, *rng.spawn(len(batches) - 1)])
        return state, white @ self.trend[:, 1:].T

    def correction(self, sites: Sites, simulated: np.ndarray, white: np.ndarray) -> np.ndarray:
        """Return the (D, S, n) that turns n draws from the prior at the sites into draws of the prediction's error.

        `simulated` (T, d, n) are the same draws at the stations, with noise. The rows `white` draw the coefficients.
        """
        weights, days = self._project(sites)[0], as_slice(sites.days)
        trend = weights @ self.state[days, 1:].mT + np.nan_to_num(sites.X) @ self.trend[:, 1:]
        found = trend.astype(np.float32) @ white.T.astype(np.float32)
        solved = self.factor.solve(simulated).astype(np.float32)
        for elements in self.solver.fields:
            cross = weights[:, elements] @ self.factor.S[elements, elements]
            cross = single(np.broadcast_to(cross, (len(cross), solved.shape[1])), self.noise)
            rho = self.factor.rho[elements.start]
            found -= cross @ solved.sum(0) if rho == 1 else correlated(cross @ solved, rho)[days]
        return found

    def sample(
        self, sites: Sites, n: int, joint: Joint, rng: np.random.Generator, white: np.ndarray | None = None
    ) -> np.ndarray:
        (weights, explained), count = self._project(sites), len(sites.positions)
        state, beta = self.state_errors(sites.days, n, rng, white)
        draws = beta @ sites.X.mT
        draws += self._mean(sites, weights)[:, None]
        draws += (state.reshape(-1, self.solver.size) @ weights.T.astype(state.dtype)).reshape(draws.shape)
        if in_space := joint in ("space", "both"):
            require_memory(40.0 * count**2, f"Drawing jointly at {count:,} sites", "Use fewer sites or a coarser grid.")
            distance = self.distance(sites.positions, sites.positions)
        for fields, R, remainder in zip(self.sums, explained, self._remainders(explained), strict=True):
            if fields.shared:
                continue
            shape = n, 1 if joint == "common" else count
            series = _series(sites.days, float(fields.coefficient(self.values)), shape, rng)
            if not in_space:
                draws += series * np.sqrt(remainder)
            else:
                whole = fields.in_space(self.values, distance, np.eye(count, dtype=bool))
                draws += (series.reshape(-1, count) @ root(whole - R @ R.T).T).reshape(series.shape)
        return draws.swapaxes(0, 1)

    def _level_covariance(self, days: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the covariance of the means over `days` of some weighted sums of the state."""
        solver, S = self.solver, self.factor.S
        with_mean = np.column_stack([_with_mean(self.factor.rho[each], days, solver.days) for each in solver.index[0]])
        explained = self.factor.gram(np.tensordot(with_mean, S[solver.index.T] @ weights.T, 1))[1]
        shares = with_mean[days].mean(0).repeat([each.stop - each.start for each in solver.fields])
        return weights @ (S * shares) @ weights.T - explained

    def _level(
        self, days: np.ndarray, weights: np.ndarray, explained: list[np.ndarray], noise: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of the sites' levels at known coefficients, and (S, ·) the sds of their remainders.

        The last remainder is the `noise`.
        """
        (S, n), key = weights.shape, days.tobytes()
        sds = np.sqrt(np.column_stack([*self._remainders(explained), np.full(S, noise * self.noise)]))
        # As in `_state_variance`, a first call for a few sites does not prepare for more.
        if key not in self._levels and n > 2 * S:
            self._levels[key], variance = None, self._level_covariance(days, weights).diagonal()
        else:
            if (covariance := self._levels.get(key)) is None:
                covariance = self._levels[key] = self._level_covariance(days, np.eye(n))
            variance = (weights @ covariance * weights).sum(1)
        rhos = [*(self.factor.rho[elements.start] for elements in self.solver.fields), 0.0]
        variance = variance + sds**2 @ [_with_mean(rho, days, self.solver.days)[days].mean() for rho in rhos]
        return np.maximum(variance, 1e-12 * self.noise), sds

    def level_variance(self, sites: Sites, days: np.ndarray, noise: bool) -> np.ndarray:
        """Return the variance of the sites' mean errors over some days, at known coefficients."""
        return self._level(days, *self._project(sites), noise)[0]

    def common_draws(self, sites: Sites, n: int, noise: bool, rng: np.random.Generator) -> Pairs:
        """Return n pairs that are joint in time, with common random numbers at all sites.

        Each remainder, and the `noise`, is then one series for all sites, which they weight as they do the state.
        """
        (weights, explained), (state, beta) = self._project(sites), self.state_errors(sites.days, n, rng)
        variance, sds = self._level(sites.days, weights, explained, noise)
        columns = weights @ self.state[as_slice(sites.days)].mean(0).T + np.nan_to_num(sites.X.mean(0)) @ self.trend
        sd = np.sqrt(variance + (columns[:, 1:] ** 2).sum(1))
        rhos = [self.factor.rho[elements.start] for elements in self.solver.fields]
        each = (np.broadcast_to(_series(sites.days, rho, (n, 1), rng), (len(state), n, 1)) for rho in [*rhos, 0.0])
        pairs, levels = self._pairs(sites, beta, weights, state, sds, np.concatenate(list(each), 2))
        return pairs._replace(sd=sd, scores=levels / sd)

    def joint_draws(self, sites: Sites, n: int, noise: bool, rng: np.random.Generator) -> Pairs:
        """Return n pairs that are joint in space and time.

        Drawing the remainders would take most of the time. Their levels are drawn afresh, but their courses about
        those, which are independent of them, come from a pool with random signs. Each draw has the exact distribution.
        """
        (weights, explained), (D, S, _) = self._project(sites), sites.X.shape
        state, beta = self.state_errors(sites.days, n, rng)
        distance, same = self.distance(sites.positions, sites.positions), np.eye(S, dtype=bool)
        remainders = [(0.0, np.sqrt(noise * self.noise) * np.eye(S))] + [
            (float(fields.coefficient(self.values)), root(fields.in_space(self.values, distance, same) - R @ R.T))
            for fields, R in zip(self.sums, explained, strict=True)
            if not fields.shared
        ]
        pool = np.zeros((-(-n // int(np.clip(S / _SITES_A_SHARE, 1, _MOST_SHARING))), S, D), np.float32)
        levels, shapes = np.empty((n, S, len(remainders)), np.float32), np.empty((len(remainders), D), np.float32)
        for number, (rho, R) in enumerate(remainders):
            with_mean = _with_mean(rho, sites.days, self.solver.days)[sites.days]
            shapes[number] = with_mean / with_mean.mean()
            levels[..., number] = np.sqrt(with_mean.mean()) * rng.standard_normal((n, S)) @ R.T
            if rho != 1:
                series = _series(sites.days, rho, pool.shape[:2], rng).transpose(1, 2, 0).astype(np.float32, order="C")
                pool += single(R, np.sqrt(self.noise)) @ (series - series.mean(2, keepdims=True) * shapes[number])
        picks, signs = np.arange(n) % len(pool), rng.choice(np.array([-1, 1], np.float32), (n, 1, 1))
        given, _ = self._pairs(sites, beta, weights, state, np.empty((S, 0)), np.empty((D, n, 0)))

        def make(rows: slice) -> np.ndarray:
            errors = given.make(rows)
            errors += levels[rows] @ shapes
            errors += signs[rows] * pool[picks[rows]]
            return errors

        return given._replace(make=make)

    def _pairs(
        self,
        sites: Sites,
        beta: np.ndarray,
        weights: np.ndarray,
        state: np.ndarray,
        spread: np.ndarray,
        series: np.ndarray,
    ) -> tuple[Pairs, np.ndarray]:
        """Return the errors X·`beta` + `weights`·`state` + `spread`·`series`, and their levels.

        The state and the series are (D, pair, element). A missing covariate shows in the mean alone.
        """
        # What never changes is added once, and stays out of the large product.
        lasting, steady = self.factor.rho == 1, (sites.X[0] == sites.X).all(0).all(0)
        offsets = state[0][:, lasting] @ weights[:, lasting].T + beta[:, steady] @ sites.X[0][:, steady].T
        moving, X = np.flatnonzero(~lasting), np.nan_to_num(sites.X[..., ~steady], copy=False)
        weights_now, paths = weights[:, moving], state[..., as_slice(moving)]
        # A basis pays for the many close cells of a tile, which are those that share their series.
        if len(weights) > len(moving) > 0 and series.size:
            basis = self._basis(weights_now)
            weights_now = weights_now @ basis
            paths = (paths.reshape(-1, len(basis)) @ basis).reshape(*paths.shape[:2], -1)
        loadings = np.hstack([single(weights_now), single(spread, np.sqrt(self.noise))])
        paths = np.concatenate([paths, series], 2, dtype=np.float32)
        varying = np.ascontiguousarray(X.T, np.float32).reshape(-1, len(X) * len(weights))

        def make(rows: slice) -> np.ndarray:
            errors = loadings @ paths[:, rows].transpose(1, 2, 0)
            if len(varying):
                errors += np.dot(beta[rows][:, ~steady].astype(np.float32), varying).reshape(errors.shape)
            return errors

        levels = offsets + paths.mean(0, float) @ loadings.T + beta[:, ~steady] @ X.mean(0).T
        return Pairs(self._mean(sites, weights).T, make, offsets), levels


def _quadratic(rows: Sequence[np.ndarray] | np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return w′Pw as (day, site). Row i of P is (day, ·), and leaves out any zeros that it starts with."""
    # Sums in single precision are kept short, and gathered in double.
    total = np.zeros((len(rows[0]), w.shape[1]))

    def add(some: slice) -> None:
        own, part = np.ascontiguousarray(w[:, some]), total[:, some]
        for i in np.flatnonzero(own.any(1)).tolist():
            part += rows[i] @ (own[i] * own[-rows[i].shape[1] :])

    spare_map(add, pieces(w.shape[1], _CACHED_CELLS / len(total)))
    return total


def _with_mean(rho: float, days: np.ndarray, T: int) -> np.ndarray:
    """Return the covariance of each of T steps with the mean over `days`, for an AR(1) series of variance 1."""
    return np.convolve(rho ** np.abs(np.arange(1 - T, T)), np.bincount(days, minlength=T) / len(days), "valid")


def _series(days: np.ndarray, coefficient: float, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Draw AR(1) series of variance 1 on increasing `days`; a series that never changes is returned once."""
    if coefficient == 1:
        return white_noise(rng, (1, *shape))
    return autoregress(white_noise(rng, (len(days), *shape)), coefficient, np.diff(days))
