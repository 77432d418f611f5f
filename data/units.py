"""The units of covariates: converting between two that are stated, and averaging directions on the circle."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from airkrige.base.errors import InputError
from airkrige.data.parsing.vocabulary import is_direction, split_annotation, unit_in

# Brackets also hold notes, such as (min) or (10 m), so only these are taken for units in a heading.
_IN_HEADINGS = re.compile(
    r"k?m[ /]?(s|h|hr)(-1)?|kp?mh|kph|mph|kts?|knots?|(°|º|deg ?)?[CF]|K|[hk]?Pa|mb(ar)?|(mm|in)Hg|[kcm]?m|ft|feet|"
    r"met(re|er)s|%|°|deg(rees)?|rad(ians)?|W/m[2²]"
)
# Spellings that Pint lacks, or reads as coulombs, farads, millibarns and milliseconds.
_SPELLINGS = {
    r"^(°|º|deg(rees?)?[ _]?)?C(elsius)?$": "degC",
    r"^(°|º|deg(rees?)?[ _]?)?F$": "degF",
    r"^mb$": "mbar",
    # A share of the molecules must not pass for a share of the mass, so it is given a dimension.
    r"^ppbv?$": "nmol",
    r"^ppmv?$": "umol",
    r"^m ?(a\.?m?\.?s\.?l|s\.?l\.?m|s\.?n\.?m|a\.?g\.?l)\.?$": "m",
    r"^kts$": "knot",
    r"^kp?mh$": "km/h",
    r"^(k?m)([sh])-1$": r"\1/\2",
    r"^\(0 ?- ?1\)$|^1$": "dimensionless",
    r"(?<=[a-zA-Z])(-?\d)": r"**\1",
}


def heading_unit(heading: str) -> str:
    """Return the unit in the brackets of a covariate's heading, or ""."""
    note = split_annotation(heading)[1]
    return note if _IN_HEADINGS.fullmatch(note) else unit_in(note)


@cache
def _unit(text: str) -> Any:
    """Return a unit as Pint has it, or None if it is not one that Pint knows."""
    import pint

    for spelling, usual in _SPELLINGS.items():
        text = re.sub(spelling, usual, text.strip())
    if re.search(r"\d\d|\d\W*[*^]", text):  # Pint would work out any power, however large.
        return None
    try:
        return pint.get_application_registry().Quantity(1.0, text)
    except Exception:  # Pint's parser fails in many ways on text that is no unit.
        return None


def conversion(theirs: str, ours: str, label: str) -> tuple[float, float] | None:
    """Return the scale and the offset that take values to `ours`, or None unless two different units are stated."""
    if not theirs or not ours or theirs == ours or (source := _unit(theirs)) is None or (goal := _unit(ours)) is None:
        return None
    if not source.is_compatible_with(goal):
        raise InputError(
            f"The units of {label} are {theirs}, which cannot be converted to the stations' {ours}. Give the same "
            "quantity as theirs, or fit with the same `layers`."
        )
    zero, one = (float(type(source)(value, source.units).m_as(goal.units)) for value in (0.0, 1.0))
    return one - zero, zero


def full_turn(name: str, attrs: Mapping[Any, Any], values: np.ndarray | None = None) -> float:
    """Return 360 or 2π if a covariate is a direction, and otherwise 0. With no unit, any `values` show which."""
    units = str(attrs.get("units", "")).lower()
    if not is_direction(f"{name} {attrs.get('standard_name')} {attrs.get('long_name')}"):
        return 0
    if units or values is None:
        return 2 * np.pi if units.startswith("rad") else 360 * bool(re.match(r"$|deg|°$", units))
    sizes = np.abs(values[np.isfinite(values)])
    return 2 * np.pi if (sizes <= 2 * np.pi).all() else 360 * bool(np.median(sizes) <= 360)


def as_vector(angles: np.ndarray, turn: float) -> np.ndarray:
    """Return directions as complex numbers of length 1, or 0 for gaps and for codes such as 888 for a calm."""
    return np.where(np.abs(angles) <= turn, np.exp(2j * np.pi / turn * np.nan_to_num(angles, posinf=0, neginf=0)), 0)


def bearing(vectors: np.ndarray, turn: float) -> np.ndarray:
    """Return the directions of sums of `as_vector`, or NaN where they had none."""
    return np.where(vectors != 0, (np.angle(vectors) * turn / (2 * np.pi)).round(9) % turn, np.nan)
