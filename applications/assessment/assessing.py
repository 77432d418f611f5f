"""A year's assessment of a region: the stations' own verdicts, and what a model adds in their gaps and between them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from airkrige.applications.assessment import stations as at_stations
from airkrige.applications.assessment.measured import Period, StationAssessment, judge_readings, watched
from airkrige.applications.assessment.unasked import said
from airkrige.applications.assessment.verdicts import COMPLIES_MODELLED, EXCEEDS_MODELLED, SURE, Silence
from airkrige.applications.assessment.zones import exceedances, judge_zones, membership, zone_names
from airkrige.applications.maps.deaths import Mortality
from airkrige.applications.maps.figures import make_plan
from airkrige.applications.maps.inputs import read_areas
from airkrige.applications.maps.labels import UNSCALED
from airkrige.applications.maps.mapping import Preview, make_map
from airkrige.applications.maps.options import TOTAL, MapOptions
from airkrige.base.errors import InputError
from airkrige.base.machine import available_cores
from airkrige.base.names import counted
from airkrige.base.threads import thread_map
from airkrige.data.coordinates.steps import DAY
from airkrige.data.datasets.catalogue import YEAR
from airkrige.data.grids.outline import read_outline
from airkrige.data.grids.shapes import merged
from airkrige.data.kinds import station_classes
from airkrige.data.layout import covariate_names, on_axis, time_step
from airkrige.data.measured import Measured, with_history
from airkrige.inference.predictive import Predictive, model_inputs
from airkrige.inference.readings import measured_of
from airkrige.law.days import calendar
from airkrige.law.indicators import average_exposure
from airkrige.law.judging import EXCEEDS, NOT_JUDGED, UNCERTAIN, WITHIN_BOUNDS, marked_days
from airkrige.law.observed import observed_steps
from airkrige.law.rules import Rule
from airkrige.models.similarity import is_height

# The model gives no verdict if more than these shares of the year are off its map, or far from any reading,
_MOST_UNMAPPED, _MOST_UNWATCHED = 0.02, 0.1
# or if bounds such as <10, whose uncertainty it leaves out, leave more than this share of the stations open.
_MOST_OPEN = 0.1


@dataclass(frozen=True, repr=False, kw_only=True)
class Assessment(StationAssessment):
    """What `fit.assess` returns for a region, and `save_assessment` writes. It adds these to a `StationAssessment`.

    Attributes
    ----------
    map
        The map. Its last zone is the total.
    zones : pandas.DataFrame
        A row for each, with its figures and its `verdict`. The last row is the total.
    exceedances : pandas.DataFrame
        The areas in exceedance: `zone`, `basis`, `km2`, and a shapely `geometry` in the network's km.
    kerbside : pandas.Series or None
        What traffic adds to the period's `mean`, with `lower` and `upper`, if the model knows the stations' kinds.
    left_out : xarray.Dataset
        The `observed` readings of the zones' stations, each `predicted` from the other stations.
    estimated : pandas.DataFrame or None
        With a secondary pollutant, estimates at the stations that measure only that. They count in no verdict.
    silence
        Why the model gives no verdict, or None if it may.
    knows_terrain
        Whether the model has a height among its covariates.
    borders
        The area of each row of `zones`, in the network's km.
    """

    map: xr.Dataset
    zones: pd.DataFrame
    exceedances: pd.DataFrame
    kerbside: pd.Series | None
    left_out: xr.Dataset
    borders: list[shapely.Geometry]
    estimated: pd.DataFrame | None
    silence: Silence | None
    knows_terrain: bool

    def __repr__(self) -> str:
        table = self.zones[["zone", "stations_breaking", "km2_breaking", "verdict"]].round({"km2_breaking": 0})
        return f"Assessment {self.period}\nRule {self.rule}\n{table.to_string(index=False)}"


def assessment_options(network: xr.Dataset, grid: Any, options: MapOptions) -> MapOptions:
    """Check what the assessment of a region needs, and return the options with their areas read in."""
    if options.date is not None:
        raise InputError("An assessment is of a year. Leave out `date`, and give `year`.")
    if (plan := make_plan(options, "log", network)).rule is None:
        raise InputError("An assessment is against a rule. Give one, as in `rule='eu-pm10'`.")
    if network.attrs["source"] == YEAR:
        brought: dict[str, Any] = {"population": YEAR} | ({"resolution": 1.0} if grid is None else {})
        brought |= {"zones": YEAR} if options.outline is None else {}
        options = replace(options, **{key: value for key, value in brought.items() if getattr(options, key) is None})
    options = read_areas(network, grid, options)
    if not options.zones and options.outline is None:
        raise InputError("A map is assessed over a region. Give its `zones`, or its `outline` if it is one zone.")
    if TOTAL in (options.zones or ()):
        raise InputError(f"A zone is called {TOTAL!r}, which names all of them together. Rename it, or leave it out.")
    Mortality.of(options, plan, network, options.zones or [TOTAL])
    return options


def daily_to_read(found: StationAssessment, given: str | None) -> str | None:
    """Return the daily statistic that hours must be read again as, for a model of what the rule judges; or None."""
    held, daily = found.measured, found.rule.statistic
    if held.hours is None or given is not None or daily == "mean":
        return None
    if held.steps is not None and held.daily != daily:
        raise InputError(f"Beside the hours there are daily values. If they are what the rule judges, give `{daily=}`.")
    return daily


def to_fit(network: xr.Dataset, found: StationAssessment) -> xr.Dataset:
    """Return the period of a network that a model should be fitted to, with what the rule needs of earlier years."""
    step, times, period = time_step(network), network.indexes["time"], found.period
    if period.is_year and all("time" not in network[name].dims for name in covariate_names(network)):
        # A day on which no station has a row is a gap like any other, even if it is 1 January.
        before, after = (times[0] - period.first) // step, (period.last - times[-1]) // step
        times = pd.date_range(times[0] - max(before, 0) * step, times[-1] + max(after, 0) * step, freq=step, unit="ns")
    own = on_axis(network, time=times[times.normalize().isin(period.days)].to_numpy())
    # The average exposure indicator takes three years, whatever the objectives do.
    years = max(1 if found.average_exposure is None else 3, *(each.years for each in found.rule.objectives))
    if period.is_year and years > 1:
        own = with_history(own, network.sel(time=slice(str(period.first.year - years + 1), None)))
    if reference_level(own, covariate_names(own)) is None:
        own["indicative"] = "station", station_classes(own)["indicative"].to_numpy(float)
    return own


def reference_level(network: xr.Dataset, names: Iterable[str]) -> dict[str, Any] | None:
    """Return the covariate that tells indicative instruments from the others, with the others' value.

    It is empty if there is one kind only, and None if no covariate tells them apart.
    """
    indicative = station_classes(network)["indicative"].to_numpy(bool)
    seen = network["value"].notnull().any("time").values
    if len(set(indicative[seen])) < 2:
        return {}
    for name in (name for name in names if network[name].dims == ("station",)):
        theirs, ours = (pd.Series(network[name].values[seen & marked]) for marked in (indicative, ~indicative))
        if not ours.isin(theirs).any() and (ours.dtype == object or ours.nunique() == 1):
            return {name: ours.mode()[0]}
    return None


def assess(
    fit: Predictive, grid: Any, options: MapOptions, year: int | None = None, cores: int | None = None, **running: Any
) -> Assessment:
    """Assess a region from a fit; see `fit.assess`. `running` holds the `executor` and `progress` of `make_map`."""
    found = judge_readings(measured_of(fit), fit.network, options.rule, year, options.start, options.end)
    return add_model(found, fit, grid, assessment_options(fit.network, grid, options), cores, **running)


def add_model(
    found: StationAssessment, fit: Predictive, grid: Any, options: MapOptions, cores: int | None, **running: Any
) -> Assessment:
    """Add a fit's map and its filled gaps to the readings' verdicts. The `options` are from `assessment_options`."""
    plan, zones, sites = make_plan(options, fit.transform, fit.network), dict(options.zones or {}), found.measured
    assert plan.rule is not None
    zones[TOTAL] = merged(zones.values()) if zones else read_outline(options.outline, fit.network, [], True)
    reference = reference_level(fit.network, model_inputs(fit)[0])
    held = (reference or {}) | dict(options.set or {})
    asked = replace(options, zones=zones, seed=plan.seed, by_year=False, set=held)
    result, times, unmapped = _map_period(fit, grid, asked, found.period, cores=cores, **running)
    silence = _silence(found, plan.rule, fit.network, unmapped, reference is None)

    network = _sites_of(on_axis(fit.network, time=times), found.stations)
    observed = observed_steps(sites, network, plan.rule.daily, times).sel(station=network["station"].values)
    jobs = (
        partial(at_stations.LeftOutStations.of, fit, times),
        partial(at_stations.filled_figures, fit, network, observed),
        partial(at_stations.kerbside_increment, fit, network),
        partial(at_stations.estimated_figures, fit, network),
    )
    # Each has long stretches on one thread. Side by side, though, they could use more than a stated number of cores.
    with thread_map(1 if cores else min(2, available_cores())) as mapper:
        left_out, filled, kerbside, estimated = mapper(lambda job: job(plan, cores), jobs)
    if estimated is not None:
        estimated.insert(1, "zone", zone_names(membership(zones, estimated)))

    within = membership(zones, sites.stations)
    unseen = found.objectives[~found.objectives["objective"].isin([each.name for each in plan.rule.objectives])]
    table = _station_table(found, filled, within, zones[TOTAL], None if silence else unseen)
    outlined = exceedances(result, zones, table, silence)
    by_zone = judge_zones(result, zones, table, within, outlined, silence, (unseen["verdict"] == EXCEEDS).any())
    exposure = average_exposure(sites, found.rule, found.period.last.year, within) if found.period.is_year else None
    if exposure is not None:
        by_zone["average_exposure"] = exposure.to_numpy()
    checked = table["station"][(table["zone"] != "") & ~table["indicative"]]
    found = replace(found, stations=table, average_exposure=None if exposure is None else exposure[TOTAL])
    return Assessment(
        **vars(found),
        map=result,
        zones=by_zone,
        exceedances=outlined,
        kerbside=kerbside,
        left_out=left_out.at(network.isel(station=network["station"].isin(checked.to_numpy(object)).values)),
        borders=list(zones.values()),
        estimated=estimated,
        silence=silence,
        knows_terrain=any(is_height(name, fit.network) for name in model_inputs(fit)[0]),
    ).marked()


def over(period: Period, options: MapOptions) -> MapOptions:
    """Return the options of a map of this period."""
    return replace(options, start=str(period.first.date()), end=str(period.last.date()))


def _map_period(
    fit: Predictive, grid: Any, options: MapOptions, period: Period, **running: Any
) -> tuple[xr.Dataset, np.ndarray, float]:
    """Return the map of a period, its steps, and the share of the period that it lacks."""
    previews = list[Preview]()
    result = make_map(fit, grid, over(period, options), approve=previews.append, **running)
    times, notes = previews[0].times, result.attrs["notes"]
    unmapped = 1 - len(times) * time_step(fit.network) / (len(period.days) * DAY)
    if period.is_year and not result.attrs["whole_year"]:
        result.attrs["whole_year"], days = 1, counted(round(unmapped * len(period.days)), "day")
        notes = notes.replace(UNSCALED, f"The map lacks {days} of the year.")
    result.attrs["notes"] = "\n".join([*notes.splitlines(), *said(fit.network)])
    return result, times, unmapped


def _silence(
    found: StationAssessment, mapped: Rule, network: xr.Dataset, unmapped: float, mixes_kinds: bool
) -> Silence | None:
    """Return why the model can give no verdict on the `mapped` part of the rule, or None if it can."""
    if not found.period.is_year:
        return Silence("the period is not a calendar year")
    seen = network["value"].notnull().any("station").to_series().resample("D").max()
    seen = seen.reindex(found.period.days, method="ffill", tolerance=time_step(network) - pd.Timedelta(seconds=1))
    if (unwatched := 1 - watched(seen.to_numpy() == 1).mean()) > _MOST_UNWATCHED:
        return Silence(f"it has no station's readings for {unwatched:.0%} of the year")
    if unmapped > _MOST_UNMAPPED:
        return Silence(f"its map lacks {unmapped:.0%} of the year")
    # The EU judges ozone on one year if there is no other.
    years = max(each.years for each in mapped.objectives)
    if years > 1 and (
        mapped.objectives[0].conventions == "us" or _has_earlier_years(found.measured, found.period, years)
    ):
        return Silence(f"the law judges {years} years, and its map shows one", beside_the_point=True)
    rows = found.objectives
    if rows["station"][rows["remark"] == WITHIN_BOUNDS].nunique() > _MOST_OPEN * len(found.stations):
        return Silence("too much depends on readings such as <10 or >1000, or on which instrument is the primary")
    return Silence("no covariate tells it the indicative instruments from the others") if mixes_kinds else None


def _has_earlier_years(measured: Measured, period: Period, years: int) -> bool:
    dates = calendar(measured)
    earlier = (dates < period.first) & (dates.year > period.first.year - years)
    # A few days before New Year make no valid year.
    return bool(marked_days(measured, "low", dates)[earlier].any(1).sum() > 31)


def _sites_of(network: xr.Dataset, stations: pd.DataFrame) -> xr.Dataset:
    """Return the network at the assessed stations. One that took over a site also takes its earlier covariates."""
    network = network.copy(deep=True)
    for new, earlier in stations.loc[stations["earlier_ids"] != "", ["station", "earlier_ids"]].to_numpy():
        for old in network.indexes["station"].intersection(earlier.split("; ")):
            for name in (name for name in covariate_names(network) if "time" in network[name].dims):
                ours, theirs = (network[name].sel(station=each).values for each in (new, old))
                network[name].loc[:, new] = np.where(pd.isna(ours) | (ours == ""), theirs, ours)
    return network.isel(station=network.indexes["station"].isin(stations["station"]))


def _station_table(
    found: StationAssessment, filled: pd.DataFrame, within: pd.DataFrame, region: Any, unseen: pd.DataFrame | None
) -> pd.DataFrame:
    """Return the stations with their places and `filled` figures, and the model's verdict where theirs is open.

    It cannot show compliance with the `unseen` objectives, such as one of hours. With None, it gives no verdict.
    """
    places = found.measured.stations[["x", "y"]]
    ashore = within[TOTAL] & ~shapely.intersects_xy(region, places["x"], places["y"])
    places = places.assign(zone=zone_names(within), ashore=ashore)
    table = found.stations.join(filled, "station").join(places, "station")
    least, most = table.pop("prob_break_least"), table.pop("prob_break_most")
    if unseen is not None:
        beyond = unseen["station"][unseen["verdict"] == UNCERTAIN]
        is_open = table["verdict"].isin([UNCERTAIN, NOT_JUDGED]) & ~table["indicative"]
        cases = [is_open & (least >= SURE), is_open & (most <= 1 - SURE) & ~table["station"].isin(beyond)]
        table["verdict"] = np.select(cases, [EXCEEDS_MODELLED, COMPLIES_MODELLED], table["verdict"])
    first = ["station", "name", "zone", "year", "coverage", *table.filter(regex="^(measured|filled|prob)_")]
    return table[[*first, *table.columns.drop(first)]]
