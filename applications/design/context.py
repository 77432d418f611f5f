"""The settings and notes of a review that is under way."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from airkrige.applications.design.options import DesignOptions
from airkrige.applications.design.protection import protections
from airkrige.applications.maps.figures import make_plan
from airkrige.applications.maps.labels import lacks_site_effects
from airkrige.applications.maps.options import MapOptions
from airkrige.base.errors import warn
from airkrige.data.coordinates.geometry import positions
from airkrige.data.coordinates.projection import DEGREES, convert
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.outline import read_outline
from airkrige.inference.predictive import Predictive
from airkrige.inference.readings import measured_of


class Review:
    """What the steps of a review share: its settings, its `grid` with the `cells` that count, and its `notes`."""

    def __init__(self, fit: Predictive, asked: DesignOptions, options: MapOptions, cores: int | None) -> None:
        self.fit, self.network, self.asked, self.options, self.cores = fit, fit.network, asked, options, cores
        self.rule, self.rng = make_plan(options, fit.transform).rule, np.random.default_rng(options.seed)
        self.zones: dict[str, shapely.Geometry] = options.zones or {}
        self.outline = None if options.outline is None else read_outline(options.outline, fit.network, [], True)
        self.grid: Grid | None = None
        self.cells = np.empty(0, int)
        self.numbers = {key: number for number, key in enumerate(identities(fit.network))}
        self.notes = [] if fit.converged else [f"NOT CONVERGED: {'; '.join(fit.problems)}."]
        for assumed in (
            self.rule.assumptions(self.network.attrs["value_name"], self.network.attrs["units"]) if self.rule else ()
        ):
            self.caution(assumed)
        if asked.figure == "period" and lacks_site_effects(fit):
            self.notes.append("The ranking ignores lasting differences between sites. Models D and E have them.")
        self.reasons = protections(self.network, measured_of(fit), asked, self.rule, self.outline)

    def caution(self, text: str) -> None:
        warn(text)
        self.notes.append(text)

    def members(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Mark the points in each zone, as (zone, point)."""
        return np.array([shapely.intersects_xy(zone, x, y) for zone in self.zones.values()], bool).reshape(-1, len(x))

    def located(self, places: np.ndarray) -> pd.DataFrame:
        """Return the columns x, y, lon, lat and zone."""
        x, y, crs = places[:, 1], places[:, 2], self.network.attrs["crs"]
        lon, lat = convert(x, y, crs, DEGREES) if crs else (np.nan, np.nan)
        zone = ["; ".join(np.array(list(self.zones), object)[own]) for own in self.members(x, y).T]
        return pd.DataFrame({"x": x, "y": y, "lon": lon, "lat": lat, "zone": zone})


def identities(sites: xr.Dataset) -> list[tuple[Any, ...]]:
    """Return each site's name and position, which together tell it from any other."""
    return list(zip(sites.station.values, *positions(sites).round(1).T, strict=True))
