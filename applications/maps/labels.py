"""The names, units and attributes of results, by the CF conventions."""

import re
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from airkrige.applications.maps.figures import Plan
from airkrige.base.errors import warn
from airkrige.base.keywords import as_flags
from airkrige.base.names import counted
from airkrige.data.coordinates.projection import km_per_unit, parse_crs
from airkrige.data.coordinates.steps import format_step, format_time
from airkrige.data.grids.axes import Axes
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.interpolation import MARGIN, OFTEN
from airkrige.data.network import time_step
from airkrige.data.parsing.vocabulary import pollutant_of, unit_in
from airkrige.evaluation.scoring.coverage import clearly_fails
from airkrige.inference.prediction.calibration import lacks_site_term
from airkrige.inference.prediction.horizon import Horizon
from airkrige.inference.prediction.posterior import COMPONENTS
from airkrige.inference.prediction.predictor import Predictor
from airkrige.inference.predictive import Predictive

UNSCALED = (
    "The rule is for a calendar year. Its limits are applied, unscaled, to the mapped steps alone, so a period that is "
    "not a whole year gives no verdict on compliance."
)
_CF_UNITS = {"µg/m³": "ug m-3", "mg/m³": "mg m-3", "ng/m³": "ng m-3"}
_CF_SPECIES = {
    "PM10": "pm10_ambient_aerosol_particles",
    "PM2.5": "pm2p5_ambient_aerosol_particles",
    "NO2": "nitrogen_dioxide",
    "O3": "ozone",
    "SO2": "sulfur_dioxide",
    "CO": "carbon_monoxide",
}
_QUANTITIES = {
    True: "what a monitor would read, measurement noise included",
    False: "the true concentration, without measurement noise",
}


def is_concentration(name: str) -> bool:
    """Return whether a figure is in the units of the readings."""
    base = re.sub("^zone_|_(lower|upper|draws)$", "", name)
    return base in ("mean", "median", "lower", "upper", "period_mean", "percentile", "population_mean")


def lacks_site_effects(fit: Predictive) -> bool:
    """Return whether models with no lasting difference between sites have most of the weight."""
    return sum(weight for weight, each in fit.internal.posteriors if lacks_site_term(each.problem.covariance)) > 0.5


def _has_coverage(attrs: Mapping[str, Any]) -> bool:
    # A comparison scores a model as it is defined, so its coverage says nothing of draws that got a lasting error.
    return "period_coverage" in attrs and "lasting_error_added" not in attrs


def is_too_narrow(attrs: Mapping[str, Any]) -> bool:
    """Return whether the period intervals of a result's fit were measured, and clearly fail."""
    return _has_coverage(attrs) and clearly_fails(attrs["period_coverage"], attrs["period_stations"])


def coverage_text(attrs: Mapping[str, Any]) -> str:
    """Say how well the period intervals of a result's fit held, if that was measured."""
    if not _has_coverage(attrs):
        return ""
    share, stations = float(attrs["period_coverage"]), int(attrs["period_stations"])
    held = f"95% intervals held the period mean of {round(share * stations):,} of {stations:,} held-out stations"
    return f"INTERVALS TOO NARROW: {held}." if is_too_narrow(attrs) else f"{held}."


