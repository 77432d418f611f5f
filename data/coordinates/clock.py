"""The clock that a network's times are on, and its relation to UTC."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from airkrige.data.coordinates.steps import DAY_SECONDS

# The attributes that record a clock: one offset for all times, or else the offset from each date on.
CLOCK_ATTRS = ("utc_offset", "utc_offsets")


def offsets_by_date(local: np.ndarray, instants: np.ndarray) -> str:
    """Return the attribute `utc_offsets`, from the same times in seconds on the local clock and in UTC.

    A date's offset is that of its first time. Only the dates on which it changes are kept.
    """
    order = np.lexsort((instants, local))
    days, first = np.unique(local[order] // DAY_SECONDS, return_index=True)
    offsets = (local - instants)[order[first]]
    changes = np.flatnonzero(np.diff(offsets, prepend=np.inf))
    return json.dumps({str(days[each].astype("datetime64[D]")): int(offsets[each]) for each in changes})


@dataclass(frozen=True)
class Clock:
    """The seconds from UTC from each date on, or else a time zone. With neither, the clock is not known."""

    offsets: Mapping[str, int]
    zone: str | None

    @classmethod
    def of(cls, attrs: Mapping[Any, Any], zone: str | None) -> "Clock":
        """Return the clock of a network with these attributes, which was read with the time zone `zone`."""
        if "utc_offset" in attrs:
            return cls({"1970-01-01": int(attrs["utc_offset"])}, None)
        return cls({} if zone else json.loads(attrs.get("utc_offsets", "{}")), zone)

    @property
    def name(self) -> str:
        """The clock as a user knows it, or "" if it is not known."""
        hours = sorted({seconds / 3600 for seconds in self.offsets.values()})
        return self.zone or " and ".join(f"UTC{each:+g}" if each else "UTC" for each in hours)

    def to_utc(self, times: np.ndarray) -> np.ndarray:
        """Return times of this clock in UTC. One that occurs twice, when the clocks go back, is the first."""
        if self.zone:
            zoned = pd.DatetimeIndex(times).tz_localize(self.zone, np.ones(len(times), bool), "shift_forward")
            return zoned.tz_convert(None).to_numpy()
        if not self.offsets:
            return times
        latest = np.searchsorted(np.array(list(self.offsets), times.dtype), times, "right") - 1
        return times - np.array(list(self.offsets.values()), "timedelta64[s]")[np.maximum(latest, 0)]


def hours_from_utc(lon: Any) -> float:
    """Return how many hours the sun's time at these longitudes is from UTC, or 0 if it is near enough to pass."""
    hours = abs(float(np.median(lon) + 180) % 360 - 180) / 15
    return hours if hours > 2.5 else 0
