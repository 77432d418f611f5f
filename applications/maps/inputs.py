"""A map's grid, outline and zones, from files, objects or the names of data sets."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import shapely
import xarray as xr

from airkrige.applications.maps.covariates import height_cautions, held_covariates
from airkrige.applications.maps.options import GridOptions, MapOptions
from airkrige.base.errors import InputError
from airkrige.data.datasets import piemonte
from airkrige.data.datasets.catalogue import (
    DATASETS,
    YEAR,
    YEAR_POPULATION,
    dataset_outline,
    dataset_zones,
)
from airkrige.data.grids.features import parse_where, split_source
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.layers import layer_sources, layers_around
from airkrige.data.grids.opening import Dates, open_grid
from airkrige.data.grids.outline import Rings, read_outline, read_rows, read_zones
from airkrige.data.grids.shapes import merged
from airkrige.data.layout import covariate_names, layer_of
from airkrige.data.reading import own_layers

Options = TypeVar("Options", bound=GridOptions)


def read_areas(network: xr.Dataset, grid: Any, options: Options) -> Options:
    """Return the options with their outline and zones read in, so that those need no file."""
    outline, zones, conditions = options.outline, options.zones, parse_where(options.where)
    if conditions and outline is None and zones is None:
        raise InputError("`where` chooses features of `outline` or `zones`, and there is neither. Give one.")
    if options.zone_name is not None and zones is None:
        raise InputError("`zone_name` is a column of `zones`, and there are none. Give the file of zones.")
    if zones is not None:
        if _is_dataset(zones) and (zones := dataset_zones(name := zones)) is None:
            raise InputError(f"The data set {name} has no zones. Give a file of your own.")
        zones = read_zones(zones, options.zone_name, network, conditions, strict=outline is None)
    if outline is None:
        outline, conditions = grid if _is_dataset(grid) else None, []
    if _is_dataset(outline):
        rows = dataset_outline(outline)
        outline = dataset_zones(outline) if rows is None else Rings(rows, piemonte.CRS)
    if outline is None and zones is not None and grid is None:
        outline = merged(zones.values())
    if outline is not None:
        area = read_outline(outline, network, conditions, options.reading.allow_far)
        is_table = not (isinstance(outline, shapely.Geometry) or split_source(outline))
        outline = read_rows(outline, network) if is_table else area
    return replace(options, outline=outline, zones=zones, where=None, zone_name=None)


def files_read(network: xr.Dataset, options: MapOptions, *others: Any) -> list[Path]:
    """Return the files that the options and the `others` may name, each with and without a final :NAME."""
    layers = _fitted_layers(network, covariate_names(network)) | layer_sources(options.layers)
    given = [*others, options.outline, options.zones, options.population, options.rule, options.mortality]
    given += [file for file, _ in layers.values()]
    texts = [os.fspath(item) for item in given if isinstance(item, str | os.PathLike)]
    return [Path(name).expanduser() for text in texts for name in (text, text.rpartition(":")[0]) if name]


def _is_dataset(source: Any) -> bool:
    return isinstance(source, str) and source in DATASETS


def _fitted_layers(network: xr.Dataset, needed: Collection[str]) -> dict[str, tuple[Any, str | None]]:
    """Return the needed layers that the network was read with, as far as their files can still be found."""
    wanted = {layer_of(network, name) for name in needed}
    return layer_sources([layer for name, layer in own_layers(network).items() if name in wanted])


@contextmanager
def open_inputs(network: xr.Dataset, needed: Mapping[str, str], grid: Any, options: GridOptions) -> Iterator[Grid]:
    """Yield the `Grid` that the options describe, with the `needed` covariates."""
    named = _is_dataset(grid)
    if named and grid != "piemonte":
        raise InputError(f"The data set {grid} has no grid. Leave it out, and give `outline={grid!r}`.")
    options = read_areas(network, grid, options)
    held = held_covariates(network, options.set or {})
    free = {name: reason for name, reason in needed.items() if name not in held}
    # A grid of the user's has its own covariates, but no surroundings.
    wanted = [name for name in free if grid is None or layer_of(network, name) in layers_around(network)]
    layers = _fitted_layers(network, wanted) | layer_sources(options.layers)
    with open_grid(
        piemonte.piemonte_grid() if named else grid,
        network,
        free,
        options.reading,
        Dates(options.date, options.start, options.end),
        name=grid if named else None,
        resolution=options.resolution,
        outline=None if options.outline is None else read_outline(options.outline, network, [], True),
        layers=layers,
        population=YEAR_POPULATION
        if _is_dataset(options.population) and options.population == YEAR
        else options.population,
        interpolate=options.interpolate,
        rename=options.rename,
    ) as opened:
        opened.zones = options.zones or {}
        opened.held |= {name: value for name, value in held.items() if name in needed}
        for name, value in held.items():
            use = f"is held at {value!r} in every cell" if name in needed else "was set, but the model does not use it"
            opened.notes.append(f"The covariate {name} {use}.")
        opened.cautions += height_cautions(opened)
        yield opened
