"""Covariates from raster and NetCDF files, at stations and on a map's cells."""

import os
from collections.abc import Collection, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing, name_key, nearest
from airkrige.data.account import Account
from airkrige.data.coordinates.clock import CLOCK_ATTRS
from airkrige.data.coordinates.steps import format_time
from airkrige.data.formats.cells import as_text
from airkrige.data.grids.binning import TimeBins, to_steps
from airkrige.data.grids.files import derived_variable, masked, reading, thinned
from airkrige.data.grids.people import PEOPLE, as_people
from airkrige.data.grids.raster import Raster, open_raster
from airkrige.data.grids.surroundings import RADII, least_skewed, surroundings
from airkrige.data.ingest.gridding import drop_uncovered
from airkrige.data.layout import AROUND, RESERVED, covariate_names, in_cells
from airkrige.data.options import split_layer
from airkrige.data.units import conversion, full_turn

Layers = Mapping[str, Any] | Iterable[str] | str
_DIMS = ("time", "station")


@dataclass(frozen=True)
class RasterCovariate:
    """A covariate that comes from a `raster`. If it changes in time, the raster is on the steps of `bins`."""

    name: str
    raster: Raster
    bins: TimeBins | None
    classes: bool
    # The layer whose surroundings it averages, if it does.
    around: str = ""

    def on(self, times: np.ndarray) -> tuple[Raster, np.ndarray]:
        """Return the raster on those of the `times` that it has, and which those are."""
        if self.bins is None:
            return self.raster, np.ones(len(times), bool)
        place = pd.Index(self.bins.steps).get_indexer(times)
        return replace(self.raster, variable=self.raster.variable.isel(time=place[place >= 0])), place >= 0

    def at(self, sites: xr.Dataset) -> np.ndarray:
        """Return the values at sites as (time, station), with a single row if they are fixed."""
        raster, had = self.on(sites.time.values)
        if self.bins is None:
            return raster.at(sites.x.values, sites.y.values, self.classes)
        found = np.full((len(had), sites.sizes["station"]), np.nan)
        if had.any():
            found[had] = raster.at(sites.x.values, sites.y.values, self.classes)
        return found

    def as_variable(self, values: np.ndarray) -> xr.Variable:
        """Return what `at` gave as a variable of a network."""
        attrs: dict[str, Any] = {"layer": self.raster.label} | (
            {"units": self.raster.units} if self.raster.units else {}
        )
        if self.around:
            attrs |= {AROUND: self.around, "power": least_skewed(values)}
        if self.classes:
            values = np.asarray(as_text(pd.Series(values.ravel()))).reshape(values.shape)
        return xr.Variable("station", values[0], attrs) if self.bins is None else xr.Variable(_DIMS, values, attrs)

    def require_alike(self, network: xr.Dataset) -> None:
        """Refuse a layer whose values look like another unit than the network's, unless both state theirs."""
        label, ours, theirs = self.raster.label, network[self.name].attrs.get("units", ""), self.raster.units
        if self.classes or (ours and theirs):
            return
        # A month is enough to tell, and spares reading a year twice.
        times = network.time.values if self.bins is None else np.intersect1d(network.time, self.bins.steps)
        some = network[[self.name, "value"]].sel(time=times[:31])
        mine, its = (np.ravel(each) for each in np.broadcast_arrays(in_cells(some, self.name), self.at(some)))
        both = np.isfinite(mine) & np.isfinite(its)
        if both.any() and (cause := _difference(mine[both], its[both])):
            stated = f" {theirs}".rstrip(), f" {ours}".rstrip()
            raise InputError(
                f"The units of {label} look unlike those of the stations' {self.name} ({cause}): at the stations it "
                f"averages {its[both].mean():.4g}{stated[0]}, and they have {mine[both].mean():.4g}{stated[1]}. State "
                "both units, as in the heading wind (m/s) and the layer's own units, or fit with the same `layers`."
            )


def _difference(ours: np.ndarray, theirs: np.ndarray) -> str:
    """Name the way in which two records of one quantity plainly differ, or return ""."""
    shift, spread = theirs.mean() - ours.mean(), max(ours.std(), theirs.std())
    if abs(abs(shift) - 273.15) < 15 and spread < 30:
        return "kelvin against °C"
    if ours.std() > 0 and abs(theirs.mean() - 1.8 * ours.mean() - 32) < 3 and 1.4 < theirs.std() / ours.std() < 2.2:
        return "°F against °C"
    small, large = sorted(float(np.abs(values).mean()) for values in (ours, theirs))
    if large > 2.8 * small > 0:
        return f"a factor of about {large / small:,.3g}"
    return ""


