"""Reading a network, and the sites at which to predict or validate it."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.keywords import takes_options
from airkrige.base.names import nearest
from airkrige.data.datasets.catalogue import DATASETS, YEAR, YEAR_POPULATION, YEAR_TERRAIN, check_name, dataset_source
from airkrige.data.formats.sources import Part, Source, expand
from airkrige.data.grids.layers import add_layers, layer_sources
from airkrige.data.ingest.entry import find_again, ingest_network, ingest_sites
from airkrige.data.kinds import station_classes
from airkrige.data.layout import UNASKED, covariate_names, has_layout, layer_of
from airkrige.data.network import check_network
from airkrige.data.options import ReadOptions, parse_rule, split_layer
from airkrige.data.parsing.vocabulary import is_pollutant, pollutant_named

_OF_ONE_POLLUTANT = ("value", "units", "indicative", "primary", "detection_limit", "min_value", "max_value")


@takes_options(ReadOptions)
def read_network(source: Source, **options: Any) -> xr.Dataset:
    """Read monitoring data into a checked network.

    What is left unset is worked out from the data. `print(Account.of(network))` says how, and what was set aside.

    Parameters
    ----------
    source
        A file (text, a workbook, Parquet, NetCDF or R's, compressed or not), a folder, a DataFrame, a Dataset, a list
        of those, or "lombardy" or "piemonte" for that data set's fitting stations.

    Returns
    -------
    xarray.Dataset
        `value` and the covariates on (time, station), with `x` and `y` in km and NaN at gaps.

    Raises
    ------
    InputError
        If the data is unusable or ambiguous. The message names the place and the cure.

    Examples
    --------
    >>> import airkrige as ak
    >>> network = ak.read_network("lombardy", covariates=["altitude", "wind"])
    >>> dict(network.sizes), list(network.data_vars)
    ({'time': 90, 'station': 24}, ['value', 'altitude', 'wind'])
    """
    source, given, alias = _resolve(source, ReadOptions.from_mapping(options), validation=False)
    layered = layer_sources(given.layers)
    columns = given.covariates and tuple(name for name in given.covariates if name not in layered)
    network = ingest_network(source, replace(given, covariates=columns), alias)
    if layered or given.around:
        network = check_network(add_layers(network, given.layers, categorical=given.categorical, around=given.around))
    if given.files():
        network.encoding = {"files": [str(Path(file).expanduser().absolute()) for file in given.files()]}
    # For `read_secondary`. Like the paths above, this is never saved.
    files = [str(part.absolute()) for part in expand(source) if isinstance(part, Path)]
    network.encoding["origin"] = files, given.located(lambda file: Path(file).expanduser().absolute())
    return network


def names_pollutant(secondary: Any) -> bool:
    """Return whether a `secondary` is the name of a pollutant or a column, and not a file or a network."""
    if not isinstance(secondary, str) or secondary in DATASETS or Path(secondary).expanduser().exists():
        return False
    return is_pollutant(secondary) or not re.search(r"[/\\*]|\.[a-z]\w*$", secondary, re.IGNORECASE)


def read_secondary(secondary: Source, network: xr.Dataset) -> xr.Dataset:
    """Read another pollutant from a network's own files by its name, or from a source that is written as they are."""
    files, options = network.encoding.get("origin", ([], ReadOptions(covariates=tuple(covariate_names(network)))))
    crs = network.attrs["crs"]
    if isinstance(secondary, xr.Dataset) and has_layout(secondary) and "value" in secondary:
        return check_network(secondary) if secondary.attrs.get("crs", crs) == crs else read_network(secondary, crs=crs)
    ours = pollutant_named(network.attrs["value_name"])
    kept = [rule for rule in options.select if not ours or pollutant_named(parse_rule(rule)[2]) != ours]
    shared = {name: value for name, value in options.given().items() if name not in _OF_ONE_POLLUTANT}
    shared |= {"select": kept, "crs": crs or None}
    if not names_pollutant(secondary):
        if options.value and not pollutant_named(options.value):
            with suppress(InputError):  # The column of values may have another name there.
                return read_network(secondary, **shared, value=options.value)
        return read_network(secondary, **shared)
    if secondary in covariate_names(network):
        raise InputError(f"{secondary} is both the `secondary` and a covariate. Take it out of `covariates`.")
    if not files:
        raise InputError(
            f"The network was not read from files in this program, so {secondary!r} cannot be read from them. "
            f"Give `secondary` the result of read_network(source, value={secondary!r})."
        )
    return read_network(files, **shared, value=secondary)


@takes_options(ReadOptions)
def read_sites(source: Source, like: xr.Dataset, **options: Any) -> xr.Dataset:
    """Read the sites at which to predict or validate the network `like`.

    Parameters
    ----------
    source
        As for `read_network`. The name of a data set gives its validation stations. Sites need positions, and the
        network's covariates as columns or from `layers`. Without a column of dates they get all the network's times.
    like
        The network. Columns are looked for under the names that it was read with, and then under the obvious ones.

    Returns
    -------
    xarray.Dataset
        The network's layout, coordinate system and covariates, with `value` only if the source has readings. Its
        times are any of the network's steps, and may run past the end.

    Examples
    --------
    >>> import pandas as pd
    >>> import airkrige as ak
    >>> network = ak.read_network("lombardy", covariates="altitude")
    >>> sites = ak.read_sites(pd.DataFrame({"lon": [9.19], "lat": [45.46], "altitude": [120]}), network)
    >>> dict(sites.sizes) == {"time": 90, "station": 1}
    True
    """
    source, given, alias = _resolve(source, ReadOptions.from_mapping(options), validation=True)
    # A layer given now is always used. One of the network's own is used only if the sites lack that column.
    asked, own = {split_layer(layer)[0]: layer for layer in given.layers}, own_layers(like, expand(source))
    layered = {name: layer_of(like, name) for name in covariate_names(like)}
    if strays := [name for name in asked if name not in layered.values()]:
        hint = nearest(strays[0], list(dict.fromkeys(layered.values())))
        raise InputError(f"`layers` names {strays[0]!r}, which is no covariate of the network. {hint}")
    plain = like.drop_vars([name for name in layered if layered[name] in asked])
    unasked = [name for name in covariate_names(plain) if UNASKED in like[name].attrs]
    optional = [name for name in covariate_names(plain) if layered[name] in own]
    sites = ingest_sites(source, plain, replace(given, around=()), alias, optional=(*optional, *unasked))
    for name in (name for name in unasked if name not in sites):
        sites[name] = "station", station_classes(sites)["kind"].replace("", like[name].attrs[UNASKED]).to_numpy(object)
    lacking = {layered[name] for name in layered if name not in sites}
    layers = [layer for name, layer in (own | asked).items() if name in lacking]
    return add_layers(sites, layers, like=like, around=given.around) if layers or given.around else sites


def read_newer(source: Source, like: xr.Dataset, **options: Any) -> xr.Dataset:
    """Read further readings of a network. What it took from a layer comes from there again, and not from a column."""
    if isinstance(source, xr.Dataset):
        return read_sites(source, like, **options)
    given = ReadOptions.from_mapping(options)
    layered = [name for name in covariate_names(like) if "layer" in like[name].attrs]
    own, asked = own_layers(like, expand(_resolve(source, given, True)[0])), layer_sources(given.layers)
    again = [own[name] for name in {layer_of(like, name) for name in layered} & own.keys() - asked.keys()]
    sites = read_sites(source, like, **options | {"layers": [*given.layers, *sorted(again)]})
    for name in (name for name in layered if like[name].dims == sites[name].dims == ("station",)):
        # The layer's file may be gone, but the network has its values at the stations.
        known = like[name].variable.isel(station=(places := like.indexes["station"].get_indexer(sites["station"])))
        sites[name] = known.where(places >= 0, sites[name].variable)
    return sites


def own_layers(like: xr.Dataset, parts: Sequence[Part] = ()) -> dict[str, str]:
    """Return those of a network's layers whose files can still be found, by the covariates' names."""
    # This data set brings its own.
    found = {"altitude": f"altitude={YEAR_TERRAIN}"} if like.attrs["source"] == YEAR else {}
    if any(each.attrs.get("layer") == YEAR_POPULATION.name for each in like.values()) and found:
        found["population"] = f"population={YEAR_POPULATION}"
    for name, file, variable in map(split_layer, ReadOptions.of(like).layers):
        if path := find_again(file, like, parts):
            found[name] = f"{name}={path}:{variable}" if variable else f"{name}={path}"
    return found


def load_dataset(name: str) -> tuple[xr.Dataset, xr.Dataset]:
    """Read one of the two data sets that have names.

    Parameters
    ----------
    name
        "lombardy", which comes with the package, or "piemonte", which is downloaded once.

    Returns
    -------
    network, validation : xarray.Dataset
        The stations to fit, and those to validate at.

    Examples
    --------
    >>> import airkrige as ak
    >>> network, validation = ak.load_dataset("lombardy")
    >>> network.sizes["station"], validation.sizes["station"]
    (24, 12)
    """
    check_name(name)
    network = read_network(name)
    return network, read_sites(name, network)


def _resolve(source: Source, options: ReadOptions, validation: bool) -> tuple[Source, ReadOptions, str]:
    """Return the file, the options and the name of a data set. Any other source comes back as it is."""
    name = source[0] if isinstance(source, list | tuple) and len(source) == 1 else source
    if not isinstance(name, str) or name not in DATASETS:
        return source, options, ""
    path, own = dataset_source(name, validation=validation)
    if options.crs not in (None, own["crs"]) and name == "piemonte":
        raise InputError(f"Piemonte's positions are in {own['crs']}. Leave out `crs`.")
    return path, ReadOptions(**own | options.given()), name