def describe(name: str, network: xr.Dataset, plan: Plan) -> dict[str, Any]:
    """Return the attributes of a figure."""
    what, units = network.attrs["value_name"], network.attrs["units"]
    if name.startswith("station_"):
        mapped = describe(name.removeprefix("station_"), network, plan)
        return mapped | {
            "long_name": f"Observed at the station: {what if name == 'station_mean' else mapped['long_name']}"
        }
    if name.endswith("_draws"):
        drawn = describe(name.removesuffix("_draws"), network, plan)
        return drawn | {"long_name": f"{drawn['long_name']}, in draws that are joint over the zones"}
    name = name.removeprefix("zone_")
    breaking = f"breaking {plan.rule.name}" if plan.rule else f"with a mean above {plan.limit or 0:g} {units}"
    above = f"above {plan.limit or 0:g} {units}".rstrip()
    base = name.removesuffix("_lower").removesuffix("_upper")
    text = {
        "mean": f"Mean of {what}",
        "median": f"Median of {what}",
        "lower": f"{what}, lower end of the 95% interval",
        "upper": f"{what}, upper end of the 95% interval",
        "prob_exceed": f"Probability of {what} {above}",
        "period_mean": f"Period mean of {what}",
        "days_above": f"Days {above}",
        "steps_above": f"Steps {above}",
        "percentile": f"Percentile {plan.percentile:g} of {what}",
        "prob_break": f"Probability of breaking {plan.rule and plan.rule.name}",
        "prob_break_daily": f"Probability of more than {plan.rule and plan.rule.allowed_days} days {above}",
        "prob_break_yearly": f"Probability of a mean above {(plan.rule and plan.rule.yearly_limit) or 0:g} {units}",
        "prob_mean_above": f"Probability of a period mean {above}",
        "share_breaking": f"Share of the area {breaking}",
        "share_breaking_daily": f"Share of the area {breaking}'s daily limit",
        "share_breaking_yearly": f"Share of the area {breaking}'s yearly limit",
        "population": "Population",
        "population_mean": f"Population-weighted period mean of {what}",
        "people_above": f"People in places {breaking}",
        "people_above_daily": f"People in places {breaking}'s daily limit",
        "people_above_yearly": f"People in places {breaking}'s yearly limit",
        "deaths": f"Yearly deaths attributable to {what}",
        "deaths_avoided": "Yearly deaths avoided if no period mean were above the limit",
        "area_km2": "Area",
        "area_covered": "Share of the area that has figures",
        "population_covered": "Share of the population that has figures",
        "area_extrapolated": "Share of that area that is extrapolated, and left out of the zone's figures",
        "population_extrapolated": "Share of that population that is in extrapolated cells, and left out",
        "cells": "Number of cells with figures",
        "extrapolated": f"A covariate is far outside the fitted range on more than {OFTEN:.0%} of the steps",
        "extrapolated_daily": f"A covariate is outside the fitted range by more than {MARGIN:.0%} of its width",
        "inside": "The cell's centre is inside the outline",
    }[base].rstrip()
    attrs: dict[str, Any] = {"long_name": text + (f", {name[-5:]} end of the 95% interval" if base != name else "")}
    if name.startswith(("extrapolated", "inside")):
        return attrs | {"flag_values": np.array([0, 1], np.int8), "flag_meanings": "no yes"}
    # Not "days", which xarray would decode as a duration.
    units = _CF_UNITS.get(units, units) if is_concentration(name) else "km2" if name == "area_km2" else "1"
    if is_concentration(name) and (standard := _standard_name(network, plan)):
        attrs["standard_name"] = standard
    return attrs | ({"units": units} if units else {})


def _standard_name(network: xr.Dataset, plan: Plan) -> str | None:
    """Return the CF name of the readings' quantity, if their pollutant and unit are known."""
    pollutant = pollutant_of(network.attrs["value_name"]) or pollutant_of(plan.rule.pollutant if plan.rule else "")
    units = unit_in(network.attrs["units"])
    quantity = "mass_concentration" if units in _CF_UNITS else "mole_fraction" if units.startswith("pp") else None
    return f"{quantity}_of_{_CF_SPECIES[pollutant]}_in_air" if quantity and pollutant in _CF_SPECIES else None


def coordinates(axes: Axes) -> dict[str, Any]:
    """Return a grid's x and y, and its `crs` if that is known."""
    coords: dict[str, Any] = {}
    for name, values, (angle, way) in (("y", axes.y, ("latitude", "north")), ("x", axes.x, ("longitude", "east"))):
        if axes.rotated:
            attrs = {"standard_name": f"grid_{angle}", "units": "degrees"}
        elif axes.geographic:
            attrs = {"standard_name": angle, "units": f"degrees_{way}"}
        else:
            attrs = {"standard_name": f"projection_{name}_coordinate", "units": axes.unit or own_unit(axes.crs)}
        coords[name] = name, values, attrs | {"axis": name.upper()}
    return coords | ({"crs": ((), np.int32(0), parse_crs(axes.crs).to_cf())} if axes.crs else {})


