"""The options of reading. Nothing heavy is imported here, so that `airkrige --help` is quick."""

import json
import math
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from annotated_types import Ge, Gt, Le
from cyclopts import Parameter

from airkrige.base.checking import check_fields, hints_of
from airkrige.base.errors import InputError
from airkrige.base.names import nearest

_LISTS = ("covariates", "categorical", "valid", "around")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read monitoring data. What is left unset is worked out from the data, and the account says how.

    Parameters
    ----------
    value
        Column of concentrations, or the name of the pollutant, as in PM10.
    station
        Column of station IDs.
    time
        Column of dates, or several to be joined, as in year,month,day or date,hour.
    x
        Column of eastings, in metres or km.
    y
        Column of northings, in metres or km.
    lon
        Column of longitudes, in degrees east.
    lat
        Column of latitudes, in degrees north.
    covariates
        Columns to use as covariates, as in A,WS.
    categorical
        Covariates whose numbers are class codes.
    layers
        Covariate to sample from a raster or NetCDF file, as in altitude=dem.tif or wind=era5.nc:si10. Can be repeated.
    around
        Layers to take as their means over 1, 3 and 10 km round each place, as in population,roads.
    stations
        Second file, with a row a station: positions and fixed covariates.
    stations_sheet
        Name of the sheet in the station file, if that is a workbook.
    stations_encoding
        Text encoding of the station file, if it needs another than the readings.
    select
        Rows to keep, as in Pollutant=PM10, Site=A,B or Site!=C. Can be repeated.
    start
        First day to keep, as in 2019-01-31. A year or a month stands for its first day.
    end
        Last day to keep, as in 2019-12-31. A year or a month stands for its last day.
    layout
        long (a row a reading) or wide (a column a station).
    dayfirst
        Whether 01/02/2024 is 1 February. Needed only if the dates do not settle it.
    time_format
        Format of the dates, as in %y%m%d.
    timezone
        Zone whose days are used for times that carry an offset, as in Europe/Rome.
    hour_ending
        Whether 01:00 marks the end of an hour or its start. Needed only if the file does not show it.
    daily
        Statistic of a day: mean, max (of its hours) or max8h (of its running 8-hour means).
    step
        Time step of the network, as in 1h, 1D or 7D. Finer readings are averaged.
    min_coverage
        Share of a step's readings that its average needs.
    missing
        A further marker of missing values, as in 999. Can be repeated.
    flag
        Column of validity flags, or none to ignore them.
    valid
        Flags of the readings to keep, as in V,1.
    indicative
        Rows of indicative instruments, as in Type=sensor, if the file's words do not show them. Can be repeated.
    primary
        Rows of the instrument that a verdict takes where a site has several, as in POC=1. Can be repeated.
    detection_limit
        What a zero, a negative or a reading such as <LOD is known to lie below.
    min_value
        Set aside readings below this, before any averaging.
    max_value
        Set aside readings above this, before any averaging.
    units
        Units of the concentrations, for labels.
    crs
        Projected coordinate system of x and y, or the one to project to, as in EPSG:32632.
    xy_unit
        m or km. Needed only if the size of x and y does not settle it.
    allow_far
        Accept positions and dates that lie far from all the others.
    encoding
        Text encoding of files that are not UTF-8, as in cp1250.
    separator
        Character between fields, or tab, or space.
    decimal
        Decimal mark, a point or a comma.
    header_line
        Number of the line that holds the column names, from 1.
    sheet
        Name of the sheet in a workbook.
    """

    value: str | None = None
    station: str | None = None
    time: str | None = None
    x: str | None = None
    y: str | None = None
    lon: str | None = None
    lat: str | None = None
    covariates: tuple[str, ...] | None = None
    categorical: tuple[str, ...] = ()
    layers: Annotated[tuple[str, ...], Parameter(name="--layer")] = ()
    around: tuple[str, ...] = ()
    stations: str | None = None
    stations_sheet: str | None = None
    stations_encoding: str | None = None
    select: tuple[str, ...] = ()
    start: str | None = None
    end: str | None = None
    layout: Literal["long", "wide"] | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    timezone: str | None = None
    hour_ending: Annotated[bool | None, Parameter(negative="--hour-beginning")] = None
    daily: Literal["mean", "max", "max8h"] | None = None
    step: str | None = None
    min_coverage: Annotated[float, Ge(0), Le(1)] = 0.75
    missing: tuple[str, ...] = ()
    flag: str | None = None
    valid: tuple[str, ...] = ()
    indicative: tuple[str, ...] = ()
    primary: tuple[str, ...] = ()
    detection_limit: Annotated[float, Gt(0)] | None = None
    min_value: float | None = None
    max_value: float | None = None
    units: str | None = None
    crs: str | None = None
    xy_unit: Literal["m", "km"] | None = None
    allow_far: bool = False
    encoding: str | None = None
    separator: str | None = None
    decimal: Annotated[Literal[".", ","] | None, Parameter(show_choices=False)] = None
    header_line: Annotated[int, Ge(1)] | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            given = getattr(self, field.name)
            object.__setattr__(self, field.name, field.default if given is None else _normalise(field.name, given))
        check_fields(self)
        for first, second in (("x", "y"), ("lon", "lat")):
            if (getattr(self, first) is None) != (getattr(self, second) is None):
                raise InputError(f"`{first}` and `{second}` go together. Give both.")
        if self.start and self.end and self.start[: len(self.end)] > self.end:
            raise InputError(f"`end`, {self.end}, is before `start`, {self.start}. Swap them.")
        names = [split_layer(layer)[0] for layer in self.layers]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"`layers` gives {repeated[0]!r} twice. Keep one, or give them different names.")

    @classmethod
    def from_mapping(cls, options: Mapping[str, Any]) -> "ReadOptions":
        """Build from keywords, naming the nearest option to any that is unknown."""
        known = [field.name for field in fields(cls)]
        for name in options:
            if name not in known:
                raise InputError(f"There is no reading option {name!r}. {nearest(name, known, show=len(known))}")
        return cls(**options)

    @classmethod
    def of(cls, network: Any) -> "ReadOptions":
        """Return the options that a network or sites were read with, including those worked out from the data."""
        # A saved fit may hold an option that no longer exists, or a bound that is not finite.
        stored = json.loads(network.attrs.get("read_options") or "{}", parse_constant=lambda _: None)
        return cls(**{field.name: stored[field.name] for field in fields(cls) if field.name in stored})

    def given(self) -> dict[str, Any]:
        """Return the options that differ from their defaults, as keywords for `read_network`."""
        return {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) != f.default}

    def files(self) -> list[str]:
        """Return the files that the options name: the station file and the layers'."""
        return [*filter(None, [self.stations]), *(split_layer(layer)[1] for layer in self.layers)]

    def located(self, locate: Callable[[str], str | os.PathLike[str]]) -> "ReadOptions":
        """Return the options with `locate` applied to the path of each of their files."""
        layers = tuple(
            f"{name}={os.fspath(locate(file))}{f':{variable}' if variable else ''}"
            for name, file, variable in map(split_layer, self.layers)
        )
        return replace(self, stations=self.stations and os.fspath(locate(self.stations)), layers=layers)

    def portable(self) -> "ReadOptions":
        """Return the options with file names in place of absolute paths."""
        return self.located(shareable)

    def to_json(self) -> str:
        """Return the given options as JSON."""
        return json.dumps(self.given(), ensure_ascii=False)


