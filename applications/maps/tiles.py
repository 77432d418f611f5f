"""Cutting a grid into tiles, each of which is predicted from one neighbourhood of stations.

Two neighbourhoods disagree a little, which on flat land is more than one cell differs from the next. So each also
predicts a few cells beyond its own, and there the figures pass gradually from one to the other.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from airkrige.data.coordinates.geometry import positions
from airkrige.data.grids.grid import Grid
from airkrige.inference.prediction.kriging import ANCHORS
from airkrige.inference.prediction.predictor import Predictor

# A neighbourhood reaches this many cells beyond its own, but never farther than stations lie apart.
_OVERLAP = 5


class Tile(NamedTuple):
    """The active `cells` that one `neighbourhood` predicts in a block of `rows` and `columns`, as rising flat indices.

    `anchors` are the x and y of the neighbourhood's nearest own cells. `shares` are its weights in the cells, against
    those of the earlier tiles that have them.
    """

    neighbourhood: int
    rows: slice
    columns: slice
    cells: np.ndarray
    anchors: np.ndarray
    shares: np.ndarray

    def sites(self, grid: Grid) -> xr.Dataset:
        """Return the cells as sites."""
        return grid.sites(self.cells).assign_coords({ANCHORS: (("station", "axis"), self.anchors)})

    def put(self, figure: Any, values: np.ndarray) -> None:
        """Blend (layer, cell) values into a figure on (layer, y, x), which is an array or a variable of a file."""
        rows, columns = np.divmod(self.cells, figure.shape[2])
        at, block = (
            (slice(None), rows - self.rows.start, columns - self.columns.start),
            figure[:, self.rows, self.columns],
        )
        if values.dtype != bool and (self.shares < 1).any():
            with np.errstate(invalid="ignore"):
                values = np.where(self.shares < 1, (1 - self.shares) * block[at] + self.shares * values, values)
        with np.errstate(over="ignore"):  # A wildly extrapolated cell is flagged, and may be inf.
            block[at] = values
        figure[:, self.rows, self.columns] = block


def cut_tiles(grid: Grid, engine: Predictor, shape: tuple[int, int], overlap: bool) -> list[Tile]:
    """Return tiles of at most this `shape`, by neighbourhood from the largest. Without `overlap`, none share a cell."""
    cells = np.flatnonzero(grid.active)
    places = np.column_stack([grid.x.flat[cells], grid.y.flat[cells]])
    labels = engine.neighbourhoods_of(places)
    reach = min(_OVERLAP * grid.cell_km, _spacing(grid.network)) if overlap and np.ptp(labels) else 0.0
    tiles, total = [], np.zeros(len(cells))
    numbers, counts = np.unique(labels, return_counts=True)
    for number in numbers[np.argsort(-counts, kind="stable")].tolist():
        which, weights, anchors = _within_reach(places, labels == number, reach, grid.cell_km if reach else 0.0)
        total[which] += weights
        shares, blocks = weights / total[which], np.array(np.divmod(cells[which], grid.axes.shape[1])).T // shape
        order = np.lexsort(blocks.T[::-1])
        for part in np.split(order, np.flatnonzero(np.diff(blocks[order], axis=0).any(1)) + 1):
            rows, columns = (slice(n * size, (n + 1) * size) for n, size in zip(blocks[part[0]], shape, strict=True))
            tiles.append(Tile(number, rows, columns, cells[which[part]], anchors[part], shares[part]))
    return tiles


def _spacing(network: xr.Dataset) -> float:
    """Return the median km from a station to its second nearest."""
    stations = positions(network)
    return float(np.median(KDTree(stations).query(stations, [3])[0]))


def _within_reach(places: np.ndarray, own: np.ndarray, reach: float, side: float) -> tuple[np.ndarray, ...]:
    """Return the cells within `reach` of the `own` ones, their weights, and the places of their nearest own cells."""
    weights, anchors = own.astype(float), places.copy()
    if reach:
        # The border lies half a cell's `side` beyond the last own cell.
        inner, bound = places[own], reach + side / 2
        near = np.flatnonzero(~own & ((places > inner.min(0) - bound) & (places < inner.max(0) + bound)).all(1))
        km, nearest = KDTree(inner).query(places[near], distance_upper_bound=bound)
        found = np.isfinite(km)
        weights[near[found]] = np.minimum((bound - km[found]) / reach, 1) ** 2
        anchors[near[found]] = inner[nearest[found]]
    which = np.flatnonzero(weights)
    return which, weights[which], anchors[which]
