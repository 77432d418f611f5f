"""Figures over zones: exact expectations from all their cells, and intervals from joint draws at a sample of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from airkrige.applications.maps import chunks
from airkrige.applications.maps.deaths import Mortality
from airkrige.applications.maps.figures import Plan, enclose, interval
from airkrige.applications.maps.options import TOTAL
from airkrige.applications.maps.zone_draws import Zone, joint_draws
from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.shapes import merged
from airkrige.data.grids.times import Period

# By area and by people: the names of the mean and of the amount that breaks the limit.
_NAMES = (("period_mean", "share_breaking"), ("population_mean", "people_above"))
_ENDS = ("", "_lower", "_upper")


class Mapped(NamedTuple):
    """A `grid`, its period `figures` as (period, y, x), and its `flagged` cells."""

    grid: Grid
    figures: dict[str, np.ndarray]
    flagged: np.ndarray


def with_total(zones: dict[str, shapely.Geometry]) -> dict[str, shapely.Geometry]:
    """Return the zones, and last of all the area that they fill together."""
    others = {name: area for name, area in zones.items() if name != TOTAL}
    total = zones[TOTAL] if TOTAL in zones else merged(others.values())
    if any(area.difference(total).area > 1e-6 * area.area for area in others.values() if TOTAL in zones):
        raise InputError(f"A zone is called {TOTAL!r}, which names all of them together. Rename it, or leave it out.")
    return others | {TOTAL: total}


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
    return grid.population.count(area, grid.axes, cells)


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

    def __init__(self, grid: Grid, plan: Plan, mortality: Mortality | None) -> None:
        self.grid, self.plan, self.mortality = grid, plan, mortality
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

    def figures(self, mapped: list[Mapped], runner: chunks.Runner) -> dict[str, np.ndarray]:
        """Return each figure as (zone), (period, zone) or (period, draw, zone).

        `mapped` has the map's cells, and if there is a population the same cells at the covariates of their people.
        """
        found, coverage = dict[str, np.ndarray](), {"area_km2": self._totals[0]}
        for weighting, (grid, figures, flagged) in enumerate(mapped):
            cells = {name: values.reshape(len(values), -1) for name, values in figures.items()}
            known, flagged = np.isfinite(cells["period_mean"]).all(0) | flagged.ravel(), flagged.ravel()
            found |= {"population": self._totals[1]} if weighting else {}
            # An extrapolated cell can be wrong by orders of magnitude, so it counts in no figure.
            found |= self._weighted(weighting, grid, cells, known & ~flagged, runner)
            has, doubtful = (
                np.array([weights[weighting] @ marked[own] for own, weights in self._parts])
                for marked in (known, flagged)
            )
            with np.errstate(invalid="ignore", divide="ignore"):
                what, covered = ("area", "population")[weighting], np.minimum(has / self._totals[weighting], 1)
                coverage |= {f"{what}_covered": covered.round(6), f"{what}_extrapolated": doubtful / has}
            coverage.setdefault("cells", np.array([known[own].sum() for own, _ in self._parts], np.int32))
        enclose(found)
        self._add_notes(found | coverage)
        return found | coverage

    def by_step(self, mapped: Mapped, runner: chunks.Runner) -> dict[str, np.ndarray]:
        """Return the figures of each zone's mean on each step, as (time, zone). `mapped` has a period for each."""
        steps = [Period(slice(step, step + 1), 0, False, "") for step in range(len(self.grid.times))]
        threshold, self.plan = self.plan.threshold, replace(self.plan, rule=None, limit=None, periods=steps)
        found = self.figures([mapped], runner)
        draws = found.pop("period_mean_draws")
        daily = {
            name: found.pop(f"period_mean{end}") for name, end in zip(("mean", "lower", "upper"), _ENDS, strict=True)
        }
        if threshold is not None:
            daily["prob_exceed"] = np.where(np.isnan(daily["mean"]), np.nan, (draws > threshold).mean(1))
        return daily | found

    def _weighted(
        self, weighting: int, grid: Grid, cells: dict[str, np.ndarray], usable: np.ndarray, runner: chunks.Runner
    ) -> dict[str, np.ndarray]:
        """Return the figures that are weighted by area, or by people."""
        rng, (mean, breaking), plan = np.random.default_rng(self.plan.seed), _NAMES[weighting], self.plan
        zones = {
            row: Zone(own[kept], weights[weighting][kept], plan.zone_cells, rng)
            for row, (own, weights) in enumerate(self._parts)
            if (kept := usable[own] & (weights[weighting] > 0)).any()
        }
        chances = cells.get("prob_break", cells.get("prob_mean_above"))
        mortality = self.mortality if weighting else None
        names = [mean] + [breaking] * (chances is not None) + ["deaths", "deaths_avoided"] * bool(mortality)
        # Each has its estimate and then its draws. Pairs make an odd number of draws one more.
        count = plan.draws + plan.draws % 2 * runner.is_separable
        table = np.full((len(names), len(plan.periods), 1 + count, len(self._parts)), np.nan)
        if weighting:  # Where nobody lives, nobody is above a limit or dies of it.
            table[1:, ..., [usable[own].any() for own, _ in self._parts]] = 0
        if mortality:
            with np.errstate(invalid="ignore"):
                expected = mortality.expected_fractions(*(cells[f"period_mean{end}"] for end in _ENDS))
            powers = np.r_[1, mortality.powers(count, rng)]
        for row, drawn in joint_draws(grid, zones, plan, runner):
            zone = zones[row]
            table[0, ..., row] = zone.mean(cells["period_mean"], drawn[:, 0])
            if chances is not None:
                table[1, ..., row] = zone.mean(chances, drawn[:, 1]).clip(0, 1) * (zone.total if weighting else 1)
            if mortality:
                rates = self._rates(row)
                rate, sampled = rates[zone.cells] @ zone.shares, rates[zone.sampled_cells]
                shares = zone.mean(expected * rates, mortality.fractions(drawn[:, 0]) * sampled) / rate
                # The risk is the same in every zone, so its draws come last and are shared.
                today, allowed = zone.total * rate * (1 - (1 - shares.clip(0, 1)) ** powers)
                table[-2:, ..., row] = today, (today - allowed).clip(min=0)
        found = dict[str, np.ndarray]()
        for name, values in zip(names, table, strict=True):
            if name != "deaths_avoided" or (mortality and mortality.ceiling is not None):
                ends = values[:, 0], *interval(values[:, 1:].swapaxes(0, 1))
                found |= {name + end: each for end, each in zip(_ENDS, ends, strict=True)}
                found[f"{name}_draws"] = values[:, 1:].astype(np.float32)
        parts = ("daily", "yearly") if "prob_break_daily" in cells and "prob_break_yearly" in cells else ()
        exact = {f"{breaking}_{part}": f"prob_break_{part}" for part in parts}
        exact |= {"days_above": "days_above"} if "days_above" in cells and not weighting else {}
        for name, figure in exact.items():
            found[name] = 0 * table[1, :, 0]
            for row, zone in zones.items():
                found[name][:, row] = cells[figure][:, zone.cells] @ zone.shares * (zone.total if weighting else 1)
        return found

    def _rates(self, row: int) -> np.ndarray:
        """Return a zone's rate of deaths in each cell. The total's is that of the zones' people there."""
        assert self.mortality is not None
        size, rates = self.grid.active.size, list(self.mortality.rates.values())
        if row < len(rates):
            return np.full(size, rates[row])
        deaths, people = np.zeros((2, size))
        for rate, (cells, weights) in zip(rates, self._parts, strict=False):
            deaths[cells] += rate * weights[1]
            people[cells] += weights[1]
        return np.divide(deaths, people, out=np.full(size, np.mean(rates)), where=people > 0)

    def _add_notes(self, found: dict[str, np.ndarray]) -> None:
        grid, names, covered = self.grid, np.array(list(self.grid.zones), object), found["area_covered"]
        for marked, text, cautious in (
            (found["cells"] == 0, "No figures for {}, which the map does not reach: {}.", True),
            ((found["cells"] > 0) & (covered < 0.99), "The map covers only part of {}; see area_covered: {}.", True),
            (found["area_extrapolated"] > 0, "Extrapolated cells are left out of the figures of {}: {}.", False),
            (found["area_extrapolated"] > 0.1, "Over a tenth of the area is extrapolated in {}: {}.", True),
            (found.get("population", covered + 1) == 0, "Nobody lives in {}, by the population given: {}.", False),
        ):
            if len(names) > 1:  # The total is not counted.
                marked[-1] = False
            if marked.any():
                remark = text.format(counted(int(marked.sum()), "zone"), listing(names[marked], 5))
                (grid.cautions if cautious else grid.notes).append(remark)
