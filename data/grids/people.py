"""A raster of residents, whether it was given as counts or as a density."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from airkrige.base.errors import InputError
from airkrige.data.grids.files import derived_variable, masked
from airkrige.data.grids.raster import Raster

# The layer of this name is people.
PEOPLE = "population"
_DENSITY = re.compile(r"densi|dichte")
_PER = r"(?:/|(?<![a-z])per).?"
# How a density's unit of area is written, with its km². WorldPop marks its people per km² with _pd_.
_AREAS = {
    rf"{_PER}(sq[a-z]*.?)?k(m|ilomet)|km.{{0,2}}-2|_pd_": 1.0,
    rf"{_PER}(ha|hectare)(?![a-z])|ha.{{0,2}}-1": 0.01,
    rf"{_PER}(sq[a-z]*.?mi|mi(le)?.{{0,2}}[2²])": 2.589988,
    rf"{_PER}(m.{{0,2}}[2²]|sq[a-z]*.?met)|\bm.{{0,2}}-2": 1e-6,
}
# A pixel is implausible if it holds more people than this for each km of its side.
_MOST_PEOPLE = 1e6


def _unit_area(raster: Raster) -> float | None:
    """Return the km² that a raster's values are per, or None if they are counts. Its units outrank its name."""
    attrs, units = raster.variable.attrs, raster.units.lower()
    names = f"{Path(raster.label).name} {attrs.get('long_name')} {attrs.get('standard_name')}".lower()
    for text in (units, names):
        if re.search(f"{_PER}(grid.?)?(pixel|cell)", text):
            return None
        if found := [km2 for written, km2 in _AREAS.items() if re.search(written, text)]:
            return found[0]
    if _DENSITY.search(f"{units} {names}") or re.search(r"/|-[12]|\bper ", units):
        raise InputError(
            f"{raster.label} seems to be a density, but of no known area. Say which in its units or in its file's "
            "name: per_km2, per_ha, or per_pixel if it holds counts."
        )
    return None


def as_people(raster: Raster, cautions: list[str], per_km2: bool = False) -> Raster:
    """Return the people in each pixel, or `per_km2`. An implausible pixel is refused when it is read."""
    if raster.variable.sizes.get("time", 1) > 1:
        raise InputError(f"{raster.label} changes in time. Give one number for each cell, the same at all times.")
    given = masked(raster.variable.isel(time=0, missing_dims="ignore").transpose("y", "x"), raster.label, cautions)
    unit, side = _unit_area(raster), raster.axes.cell_km(raster.network)

    def read(part: dict[Any, Any]) -> np.ndarray:
        values = given.isel(part).to_numpy().astype(float)
        km2 = raster.pixel_km2(part["y"], part["x"]).reshape(values.shape) if unit or per_km2 else 1.0
        counts = values * km2 / unit if unit else values
        if (counts > _MOST_PEOPLE * side).any():
            raise InputError(
                f"{raster.label} has a pixel of {side:.2g} km with {np.nanmax(counts):,.0f} people, more than any city "
                "has. Declare that as its no-data value, or correct its units."
            )
        return counts / km2 if per_km2 else counts

    variable = derived_variable(given, read)
    variable.attrs = {"units": "people per km²" if per_km2 else "people per pixel"}
    return replace(raster, variable=variable, times=None)
