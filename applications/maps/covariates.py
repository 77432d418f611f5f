"""A grid's covariates: those that are held at one value, and where they are missing or far from the fitted range."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing, nearest
from airkrige.data.coordinates.steps import format_time
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.interpolation import OFTEN, far_outside, fitted_ranges
from airkrige.data.layout import covariate_names, in_cells, is_missing
from airkrige.models.ops.arrays import pieces
from airkrige.models.similarity import is_height

_VALUES_AT_ONCE = 2**19


def held_covariates(network: xr.Dataset, given: Mapping[str, Any]) -> dict[str, str | float]:
    """Check the option `set`, and return its values as numbers or as the stations' own classes."""
    known, held = covariate_names(network), dict[str, str | float]()
    for name, value in given.items():
        if name not in known:
            offer = nearest(str(name), known) if known else "It has none at all."
            raise InputError(f"`set`: the fit has no covariate {name!r}. {offer}")
        if network[name].dtype == object:
            levels = sorted(set(in_cells(network, name)[network["value"].notnull().values]))
            if str(value) not in levels:
                raise InputError(f"`set`: no station has the {name} {value!r}. {nearest(str(value), levels)}")
            held[name] = str(value)
        elif np.isfinite(number := pd.to_numeric(str(value), errors="coerce")):
            held[name] = float(number)
        else:
            raise InputError(f"`set`: {name} is a number at the stations, and {value!r} is not one. Give a number.")
    return held


def height_cautions(grid: Grid) -> list[str]:
    """Warn of each height that is interpolated from the stations."""
    return [
        f"Interpolating {name} flattens the land: no cell tops the highest station's {grid.network[name].max():.4g}, "
        f"so a mountain gets the air of its valleys. Give a terrain file with `layers={ {name: 'FILE'} }`."
        for name in grid.interpolated
        if is_height(name, grid.network) and grid.network[name].dtype != object
    ]


def screen_cells(grid: Grid, names: list[str]) -> np.ndarray:
    """Check the grid's covariates before any prediction, and return which cells are often extrapolated, as (y, x).

    The findings join its notes and cautions. Cells and steps that cannot be predicted at all leave the grid.
    """
    steps, cells = len(grid.times), np.flatnonzero(grid.active)
    ranges = fitted_ranges(grid.network, names)
    often = np.zeros(grid.axes.shape, bool)
    usable_steps, known_steps = np.zeros(steps, bool), np.zeros(len(cells), int)
    flagged_by, lacking = Counter[str](), set()
    for part in pieces(len(cells), _VALUES_AT_ONCE / max(steps, grid.network.sizes["station"])):
        sites = grid.sites(cells[part])
        missing = {name: is_missing(in_cells(sites, name)) for name in names}
        lacking |= {name for name in names if missing[name].any()}
        known = ~np.any([np.zeros((steps, len(cells[part])), bool), *missing.values()], axis=0)
        known_steps[part] = known.sum(0)
        usable_steps |= known.any(1)
        far = np.zeros(known.shape, bool)
        for name, fitted in ranges.items():
            beyond = far_outside(in_cells(sites, name), fitted) & known
            flagged_by[name] += int((beyond.sum(0) > OFTEN * known_steps[part]).sum())
            far |= beyond
        often.flat[cells[part]] = far.sum(0) > OFTEN * known_steps[part]
    grid.active.flat[cells] = known_steps > 0
    _report_missing(grid, known_steps, usable_steps, sorted(lacking))
    if not usable_steps.all():
        grid.keep_steps(usable_steps)
    if often.any():
        _report_extrapolated(grid, int(often.sum()), flagged_by, ranges)
    return often


def _report_missing(grid: Grid, known_steps: np.ndarray, usable_steps: np.ndarray, lacking: list[str]) -> None:
    cause = f"{listing(lacking)} is missing, or of a class that no station has"
    if not known_steps.any():
        raise InputError(f"{grid.source}: no cell can be predicted, since {cause}. Fill it in, or choose other dates.")
    if empty := int((known_steps == 0).sum()):
        grid.cautions.append(f"No figures for {counted(empty, 'cell')}, where {cause}.")
    if len(lost := grid.times[~usable_steps]):
        grid.cautions.append(f"Left out {counted(len(lost), 'step')}, first {format_time(lost[0])}, when {cause}.")
    if partial := int(((known_steps > 0) & (known_steps < usable_steps.sum())).sum()):
        grid.cautions.append(
            f"No figures for the period, or on some steps, for {counted(partial, 'cell')}, where {cause}."
        )


def _report_extrapolated(
    grid: Grid, count: int, flagged_by: Counter[str], ranges: dict[str, tuple[float, float]]
) -> None:
    causes = "; ".join(
        f"{n:,} for {name}, which the stations have from {ranges[name][0]:.4g} to {ranges[name][1]:.4g}"
        for name, n in flagged_by.most_common()
        if n
    )
    text = f"{count:,} of {counted(int(grid.active.sum()), 'cell')} are flagged as extrapolated"
    text += f": {causes}." if causes else "."
    if count == grid.active.sum():
        grid.cautions.append(f"{text} Check that the grid has the stations' units.")
    else:
        grid.notes.append(text)
