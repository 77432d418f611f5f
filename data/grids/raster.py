"""One variable of a grid file, and its values at points and on other cells."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import sparse
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.spatial import KDTree

from airkrige.base.errors import InputError
from airkrige.base.names import listing, nearest
from airkrige.data.coordinates.geometry import extent
from airkrige.data.grids.axes import Axes, on_axes
from airkrige.data.grids.cf import decode, time_axis
from airkrige.data.grids.files import conversion, derived_variable, open_lazily, reading
from airkrige.data.grids.shapes import shares
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.vocabulary import bare_key
from airkrige.data.units import as_vector, bearing, full_turn

# The attribute that names a layer which is given as an object.
LABEL = "airkrige_layer"
_VALUES_AT_ONCE = 2**21
_MOST_PIXELS = 1e9
# Pixels are cut into parts, so that a cell is at least this many parts across.
_PARTS = 8
# A raster is finer than some cells if a cell is more than this many pixels across.
_FINER = 1.2


@dataclass(frozen=True)
class Raster:
    """A `variable` on (y, x), or on time as well, with its `axes` and its `time_axis`. `label` names it to a user."""

    label: str
    variable: xr.Variable
    axes: Axes
    times: xr.Dataset | None
    network: xr.Dataset

    @property
    def units(self) -> str:
        return str(self.variable.attrs.get("units", ""))

    def covers(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return which points, in the network's km, are on a pixel."""
        return self.axes.cell_of(*self.axes.from_network(x, y, self.network)) >= 0

    def extent(self) -> str:
        """Say where the raster is, in the network's km."""
        edges = self.axes.corners()
        return extent(*replace(edges, x=edges.x[[0, -1]], y=edges.y[[0, -1]]).positions(self.network, self.label))

    def at(self, x: np.ndarray, y: np.ndarray, classes: bool) -> np.ndarray:
        """Return the values at points as (time, point): interpolated between the pixels' centres, or their class."""
        east, north = self.axes.from_network(x, y, self.network)
        pixel = self.axes.cell_of(east, north)
        found = np.full((self.variable.sizes.get("time", 1), len(x)), np.nan)
        points = np.flatnonzero(pixel >= 0)
        if classes:
            row, column = (part.astype(float) for part in np.divmod(pixel[points], len(self.axes.x)))
        else:
            row, column = _place(self.axes.y, north[points]), _place(self.axes.x, east[points])
        # Only the tiles that hold a point are read.
        side = max(16, int(np.sqrt(_VALUES_AT_ONCE / len(found))))
        for own in pd.Series(points).groupby([row // side, column // side]).indices.values():
            spans = [np.arange(int(place[own].min()), int(np.ceil(place[own].max())) + 1) for place in (row, column)]
            parts = self._parts(self._read(*(slice(span[0], span[-1] + 1) for span in spans)), classes)
            tile = RegularGridInterpolator(spans, parts.reshape(*map(len, spans), -1))
            found[:, points[own]] = self._mean(tile((row[own], column[own])), classes)
        return found

    def is_finer(self, cells: Axes) -> bool:
        """Return whether a cell holds several pixels."""
        return cells.cell_km(self.network) > _FINER * self.axes.cell_km(self.network)

    def on_cells(
        self, cells: Axes, x: np.ndarray, y: np.ndarray, classes: bool, people: "Raster | None" = None
    ) -> tuple[np.ndarray, str]:
        """Return the values on cells centred at `x` and `y`, as (time, y, x), and the name of the method.

        A cell's pixels are weighted by their area, or by the `people` on them. GDAL's average is not used: it takes a
        cell for an upright box, which is far out if the systems are at an angle.
        """
        if not self.is_finer(cells):
            found = self.at(x.ravel(), y.ravel(), classes)
            return found.reshape(-1, *cells.shape), "by the class at each centre" if classes else "interpolated"
        steps = self.variable.sizes.get("time", 1)
        sums: dict[Any, np.ndarray] = {}
        box = self.axes.from_network(*cells.corners().positions(self.network, self.label), self.network)
        # A part is no larger than a pixel of people, so that no village falls between the parts' centres.
        part_km = min(cells.cell_km(self.network) / _PARTS, people.axes.cell_km(self.network) if people else np.inf)
        cuts = int(np.ceil(self.axes.cell_km(self.network) / part_km - 1e-6))
        for rows, columns, parts, pixel in self._bands(*box, cuts):
            cell = cells.cell_of(*self._project_centres(parts, cells)).ravel()
            hit, areas = cell >= 0, parts.areas().ravel()
            if people:
                areas = areas * people._pixels_at(*self._project_centres(parts, people.axes)).ravel()
            shape = x.size, (rows.stop - rows.start) * (columns.stop - columns.start)
            matrix = sparse.csr_array((areas[hit], (cell[hit], pixel.ravel()[hit])), shape)
            values = self._read(rows, columns)
            if classes:
                new = {code: (matrix @ (values == code).T).T for code in np.unique(values[np.isfinite(values)])}
                if len(sums | new) > 1000:
                    raise InputError(f"{self.label} has over 1,000 classes. Merge them, or fit it as a number.")
            else:
                new = {"parts": matrix @ self._parts(values, classes)}
            sums |= {key: sums.get(key, 0) + values for key, values in new.items()}
        if not sums:
            found = np.full((steps, x.size), np.nan)
        elif classes:
            codes = sorted(sums)
            areas = np.array([sums[code] for code in codes])
            found = np.where(areas.any(0), np.array(codes)[areas.argmax(0)], np.nan)
        else:
            found = self._mean(sums["parts"], classes)
        return found.reshape(steps, *cells.shape), "by the commonest class" if classes else "averaged"

    def count(self, area: shapely.Geometry, axes: Axes, cells: np.ndarray) -> np.ndarray:
        """Sum counts over an `area` in the network's km, giving each to the nearest of some `cells` of the `axes`.

        A pixel on the border counts by the share of it that is inside, so zones that fill a region sum to its count.
        """
        found = np.zeros(len(cells))
        if area.is_empty:
            return found
        # The last entry is for what lies off the grid.
        number = np.full(np.prod(axes.shape) + 1, -1)
        number[cells] = np.arange(len(cells))
        tree = KDTree(np.column_stack([axes.x[cells % len(axes.x)], axes.y[cells // len(axes.x)]]))
        own = self.axes.geometry_from_network(area, self.network)
        cuts = int(np.ceil(_PARTS * self.axes.cell_km(self.network) / axes.cell_km(self.network) - 1e-6))
        x, y = shapely.get_coordinates(own).T
        for rows, columns, parts, pixel in self._bands(x, y, cuts):
            values = np.nan_to_num(self._read(rows, columns)[0], posinf=-1)[pixel]
            inside = values / cuts**2 * shares(own, parts.corners())
            if (inside < 0).any():
                raise InputError(
                    f"{self.label} has negative counts, such as {values.min():g}. Declare that as its no-data value."
                )
            places = np.column_stack([axis[inside > 0] for axis in self._project_centres(parts, axes)])
            cell = number[axes.cell_of(*places.T)]
            cell[cell < 0] = tree.query(places[cell < 0])[1]
            found += np.bincount(cell, inside[inside > 0], len(found))
        return found

    def cropped(self, x: np.ndarray, y: np.ndarray) -> "Raster":
        """Return the part round these points, with a margin to interpolate in."""
        rows, columns = self._window(*self.axes.from_network(x, y, self.network), 2)
        axes = replace(self.axes, x=self.axes.x[columns], y=self.axes.y[rows])
        return replace(self, variable=self.variable.isel(y=rows, x=columns), axes=axes)

    def pixel_km2(self, rows: Any, columns: Any) -> np.ndarray:
        """Return the areas of the pixels in these rows and columns, which are slices, numbers or arrays."""
        up, across = (np.atleast_1d(np.arange(n)[at]) for n, at in zip(self.axes.shape, (rows, columns), strict=True))
        edges = self.axes.corners()
        box = replace(edges, x=edges.x[across.min() : across.max() + 2], y=edges.y[up.min() : up.max() + 2])
        # A quadrilateral's area is half the cross product of its diagonals.
        (a, b), (c, d) = ((v[1:, 1:] - v[:-1, :-1], v[1:, :-1] - v[:-1, 1:]) for v in self._project_centres(box, None))
        return np.abs(a * d - b * c)[np.ix_(up - up.min(), across - across.min())] / 2

    def _pixels_at(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """Return the value of the pixel that holds each point of these axes, or 0."""
        (rows, columns), pixel = self._window(east, north, 0), self.axes.cell_of(east, north)
        row, column = np.divmod(pixel, len(self.axes.x))
        place = np.where(pixel >= 0, (row - rows.start) * (columns.stop - columns.start) + column - columns.start, -1)
        return np.append(np.nan_to_num(self._read(rows, columns)[0]), 0)[place]

    def require_size(self, x: np.ndarray, y: np.ndarray) -> None:
        """Refuse a raster that has too many pixels round these points of its own axes to be read."""
        rows, columns = (span.stop - span.start for span in self._window(x, y, 0))
        if rows * columns > _MOST_PIXELS:
            raise InputError(
                f"{self.label} has {rows:,} by {columns:,} pixels in the map's area, and at most {_MOST_PIXELS:,.0f} "
                "are read. Make it coarser, as with gdalwarp -tr and -r average, or -r sum for people."
            )

    def _window(self, east: np.ndarray, north: np.ndarray, margin: int) -> tuple[slice, slice]:
        rows, columns = (
            slice(max(0, int(place.min()) - margin), min(len(axis), int(np.ceil(place.max())) + 1 + margin))
            for axis, values in ((self.axes.y, north), (self.axes.x, east))
            for place in [_place(axis, np.nan_to_num(values))]
        )
        return rows, columns

    def _bands(self, x: np.ndarray, y: np.ndarray, cuts: int) -> Iterator[tuple[slice, slice, Axes, np.ndarray]]:
        """Yield the pixels round points of these axes, in bands of rows, each cut into `cuts` parts each way.

        A band is its rows and columns, the axes of the parts, and the flat index in the band of each part's pixel.
        """
        self.require_size(x, y)
        (window, columns), edges = self._window(x, y, 0), self.axes.corners()
        width = columns.stop - columns.start
        height = max(1, _VALUES_AT_ONCE // (width * max(cuts**2, self.variable.sizes.get("time", 1))))
        for first in range(window.start, window.stop, height):
            rows = slice(first, min(first + height, window.stop))
            across, up = (np.arange(span.start * cuts, span.stop * cuts + 1) / cuts for span in (columns, rows))
            parts = Axes.between(_between(edges.x, across), _between(edges.y, up), self.axes)
            pixel = (np.arange(len(up) - 1) // cuts)[:, None] * width + np.arange(len(across) - 1) // cuts
            yield rows, columns, parts, pixel

    def _project_centres(self, parts: Axes, target: Axes | None) -> list[np.ndarray]:
        """Return the parts' centres on the `target` axes, or in the network's km.

        Projecting millions of points is slow, so a spline through a few gives the rest to well within a metre.
        """
        sizes = [min(len(axis), 40) for axis in (parts.y, parts.x)]
        if min(sizes) < 4:
            sizes = list(parts.shape)
        up, across = (np.linspace(0, len(axis) - 1, n) for axis, n in zip((parts.y, parts.x), sizes, strict=True))
        nodes = Axes(_between(parts.x, across), _between(parts.y, up), parts.unit, parts.crs)
        x, y = nodes.positions(self.network, self.label)
        found = [x, y] if target is None else target.from_network(x.ravel(), y.ravel(), self.network)
        if tuple(sizes) == parts.shape:
            return [values.reshape(sizes) for values in found]
        rows, columns = (CubicSpline(each, np.eye(len(each)))(np.arange(each[-1] + 1)) for each in (up, across))
        return [rows @ values.reshape(sizes) @ columns.T for values in found]

    def _read(self, rows: slice, columns: slice) -> np.ndarray:
        """Return (time, pixel)."""
        with reading(self.label):
            part = self.variable.isel(y=rows, x=columns).load().transpose(..., "y", "x").to_numpy()
        return part.reshape(-1, part.shape[-2] * part.shape[-1]).astype(float)

    def _parts(self, values: np.ndarray, classes: bool) -> np.ndarray:
        """Return a row for each pixel, to be weighted: its values with 0 in the gaps, and then 1 for each it has."""
        known = np.isfinite(values)
        turn = 0 if classes else full_turn("", self.variable.attrs)
        values = as_vector(values, turn) if turn else values
        return np.vstack([np.where(known, values, 0), known]).T

    def _mean(self, sums: np.ndarray, classes: bool) -> np.ndarray:
        """Return, as (time, row), the mean of the pixels that have a value, from weighted sums of their `_parts`."""
        (total, known), turn = np.split(sums.T, 2), 0 if classes else full_turn("", self.variable.attrs)
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = bearing(total, turn) if turn else total / known
        return np.where(known.real > 0, mean, np.nan)


def _place(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return where values lie along an axis, in pixels from the first centre to the last."""
    order = np.argsort(axis)
    return np.interp(values, axis[order], order)


def _between(axis: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.interp(places, np.arange(len(axis)), axis)


def open_raster(source: Any, wanted: str | None, name: str, network: xr.Dataset, files: ExitStack) -> Raster:
    """Open the variable `wanted` of a file, Dataset or DataArray; by default its only one, or the one called `name`."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            raise InputError(f"There is no file {path} for the layer {name!r}. Check the path.")
        if (opened := open_lazily(path)) is None:
            raise InputError(f"{path}, the layer {name!r}, cannot be opened as a GeoTIFF or NetCDF. {conversion(path)}")
        data, label = files.enter_context(opened), path.name
    elif isinstance(source, xr.Dataset | xr.DataArray):
        data = source if isinstance(source, xr.Dataset) else source.to_dataset(name=name, promote_attrs=True)
        data, label = decode(data), str(data.attrs.get(LABEL, f"the layer {name!r}"))
    else:
        raise InputError(f"The layer {name!r} is a {type(source).__name__}. Give a file's path, or an xarray object.")
    axes, data = on_axes(data, network, ReadOptions(), label, alike(data.data_vars, wanted or name), layer=True)
    known = [str(key) for key, variable in data.data_vars.items() if {"y", "x"} <= set(variable.dims)]
    if len(chosen := alike(known, wanted or name) if wanted or len(known) != 1 else known) != 1:
        if wanted:
            raise InputError(f"{label} has no grid {wanted!r}. {nearest(wanted, known)}")
        if not known:
            raise InputError(f"{label} has no grid. Give a file with a variable on its x and y.")
        example = f"{name}={source}:{known[0]}" if isinstance(source, str | os.PathLike) else f"dataset[{known[0]!r}]"
        raise InputError(f"{label} has {listing(known)}. Name one, as in {example}.")
    if len(known) > 1:
        label += f":{chosen[0]}"
    variable = one_level(data, chosen[0], label)
    variable.attrs = {"long_name": chosen[0]} | variable.attrs
    if variable.dtype.kind not in "iufb":
        raise InputError(f"{label} is not numbers. Give classes as numeric codes.")
    return Raster(label, variable, axes, time_axis(data, "time") if "time" in variable.dims else None, network)


def alike(names: Iterable[Any], wanted: str) -> list[str]:
    """Return the name that is `wanted`, or else those that differ from it just in case, punctuation or unit."""
    known = list(map(str, names))
    return [wanted] if wanted in known else [name for name in known if bare_key(name) == bare_key(wanted) != ""]


def one_level(data: xr.Dataset, name: str, label: str) -> xr.Variable:
    """Return a variable without its dimensions other than time, y and x, each of which must have one level."""
    variable = data[name].variable
    if variable.sizes.get("expver", 1) > 1:
        variable = _merge_versions(variable)
    others = [dim for dim in variable.dims if dim not in ("time", "y", "x")]
    if long := [dim for dim in others if variable.sizes[dim] != 1]:
        raise InputError(
            f"{label} also runs along {listing(long)}. Keep one level, as with ncks -d {long[0]},0 IN OUT. If that is "
            "its time, give it a coordinate in units such as 'hours since 2024-01-01'."
        )
    return variable.isel(dict.fromkeys(others, 0))


def _merge_versions(variable: xr.Variable) -> xr.Variable:
    """Join ERA5's final values and its preliminary ones, which lie along `expver` in that order."""
    versions = [variable.isel(expver=index) for index in range(variable.sizes["expver"])]

    def read(part: dict[Any, Any]) -> np.ndarray:
        return reduce(xr.Variable.fillna, (each.isel(part).load() for each in versions)).to_numpy().astype(float)

    return derived_variable(versions[0], read)