def layer_sources(layers: Layers | None) -> dict[str, tuple[Any, str | None]]:
    """Return each layer's file or xarray object, and the variable that is wanted of it, by the covariate's name."""
    if isinstance(layers, Mapping):
        return {
            str(name): split_layer(f"_={os.fspath(given)}")[1:] if isinstance(given, str) else (given, None)
            for name, given in layers.items()
        }
    split = [split_layer(text) for text in ([layers] if isinstance(layers, str) else layers or ())]
    if len({name for name, _, _ in split}) < len(split):
        raise InputError(f"`layers` gives a name twice, among {listing(name for name, _, _ in split)}. Keep one.")
    return {name: (file, variable) for name, file, variable in split}


def as_covariate(variable: xr.Variable, name: str, network: xr.Dataset, label: str, cautions: list[str]) -> xr.Variable:
    """Return a grid's variable with its gaps masked, in the unit of the network's covariate `name`."""
    given = masked(variable, label, cautions, name).copy(deep=False)
    if full_turn(name, {}):
        given.attrs["long_name"] = name
    if full_turn("", given.attrs) and not given.attrs.get("units") and given.dtype.kind in "iuf":
        with reading(label):
            turn = full_turn("", given.attrs, thinned(given, given.dims).to_numpy())
        given.attrs["units"] = {0.0: "unknown units", 360.0: "degrees"}.get(turn, "rad")
    if name not in network or network[name].dtype == object or given.dtype.kind not in "iuf":
        return given
    ours, theirs = (str(each.attrs.get("units", "")) for each in (network[name], given))
    if turn := full_turn(name, network[name].attrs, network[name].to_numpy()):
        ours = given.attrs["units"] = ours or ("degrees" if turn == 360 else "rad")
    if not (change := conversion(theirs, ours, label)):
        return given
    given.attrs["units"] = ours
    return derived_variable(given, lambda part: given.isel(part).to_numpy() * change[0] + change[1])


def open_layer(
    name: str,
    source: tuple[Any, str | None],
    network: xr.Dataset,
    files: ExitStack,
    cautions: list[str],
    classes: bool = False,
) -> RasterCovariate:
    """Open a layer on a network's steps. If the network has the covariate, that decides whether it is categorical.

    What a user must be warned of is added to `cautions`, now or when the values are read.
    """
    raster = open_raster(*source, name, network, files)
    raster = replace(raster, variable=as_covariate(raster.variable, name, network, raster.label, cautions))
    if name in network:
        classes = network[name].dtype == object
    else:
        classes = classes or bool({"flag_values", "flag_meanings"} & set(raster.variable.attrs))
    if raster.times is None:
        return RasterCovariate(name, raster, None, classes)
    # Terrain from a weather model comes with one time, which means nothing.
    if raster.times.time.size == 1 and not (name in network and "time" in network[name].dims):
        return RasterCovariate(name, replace(raster, variable=raster.variable.isel(time=0), times=None), None, classes)
    variable, bins = to_steps(raster.variable, raster.times, network, raster.label, classes)
    cautions += bins.cautions
    return RasterCovariate(name, replace(raster, variable=variable, times=None), bins, classes)


def layers_around(network: xr.Dataset) -> list[str]:
    """Return the layers whose surroundings are among a network's covariates."""
    return list(dict.fromkeys(filter(None, (network[name].attrs.get(AROUND) for name in covariate_names(network)))))


def check_around(asked: Iterable[str], known: Collection[str]) -> None:
    """Refuse to take the surroundings of anything but the `known` layers."""
    for name in (name for name in asked if name not in known):
        raise InputError(
            f"`around` names {name!r}, which is no layer of the readings. Read them with `layers={ {name: 'FILE'} }` "
            f"and `around`. {nearest(name, known) if known else ''}".strip()
        )


def open_around(name: str, raster: Raster, x: np.ndarray, y: np.ndarray, cautions: list[str]) -> list[RasterCovariate]:
    """Return a layer's surroundings as covariates, for the area of these points. People are taken per km²."""
    if raster.variable.sizes.get("time", 1) > 1 or {"flag_values", "flag_meanings"} & set(raster.variable.attrs):
        raise InputError(
            f"`around` takes amounts that are fixed in time, and {raster.label} has classes or changes. Give a mean "
            "over time, or a layer of 0 and 1 for one class."
        )
    fixed = masked(raster.variable.isel(time=0, missing_dims="ignore"), raster.label, cautions, name)
    raster = as_people(raster, cautions, True) if name == PEOPLE else replace(raster, variable=fixed, times=None)
    found = zip(RADII, surroundings(raster, x, y), strict=True)
    return [RasterCovariate(f"{name}_{km}km", means, None, False, name) for km, means in found]


