"""Ways to hold readings out of a fit, so that a model is scored on what it has not seen."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError, warn
from airkrige.base.names import counted, listing
from airkrige.data.coordinates.geometry import positions
from airkrige.data.network import check_network, split_stations
from airkrige.data.options import ReadOptions
from airkrige.data.reading import read_sites
from airkrige.inference.prediction.leave_out import site_labels, station_groups

Kind = Literal["validation", "folds", "leave-one-out", "forecast"]
# With fewer, a station that is left out leaves no pair to predict it from.
FEWEST_TO_LEAVE_OUT = 3


@dataclass(frozen=True)
class Split:
    """Fit on `train` and predict `test`. With `lead`, each step is forecast from the readings that far before it."""

    train: xr.Dataset
    test: xr.Dataset | None = None
    lead: int | None = None


@dataclass(frozen=True)
class Scheme:
    """The splits to fit, and the `held_out` readings to score. The user gets the fit of the first split.

    No reading is screened here: each model sets aside what its own transform cannot take.
    """

    kind: Kind
    splits: list[Split]
    held_out: xr.Dataset
    description: str

    @property
    def network(self) -> xr.Dataset:
        return self.splits[0].train

    def in_sample(self, stacking: bool) -> xr.Dataset | None:
        """Return the readings that the kept fit has seen, and is to predict as if it had not.

        Beside validation stations they count in the ranking too. With forecasts they only give a stack its weights.
        """
        if self.kind == "forecast":
            return self.network.isel(time=slice(-self.held_out.sizes["time"], None)) if stacking else None
        enough = stations_with_readings(self.network) >= FEWEST_TO_LEAVE_OUT
        return self.network if self.kind == "leave-one-out" or (self.kind == "validation" and enough) else None


def make_scheme(
    network: xr.Dataset,
    *,
    validation: Any = None,
    holdout: Iterable[str] | str | None = None,
    folds: int | None = None,
    spatial_folds: bool = False,
    forecast: int | None = None,
    lead: int = 1,
    seed: int = 0,
) -> Scheme:
    """Return the scheme that the arguments of `compare` ask for; with none of them, leave-one-station-out."""
    asked = {"validation": validation, "holdout": holdout, "folds": folds, "forecast": forecast}
    if len(given := [name for name, value in asked.items() if value is not None]) > 1:
        raise InputError(f"`{'` and `'.join(given)}` are different ways to score. Give one of them.")
    if spatial_folds and folds is None:
        raise InputError("Spatial folds need a number of folds. Add `folds=5`.")
    if lead != 1 and forecast is None:
        raise InputError("A lead applies to forecasts. Add `forecast`, with the number of steps to hold out.")
    network = check_network(network)
    if validation is not None:
        # A file is cut to the period that the network was read for. A Dataset is taken as the caller made it.
        cut = ReadOptions() if isinstance(validation, xr.Dataset) else ReadOptions.of(network)
        return _at_stations(network, read_sites(validation, like=network, start=cut.start, end=cut.end))
    if holdout is not None:
        return _at_stations(*split_stations(network, holdout))
    if forecast is not None:
        return _ahead(network, forecast, lead)
    if folds is not None:
        groups = station_folds(network, folds, spatial=spatial_folds, seed=seed)
        splits = [Split(network), *(Split(*split_stations(network, group)) for group in groups)]
        how = f"{folds} {'spatial blocks' if spatial_folds else 'random folds'} of stations"
        return Scheme("folds", splits, network, f"Scored by cross-validation over {how}, each with a fit of its own.")
    return Scheme(
        "leave-one-out",
        [Split(network)],
        network,
        f"Scored by leaving out {how_left_out(network)}. This quick check reuses one fit of all the stations for the "
        "covariance's parameters, so it is optimistic; folds would refit them.",
    )


def how_left_out(network: xr.Dataset) -> str:
    """Say whether the stations are left out alone or in groups."""
    groups, stations = len(set(station_groups(network))), network.sizes["station"]
    if groups == stations:
        return "each station in turn"
    if groups == len(set(site_labels(positions(network)))):
        return "each site in turn, with all its stations within 100 m"
    return f"the {stations} stations in {groups} groups, since many sites have several"


def stations_with_readings(network: xr.Dataset) -> int:
    """Count the stations that have at least one reading."""
    return int(network.value.notnull().any("time").sum())


def _at_stations(network: xr.Dataset, held_out: xr.Dataset) -> Scheme:
    source = held_out.attrs["source"]
    if "value" not in held_out or not held_out.value.count():
        raise InputError(f"{source} has no readings to validate against. Give it a column of values.")
    ours, theirs = xr.align(network.value, held_out.value, join="inner")
    repeated = ours.station.values[((ours == theirs).sum("time") > ours.count("time") / 2).values]
    if len(repeated):
        raise InputError(
            f"{source} repeats readings of the fitted stations {listing(repeated)}, so its scores would be too good. "
            "Remove them from one of the two, or use `holdout`."
        )
    fitted, held = np.split(site_labels(np.vstack([positions(network), positions(held_out)])), [len(network.station)])
    twins = np.isin(fitted, held) & ~np.isin(network.station, held_out.station)
    if twins.all():
        raise InputError("Every station is within 100 m of a validation station. Use `folds`, or hold out fewer.")
    if twins.any():
        warn(f"{listing(network.station.values[twins])}: within 100 m of a validation station, so not fitted either.")
        network = network.isel(station=~twins)
    stations = counted(stations_with_readings(held_out), "validation station")
    return Scheme("validation", [Split(network, held_out)], held_out, f"Scored at {stations} that no model has seen.")


def _ahead(network: xr.Dataset, steps: int, lead: int) -> Scheme:
    length = network.sizes["time"]
    if steps < 1 or lead < 1 or 2 * steps + lead > length:
        raise InputError(
            f"{length} steps are too few to forecast the last {steps} with a lead of {lead}. "
            "Give both as 1 or more, and hold out less than half of the period."
        )
    before, last = network.isel(time=slice(-steps)), network.isel(time=slice(-steps, None))
    description = (
        f"Scored on forecasts of the last {counted(steps, 'step')}, each from the readings up to "
        f"{counted(lead, 'step')} before it and its own covariates. The parameters were fitted on the period before."
    )
    return Scheme("forecast", [Split(before, last, lead)], last, description)


def station_folds(network: xr.Dataset, k: int, *, spatial: bool = False, seed: int | None = 0) -> list[list[str]]:
    """Put each station in one of `k` folds, whose sizes differ by at most one. Stations within 100 m count as one.

    Random folds test prediction among stations. With `spatial`, each fold is a compact block, which tests prediction
    into an area that has none; the blocks follow from the coordinates alone, whatever the seed.
    """
    names = [str(name) for name in network["station"].values]
    sites = site_labels(positions(network))
    places = positions(network)[np.unique(sites, return_index=True)[1]]
    count, what = len(places), "stations" if len(places) == len(names) else "sites over 100 m apart"
    if count < 2:
        raise InputError(f"Cross-validation needs at least 2 {what}, and there are {count}. Add stations.")
    if isinstance(k, bool) or not isinstance(k, int | np.integer) or not 2 <= k <= count:
        raise InputError(f"{count} {what} cannot make {k!r} folds. Choose a whole number from 2 to {count}.")
    if spatial:
        folds = _blocks(places, np.arange(count), k)
    else:
        folds = np.array_split(np.random.default_rng(seed).permutation(count), k)
    return [[names[i] for i in np.flatnonzero(np.isin(sites, fold))] for fold in folds]


def _blocks(points: np.ndarray, members: np.ndarray, k: int) -> list[np.ndarray]:
    """Cut the members in two, along whichever direction leaves the tightest halves, until there are k blocks."""
    if k == 1:
        return [members]
    size, extra = divmod(len(members), k)
    count = size * (k // 2) + min(extra, k // 2)
    angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    orders = members[np.argsort(np.c_[np.cos(angles), np.sin(angles)] @ points[members].T, axis=1, kind="stable")]
    scatter = sum(points[half].var(axis=1).sum(axis=1) * half.shape[1] for half in np.hsplit(orders, [count]))
    order = orders[np.argmin(scatter)]
    return _blocks(points, order[:count], k // 2) + _blocks(points, order[count:], k - k // 2)
