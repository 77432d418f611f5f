"""A fit's readings as they were given, which of them it set aside and why, and how it takes in newer ones."""

from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from airkrige.base.errors import warn
from airkrige.base.names import counted
from airkrige.data.account import Account
from airkrige.data.layout import RECORD
from airkrige.data.measured import Measured, as_measured, with_revisions, with_values
from airkrige.data.network import append_readings, screen
from airkrige.inference.suspects import DROPPED

_DIMS = ("time", "station")


class Status(IntEnum):
    """What a fit did with a reading. The numbers are saved, so they never change."""

    AS_GIVEN = 0
    # The transform cannot take the value, so it was set aside, or replaced by 0 or half the detection limit.
    UNUSABLE = 1
    REPLACED = 2
    SUSPECT = 3


def raw_readings(given: xr.Dataset, screened: xr.Dataset, suspect: np.ndarray) -> xr.Dataset:
    """Return the `value` of each reading in `given`, and its `status`. `screened` is what `screen` made of them."""
    raw, usable = given.value.values, screened.value.values
    status = np.select(
        [np.isnan(raw), suspect, np.isnan(usable), usable != raw],
        [Status.AS_GIVEN, Status.SUSPECT, Status.UNUSABLE, Status.REPLACED],
    )
    flags = {"flag_values": np.array(list(Status), "int8"), "flag_meanings": " ".join(s.name.lower() for s in Status)}
    return xr.Dataset(
        {"value": (_DIMS, raw), "status": (_DIMS, status.astype("int8"), flags)},
        {dim: given[dim].values for dim in _DIMS},
    )


def measured_of(fit: Any) -> Measured:
    """Return the readings of a fit or a stack as they were measured. An older format gives what it holds."""
    members = getattr(fit, "fits", {fit.name: fit}).values()
    fullest = max(members, key=lambda member: int(member.network.value.count()))
    network, readings = fullest.network, fullest.internal.groups.get("readings")
    return as_measured(network if RECORD in network.attrs else _as_given(network, readings))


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
    """Return a fit's network and raw readings, with what is new or revised in `newer`.

    A value that the fit has seen before is treated as it was then. Fits of formats 1 and 2 have no raw readings.
    """
    given = _as_given(network, readings)
    known = given.value
    offered = _aligned(newer.value, network) if "value" in newer else known.values
    # Where both have a reading, the newer one wins.
    merged = append_readings(with_revisions(given, offered), newer)
    raw, raw_before, used_before = merged.value.values, _aligned(known, merged), _aligned(network.value, merged)
    fresh = ~np.isnan(raw) & ~np.isclose(raw, raw_before, rtol=1e-9, atol=0)
    updated = screen(with_values(merged, np.where(fresh, raw, used_before)), transform)
    account, revised = Account.of(updated), fresh & ~np.isnan(raw_before)
    if readings is None:
        # Such a fit knows only what it replaced a value by, so the same replacement is no revision.
        revised &= updated.value.values != used_before
        gaps_filled = int((np.isnan(known.values) & ~np.isnan(_aligned(updated.value, network))).sum())
        if gaps_filled and DROPPED in account.set_aside:
            warn(
                f"Took in {counted(gaps_filled, 'reading')} at the fit's gaps, which may be the suspects that it "
                "dropped. An earlier release saved this fit, and did not record which they were. Fit the model again."
            )
    account.change(revised.sum(), "revised by newer readings")
    if readings is not None:
        readings = raw_readings(merged, updated, ~fresh & (_aligned(readings.status, merged) == Status.SUSPECT))
    return account.attach(updated), readings


def _aligned(cells: xr.DataArray, network: xr.Dataset) -> np.ndarray:
    """Return the cells at a network's times and stations, with NaN where they have none."""
    return cells.reindex({dim: network[dim].values for dim in _DIMS}).transpose(*_DIMS).values
