"""Comparing each station with the cell that holds it, so that no map contradicts a monitor in silence."""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from airkrige.applications.maps.figures import Plan, observed_figures, verdicts
from airkrige.base.names import counted
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.interpolation import fitted_ranges
from airkrige.data.kinds import station_kinds, station_names
from airkrige.data.layout import in_cells, on_axis

# A station represents the places whose mean is within this share of its own, by the guidance to Directive 2024/2881.
_TOLERANCE = 0.15
# A cell's covariate is unlike its station's if they differ by more than this share of the stations' range.
_UNLIKE = 0.1
_MOST_NAMED = 10
_NO_CAUSE = " Where no covariate differs, the likely cause is a local source or shelter, or a faulty monitor."


def compare_with_stations(
    grid: Grid, plan: Plan, covariates: Iterable[str], figures: Mapping[str, np.ndarray], observed: xr.Dataset
) -> None:
    """Caution of the stations whose readings their cells contradict, and note those whose covariates they do.

    `figures` are the map's, each as (period or time, y, x). The period's are used if there are any.
    `observed` is what `observed_steps` returns.
    """
    network = on_axis(grid.network, time=grid.times)
    cells = grid.axes.cell_of(*grid.axes.from_network(network.x.values, network.y.values, network))
    mapped = (cells >= 0) & grid.active.flat[cells] & network["value"].notnull().any("time").values
    if not mapped.any():
        return
    stations, readings, cells = network.isel(station=mapped), observed.isel(station=mapped), cells[mapped]
    # A street or a factory is expected to be above a map of the background.
    kinds = [kind for kind in station_kinds(network, grid.held) if grid.held[kind.name] not in kind.local]
    local = np.any([np.isin(in_cells(stations, kind.name), kind.local).any(0) for kind in kinds], 0)
    causes = _unlike_covariates(
        grid, stations, cells, [name for name in covariates if name not in (kind.name for kind in kinds)]
    )
    rows, columns = np.divmod(cells, grid.axes.shape[1])
    wanted = ("period_mean", "prob_break") if plan.periods else ("mean", "lower", "upper")
    # One cell at a time, since the daily figures may be in a file.
    own = {
        name: np.column_stack([values[:, row, column] for row, column in zip(rows, columns, strict=True)])
        for name, values in figures.items()
        if name.startswith(wanted)
    }
    found = _period_conflicts(readings, own, plan) if plan.periods else _daily_conflicts(readings, own)
    mean = np.nan_to_num(own["period_mean" if plan.periods else "mean"]).mean(0)
    expected = local & (readings["value"].mean("time").values > mean)
    found, named = {n: text for n, text in found.items() if not expected[n]}, station_names(network)
    names = [named.get(each, each) for each in stations.station.values]
    if found:
        why = {n: f" (likely cause: {cause})" for n, cause in causes.items()}
        entries = [f"{names[n]!r} {text}{why.get(n, '')}" for n, text in found.items()]
        rest = _NO_CAUSE if found.keys() - why.keys() else ""
        grid.cautions.append(f"The map disagrees with {counted(len(found), 'station')}: {_joined(entries)}.{rest}")
    if others := [f"{names[n]!r} ({cause})" for n, cause in causes.items() if n not in found]:
        grid.notes.append(
            f"The covariates of {counted(len(others), 'station')} and their cells differ: {_joined(others)}."
        )


def _joined(entries: list[str]) -> str:
    more = f"; and {len(entries) - _MOST_NAMED:,} more" if len(entries) > _MOST_NAMED else ""
    return "; ".join(entries[:_MOST_NAMED]) + more


def _unlike_covariates(grid: Grid, stations: xr.Dataset, cells: np.ndarray, names: list[str]) -> dict[int, str]:
    """Say, by the station's number, which of its cell's covariates are unlike its own."""
    distinct, place = np.unique(cells, return_inverse=True)
    sites, ranges = grid.sites(distinct), fitted_ranges(grid.network, names)
    seen, found = stations["value"].notnull().values, dict[int, list[str]]()
    for name in names:
        ours, theirs = in_cells(stations, name), in_cells(sites, name)[:, place]
        for number in range(len(cells)):
            own, cell = ours[seen[:, number], number], theirs[seen[:, number], number]
            if name not in ranges:
                text = f"{own[0]!r} at the station and {cell[0]!r}" if (own != cell).all() else ""
            elif abs(own.mean() - cell.mean()) > _UNLIKE * np.ptp(ranges[name]) + 1e-6 * abs(own.mean()):
                text = f"{own.mean():.4g} at the station and {cell.mean():.4g}"
            else:
                text = ""
            if text:
                found.setdefault(number, []).append(f"{name} is {text} in its cell")
    return {number: ", and ".join(texts) for number, texts in found.items()}


def _is_far(measured: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return where a measurement is outside its cell's interval, and by enough to matter."""
    return ((measured < lower) | (measured > upper)) & (np.abs(mean - measured) > _TOLERANCE * np.abs(measured))


def _period_conflicts(stations: xr.Dataset, cells: dict[str, np.ndarray], plan: Plan) -> dict[int, str]:
    """Describe each station that is far from its cell's mean, or on the other side of the rule."""
    observed = observed_figures(stations, plan)
    measured, (mean, lower, upper) = (
        observed["period_mean"],
        (cells[f"period_mean{end}"] for end in ("", "_lower", "_upper")),
    )
    found: dict[int, str] = {}
    when = [f" in {period.year}" if plan.by_year else "" for period in plan.periods]
    if plan.rule:
        chance = cells["prob_break"]
        broke = verdicts(observed, plan)["prob_break"]
        for period, n in np.argwhere(~broke & np.isfinite(measured) & (chance > 0.5)):
            found[n] = f"met the rule{when[period]}, and its cell's chance of a breach is {chance[period, n]:.0%}"
        for period, n in np.argwhere(broke & (chance < 0.5)):
            found[n] = f"broke the rule{when[period]}, and its cell's chance of that is {chance[period, n]:.0%}"
    for period, n in np.argwhere(_is_far(measured, mean, lower, upper)):
        found[n] = (
            f"averaged {measured[period, n]:.3g}{when[period]}, and its cell has {mean[period, n]:.3g}, "
            f"from {lower[period, n]:.3g} to {upper[period, n]:.3g}"
        )
    # The stations that the map understates most come first.
    shortfall = np.nan_to_num(measured - mean).max(0)
    return dict(sorted(found.items(), key=lambda item: -shortfall[item[0]]))


def _daily_conflicts(stations: xr.Dataset, cells: dict[str, np.ndarray]) -> dict[int, str]:
    """Describe each station that is far from its cell, on average over the steps at which both have a figure."""
    values = stations["value"].values
    both = np.isfinite(values) & np.isfinite(cells["mean"])
    with np.errstate(invalid="ignore"):
        measured, mean, lower, upper = (
            each.sum(0, where=both) / both.sum(0) for each in (values, cells["mean"], cells["lower"], cells["upper"])
        )
    far = np.flatnonzero(_is_far(measured, mean, lower, upper))
    return {
        n: f"read {measured[n]:.3g}, and its cell has {mean[n]:.3g}" for n in far[np.argsort((mean - measured)[far])]
    }
