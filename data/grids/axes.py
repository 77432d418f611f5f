"""Where a grid's cells are: its axes, their unit and their coordinate system."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
import xarray as xr
from pyproj import CRS
from pyproj.exceptions import CRSError

from airkrige.base.errors import InputError
from airkrige.base.names import listing, nearest
from airkrige.data.coordinates.projection import DEGREES, convert, is_geographic, km_per_unit, systems_differ
from airkrige.data.grids.files import RASTER
from airkrige.data.ingest.places import check_near
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.vocabulary import rank

_UNITS = dict.fromkeys(["m", "metre", "meter"], "m") | dict.fromkeys(["km", "kilometre", "kilometer"], "km")
_MARKS = {
    "x": {"projection_x_coordinate", "X"},
    "y": {"projection_y_coordinate", "Y"},
    "lon": {"longitude", "degrees_east", "degree_east"},
    "lat": {"latitude", "degrees_north", "degree_north"},
}


@dataclass(frozen=True)
class Axes:
    """The centres of the columns and rows, in `unit`: "m", "km", or None for that of `crs`, such as degrees.

    Unless the `edges` of the columns and rows are given, they are half way between the centres.
    """

    x: np.ndarray
    y: np.ndarray
    unit: str | None
    crs: str
    edges: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def between(cls, x: np.ndarray, y: np.ndarray, like: "Axes") -> "Axes":
        """Return the axes of the cells with these edges."""
        return cls((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2, like.unit, like.crs, (x, y))

    @property
    def geographic(self) -> bool:
        return is_geographic(self.crs)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    def positions(self, network: xr.Dataset, source: str) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's x and y in the network's km, as (y, x)."""
        x, y = np.meshgrid(*(to_km(axis, self.unit, self.crs) for axis in (self.x, self.y)))
        east, north = to_network(x.ravel(), y.ravel(), self.crs, network, source)
        return east.reshape(self.shape), north.reshape(self.shape)

    def from_network(self, x: np.ndarray, y: np.ndarray, network: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        """Return points in the network's km in the coordinates of these axes."""
        ours = network.attrs["crs"]
        if systems_differ(self.crs, ours):
            x, y = (values.reshape(x.shape) for values in convert(x.ravel(), y.ravel(), ours, self.crs))
        if self.geographic:
            middle = (self.x[0] + self.x[-1]) / 2
            x = (x - middle + 180) % 360 + middle - 180
        km = to_km(np.ones(()), self.unit, self.crs)
        return x / km, y / km

    def geometry_from_network(self, geometry: shapely.Geometry, network: xr.Dataset) -> shapely.Geometry:
        """Return an area in the network's km in the coordinates of these axes."""
        return transformed(geometry, lambda x, y: self.from_network(x, y, network))

    def footprint(self, network: xr.Dataset) -> shapely.Geometry:
        """Return the area that the cells fill, in the network's km."""
        edges = self.corners()
        box = shapely.box(*(to_km(axis[end], self.unit, self.crs) for end in (0, -1) for axis in (edges.x, edges.y)))
        return transformed(box, lambda x, y: to_network(x, y, self.crs, network, "The grid"))

    def cell_of(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the flat index of the cell that holds each point of these coordinates, or -1."""
        edges = self.corners()
        row, column = (np.digitize(values, axis) - 1 for values, axis in ((y, edges.y), (x, edges.x)))
        inside = (row >= 0) & (row < len(self.y)) & (column >= 0) & (column < len(self.x))
        return np.where(inside, row * len(self.x) + column, -1)

    def cell_km(self, network: xr.Dataset) -> float:
        """Return the side of a square as large as the cell that is nearest to the network's middle."""
        middle = self.from_network(network.x.values.mean(keepdims=True), network.y.values.mean(keepdims=True), network)
        column, row = (int(np.abs(axis - at).argmin()) for axis, at in zip((self.x, self.y), middle, strict=True))
        edges = self.corners()
        x, y = replace(edges, x=edges.x[column : column + 2], y=edges.y[row : row + 2]).positions(network, "The grid")
        return float(np.sqrt(shapely.Polygon(np.column_stack([x.ravel(), y.ravel()])[[0, 1, 3, 2]]).area))

    def corners(self) -> "Axes":
        """Return the axes of the cells' edges. A lone row or column is as wide as the cells are the other way."""
        if self.edges is not None:
            return Axes(*self.edges, self.unit, self.crs)
        steps = [abs(axis[1] - axis[0]) for axis in (self.x, self.y) if len(axis) > 1]
        lone = min(steps, default=0.01 if self.geographic else 1 / float(to_km(np.ones(()), self.unit, self.crs)))

        def edges(axis: np.ndarray) -> np.ndarray:
            if len(axis) == 1:
                return axis + np.array([-lone, lone]) / 2
            padded = np.pad(axis, 1, "reflect", reflect_type="odd")
            return (padded[1:] + padded[:-1]) / 2

        return replace(self, x=edges(self.x), y=edges(self.y))

    def areas(self) -> np.ndarray:
        """Return numbers in proportion to the cells' areas, as (y, x)."""
        edges = self.corners()
        width, height = np.abs(np.diff(edges.x)), np.abs(np.diff(edges.y))
        return np.outer(height * np.cos(np.radians(self.y)) if self.geographic else height, width)


def transformed(geometry: shapely.Geometry, move: Callable[[np.ndarray, np.ndarray], Any]) -> shapely.Geometry:
    """Return an area in other coordinates. Long sides get more vertices first, since they may bend."""
    if geometry.is_empty:
        return geometry
    west, south, east, north = geometry.bounds
    finer = shapely.segmentize(geometry, max(east - west, north - south) / 64)
    found = shapely.transform(finer, lambda points: np.column_stack(move(points[:, 0], points[:, 1])))
    if not np.isfinite(shapely.get_coordinates(found)).all():
        return shapely.Polygon()
    return found if found.is_valid else shapely.make_valid(found, method="structure", keep_collapsed=False)


def to_km(values: np.ndarray, unit: str | None, crs: str) -> np.ndarray:
    """Return projected coordinates in km. Degrees stay as they are."""
    return values / {"m": 1000, "km": 1}[unit] if unit else values * km_per_unit(crs)


def to_network(x: np.ndarray, y: np.ndarray, crs: str, network: xr.Dataset, source: str) -> tuple[np.ndarray, ...]:
    """Convert km or degrees in `crs` to the network's km. If either system is not known, they are taken to be one."""
    ours = network.attrs["crs"]
    if not ours and is_geographic(crs):
        raise InputError(
            f"{source} is in degrees, but the fit's coordinate system is not known. Give it in the stations' own x "
            "and y, or read the network with `crs` and fit again."
        )
    return convert(x, y, crs, ours) if systems_differ(crs, ours) else (x, y)


def guess_unit(values: np.ndarray, network: xr.Dataset) -> str:
    """Return "m" for numbers far too large to be km near this network. A wrong choice fails `require_near`."""
    return "m" if np.nanmax(np.abs(values), initial=0) > 30 * (np.abs([network.x, network.y]).max() + 10) else "km"


def require_near(x: np.ndarray, y: np.ndarray, network: xr.Dataset, source: str, allow_far: bool) -> None:
    """Refuse an area whose middle is far from the network, or which has a point that cannot be placed."""
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise InputError(f"{source} has points that cannot be placed in the fit's coordinate system. Check `crs`.")
    east, north = (np.array([(axis.min() + axis.max()) / 2]) for axis in (x, y))
    check_near(np.array(["at its middle"]), east, north, (north, east), network, source, allow_far)


def on_axes(
    data: xr.Dataset, network: xr.Dataset, options: ReadOptions, source: str, layer: bool = False
) -> tuple[Axes, xr.Dataset]:
    """Return a Dataset's axes, and its variables on dimensions called time, y and x.

    A grid that names no coordinate system is in the network's, but a `layer` or a GeoTIFF must name its own.
    """
    crs = options.crs or _stated_crs(data, source)
    axes, up, across = _find_axes(data, network, options, crs, source)
    if not crs and not axes.geographic and network.attrs["crs"] and (layer or RASTER in data.attrs):
        cure = "Assign it in a GIS, as with gdal_translate -a_srs EPSG:32632" if layer else "Give it with `crs`"
        raise InputError(f"{source} has no coordinate system, so it cannot be placed. {cure}.")
    to_network(axes.x[:0], axes.y[:0], axes.crs, network, source)  # Refuses degrees, if the network has no system.
    if axes.geographic and np.ptp(axes.corners().x) > 359:
        # A grid of the whole world is rolled so that its seam is far from the network.
        middle = convert(network.x.values[:1], network.y.values[:1], network.attrs["crs"], DEGREES)[0][0]
        east, order = np.unique((axes.x - middle + 180) % 360 + middle - 180, return_index=True)
        if not axes.x.min() + 60 < middle < axes.x.max() - 60:
            axes, data = replace(axes, x=east), data.isel({across: order})
    time = time_name(data, options.time, source)
    if time is not None and data[time].ndim == 0:
        data = data.expand_dims(time)
    dims = {up: "y", across: "x"} | ({} if time is None else {data[time].dims[0]: "time"})
    variables = {}
    for key, variable in data.variables.items():
        if key not in (*dims, *dims.values(), time):
            variables[key] = variable.to_base_variable()
            variables[key].dims = tuple(
                dims.get(dim, f"{dim} " if dim in dims.values() else dim) for dim in variable.dims
            )
    return axes, xr.Dataset(variables, {} if time is None else {"time": data[time].to_numpy()})


def time_name(data: xr.Dataset, given: str | None, source: str) -> str | None:
    """Return the name of a grid's time axis, or None if it has none."""
    if given is not None:
        if given not in data.variables or data[given].ndim > 1:
            raise InputError(f"{source} has no time axis {given!r}. {nearest(given, map(str, data.coords))}")
        return given
    dated = [str(key) for key, v in data.variables.items() if v.ndim <= 1 and (v.dtype.kind == "M" or key == "time")]
    return min(dated, key=lambda key: (key not in data.dims, -data[key].ndim, key != "time"), default=None)


def _find_axes(
    data: xr.Dataset, network: xr.Dataset, options: ReadOptions, crs: str, source: str
) -> tuple[Axes, str, str]:
    """Return a Dataset's axes, and the dimensions that its y and x run along."""
    if options.lon or options.x:
        names, degrees = [str(options.lon or options.x), str(options.lat or options.y)], bool(options.lon)
    else:
        names = _named(data, "x", "y")
        if degrees := not names or names == _named(data, "lon", "lat"):
            names = _named(data, "lon", "lat")
    if not names:
        raise InputError(
            f"{source} has no pair of axes among {listing(data.variables)}. Name them with `x` and `y`, or `lon` and "
            "`lat`. Each must have one dimension: resample a curvilinear grid first, as with gdalwarp."
        )
    x, y = (_axis(data, name, source) for name in names)
    (across,), (up,) = (data[name].dims for name in names)
    if across == up:
        raise InputError(f"{source}: {listing(names)} both run along {across!r}. Give a list of cells as a table.")
    stated = str(data[names[0]].attrs.get("units", "")).lower()
    if degrees or is_geographic(crs):
        if np.abs(y).max() > 90 or np.abs(x).max() > 360:
            raise InputError(
                f"{source}: {listing(names)} are not degrees east and north. Check `lon`, `lat` and `crs`."
            )
        return Axes(x, y, None, crs if is_geographic(crs) else DEGREES), str(up), str(across)
    if stated.startswith("degree"):
        raise InputError(f"{source}: {listing(names)} are in {stated}, but not lon and lat. Give their `crs`.")
    crs = crs or network.attrs["crs"]
    unit: str | None = options.xy_unit or _UNITS.get(stated.removesuffix("s"))
    if unit is None and crs and RASTER in data.attrs:
        return Axes(x, y, {0.001: "m", 1.0: "km"}.get(km_per_unit(crs)), crs), str(up), str(across)
    if unit is None and (unit := guess_unit(np.r_[x, y], network)) == "m" and crs and km_per_unit(crs) != 0.001:
        unit = None
    return Axes(x, y, unit, crs), str(up), str(across)


def _named(data: xr.Dataset, *roles: str) -> list[str]:
    """Return the name of the 1-D variable for each role, such as x or lon. If any is missing, return none."""
    names = []
    for role in roles:
        fitting = [
            str(name)
            for name, variable in data.variables.items()
            if variable.ndim == 1
            and (
                rank(str(name), role) is not None
                or _MARKS[role] & {str(variable.attrs.get(key)) for key in ("standard_name", "axis", "units")}
            )
        ]
        if not fitting:
            return []
        names.append(min(fitting, key=lambda name: name not in data.dims))
    return names


def _axis(data: xr.Dataset, name: str, source: str) -> np.ndarray:
    if name not in data.variables:
        raise InputError(f"{source} has no axis {name!r}. {nearest(name, map(str, data.variables))}")
    if data[name].ndim != 1 or data[name].dtype.kind not in "iuf" or not data[name].size:
        raise InputError(
            f"{source}: {name!r} is not one row of numbers. Resample a curvilinear grid, as with gdalwarp."
        )
    values = data[name].to_numpy().astype(float)
    if not (np.isfinite(values).all() and ((np.diff(values) > 0).all() or (np.diff(values) < 0).all())):
        raise InputError(
            f"{source}: {name!r} must rise or fall throughout, with no gap or repeat. Sort the grid by it."
        )
    return values


def _stated_crs(data: xr.Dataset, source: str) -> str:
    for name, variable in data.variables.items():
        if {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(variable.attrs):
            try:
                return CRS.from_cf(variable.attrs).to_wkt()
            except (CRSError, KeyError) as error:
                raise InputError(f"{source}: the system in {name!r} cannot be read ({error}). Give `crs`.") from None
    return str(data.attrs.get("crs", ""))
