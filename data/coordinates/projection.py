"""Coordinate systems. Our x and y are always a projected system's coordinates, in km."""

from functools import lru_cache

import numpy as np
from pyproj import CRS, Proj, Transformer
from pyproj.exceptions import CRSError, ProjError

from airkrige.base.errors import InputError

DEGREES = "EPSG:4326"


def parse_crs(text: str) -> CRS:
    """Return the coordinate system that a text names."""
    try:
        return CRS.from_user_input(text)
    except CRSError:
        raise InputError(f"{text!r} is not a known coordinate system. Give one as in `crs='EPSG:32632'`.") from None


@lru_cache(maxsize=64)
def is_geographic(crs: str) -> bool:
    """Return whether a system is known and is in degrees."""
    return bool(crs) and parse_crs(crs).is_geographic


@lru_cache(maxsize=64)
def systems_differ(one: str, other: str) -> bool:
    """Return whether two systems are both known, and are not the same."""
    return bool(one and other) and parse_crs(one) != parse_crs(other)


def choose_crs(lon: np.ndarray, lat: np.ndarray) -> str:
    """Return the UTM zone of a network's centre, or an equidistant projection there if it is too wide for one."""
    # Longitudes are measured from the first, so that a network may lie across the date line.
    east = (lon - lon[0] + 180) % 360 - 180
    middle_lon = (lon[0] + (east.min() + east.max()) / 2 + 180) % 360 - 180
    middle_lat = (lat.min() + lat.max()) / 2
    if np.ptp(east) <= 12 and np.abs(lat).max() <= 80:
        return f"EPSG:{(32601 if middle_lat >= 0 else 32701) + int((middle_lon + 180) // 6)}"
    return f"+proj=aeqd +lat_0={middle_lat:.1f} +lon_0={middle_lon:.1f} +datum=WGS84 +units=m"


@lru_cache(maxsize=64)
def km_per_unit(crs: str) -> float:
    """Return the length in km of a projected system's own unit, or 1 for a geographic system."""
    system = parse_crs(crs)
    return 1.0 if system.is_geographic else system.axis_info[0].unit_conversion_factor / 1000


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Transformer:
    try:
        return Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)
    except ProjError:
        raise InputError(f"Positions cannot be converted from {source} to {target}. Check `crs`.") from None


def convert(first: np.ndarray, second: np.ndarray, source: str, target: str) -> tuple[np.ndarray, np.ndarray]:
    """Convert positions between systems: lon and lat in a geographic one, x and y in km in a projected one."""
    transformer = _transformer(source, target)
    before, after = km_per_unit(source), km_per_unit(target)
    # Lists, because pyproj takes an array of one element for a scalar.
    east, north = transformer.transform((first / before).tolist(), (second / before).tolist())
    return np.array(east) * after, np.array(north) * after


def distortion(x: np.ndarray, y: np.ndarray, crs: str) -> float:
    """Return the largest relative error of short distances at these positions."""
    lon, lat = convert(x, y, crs, DEGREES)
    factors = Proj(parse_crs(crs)).get_factors(lon.tolist(), lat.tolist())
    return float(np.abs(np.array([factors.meridional_scale, factors.parallel_scale]) - 1).max())


def within_area(x: np.ndarray, y: np.ndarray, crs: str, margin: float = 10) -> bool:
    """Return whether positions lie within a margin, in degrees, of where a system is meant to be used."""
    lon, lat = convert(x, y, crs, DEGREES)
    area = parse_crs(crs).area_of_use
    if area is None or not np.isfinite([lon, lat]).all():
        return bool(np.isfinite([lon, lat]).all())
    width = area.east - area.west + 360 * (area.west > area.east)
    across = (lon - area.west + margin) % 360 < width + 2 * margin
    return bool((across & (lat > area.south - margin) & (lat < area.north + margin)).all())
