"""From positions as written to km in one coordinate system, with the checks that catch mistakes."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import listing
from airkrige.data.coordinates import projection
from airkrige.data.coordinates.geometry import extent
from airkrige.data.coordinates.projection import DEGREES
from airkrige.data.formats.cells import place_of
from airkrige.data.ingest.request import Metadata, Request
from airkrige.data.layout import POSITIONS
from airkrige.data.network import SAME_PLACE

KM_PER_DEGREE = 111.2
# No coordinate in km is this large, even with a zone number in front.
_LARGEST_KM = 70_000
_WIDEST_REGION = 1_500


def locate(
    records: pd.DataFrame, request: Request, metadata: Metadata
) -> tuple[dict[str, np.ndarray], str, dict[str, Any]]:
    """Return each station's checked x and y in km, with any lon and lat; their system; and the options worked out."""
    records = _distinct_places(records)
    stated = request.options.crs or metadata.crs
    if projection.is_geographic(stated):
        records = records if "lon" in records else records.rename(columns={"x": "lon", "y": "lat"})
        records, stated = records.drop(columns=["x", "y"], errors="ignore"), ""
    if "lon" in records:
        _check_degrees(records)
    given = records.groupby("station", observed=True)[[name for name in POSITIONS if name in records]].median()
    places = {name: column.to_numpy() for name, column in given.items()}
    ids = given.index.to_numpy(dtype=object)
    wanted = stated if request.like is None else str(request.like.attrs["crs"])
    if _from_degrees(places, wanted, request):
        if request.like is not None and not wanted:
            raise InputError(
                f"{request.source} has longitudes and latitudes, but the network's coordinate system is not known. "
                "Give the sites as x and y, or read the network with `crs`."
            )
        crs = wanted or projection.choose_crs(places["lon"], places["lat"])
        places["x"], places["y"] = projection.convert(places["lon"], places["lat"], DEGREES, crs)
        request.account.state("Positions", f"projected from degrees, around {_centre(places)}")
        chosen: dict[str, Any] = {"x": None, "y": None}
        _check_unmoved(records, given, ["lon", "lat"], KM_PER_DEGREE, request)
        swapped = projection.convert(places["lat"], np.clip(places["lon"], -90, 90), DEGREES, crs)
    else:
        unit, scale = _unit_of(places["x"], places["y"], stated, request, metadata)
        chosen = {"xy_unit": unit}
        _check_unmoved(records, given, ["x", "y"], scale, request)
        x, y = (places[axis] / (1 / scale) for axis in "xy")
        swapped, crs = (y, x), wanted
        if projection.systems_differ(stated, wanted):
            swapped, (x, y) = projection.convert(y, x, stated, wanted), projection.convert(x, y, stated, wanted)
        places |= {"x": x, "y": y}
        if not crs and "lon" in places and request.like is None:
            crs = _matching_crs(places)
    if request.like is not None:
        check_near(ids, places["x"], places["y"], swapped, request.like, request.source, request.options.allow_far)
    else:
        _check_together(ids, places["x"], places["y"], swapped, crs, request)
    return places, crs, chosen


def _distinct_places(records: pd.DataFrame) -> pd.DataFrame:
    """Return each station's first record, or all the records if a station's position varies."""
    codes = records["station"].cat.codes.to_numpy()
    first = np.flatnonzero(~records["station"].duplicated().to_numpy())
    first = first[np.argsort(codes[first])]
    columns = [records[name].to_numpy() for name in POSITIONS if name in records]
    steady = all(np.array_equal(column[first][codes], column, equal_nan=True) for column in columns)
    return records.iloc[np.sort(first)] if steady else records


def _centre(places: dict[str, np.ndarray]) -> str:
    lon, lat = np.median(places["lon"]), np.median(places["lat"])
    return f"{abs(lat):.1f} {'N' if lat >= 0 else 'S'}, {abs(lon):.1f} {'E' if lon >= 0 else 'W'}"


