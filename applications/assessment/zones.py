"""Which zone each station is in, where the rule is broken, and each zone's verdict."""

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from airkrige.applications.assessment.verdicts import COMPLIES_MODELLED, EXCEEDS_MODELLED, NO_VERDICT, SURE, Silence
from airkrige.applications.maps.options import TOTAL
from airkrige.applications.maps.results import corners, zone_table
from airkrige.data.grids.shapes import areas_only
from airkrige.law.judging import COMPLIES, EXCEEDS, UNCERTAIN

# A zone also exceeds if its interval shows that this share of it does, and some cell more likely than not.
_LEAST_SHARE = 0.01
# A zone cannot be said to comply if more than this share of it has no usable figure.
_MOST_UNKNOWN = 0.1
# A border is drawn to about this many km, so a station on a quay can lie just outside it.
SHORE = 1.0

Areas = dict[str, shapely.Geometry]


def membership(zones: Areas, places: pd.DataFrame) -> pd.DataFrame:
    """Mark, in a column for each zone, the `places` that belong to it. One just outside them all joins the nearest."""
    points = shapely.points(places[["x", "y"]].to_numpy())
    apart = pd.DataFrame({name: shapely.distance(area, points) for name, area in zones.items()}, places.index)
    within = apart == 0
    own = apart.drop(columns=TOTAL) if len(zones) > 1 else apart
    for place, name in own[apart[TOTAL].between(0, SHORE, "right")].idxmin(axis=1).items():
        within.loc[place, [name, TOTAL]] = True
    return within


def zone_names(within: pd.DataFrame) -> list[str]:
    """Name the zones of each row of `membership`. The total counts only if it is the one zone."""
    own = within.drop(columns=TOTAL) if within.shape[1] > 1 else within
    return ["; ".join(own.columns[row]) for row in own.to_numpy()]


def _cell_areas(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that have figures, as polygons, and their chances of breaking the rule: NaN if extrapolated."""
    points, chance = np.stack(corners(result), -1), result["prob_break"].values
    rings = np.stack([points[:-1, :-1], points[:-1, 1:], points[1:, 1:], points[1:, :-1]], 2)
    known = np.isfinite(chance)
    return shapely.polygons(rings[known]), np.where(result["extrapolated"].values == 1, np.nan, chance)[known]


def exceedances(result: xr.Dataset, zones: Areas, stations: pd.DataFrame, silence: Silence | None) -> pd.DataFrame:
    """Return each zone's cells that hold a station in exceedance or more likely than not exceed, joined by basis."""
    cells, chance = _cell_areas(result)
    tree, chance = shapely.STRtree(cells), np.zeros(len(cells)) if silence else chance

    def holding(verdict: str) -> np.ndarray:
        own = stations[(stations["verdict"] == verdict) & (stations["zone"] != "")]
        found = tree.query_nearest(shapely.points(own[["x", "y"]].to_numpy()), max_distance=SHORE)[1]
        return np.isin(np.arange(len(cells)), found)

    measured = holding(EXCEEDS)
    sure = ~measured & ((chance >= SURE) | holding(EXCEEDS_MODELLED))
    bases = {"measured": measured, "very likely": sure, "likely": ~measured & ~sure & (chance >= 0.5)}
    areas = {basis: shapely.union_all(cells[marked]) for basis, marked in bases.items()}
    rows = [
        (name, basis, part.area, part)
        for name, zone in zones.items()
        for basis, area in areas.items()
        if (name != TOTAL or len(zones) == 1) and not (part := areas_only(zone.intersection(area))).is_empty
    ]
    return pd.DataFrame(rows, columns=["zone", "basis", "km2", "geometry"]).astype({"km2": float})


def judge_zones(
    result: xr.Dataset,
    zones: Areas,
    stations: pd.DataFrame,
    within: pd.DataFrame,
    outlined: pd.DataFrame,
    silence: Silence | None,
    exceeds_unseen: bool,
) -> pd.DataFrame:
    """Return the map's table of zones, with the km² in exceedance and each zone's verdict.

    If a station `exceeds_unseen`, on an objective that the map cannot show, the map alone clears no zone.
    """
    table, within = zone_table(result).set_index("zone"), within.loc[stations["station"]]
    usable = table["area_covered"] * (1 - table["area_extrapolated"].fillna(0))
    for end in ("", "_lower", "_upper"):
        table[f"km2_breaking{end}"] = table[f"share_breaking{end}"] * usable * table["area_km2"]
    table["km2_outlined"] = outlined.groupby("zone")["km2"].sum().reindex(table.index, fill_value=0.0)
    if len(zones) > 1:
        table.loc[TOTAL, "km2_outlined"] = shapely.union_all(outlined["geometry"]).area

    def count(marked: pd.Series) -> pd.Series:
        return within[marked.to_numpy()].sum()

    def have(verdict: str) -> pd.Series:
        return count(stations["verdict"] == verdict) > 0

    table["stations"], table["stations_breaking"] = (
        count(~stations["indicative"]),
        count(stations["verdict"] == EXCEEDS),
    )
    cells, chance = _cell_areas(result)
    tree = shapely.STRtree(cells)
    # Shrinking a zone by a metre leaves out the cells that only touch it.
    worst = np.array(
        [np.fmax.reduce(chance[tree.query(area.buffer(-1e-3), "intersects")], initial=0) for area in zones.values()]
    )
    clear = (worst <= 1 - SURE) & (usable >= 1 - _MOST_UNKNOWN) | bool(silence and silence.beside_the_point)
    placed = (worst >= SURE) | (worst >= 0.5) & (table["share_breaking_lower"] >= _LEAST_SHARE)
    cases = {
        EXCEEDS: have(EXCEEDS),
        NO_VERDICT: np.full(len(table), not result.attrs["whole_year"]),
        EXCEEDS_MODELLED: have(EXCEEDS_MODELLED) | placed & (not silence),
        UNCERTAIN: have(UNCERTAIN) | ~clear,
        COMPLIES: have(COMPLIES),
        COMPLIES_MODELLED: np.full(len(table), not silence and not exceeds_unseen),
    }
    table["verdict"] = np.select(list(cases.values()), list(cases), UNCERTAIN)
    if len(zones) > 1 and table.loc[TOTAL, "verdict"] not in (EXCEEDS, NO_VERDICT):
        # The total is as bad as its worst zone, so that a modelled exceedance always has a zone.
        others = set(table["verdict"].drop(TOTAL))
        table.loc[TOTAL, "verdict"] = next(
            each for each in (EXCEEDS_MODELLED, UNCERTAIN, COMPLIES, COMPLIES_MODELLED) if each in others
        )
    # Verified readings that show an exceedance settle a zone. Any other verdict draws on every station.
    settled = count((stations["verdict"] == EXCEEDS) & ~stations["provisional"]) > 0
    table["provisional"] = stations["provisional"].any() & ~settled
    return table.reset_index()
