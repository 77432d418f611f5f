"""A pass over a grid's covariates before any prediction: what is missing, and what is far from the fitted range."""

from collections import Counter

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError, warn
from airkrige.base.names import counted, listing
from airkrige.data.coordinates.steps import format_time
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.interpolation import OFTEN, far_outside, fitted_ranges
from airkrige.data.layout import in_cells, is_missing
from airkrige.models.ops.arrays import pieces

_VALUES_AT_ONCE = 2**19


def flag_sites(network: xr.Dataset, sites: xr.Dataset, names: list[str]) -> np.ndarray:
    """Return where, as (time, station), a covariate is far outside the fitted range. Warn of sites that often are."""
    far, causes = np.zeros((sites.sizes["time"], sites.sizes["station"]), bool), []
    for name, (low, high) in fitted_ranges(network, names).items():
        values = in_cells(sites, name)
        far |= (beyond := far_outside(values, (low, high)))
        if (often := beyond.sum(0) > OFTEN * (~np.isnan(values)).sum(0)).any():
            extreme = max(values[beyond], key=lambda value: max(low - value, value - high))
            causes.append(
                f"{name} reaches {extreme:.4g} where the stations have {low:.4g} to {high:.4g}, at "
                f"{counted(int(often.sum()), 'site')}: {listing(sites.station.values[often], 4)}"
            )
    if causes:
        warn(f"Some predictions are flagged as extrapolated: {'; '.join(causes)}. Check the sites' units.")
    return far


class Survey:
    """Takes the cells with no usable step out of `grid.active`, and adds what it finds to the grid's notes.

    `usable` marks the steps on which any cell can be predicted, and `flagged` (y, x) the cells that are often far
    outside the fitted range. If asked for, `flagged_daily` (time, y, x) has that for each step.
    """

    def __init__(self, grid: Grid, names: list[str], daily: bool) -> None:
        steps, cells = len(grid.times), np.flatnonzero(grid.active)
        ranges = fitted_ranges(grid.network, names)
        self.usable, self.flagged = np.zeros(steps, bool), np.zeros(grid.axes.shape, bool)
        self.flagged_daily = np.zeros((steps * daily, *grid.axes.shape), np.int8)
        known_steps, far_in, lacking = np.zeros(len(cells), int), Counter[str](), set()
        for part in pieces(len(cells), _VALUES_AT_ONCE / max(steps, grid.network.sizes["station"])):
            sites = grid.sites(cells[part])
            missing = {name: is_missing(in_cells(sites, name)) for name in names}
            lacking |= {name for name in names if missing[name].any()}
            known = ~np.any([np.zeros((steps, len(cells[part])), bool), *missing.values()], axis=0)
            known_steps[part], far = known.sum(0), np.zeros(known.shape, bool)
            for name, fitted in ranges.items():
                beyond = far_outside(in_cells(sites, name), fitted) & known
                far_in[name] += int((beyond.sum(0) > OFTEN * known_steps[part]).sum())
                far |= beyond
            self.usable |= known.any(1)
            self.flagged.flat[cells[part]] = far.sum(0) > OFTEN * known_steps[part]
            if daily:
                self.flagged_daily.reshape(steps, -1)[:, cells[part]] = far
        grid.active.flat[cells] = known_steps > 0
        self._report_missing(
            grid, known_steps, f"{listing(sorted(lacking))} is missing, or of a class that no station has"
        )
        if count := int(self.flagged.sum()):
            causes = "; ".join(
                f"{n:,} for {name}, which the stations have from {ranges[name][0]:.4g} to {ranges[name][1]:.4g}"
                for name, n in far_in.most_common()
                if n
            )
            text = f"{count:,} of {counted(int(grid.active.sum()), 'cell')} are flagged as extrapolated"
            text += f": {causes}." if causes else "."
            if count == grid.active.sum():
                grid.cautions.append(f"{text} Check that the grid has the stations' units.")
            else:
                grid.notes.append(text)

    def _report_missing(self, grid: Grid, known_steps: np.ndarray, cause: str) -> None:
        if not known_steps.any():
            raise InputError(
                f"{grid.source}: no cell can be predicted, since {cause}. Fill it in, or choose other dates."
            )
        if empty := int((known_steps == 0).sum()):
            grid.cautions.append(f"No figures for {counted(empty, 'cell')}, where {cause}.")
        if not self.usable.all():
            lost = grid.times[~self.usable]
            grid.cautions.append(f"Left out {counted(len(lost), 'step')}, first {format_time(lost[0])}, when {cause}.")
            grid.keep_steps(self.usable)
            self.flagged_daily = self.flagged_daily[self.usable[: len(self.flagged_daily)]]
        if partial := int(((known_steps > 0) & (known_steps < len(grid.times))).sum()):
            grid.cautions.append(
                f"No figures for the period, or on some steps, for {counted(partial, 'cell')}, where {cause}."
            )
