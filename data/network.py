"""Checking, splitting, extending and screening a network.

A network is an `xarray.Dataset` on (time, station), with a regular time axis, positions `x` and `y` in km, and the
concentrations in `value`. Every other variable is a covariate, on (time, station) or on station alone.
"""

import hashlib
import json
from collections.abc import Iterable

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import listing, nearest
from airkrige.data.account import Account
from airkrige.data.coordinates.steps import format_step, format_time, full_axis, off_grid
from airkrige.data.kinds import listed_classes, with_classes
from airkrige.data.layout import RECORD, covariate_names, in_cells, is_missing, normalise, on_axis, time_step
from airkrige.data.measured import joined, with_values
from airkrige.data.options import ReadOptions

__all__ = ["append_readings", "check_network", "covariate_names", "data_hash", "screen", "split_stations", "time_step"]

# Positions this close, in km, are one position written with different rounding.
SAME_PLACE = 0.25


def check_network(network: xr.Dataset) -> xr.Dataset:
    """Check a network that was made or sliced by hand, and return it in the standard layout.

    Times that were dropped come back as gaps, so that lags keep their meaning.
    """
    network = normalise(network)
    source = network.attrs["source"]
    if "value" not in network:
        raise InputError(
            f"{source} has no variable 'value'. Rename the concentrations, or use read_network(value=...)."
        )
    step = time_step(network)
    axis = full_axis(network["time"].to_numpy(), step, network.sizes["station"], source)
    if len(axis) != network.sizes["time"]:
        whole = on_axis(network, time=axis)
        network = joined(whole, network) if RECORD in network.attrs else whole
    seen = ~np.isnan(network["value"].to_numpy())
    if not seen.any():
        raise InputError(f"{source} has no usable value. Check how it was selected.")
    for name in covariate_names(network):
        lacking = np.argwhere(seen & is_missing(in_cells(network, name)))
        if len(lacking):
            time, station = lacking[0]
            raise InputError(
                f"{source}: covariate {name!r} is missing for {len(lacking):,} of the readings, first at station "
                f"{network['station'].to_numpy()[station]!r} on {format_time(axis[time])}. Fill it in or drop it, or "
                "pass the Dataset through read_network, which sets those readings aside."
            )
    return network.assign_attrs(step=format_step(step))


def split_stations(network: xr.Dataset, ids: Iterable[object] | str) -> tuple[xr.Dataset, xr.Dataset]:
    """Return the network without these stations, and these stations alone. Text is split at commas."""
    known = [str(name) for name in network["station"].to_numpy()]
    if isinstance(ids, str):
        ids = [ids] if ids in known else [part.strip() for part in ids.split(",") if part.strip()]
    wanted = [str(name) for name in ids]
    unknown = [name for name in wanted if name not in known]
    if unknown:
        raise InputError(f"The network has no station {listing(unknown)}. {nearest(unknown[0], known)}")
    held = np.isin(known, wanted)
    if held.all() or not held.any():
        raise InputError(f"Hold out at least one of the {len(known)} stations, and leave at least one to fit.")
    return network.isel(station=~held), network.isel(station=held)


def append_readings(network: xr.Dataset, newer: xr.Dataset) -> xr.Dataset:
    """Return the network with later times, new stations or both. Read `newer` with `read_sites(..., like=network)`.

    Readings that both hold must agree.
    """
    network, newer = check_network(network), normalise(newer)
    source, step = newer.attrs["source"], time_step(network)
    _check_alike(network, newer)
    old_times, new_times = network["time"].to_numpy(), newer["time"].to_numpy()
    astray = off_grid(new_times, old_times[0], step)
    if astray.any():
        raise InputError(
            f"{source}: {format_time(new_times[astray][0])} is not a whole number of {format_step(step)} steps from "
            f"the network's start, {format_time(old_times[0])}. Give readings on the same steps."
        )
    stations = np.array(list(dict.fromkeys([*network["station"].to_numpy(), *newer["station"].to_numpy()])), object)
    times = full_axis(np.concatenate([old_times, new_times]), step, len(stations), source)
    old, new = (on_axis(part, time=times, station=stations) for part in (network, newer))
    moved = np.hypot(old["x"].to_numpy() - new["x"].to_numpy(), old["y"].to_numpy() - new["y"].to_numpy()) > SAME_PLACE
    if moved.any():
        raise InputError(f"{source} puts station {listing(stations[moved])} somewhere else. Give it a new ID.")
    merged = old.copy()
    for name in ("x", "y", "lon", "lat"):
        if name in old.coords:
            position = old[name].variable.fillna(new[name].variable if name in new.coords else np.nan)
            merged = merged.drop_vars(name) if position.isnull().any() else merged.assign_coords({name: position})
    for name in ["value", *covariate_names(network)]:
        merged[name] = _merge(old, new, name, source)
    if RECORD in network.attrs | newer.attrs:
        merged = joined(merged, network, newer)
    account = Account.of(network)
    account.state("Added", source)
    return check_network(account.attach(with_classes(merged, listed_classes(network, newer))))


