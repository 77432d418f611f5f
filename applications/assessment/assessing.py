"""A year's assessment against a limit value: a map, and a verdict for each station and zone."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from airkrige.applications.assessment import stations as at_stations
from airkrige.applications.maps.figures import make_plan
from airkrige.applications.maps.inputs import read_areas
from airkrige.applications.maps.mapping import Preview, make_map
from airkrige.applications.maps.options import MapOptions
from airkrige.applications.maps.results import corners, periods_of, zone_table
from airkrige.applications.maps.zones import TOTAL
from airkrige.base.errors import InputError
from airkrige.data.coordinates.geometry import positions
from airkrige.data.datasets.catalogue import YEAR
from airkrige.data.grids.outline import read_outline
from airkrige.data.grids.shapes import areas_only, merged
from airkrige.data.grids.times import longer_than, span
from airkrige.data.layout import on_axis
from airkrige.data.network import time_step
from airkrige.inference.predictive import Predictive, model_inputs
from airkrige.law.rules import Rule, get_rule
from airkrige.models.similarity import is_height

EXCEEDS_MEASURED, EXCEEDS_MODELLED = "exceeds (measured)", "exceeds (modelled)"
COMPLIES_MEASURED, COMPLIES_MODELLED = "complies (measured)", "complies (modelled)"
UNCERTAIN, NO_VERDICT = "uncertain", "none (not a calendar year)"
# The model gives a verdict only if it is at least this probable.
SURE = 0.95
# A zone also exceeds if its interval shows that this share of it does, though no one cell is sure to.
_LEAST_SHARE = 0.01
# A zone cannot be said to comply if more than this share of it has no usable figure.
_MOST_UNKNOWN = 0.1


@dataclass(frozen=True, repr=False)
class Assessment:
    """What `Predictive.assess` returns, and `save_assessment` writes.

    Attributes
    ----------
    rule, map
        The limit value, and the map. Its last zone is the total.
    stations, zones : pandas.DataFrame
        A row for each, with its figures and its `verdict`. The last row of `zones` is the total.
    exceedances : pandas.DataFrame
        The areas in exceedance: `zone`, `basis`, `km2`, and a shapely `geometry` in the network's km.
    kerbside : pandas.Series or None
        What traffic adds to the period's `mean`, with `lower` and `upper`, if the model knows the stations' kinds.
    left_out : xarray.Dataset
        The `observed` readings of the zones' stations, each `predicted` from the other stations.
    estimated : pandas.DataFrame or None
        With a secondary pollutant, estimates at the stations that measure only that. They count in no verdict.
    knows_terrain
        Whether the model has a height among its covariates.
    borders
        The area of each row of `zones`, in the network's km.
    """

    rule: Rule
    map: xr.Dataset
    stations: pd.DataFrame
    zones: pd.DataFrame
    exceedances: pd.DataFrame
    kerbside: pd.Series | None
    left_out: xr.Dataset
    borders: list[shapely.Geometry]
    estimated: pd.DataFrame | None = None
    knows_terrain: bool = True

    def __repr__(self) -> str:
        table = self.zones[["zone", "stations_breaking", "km2_breaking", "verdict"]].round({"km2_breaking": 0})
        return f"Assessment of {self.map.attrs['period']}\nRule {self.rule}\n{table.to_string(index=False)}"


def assessment_options(network: xr.Dataset, grid: Any, options: MapOptions) -> MapOptions:
    """Check what an assessment needs, and return the options with their areas read in."""
    if options.rule is None:
        raise InputError("An assessment is against a limit value. Give one, as in `rule='eu-pm10'`.")
    if options.date is not None:
        raise InputError("An assessment is of a year. Leave out `date`, or give `start` and `end`.")
    get_rule(options.rule).check(network)
    if network.attrs["source"] == YEAR:
        brought: dict[str, Any] = {"population": YEAR} | ({"resolution": 1.0} if grid is None else {})
        brought |= {"zones": YEAR} if options.outline is None else {}
        options = replace(options, **{key: value for key, value in brought.items() if getattr(options, key) is None})
    options = read_areas(network, grid, options)
    if not options.zones and options.outline is None:
        raise InputError("An assessment is of a region. Give its `zones`, or its `outline` if it is one zone.")
    if TOTAL in (options.zones or ()):
        raise InputError(f"A zone is called {TOTAL!r}, which names all of them together. Rename it, or leave it out.")
    return options


def require_one_year(times: np.ndarray, network: xr.Dataset) -> None:
    """Refuse steps that would make several periods."""
    if longer_than(times, time_step(network), 366):
        year = pd.Timestamp(times[0]).year
        raise InputError(
            f"An assessment is of one year, and these readings run from {span(times)}. Choose one, as with "
            f"`start='{year}-01-01'` and `end='{year}-12-31'`."
        )


def assess(fit: Predictive, grid: Any, options: MapOptions, cores: int | None = None, **running: Any) -> Assessment:
    """Assess a fit; see `Predictive.assess`. `running` holds the `executor` and `progress` of `make_map`."""
    options = assessment_options(fit.network, grid, options)
    plan, zones = make_plan(options, fit.transform), dict(options.zones or {})
    zones[TOTAL] = merged(zones.values()) if zones else read_outline(options.outline, fit.network, [], True)
    previews: list[Preview] = []

    def approve(coming: Preview) -> None:
        require_one_year(coming.times, fit.network)
        previews.append(coming)

    asked = replace(options, zones=zones, seed=plan.seed, by_year=False)
    result = make_map(fit, grid, asked, cores=cores, approve=approve, **running)
    network = on_axis(fit.network.assign(value=at_stations.as_measured(fit)), time=previews[0].times)
    network = network.isel(station=network["value"].notnull().any("time").values)
    points = shapely.points(positions(network))
    within = pd.DataFrame({name: shapely.intersects(area, points) for name, area in zones.items()})
    assert plan.rule is not None
    left_out = at_stations.LeftOutStations.of(fit, network.time.values, plan, cores)
    filled = at_stations.filled_figures(fit, network, plan, cores, left_out.widening(network))
    stations = _judge_stations(filled, plan.rule, result)
    stations.insert(1, "zone", _zone_names(zones, points))
    if (estimated := at_stations.estimated_figures(fit, network, plan, cores)) is not None:
        estimated.insert(1, "zone", _zone_names(zones, shapely.points(estimated[["x", "y"]])))
    exceedances = _exceedances(result, zones, points[stations["verdict"] == EXCEEDS_MEASURED])
    return Assessment(
        plan.rule,
        result,
        stations,
        _judge_zones(result, zones, stations, within, exceedances),
        exceedances,
        at_stations.kerbside_increment(fit, network, plan, cores),
        left_out.at(network.isel(station=within[TOTAL].to_numpy())),
        list(zones.values()),
        estimated,
        any(is_height(name, fit.network) for name in model_inputs(fit)[0]),
    )


def _zone_names(zones: dict[str, shapely.Geometry], points: np.ndarray) -> list[str]:
    """Name the zones that each point lies in. The total counts only if it is the one zone."""
    names = np.array([name for name in zones if name != TOTAL or len(zones) == 1], object)
    inside = np.column_stack([shapely.intersects(zones[name], points) for name in names])
    return ["; ".join(names[row]) for row in inside]


def _judge_stations(table: pd.DataFrame, rule: Rule, result: xr.Dataset) -> pd.DataFrame:
    """Add each station's verdict. Too many days above a limit are an exceedance, whatever the gaps held."""
    (period,), chance = periods_of(result), table["prob_break"]
    is_year, enough = bool(result.attrs["whole_year"]), table["coverage"] >= rule.min_coverage
    broken = pd.Series(False, table.index)
    if rule.daily_limit is not None and pd.Timestamp(period.last).year == period.year:
        broken |= table["measured_days_above"] > rule.allowed_days
    if rule.yearly_threshold is not None and is_year:
        broken |= enough & (table["measured_mean"] > rule.yearly_threshold)
    cases = {
        EXCEEDS_MEASURED: broken,
        NO_VERDICT: np.full(len(table), not is_year),
        EXCEEDS_MODELLED: chance >= SURE,
        # Gaps that could not be filled have no chance, and leave the readings to decide.
        COMPLIES_MEASURED: enough & ~(chance > 1 - SURE),
        COMPLIES_MODELLED: chance <= 1 - SURE,
    }
    return table.assign(verdict=np.select(list(cases.values()), list(cases), UNCERTAIN))


