"""Areas as shapely geometries: to and from rows of points, and their share of each cell of a grid."""

from collections.abc import Iterable

import numpy as np
import shapely

from airkrige.data.grids.axes import Axes

# A gap that is narrower than twice this many km is a sliver.
_SLIVER = 0.005
# A cell's share that is this near to 0 or 1 differs from it only by rounding.
_ROUNDING = 1e-10


def areas_only(geometry: shapely.Geometry | None) -> shapely.Geometry:
    """Return the polygons of a geometry, with self-crossings mended and overlapping parts merged."""
    parts = shapely.get_parts(shapely.get_parts(shapely.force_2d(geometry)))
    polygons = parts[shapely.get_type_id(parts) == shapely.GeometryType.POLYGON]
    mended = shapely.make_valid(polygons, method="structure", keep_collapsed=False)
    return shapely.union_all(mended) if len(mended) else shapely.Polygon()


def merged(areas: Iterable[shapely.Geometry]) -> shapely.Geometry:
    """Return the union of areas in km, without the slivers that are left where neighbours' borders nearly meet."""
    if len(parts := list(areas)) == 1:
        return parts[0]
    return shapely.union_all(shapely.buffer(parts, _SLIVER, join_style="mitre")).buffer(-_SLIVER, join_style="mitre")


def rings(rows: np.ndarray) -> list[np.ndarray]:
    """Split rows of x and y at each row of NaN."""
    parts = np.split(rows, np.flatnonzero(~np.isfinite(rows).all(1)))
    return [ring for part in parts if len(ring := part[np.isfinite(part).all(1)])]


def from_rows(rows: np.ndarray) -> shapely.Geometry:
    """Return the area that rings bound. A ring wholly within another is a hole, and rings that overlap are merged."""
    found = shapely.Polygon()
    polygons = {shapely.normalize(areas_only(shapely.Polygon(ring))) for ring in rings(rows)}
    for polygon in sorted(polygons, key=lambda each: (-each.area, each.wkb)):
        found = found.difference(polygon) if found.covers(polygon) else found.union(polygon)
    return found


def to_rows(geometry: shapely.Geometry) -> np.ndarray:
    """Return an area's rings, each followed by a row of NaN. Holes wind against the rings round them."""
    found = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(geometry)))
    gap = np.full((1, 2), np.nan)
    return np.vstack([gap[:0], *(rows for ring in found for rows in (shapely.get_coordinates(ring), gap))])


def shares(geometry: shapely.Geometry, edges: Axes) -> np.ndarray:
    """Return the share of each cell that lies in an area, as (y, x). The area is in the coordinates of the `edges`.

    The border is cut at every edge. Each piece then adds its signed height to the part of its row that lies beyond it.
    """
    points, axes = to_rows(geometry), (edges.x, edges.y)
    for number, axis in enumerate(axes):
        points = _cut_at(points, number, np.sort(axis))
    # In units of cells. What lies outside the grid moves onto its rim.
    u, v = (np.interp(own, np.sort(axis), np.argsort(axis)) for own, axis in zip(points.T, axes, strict=True))
    heights = np.diff(v)
    kept = np.abs(heights) > 0
    across, up = ((each[:-1] + each[1:])[kept] / 2 for each in (u, v))
    row, column = np.minimum(up.astype(int), len(edges.y) - 2), across.astype(int)
    steps = np.zeros((len(edges.y) - 1, len(edges.x) + 1))
    np.add.at(steps, (row, column), heights[kept] * (column + 1 - across))
    np.add.at(steps, (row, column + 1), heights[kept] * (across - column))
    found = np.abs(steps.cumsum(1)[:, :-2])
    return np.where(np.abs(found - found.round()) < _ROUNDING, found.round(), found)


def _cut_at(points: np.ndarray, axis: int, lines: np.ndarray) -> np.ndarray:
    """Return the rows of `to_rows`, with a point wherever a side crosses one of the rising `lines` of that axis."""
    places = lines.searchsorted(own := points[:, axis])
    crossed = np.where(np.isnan(np.diff(own)), 0, np.diff(places))
    side = np.repeat(np.arange(len(crossed)), np.abs(crossed))
    nth = np.arange(len(side)) - side.searchsorted(side)
    line = lines[places[side] + np.where(crossed[side] > 0, nth, -1 - nth)]
    along = (line - own[side]) / (own[side + 1] - own[side])
    added = points[side] + along[:, None] * (points[side + 1] - points[side])
    added[:, axis] = line
    return np.insert(points, side + 1, added, 0)