def _check_alike(network: xr.Dataset, newer: xr.Dataset) -> None:
    source = newer.attrs["source"]
    absent = [name for name in network.data_vars if name not in newer or newer[name].dtype != network[name].dtype]
    if absent:
        raise InputError(f"{source} lacks {listing(absent)} as the network has it. Add that to the new readings.")
    if (ours := network.attrs.get("daily", "mean")) != (theirs := newer.attrs.get("daily", "mean")):
        raise InputError(
            f"{source} holds each day's {theirs}, and the network its {ours}. Read it with `daily={ours!r}`."
        )
    for key in ("units", "crs"):
        ours, theirs = network.attrs[key], newer.attrs[key]
        if ours and theirs and ours != theirs:
            raise InputError(
                f"{source} has {key} {theirs}, and the network has {ours}. Read it with read_sites(..., like=network)."
            )


def _merge(old: xr.Dataset, new: xr.Dataset, name: str, source: str) -> xr.Variable:
    fixed = "time" not in old[name].dims and "time" not in new[name].dims
    ours, theirs = in_cells(old, name), in_cells(new, name)
    same = ours == theirs if ours.dtype == object else np.isclose(ours, theirs, rtol=1e-9, atol=0)
    clashes = np.argwhere(~same & ~is_missing(ours) & ~is_missing(theirs))
    if len(clashes):
        time, station = clashes[0]
        when = "" if fixed else f" on {format_time(old['time'].to_numpy()[time])}"
        raise InputError(
            f"{source} gives {name} = {theirs[time, station]} at station {old['station'].to_numpy()[station]!r}{when}, "
            f"where the network has {ours[time, station]}. Remove the overlap, or read all the data afresh."
        )
    values = np.where(is_missing(ours), theirs, ours)
    return xr.Variable("station", values[0]) if fixed else xr.Variable(("time", "station"), values)


def data_hash(network: xr.Dataset) -> str:
    """Return a digest of the times, stations, positions, values and covariates. Attributes play no part."""
    network = normalise(network)
    digest = hashlib.sha256(network["time"].to_numpy().astype("<i8").tobytes())
    for name in ["station", "x", "y", *map(str, network.data_vars)]:
        values = network[name].to_numpy()
        digest.update(json.dumps([name, values.shape]).encode())
        if values.dtype == object:
            digest.update(json.dumps(values.tolist()).encode())
        else:
            # NaN and zero each have more than one bit pattern.
            digest.update(np.where(np.isnan(values), np.inf, values + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()


def screen(network: xr.Dataset, transform: str | float) -> xr.Dataset:
    """Make a table that the transform can take, for scores and plots on its scale. A fit censors such values instead.

    The log sets zeros and negatives aside. Any other power below 1 takes zeros, and makes negatives zero. If the
    network was read with a detection limit, such values become half of it instead. All are counted in a warning.
    """
    # Imported here because it loads SciPy, which reading alone does not need.
    from airkrige.data.transforms import LEARNT, get_transform

    chosen = get_transform("sqrt" if transform == LEARNT else transform)
    forward, transform = chosen.forward, LEARNT if transform == LEARNT else chosen.name
    limit = ReadOptions.of(network).detection_limit
    if "value" not in network:
        return network
    values = network["value"].to_numpy()
    with np.errstate(all="ignore"):
        unusable = ~np.isnan(values) & ~np.isfinite(forward(values))
    if not unusable.any():
        return network
    account = Account.of(network)
    cause = f"{'zero or negative' if transform == 'log' else 'negative'}, which the {transform} transform cannot take"
    if limit is not None:
        account.change(unusable.sum(), f"{cause}; now {limit / 2:g}, half the detection limit")
    elif (unusable | np.isnan(values)).all():
        source = network.attrs.get("source", "The network")
        raise InputError(f"{source}: every value is {cause}. Check `value`, or give `transform='none'`.")
    elif chosen.power:
        account.change(unusable.sum(), f"{cause}; now 0")
    else:
        account.drop(unusable.sum(), f"{cause}; a fit still counts them, as censored")
    screened = np.where(unusable, limit / 2 if limit is not None else 0.0 if chosen.power else np.nan, values)
    return account.attach(with_values(network, screened))