def add_layers(
    dataset: xr.Dataset,
    layers: Layers,
    *,
    like: xr.Dataset | None = None,
    categorical: Collection[str] = (),
    around: Collection[str] = (),
) -> xr.Dataset:
    """Sample raster or NetCDF files at the stations of a network, or at sites, as further covariates.

    Parameters
    ----------
    dataset
        A network, or sites. A covariate that it already has under a layer's name is replaced.
    layers
        As in `{"altitude": "dem.tif"}`, or a list of "NAME=FILE" and "NAME=FILE:VARIABLE".
    like
        The network, if `dataset` is sites. It decides the steps, and which layers are classes.
    categorical
        The layers whose numbers are class codes.
    around
        The layers to take as their means over 1, 3 and 10 km, such as `roads_3km`. Sites get those of `like`.

    Returns
    -------
    xarray.Dataset
        The dataset with the covariates, and their sources in its account. Readings where a layer has no value are
        set aside, with a warning.
    """
    account = Account.of(dataset)
    network = dataset.drop_vars([name for name in dataset.data_vars if name != "value"]) if like is None else like
    # Newer readings may be on summer time, which the network never saw.
    network = network.assign_attrs({key: dataset.attrs[key] for key in CLOCK_ATTRS if key in dataset.attrs})
    sources, fitted = layer_sources(layers), [] if like is None else layers_around(like)
    around = [around] if isinstance(around, str) else around
    check_around(around, sources if like is None else fitted)
    for name, source in sources.items():
        if name in RESERVED or "/" in name:
            raise InputError(f"A layer cannot be called {name!r}. Give it another name, as in altitude=dem.tif.")
        with ExitStack() as files:
            cautions: list[str] = []
            if name in (*around, *fitted):
                raster = open_raster(*source, name, network, files)
                opened = open_around(name, raster, dataset.x.values, dataset.y.values, cautions)
            else:
                classes = name_key(name) in map(name_key, categorical)
                opened = [open_layer(name, source, network, files, cautions, classes)]
            for layer in opened:
                values = layer.at(dataset)
                if layer is opened[0]:
                    _account_for(layer, values, dataset, account)
                    if like is not None and layer.name in like:
                        layer.require_alike(network)
                dataset = dataset.assign({layer.name: layer.as_variable(values)})
        for caution in cautions:
            account.note(caution, warn=True)
    return account.attach(drop_uncovered(dataset, account))


def _account_for(layer: RasterCovariate, values: np.ndarray, dataset: xr.Dataset, account: Account) -> None:
    raster, ids, times = layer.raster, dataset.station.values, dataset.time.values
    covered, had = raster.covers(dataset.x.values, dataset.y.values), layer.on(times)[1]
    if not covered.any():
        raise InputError(
            f"{raster.label} does not cover any station: it spans {raster.extent()}, and they are round x "
            f"{float(dataset.x.mean()):,.0f} and y {float(dataset.y.mean()):,.0f} km. Give a file of their region."
        )
    if layer.bins is not None and not had.all():
        first, last = map(format_time, layer.bins.steps[[0, -1]])
        text = f"{raster.label} runs from {first} to {last}, and lacks {(~had).sum():,} of {counted(len(had), 'step')}"
        if not had.any():
            raise InputError(
                f"{text}, {format_time(times[0])} to {format_time(times[-1])}. Give a file of that period."
            )
        account.note(f"{text}, first {format_time(times[~had][0])}.", warn=True)
    if (empty := covered & np.isnan(values).all(0)).sum() == covered.sum():
        raise InputError(
            f"{raster.label} has no value at any station. Check its no-data value, its valid range and its region."
        )
    for lost, cause in ((~covered, "does not cover"), (empty, "has no value at")):
        if lost.any():
            stations = f"{counted(int(lost.sum()), 'station')}: {listing(ids[lost])}"
            account.note(f"{raster.label} {cause} {stations}. Give a fuller file, or they cannot be used.", warn=True)
    if layer.name in dataset:
        account.note(f"The layer {raster.label} replaces the {layer.name} that came with the readings.")
    for note in layer.bins.notes if layer.bins else ():
        account.note(note)
    units = f", in {raster.units}" if raster.units else ""
    name = f"the surroundings of {layer.around}" if layer.around else layer.name
    account.state("Layers", f"{name} from {raster.label}{units}")
