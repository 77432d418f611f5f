"""Splitting a network's stations into folds for cross-validation."""

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.coordinates.geometry import positions


def station_folds(network: xr.Dataset, k: int, *, spatial: bool = False, seed: int | None = 0) -> list[list[str]]:
    """Put each station in one of `k` folds, whose sizes differ by at most one.

    Random folds test prediction among stations. With `spatial`, each fold is a compact block, which tests prediction
    into an area that has none; the blocks follow from the coordinates alone, whatever the seed.
    """
    names = [str(name) for name in network["station"].values]
    if len(names) < 2:
        raise InputError(f"Cross-validation needs at least 2 stations, and there are {len(names)}. Add stations.")
    if isinstance(k, bool) or not isinstance(k, int | np.integer) or not 2 <= k <= len(names):
        raise InputError(
            f"{len(names)} stations cannot make {k!r} folds. Choose a whole number from 2 to {len(names)}."
        )
    if spatial:
        folds = _blocks(positions(network), np.arange(len(names)), k)
    else:
        folds = np.array_split(np.random.default_rng(seed).permutation(len(names)), k)
    return [[names[i] for i in sorted(fold)] for fold in folds]


def _blocks(points: np.ndarray, members: np.ndarray, k: int) -> list[np.ndarray]:
    """Cut the members in two, along whichever direction leaves the tightest halves, until there are k blocks."""
    if k == 1:
        return [members]
    size, extra = divmod(len(members), k)
    count = size * (k // 2) + min(extra, k // 2)
    angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    orders = members[np.argsort(np.c_[np.cos(angles), np.sin(angles)] @ points[members].T, axis=1, kind="stable")]
    scatter = sum(points[half].var(axis=1).sum(axis=1) * half.shape[1] for half in np.hsplit(orders, [count]))
    order = orders[np.argmin(scatter)]
    return _blocks(points, order[:count], k // 2) + _blocks(points, order[count:], k - k // 2)