def _from_degrees(places: dict[str, np.ndarray], crs: str, request: Request) -> bool:
    """Return whether to project lon and lat, rather than take x and y."""
    if "x" not in places or "lon" not in places:
        return "lon" in places
    if request.like is not None:
        return bool(crs)
    # Some exports repeat the degrees as x and y, or give Web Mercator's stretched metres.
    x, y = projection.convert(
        places["lon"], places["lat"], DEGREES, projection.choose_crs(places["lon"], places["lat"])
    )
    true, written = np.hypot(x - x[0], y - y[0]).max(), np.hypot(*(places[a] - places[a][0] for a in "xy")).max()
    return not any(abs(written * scale - true) <= 0.03 * true for scale in (1, 0.001))


def _matching_crs(places: dict[str, np.ndarray]) -> str:
    """Return the UTM zone if x and y are what lon and lat give in it."""
    crs = projection.choose_crs(places["lon"], places["lat"])
    x, y = projection.convert(places["lon"], places["lat"], DEGREES, crs)
    return crs if np.hypot(x - places["x"], y - places["y"]).max() < 0.05 else ""


def _check_degrees(records: pd.DataFrame) -> None:
    lon, lat = records["lon"].to_numpy(), records["lat"].to_numpy()
    wrong = (np.abs(lat) > 90) | (lon < -180) | (lon > 360) | ((lon == 0) & (lat == 0))
    if wrong.any():
        east, north = lon[wrong.argmax()], lat[wrong.argmax()]
        cure = "If these are metres or km, name them with `x` and `y`."
        if abs(east) <= 90 and abs(north) <= 180:
            cure = "They look swapped: exchange `lon` and `lat`." if north else "Give the station's real position."
        raise InputError(f"{place_of(records, wrong)}: no station is at longitude {east:g}, latitude {north:g}. {cure}")


def _unit_of(x: np.ndarray, y: np.ndarray, crs: str, request: Request, metadata: Metadata) -> tuple[str, float]:
    """Return the unit of x and y and its length in km, from the option, the column's name, or their size."""
    unit = request.options.xy_unit or metadata.xy_unit
    size, width = max(np.abs(x).max(), np.abs(y).max()), max(np.ptp(x), np.ptp(y))
    native = projection.km_per_unit(crs) if crs else 0.001
    if unit is None and size > _LARGEST_KM:
        request.account.state(
            "Positions", f"x and y taken as {'metres' if native == 0.001 else 'feet'}, from their size"
        )
        return "m", native
    if unit is None and request.like is not None:
        # Small numbers are metres only if the network's own were, on a local grid.
        local = (
            request.inherited.xy_unit == "m"
            and np.abs([request.like["x"], request.like["y"]]).max() * 1000 < _LARGEST_KM
        )
        if local and size > 0 and not _outside(x, y, request.like).max() > _diagonal(request.like):
            raise InputError(
                f"{request.source}: x and y, such as {x[0]:g} and {y[0]:g}, lie by the network if they are km, but the "
                "network's own were given in metres. Give `xy_unit='km'` or `xy_unit='m'`."
            )
        unit = "m" if local else "km"
    if unit is None:
        clean = all(metadata.chosen.get(role) == role for role in ("station", "time", "x", "value"))
        if width > (4 if clean or crs else 1) * _WIDEST_REGION:
            raise InputError(
                f"{request.source}: x and y span {width:,.0f}, which may be metres or km. "
                "Give `xy_unit='m'` or `xy_unit='km'`."
            )
        in_range = size <= 180 and min(np.abs(x).max(), np.abs(y).max()) <= 90
        if in_range and 0 < width < min(size / 4, 15) and len(x) > 2 and np.any(x % 1) and np.any(y % 1):
            raise InputError(
                f"{request.source}: x and y, such as {x[0]:g} and {y[0]:g}, look like degrees. If they are, name the "
                "columns with `lon` and `lat`. If not, give `xy_unit='km'`."
            )
    unit = unit or "km"
    request.account.state("Positions", f"x and y taken as {'metres' if unit == 'm' else 'km'}")
    return unit, 0.001 if unit == "m" else 1.0


