"""A fit's readings as they were given, which of them it set aside and why, and how it takes in newer ones."""

import json
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import warn
from airkrige.base.names import counted
from airkrige.data.account import Account
from airkrige.data.layout import RECORD
from airkrige.data.measured import Measured, as_measured, with_revisions, with_values
from airkrige.data.network import append_readings
from airkrige.inference.censoring import Bounds
from airkrige.inference.prediction.posterior import Posterior
from airkrige.inference.suspects import COLUMNS, find_suspects, without_suspects

_DIMS = ("time", "station")
# The attribute of the raw readings that lists a fit's suspects as JSON, if the fit drops them.
_LISTED = "suspects"


class Status(IntEnum):
    """What a fit did with a reading. The numbers are saved, so they never change."""

    AS_GIVEN = 0
    # Before format 4, a value that the transform cannot take was set aside.
    UNUSABLE = 1
    # A censored reading is replaced by a draw within its bounds. Before format 4, it was by a fixed number.
    REPLACED = 2
    SUSPECT = 3


def raw_readings(
    given: xr.Dataset, used: xr.Dataset, suspect: np.ndarray, listed: pd.DataFrame | None = None
) -> xr.Dataset:
    """Return the `value` of each reading in `given`, and its `status` in the network that a model `used`."""
    raw, usable = given.value.values, used.value.values
    status = np.select(
        [suspect, np.isnan(usable) & ~np.isnan(raw), ~np.isnan(usable) & (usable != raw)],
        [Status.SUSPECT, Status.UNUSABLE, Status.REPLACED],
    )
    flags = {"flag_values": np.array(list(Status), "int8"), "flag_meanings": " ".join(s.name.lower() for s in Status)}
    return xr.Dataset(
        {"value": (_DIMS, raw), "status": (_DIMS, status.astype("int8"), flags)},
        {dim: given[dim].values for dim in _DIMS},
        {} if listed is None else {_LISTED: json.dumps(listed.astype({"time": str}).values.tolist())},
    )


def listed_suspects(readings: xr.Dataset | None) -> pd.DataFrame | None:
    """Return the suspects that a fit dropped, or None if it is one that keeps them."""
    if readings is None or _LISTED not in readings.attrs:
        return None
    table = pd.DataFrame(json.loads(readings.attrs[_LISTED]), columns=COLUMNS)
    return table.astype({"time": readings.time.dtype, "observed": float, "expected": float, "z": float})


def at_rows(cells: xr.DataArray, table: pd.DataFrame) -> np.ndarray:
    """Return the cell at each row's time and station."""
    return cells.values[tuple(cells.indexes[dim].get_indexer(table[dim]) for dim in _DIMS)]


def given_network(fit: Any) -> xr.Dataset:
    """Return the network of a fit or a stack with the values that it was given, suspects and zeros included."""
    members = getattr(fit, "fits", {fit.name: fit}).values()
    fullest = max(members, key=lambda member: int(member.network.value.count()))
    return _as_given(fullest.network, fullest.internal.groups.get("readings"))


def measured_of(fit: Any) -> Measured:
    """Return the readings of a fit or a stack as they were measured. An older format gives what it holds."""
    return as_measured(given_network(fit))


def _as_given(network: xr.Dataset, readings: xr.Dataset | None) -> xr.Dataset:
    """Return a fit's network with the values that it was given. In format 3, only `readings` has them."""
    if readings is None:
        return network
    if RECORD in network.attrs:
        return with_values(network, readings.value.values)
    return network.assign(value=network.value.copy(data=readings.value.values))


