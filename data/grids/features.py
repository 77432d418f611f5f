"""Polygons with their attributes, from GeoJSON, a shapefile or a GeoPackage."""

import json
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from airkrige.base.errors import InputError, warn
from airkrige.base.names import counted, listing, name_key, nearest
from airkrige.data.coordinates.projection import DEGREES, is_geographic
from airkrige.data.formats.cells import cell_text
from airkrige.data.grids.axes import guess_unit, to_km, to_network, transformed
from airkrige.data.grids.shapes import areas_only
from airkrige.data.options import parse_rule

Where = Mapping[str, Any] | Iterable[str] | str | None

_JSON = (".geojson", ".json")
_GDAL = (".shp", ".gpkg", ".fgb")
# How a shapefile, a GeoPackage and a FlatGeobuf start.
_GDAL_STARTS = re.compile(rb"\x00\x00\x27\x0a|SQLite format 3\x00|fgb\x03fgb.{4}\x00", re.DOTALL)
SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


@dataclass(frozen=True)
class Condition:
    """Keeps the features whose `column` is one of the `values`, or with `negated` none of them."""

    column: str
    values: tuple[str, ...]
    negated: bool


@dataclass(frozen=True)
class Features:
    """A geometry for each row of `table`, whose cells are text. `crs` is "" if the file names none."""

    source: str
    geometries: np.ndarray
    table: pd.DataFrame
    crs: str

    def has(self, column: str) -> bool:
        return name_key(column) in map(name_key, self.table.columns)

    def column(self, wanted: str) -> pd.Series:
        """Return a column, whatever the case of its name."""
        names = sorted((name for name in self.table if name_key(name) == name_key(wanted)), key=wanted.__ne__)
        if not names:
            offer = nearest(wanted, self.table.columns) if len(self.table.columns) else "It has no columns at all."
            raise InputError(f"{self.source} has no column {wanted!r}. {offer}")
        return self.table[names[0]]

    def where(self, conditions: Iterable[Condition]) -> "Features":
        """Return the features that meet every condition."""
        kept = np.ones(len(self.table), bool)
        for condition in conditions:
            cells = self.column(condition.column)
            keys, joined = cells.map(_key), _key(",".join(condition.values))
            values = [",".join(condition.values)] if (keys == joined).any() else condition.values
            for value in values:
                if not (keys == _key(value)).any():
                    raise InputError(f"{self.source}: no {cells.name} is {value!r}. {nearest(value, cells.unique())}")
            kept &= keys.isin([_key(value) for value in values]).to_numpy() != condition.negated
        if not kept.any():
            raise InputError(f"{self.source}: no feature meets every `where`. Loosen or drop one.")
        return replace(self, geometries=self.geometries[kept], table=self.table[kept].reset_index(drop=True))

    def placed(self, network: xr.Dataset) -> "Features":
        """Return the features that are areas, in the network's km."""
        areas = np.array([areas_only(geometry) for geometry in self.geometries], object)
        if (empty := shapely.is_empty(areas)).all():
            raise InputError(
                f"{self.source} holds no Polygon or MultiPolygon. Export the region as an area, not as lines."
            )
        if empty.any():
            warn(f"{self.source}: left out {counted(int(empty.sum()), 'feature')} with no area.")
        if not self.crs and network.attrs["crs"]:
            raise InputError(
                f"{self.source} has no coordinate system, so it cannot be placed. Keep a shapefile's .prj beside it, "
                "or assign the system in a GIS."
            )
        points = shapely.get_coordinates(areas)
        if is_geographic(self.crs) and (np.abs(points) > (360, 90)).any():
            raise InputError(
                f"{self.source} should be in degrees, but has coordinates as large as {np.abs(points).max():,.0f}. "
                "Export it again with its true coordinate system."
            )
        scale = float(to_km(np.ones(()), None if self.crs else guess_unit(points, network), self.crs))
        found = [
            transformed(area, lambda x, y: to_network(x * scale, y * scale, self.crs, network, self.source))
            for area in areas[~empty]
        ]
        table = self.table[~empty].reset_index(drop=True)
        return Features(self.source, np.array(found, object), table, network.attrs["crs"])


def _key(text: str) -> str | float:
    """Return the form in which cells are compared, so that 03 equals 3 and case is ignored."""
    return float(text) if text.strip().replace(".", "", 1).isdecimal() else text.strip().casefold()


def parse_where(where: Where) -> list[Condition]:
    """Read conditions such as "DEN_REG=Lombardia", "COD_PROV=15,16" or "NAME!=Lake"."""
    if isinstance(where, Mapping):
        return [Condition(str(key), tuple(map(str, np.atleast_1d(given))), False) for key, given in where.items()]
    found = []
    for text in [where] if isinstance(where, str) else where or ():
        column, negated, values = parse_rule(str(text), "where", example="DEN_REG=Lombardia")
        found.append(Condition(column, tuple(values.split(",")), negated))
    return found


