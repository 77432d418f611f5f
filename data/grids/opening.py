"""From whatever a user has to a `Grid`: its cells, its steps, and where each covariate comes from."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing, nearest
from airkrige.data.account import Account
from airkrige.data.formats.sources import expand
from airkrige.data.grids import lattice
from airkrige.data.grids.axes import Axes, on_axes, require_near
from airkrige.data.grids.binning import to_steps
from airkrige.data.grids.cf import decode, time_axis
from airkrige.data.grids.files import open_lazily
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.interpolation import as_position
from airkrige.data.grids.layers import (
    RasterCovariate,
    as_covariate,
    check_around,
    layer_sources,
    layers_around,
    open_around,
    open_layer,
)
from airkrige.data.grids.people import PEOPLE, as_people
from airkrige.data.grids.raster import Raster, alike, one_level, open_raster
from airkrige.data.grids.surroundings import RADII
from airkrige.data.grids.times import choose_steps, span
from airkrige.data.ingest.entry import ingest_sites
from airkrige.data.kinds import station_kinds
from airkrige.data.layout import covariate_names, layer_of, variable_name
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.tables import load_tables
from airkrige.data.parsing.vocabulary import rank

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
    """Yield a grid with the covariates in `needed`, which also says why each is needed. Files are read lazily.

    `population` is the name of a layer or of a variable of the grid, or else a layer's file or xarray object.
    """
    rename, sources = dict(rename or {}), dict(layers or {})
    known = [*covariate_names(network), *layers_around(network)]
    check_around(options.around, layers_around(network))
    options = replace(options, around=())
    people = population if isinstance(population, str) else None
    for option, names in (("rename", rename), ("layers", [each for each in sources if each != people])):
        if unknown := [each for each in names if each not in known]:
            offer = nearest(unknown[0], known) if known else "It has none at all."
            raise InputError(f"`{option}`: the fit has no covariate {unknown[0]!r}. {offer}")
    if source is not None and resolution is not None:
        raise InputError("A grid has its own cells. Leave out `resolution`, or leave out the grid to build one.")
    counts = None if population is None else population_source(population, sources, source is not None)
    layered, given = {each: layer_of(network, each) for each in needed}, set(sources)
    given |= {PEOPLE} & set(layers_around(network)) if population is not None else set()
    own = [each for each in needed if layered[each] not in given]
    name = name or (str(source) if isinstance(source, str | os.PathLike) else "the grid")
    with ExitStack() as files:
        if source is None:
            _refuse_unused(options, {"allow_far"})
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
        if counts is not None:
            grid.population = as_people(open_raster(*counts, PEOPLE, network, files), grid.cautions)
        elif people is not None:
            label = f"{name}: {people!r}"
            variable = one_level(data, str(_find(data, people, name, required=True)), label)
            variable = variable.set_dims(dict(zip("yx", axes.shape, strict=True)) | dict(variable.sizes))
            grid.population = as_people(Raster(label, variable, axes, None, network), grid.cautions)
        if grid.population is not None:  # It is read a zone at a time, and each may be small.
            grid.population.require_size(*grid.population.axes.from_network(x, y, network))
        if unused := [each for each in sources if each not in (*layered.values(), people)]:
            grid.notes.append(f"Layers that the model does not use: {', '.join(unused)}.")
        used: list[RasterCovariate] = []
        for each in dict.fromkeys(layered[key] for key in needed if key not in own):
            if each not in layers_around(network):
                used.append(open_layer(each, sources[each], network, files, grid.cautions))
                continue
            raster = open_raster(*sources[each], each, network, files) if each in sources else grid.population
            assert raster is not None
            used += [found for found in open_around(each, raster, x, y, grid.cautions) if found.name in needed]
        _add_covariates(grid, data, {each: needed[each] for each in own}, used, rename, interpolate, *dates)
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
        return lattice.from_sites(_read_cells(source, network, needed, extra, rename, options), options.crs)
    _refuse_unused(options, _FOR_DATASETS)
    used = [_find(source.data_vars, rename.get(each, each), name) for each in [*needed, *filter(None, [extra])]]
    return *on_axes(decode(source), network, options, name, list(filter(None, used))), None


def _refuse_unused(options: ReadOptions, usable: set[str]) -> None:
    if unused := sorted(set(options.given()) - usable):
        raise InputError(f"`{unused[0]}` is for reading a table, and there is none. Leave it out.")


def _find(names: Iterable[Any], wanted: str, source: str, required: bool = False) -> str | None:
    """Return the name that is `wanted`, or the only one that differs from it just in case, punctuation or unit."""
    known = [str(name) for name in names]
    if len(found := alike(known, wanted)) == 1:
        return found[0]
    if required:
        raise InputError(f"{source} has no {wanted!r}. {nearest(wanted, known) if known else 'Give a grid that has.'}")
    return None


def _read_cells(
    source: Any, network: xr.Dataset, needed: list[str], extra: str | None, rename: dict[str, str], options: ReadOptions
) -> xr.Dataset:
    """Read a table of cells as sites, with those of the wanted columns that it has, under its own names."""
    table = load_tables(expand(source)[0], options, Account())[0]
    like = network[["value"]]
    for name in needed:
        if column := _find(table.columns, rename.get(name, name), table.name, name in rename):
            timed = any(rank(header, "time") is not None for header in table.columns) or options.time
            # Without dates, a covariate is read as a fixed one, and `_add_covariates` warns of that.
            like[column] = network[name] if timed else network[name].isel(time=0, drop=True, missing_dims="ignore")
    if extra is not None:
        like[_find(table.columns, extra, table.name, True)] = xr.zeros_like(network.x).reset_coords(drop=True)
    del table
    sites = ingest_sites(source, like, options)
    return sites.rename({variable_name(name): name for name in covariate_names(like) if name not in sites})


def _add_covariates(
    grid: Grid,
    data: xr.Dataset,
    needed: dict[str, str],
    layers: list[RasterCovariate],
    rename: dict[str, str],
    interpolate: bool,
    *dates: Any,
) -> None:
    """Give a grid its steps, its `layers`, and the other `needed` covariates.

    Those come from its own `data`, or from the cells' positions, or if allowed from the stations.
    """
    network = grid.network
    for name in needed:
        if key := _find(data.data_vars, rename.get(name, name), grid.source, name in rename):
            label = f"{grid.source}: {key!r}"
            grid.data[name] = variable = as_covariate(one_level(data, key, label), name, network, label, grid.cautions)
            if network[name].dtype != object and variable.dtype.kind not in "iufb":
                raise InputError(f"{grid.source}: {key!r} is not numbers, as it is at the stations. Convert it.")
        elif kinds := station_kinds(network, [name]):
            # A traffic station stands for its own kerb, and not for the land that is nearest to it.
            grid.held[name] = value = kinds[0].background
            grid.notes.append(
                f"Figures are of the background, with {name} held at {value!r} in every cell. Places beside traffic or "
                "industry can be higher."
            )
        elif position := as_position(network, name):
            grid.positional[name] = position
        else:
            grid.interpolated.append(name)
    if grid.interpolated and not interpolate:
        raise InputError(_lacking(grid, data, needed))
    _schedule(grid, data, layers, *dates)
    for layer in layers:
        _resample(grid, layer)
    if grid.interpolated:
        grid.notes.append(
            f"Covariates interpolated from the stations by inverse squared distance: {', '.join(grid.interpolated)}. "
            "Intervals leave out their error, and they cannot show a cell to be outside the fitted range."
        )
    if grid.positional:
        grid.notes.append(f"Covariates taken from each cell's position: {', '.join(grid.positional)}.")
    if steady := [str(name) for name, own in grid.data.items() if "time" in set(network[name].dims) - set(own.dims)]:
        grid.cautions.append(
            f"Held constant in time, as the grid has them but the stations do not: {', '.join(steady)}."
        )


def _lacking(grid: Grid, data: xr.Dataset, needed: dict[str, str]) -> str:
    first, reasons = grid.interpolated[0], dict[str, list[str]]()
    for name in grid.interpolated:
        reasons.setdefault(needed[name], []).append(name)
    causes = " ".join(
        f"{reason} needs {listing(names)}, which {grid.source} lacks." for reason, names in reasons.items()
    )
    layers, rename = {layer_of(grid.network, first): grid.network[first].attrs.get("layer", "FILE")}, {first: "NAME"}
    cure = f"Give a file for each, as in `layers={layers}`"
    if own := [str(name) for name, variable in data.items() if {"y", "x"} <= set(variable.dims)]:
        cure += f", or name it among the grid's {listing(own)} with `rename={rename}`"
    return f"{causes} {cure}, or give `interpolate=True` to take rough values from the stations."


def _schedule(grid: Grid, data: xr.Dataset, layers: list[RasterCovariate], date: Any, start: Any, end: Any) -> None:
    """Choose the grid's steps, among those for which it has all of its covariates."""
    network, offers, own_steps = grid.network, {}, None
    undated = date is None and start is None and end is None
    axis = time_axis(data, "time") if "time" in data.coords else xr.Dataset()
    timed = {
        name: to_steps(each.variable, axis, network, grid.source, network[name].dtype == object)
        for name, each in grid.data.items()
        if "time" in each.dims
    }
    binned = [bins for _, bins in timed.values()]
    if not timed and undated and "time" in axis and axis.time.dtype.kind == "M":
        # Without a covariate that changes, the grid's times still say which steps to map.
        binned = [to_steps(xr.Variable("time", np.zeros(axis.time.size)), axis, network, grid.source, False)[1]]
    if binned:
        offers[grid.source] = own_steps = reduce(np.intersect1d, (bins.steps for bins in binned))
        grid.notes += dict.fromkeys(note for bins in binned for note in bins.notes)
        grid.cautions += dict.fromkeys(caution for bins in binned for caution in bins.cautions)
    for layer in layers:
        if layer.bins is not None:
            offers[layer.raster.label] = layer.bins.steps
            grid.notes += layer.bins.notes
    # A layer may be a long archive, so unless dates are asked for it is cut to the fit's period.
    fitted = "the fit's period"
    if any("time" in network[name].dims for name in grid.interpolated):
        offers["the stations' record of the interpolated covariates"] = network.time.values
    elif own_steps is None and offers and undated:
        offers[fitted] = network.time.values
    offered = reduce(np.intersect1d, offers.values()) if offers else None
    if offered is not None and not len(offered):
        spans = "; ".join(f"{source} runs from {span(steps)}" for source, steps in offers.items())
        raise InputError(f"The map's sources share no step: {spans}. Give covariates of one period.")
    grid.times, cautions = choose_steps(offered, network, " with ".join(offers), date, start, end)
    grid.cautions += cautions
    if offered is not None and undated:
        wanted, whose = (network.time.values, "fit") if own_steps is None else (own_steps, "grid")
        for source, steps in offers.items():
            if lost := len(np.setdiff1d(wanted, steps)):
                grid.cautions.append(f"{lost:,} of the {whose}'s steps cannot be mapped, as they are outside {source}.")
    on_times = {
        name: each.isel(time=pd.Index(bins.steps).get_indexer(grid.times)) for name, (each, bins) in timed.items()
    }
    grid.data = xr.Dataset({name: on_times.get(name, each.variable) for name, each in grid.data.items()})


