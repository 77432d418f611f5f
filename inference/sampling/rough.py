"""The target with the rough likelihood in place of the exact one, and the search for its mode."""

import numpy as np

from airkrige.base.threads import Mapper
from airkrige.inference.sampling.mode import Laplace, climb, curvature, not_finite
from airkrige.inference.sampling.target import Target
from airkrige.models.rough import COARSE, Rough, rough_seconds

# The gaps are filled again until that moves the mode by less than this many standard deviations.
_SETTLED = 1.5


class RoughTarget(Target):
    """It shares the graphs of `exact`. The gaps hold one conditional draw, made at the point last given to `fill`."""

    has_gradient = False

    def __init__(self, exact: Target, seed: int) -> None:
        vars(self).update(vars(exact))
        self._seed, self.filled = seed, exact.columns
        self.use_bands(COARSE)

    def use_bands(self, bands: int) -> None:
        self.bands, self.rough = bands, Rough(self.structure, bands)
        self.seconds = rough_seconds(self.structure, bands, self.columns.shape[2])

    def fill(self, point: np.ndarray) -> None:
        offset = np.nan_to_num(self._offsets(point[None])[0][0]) if self._offsets else 0.0
        residual = self.filled.copy()
        residual[..., 0] -= offset
        try:
            with np.errstate(all="ignore"):
                self.filled = self.rough.fill(self.values_at(point), residual, self._seed)
        except np.linalg.LinAlgError:
            raise not_finite(self, point) from None
        self.filled[..., 0] += offset
        self._rotated = self.rough.cosines.rotate(self.filled)

    def _gram(self, values: dict[str, float], offset: np.ndarray) -> tuple[float, np.ndarray]:
        rotated = self._rotated
        if self._offsets:
            rotated = rotated.copy()
            rotated[..., 0] -= self.rough.cosines.rotate(np.nan_to_num(offset))
        return self.rough.gram(values, rotated)

    def find_mode(self, start: np.ndarray, mapper: Mapper, near: Laplace | None = None, fills: int = 10) -> Laplace:
        """Alternate between filling the gaps and climbing, which is stochastic EM with one draw."""
        self.fill(start)
        point = climb(self, start, mapper, near, 12 if near else 30)
        for turn in range(fills):
            self.fill(point)
            if turn % 3 == 0:
                near = curvature(self, point, mapper)
            assert near is not None
            before, point = point, climb(self, point, mapper, near, 12)
            if (point - before) @ np.linalg.solve(near.covariance, point - before) < _SETTLED**2:
                break
        return Laplace(point, near.covariance)  # type: ignore[union-attr]