def _cell_areas(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that have figures, as polygons, and their chances of breaking the rule: NaN if extrapolated."""
    points, chance = np.stack(corners(result), -1), result["prob_break"].values
    rings = np.stack([points[:-1, :-1], points[:-1, 1:], points[1:, 1:], points[1:, :-1]], 2)
    known = np.isfinite(chance)
    return shapely.polygons(rings[known]), np.where(result["extrapolated"].values == 1, np.nan, chance)[known]


def _exceedances(result: xr.Dataset, zones: dict[str, shapely.Geometry], breaking: np.ndarray) -> pd.DataFrame:
    """Return each zone's cells that hold a `breaking` station or more likely than not exceed, joined by their basis."""
    cells, chance = _cell_areas(result)
    measured = np.zeros(len(cells), bool)
    measured[shapely.STRtree(cells).query(breaking, "intersects")[1]] = True
    bases = {
        "measured": measured,
        "very likely": ~measured & (chance >= SURE),
        "likely": ~measured & (chance >= 0.5) & (chance < SURE),
    }
    areas = {basis: shapely.union_all(cells[marked]) for basis, marked in bases.items()}
    rows = [
        (name, basis, part.area, part)
        for name, zone in zones.items()
        for basis, area in areas.items()
        if (name != TOTAL or len(zones) == 1) and not (part := areas_only(zone.intersection(area))).is_empty
    ]
    return pd.DataFrame(rows, columns=["zone", "basis", "km2", "geometry"]).astype({"km2": float})


def _judge_zones(
    result: xr.Dataset,
    zones: dict[str, shapely.Geometry],
    stations: pd.DataFrame,
    within: pd.DataFrame,
    exceedances: pd.DataFrame,
) -> pd.DataFrame:
    """Return the map's table of zones, with the km² in exceedance and each zone's verdict."""
    table = zone_table(result).set_index("zone")
    usable = table["area_covered"] * (1 - table["area_extrapolated"].fillna(0))
    for end in ("", "_lower", "_upper"):
        table[f"km2_breaking{end}"] = table[f"share_breaking{end}"] * usable * table["area_km2"]
    table["km2_outlined"] = exceedances.groupby("zone")["km2"].sum().reindex(table.index, fill_value=0.0)
    if len(zones) > 1:
        table.loc[TOTAL, "km2_outlined"] = shapely.union_all(exceedances["geometry"]).area

    def count(*verdicts: str) -> pd.Series:
        return within[stations["verdict"].isin(verdicts)].sum()

    table["stations"], table["stations_breaking"] = within.sum(), count(EXCEEDS_MEASURED)
    cells, chance = _cell_areas(result)
    tree = shapely.STRtree(cells)
    # Shrinking a zone by a metre leaves out the cells that only touch it.
    worst = np.array(
        [np.fmax.reduce(chance[tree.query(area.buffer(-1e-3), "intersects")], initial=0) for area in zones.values()]
    )
    clear = (worst <= 1 - SURE) & (usable >= 1 - _MOST_UNKNOWN) & (count(UNCERTAIN) == 0)
    cases = {
        EXCEEDS_MEASURED: table["stations_breaking"] > 0,
        NO_VERDICT: np.full(len(table), not result.attrs["whole_year"]),
        EXCEEDS_MODELLED: (count(EXCEEDS_MODELLED) > 0)
        | (table["share_breaking_lower"] >= _LEAST_SHARE)
        | (worst >= SURE),
        COMPLIES_MEASURED: clear & (count(COMPLIES_MEASURED) > 0),
        COMPLIES_MODELLED: clear,
    }
    table["verdict"] = np.select(list(cases.values()), list(cases), UNCERTAIN)
    # The total is never better than its worst zone.
    for verdict in (UNCERTAIN, EXCEEDS_MODELLED):
        if (table["verdict"] == verdict).any() and table.loc[TOTAL, "verdict"] != EXCEEDS_MEASURED:
            table.loc[TOTAL, "verdict"] = verdict
    return table.reset_index()
