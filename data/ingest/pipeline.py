"""The steps from a source to a Dataset, which networks and sites share."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import listing, name_key
from airkrige.data.coordinates.clock import hours_from_utc
from airkrige.data.coordinates.steps import DAY, format_step, format_time, full_axis
from airkrige.data.exports import read_page
from airkrige.data.formats.size import out_of_memory, require_rows
from airkrige.data.formats.sources import Part, short_names
from airkrige.data.ingest import stations
from airkrige.data.ingest.classes import settle_indicative, state_classes
from airkrige.data.ingest.gridding import drop_uncovered, grid_variables
from airkrige.data.ingest.measuring import measure
from airkrige.data.ingest.mixtures import refuse_unnamed_mixture
from airkrige.data.ingest.places import locate
from airkrige.data.ingest.records import concatenate, extract, no_values, require_covariates
from airkrige.data.ingest.request import PREFIX, Metadata, Request
from airkrige.data.ingest.review import review
from airkrige.data.ingest.screening import screen_records
from airkrige.data.ingest.station_file import StationFile
from airkrige.data.ingest.timeline import Schedule, schedule, within_period
from airkrige.data.kinds import station_classes, with_classes
from airkrige.data.layout import POSITIONS, covariate_names
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.tables import load_pages
from airkrige.data.parsing.vocabulary import pollutant_named, unit_in


def assemble(parts: list[Part], request: Request, metadata: Metadata) -> xr.Dataset:
    """Read the parts of a source into one Dataset, with its account."""
    try:
        return _assemble(parts, request, metadata)
    except MemoryError:
        raise out_of_memory(request.source) from None


def _assemble(parts: list[Part], request: Request, metadata: Metadata) -> xr.Dataset:
    records, plan, request = _gather(parts, request, metadata)
    account, like = request.account, request.like
    units, value_name = _units(request, metadata), _value_name(request, metadata)
    places, crs, chosen = locate(records, request, metadata)
    records = records.drop(columns=[name for name in POSITIONS if name in records])
    ids = records["station"].cat.categories.to_numpy(dtype=object)
    if like is None:
        times = full_axis(records["time"].to_numpy(), plan.step, len(ids), request.source)
        if plan.utc and plan.step >= DAY and (plan.due > 1).any() and (hours := hours_from_utc(places.get("lon", 0))):
            raise InputError(
                f"{request.source}: the times are in UTC, about {hours:.0f} hours from local time. Give the `timezone` "
                "whose days you want, as in Asia/Kolkata, or UTC."
            )
    else:
        records, times = _site_times(records, like, request)
    if {"value", "series"} <= set(records):
        points = np.column_stack([places["x"], places["y"]])
        records = screen_records(records, points, plan, request)
        if plan.days:
            plan = replace(plan, days=(screen_records(plan.days[0], points, plan.days[1], request), plan.days[1]))
        if metadata.unnamed:
            refuse_unnamed_mixture(records)
    coords = {"time": times, "station": ids} | {name: ("station", places[name]) for name in POSITIONS if name in places}
    # Daily values are known to be a statistic if someone said so, or if they were all worked out here.
    known = request.options.daily or metadata.statistics or plan.is_subdaily
    if metadata.networks and plan.daily == "mean":
        known = request.options.daily or all(ReadOptions.of(each).daily for each in metadata.networks)
    chosen |= {"dayfirst": plan.dayfirst, "daily": plan.daily if known else None}
    remembered = replace(request.options, **metadata.chosen | chosen)
    attrs = {
        "value_name": value_name,
        "units": units,
        "crs": crs,
        "source": request.source,
        "step": format_step(plan.step),
        "daily": plan.daily,
        "read_options": remembered.portable().to_json(),
        **plan.clock,
    }
    dataset = xr.Dataset(grid_variables(records, times, plan, request), coords, attrs)
    if plan.daily == "max8h" and request.options.start:
        dataset = dataset.isel(time=within_period(times, request))
    if "value" in dataset:
        records = settle_indicative(records, request, metadata)
        dataset = with_classes(measure(dataset, records, plan, request, metadata), metadata.classes)
        state_classes(station_classes(dataset), request)
        dataset = drop_uncovered(dataset, account)
    if like is None:
        if dataset["value"].isnull().all():
            raise no_values(request)
        review(dataset, account, averaged=bool((plan.due > 1).any()))
    elif "value" in dataset and dataset["value"].isnull().all() and not account.set_aside:
        dataset = dataset.drop_vars("value")
    return account.attach(dataset)


def _gather(parts: list[Part], request: Request, metadata: Metadata) -> tuple[pd.DataFrame, Schedule, Request]:
    """Return the records with their steps and positions, their schedule, and the request with the covariates found."""
    path = request.options.stations
    if path and len(parts) > 1:
        # A pattern such as *.csv also matches the station file.
        parts = [part for part in parts if not (isinstance(part, Path) and part.resolve() == Path(path).resolve())]
    known = path or request.inherited.stations
    file = StationFile(known, request) if known else None
    frames, request = _extract_all(parts, file, request, metadata)
    # Arrow keeps the memory of the tables' text for reuse, where NumPy cannot have it.
    pa.default_memory_pool().release_unused()
    records = stations.identify(concatenate(frames, request, metadata), request)
    # The period is cut first, so that a station of other years needs no position.
    records, plan = schedule(records, request, metadata)
    if file and (path or not any(name in records for name in POSITIONS)):
        records = stations.join_station_file(records, file, request, metadata)
    if request.like is not None:
        records = stations.join_network(records, request.like, request, metadata)
    records = stations.drop_unplaced(records, request)
    if request.like is not None and (absent := [name for name in request.optional if PREFIX + name not in records]):
        wanted = tuple(name for name in request.options.covariates or () if request.variable_name(name) not in absent)
        request = replace(request.with_options(covariates=wanted), like=request.like.drop_vars(absent))
    require_covariates(records, request, metadata)
    for option in ("sheet", "stations_sheet") if path or request.like is None else ("sheet",):
        title = getattr(request.options, option)
        if title and not any(read.startswith(repr(title)) for read in request.account.facts.get("Sheet", ())):
            raise InputError(f"`{option}` names {title!r}, but its file is no workbook or R file. Leave it out.")
    return records, plan, request


def _extract_all(
    parts: list[Part], file: StationFile | None, request: Request, metadata: Metadata
) -> tuple[list[pd.DataFrame], Request]:
    frames, count = [], 0
    for part, name in zip(parts, short_names(parts), strict=True):
        for page in load_pages(part, name, request.options, request.account):
            frames.append(extract(read_page(page), file, request, metadata))
            if "covariates" in metadata.chosen:
                request = request.with_options(covariates=metadata.chosen["covariates"])
            count += len(frames[-1])
            require_rows(count, request.source, "readings")
    return frames, request


def _units(request: Request, metadata: Metadata) -> str:
    found = dict(metadata.units)
    if stated := request.options.units:
        found.setdefault(unit_in(stated) or stated, "`units`")
    if request.like is not None and (theirs := request.like.attrs["units"]):
        found.setdefault(unit_in(theirs) or theirs, "the network")
    if len({name_key(unit) for unit in found}) > 1:
        raise InputError(
            f"The units are mixed: {', '.join(f'{unit} in {where}' for unit, where in found.items())}. "
            "Convert the readings to one unit, or keep one with `select`."
        )
    return next(iter(found), "")


def _value_name(request: Request, metadata: Metadata) -> str:
    found = dict(metadata.pollutants)
    if request.like is not None:
        found = {str(request.like.attrs["value_name"]): "the network"} | found
    # Names that are neither a known pollutant nor a code, such as "concentration", say nothing either way.
    keys = {name: name if name.isdigit() else pollutant_named(name) for name in found}
    named = {key: f"{name} in {found[name]}" for name, key in keys.items() if key}
    if len(named) > 1:
        raise InputError(f"The pollutants are mixed: {', '.join(named.values())}. Read one pollutant at a time.")
    return next(iter(found), "value")


def _site_times(records: pd.DataFrame, like: xr.Dataset, request: Request) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the records of sites from the network's start on, and the times that they ask for."""
    times = like["time"].to_numpy()
    if "time" not in records:
        if varying := [name for name in covariate_names(like) if "time" in like[name].dims]:
            raise InputError(
                f"{request.source} has no column of dates, and the network's covariates {listing(varying)} change in "
                "time. Give a row for each site and time, or name the column with `time`."
            )
        times = times[within_period(times, request)]
        return records.assign(time=times[0]), times
    early = (records["time"] < times[0]).to_numpy()
    if early.all():
        raise InputError(
            f"{request.source}: every time is before the network's start, {format_time(times[0])}. "
            "Give times from then on, and check `dayfirst`."
        )
    request.account.drop(early.sum(), f"before the network's start, {format_time(times[0])}")
    records = records[~early]
    return records, np.sort(pd.unique(records["time"].to_numpy()))
