"""What the solvers for a general stationary covariance offer beyond the likelihood."""

from abc import abstractmethod

import numpy as np

from airkrige.models.ops.solver import Factor


class StationaryFactor(Factor):
    """A factor of the Σ defined by K (T, d, d), the symmetric covariance at each lag, noise included."""

    @abstractmethod
    def station_precision(self, station: int) -> np.ndarray:
        """Return the (T, T) block of Σ⁻¹ for one station, with zeros at its gaps."""

    @abstractmethod
    def explained(self, cross: np.ndarray, days: np.ndarray, joint: bool) -> np.ndarray:
        """Return c′Σ⁻¹c, the covariance at new sites that the readings account for.

        `cross` (sites, T, d) is each site's covariance with the stations at each lag. The result is
        (sites, days, days) if `joint`, and otherwise its diagonals.
        """


def shifted(cross: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Return the covariances of sites on `days` with every cell of the table, as (T, d, sites, days)."""
    lags = np.abs(np.arange(cross.shape[1])[:, None] - days)
    return np.ascontiguousarray(cross[:, lags].transpose(1, 3, 0, 2))