def _check_unmoved(records: pd.DataFrame, given: pd.DataFrame, pair: list[str], km: float, request: Request) -> None:
    """Refuse a station whose rows put it in different places."""
    home = given[pair].to_numpy()[records["station"].cat.codes.to_numpy()]
    shift = (records[pair].to_numpy() - home) * km
    if pair[0] == "lon":
        shift[:, 0] *= np.cos(np.radians(home[:, 1]))
    distance = np.hypot(*shift.T)
    moved = distance > SAME_PLACE
    if moved.any():
        station = records["station"].iloc[moved.argmax()]
        spots = records.loc[(records["station"] == station).to_numpy(), pair].dropna().drop_duplicates().to_numpy()
        raise InputError(
            f"{place_of(records, moved)}: station {station!r} moves. It is at "
            f"{' and at '.join(f'({first:.10g}, {second:.10g})' for first, second in spots[:2])}. Give each position "
            "its own ID, or give one position in a file of `stations`."
        )
    if (distance > 0).any():
        names = listing(records["station"][distance > 0].unique())
        request.account.note(
            f"The position of {names} varies by up to {np.nanmax(distance) * 1000:.0f} m. Took the median."
        )


def _check_together(
    ids: np.ndarray, x: np.ndarray, y: np.ndarray, swapped: tuple[np.ndarray, np.ndarray], crs: str, request: Request
) -> None:
    """Refuse a network outside the area of its coordinate system, and stations far from all the others."""
    source, allowed = request.source, request.options.allow_far
    if not np.isfinite([x, y]).all() or (crs and not allowed and not projection.within_area(x, y, crs)):
        hint = "The axes look swapped." if projection.within_area(*swapped, crs) else "Check the positions and `crs`."
        raise InputError(f"{source}: some stations lie outside the area of {crs}. {hint} Or give `allow_far=True`.")
    middle = np.median(x), np.median(y)
    distance = np.hypot(x - middle[0], y - middle[1])
    reach = max(20 * float(np.median(distance)), 1000)
    far = distance > reach
    if far.any() and len(ids) > 2 and not allowed:
        back = np.hypot(swapped[0] - middle[0], swapped[1] - middle[1])[far] < reach
        raise InputError(
            f"{source}: station {listing(ids[far])} lies {distance[far].min():,.0f} km from the rest. "
            f"{'Its axes look swapped' if back.all() else 'Check its position and its units'}, "
            "or give `allow_far=True`."
        )
    if crs and (error := projection.distortion(x, y, crs)) > 0.02:
        if error > 0.1 and request.options.crs and not allowed:
            raise InputError(
                f"{source}: distances in {crs} are off by up to {error:.0%} here, and areas by more. Give lon and lat "
                "and leave out `crs`, or give `allow_far=True`."
            )
        request.account.note(f"Distances in {crs} are off by up to {error:.0%} in this network.", warn=True)


def _diagonal(like: xr.Dataset) -> float:
    return float(np.hypot(np.ptp(like["x"].to_numpy()), np.ptp(like["y"].to_numpy())))


def _outside(x: np.ndarray, y: np.ndarray, like: xr.Dataset) -> np.ndarray:
    """Return how far each position lies outside the box round a network."""
    east, north = like["x"].to_numpy(), like["y"].to_numpy()
    return np.hypot(x - np.clip(x, east.min(), east.max()), y - np.clip(y, north.min(), north.max()))


def check_near(
    ids: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    swapped: tuple[np.ndarray, np.ndarray],
    like: xr.Dataset,
    source: str,
    allow_far: bool = False,
) -> None:
    """Refuse sites further from the box round the network than twice its diagonal, or 100 km if that is more."""
    reach = max(2 * _diagonal(like), 100)
    outside = partial(_outside, like=like)
    distance = outside(x, y)
    far = ~np.isfinite(distance) if allow_far else ~(distance <= reach)
    if not far.any():
        return
    if (outside(*swapped)[far] <= reach).all():
        cause = "The axes look swapped: exchange them"
    elif (outside(x / 1000, y / 1000) <= reach).all():
        cause = "If x and y are metres, give `xy_unit='m'` or convert them to km"
    elif (np.abs(x) <= 180).all() and (np.abs(y) <= 90).all():
        cause = "If x and y are degrees, name them with `lon` and `lat`"
    else:
        cause = "Check the units and the coordinate system"
    raise InputError(
        f"{source}: site {listing(ids[far], 4)} lies {distance[far].min():,.0f} km outside the network, which spans "
        f"{extent(like['x'].to_numpy(), like['y'].to_numpy())}. {cause}. If the sites are right, give `allow_far=True`."
    )