def take_in(
    network: xr.Dataset, readings: xr.Dataset | None, newer: xr.Dataset, transform: str
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """Return a fit's network and raw readings, with what is new or revised in `newer`. `settle` is the next step.

    A value that the fit has seen before is treated as it was then. Fits of formats 1 and 2 have no raw readings.
    """
    given = _as_given(network, readings)
    known = given.value
    offered = _aligned(newer.value, network) if "value" in newer else known.values
    # Where both have a reading, the newer one wins.
    merged = append_readings(with_revisions(given, offered), newer)
    raw, raw_before, used_before = merged.value.values, _aligned(known, merged), _aligned(network.value, merged)
    fresh = ~np.isnan(raw) & ~np.isclose(raw, raw_before, rtol=1e-9, atol=0)
    bounds = Bounds.of(merged, transform)
    if readings is None:
        # Such a fit knows only what it replaced a zero by, so that replacement is no revision.
        fresh &= ~((raw <= 0) & (used_before <= bounds.guess))
    suspect = ~fresh & (readings is not None and _aligned(readings.status, merged) == Status.SUSPECT)
    # A reading such as >1000 has no value, so it is new if the fit has done nothing with its cell.
    new_bounds = bounds.among(fresh | (np.isnan(raw) & np.isnan(used_before) & ~suspect))
    updated = new_bounds.guessed(with_values(merged, np.where(fresh, raw, used_before)))
    account, revised = Account.of(updated), fresh & ~np.isnan(raw_before)
    if readings is None:
        gaps_filled = int((np.isnan(known.values) & ~np.isnan(_aligned(updated.value, network))).sum())
        if gaps_filled and dropped_suspects(updated):
            warn(
                f"Took in {counted(gaps_filled, 'reading')} at the fit's gaps, which may be the suspects that it "
                "dropped. An earlier release saved this fit, and did not record which they were. Fit the model again."
            )
    account.change(revised.sum(), "revised by newer readings")
    if readings is not None:
        readings = raw_readings(merged, updated, suspect, listed_suspects(readings))
    return account.attach(updated), readings


def dropped_suspects(network: xr.Dataset) -> bool:
    """Return whether a fit's network says that it has lost suspects, in the words of any release."""
    return any(reason.startswith("suspect") for reason in Account.of(network).set_aside)


def settle(
    posterior: Posterior, readings: xr.Dataset | None, before: xr.Dataset | None, drop: bool
) -> dict[str, xr.Dataset]:
    """Treat the readings that the network `before` lacks as a fit treats its own, and return the groups that change.

    Censored ones are drawn. Suspects are dropped if `drop`, or if the fit dropped its own.
    """
    network, listed = posterior.problem.network, listed_suspects(readings)
    given, used = _as_given(network, readings), network.value.values
    fresh = ~np.isnan(used) & (before is None or used != _aligned(before.value, network))
    bounds, drop = Bounds.of(given, posterior.problem.transform.name), drop or listed is not None
    new_bounds = bounds.among(fresh & (before is not None))
    if not (new_bounds.cells.any() or (drop and fresh.any())):
        return {}
    posterior = posterior.centre
    values, own_mean = posterior.values[0], next(posterior.fitted_own_means())
    network = new_bounds.drawn(posterior.problem, values, own_mean)
    suspect = np.zeros_like(fresh) if readings is None else readings.status.values == Status.SUSPECT
    if drop:
        # Earlier suspects are put back for the search, so that a monitor that is still faulty is known at once.
        earlier = np.where(bounds.cells, bounds.guess, given.value.values)
        whole = posterior.on(network.assign(value=network.value.where(~suspect, earlier)))
        found = find_suspects(whole.problem, values, next(whole.fitted_own_means()))
        # A station's older readings are judged again only if one of its new ones is suspect.
        cells = found.cells & ~suspect & (found.cells & fresh).any(0)
        network, suspect = without_suspects(network, cells), suspect | cells
        listed = pd.concat([found.table, listed]).drop_duplicates(["station", "time"])
        listed = listed[at_rows(network.value.copy(data=suspect), listed)]
    return {"network": network} | (
        {} if readings is None else {"readings": raw_readings(given, network, suspect, listed)}
    )


def _aligned(cells: xr.DataArray, network: xr.Dataset) -> np.ndarray:
    """Return the cells at a network's times and stations, with NaN where they have none."""
    return cells.reindex({dim: network[dim].values for dim in _DIMS}).transpose(*_DIMS).values
