"""Figures over zones: exact expectations from all their cells, and intervals from joint draws at a sample of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from airkrige.applications.maps import chunks
from airkrige.applications.maps.figures import Plan, drawn_statistics, enclose, interval, verdicts
from airkrige.base.errors import InputError
from airkrige.base.machine import require_memory
from airkrige.base.names import counted, listing
from airkrige.data.grids.grid import Grid
from airkrige.inference.prediction.predictor import Predictor
from airkrige.models.kriging.conditional import Joint

# A last zone of this name is all the others together, so the notes do not count it.
TOTAL = "Total"
# Small neighbouring zones are drawn in one call, up to this many cells, so that a shared cell is drawn only once.
_TOGETHER = 128
# A covariance that is not separable is drawn jointly only up to this many cells times steps.
_MOST_DENSE = 600
# By area and by people: the names of the mean and of the amount that breaks the limit.
_NAMES = (("period_mean", "share_breaking"), ("population_mean", "people_above"))


class Zone:
    """A weighted set of cells, and a sample of at most `most_cells` of them at which to draw.

    `weights` is (weighting, cell), such as the km² and the people in each of the `cells`. `shares` are the weights
    scaled to sum to one. `sample` indexes `cells`, and `sample_shares` are its own shares.
    """

    def __init__(self, cells: np.ndarray, weights: np.ndarray, most_cells: int, rng: np.random.Generator) -> None:
        self.cells, self.weights, self.shares = cells, weights, _normalised(weights)
        # One sample serves every weighting, and is reweighted for each.
        mean_share = np.nanmean(self.shares, 0)
        self.sample, weight = sample_cells(mean_share, most_cells, rng)
        self.sample_shares = _normalised(weight * self.shares[:, self.sample] / mean_share[self.sample])

    @property
    def sampled_cells(self) -> np.ndarray:
        """The sample's flat indices in the grid."""
        return self.cells[self.sample]

    @property
    def is_sampled(self) -> bool:
        """Whether the sample leaves out any cell."""
        return len(self.sample) < len(self.cells)

    def share_errors(self, weighting: int) -> np.ndarray:
        """Return each cell's share less its share in the sample.

        Summing the cells' expectations with these weights gives the zone's mean less the sample's. Draws are
        corrected by that, so the zone's mean is exact and only the interval's width comes from the sample.
        """
        return self.shares[weighting] - np.bincount(self.sample, self.sample_shares[weighting], len(self.cells))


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


def check_population(grid: Grid) -> None:
    """Refuse a population that misses this map, and note where it does not reach."""
    if (raster := grid.population) is None:
        return
    if (outside := grid.active & ~raster.covers(grid.x, grid.y)).any():
        where = f"it spans {raster.extent()}, and the map {grid.extent()}."
        if outside.sum() == grid.active.sum():
            raise InputError(f"{raster.label} does not cover the map: {where} Give a file of the map's region.")
        grid.cautions.append(f"{raster.label} does not cover {outside.sum():,} cells, so nobody counts there: {where}")


def count_people(grid: Grid, area: shapely.Geometry, cells: np.ndarray) -> np.ndarray:
    """Return the people of an area in each of the cells that it touches."""
    assert grid.population is not None
    return grid.population.count(area, np.column_stack([grid.x.flat[cells], grid.y.flat[cells]]), grid.cell_km)