def split_source(source: Any) -> tuple[Path, str | None] | None:
    """Return the path of a file of features and the layer named after it, or None for any other source."""
    if isinstance(source, str | Path):
        file, _, layer = str(source).rpartition(":")
        for path, name in ((Path(source), None), (Path(file), layer)):
            if path.suffix.lower() in (*_JSON, *_GDAL, ".zip") and (name or not Path(file).is_file()):
                return path.expanduser(), name
        if Path(source).suffix.lower() in SHAPEFILE_PARTS:
            raise InputError(f"{source} is one part of a shapefile. Give the .shp that lies beside it.")
    return None


def read_features(path: Path, layer: str | None, columns: Iterable[str] = ()) -> Features:
    """Read the features of `layer`. By default that is the file's only layer of polygons with these `columns`."""
    if not path.is_file():
        raise InputError(f"Cannot read {path}: there is no such file. Check the path.")
    if path.suffix.lower() in _JSON:
        return _from_geojson(path)
    import pyogrio

    try:
        files: Sequence[Path | zipfile.Path] = _unzipped(path) if path.suffix.lower() == ".zip" else [path]
        if files and files[0].suffix.lower() in _JSON:
            return _from_geojson(files[0])
        layers = {
            name: (place, pyogrio.read_info(place, layer=name))
            for place in map(_for_gdal, files)
            for name, kind in pyogrio.list_layers(place)
            if kind
        }
        name = _choose_layer(path, {name: info for name, (_, info) in layers.items()}, layer, columns)
        facts, _, geometries, cells = pyogrio.raw.read(layers[name][0], layer=name, force_2d=True)
        shapes = shapely.from_wkb(geometries, on_invalid="fix")
    except InputError:
        raise
    except (RuntimeError, OSError, ValueError, zipfile.BadZipFile, shapely.errors.ShapelyError) as error:
        cure = "Keep its .shx, .dbf and .prj beside it" if path.suffix.lower() == ".shp" else "Export it again"
        raise InputError(f"{path} cannot be read ({error}). {cure}.") from None
    texts = {str(key): [cell_text(cell) for cell in own] for key, own in zip(facts["fields"], cells, strict=True)}
    # A GeoPackage's way to say that it has none.
    crs = "" if "undefined" in (facts["crs"] or "undefined").lower() else facts["crs"]
    return Features(str(path), shapes, pd.DataFrame(texts, range(len(shapes)), dtype=object), crs)


def _unzipped(path: Path) -> list[zipfile.Path]:
    """Return the files in an archive that are for GDAL, or else its GeoJSON if it has just one."""
    archive = zipfile.ZipFile(path.absolute())
    files = [zipfile.Path(archive, name) for name in archive.namelist() if not name.startswith("__MACOSX")]
    texts = [file for file in files if file.suffix.lower() == ".geojson"]
    if not (found := [file for file in files if file.suffix.lower() in _GDAL]) and len(texts) > 1:
        raise InputError(f"{path} holds {listing(file.name for file in texts)}. Unzip it, and give one.")
    return found or texts


def _for_gdal(file: Path | zipfile.Path) -> str:
    """Return GDAL's name for a file. GDAL goes by content, and would follow a VRT of any name to its URLs."""
    with file.open("rb") as stream:
        if not _GDAL_STARTS.match(stream.read(16)):
            raise InputError(f"{file} is not a shapefile, a GeoPackage or a FlatGeobuf. Export it again.")
    return str(file.absolute()) if isinstance(file, Path) else f"/vsizip/{file.root.filename}/{file.at}"


def _choose_layer(path: Path, layers: dict[str, Any], wanted: str | None, columns: Iterable[str]) -> str:
    if not layers:
        raise InputError(f"{path} holds no shapefile or layer of features. Give one that does.")
    if wanted is not None:
        if wanted not in layers:
            raise InputError(f"{path} has no layer {wanted!r}. {nearest(wanted, layers)}")
        return wanted
    names = [name for name in layers if not any(word in layers[name]["geometry_type"] for word in ("Point", "Line"))]
    keys = set(map(name_key, columns))
    names = [name for name in names if keys <= set(map(name_key, layers[name]["fields"]))] or names or list(layers)[:1]
    if len(names) > 1:
        raise InputError(f"{path} has the layers {listing(names)}. Name one, as in {path.name}:{names[0]}.")
    return names[0]


def _from_geojson(path: Path | zipfile.Path) -> Features:
    """GeoJSON is read without GDAL, which would fetch any URL that the file gives for its coordinate system."""
    try:
        content = json.loads(path.read_bytes())
        found = list(_features(content))
        # GeoJSON is in degrees, but files from before 2016 may name another system.
        crs = (content.get("crs") or {}).get("properties", {}).get("name", DEGREES)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (ValueError, LookupError, TypeError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path} is not GeoJSON ({error}). Export the region again.") from None
    table = pd.DataFrame([row for _, row in found], range(len(found)), dtype=object).fillna("")
    return Features(str(path), np.array([geometry for geometry, _ in found], object), table, crs)


def _features(item: dict[str, Any]) -> Iterator[tuple[shapely.Geometry | None, dict[str, str]]]:
    if item["type"] == "FeatureCollection":
        for feature in item["features"]:
            yield from _features(feature)
        return
    geometry = item["geometry"] if item["type"] == "Feature" else item
    row = {str(key): cell_text(cell) for key, cell in (item.get("properties") or {}).items()}
    yield geometry and shapely.geometry.shape(geometry), row
