"""Where a grid's cells are: its axes, their unit and their coordinate system."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
import xarray as xr
from pyproj import CRS
from pyproj.exceptions import CRSError

from airkrige.base.errors import InputError
from airkrige.base.names import listing, nearest
from airkrige.data.coordinates.projection import DEGREES, convert, is_geographic, km_per_unit, parse_crs, systems_differ
from airkrige.data.grids.cf import time_axis, time_name
from airkrige.data.grids.files import RASTER
from airkrige.data.ingest.places import check_near
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.vocabulary import rank

_UNITS = dict.fromkeys(["m", "metre", "meter"], "m") | dict.fromkeys(["km", "kilometre", "kilometer"], "km")
_METRES_PER_FOOT = dict.fromkeys(["ft", "foot", "feet"], 0.3048) | {"us_survey_foot": 1200 / 3937}
_EQUATOR_METRES = 40_075_000
_RESAMPLE = "resample a curvilinear grid first, as with cdo remapbil or gdalwarp -geoloc"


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
    def rotated(self) -> bool:
        """Whether the degrees are those of a rotated pole."""
        return self.geographic and parse_crs(self.crs).is_derived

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
    data: xr.Dataset, network: xr.Dataset, options: ReadOptions, source: str, used: Sequence[str], layer: bool = False
) -> tuple[Axes, xr.Dataset]:
    """Return a decoded Dataset's axes, and its variables on dimensions called time, y and x.

    If it has several sets of axes or coordinate systems, the variables that are `used` choose. A grid that names no
    system is in the network's, but a `layer` or a GeoTIFF must name its own. A layer has no `options`.
    """
    variables = [data.variables[name] for name in used or data.data_vars]
    along = {str(dim) for variable in variables for dim in variable.dims}
    names, degrees = _axis_names(data, options, along, source, layer)
    (across,), (up,) = (data[name].dims for name in names)
    mappings = {} if options.crs else _mappings(data, variables, names[0])
    crs = options.crs or _stated_crs(mappings, None, network, source) or str(data.attrs.get("crs", ""))
    if degrees or is_geographic(crs):
        data = _unwrapped(data, names[0])
    axes = _find_axes(data, names, crs, degrees, network, options, source, layer)
    metres = 1000 if axes.unit == "km" else _METRES_PER_FOOT.get(str(data[names[0]].attrs.get("units")).lower())
    if mappings and metres:
        axes = replace(axes, crs=_stated_crs(mappings, metres, network, source))
    if axes.geographic and np.ptp(axes.corners().x) > 359 and network.attrs["crs"]:
        # A grid of the whole world is rolled so that its seam is far from the network.
        middle = convert(network.x.values[:1], network.y.values[:1], network.attrs["crs"], axes.crs)[0][0]
        east, order = np.unique((axes.x - middle + 180) % 360 + middle - 180, return_index=True)
        if not axes.x.min() + 60 < middle < axes.x.max() - 60:
            axes, data = replace(axes, x=east), data.isel({across: order})
    to_network(axes.x[:0], axes.y[:0], axes.crs, network, source)  # Refuses degrees, if the network has no system.
    time = time_name(data, options.time, source, along)
    if time is not None and data[time].ndim == 0:
        data = data.set_coords(time).expand_dims(time)
    times = xr.Dataset() if time is None else time_axis(data, time)
    dims = {up: "y", across: "x"} | ({} if time is None else {data[time].dims[0]: "time"})
    renamed = {}
    for key, variable in data.variables.items():
        if key not in (*dims, *dims.values(), time, *times.coords):
            renamed[key] = variable.to_base_variable()
            renamed[key].dims = tuple(
                dims.get(dim, f"{dim} " if dim in dims.values() else dim) for dim in variable.dims
            )
    return axes, xr.Dataset(renamed, times.coords)


def _axis_names(
    data: xr.Dataset, options: ReadOptions, along: set[str], source: str, layer: bool
) -> tuple[list[str], bool]:
    """Return the names of a Dataset's x and y, and whether they are called longitude and latitude."""
    if options.lon or options.x:
        names, degrees = [str(options.lon or options.x), str(options.lat or options.y)], bool(options.lon)
    else:
        angles = _named(data, along, lon="longitude", lat="latitude")
        pairs = [pair for pair in (_named(data, along, x="X", y="Y"), angles) if pair]
        if not pairs:
            cure = "Call them x and y, or lon and lat" if layer else "Name them with `x` and `y`, or `lon` and `lat`"
            raise InputError(
                f"{source} has no pair of axes among {listing(data.variables)}. {cure}. Each must have one dimension: "
                f"{_RESAMPLE}."
            )
        names = min(pairs, key=lambda pair: data[pair[0]].dims[0] not in along)
        degrees = names == angles
    for name in names:
        if name not in data.variables:
            raise InputError(f"{source} has no axis {name!r}. {nearest(name, map(str, data.variables))}")
        if data[name].ndim != 1 or data[name].dtype.kind not in "iuf" or not data[name].size:
            raise InputError(f"{source}: {name!r} is not one row of numbers. Name one that is, or {_RESAMPLE}.")
    if data[names[0]].dims == data[names[1]].dims:
        cure = "Resample it to a regular grid, as with cdo remapnn" if layer else "Give a list of cells as a table"
        raise InputError(f"{source}: {listing(names)} both run along {data[names[0]].dims[0]!r}. {cure}.")
    return names, degrees


