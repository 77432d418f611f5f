"""The keys of a job file and the values that each takes. Settings come from the commands' own dataclasses."""

from collections.abc import Callable, Mapping
from dataclasses import Field, fields
from datetime import date
from typing import Any, get_args, get_origin

from airkrige.applications.maps.options import DRAWS, MapFiles
from airkrige.base.checking import checked, hints_of
from airkrige.base.errors import InputError
from airkrige.batch.periods import parse_period
from airkrige.data.coordinates.steps import parse_step
from airkrige.data.grids.times import parse_dates
from airkrige.data.options import ReadOptions
from airkrige.data.transforms import check_transform
from airkrige.evaluation.scoring.fairmode import parse_uncertainty
from airkrige.inference.sampling.limits import parse_budget
from airkrige.law.catalogue import get_rule
from airkrige.map_flags import MapFlags, pairs
from airkrige.models.catalogue import canonical_name
from airkrige.settings import FitSettings, ScoreSettings

# A job file has one set of keys, so a flag that means two things needs a second name.
_SECOND_NAMES: dict[tuple[type, str], str] = {
    (ReadOptions, "start"): "data_start",
    (ReadOptions, "end"): "data_end",
    (MapFlags, "daily"): "map_daily",
    (MapFlags, "draws"): "map_draws",
}


def keys_of(group: type) -> dict[str, Field[Any]]:
    """Return the fields of one of the commands' dataclasses, by their keys in a job file."""
    return {_SECOND_NAMES.get((group, each.name), each.name): each for each in fields(group)}


_GROUPS, _MAP_GROUPS = (FitSettings, ScoreSettings, ReadOptions), (MapFlags, MapFiles)
# The job settles the map's seed, and its reading options have the key `grid_options`.
_NOT_MAP_KEYS = ("seed", "reading", "layers", "period")
DEFAULTS: dict[str, Any] = {key: each.default for group in _GROUPS for key, each in keys_of(group).items()}
MAP_DEFAULTS: dict[str, Any] = {
    key: each.default for group in _MAP_GROUPS for key, each in keys_of(group).items() if key not in _NOT_MAP_KEYS
} | {"grid": None, "map_draws": DRAWS, "grid_options": {}}
# Where and how a data set is fitted can be said at any level of the file.
SHARED = (*DEFAULTS, "models", "periods")

_HINTS = {
    key: hint
    for group in (*_MAP_GROUPS, *_GROUPS)
    for key, each in keys_of(group).items()
    if (hint := hints_of(group)[each.name]) is not Any
}
_LISTS = {key for key, hint in _HINTS.items() if any(get_origin(each) is tuple for each in (hint, *get_args(hint)))}
# The command line takes these as text with commas, where TOML has lists and numbers.
_JOINED = ("holdout", "time", "fairmode", "crs", "transform", "budget", "mortality", "risk")
_PARSERS: dict[str, Callable[[str], Any]] = {
    "fairmode": parse_uncertainty,
    "step": parse_step,
    "transform": check_transform,
    "budget": parse_budget,
}


def setting(key: str, value: Any) -> Any:
    """Return a known key's value in the form that the settings take, or say what is wrong with it."""
    if key == "models":
        return _each(canonical_name, [name for text in _texts(key, value) for name in text.split(",")])
    if key == "periods":
        return _each(parse_period, checked(key, value, tuple[Any, ...]))
    if key in ("data", "files"):
        return _each(str, _texts(key, value))
    if key in ("date", "start", "end"):
        given = checked(key, value, tuple[str | int | date, ...])
        texts = (day.isoformat() if isinstance(day, date) else str(day) for day in given)
        days = [day for text in texts for day in text.split(",")]
        if len(parse_dates(days)) > 1 and key != "date":
            raise InputError("Give one date.")
        return days if key == "date" else days[0]
    if key in ("data_start", "data_end"):
        name = key.removeprefix("data_")
        return getattr(ReadOptions(**{name: value}), name)
    if key == "rename":
        return checked(key, value, Mapping[str, str]) if isinstance(value, Mapping) else pairs(key, _texts(key, value))
    if key == "set":
        return {name: str(held) for name, held in checked(key, value, Mapping[str, str | int | float]).items()}
    if key == "grid_options":
        if "stations" in checked(key, value, Mapping[str, Any]):
            raise InputError("A grid has no station file. Remove stations.")
        return ReadOptions.from_mapping(value).given()
    value = checked(key, _as_flag(key, value), _HINTS.get(key, str))
    if key in _PARSERS:
        _PARSERS[key](value)
    elif key == "rule" and not value.lower().endswith(".toml"):
        get_rule(value)
    elif key == "layers":
        ReadOptions(layers=value)
    return value


def _as_flag(key: str, value: Any) -> Any:
    """Return TOML's tables, lists and numbers as the texts that the command line takes."""
    if key in ("select", "where", "layers") and isinstance(value, Mapping):
        return [f"{name}={','.join(_texts(key, wanted))}" for name, wanted in value.items()]
    if key in _JOINED:
        return ",".join(_texts(key, value))
    return _texts(key, value) if key in _LISTS else value


def _texts(key: str, value: Any) -> tuple[str, ...]:
    return tuple(map(str, checked(key, value, tuple[str | int | float, ...])))


def _each(convert: Callable[[Any], Any], items: Any) -> tuple[Any, ...]:
    """Convert every item, so that a list with two mistakes reports both."""
    converted, mistakes = [], [] if items else ["The list is empty. Give at least one, or leave the key out."]
    for item in items:
        try:
            converted.append(convert(item))
        except InputError as error:
            mistakes.append(str(error))
    if mistakes:
        raise InputError(" ".join(mistakes))
    return tuple(converted)
