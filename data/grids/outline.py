"""A region's border and its zones, as shapely geometries in the network's km."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from airkrige.base.errors import InputError, warn
from airkrige.base.names import counted, listing
from airkrige.data.account import Account
from airkrige.data.coordinates.projection import DEGREES
from airkrige.data.formats.sources import expand
from airkrige.data.grids.axes import guess_unit, require_near, to_km, to_network
from airkrige.data.grids.features import Condition, Features, read_features, split_source
from airkrige.data.grids.shapes import areas_only, from_rows, merged, rings
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.numbers import parse_numbers, require_numbers
from airkrige.data.parsing.tables import load_tables
from airkrige.data.parsing.vocabulary import rank


@dataclass(frozen=True)
class Rings:
    """Rows of x and y in the km or degrees of `crs`, with a row of NaN between one ring and the next."""

    rows: np.ndarray
    crs: str


def read_outline(source: Any, network: xr.Dataset, where: list[Condition], allow_far: bool = False) -> shapely.Geometry:
    """Read a GIS file's features as one area; or a table of points, `Rings`, or an array or geometry in km."""
    name = _name(source)
    if file := split_source(source):
        features = read_features(*file, [condition.column for condition in where])
        area = merged(features.where(where).placed(network).geometries)
    elif where:
        raise InputError(f"{name} has no features for `where` to choose among. Leave that out.")
    elif isinstance(source, shapely.Geometry):
        area = areas_only(source)
    else:
        area = from_rows(read_rows(source, network))
    if area.is_empty:
        raise InputError(f"{name} has no area, or none that lies in the fit's coordinate system. Check its points.")
    x, y = shapely.get_coordinates(area).T
    require_near(x, y, network, name, allow_far)
    return area


def read_rows(source: Any, network: xr.Dataset) -> np.ndarray:
    """Return the points of a table, `Rings` or an array in the network's km."""
    name, given = _name(source), _as_rings(source, network)
    if given.rows.ndim != 2 or given.rows.shape[1] != 2 or min(map(len, rings(given.rows)), default=0) < 3:
        raise InputError(f"{name} is not a polygon. Give three or more rows of x and y for each ring.")
    known, placed = np.isfinite(given.rows).all(1), np.full(given.rows.shape, np.nan)
    placed[known] = np.column_stack(to_network(given.rows[known, 0], given.rows[known, 1], given.crs, network, name))
    if not np.isfinite(placed[known]).all():
        raise InputError(f"{name} has points that cannot be placed in the fit's coordinate system. Check them.")
    return placed


def _name(source: Any) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "The outline"


def read_zones(
    source: Any, column: str | None, network: xr.Dataset, where: list[Condition], strict: bool
) -> dict[str, shapely.Geometry]:
    """Return each zone's area by its name, which is in `column`. Features that share a name make one zone.

    Unless `strict`, conditions on columns that the file lacks are ignored, since they are meant for the outline.
    """
    if isinstance(source, Mapping) and source:
        if strict and where:
            raise InputError("These zones have no columns for `where` to choose by. Leave that out.")
        return {str(name): read_outline(area, network, [], True) for name, area in source.items()}
    if not (file := split_source(source)):
        raise InputError(f"The zones {source} are not a shapefile, a GeoPackage or GeoJSON. Export them as one.")
    required = [condition.column for condition in where if strict]
    features = read_features(*file, [*required, column] if column else required)
    features = features.where([each for each in where if strict or features.has(each.column)]).placed(network)
    names = _names(features, column)
    if nameless := int((names == "").sum()):
        warn(f"{features.source}: {counted(nameless, 'feature')} with no {names.name} make the zone '(no name)'.")
    codes, distinct = pd.factorize(names.replace("", "(no name)"))
    return {name: merged(features.geometries[codes == code]) for code, name in enumerate(distinct)}


def _names(features: Features, column: str | None) -> pd.Series:
    columns = list(features.table.columns)
    if column is None and not columns:
        return pd.Series([str(number + 1) for number in range(len(features.table))])
    if column is None and len(columns) > 1:
        raise InputError(
            f"{features.source}: say which column names the zones, with `zone_name`: {listing(columns, 30)}."
        )
    return features.column(column or columns[0])


def _as_rings(source: Any, network: xr.Dataset) -> Rings:
    if isinstance(source, Rings):
        return source
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        try:
            return Rings(np.array(source, dtype=float), "")
        except (TypeError, ValueError):
            return Rings(np.empty(0), "")
    options, account = ReadOptions(), Account()
    table = load_tables(expand(source)[0], options, account)[0]
    for roles in (("lon", "lat"), ("x", "y")):
        names = [name for role in roles for name in table.columns if rank(name, role) is not None]
        if len(names) == 2:
            break
    else:
        raise InputError(f"{table.name}: an outline needs the columns x and y, or lon and lat. Rename them.")
    columns = [parse_numbers(table, name, options, account) for name in names]
    for numbers, name in zip(columns, names, strict=True):
        require_numbers(numbers, table, name)
    points = np.column_stack([numbers.plain() for numbers in columns])
    return Rings(points, DEGREES) if roles[0] == "lon" else Rings(to_km(points, guess_unit(points, network), ""), "")