def own_unit(crs: str) -> str:
    """Return the unit of a projected system, as CF spells it."""
    km = km_per_unit(crs)
    return {0.001: "m", 1.0: "km"}.get(km) or (
        "ft" if np.isclose(km, 0.0003048, rtol=1e-9, atol=0) else "US_survey_foot"
    )


def _neighbourhood_notes(engine: Predictor) -> list[str]:
    if not (in_parts := [each for each in engine.parts if len(each.neighbourhoods) > 1]):
        return []
    around = f"the {min(each.problem.neighbours for each in in_parts):,} stations around it"
    if all(each.whole for each in in_parts):
        return [f"Each cell's estimate uses every station, and its uncertainty {around}, which errs on the wide side."]
    return [f"Each cell is predicted from {around}. Only a sum of fields takes its estimate from every station."]


def attributes(fit: Predictive, grid: Grid, plan: Plan, engine: Predictor, title: str) -> dict[str, Any]:
    """Return what a reader of the result must know, and warn of the grid's cautions."""
    network = fit.network
    horizon = Horizon.of(fit.internal, network, grid.times)
    notes = [] if fit.converged else [f"NOT CONVERGED: {'; '.join(fit.problems)}."]
    notes += grid.cautions + grid.notes
    notes += horizon.notes + horizon.cautions
    if engine.error:
        notes.append(
            f"Figures use {counted(engine.components, 'set')} of parameters. Against {COMPONENTS} posterior draws, "
            f"that changed a day's mean or sd by under {engine.error:.0%} of that sd in our benchmarks."
        )
    notes += _neighbourhood_notes(engine)
    notes += plan.rule.notes() if plan.rule else []
    for caution in horizon.cautions + grid.cautions:
        warn(caution)
    attrs: dict[str, Any] = {
        "Conventions": "CF-1.10",
        "title": f"{title} of {network.attrs['value_name']}",
        "source": f"airkrige {version('airkrige')}",
        "model": fit.name,
        "converged": int(fit.converged),
        "posterior_draws": engine.components,
        "posterior_draws_error": float(engine.error),
        "value_name": network.attrs["value_name"],
        "value_units": network.attrs["units"],
        "quantity": _QUANTITIES[bool(plan.noise)],
        "last_reading": format_time(horizon.last),
        "interpolated_covariates": ", ".join(grid.interpolated),
        "limit": None if plan.limit is None else float(plan.limit),
        "rule": plan.rule and str(plan.rule),
        "yearly_limit": plan.rule and plan.rule.yearly_limit,
        "allowed_days": plan.rule.allowed_days if plan.rule and plan.rule.daily_limit else None,
        "step": format_step(time_step(network)),
        "daily_statistic": network.attrs.get("daily", "mean"),
    }
    if plan.periods:
        spans = (grid.times[period.steps][[0, -1]] for period in plan.periods)
        attrs["period_dates"] = "\n".join("/".join(map(format_time, span)) for span in spans)
        attrs |= {"period": "\n".join(period.label for period in plan.periods), "draws": plan.draws, "seed": plan.seed}
    if plan.periods and lacks_site_effects(fit):
        attrs["lasting_error_added"] = 1
    if fit.period_coverage is not None and fit.period_stations and plan.periods:
        attrs |= {"period_coverage": fit.period_coverage, "period_stations": fit.period_stations}
        if is_too_narrow(attrs):
            notes.insert(0, coverage_text(attrs))
    # A map is shared with others, so it names the grid's file without its folder.
    attrs["notes"] = as_flags("\n".join(notes).replace(grid.source, Path(grid.source).name))
    return {key: value for key, value in attrs.items() if value is not None}
