"""The area that each station represents, and the modelled exceedances that lie in no such area."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.special import ndtr, ndtri

from airkrige.applications.design.context import Review
from airkrige.applications.design.results import Design
from airkrige.applications.maps.zones import cell_amounts
from airkrige.base.names import listing
from airkrige.data.grids.axes import to_km, to_network, transformed
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.shapes import areas_only
from airkrige.data.kinds import station_kinds
from airkrige.data.layout import in_cells
from airkrige.data.parsing.vocabulary import pollutant_named, unit_in
from airkrige.inference.prediction.distribution import LEVEL
from airkrige.law.rules import Rule

# docs/design.md gives the source. The floors are in µg/m³.
TOLERANCE = 0.15
_FLOORS = {"PM10": 2.0, "NO2": 2.0, "O3": 2.0, "SO2": 2.0, "PM2.5": 1.0}


def tolerance_floor(network: xr.Dataset, rule: Rule | None) -> float:
    """Return the least tolerance round a station's mean, or 0 if none is known for this pollutant and unit."""
    pollutant = pollutant_named(network.attrs["value_name"]) or (rule.pollutant if rule else "")
    units = network.attrs["units"] or (rule.units if rule else "")
    return _FLOORS.get(pollutant, 0.0) if unit_in(units) == "µg/m³" else 0.0


def add_areas(review: Review, design: Design, mapped: xr.Dataset) -> None:
    """Add the areas of representativeness, and with a rule the exceedances outside them."""
    assert review.grid
    means = pd.Series(mapped["station_period_mean"].values, review.network.station.values, float)
    stations = design.stations.assign(mean=means[design.stations["station"]].to_numpy())
    members = review.members(stations["x"].to_numpy(), stations["y"].to_numpy())
    for kind in station_kinds(review.network, review.grid.held.keys() - set(review.options.set or ())):
        classes = pd.Series(in_cells(review.network, kind.name)[-1], review.network.station.values)[stations["station"]]
        if (local := classes.isin(kind.local).to_numpy() & members.any(0)).any():
            members &= ~local
            review.notes.append(
                f"The map is of the background, so no area is given for {listing(stations['station'][local], 20)}."
            )
    if (sparse := stations["mean"].isna() & members.any(0)).any():
        sites = review.network.sel(station=stations["station"][sparse].to_numpy()).reindex(time=review.grid.times)
        engine = review.fit.internal.predictor(review.grid.times[-1], cores=review.cores)
        filled = sites["value"].fillna(sites["value"].copy(data=engine.distribution(sites).mean))
        stations.loc[sparse, "mean"] = filled.mean("time").values
        review.notes.append(f"The model fills the many gaps in the mean of {listing(sites.station.values)}.")
    if not (floor := tolerance_floor(review.network, review.rule)):
        review.caution(f"The fit names no pollutant and unit that has a floor for the {TOLERANCE:.0%} tolerance.")
    design.areas, unrepresented = _represent(review.grid, mapped, stations, members, floor)
    design.unrepresented = unrepresented if review.rule else None


def _shape(grid: Grid, cells: np.ndarray, zone: shapely.Geometry) -> shapely.Geometry:
    """Return the part of a zone that lies in some cells, in the network's km."""
    axes, marked = grid.axes, np.zeros(grid.axes.shape, np.int8)
    marked.flat[cells] = 1
    row, column = np.nonzero(np.diff(marked, axis=1, prepend=0, append=0))
    x, y = (to_km(edges, axes.unit, axes.crs) for edges in (axes.corners().x, axes.corners().y))
    runs = shapely.union_all(shapely.box(x[column[::2]], y[row[::2]], x[column[1::2]], y[row[::2] + 1]))
    placed = transformed(runs, lambda x, y: to_network(x, y, axes.crs, grid.network, grid.source))
    return areas_only(placed.intersection(zone))


def _represent(
    grid: Grid, mapped: xr.Dataset, stations: pd.DataFrame, members: np.ndarray, floor: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each station's area of representativeness, and by zone the modelled exceedances outside all of those.

    `stations` has the columns station, mean and closed. `members` (zone, station) marks each zone's stations.
    """
    mean, lower, upper = (mapped[f"period_mean{end}"].values.ravel() for end in ("", "_lower", "_upper"))
    usable = np.isfinite(mean) & (mapped["extrapolated"].values.ravel() == 0)
    chance = mapped["prob_break"].values.ravel() if "prob_break" in mapped else np.zeros(len(mean))
    areas, gaps = list[dict[str, Any]](), list[dict[str, Any]]()

    def below(level: float, cells: np.ndarray) -> np.ndarray:
        """Return the probability that a cell's mean is below a level, from a normal on each side of its estimate."""
        reach = np.abs(np.where(level > mean[cells], upper[cells], lower[cells]) - mean[cells])
        return ndtr(ndtri((1 + LEVEL) / 2) * (level - mean[cells]) / np.maximum(reach, 1e-9))

    for (name, zone), inside in zip(grid.zones.items(), members, strict=True):
        cells, amounts = cell_amounts(grid, zone)
        today = usable[cells] & (chance[cells] > 0.5)
        later = today.copy()
        for station in stations[inside].to_dict("records"):
            margin = max(TOLERANCE * station["mean"], floor)
            low, high = station["mean"] - margin, station["mean"] + margin
            own = usable[cells] & (low <= mean[cells]) & (mean[cells] <= high)
            today &= ~own
            later &= ~own | station["closed"]
            sure = below(high, cells[own]) - below(low, cells[own])
            areas.append(
                {"station": station["station"], "zone": name, "closed": station["closed"], "mean": station["mean"]}
                | {"tolerance": margin, **{key: values[own].sum() for key, values in amounts.items()}}
                | {"prob_within": np.average(sure, weights=amounts["km2"][own]) if own.any() else np.nan}
                | {"geometry": _shape(grid, cells[own], zone)}
            )
        for network, left in (("today", today), ("after closing", later))[: 1 + stations["closed"].any()]:
            if left.any():
                gaps.append(
                    {"zone": name, "network": network, **{key: values[left].sum() for key, values in amounts.items()}}
                    | {"highest_mean": float(mean[cells[left]].max())}
                    | {"prob_break": np.average(chance[cells[left]], weights=amounts["km2"][left])}
                    | {"geometry": _shape(grid, cells[left], zone)}
                )
    counts = ["km2"] if grid.population is None else ["km2", "people"]
    return (
        pd.DataFrame(
            areas, None, ["station", "zone", "closed", "mean", "tolerance", *counts, "prob_within", "geometry"]
        ),
        pd.DataFrame(gaps, None, ["zone", "network", *counts, "highest_mean", "prob_break", "geometry"]),
    )
