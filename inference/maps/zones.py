"""Each zone's figures for the period: expectations from the map's cells, and intervals from joint draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from airkrige.base.machine import require_memory
from airkrige.base.names import counted, listing
from airkrige.data.grids.grid import Grid
from airkrige.inference.maps import work
from airkrige.inference.maps.cells import interval, verdicts
from airkrige.inference.maps.plan import Plan
from airkrige.inference.maps.weights import count_people, sample_cells
from airkrige.inference.prediction.predictor import Engine
from airkrige.models.kriging.conditional import Joint

ZONE_CELLS = 256
# Small neighbours are drawn in one call, up to this many cells, so that the cells on their borders are drawn once.
_TOGETHER = 128
# A covariance that is not separable is drawn jointly only up to this many cells times steps.
_MOST_DENSE = 600
# For each weighting, the names of the mean and of how much breaks the limit.
_NAMES = (("period_mean", "share_breaking"), ("population_mean", "people_above"))


@dataclass
class _Zone:
    """`weights` (weighting, cell) are the km² and the people in each of the `cells`.

    The `drawn` ones among them stand in for all, with the weights `stand_in`, which sum to one.
    """

    row: int
    cells: np.ndarray
    weights: np.ndarray
    drawn: np.ndarray
    stand_in: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        return _normalised(self.weights)


class Zones:
    """The zones of a grid. Making this reads their population, so that a fault in it shows before any prediction."""

    def __init__(self, grid: Grid, plan: Plan, most_cells: int) -> None:
        self.grid, self.plan, self.most_cells = grid, plan, most_cells
        areas, footprint = grid.axes.areas(), grid.axes.footprint(grid.network)
        self._parts: list[tuple[np.ndarray, np.ndarray]] = []
        self._totals = np.zeros((1 + (grid.population is not None), len(grid.zones)))
        for row, zone in enumerate(grid.zones.values()):
            own, beyond = zone.intersection(footprint), zone.difference(footprint)
            area = (grid.shares(zone) * areas).ravel()
            cells = np.flatnonzero(area > 1e-9 * area.max())
            weights = [area[cells] * own.area / (area.sum() or 1)]
            self._totals[0, row] = zone.area
            if grid.population is not None:
                mapped = grid.active.flat[cells].any()
                weights.append(count_people(grid, own, cells) if mapped else np.zeros(len(cells)))
                lost = count_people(grid, beyond, cells[:1]).sum() if mapped else np.nan
                self._totals[1, row] = weights[1].sum() + lost
            self._parts.append((cells, np.array(weights)))
        if not any(grid.active.flat[cells].any() for cells, _ in self._parts):
            raise grid.misses("No zone", shapely.union_all(list(grid.zones.values())))

    def cells_to_draw(self) -> int:
        return sum(min(int(self.grid.active.flat[cells].sum()), self.most_cells) for cells, _ in self._parts)

    def figures(self, cells: dict[str, np.ndarray], flagged: np.ndarray, runner: work.Runner) -> dict[str, np.ndarray]:
        """Return each figure as (period, zone) or as (zone), from those of the map's `cells` as (period, y, x)."""
        cells = {name: values.reshape(len(values), -1) for name, values in cells.items()}
        means, chances = cells["period_mean"], cells.get("prob_break", cells.get("prob_mean_above"))
        zones = list(self._usable(np.isfinite(means).all(0)))
        found = self._expectations(zones, cells, chances, flagged.ravel())
        steps = len(self.grid.times)
        small = max((len(zone.drawn) for zone in zones), default=0) * steps <= _MOST_DENSE
        joint: Joint = "both" if (separable := work.is_separable(runner.engine)) or small else "common"
        groups = _groups(self.grid, zones, _TOGETHER if separable or not small else _MOST_DENSE // steps)
        largest = max((len(group) for group, _ in groups), default=0)
        require_memory(
            40.0 * largest * steps * self.plan.draws,
            f"Drawing {largest:,} cells of a zone together",
            "Lower --zone-cells or --draws.",
        )
        runner.bar.stage("drawing zones", len(zones))
        tasks = ((number, (self.grid.sites(group), self.plan, joint)) for number, (group, _) in enumerate(groups))
        widened = 0.0
        for number, drawn in runner.run(_draw_cells, tasks):
            group, members = groups[number]
            for zone in members:
                own = drawn[..., np.searchsorted(group, zone.cells[zone.drawn])]
                self._intervals(zone, own, means, chances, found)
                widened = max(widened, _widening(zone, own[0, 0]))
            runner.bar.advance(len(members))
        self._remark(found, zones, joint, widened)
        return found

    def _usable(self, known: np.ndarray) -> Iterator[_Zone]:
        rng = np.random.default_rng(self.plan.seed)
        for row, (cells, weights) in enumerate(self._parts):
            if (kept := known[cells]).any():
                shares = _normalised(weights[:, kept])
                # Cells are sampled for area and people at once, and then weighted for each.
                both = np.nanmean(shares, 0)
                drawn, weight = sample_cells(both, self.most_cells, rng)
                stand_in = _normalised(weight * shares[:, drawn] / both[drawn])
                yield _Zone(row, cells[kept], weights[:, kept], drawn, stand_in)

    def _expectations(
        self, zones: list[_Zone], cells: dict[str, np.ndarray], chances: np.ndarray | None, flagged: np.ndarray
    ) -> dict[str, np.ndarray]:
        count, periods = len(self._parts), len(self.plan.periods)
        found: dict[str, np.ndarray] = {}

        def column(name: str, values: np.ndarray, weighting: int, total: bool = False, ends: bool = False) -> None:
            found[name] = np.full((*values.shape[:-1], count), np.nan)
            for zone in zones:
                found[name][..., zone.row] = (
                    values[..., zone.cells] @ (zone.weights if total else zone.shares)[weighting]
                )
            found.update({name + end: np.full((periods, count), np.nan) for end in ("_lower", "_upper") * ends})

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
        found["area_km2"] = self._totals[0]
        for weighting, name in enumerate(("area_covered", "population_covered")[: len(self._totals)]):
            column(name, np.ones(len(flagged)), weighting, total=True)
            with np.errstate(invalid="ignore", divide="ignore"):
                found[name] = np.minimum(np.nan_to_num(found[name]) / self._totals[weighting], 1).round(6)
        column("area_extrapolated", flagged, 0)
        found["cells"] = np.bincount([z.row for z in zones], [len(z.cells) for z in zones], count).astype(np.int32)
        return found

    def _intervals(
        self,
        zone: _Zone,
        drawn: np.ndarray,
        means: np.ndarray,
        chances: np.ndarray | None,
        found: dict[str, np.ndarray],
    ) -> None:
        """Fill in a zone's intervals from its cells' draws, as (period, mean or verdict, draw, cell)."""
        sampled = zone.cells[zone.drawn]
        for weighting, (mean, breaking) in enumerate(_NAMES[: len(zone.weights)]):
            weights, shares = zone.stand_in[weighting], zone.shares[weighting]
            # A sample of cells lends its spread, and not its error in the level.
            values = drawn[:, 0] @ weights + (means[:, zone.cells] @ shares - means[:, sampled] @ weights)[:, None]
            found[f"{mean}_lower"][:, zone.row], found[f"{mean}_upper"][:, zone.row] = interval(values.T)
            if chances is not None:
                shift = chances[:, zone.cells] @ shares - chances[:, sampled] @ weights
                ends = np.clip(interval((drawn[:, 1] @ weights).T) + shift, 0, 1)
                ends = np.nan_to_num(ends) * zone.weights[1].sum() if weighting else ends
                found[f"{breaking}_lower"][:, zone.row], found[f"{breaking}_upper"][:, zone.row] = ends

    def _remark(self, found: dict[str, np.ndarray], zones: list[_Zone], joint: Joint, widened: float) -> None:
        grid, names, covered = self.grid, np.array(list(self.grid.zones), object), found["area_covered"]
        for marked, text, cautious in (
            (found["cells"] == 0, "No figures for {}, which the map does not reach: {}.", True),
            ((found["cells"] > 0) & (covered < 0.99), "The map covers only part of {}; see area_covered: {}.", True),
            (found["area_extrapolated"] > 0.1, "Over a tenth of the area is extrapolated in {}: {}.", False),
            (found.get("population", covered + 1) == 0, "Nobody lives in {}, by the population given: {}.", False),
        ):
            if marked.any():
                remark = text.format(counted(int(marked.sum()), "zone"), listing(names[marked], 5))
                (grid.cautions if cautious else grid.notes).append(remark)
        if sampled := sum(len(zone.drawn) < len(zone.cells) for zone in zones):
            grid.notes.append(
                f"The intervals of {counted(sampled, 'zone')} come from a sample of {self.most_cells:,} cells, which "
                f"widens them by an estimated {widened:.1%} at most; see --zone-cells."
            )
        if joint == "common":
            grid.notes.append(
                "This covariance cannot be drawn jointly over so many cells and steps, so a zone's cells are taken to "
                "err together, which makes its intervals too wide. A sum of fields, such as D or E, can."
            )


def _normalised(weights: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return weights / weights.sum(1, keepdims=True)


def _groups(grid: Grid, zones: list[_Zone], size: int) -> list[tuple[np.ndarray, list[_Zone]]]:
    """Return sets of cells to draw together, each with the zones that it serves."""
    groups: list[tuple[np.ndarray, list[_Zone]]] = []
    middles = np.array([[axis.flat[zone.cells].mean() for axis in (grid.x, grid.y)] for zone in zones])
    # A k-d tree's leaves come in an order that keeps neighbours together.
    for number in KDTree(middles, leafsize=1).indices if zones else ():
        zone = zones[number]
        cells = zone.cells[zone.drawn]
        if groups and len(joined := np.union1d(groups[-1][0], cells)) <= size:
            groups[-1] = joined, [*groups[-1][1], zone]
        else:
            groups.append((cells, [zone]))
    return groups


def _draw_cells(engine: Engine, cores: int | None, sites: Any, plan: Plan, joint: Joint) -> np.ndarray:
    """Return each cell's mean, and whether it breaks the limit, as (period, 2, draw, cell)."""
    # The map's own number of draws and seed, so that the engine reuses its draws at the stations.
    draws = engine.draw(sites, plan.draws, np.random.default_rng(plan.seed), joint, plan.noise)
    found = np.zeros((len(plan.periods), 2, plan.draws, draws.shape[2]))
    for own, period in zip(found, plan.periods, strict=True):
        each = {"period_mean": draws[:, period.steps].mean(1)}
        if plan.rule and plan.threshold is not None:
            each["days_above"] = np.count_nonzero(draws[:, period.steps] > plan.threshold, axis=1)
        broken = verdicts(each, plan)
        own[0], own[1] = each["period_mean"], broken.get("prob_break", broken.get("prob_mean_above", 0))
    return found


def _widening(zone: _Zone, means: np.ndarray) -> float:
    """Estimate by what share sampling its cells widens a zone's interval, from their period means as (draw, cell)."""
    if len(zone.drawn) == len(zone.cells) or len(zone.drawn) < 2:
        return 0.0
    # The weights' errors cancel between neighbours, so they act only on what differs from one cell to the next.
    local = np.diff(means, axis=1).var(0).mean() / 2
    errors = np.bincount(zone.drawn, zone.stand_in[0], len(zone.cells)) - zone.shares[0]
    added = local * (errors**2).sum() / (means @ zone.stand_in[0]).var()
    return float(1 / np.sqrt(1 - min(added, 0.99)) - 1)
