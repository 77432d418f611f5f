"""A map's grid, outline and zones, from files, objects or the names of data sets."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import shapely
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.datasets import piemonte
from airkrige.data.datasets.catalogue import DATASETS, dataset_outline, dataset_zones
from airkrige.data.grids.features import Where, parse_where, split_source
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.layers import layer_sources
from airkrige.data.grids.opening import Dates, open_grid
from airkrige.data.grids.outline import Rings, read_outline, read_rows, read_zones
from airkrige.data.grids.shapes import merged
from airkrige.data.ingest.entry import own_layers
from airkrige.data.layout import covariate_names
from airkrige.data.options import ReadOptions


def read_areas(
    network: xr.Dataset,
    grid: Any = None,
    *,
    outline: Any = None,
    where: Where = None,
    zones: Any = None,
    zone_name: str | None = None,
    allow_far: bool = False,
    **_: Any,
) -> dict[str, Any]:
    """Return the keywords that give a map the same outline and zones with no file. Other keywords are passed over."""
    conditions = parse_where(where)
    if conditions and outline is None and zones is None:
        raise InputError("--where chooses features of --outline or --zones, and there is neither. Give one.")
    if zone_name is not None and zones is None:
        raise InputError("--zone-name is a column of --zones, and there are none. Give the file of zones.")
    if zones is not None:
        if _is_dataset(zones) and (zones := dataset_zones(name := zones)) is None:
            raise InputError(f"The data set {name} has no zones. Give a file of your own.")
        zones = read_zones(zones, zone_name, network, conditions, strict=outline is None)
    if outline is None:
        outline, conditions = grid if _is_dataset(grid) else None, []
    if _is_dataset(outline):
        rows = dataset_outline(outline)
        outline = dataset_zones(outline) if rows is None else Rings(rows, piemonte.CRS)
    if outline is None and zones is not None and grid is None:
        outline = merged(zones.values())
    if outline is not None:
        area = read_outline(outline, network, conditions, allow_far)
        is_table = not (isinstance(outline, shapely.Geometry) or split_source(outline))
        outline = read_rows(outline, network) if is_table else area
    return {"outline": outline, "zones": zones, "where": None, "zone_name": None}


def files_read(network: xr.Dataset, *sources: Any, layers: Any = None, **options: Any) -> list[Path]:
    """Return the files among the `sources` and the keywords of a map, less any :NAME that follows one."""
    given = [*sources, *(options.get(key) for key in ("outline", "zones", "population", "rule"))]
    given += [file for file, _ in (_fitted_layers(network, covariate_names(network)) | layer_sources(layers)).values()]
    texts = [os.fspath(item) for item in given if isinstance(item, str | os.PathLike)]
    return [Path(name).expanduser() for text in texts for name in (text, text.rpartition(":")[0]) if name]


def _is_dataset(source: Any) -> bool:
    return isinstance(source, str) and source in DATASETS


def _fitted_layers(network: xr.Dataset, needed: Collection[str]) -> dict[str, tuple[Any, str | None]]:
    """Return the needed layers that the network was read with, as far as their files can still be found."""
    return layer_sources([layer for name, layer in own_layers(network).items() if name in needed])


@contextmanager
def open_inputs(
    network: xr.Dataset,
    needed: Mapping[str, str],
    grid: Any = None,
    *,
    resolution: float | None = None,
    outline: Any = None,
    where: Where = None,
    zones: Any = None,
    zone_name: str | None = None,
    layers: Any = None,
    population: Any = None,
    interpolate: bool = False,
    rename: Mapping[str, str] | None = None,
    date: Any = None,
    start: Any = None,
    end: Any = None,
    **reading: Any,
) -> Iterator[Grid]:
    """Yield the `Grid` that the keywords of `Predictive.map` describe, with the `needed` covariates."""
    options, named = ReadOptions.from_mapping(reading), _is_dataset(grid)
    if named and grid != "piemonte":
        raise InputError(f"The data set {grid} has no grid. Leave it out, and give --outline {grid} --interpolate.")
    areas = read_areas(
        network, grid, outline=outline, where=where, zones=zones, zone_name=zone_name, allow_far=options.allow_far
    )
    sources = (_fitted_layers(network, needed) if grid is None else {}) | layer_sources(layers)
    with open_grid(
        piemonte.piemonte_grid() if named else grid,
        network,
        needed,
        options,
        Dates(date, start, end),
        name=grid if named else None,
        resolution=resolution,
        outline=None if areas["outline"] is None else read_outline(areas["outline"], network, [], True),
        layers=sources,
        population=population,
        interpolate=interpolate,
        rename=rename,
    ) as opened:
        opened.zones = areas["zones"] or {}
        yield opened
