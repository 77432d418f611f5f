"""Draws at a sample of each zone's cells, which are joint over all the zones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from airkrige.applications.maps import chunks
from airkrige.applications.maps.figures import Plan, drawn_statistics, verdicts
from airkrige.base.machine import require_memory
from airkrige.data.grids.grid import Grid
from airkrige.inference.prediction.predictor import Predictor
from airkrige.models.kriging.conditional import Joint

# Zones are drawn in one call if they have up to so many cells in all. Otherwise small neighbours are, up to so many.
_ALL_TOGETHER, _TOGETHER = 600, 128
# A covariance that is not separable is drawn jointly only up to this many cells times steps.
_MOST_DENSE = 600
# The shares of the total's own mean that `_reorder` tries.
_PULLS = (0, 0.1, 0.2, 0.35, 0.5, 0.75, 1, 1.5, 2, 4)
_SAMPLED = (
    "The intervals of a large zone come from a sample of {:,} cells, which widens them a little; see `zone_cells`."
)
_COMMON = (
    "This covariance cannot be drawn jointly over so many cells and steps, so a zone's cells share common random "
    "numbers, which makes its intervals too wide. A sum of fields, such as D or E, can be."
)


class Zone:
    """A weighted set of cells, and a sample of at most `most_cells` of them at which to draw.

    `shares` are the weights, such as km² or people, over their `total`. `sample` indexes `cells`.
    """

    def __init__(self, cells: np.ndarray, weights: np.ndarray, most_cells: int, rng: np.random.Generator) -> None:
        self.cells, self.total, self.shares = cells, weights.sum(), weights / weights.sum()
        self.sample, self.sample_shares = sample_cells(self.shares, most_cells, rng)

    @property
    def sampled_cells(self) -> np.ndarray:
        """The sample's flat indices in the grid."""
        return self.cells[self.sample]

    @property
    def is_sampled(self) -> bool:
        """Whether the sample leaves out any cell."""
        return len(self.sample) < len(self.cells)

    def share_errors(self) -> np.ndarray:
        """Return each cell's share less its share in the sample.

        Summing the cells' expectations with these weights gives the zone's mean less the sample's. Draws are
        corrected by that, so the zone's mean is exact and only the interval's width comes from the sample.
        """
        return self.shares - np.bincount(self.sample, self.sample_shares, len(self.cells))

    def mean(self, expected: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Return the zone's mean of what is `expected` in all cells, and then its draws from those of the sample."""
        own = expected[..., None, self.cells]
        return np.concatenate([own @ self.shares, drawn @ self.sample_shares + own @ self.share_errors()], -1)


def sample_cells(share: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return at most `count` cells, and weights for them whose expectation is `share`.

    The sample is stratified: it is spread over the rows, and any cell with a share of 2 / `count` or more is in it.
    """
    if len(share) <= count:
        return np.arange(len(share)), share
    # A random point in each stratum, since evenly spaced ones could all fall in a few columns of the grid.
    points = (np.arange(count) + rng.random(count)) / count
    chosen, hits = np.unique(np.searchsorted(share.cumsum()[:-1], points, side="right"), return_counts=True)
    return chosen, hits / count


def require_draws(cells: int, steps: int, draws: int, option: str = "draws") -> None:
    """Refuse more joint draws than fit in memory."""
    job = f"Drawing {cells:,} cells of a zone together, {draws:,} times,"
    require_memory(40.0 * cells * steps * draws, job, f"Lower `zone_cells` or `{option}`.")


def joint_draws(
    grid: Grid, zones: dict[int, Zone], plan: Plan, runner: chunks.Runner
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each zone's row, and what `_draw_cells` returns for its sample. A draw is one over all the zones."""
    if not zones:
        return
    steps, separable = len(grid.times), runner.is_separable
    dense = not separable and max(len(zone.sample) for zone in zones.values()) * steps <= _MOST_DENSE
    joint: Joint = "both" if separable or dense else "common"
    groups = _groups(grid, zones, *([_MOST_DENSE // steps] * 2 if dense else (_ALL_TOGETHER, _TOGETHER)))
    require_draws(max(len(group) for group, _ in groups), steps, plan.draws)
    notes = [_SAMPLED.format(plan.zone_cells)] * any(zone.is_sampled for zone in zones.values())
    runner.grid.notes += [note for note in notes + [_COMMON] * (joint == "common") if note not in runner.grid.notes]
    runner.bar.stage("drawing zones", len(groups), time_left=True)
    drawn = list[np.ndarray]()
    # The total takes longest, and the first task has every thread.
    for each in runner.run(_draw_cells, ((grid.sites(group), plan, joint) for group, _ in groups[::-1])):
        drawn.insert(0, each)
        runner.bar.advance()
    if len(groups) > 1:
        _reorder(grid, zones, groups, drawn)
    for (group, rows), each in zip(groups, drawn, strict=True):
        yield from ((row, each[..., np.searchsorted(group, zones[row].sampled_cells)].astype(float)) for row in rows)


def _groups(grid: Grid, zones: dict[int, Zone], in_all: int, size: int) -> list[tuple[np.ndarray, list[int]]]:
    """Return sets of cells to draw together, each with the rows of its zones. The total is in the last."""
    if (
        len(every := np.unique(np.concatenate([zone.sampled_cells for zone in zones.values()]))) <= in_all
        or len(zones) == 1
    ):
        return [(every, list(zones))]
    groups: list[tuple[np.ndarray, list[int]]] = []
    *rows, total = zones
    middles = np.array([[axis.flat[zones[row].cells].mean() for axis in (grid.x, grid.y)] for row in rows])
    # A k-d tree's leaves come in an order that keeps neighbours together.
    for row in np.array(rows)[KDTree(middles, leafsize=1).indices]:
        cells = zones[row].sampled_cells
        if groups and len(joined := np.union1d(groups[-1][0], cells)) <= size:
            groups[-1] = joined, [*groups[-1][1], row]
        else:
            groups.append((cells, [row]))
    return [*groups, (zones[total].sampled_cells, [total])]


def _reorder(
    grid: Grid, zones: dict[int, Zone], groups: list[tuple[np.ndarray, list[int]]], drawn: list[np.ndarray]
) -> None:
    """Order each group's draws, in place, so that it rises and falls with the others as the total's cells do.

    Drawing all cells at once would cost the cube of their number. So a group's means take the ranks of those of the
    total's nearest cells. Those are few, which weakens the ties between groups, so as much of the total's own mean is
    added as gives the groups' sum the total's variance.
    """
    places = [np.column_stack([grid.x.flat[cells], grid.y.flat[cells]]) for cells, _ in groups]
    tree, weights = KDTree(places[-1]), []
    for cells, rows in groups:
        parts = [
            (np.searchsorted(cells, zones[row].sampled_cells), zones[row].total * zones[row].sample_shares)
            for row in rows
        ]
        weights.append(np.sum([np.bincount(at, amounts, len(cells)) for at, amounts in parts], 0))
    nearest = [
        np.bincount(tree.query(own)[1], each / each.sum(), tree.n) for own, each in zip(places, weights, strict=True)
    ]
    for period, (template, _) in enumerate(drawn[-1]):
        *local, whole = np.array(nearest) @ template.T
        sums = np.array([each[period, 0] @ own for each, own in zip(drawn[:-1], weights, strict=False)])
        ranks = [(np.array(local) + pull * whole).argsort().argsort() for pull in _PULLS]
        spreads = [np.take_along_axis(np.sort(sums), each, 1).sum(0).std() for each in ranks]
        best = ranks[np.abs(spreads - whole.std() * sum(map(np.sum, weights[:-1]))).argmin()]
        for each, own, rank in zip(drawn, sums, best, strict=False):
            each[period] = each[period][:, own.argsort()[rank]]


def _draw_cells(engine: Predictor, cores: int | None, sites: Any, plan: Plan, joint: Joint) -> np.ndarray:
    """Return each cell's mean, and whether it breaks the limit, as (period, 2, draw, cell)."""
    found = []
    for each in drawn_statistics(engine, cores, sites, plan, joint):
        means, broken = each["period_mean"], verdicts(each, plan)
        found.append([means, broken.get("prob_break", broken.get("prob_mean_above", np.zeros(means.shape)))])
    return np.array(found, np.float32)