def shareable(path: str | os.PathLike[str]) -> str:
    """Return a path as a saved fit or a report may show it: a file's name in place of an absolute path."""
    return Path(path).name if Path(path).anchor else os.fspath(path)


def parse_rule(rule: str, option: str = "select", example: str = "Pollutant=PM10") -> tuple[str, bool, str]:
    """Split "Site!=A,B" into the column, whether it is negated, and the values."""
    match = re.fullmatch(r"(.+?)\s*(!=|==?)\s*(.*)", rule.strip())
    if not match:
        raise InputError(f"`{option}` takes COLUMN=VALUE or COLUMN!=VALUE, as in {example}, not {rule!r}.")
    return match[1], match[2] == "!=", match[3]


def split_layer(text: str) -> tuple[str, str, str | None]:
    """Split "wind=era5.nc:si10" into the covariate's name, the file, and the variable if there is one."""
    # The colon of a Windows drive follows a single letter, and a variable has no slash.
    match = re.fullmatch(r"\s*([^=]*[^=\s])\s*=\s*(.+?)(?:(?<!=.):([^:/\\]+))?", text)
    if not match:
        raise InputError(f"`layers` takes NAME=FILE or NAME=FILE:VARIABLE, as in altitude=dem.tif, not {text!r}.")
    return match[1], match[2], match[3]


def _normalise(name: str, given: Any) -> Any:
    """Bring the forms that Python, TOML and the command line give to one form."""
    if name in ("select", "indicative", "primary") and isinstance(given, Mapping):
        given = [f"{key}={','.join(_texts(wanted))}" for key, wanted in given.items()]
    if name == "layers" and isinstance(given, Mapping):
        given = [f"{key}={file}" for key, file in given.items()]
    if name in _LISTS:
        parts = (part.strip() for text in _texts(given) for part in text.split(","))
        return tuple(dict.fromkeys(part for part in parts if part))
    if name in ("select", "indicative", "primary", "missing", "layers"):
        return _texts(given)
    if name == "time":
        return ",".join(_texts(given))
    if name in ("start", "end"):
        return _iso_time(name, given)
    if isinstance(given, float) and (name, given) in (("min_value", -math.inf), ("max_value", math.inf)):
        return None
    # A column, a sheet or a coordinate system may be named by a number.
    return str(given) if name == "crs" or (type(given) is int and hints_of(ReadOptions)[name] == str | None) else given


def _iso_time(name: str, given: Any) -> str:
    """Return a year, month, day or time as ISO text, to the precision that it was given with."""
    text = re.sub(r"\.0+$", "", str(given).strip()).replace(" ", "T")
    if re.fullmatch(r"(1[89]|2[01])\d\d(-\d\d(-\d\d(T\d\d:\d\d(:\d\d)?)?)?)?", text):
        with suppress(ValueError):
            datetime.fromisoformat(text + "0000-01-01"[len(text) :])
            return text
    raise InputError(f"`{name}` takes a day, month or year, as in 2019-01-31, 2019-01 or 2019, not {str(given)!r}.")


def _texts(given: Any) -> tuple[str, ...]:
    many = hasattr(given, "__iter__") and not isinstance(given, str)
    return tuple(str(item) for item in (given if many else [given]))
