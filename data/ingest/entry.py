"""Starting to read a network or its sites. A Dataset that is already in the standard layout is only checked."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.account import stored_account
from airkrige.data.coordinates.clock import CLOCK_ATTRS
from airkrige.data.coordinates.steps import DAY, format_step, off_grid
from airkrige.data.formats.sources import Part, Source, expand, open_netcdf, short_names
from airkrige.data.ingest.gridding import drop_uncovered
from airkrige.data.ingest.pipeline import assemble
from airkrige.data.ingest.places import check_near
from airkrige.data.ingest.request import Metadata, Request
from airkrige.data.kinds import listed_classes
from airkrige.data.layout import POSITIONS, RESERVED, covariate_names, has_layout, normalise
from airkrige.data.network import check_network, time_step
from airkrige.data.options import ReadOptions

# The network's values of these options apply to its sites, unless others are given.
_ALWAYS_INHERITED = (
    "timezone", "hour_ending", "min_coverage", "missing", "valid", "detection_limit", "min_value", "max_value",
)  # fmt: skip


def ingest_network(source: Source, options: ReadOptions, alias: str = "") -> xr.Dataset:
    """Read files or tables as a network. The account calls them `alias`, if that is given."""
    parts, request = _begin(source, options, alias)
    networks = _networks(parts)
    only, metadata = parts[0], Metadata(networks=networks, classes=listed_classes(*networks))
    for network in networks:
        metadata.pollutants.setdefault(network.attrs["value_name"], network.attrs["source"])
        if "daily" in network.attrs and time_step(network) == DAY:
            metadata.statistics.setdefault(network.attrs["daily"], f"its attribute in {network.attrs['source']}")
    if len(parts) > 1 or not (isinstance(only, xr.Dataset) and has_layout(only) and "value" in only):
        return assemble(parts, request, metadata)
    if "account" in only.attrs:
        # The Dataset is a network that was read before.
        account = stored_account(only)
        if not options.given():
            return check_network(account.attach(drop_uncovered(normalise(only), account)))
        before = ReadOptions.of(only)
        kept = {"step": only.attrs.get("step"), "detection_limit": before.detection_limit, "timezone": before.timezone}
        request = replace(request, account=account, options=ReadOptions.from_mapping(kept | options.given()))
        metadata.xy_unit = "km"
    if "daily" in only.attrs and only.attrs.get("step", "1D") == "1D":
        metadata.statistics[str(only.attrs["daily"])] = f"its attribute in {request.source}"
    metadata.pollutants[str(only.attrs.get("value_name", "value"))] = request.source
    if options.covariates is None:
        names = tuple(name for name in covariate_names(only) if name not in POSITIONS)
        classes = tuple(name for name in names if only[name].dtype.kind in "OUST")
        request = request.with_options(covariates=names, categorical=options.categorical + classes)
    clock = {key: only.attrs[key] for key in CLOCK_ATTRS if key in only.attrs}
    return assemble(parts, request, metadata).assign_attrs(clock)


def _networks(parts: list[Part]) -> list[xr.Dataset]:
    """Return the parts in the standard layout if they are all networks that were read before, and otherwise none."""
    networks = []
    for part in parts:
        dataset = open_netcdf(part) if isinstance(part, Path) and len(parts) > 1 else part
        if not (
            isinstance(dataset, xr.Dataset)
            and has_layout(dataset)
            and "value" in dataset
            and "account" in dataset.attrs
        ):
            return []
        networks.append(normalise(dataset))
    return networks


def ingest_sites(
    source: Source, like: xr.Dataset, given: ReadOptions, alias: str = "", optional: tuple[str, ...] = ()
) -> xr.Dataset:
    """Read files or tables as sites of the network `like`. They may lack the `optional` covariates."""
    like = normalise(like)
    daily = like.attrs.get("daily", "mean")
    if given.daily not in (None, daily):
        raise InputError(f"The network holds the daily {daily}, so its sites cannot have `daily={given.daily!r}`.")
    parts, request = _begin(source, given, alias)
    only = parts[0]
    if len(parts) == 1 and isinstance(only, xr.Dataset):
        if "value" in only and only.attrs.get("step", "1D") == "1D" and only.attrs.get("daily", daily) != daily:
            raise InputError(
                f"{request.source} holds the daily {only.attrs['daily']}, and the network the daily {daily}. "
                "Read it again with read_sites(..., like=network)."
            )
        needed = like.drop_vars([name for name in optional if name not in only])
        if not (given.select or given.start or given.end) and _conforms(only, needed):
            return _pass_through(only, needed, given)
    inherited = ReadOptions.of(like)
    changes = {name: getattr(inherited, name) for name in _ALWAYS_INHERITED if name not in given.given()}
    # If the network's selection or station file is given again, it applies only where it fits, as if it were not given.
    if given.select == inherited.select:
        changes["select"] = None
    if given.stations and given.portable().stations == inherited.stations:
        changes["stations"] = None
        inherited = replace(inherited, stations=given.stations)
    elif inherited.stations:
        inherited = replace(inherited, stations=find_again(inherited.stations, like, parts))
    # A covariate that was renamed because its name is one of ours has its own name in the file.
    names = [name[:-1] if name[:-1] in RESERVED and name[-1] == "_" else name for name in covariate_names(like)]
    request = request.with_options(covariates=tuple(names), daily=daily, **changes)
    return assemble(parts, replace(request, like=like, inherited=inherited, optional=optional), Metadata())


def find_again(file: str, like: xr.Dataset, parts: Sequence[Part] = ()) -> str | None:
    """Return the path of a file that a network was read with, of which its attributes may hold only the name.

    Until the network is saved, it knows the whole path. After that the file must be here, or beside the sites'.
    """
    known = [Path(path) for path in like.encoding.get("files", ()) if Path(path).name == Path(file).name]
    beside = [part.with_name(Path(file).name) for part in parts[:1] if isinstance(part, Path)]
    return next((str(path) for path in [*known, Path(file).expanduser(), *beside] if path.is_file()), None)


def _begin(source: Source, options: ReadOptions, alias: str) -> tuple[list[Part], Request]:
    parts = expand(source)
    if len(parts) == 1 and isinstance(parts[0], Path) and (dataset := open_netcdf(parts[0])) is not None:
        parts = [dataset]
    name = short_names(parts)[0]
    name = name if len(parts) == 1 else f"{name} and {len(parts) - 1} more"
    return parts, Request(options, alias or name, alias)


def _conforms(sites: xr.Dataset, like: xr.Dataset) -> bool:
    """Return whether a Dataset needs no conversion to serve as sites of the network."""
    if not has_layout(sites) or sites["time"].dtype.kind != "M" or sites["time"].size == 0:
        return False
    if any(sites.attrs.get(key, "") not in ("", like.attrs[key]) for key in ("crs", "units")):
        return False
    names = covariate_names(like)
    if not all(
        name in sites.data_vars and (sites[name].dtype.kind in "OUST") == (like[name].dtype == object) for name in names
    ):
        return False
    if "value" not in sites and like.attrs["value_name"] in sites:
        return False
    times, start = np.atleast_1d(sites["time"].to_numpy()), like["time"].to_numpy()[0]
    return bool(times.min() >= start and not off_grid(times, start, time_step(like)).any())


def _pass_through(sites: xr.Dataset, like: xr.Dataset, options: ReadOptions) -> xr.Dataset:
    wanted = [name for name in ("value", *covariate_names(like)) if name in sites]
    sites = normalise(sites.drop_vars([name for name in sites.data_vars if name not in (*wanted, *POSITIONS)]))
    x, y = sites["x"].to_numpy(), sites["y"].to_numpy()
    check_near(sites["station"].to_numpy(), x, y, (y, x), like, sites.attrs["source"], options.allow_far)
    shared = {key: like.attrs[key] for key in ("crs", "units", "value_name", "daily") if key in like.attrs}
    sites = xr.Dataset({name: sites[name] for name in wanted}, sites.coords, sites.attrs | shared)
    account = stored_account(sites)
    return account.attach(drop_uncovered(sites, account)).assign_attrs(step=format_step(time_step(like)))
