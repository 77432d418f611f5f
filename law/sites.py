"""Sites: a station that takes over from another at the same place continues its record."""

from dataclasses import replace

import numpy as np
import xarray as xr

from airkrige.data.measured import Measured
from airkrige.law.days import calendar
from airkrige.law.judging import marked_days

# Stations this close, in km, are at one site. The new one may run beside the old for so many days.
_SAME_SITE, _OVERLAP = 0.1, 31


def as_sites(measured: Measured) -> tuple[Measured, dict[str, list[str]]]:
    """Join each station that follows another to it, under the later ID. Also return each such ID's earlier ones."""
    stations, seen = measured.stations, marked_days(measured, "low", calendar(measured))
    first, last = seen.argmax(0), len(seen) - 1 - seen[::-1].argmax(0)
    x, y, indicative = (stations[name].to_numpy() for name in ("x", "y", "indicative"))
    chains: dict[int, list[int]] = {}
    is_open = np.zeros(len(stations), bool)
    for new in np.lexsort((stations.index.astype(str), first)):
        alike = is_open & (np.hypot(x - x[new], y - y[new]) <= _SAME_SITE) & (indicative == indicative[new])
        # Two instruments that run side by side for most of their time are two records.
        overlap = np.minimum(_OVERLAP, np.minimum(last - first, last[new] - first[new]) // 2)
        before = np.flatnonzero(alike & (last - first[new] < overlap) & (last < last[new]))
        if seen[:, new].any():
            is_open[new] = True
            if len(before):
                is_open[old := before[last[before].argmax()]] = False
                chains[new] = [old, *chains.pop(old, [])]
    kept = ~np.isin(np.arange(len(stations)), [old for chain in chains.values() for old in chain])

    def joined(part: xr.Dataset | None) -> xr.Dataset | None:
        if part is None or not chains:
            return part
        part = part.copy(deep=True)
        for new, old in ((new, old) for new, chain in chains.items() for old in chain):
            gaps = np.isnan(part["low"].values[:, new])
            for variable in part.data_vars.values():
                variable.values[gaps, new] = variable.values[gaps, old]
        return part.isel(station=kept)

    sites = replace(measured, hours=joined(measured.hours), steps=joined(measured.steps), stations=stations[kept])
    return sites, {stations.index[new]: list(stations.index[chain]) for new, chain in chains.items()}
