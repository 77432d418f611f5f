"""Reading a network, and the sites at which to predict or validate it.

The readers' keywords and `SiteKeywords` are the fields of `ReadOptions`. scripts/write_keywords.py writes them here.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Never, TypedDict, TypeVar

import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import nearest
from airkrige.data.datasets.catalogue import DATASETS, check_name, dataset_source
from airkrige.data.formats.sources import Source, expand
from airkrige.data.grids.layers import add_layers, layer_sources
from airkrige.data.ingest.entry import ingest_network, ingest_sites, own_layers
from airkrige.data.layout import covariate_names
from airkrige.data.network import check_network
from airkrige.data.options import ReadOptions, split_layer

Method = TypeVar("Method", bound=Callable[..., Any])


def read_network(
    source: Source,
    *,
    value: str | None = None,
    station: str | None = None,
    time: str | Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    covariates: str | Sequence[str] | None = None,
    categorical: str | Sequence[str] = (),
    layers: str | Sequence[str] | Mapping[str, str | PathLike[str]] = (),
    stations: str | PathLike[str] | None = None,
    stations_sheet: str | None = None,
    stations_encoding: str | None = None,
    select: str | Sequence[str] | Mapping[str, object] = (),
    layout: str | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
    hour_ending: bool | None = None,
    daily: str | None = None,
    step: str | None = None,
    min_coverage: float = 0.75,
    missing: str | float | Sequence[str | float] = (),
    flag: str | None = None,
    valid: str | int | Sequence[str | int] = (),
    detection_limit: float | None = None,
    min_value: float | None = None,
    max_value: float | None = None,
    units: str | None = None,
    crs: str | int | None = None,
    xy_unit: str | None = None,
    allow_far: bool = False,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
    **unknown: Never,
) -> xr.Dataset:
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
    source, given, alias = _resolve(source, _options(locals()), validation=False)
    layered = layer_sources(given.layers)
    columns = given.covariates and tuple(name for name in given.covariates if name not in layered)
    network = ingest_network(source, replace(given, covariates=columns), alias)
    if layered:
        network = check_network(add_layers(network, given.layers, categorical=given.categorical))
    if given.files():
        network.encoding = {"files": [str(Path(file).expanduser().absolute()) for file in given.files()]}
    return network


def read_sites(
    source: Source,
    like: xr.Dataset,
    *,
    value: str | None = None,
    station: str | None = None,
    time: str | Sequence[str] | None = None,
    x: str | None = None,
    y: str | None = None,
    lon: str | None = None,
    lat: str | None = None,
    covariates: str | Sequence[str] | None = None,
    categorical: str | Sequence[str] = (),
    layers: str | Sequence[str] | Mapping[str, str | PathLike[str]] = (),
    stations: str | PathLike[str] | None = None,
    stations_sheet: str | None = None,
    stations_encoding: str | None = None,
    select: str | Sequence[str] | Mapping[str, object] = (),
    layout: str | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
    hour_ending: bool | None = None,
    daily: str | None = None,
    step: str | None = None,
    min_coverage: float = 0.75,
    missing: str | float | Sequence[str | float] = (),
    flag: str | None = None,
    valid: str | int | Sequence[str | int] = (),
    detection_limit: float | None = None,
    min_value: float | None = None,
    max_value: float | None = None,
    units: str | None = None,
    crs: str | int | None = None,
    xy_unit: str | None = None,
    allow_far: bool = False,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
    **unknown: Never,
) -> xr.Dataset:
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
    source, given, alias = _resolve(source, _options(locals()), validation=True)
    # The network's own layers serve where the sites have no column, and those given now serve in any case.
    asked, own = {split_layer(layer)[0]: layer for layer in given.layers}, own_layers(like, expand(source))
    if strays := [name for name in asked if name not in covariate_names(like)]:
        hint = nearest(strays[0], covariate_names(like))
        raise InputError(f"--layer names {strays[0]!r}, which is no covariate of the network. {hint}")
    plain = like.drop_vars(list(asked))
    sites = ingest_sites(source, plain, given, alias, absent_ok=tuple(name for name in own if name in plain))
    layers = [layer for name, layer in (own | asked).items() if name in like and name not in sites]
    return add_layers(sites, layers, like=like) if layers else sites


class SiteKeywords(TypedDict, total=False):
    """The keywords that a method passes on to `read_sites`, for editors. `layers` and `daily` are its own."""

    value: str | None
    station: str | None
    time: str | Sequence[str] | None
    x: str | None
    y: str | None
    lon: str | None
    lat: str | None
    covariates: str | Sequence[str] | None
    categorical: str | Sequence[str]
    stations: str | PathLike[str] | None
    stations_sheet: str | None
    stations_encoding: str | None
    select: str | Sequence[str] | Mapping[str, object]
    layout: str | None
    dayfirst: bool | None
    time_format: str | None
    timezone: str | None
    hour_ending: bool | None
    step: str | None
    min_coverage: float
    missing: str | float | Sequence[str | float]
    flag: str | None
    valid: str | int | Sequence[str | int]
    detection_limit: float | None
    min_value: float | None
    max_value: float | None
    units: str | None
    crs: str | int | None
    xy_unit: str | None
    allow_far: bool
    encoding: str | None
    separator: str | None
    decimal: str | None
    header_line: int | None
    sheet: str | None


def spelt_out(method: Method) -> Method:
    """Show a method's `**options: Unpack[SiteKeywords]` to `help` as the keywords that they are."""
    signature, passed = inspect.signature(method), inspect.signature(read_sites).parameters
    *own, _ = signature.parameters.values()
    more = [passed[name] for name in SiteKeywords.__annotations__]
    method.__signature__ = signature.replace(parameters=own + more)  # type: ignore[attr-defined]
    return method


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


def _options(arguments: dict[str, Any]) -> ReadOptions:
    keywords = {name: given for name, given in arguments.items() if name not in ("source", "like", "unknown")}
    return ReadOptions.from_mapping(keywords | arguments["unknown"])


def _resolve(source: Source, options: ReadOptions, validation: bool) -> tuple[Source, ReadOptions, str]:
    """Return the file, the options and the name of a data set. Any other source comes back as it is."""
    name = source[0] if isinstance(source, list | tuple) and len(source) == 1 else source
    if not isinstance(name, str) or name not in DATASETS:
        return source, options, ""
    path, own = dataset_source(name, validation=validation)
    if options.crs not in (None, own["crs"]) and name == "piemonte":
        raise InputError(f"Piemonte's positions are in {own['crs']}. Leave out --crs.")
    return path, ReadOptions(**own | options.given()), name


def _document_options() -> None:
    """Add the options' descriptions to each reader's parameters, for `help`."""
    described = inspect.cleandoc(ReadOptions.__doc__ or "").partition("----------\n")[2]
    for reader in (read_network, read_sites):
        reader.__doc__ = inspect.cleandoc(reader.__doc__ or "").replace("\nReturns\n", f"{described}\n\nReturns\n", 1)


_document_options()