def cell_amounts(grid: Grid, area: shapely.Geometry | None) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the cells that an area touches, by default the whole grid, with its `km2` and any `people` in each."""
    footprint = grid.axes.footprint(grid.network)
    own = footprint if area is None else area.intersection(footprint)
    size = (grid.shares(own) * grid.axes.areas()).ravel()
    cells = np.flatnonzero(size > 1e-9 * size.max())
    amounts = {"km2": size[cells] * own.area / (size.sum() or 1)}
    if grid.population is not None:
        amounts["people"] = count_people(grid, own, cells) if grid.active.flat[cells].any() else np.zeros(len(cells))
    return cells, amounts


def people_in_cells(grid: Grid) -> np.ndarray:
    """Return the people in each cell, as (y, x)."""
    if grid.population is not None and grid.population.axes is grid.axes:
        return grid.population.variable.transpose(..., "y", "x").to_numpy().reshape(grid.axes.shape).astype(float)
    return count_people(grid, grid.axes.footprint(grid.network), np.arange(grid.x.size)).reshape(grid.axes.shape)


class Zones:
    """The zones of a grid. Their population is read at once, so that a fault in it shows before any prediction.

    `_parts` has each zone's cells and their weights. `_totals` (weighting, zone) includes what lies off the map.
    """

    def __init__(self, grid: Grid, plan: Plan) -> None:
        self.grid, self.plan = grid, plan
        footprint = grid.axes.footprint(grid.network)
        self._parts: list[tuple[np.ndarray, np.ndarray]] = []
        self._totals = np.zeros((1 + (grid.population is not None), len(grid.zones)))
        for row, zone in enumerate(grid.zones.values()):
            cells, amounts = cell_amounts(grid, zone)
            self._parts.append((cells, np.array(list(amounts.values()))))
            self._totals[0, row] = zone.area
            if grid.population is not None:
                mapped = grid.active.flat[cells].any()
                lost = count_people(grid, zone.difference(footprint), cells[:1]).sum() if mapped else np.nan
                self._totals[1, row] = amounts["people"].sum() + lost
        if not any(grid.active.flat[cells].any() for cells, _ in self._parts):
            raise grid.misses("No zone", shapely.union_all(list(grid.zones.values())))

    def figures(
        self, cells: dict[str, np.ndarray], flagged: np.ndarray, runner: chunks.Runner
    ) -> dict[str, np.ndarray]:
        """Return each figure as (period, zone) or as (zone), from those of the map's `cells` as (period, y, x)."""
        cells = {name: values.reshape(len(values), -1) for name, values in cells.items()}
        means, chances = cells["period_mean"], cells.get("prob_break", cells.get("prob_mean_above"))
        known, flagged = np.isfinite(means).all(0) | flagged.ravel(), flagged.ravel()
        # An extrapolated cell can be wrong by orders of magnitude, so it counts in no figure.
        zones = self._with_figures(known & ~flagged)
        found = self._expectations(zones, cells, chances) | self._coverage(known, flagged)
        steps = len(self.grid.times)
        small = max((len(zone.sample) for zone in zones.values()), default=0) * steps <= _MOST_DENSE
        separable = runner.is_separable
        joint: Joint = "both" if separable or small else "common"
        groups = _groups(self.grid, zones, _TOGETHER if separable or not small else _MOST_DENSE // steps)
        largest = max((len(group) for group, _ in groups), default=0)
        require_memory(
            40.0 * largest * steps * self.plan.draws,
            f"Drawing {largest:,} cells of a zone together",
            "Lower `zone_cells` or `draws`.",
        )
        runner.bar.stage("drawing zones", len(zones), time_left=True)
        tasks = ((self.grid.sites(group), self.plan, joint) for group, _ in groups)
        for (group, rows), drawn in zip(groups, runner.run(_draw_cells, tasks), strict=True):
            for row in rows:
                own = drawn[..., np.searchsorted(group, zones[row].sampled_cells)]
                for name, ends in _intervals(zones[row], own, means, chances):
                    found[f"{name}_lower"][:, row], found[f"{name}_upper"][:, row] = ends
            runner.bar.advance(len(rows))
        enclose(found)
        self._add_notes(found, zones, joint)
        return found

    def _with_figures(self, known: np.ndarray) -> dict[int, Zone]:
        """Return, by row, the zones that have any `known` cells, each cut down to those."""
        rng = np.random.default_rng(self.plan.seed)
        return {
            row: Zone(cells[kept], weights[:, kept], self.plan.zone_cells, rng)
            for row, (cells, weights) in enumerate(self._parts)
            if (kept := known[cells]).any()
        }

    def _expectations(
        self, zones: dict[int, Zone], cells: dict[str, np.ndarray], chances: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        count, periods = len(self._parts), len(self.plan.periods)
        found: dict[str, np.ndarray] = {}

        def column(name: str, values: np.ndarray, weighting: int, total: bool = False, ends: bool = False) -> None:
            found[name] = np.full((*values.shape[:-1], count), np.nan)
            for row, zone in zones.items():
                found[name][..., row] = values[..., zone.cells] @ (zone.weights if total else zone.shares)[weighting]
            if ends:
                found.update({name + end: np.full((periods, count), np.nan) for end in ("_lower", "_upper")})

        for weighting, (mean, breaking) in enumerate(_NAMES[: len(self._totals)]):
            if weighting:
                found["population"] = self._totals[1]
            column(mean, cells["period_mean"], weighting, ends=True)
            if chances is not None:
                column(breaking, chances, weighting, total=bool(weighting), ends=True)
            if "prob_break_daily" in cells and "prob_break_yearly" in cells:
                for part in ("daily", "yearly"):
                    column(f"{breaking}_{part}", cells[f"prob_break_{part}"], weighting, total=bool(weighting))
        if "days_above" in cells:
            column("days_above", cells["days_above"], 0)
        return found

    def _coverage(self, known: np.ndarray, flagged: np.ndarray) -> dict[str, np.ndarray]:
        """Return each zone's size, the share of it in `known` cells, and the share of that in `flagged` ones."""
        mapped, extrapolated = (
            np.column_stack([weights @ marked[cells] for cells, weights in self._parts]) for marked in (known, flagged)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            covered, doubtful = np.minimum(mapped / self._totals, 1).round(6), extrapolated / mapped
        found = {"area_km2": self._totals[0]} | dict(zip(("area_covered", "population_covered"), covered, strict=False))
        found["area_extrapolated"] = doubtful[0]
        found["cells"] = np.array([known[cells].sum() for cells, _ in self._parts], np.int32)
        return found | ({"population_extrapolated": doubtful[1]} if len(doubtful) > 1 else {})

    def _add_notes(self, found: dict[str, np.ndarray], zones: dict[int, Zone], joint: Joint) -> None:
        grid, names, covered = self.grid, np.array(list(self.grid.zones), object), found["area_covered"]
        for marked, text, cautious in (
            (found["cells"] == 0, "No figures for {}, which the map does not reach: {}.", True),
            ((found["cells"] > 0) & (covered < 0.99), "The map covers only part of {}; see area_covered: {}.", True),
            (found["area_extrapolated"] > 0, "Extrapolated cells are left out of the figures of {}: {}.", False),
            (found["area_extrapolated"] > 0.1, "Over a tenth of the area is extrapolated in {}: {}.", True),
            (found.get("population", covered + 1) == 0, "Nobody lives in {}, by the population given: {}.", False),
        ):
            if len(names) > 1 and names[-1] == TOTAL:
                marked[-1] = False
            if marked.any():
                remark = text.format(counted(int(marked.sum()), "zone"), listing(names[marked], 5))
                (grid.cautions if cautious else grid.notes).append(remark)
        if any(zone.is_sampled for zone in zones.values()):
            grid.notes.append(
                f"The intervals of a large zone come from a sample of {self.plan.zone_cells:,} cells, which widens "
                "them a little; see `zone_cells`."
            )
        if joint == "common":
            grid.notes.append(
                "This covariance cannot be drawn jointly over so many cells and steps, so a zone's cells share common "
                "random numbers, which makes its intervals too wide. A sum of fields, such as D or E, can be."
            )


def _normalised(weights: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return weights / weights.sum(1, keepdims=True)


def _groups(grid: Grid, zones: dict[int, Zone], size: int) -> list[tuple[np.ndarray, list[int]]]:
    """Return sets of cells to draw together, each with the rows of the zones that it serves."""
    groups: list[tuple[np.ndarray, list[int]]] = []
    middles = np.array([[axis.flat[zone.cells].mean() for axis in (grid.x, grid.y)] for zone in zones.values()])
    # A k-d tree's leaves come in an order that keeps neighbours together.
    for row in np.array(list(zones))[KDTree(middles, leafsize=1).indices] if zones else ():
        cells = zones[row].sampled_cells
        if groups and len(joined := np.union1d(groups[-1][0], cells)) <= size:
            groups[-1] = joined, [*groups[-1][1], row]
        else:
            groups.append((cells, [row]))
    return groups


def _draw_cells(engine: Predictor, cores: int | None, sites: Any, plan: Plan, joint: Joint) -> np.ndarray:
    """Return each cell's mean, and whether it breaks the limit, as (period, 2, draw, cell)."""
    found = []
    for each in drawn_statistics(engine, cores, sites, plan, joint):
        means, broken = each["period_mean"], verdicts(each, plan)
        found.append([means, broken.get("prob_break", broken.get("prob_mean_above", np.zeros(means.shape)))])
    return np.array(found, float)


def _intervals(
    zone: Zone, drawn: np.ndarray, means: np.ndarray, chances: np.ndarray | None
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the ends, as (2, period), of each interval. `drawn` is what `_draw_cells` returns."""
    for weighting, (mean, breaking) in enumerate(_NAMES[: len(zone.weights)]):
        shares, errors = zone.sample_shares[weighting], zone.share_errors(weighting)
        yield mean, interval((drawn[:, 0] @ shares).T) + means[:, zone.cells] @ errors
        if chances is not None:
            ends = np.clip(interval((drawn[:, 1] @ shares).T) + chances[:, zone.cells] @ errors, 0, 1)
            yield breaking, np.nan_to_num(ends) * zone.weights[1].sum() if weighting else ends
