"""The covariates that an assessment's own fit takes unasked: the stations' kinds, and the people round them."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import xarray as xr

from airkrige.applications.maps.inputs import open_inputs
from airkrige.applications.maps.options import MapOptions
from airkrige.base.names import counted
from airkrige.data.account import Account
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.layers import layer_sources, layers_around, open_around
from airkrige.data.grids.people import PEOPLE
from airkrige.data.grids.shapes import merged
from airkrige.data.kinds import station_classes, station_kinds
from airkrige.data.layout import UNASKED, covariate_names
from airkrige.data.options import ReadOptions, shareable

_UNSTATED = "unstated"
# People are a covariate only if so many stations have them, and their densities differ by this share of the greatest.
_FEWEST_STATIONS, _LEAST_RANGE = 6, 0.05


def with_unasked(
    network: xr.Dataset, secondary: xr.Dataset | None, grid: Any, options: MapOptions
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """Add the kind and the people where the user's files give them, to a network and to its `secondary`."""
    kinds = station_classes(network)["kind"][network["value"].notnull().any("time").values].replace("", _UNSTATED)
    usual = "background" if "background" in set(kinds) else _UNSTATED
    networks = [each for each in (network, secondary) if each is not None]
    # Stations that state no kind pass for the background only beside traffic.
    others = {"traffic", "industrial"} if usual == "background" else {"traffic"}
    if usual in set(kinds) and others & set(kinds) and not station_kinds(network, covariate_names(network)):
        networks = [_with_kind(each, "station_kind" if "kind" in network else "kind", usual) for each in networks]
    named = options.population if isinstance(options.population, str) else PEOPLE
    if options.population is not None and not {PEOPLE, named} & {*covariate_names(network), *layers_around(network)}:
        with open_inputs(network, {}, grid, options) as opened:
            if (first := _with_people(networks[0], opened, _FEWEST_STATIONS)) is not networks[0]:
                networks = [_remembering(first, options), *(_with_people(each, opened, 0) for each in networks[1:])]
    return networks[0], None if secondary is None else networks[1]


def said(network: xr.Dataset) -> list[str]:
    """Return what `with_unasked` did, in words."""
    return Account.of(network).facts.get("Model", [])


def _saying(network: xr.Dataset, text: str) -> xr.Dataset:
    (account := Account.of(network)).state("Model", text)
    return account.attach(network)


def _with_kind(network: xr.Dataset, name: str, usual: str) -> xr.Dataset:
    kinds = station_classes(network)["kind"].replace("", _UNSTATED).to_numpy(object)
    network = network.assign({name: ("station", kinds, {UNASKED: usual})})
    return _saying(network, f"The model takes each station's kind as the covariate {name!r}.")


def _with_people(network: xr.Dataset, grid: Grid, fewest: int) -> xr.Dataset:
    """Add the people round each station, unless under the `fewest` have any or all have alike."""
    assert grid.population is not None
    x, y, region = network.x.values, network.y.values, merged(grid.zones.values()) if grid.zones else grid.outline
    layers = open_around(PEOPLE, grid.population, x, y, [])
    values = np.vstack([layer.at(network) for layer in layers])
    # A census often ends at the region's border. A town beyond it must not pass for empty land.
    beyond = ~shapely.intersects_xy(region, x, y) & ~(grid.population.at(x, y, True)[0] > 0)
    known = np.isfinite(values).all(0) & ~beyond
    if (
        not known.any()
        or known.sum() < fewest
        or (fewest and np.ptp(values[0, known]) <= _LEAST_RANGE * values[0, known].max())
    ):
        return network
    values[:, ~known] = np.median(values[:, known], 1, keepdims=True)
    network = network.assign(
        {layer.name: layer.as_variable(own[None]) for layer, own in zip(layers, values, strict=True)}
    )
    text = f"The model takes the population within about 1, 3 and 10 km as covariates, from {grid.population.label}."
    if not known.all():
        text += f" It gives {counted(int((~known).sum()), 'station')} beyond that file the others' median."
    return _saying(network, text)


def _remembering(network: xr.Dataset, options: MapOptions) -> xr.Dataset:
    """List the population's file among the layers, so that the saved fit can find it for other maps and sites."""
    if not isinstance(options.population, str | os.PathLike):
        return network
    file, variable = layer_sources({PEOPLE: os.fspath(options.population)})[PEOPLE]
    if not (path := Path(file).expanduser()).is_file():
        return network
    read = ReadOptions.of(network)
    layer = f"{PEOPLE}={shareable(file)}" + (f":{variable}" if variable else "")
    network = network.assign_attrs(
        read_options=replace(read, layers=(*read.layers, layer), around=(*read.around, PEOPLE)).to_json()
    )
    network.encoding = network.encoding | {"files": [*network.encoding.get("files", ()), str(path.absolute())]}
    return network
