"""The predictive mean of a sum of fields given every station of a large network, by conjugate gradients.

Near stations screen far ones from a day's local weather, but not from the trend or from what lasts all year. So a
neighbourhood's error in the mean does not average away over a period, least of all on a mountain. The mean needs only
one solve with Σ, and a product with Σ is one matrix product for each field.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, linalg
from scipy.sparse.linalg import LinearOperator, cg

from airkrige.base.threads import spare_map
from airkrige.models.covariance.field import field_sums, lagged
from airkrige.models.covariance.parameters import NOISE
from airkrige.models.covariance.terms import Covariance, Values
from airkrige.models.kriging.conditional import Sites
from airkrige.models.ops.arrays import correlated, pieces, single
from airkrige.models.ops.cosine import Cosines

# The solve ends when its root mean square residual is this share of a reading's prior sd.
TOLERANCE = 1e-3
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
        matrices = [single(S) for S in self._in_space(positions, np.eye(len(positions), dtype=bool))]
        X = B[..., 1:].reshape(observed.size, -1)

        def times_covariance(weights: np.ndarray) -> np.ndarray:
            table = weights.reshape(observed.shape).astype(np.float32)
            fields = spare_map(lambda rho, S: correlated(table, rho) @ S, self._rhos, matrices)
            return (observed * sum(fields)).ravel() + noise * weights + X @ (weights @ X)

        rough_solve = _preconditioner(matrices, self._rhos, noise, observed, X)
        A, M = (LinearOperator((len(X),) * 2, each, dtype=float) for each in (times_covariance, rough_solve))
        allowed = TOLERANCE * np.sqrt((covariance.variance(values) + noise) * observed.sum())
        weights, failed = cg(A, B[..., 0].ravel(), M=M, rtol=0, atol=allowed, maxiter=_MOST_ITERATIONS)
        self.converged = not failed
        self._beta = prior[0] + prior[1] * (weights @ X)
        self._pulls = [correlated(weights.reshape(observed.shape), rho) for rho in self._rhos]

    @staticmethod
    def memory(stations: int) -> float:
        """Estimate the bytes that the solve takes. Little of that is kept."""
        return (4.0 * _BANDS + 56) * stations**2

    def _in_space(self, places: np.ndarray, same: np.ndarray) -> list[np.ndarray]:
        distance = self._covariance.distance(self._values, places, self._positions)
        return [fields.in_space(self._values, distance, same) for fields in self._sums]

    def at(self, members: np.ndarray, sites: Sites) -> np.ndarray:
        """Return the mean (D, S) at sites that are located among these `members` of the stations."""
        mean, stations = sites.X @ self._beta, len(self._positions)
        pulls = [each[sites.days] if len(each) > 1 else each for each in self._pulls]
        for some in pieces(len(sites.positions), 2**19 / stations):
            same = np.zeros((len(sites.positions[some]), stations), bool)
            same[:, members] = sites.same[some]
            for each, cross in zip(pulls, self._in_space(sites.positions[some], same), strict=True):
                mean[:, some] += each @ cross.T
        return mean


def _preconditioner(
    matrices: list[np.ndarray], rhos: list[float], noise: float, observed: np.ndarray, X: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a rough solve with Σ + XX′. It ignores the gaps, and gives each band of cosines one covariance."""
    (T, d), inverses = observed.shape, []
    cosines = Cosines(T, _BANDS)
    for spectrum in cosines.weights @ lagged(np.array(rhos), np.arange(T)[:, None]):
        band = np.zeros((d, d))
        for share, S in zip(spectrum, matrices, strict=True):
            band += share * S
        # The matrices were rounded to single precision, which could outweigh a very small noise.
        band[np.diag_indices(d)] += noise + 1e-5 * band[0, 0]
        inverses.append(linalg.inv(band, overwrite_a=True, check_finite=False).astype(np.float32))

    def without_trend(column: np.ndarray) -> np.ndarray:
        rotated = fft.dct(column.reshape(T, d).astype(np.float32), norm="ortho", axis=0)
        solved = np.vstack(spare_map(lambda band, inverse: rotated[band] @ inverse, cosines.bands, inverses))
        return (observed * fft.idct(solved, norm="ortho", axis=0)).ravel().astype(float)

    pulled = np.array([without_trend(column) for column in X.T]).reshape(X.shape[::-1])
    gain = np.linalg.solve(np.eye(len(pulled)) + pulled @ X, pulled)
    return lambda column: (solved := without_trend(column)) - (solved @ X) @ gain
