"""One position for each station, from the readings' own rows or from a second file."""

import re
from dataclasses import replace
from pathlib import Path
from unicodedata import normalize

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing, natural_key
from airkrige.data.formats.cells import in_use, place_of, recode
from airkrige.data.ingest.classes import note_labels, read_classes
from airkrige.data.ingest.columns import Chooser
from airkrige.data.ingest.records import read_covariates, read_places
from airkrige.data.ingest.request import PREFIX, Metadata, Request
from airkrige.data.ingest.selection import require_one, short_name
from airkrige.data.ingest.station_file import StationFile, loose_id
from airkrige.data.kinds import INDICATIVE, kind_among
from airkrige.data.layout import POSITIONS, covariate_names
from airkrige.data.parsing.vocabulary import unit_in

# A column with more classes than this holds names or addresses.
_MOST_KINDS = 12


def identify(records: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Put the stations in natural order. Without a column of IDs, each position is a station."""
    if "station" not in records:
        codes = records.groupby([name for name in POSITIONS if name in records], sort=False, dropna=False).ngroup()
        records = records.assign(station=recode(codes.to_numpy(), [f"site{n + 1}" for n in range(codes.max() + 1)]))
        request.account.note(
            "There is no column of station IDs, so each position is a station: site1, site2 and so on."
        )
    stations = _spelt_alike(records, request) if "value" in records else in_use(records["station"])
    return records.assign(station=stations.reorder_categories(sorted(stations.categories, key=natural_key)))


def _spelt_alike(records: pd.DataFrame, request: Request) -> pd.Categorical:
    """Return the stations, with the commonest spelling for IDs that look alike and have one position."""
    stations, axes = in_use(records["station"]), [name for name in POSITIONS if name in records]
    ids = stations.categories
    # Between digits, punctuation tells one ID from another.
    keys = pd.Index([re.sub(r"(?<!\d)[\W_]+|[\W_]+(?!\d)", "", loose_id(normalize("NFKC", name))) for name in ids])
    if not (keys.has_duplicates and axes):
        return stations
    counts, table = np.bincount(stations.codes), records[axes].groupby(stations.codes).first().assign(key=keys, id=ids)
    table = table.iloc[np.argsort(-counts, kind="stable")]
    usual = table.groupby(["key", *axes], dropna=False)["id"].transform("first").sort_index().to_numpy()
    other = usual != ids
    request.account.change(counts[other].sum(), f"under {listing(ids[other])}, taken for {listing(usual[other])}")
    return recode(stations.codes, list(usual))


def join_station_file(records: pd.DataFrame, file: StationFile, request: Request, metadata: Metadata) -> pd.DataFrame:
    """Add the positions and fixed covariates of a station file. Its positions replace any in the readings."""
    ids = list(records["station"].cat.categories)
    owner = file.require(ids, metadata.chosen.get("station"), metadata.aliases)
    table, column, options = file.table, file.column, request.options
    if inexact := {ids[n] for n in owner if n >= 0} - set(table.text(column).categories) - set(metadata.aliases):
        request.account.note(
            f"{table.name}: matched {counted(len(inexact), 'ID')} apart from case, leading zeros or a country prefix."
        )
    chooser = Chooser(table, replace(options, x=None, y=None, lon=None, lat=None), request.inherited)
    note_labels(chooser, None, metadata)
    owner = np.where(file.wanted, owner, -1)
    table.keep(owner >= 0)
    # Columns of positions that the user named, and the readings lack, must be in this file.
    for pair in (("x", "y"), ("lon", "lat")):
        names = {role: getattr(options, role) for role in pair}
        if names[pair[0]] and (pair[0] not in records or chooser.find(names[pair[0]])):
            chooser.options = replace(chooser.options, **names)
    if "value" in records:
        _note_measured(file, owner[owner >= 0], request, metadata)
        marked = read_classes(chooser, recode(owner[owner >= 0], ids), [column], metadata.classes)
        # A station that lists a reference instrument too is taken to report that one's readings.
        metadata.classes[INDICATIVE].update(ids[n] for n in set(owner[owner >= 0]) - set(owner[owner >= 0][~marked]))
    places, columns = read_places(chooser, request.account, metadata)
    if not places and not any(name in records for name in POSITIONS):
        raise InputError(
            f"{table.name} has no positions among {listing(table.columns, 20)}. "
            "Name them with `x` and `y`, or `lon` and `lat`."
        )
    covariates, used = read_covariates(chooser, request, metadata)
    if request.like is None and not any(kind_among(name, table.text(name)) for name in used):
        few = (name for name in table.columns if len(table.text(name).categories) <= _MOST_KINDS)
        if kind := next((name for name in few if kind_among(name, table.text(name))), None):
            request.account.note(
                f"{table.name}: {kind!r} tells background stations from others. Add it to `covariates`, and any model "
                "learns the difference, as that of an assessment does unasked, and maps the background."
            )
    metadata.chosen |= columns
    roles = ", ".join(f"{role} = {name!r}" for role, name in ({"station": column} | columns).items())
    request.account.state("Station file", f"{table.name}: {roles}")
    rows = pd.DataFrame(places | {name: cells for name, cells in covariates.items() if name not in records})
    rows.index = owner[owner >= 0]
    for name in rows:
        # Rounding apart, rows for the same station must agree.
        groups = rows[name].groupby(level=0)
        clash = groups.max() - groups.min() > 0.002 if name in POSITIONS else groups.nunique() > 1
        if clash.any():
            raise InputError(
                f"{table.name} gives station {ids[clash.idxmax()]!r} more than one {name.removeprefix(PREFIX)}. "
                "Keep one row for it."
            )
    return _broadcast(records, rows.groupby(level=0).first())


def _note_measured(file: StationFile, owner: np.ndarray, request: Request, metadata: Metadata) -> None:
    """Take the pollutant and the unit from a list of sensors, where the readings do not give them."""
    table = file.table

    def labels(column: str | None) -> list[str]:
        # A station that is listed with several pollutants says nothing of what these readings are.
        pairs = pd.DataFrame({"owner": owner, "label": table.text(column) if column else ""}).drop_duplicates()
        return [] if pairs["owner"].duplicated().any() else [label for label in pairs["label"].unique() if label]

    column = file.chooser.pollutant()
    if column and not metadata.pollutants and (names := labels(column)):
        if column not in map(file.chooser.find, request.selected_columns()):
            require_one(table, column, names)
        metadata.pollutants[short_name(table, names[0])] = table.name
    if not metadata.units:
        metadata.units = {unit: table.name for unit in map(unit_in, labels(file.chooser.choose("unit"))) if unit}


def join_network(records: pd.DataFrame, like: xr.Dataset, request: Request, metadata: Metadata) -> pd.DataFrame:
    """Give sites that are the network's own stations the positions and fixed covariates that they lack."""
    ids = records["station"].cat.categories
    names = {PREFIX + name: name for name in covariate_names(like) if like[name].dims == ("station",)}
    names = {key: name for key, name in names.items() if key not in records}
    if not any(name in records for name in POSITIONS):
        names |= {"x": "x", "y": "y"}
        metadata.xy_unit = "km"
    if not names or not ids.isin(like["station"].to_numpy()).all():
        return records
    request.account.note(f"Took {listing(names.values())} from the network's stations of the same IDs.")
    known = like.sel(station=list(ids))
    rows = pd.DataFrame({key: known[name].to_numpy() for key, name in names.items()})
    return _broadcast(records, rows)


def _broadcast(records: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """Copy each station's values to its records. `rows` is indexed by station number."""
    if any(name in rows for name in POSITIONS):
        records = records.drop(columns=[name for name in POSITIONS if name in records and name not in rows])
    rows = rows.reindex(range(len(records["station"].cat.categories)))
    codes = records["station"].cat.codes.to_numpy()
    for name, column in rows.items():
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(dtype=float)[codes]
            records = records.assign(**{name: np.where(np.isnan(values), records.get(name, np.nan), values)})
        else:
            records = records.assign(**{name: recode(codes, column.astype(object).fillna("").tolist())})
    return records


def drop_unplaced(records: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Refuse stations that have readings and no position. Drop those that have neither."""
    pairs = [pair for pair in (["x", "y"], ["lon", "lat"]) if pair[0] in records]
    if not pairs:
        wide = "Layout" in request.account.facts
        raise InputError(
            f"{request.source} has no positions for the stations {listing(records['station'].cat.categories, 5)}. "
            "Name the columns with `lon` and `lat`, or `x` and `y`, or give a file of positions with `stations`."
            + (" If those are not stations, name the station column with `station`." if wide else "")
        )
    codes, count = records["station"].cat.codes.to_numpy(), len(records["station"].cat.categories)
    placed = [
        np.bincount(codes[records[pair].notna().all(axis=1)], minlength=count).astype(bool)[codes] for pair in pairs
    ]
    best = max(range(len(pairs)), key=lambda index: placed[index].sum())
    records = records.drop(
        columns=[n for pair, ok in zip(pairs, placed, strict=True) for n in pair if ok.sum() < placed[best].sum()]
    )
    lost = ~placed[best]
    if not lost.any():
        return records
    needed = lost & records["value"].notna().to_numpy() if "value" in records and not lost.all() else lost
    if needed.any():
        names = list(records["station"][needed].unique())
        groups = names if any("," in name for name in names) else [",".join(names)]
        rules = [f"station!={group}" for group in groups]
        cure = f"`select={rules}`" if len(names) <= 40 else "`select`"
        raise InputError(
            f"{place_of(records, needed)}: there is no position for station {listing(names)}. Add it"
            f"{' to ' + Path(request.options.stations).name if request.options.stations else ''}, "
            f"or leave it out with {cure}."
        )
    request.account.note(f"Left out {listing(records['station'][lost].unique())}: no readings and no position.")
    records = records[~lost]
    return records.assign(station=in_use(records["station"]))
