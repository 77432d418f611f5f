"""Screening a network that has been read for extreme values, stuck monitors, and faulty covariates."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.names import counted, listing
from airkrige.data.account import Account
from airkrige.data.coordinates.geometry import positions
from airkrige.data.coordinates.steps import format_time
from airkrige.data.layout import covariate_names, in_cells

_NEIGHBOURS = 5
SPIKE_RATIO = 6
_LOW_RATIO = 100
_SHORTEST_RUN = 7


def review(network: xr.Dataset, account: Account, averaged: bool) -> None:
    """Add the findings to the account, with a warning for those that could spoil a fit.

    If the values were `averaged` from shorter readings, no bound is offered for them, since it would apply to those.
    """
    values, ids = network["value"].to_numpy(), network["station"].to_numpy()
    seen = ~np.isnan(values)
    if not seen.any(axis=0).all():
        account.note(f"There is no usable value at station {listing(ids[~seen.any(axis=0)])}.")
    shared = pd.DataFrame(positions(network)).duplicated(keep=False).to_numpy()
    if shared.any():
        account.note(f"Stations {listing(ids[shared])} each share a position with another.")
    for finding in (_spikes(network, averaged), _lows(network, averaged), _stuck(network)):
        if finding:
            account.note(finding, warn=True)
    for finding in _covariate_findings(network):
        account.note(finding)


def _examples(network: xr.Dataset, cells: np.ndarray) -> str:
    times, stations = np.unravel_index(cells[:3], network["value"].shape)
    return ", ".join(
        f"{network['value'].to_numpy()[time, station]:.6g} at {network['station'].to_numpy()[station]!r} on "
        f"{format_time(network['time'].to_numpy()[time])}"
        for time, station in zip(times, stations, strict=True)
    )


def _between(low: float, high: float) -> str:
    """Return a round number between two positive ones."""
    middle = np.sqrt(low * high)
    return next((f"{float(t):g}" for n in range(1, 7) if low < float(t := f"{middle:.{n}g}") < high), f"{middle:.17g}")


def above_neighbours(values: np.ndarray, points: np.ndarray, least: float) -> np.ndarray:
    """Return which values on (time, station) are over `least`, and far above those of the nearest stations."""
    found = np.zeros(values.shape, bool)
    for station in np.flatnonzero((values > least).any(axis=0)):
        times = np.flatnonzero(values[:, station] > least)
        order = np.argsort(np.hypot(*(points - points[station]).T), kind="stable")
        others = values[np.ix_(times, order[order != station])]
        near = ~np.isnan(others) & (np.cumsum(~np.isnan(others), axis=1) <= _NEIGHBOURS)
        found[times, station] = values[times, station] > SPIKE_RATIO * np.max(others, axis=1, where=near, initial=0)
    return found


def _spikes(network: xr.Dataset, averaged: bool) -> str:
    """Find values far above both the 90th percentile and their neighbours, whom a real episode would reach too."""
    values = network["value"].to_numpy()
    usual = np.nanquantile(values, 0.9, method="lower")
    if (
        usual <= 0
        or not (cells := np.flatnonzero(above_neighbours(values, positions(network), SPIKE_RATIO * usual))).size
    ):
        return ""
    spikes = cells[np.argsort(-values.flat[cells], kind="stable")]
    rest = np.nanmax(np.delete(values, spikes))
    beyond = values.flat[spikes][values.flat[spikes] > rest]
    cure = "If they are faults, remove them from the file."
    if beyond.size and rest > 0 and not averaged:
        which = "them" if beyond.size == spikes.size else f"the highest {beyond.size:,}"
        cure = f"If they are faults, `max_value={_between(rest, beyond.min())}` sets {which} aside."
    return (
        f"Extremely high: {counted(len(spikes), 'value')} over {SPIKE_RATIO} times those of the nearest "
        f"stations, such as {_examples(network, spikes)}. {cure}"
    )


def _lows(network: xr.Dataset, averaged: bool) -> str:
    """Find positive values so small that their logarithms would outweigh all the others."""
    values = network["value"].to_numpy()
    logs = np.log(values[values > 0])
    if not logs.size:
        return ""
    middle = np.median(logs)
    # A pollutant whose values do span orders of magnitude gets more room: about five standard deviations.
    floor = np.exp(middle - max(np.log(_LOW_RATIO), 7.5 * np.median(np.abs(logs - middle))))
    lows = np.flatnonzero((values > 0) & (values < floor))
    if not lows.size:
        return ""
    lows = lows[np.argsort(values.flat[lows])]
    limit = _between(max(values.flat[lows[-1]], floor / 2), np.min(values, where=values >= floor, initial=np.inf))
    return (
        f"Extremely low: {counted(len(lows), 'value')} under a hundredth of the median, such as "
        f"{_examples(network, lows)}. They can spoil a fit on the log scale. If they are faults, "
    ) + ("remove them from the file." if averaged else f"`min_value={limit}` sets them aside.")


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the readings' stations and times, in that order, and the start and length of each run of one value."""
    stations, times = np.nonzero(~np.isnan(values.T))
    same = (np.diff(values[times, stations]) == 0) & (np.diff(stations) == 0)
    starts = np.flatnonzero(np.append(True, ~same))
    return stations, times, starts, np.diff(starts, append=len(times))


def stuck_runs(values: np.ndarray, shortest: int = _SHORTEST_RUN) -> list[tuple[int, np.ndarray]]:
    """Return the station and the times of each run of `shortest` or more equal values in a (time, station) array.

    A gap does not end a run.
    """
    stations, times, starts, lengths = _runs(values)
    long = np.flatnonzero(lengths >= shortest)
    return [(int(stations[starts[run]]), times[starts[run] : starts[run] + lengths[run]]) for run in long]


def _stuck(network: xr.Dataset) -> str:
    """Find runs of one value that chance does not explain, given how often this network's values repeat."""
    values = network["value"].to_numpy()
    stations, times, starts, lengths = _runs(values)
    series = values[times, stations]
    # Each run counts once, so that a long one does not excuse itself.
    chance = (lengths > 1).mean()
    stuck = (lengths >= _SHORTEST_RUN) & (len(series) * chance ** (lengths - 1.0) < 0.01)
    # Clean air reads as the detection limit for weeks on end.
    stuck &= (series[starts] > np.quantile(series, 0.25)) | (lengths >= 60)
    if not stuck.any():
        return ""
    start, length = starts[stuck][lengths[stuck].argmax()], lengths[stuck].max()
    station = str(network["station"].to_numpy()[stations[start]])
    first, rule = format_time(network["time"].to_numpy()[times[start]]), f"station!={station}"
    return (
        f"Stuck: {counted(int(stuck.sum()), 'run')} of one repeated value. The longest is {series[start]:.6g}, "
        f"{length} times at {station!r} from {first}. If the monitor was at fault, remove those rows, or the station "
        f"with `select={rule!r}`."
    )


def _covariate_findings(network: xr.Dataset) -> Iterator[str]:
    """Yield a sentence for each covariate that is constant, or has a class in two spellings."""
    seen = ~np.isnan(network["value"].to_numpy())
    for name in covariate_names(network):
        values = in_cells(network, name)[seen]
        if (values == values[0]).all():
            yield f"Covariate {name!r} is {values[0]} for every reading, so it explains nothing."
        elif values.dtype == object and len(spellings := set(values)) > len({text.casefold() for text in spellings}):
            yield f"Covariate {name!r} has classes that differ only in case: {listing(sorted(spellings))}."