def _resample(grid: Grid, layer: RasterCovariate) -> None:
    raster = layer.raster
    grid.data[layer.name], how = grid.resampled(layer)
    grid.layers.append(layer)
    if layer.around == PEOPLE and grid.population:  # Nobody counts beyond its file, as the map will say.
        grid.data[layer.name] = grid.data[layer.name].fillna(0)
    if layer.around and layer.name != f"{layer.around}_{RADII[0]}km":
        return  # The nearest surroundings speak for all.
    empty = grid.data[layer.name].isnull().all([dim for dim in grid.data[layer.name].dims if dim == "time"]).values
    outside = grid.active & empty & (bool(layer.around) | ~raster.covers(grid.x, grid.y))
    if outside.any():
        count, whole = int(outside.sum()), int(grid.active.sum())
        part = "the map" if count == whole else f"{count:,} of {counted(whole, 'cell')}"
        spans = "" if layer.around else f": it spans {raster.extent()}, and the map {grid.extent()}"
        text = f"{raster.label} does not cover {part}{spans}."
        if count == whole:
            raise InputError(f"{text} Give a file of the map's region.")
        grid.cautions.append(text)
    layer.require_alike(grid.network)
    fitted = grid.network[layer.name].attrs.get("layer", raster.label)
    other = f"; the fit took it from {fitted}" if fitted != raster.label else ""
    how = "averaged over each place's surroundings" if layer.around else how
    grid.notes.append(f"{layer.around or layer.name} is from {raster.label}, {how}{other}.")
