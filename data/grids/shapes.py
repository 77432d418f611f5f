"""Areas as shapely geometries: to and from rows of points, and their share of each cell of a grid."""

from collections.abc import Iterable

import numpy as np
import shapely

from airkrige.data.grids.axes import Axes

# A gap that is narrower than twice this many km is a sliver.
_SLIVER = 0.005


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
    """Return the share of each cell that lies in an area, as (y, x). The area is in the coordinates of the `edges`."""
    found = np.zeros((len(edges.y) - 1, len(edges.x) - 1))
    # Halving the grid leaves each border cell only its own few vertices to be cut by.
    waiting = [(geometry, found, edges.x, edges.y)]
    while waiting:
        part, out, x, y = waiting.pop()
        box = shapely.box(x[0], y[0], x[-1], y[-1])
        part = shapely.intersection(part, box)
        share = part.area / box.area
        if share == 0 or share > 1 - 1e-12:
            out[:] = round(share)
        elif out.size <= 256:
            boxes = shapely.box(x[:-1], y[:-1, None], x[1:], y[1:, None])
            shapely.prepare(part := areas_only(part) if isinstance(part, shapely.GeometryCollection) else part)
            out[:] = inside = shapely.covers(part, boxes)
            cut = shapely.intersects(part, boxes) & ~inside
            out[cut] = shapely.area(shapely.intersection(part, boxes[cut])) / shapely.area(boxes[cut])
        elif len(x) > len(y):
            half = len(x) // 2
            waiting += [(part, out[:, :half], x[: half + 1], y), (part, out[:, half:], x[half:], y)]
        else:
            half = len(y) // 2
            waiting += [(part, out[:half], x, y[: half + 1]), (part, out[half:], x, y[half:])]
    return found
