"""The steps from a source to a Dataset, which networks and sites share."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import listing, name_key
from airkrige.data.coordinates.steps import DAY, format_step, format_time, full_axis
from airkrige.data.exports.recognition import read_page
from airkrige.data.formats.size import out_of_memory, require_rows
from airkrige.data.formats.sources import Part, short_names
from airkrige.data.ingest import stations
from airkrige.data.ingest.concatenation import concatenate, no_values
from airkrige.data.ingest.covariates import PREFIX, covariate_findings
from airkrige.data.ingest.gridding import drop_uncovered, grid_variables
from airkrige.data.ingest.places import locate
from airkrige.data.ingest.records import extract, require_covariates
from airkrige.data.ingest.review import review
from airkrige.data.ingest.state import Reading
from airkrige.data.ingest.station_file import StationFile
from airkrige.data.ingest.timeline import Schedule, schedule
from airkrige.data.layout import POSITIONS, covariate_names
from airkrige.data.network import time_step
from airkrige.data.parsing.tables import load_pages
from airkrige.data.parsing.vocabulary import pollutant_named, unit_in


def assemble(parts: list[Part], reading: Reading) -> xr.Dataset:
    """Read the parts of a source into one Dataset, with its account."""
    try:
        return _assemble(parts, reading)
    except MemoryError:
        raise out_of_memory(reading.source) from None


def _assemble(parts: list[Part], reading: Reading) -> xr.Dataset:
    records = _gather(parts, reading)
    account, like = reading.account, reading.like
    units, value_name = _units(reading), _value_name(reading)
    places, crs = locate(records, reading)
    records = records.drop(columns=[name for name in POSITIONS if name in records])
    ids = records["station"].cat.categories.to_numpy(dtype=object)
    if like is None:
        records, plan = schedule(records, reading)
        times = full_axis(records["time"].to_numpy(), plan.step, len(ids), reading.source)
    else:
        records, times, plan = _site_times(records, like, reading)
    _check_days_are_local(places, plan, reading)
    coords = {"time": times, "station": ids} | {name: ("station", places[name]) for name in POSITIONS if name in places}
    remembered = replace(reading.options, **reading.chosen)
    attrs = {
        "value_name": value_name,
        "units": units,
        "crs": crs,
        "source": reading.source,
        "step": format_step(plan.step),
        "daily": reading.daily,
        "read_options": remembered.portable().to_json(),
    } | ({"utc_offset": reading.utc_offset} if reading.utc_offset else {})
    dataset = drop_uncovered(xr.Dataset(grid_variables(records, times, plan, reading), coords, attrs), account)
    if like is None:
        if dataset["value"].isnull().all():
            raise no_values(reading)
        review(dataset, account)
        for finding in covariate_findings(dataset):
            account.note(finding)
    elif "value" in dataset and dataset["value"].isnull().all() and not account.set_aside:
        dataset = dataset.drop_vars("value")
    return account.attach(dataset)


def _gather(parts: list[Part], reading: Reading) -> pd.DataFrame:
    """Return all the records, each with its station's position and covariates."""
    path = reading.options.stations
    if path and len(parts) > 1:
        # A pattern such as *.csv also matches the station file.
        parts = [part for part in parts if not (isinstance(part, Path) and part.resolve() == Path(path).resolve())]
    known = path or reading.usual.stations
    file = StationFile(known, reading) if known else None
    frames = _extract_all(parts, file, reading)
    # Arrow keeps the memory of the tables' text for reuse, where NumPy cannot have it.
    pa.default_memory_pool().release_unused()
    records = stations.identify(concatenate(frames, reading), reading)
    if file and (path or not any(name in records for name in POSITIONS)):
        records = stations.join_station_file(records, file, reading)
    if reading.like is not None:
        records = stations.join_network(records, reading.like, reading)
    records = stations.drop_unplaced(records, reading)
    if reading.like is not None and (absent := [name for name in reading.absent_ok if PREFIX + name not in records]):
        wanted = tuple(name for name in reading.options.covariates or () if reading.variable_name(name) not in absent)
        reading.options, reading.like = replace(reading.options, covariates=wanted), reading.like.drop_vars(absent)
    require_covariates(records, reading)
    return records


def _extract_all(parts: list[Part], file: StationFile | None, reading: Reading) -> list[pd.DataFrame]:
    frames, count = [], 0
    for part, name in zip(parts, short_names(parts), strict=True):
        for page in load_pages(part, name, reading.options, reading.account):
            frames.append(extract(read_page(page), file, reading))
            count += len(frames[-1])
            require_rows(count, reading.source, "readings")
    return frames


def _check_days_are_local(places: dict[str, np.ndarray], plan: Schedule, reading: Reading) -> None:
    hours = abs(float(np.median(places.get("lon", 0)) + 180) % 360 - 180) / 15
    if reading.utc and not reading.options.timezone and hours > 2.5 and plan.step >= DAY and (plan.due > 1).any():
        reading.account.note(
            f"The times are in UTC, about {hours:.0f} hours from local time. For local days, give `timezone`.",
            warn=True,
        )


def _units(reading: Reading) -> str:
    found = dict(reading.units)
    if stated := reading.options.units:
        found.setdefault(unit_in(stated) or stated, "`units`")
    if reading.like is not None and (theirs := reading.like.attrs["units"]):
        found.setdefault(unit_in(theirs) or theirs, "the network")
    if len({name_key(unit) for unit in found}) > 1:
        raise InputError(
            f"The units are mixed: {', '.join(f'{unit} in {where}' for unit, where in found.items())}. "
            "Convert the readings to one unit, or keep one with `select`."
        )
    return next(iter(found), "")


def _value_name(reading: Reading) -> str:
    found = dict(reading.pollutants)
    if reading.like is not None:
        found = {str(reading.like.attrs["value_name"]): "the network"} | found
    # Names that are neither a known pollutant nor a code, such as "concentration", say nothing either way.
    keys = {name: name if name.isdigit() else pollutant_named(name) for name in found}
    named = {key: f"{name} in {found[name]}" for name, key in keys.items() if key}
    if len(named) > 1:
        raise InputError(f"The pollutants are mixed: {', '.join(named.values())}. Read one pollutant at a time.")
    return next(iter(found), "value")


def _site_times(records: pd.DataFrame, like: xr.Dataset, reading: Reading) -> tuple[pd.DataFrame, np.ndarray, Schedule]:
    """Return the records of sites on the network's steps, the times that they ask for, and their schedule."""
    times = like["time"].to_numpy()
    if "time" not in records:
        if varying := [name for name in covariate_names(like) if "time" in like[name].dims]:
            raise InputError(
                f"{reading.source} has no column of dates, and the network's covariates {listing(varying)} change in "
                "time. Give a row for each site and time, or name the column with `time`."
            )
        return records.assign(time=times[0]), times, Schedule(time_step(like), np.empty(0), np.empty(0))
    records, plan = schedule(records, reading)
    early = (records["time"] < times[0]).to_numpy()
    if early.all():
        raise InputError(
            f"{reading.source}: every time is before the network's start, {format_time(times[0])}. "
            "Give times from then on, and check `dayfirst`."
        )
    reading.account.drop(early.sum(), f"before the network's start, {format_time(times[0])}")
    records = records[~early]
    return records, np.sort(pd.unique(records["time"].to_numpy())), plan