def _named(data: xr.Dataset, along: set[str], **roles: str) -> list[str]:
    """Return the 1-D variable for each role, found by its name or as CF's axis for that role. Return all or none."""
    import cf_xarray  # noqa: F401  It gives a Dataset `cf`.

    rows = [str(name) for name, variable in data.variables.items() if variable.ndim == 1]
    described = data.set_coords(rows).drop_attrs(deep=False).cf
    marked = described.axes | described.coordinates
    fitting = [
        [name for name in rows if rank(name, role) is not None or name in marked.get(axis, ())]
        for role, axis in roles.items()
    ]
    if not all(fitting):
        return []
    return [min(names, key=lambda name: (data[name].dims[0] not in along, name not in data.dims)) for names in fitting]


def _unwrapped(data: xr.Dataset, name: str) -> xr.Dataset:
    """Return a Dataset whose longitudes `name` run on without a jump where they cross 0° or 180°."""
    given = data[name].to_numpy().astype(float)
    gaps = np.abs(np.diff(given))
    # The jump, or the hole that sorting leaves in its place, is wider than the way from the last back to the first.
    if not (gaps.size and np.abs(given).max() <= 360 and gaps.max() > max(360 - np.ptp(given), 3 * gaps.min())):
        return data
    order = np.argsort(given % 360)
    ring = given[order] % 360
    order = np.roll(order, -1 - np.diff(ring, append=ring[0] + 360).argmax())
    west = (given[order[0]] + 180) % 360 - 180
    east = west + (given[order] - given[order[0]]) % 360
    dim = data[name].dims[0]
    return data.isel({dim: order}).assign_coords({name: (dim, east - 360 * (east[-1] > 360), data[name].attrs)})


