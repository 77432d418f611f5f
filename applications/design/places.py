"""The places of a review: the sites, candidates and cells, as targets of the search."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.applications.design.context import Review, identities
from airkrige.applications.design.search import Targets, Variances
from airkrige.applications.maps.covariates import screen_cells
from airkrige.applications.maps.zones import cell_amounts, check_population
from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing
from airkrige.data.coordinates.geometry import positions
from airkrige.data.grids import times
from airkrige.data.grids.interpolation import OFTEN, interpolate
from airkrige.data.grids.layers import layer_sources
from airkrige.data.layout import covariate_names, in_cells, layer_of
from airkrige.data.network import time_step
from airkrige.data.reading import read_sites
from airkrige.inference.prediction.distribution import CELL_DIMS
from airkrige.inference.prediction.extrapolation import flag_sites
from airkrige.inference.predictive import model_inputs
from airkrige.models.ops.arrays import pieces


def _read_sites(review: Review, source: Any) -> xr.Dataset:
    """Read sites without the covariates that change in time, on which no variance here depends."""
    network, layers = review.network, review.options.layers or ()
    names = [name for name in covariate_names(network) if layer_of(network, name) not in layer_sources(layers)]
    changing = [name for name in names if pd.DataFrame(in_cells(network, name)).nunique().max() > 1]
    sites = read_sites(source, network.drop_vars(changing), **review.options.reading.given() | {"layers": layers})
    sites = sites.drop_vars("value", errors="ignore").reindex(time=network.time, method="nearest")
    # The trend still wants a value of each, so all sites get those of the network's middle.
    middle, shape = positions(network).mean(0)[:, None], (network.sizes["time"], sites.sizes["station"])
    given = {name: (CELL_DIMS, np.broadcast_to(interpolate(network, name, *middle), shape)) for name in changing}
    return sites.assign(given)


def read_places(review: Review, variances: Variances, source: Any, what: str) -> Targets | None:
    """Return the sites or the candidates, if there are any. Two places are one if they share name and position."""
    if source is None:
        return None
    sites = _read_sites(review, source)
    numbers = [review.numbers.setdefault(key, len(review.numbers)) for key in identities(sites)]
    places = variances.places(sites, np.array(numbers))
    far = flag_sites(review.network, sites, list(model_inputs(review.fit)[0])).mean(0) > OFTEN
    unfit = np.isnan(places).any(1) | (far & (what == "candidate"))
    cause = "lacking a covariate or extrapolated" if what == "candidate" else "lacking a covariate"
    if not len(kept := np.flatnonzero(~unfit)):
        raise InputError(f"Every {what} is {cause}. Check the covariates and their units.")
    if unfit.any():
        review.caution(
            f"Left out {counted(int(unfit.sum()), what)}, as {cause}: {listing(sites.station.values[unfit])}."
        )
    return Targets(places[kept], np.ones(len(kept)), lambda rows: sites.isel(station=kept[rows]))


def read_cells(review: Review, variances: Variances, needs_map: bool) -> Targets:
    """Return the cells that are not extrapolated, weighted by their people or else by their area."""
    grid = review.grid
    assert grid
    if needs_map and times.longer_than(grid.times, time_step(review.network), 366):
        raise InputError("Areas and compliance are judged on one year. Choose it with `start` and `end`.")
    needed, coordinates = model_inputs(review.fit)
    far = screen_cells(grid, [*needed, *coordinates])
    check_population(grid)
    cells, amounts = cell_amounts(grid, grid.outline)
    weights, usable = amounts.get("people", amounts["km2"]), (grid.active & ~far).flat[cells]
    if not weights[usable].sum() > 0:
        raise InputError("Every cell is extrapolated or has no people. Check the covariates and `population`.")
    for text in grid.cautions:
        review.caution(text.replace(grid.source, Path(grid.source).name))
    review.notes += [text.replace(grid.source, Path(grid.source).name) for text in grid.notes]
    if not usable.all():
        share = f"{1 - weights[usable].sum() / weights.sum():.1%} of the {'people' if grid.population else 'area'}"
        review.notes.append(f"Cells that are extrapolated or lack a covariate count for nothing here: {share}.")
    review.cells = cells = cells[usable]
    parts = (cells[part] for part in pieces(len(cells), 2**21 / len(grid.times)))
    # A station in a cell shares its surroundings with the cell, but not the effect of its own site.
    places = np.vstack([variances.places(grid.sites(part), np.full(len(part), np.nan)) for part in parts])
    return Targets(places, weights[usable], lambda rows: grid.sites(cells[rows]))
