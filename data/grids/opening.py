"""From whatever a user has to a `Grid`."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import nearest
from airkrige.data.grids import lattice
from airkrige.data.grids.axes import Axes, on_axes, require_near
from airkrige.data.grids.files import open_lazily
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.layers import layer_sources, open_layer
from airkrige.data.grids.raster import Raster, one_level, open_raster
from airkrige.data.grids.supply import find, read_cells, supply
from airkrige.data.layout import covariate_names
from airkrige.data.options import ReadOptions

_FOR_DATASETS = {"x", "y", "lon", "lat", "time", "crs", "xy_unit", "allow_far"}


class Dates(NamedTuple):
    """The steps that are asked for: some dates, or the ends of a period."""

    date: Any = None
    start: Any = None
    end: Any = None


@contextmanager
def open_grid(
    source: Any,
    network: xr.Dataset,
    needed: Mapping[str, str],
    options: ReadOptions,
    dates: Dates,
    *,
    name: str | None = None,
    resolution: float | None = None,
    outline: shapely.Geometry | None = None,
    layers: Mapping[str, tuple[Any, str | None]] | None = None,
    population: Any = None,
    interpolate: bool = False,
    rename: Mapping[str, str] | None = None,
) -> Iterator[Grid]:
    """Yield a grid with the `needed` covariates, each of which comes with the reason. Files are read as they are used.

    `population` is the name of a layer or of a variable of the grid, or else a layer's file or xarray object.
    """
    rename, sources, known = dict(rename or {}), dict(layers or {}), covariate_names(network)
    people = population if isinstance(population, str) else None
    for option, names in (("rename", rename), ("layers", [each for each in sources if each != people])):
        if unknown := [each for each in names if each not in known]:
            offer = nearest(unknown[0], known) if known else "It has none at all."
            raise InputError(f"`{option}`: the fit has no covariate {unknown[0]!r}. {offer}")
    if source is not None and resolution is not None:
        raise InputError("A grid has its own cells. Leave out `resolution`, or leave out the grid to build one.")
    counts = None if population is None else population_source(population, sources, source is not None)
    own = [each for each in needed if each not in sources]
    name = name or (str(source) if isinstance(source, str | os.PathLike) else "the grid")
    with ExitStack() as files:
        if source is None:
            _refuse_idle(options, {"allow_far"})
            name, data, active = "the grid built for the map", xr.Dataset(), None
            axes = lattice.build_axes(network, resolution, outline)
        else:
            extra = people if counts is None else None
            axes, data, active = _load(source, name, network, own, extra, rename, options, files)
        lattice.require_cells(np.prod(axes.shape, dtype=float), name)
        x, y = axes.positions(network, name)
        require_near(x, y, network, name, options.allow_far)
        active = np.ones(axes.shape, bool) if active is None else active
        grid = Grid(name, network, axes, x, y, active, network.time.values, xr.Dataset(), outline)
        if source is None and outline is not None:
            grid.active = grid.shares(outline) > 1e-9
        if idle := [each for each in sources if each not in needed and each != people]:
            grid.notes.append(f"Layers that the model does not use: {', '.join(idle)}.")
        used = [open_layer(each, sources[each], network, files) for each in needed if each in sources]
        supply(grid, data, {each: needed[each] for each in own}, used, rename, interpolate, *dates)
        if counts is not None:
            grid.population = open_raster(*counts, "population", network, files)
        elif people is not None:
            label = f"{name}: {people!r}"
            variable = one_level(data[find(data, people, name, required=True)].variable, label)
            variable = variable.set_dims(dict(zip("yx", axes.shape, strict=True)) | dict(variable.sizes))
            grid.population = Raster(label, variable, axes, None, network)
        yield grid


def population_source(population: Any, layers: dict[str, Any], has_grid: bool) -> tuple[Any, str | None] | None:
    """Return a population's file or xarray object and its variable, or None if it names a variable of the grid."""
    if isinstance(population, str) and population in layers:
        return layers[population]
    source = layer_sources({"population": population})["population"]
    if isinstance(population, str) and has_grid and not (Path(source[0]).suffix or Path(source[0]).is_file()):
        return None
    return source


def _load(
    source: Any,
    name: str,
    network: xr.Dataset,
    needed: list[str],
    extra: str | None,
    rename: dict[str, str],
    options: ReadOptions,
    files: ExitStack,
) -> tuple[Axes, xr.Dataset, np.ndarray | None]:
    """Return a source's axes, its variables on time, y and x, and which cells it has if not all."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "unnamed")
    elif isinstance(source, str | os.PathLike) and (opened := open_lazily(Path(source).expanduser())) is not None:
        source = files.enter_context(opened)
    if not (isinstance(source, xr.Dataset) and "station" not in source.dims):
        return lattice.from_sites(read_cells(source, network, needed, extra, rename, options), options.crs)
    _refuse_idle(options, _FOR_DATASETS)
    return *on_axes(source, network, options, name), None


def _refuse_idle(options: ReadOptions, usable: set[str]) -> None:
    if idle := sorted(set(options.given()) - usable):
        raise InputError(f"`{idle[0]}` is for reading a table, and there is none. Leave it out.")