def _find_axes(
    data: xr.Dataset,
    names: list[str],
    crs: str,
    degrees: bool,
    network: xr.Dataset,
    options: ReadOptions,
    source: str,
    layer: bool,
) -> Axes:
    """Return the axes that have these `names`, with their unit. `crs` is the system that is stated, if any."""
    x, y = (data[name].to_numpy().astype(float) for name in names)
    for name, values in zip(names, (x, y), strict=True):
        if not (np.isfinite(values).all() and ((np.diff(values) > 0).all() or (np.diff(values) < 0).all())):
            raise InputError(
                f"{source}: {name!r} must rise or fall throughout, with no gap or repeat. Sort the grid by it."
            )
    stated = str(data[names[0]].attrs.get("units", "")).lower()
    if degrees or is_geographic(crs):
        if np.abs(y).max() > 90 or np.abs(x).max() > 360:
            cure = "Call projected axes x and y, and assign their system" if layer else "Check `lon`, `lat` and `crs`"
            raise InputError(f"{source}: {listing(names)} are not degrees east and north. {cure}.")
        return Axes(x, y, None, crs if is_geographic(crs) else DEGREES)
    if stated.startswith("degree"):
        cure = "Call them so, or add the grid_mapping of their rotated pole" if layer else "Give their `crs`"
        raise InputError(f"{source}: {listing(names)} are in {stated}, but not lon and lat. {cure}.")
    if not crs and network.attrs["crs"] and (layer or RASTER in data.attrs):
        cure = "Assign it in a GIS, as with gdal_translate -a_srs EPSG:32632" if layer else "Give it with `crs`"
        raise InputError(f"{source} has no coordinate system, so it cannot be placed. {cure}.")
    system = crs or network.attrs["crs"]
    unit: str | None = options.xy_unit or _UNITS.get(stated.removesuffix("s"))
    if unit is None and system and RASTER in data.attrs:
        return Axes(x, y, {0.001: "m", 1.0: "km"}.get(km_per_unit(system)), system)
    if unit is None and stated in _METRES_PER_FOOT and (not system or km_per_unit(system) == 0.001):
        x, y, unit = x * _METRES_PER_FOOT[stated], y * _METRES_PER_FOOT[stated], "m"
    if unit is None and (unit := guess_unit(np.r_[x, y], network)) == "m" and system and km_per_unit(system) != 0.001:
        unit = None
    return Axes(x, y, unit, system)


def _mappings(data: xr.Dataset, variables: list[xr.Variable], x: str) -> dict[str, dict[Any, Any]]:
    """Return the attributes of the grid mappings that the `variables` name for the axis `x`, or else of them all."""
    mappings = {
        str(name): variable.attrs
        for name, variable in data.variables.items()
        if {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(variable.attrs)
    }
    named = []
    for variable in variables:
        text = str((variable.encoding | variable.attrs).get("grid_mapping"))
        # The long form pairs each mapping with its axes, as in "osgb: x y wgs84: lat lon".
        pairs = re.findall(r"(\S+):([^:]*)(?:\s|$)", text)
        named += [name for name, axes in pairs if x in axes.split()] or [text.strip()]
    if chosen := {name: attrs for name, attrs in mappings.items() if name in named}:
        return chosen
    if rank(x, "lon") is None or data[x].attrs.get("standard_name") == "grid_longitude":
        return mappings
    # A projection or a rotated pole that nothing names does not apply to true longitudes.
    plain = (None, "latitude_longitude")
    return {name: attrs for name, attrs in mappings.items() if attrs.get("grid_mapping_name") in plain}


def _stated_crs(mappings: dict[str, dict[Any, Any]], metres: float | None, network: xr.Dataset, source: str) -> str:
    """Return the one system that some grid mappings describe, or "". The unit of their axes is `metres` long."""
    systems = []
    for name, attrs in mappings.items():
        try:
            origin = {key: float(np.ravel(attrs[key])[0]) for key in attrs.keys() & {"false_easting", "false_northing"}}
            # CF gives the false origin in the axes' unit, and pyproj wants metres. Some files give metres anyway,
            # which shows as an origin that is further away than the way round the Earth.
            if metres and all(abs(each) * metres < _EQUATOR_METRES for each in origin.values()):
                attrs = attrs | {key: each * metres for key, each in origin.items()}
            systems.append(CRS.from_cf(attrs).to_wkt())
        except (CRSError, KeyError, ValueError) as error:
            raise InputError(
                f"{source}: the system in {name!r} cannot be read ({error}). Give it the attribute crs_wkt."
            ) from None
    if len(systems) > 1 and (ours := network.attrs["crs"]):
        # Two descriptions of one system may differ in their words, so they are compared by where they put a station.
        places = [convert(network.x.values[:1], network.y.values[:1], ours, system) for system in systems]
        if np.ptp(places, axis=0).max() > (0.002 if is_geographic(systems[0]) else 0.2):
            raise InputError(
                f"{source} has the coordinate systems {listing(mappings)}. Use only variables that name the same one "
                "in their attribute grid_mapping."
            )
    return systems[0] if systems else ""
