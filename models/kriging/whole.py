"""The predictive mean of a sum of fields given every station of a large network, by conjugate gradients.

Near stations screen far ones from a day's local weather, but not from the trend or from what lasts all year. So a
neighbourhood's error in the mean does not average away over a period, least of all on a mountain. The mean needs only
one solve with Σ, and a product with Σ is one matrix product for each field.
"""

import numpy as np
from scipy import fft, linalg
from scipy.sparse.linalg import LinearOperator, cg

from airkrige.base.threads import remembers_last, spare_map
from airkrige.models.covariance.field import field_sums, lagged
from airkrige.models.covariance.parameters import NOISE
from airkrige.models.covariance.terms import Covariance, Values
from airkrige.models.kriging.conditional import Sites
from airkrige.models.ops.arrays import correlated, pieces, single
from airkrige.models.ops.cosine import Cosines

# The solve ends when its root mean square residual is this share of a reading's sd given all the others.
_TOLERANCE = 2e-3
_MOST_ITERATIONS = 2000
_BANDS = 6


class WholeMean:
    """The mean given the `observed` (T, d) cells of stations at `positions`, with the coefficients integrated out.

    `B` and `prior` are those of a `Conditional`. If the solve has not `converged`, the mean must not be used.
    """

    def __init__(
        self,
        covariance: Covariance,
        positions: np.ndarray,
        observed: np.ndarray,
        values: Values,
        B: np.ndarray,
        prior: np.ndarray,
    ) -> None:
        self._covariance, self._positions, self._values = covariance, positions, values
        self._sums, noise = field_sums(covariance), float(values[NOISE.name])
        self._rhos = [float(fields.coefficient(values)) for fields in self._sums]
        matrices = [single(S, noise) for S in self._in_space(positions, np.eye(len(positions), dtype=bool))]
        X = B[..., 1:].reshape(observed.size, -1)

        def times_covariance(weights: np.ndarray) -> np.ndarray:
            table = weights.reshape(observed.shape).astype(np.float32)
            fields = spare_map(lambda rho, S: correlated(table, rho) @ S, self._rhos, matrices)
            return (observed * sum(fields)).ravel() + noise * weights + X @ (weights @ X)

        rough = _Preconditioner(matrices, self._rhos, noise, observed, X)
        A, M = (LinearOperator((len(X),) * 2, each, dtype=float) for each in (times_covariance, rough.solve))
        allowed = _TOLERANCE * np.sqrt(observed.sum() / rough.precision)
        weights, failed = cg(A, B[..., 0].ravel(), M=M, rtol=0, atol=allowed, maxiter=_MOST_ITERATIONS)
        self.converged = not failed
        self._beta = prior[0] + prior[1] * (weights @ X)
        self._pulls = [correlated(weights.reshape(observed.shape), rho) for rho in self._rhos]

    @staticmethod
    def memory(stations: int) -> float:
        """Estimate the bytes that the solve takes. Little of that is kept."""
        return (4.0 * _BANDS + 60) * stations**2

    def _in_space(self, places: np.ndarray, same: np.ndarray) -> list[np.ndarray]:
        distance = self._covariance.distance(self._values, places, self._positions)
        return [fields.in_space(self._values, distance, same) for fields in self._sums]

    @remembers_last
    def at(self, members: np.ndarray, sites: Sites) -> np.ndarray:
        """Return the mean (D, S) at sites that are located among these `members` of the stations."""
        mean, stations = sites.X @ self._beta, len(self._positions)
        pulls = [each[sites.days] if len(each) > 1 else each for each in self._pulls]
        for some in pieces(len(sites.positions), 2**19 / stations):
            same = np.zeros((len(sites.positions[some]), stations), bool)
            same[:, members] = sites.same[some]
            for each, cross in zip(pulls, self._in_space(sites.positions[some], same), strict=True):
                mean[:, some] += each @ cross.T
        mean.flags.writeable = False
        return mean


class _Preconditioner:
    """A rough solve with Σ + XX′, which gives each band of cosines one covariance.

    That needs a full table. A gap gets its station's mean plus its neighbours' departures from theirs, since zeros
    there would take up to 25 times the iterations. `precision` is that of a typical reading given all the others.
    """

    def __init__(
        self, matrices: list[np.ndarray], rhos: list[float], noise: float, observed: np.ndarray, X: np.ndarray
    ) -> None:
        (T, d), self._observed, self._X = observed.shape, observed.astype(np.float32), X
        cosines = Cosines(T, _BANDS)
        self._bands, self._inverses = cosines.bands, list[np.ndarray]()
        for spectrum in cosines.weights @ lagged(np.array(rhos), np.arange(T)[:, None]):
            band = np.zeros((d, d))
            for share, S in zip(spectrum, matrices, strict=True):
                band += share * S
            # The matrices were rounded to single precision, which could outweigh a very small noise.
            band[np.diag_indices(d)] += noise + 1e-5 * band[0, 0]
            self._inverses.append(single(linalg.inv(band, check_finite=False), 1e-4 / band[0, 0]))
        self.precision = float(np.diff(cosines.edges) @ [each.trace() for each in self._inverses] / (T * d))
        self._nearness = np.abs(self._inverses[-1]) / self._inverses[-1].diagonal() + np.float32(1e-9)
        self._gap_shares = (1 - self._observed) / np.maximum(self._observed @ self._nearness, 1e-9)
        self._step_shares = self._observed / np.maximum(self._observed.sum(0), 1)
        pulled = np.array([self._without_trend(column) for column in X.T]).reshape(X.shape[::-1])
        self._gain = np.linalg.solve(np.eye(len(pulled)) + pulled @ X, pulled)

    def solve(self, column: np.ndarray) -> np.ndarray:
        solved = self._without_trend(column)
        return solved - (solved @ self._X) @ self._gain

    def _without_trend(self, column: np.ndarray) -> np.ndarray:
        """Fill the gaps, solve, and apply the transpose of the filling, which keeps the whole symmetric."""
        table = column.reshape(self._observed.shape).astype(np.float32)
        means = (self._step_shares * table).sum(0)
        table -= self._observed * means
        rotated = fft.dct(means + table + self._gap_shares * (table @ self._nearness), norm="ortho", axis=0)
        solved = np.vstack(spare_map(lambda band, inverse: rotated[band] @ inverse, self._bands, self._inverses))
        solved = fft.idct(solved, norm="ortho", axis=0)
        back = self._observed * (solved + (self._gap_shares * solved) @ self._nearness.T)
        return (back + self._step_shares * (solved - back).sum(0)).ravel().astype(float)
