"""The keys of a job file and the values that each takes. Settings come from the commands' own dataclasses."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import Field, fields
from datetime import date
from types import NoneType, UnionType
from typing import Any, Literal, get_args, get_origin, get_type_hints

from airkrige.applications.maps.figures import make_plan
from airkrige.applications.maps.options import DRAWS, FigureOptions, MapFiles
from airkrige.base.errors import InputError
from airkrige.batch.periods import parse_period
from airkrige.data.coordinates.steps import parse_step
from airkrige.data.grids.times import parse_dates
from airkrige.data.options import ReadOptions
from airkrige.data.transforms import check_transform
from airkrige.evaluation.scoring.fairmode import parse_uncertainty
from airkrige.inference.model import check_sampling
from airkrige.inference.sampling.limits import parse_budget
from airkrige.law.rules import get_rule
from airkrige.map_flags import MapFlags
from airkrige.models.catalogue import canonical_name
from airkrige.settings import FitSettings, ScoreSettings

_GROUPS = (FitSettings, ScoreSettings, ReadOptions)
# A job file has one set of keys, so a flag that means two things needs a second name.
_SECOND_NAMES: dict[tuple[type, str], str] = {
    (ReadOptions, "daily"): "daily_statistic",
    (ReadOptions, "start"): "data_start",
    (ReadOptions, "end"): "data_end",
}


def keys_of(group: type) -> dict[str, Field[Any]]:
    """Return the fields of one of the commands' dataclasses, by their keys in a job file."""
    return {_SECOND_NAMES.get((group, each.name), each.name): each for each in fields(group)}


def _hints(group: type) -> dict[str, Any]:
    hints = get_type_hints(group)
    return {key: hints[each.name] for key, each in keys_of(group).items()}


_HINTS = {key: hint for group in _GROUPS for key, hint in _hints(group).items()}
DEFAULTS: dict[str, Any] = {key: each.default for group in _GROUPS for key, each in keys_of(group).items()}
# Where and how a data set is fitted can be said at any level of the file.
SHARED = (*_HINTS, "models", "periods")

# The job settles the map's seed. Its draws and reading options have keys of their own, since the fit uses those names.
_NOT_MAP_KEYS = ("seed", "draws", "reading", "layers", "period")
MAP_DEFAULTS: dict[str, Any] = {"grid": None, "map_draws": DRAWS, "grid_options": {}}
_HINTS |= {"map_draws": int}
for _group in (MapFlags, MapFiles):
    MAP_DEFAULTS |= {key: each.default for key, each in keys_of(_group).items() if key not in _NOT_MAP_KEYS}
    _HINTS |= {key: hint for key, hint in _hints(_group).items() if key not in _NOT_MAP_KEYS and hint is not Any}

# The command line takes these as text with commas, where TOML has lists and numbers.
_JOINED = ("holdout", "time", "fairmode", "crs", "transform", "budget")
_LEAST = {"folds": 2, "forecast": 1, "lead": 1, "zone_cells": 1}
_PARSERS: dict[str, Callable[[str], Any]] = {
    "fairmode": parse_uncertainty,
    "step": parse_step,
    "transform": check_transform,
    "budget": parse_budget,
}
_PAIRED = ("x", "y", "lon", "lat")
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


def proper_key(key: str, value: Any, for_maps: bool) -> str:
    """Return the key that a spelling stands for.

    `daily` is the reading's statistic, or the map's true or false. `start` and `end` bound the data, unless their table
    applies to maps, where they are the days to map.
    """
    if key in ("start", "end") and not for_maps:
        return f"data_{key}"
    if key == "daily" and not isinstance(value, bool):
        return "daily_statistic"
    return "models" if key == "model" else key


def checked(key: str, value: Any) -> Any:
    """Return a known key's value in the form that the settings take, or say what is wrong with it."""
    if key == "models":
        names = [name for text in _texts(value) for name in text.split(",")]
        return _each(canonical_name, names)
    if key == "periods":
        return _each(parse_period, _items(value))
    if key in ("data", "files"):
        return _each(str, _texts(value))
    if key in ("date", "start", "end"):
        days = [day.isoformat() if isinstance(day, date) else day for day in _items(value)]
        days = [day for text in _texts(days) for day in text.split(",")]
        if len(parse_dates(days)) > 1 and key != "date":
            raise InputError("Give one date.")
        return days if key == "date" else days[0]
    if key in ("data_start", "data_end"):
        name = key.removeprefix("data_")
        return getattr(ReadOptions(**{name: value}), name)
    if key in ("rename", "grid_options"):
        return _renaming(value) if key == "rename" else _grid_options(value)
    if key == "set":
        return _held(value)
    if key in ("select", "where") and isinstance(value, Mapping):
        value = [f"{column}={','.join(_texts(wanted))}" for column, wanted in value.items()]
    if key == "layers" and isinstance(value, Mapping):
        value = [f"{name}={file}" for name, files in value.items() for file in _texts(files)]
    value = ",".join(_texts(value)) if key in _JOINED else _typed(value, _HINTS.get(key, str))
    _check_range(key, value)
    return value


def _renaming(value: Any) -> dict[str, str]:
    pairs: list[Any] = (
        list(value.items()) if isinstance(value, Mapping) else [text.split("=", 1) for text in _texts(value)]
    )
    if any(len(pair) != 2 or not isinstance(pair[1], str) for pair in pairs):
        raise InputError("Give the fit's name and then the grid's, as in {altitude = \"elevation\"}.")
    return {pair[0]: pair[1] for pair in pairs}


def _held(value: Any) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise InputError('Give a table of covariates and their values, as in {kind = "traffic"}.')
    return dict(zip(value, _texts(list(value.values())), strict=True))


def _grid_options(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping) or "stations" in value:
        raise InputError('Give a table of reading options that name no file, as in {crs = "EPSG:32632"}.')
    return ReadOptions.from_mapping(value).given()


def _typed(value: Any, hint: Any) -> Any:
    if isinstance(hint, UnionType):
        hint = next(member for member in get_args(hint) if member is not NoneType)
    if get_origin(hint) is tuple:
        return _texts(value)
    if get_origin(hint) is Literal:
        if value not in get_args(hint):
            raise InputError(f"{value!r} is not a choice. Give {' or '.join(map(repr, get_args(hint)))}.")
        return value
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if hint is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if hint is float or type(value) is not hint:
        raise InputError(f"Give {_WORDS[hint]}, not {value!r}.")
    return value


def _check_range(key: str, value: Any) -> None:
    if key in _LEAST and value < _LEAST[key]:
        raise InputError(f"Give {_LEAST[key]} or more, not {value}.")
    if key in ("seed", "draws", "min_ess"):
        check_sampling(**{name: DEFAULTS[name] for name in ("sampler", "seed", "draws", "min_ess")} | {key: value})
    elif key in _PARSERS:
        _PARSERS[key](value)
    elif key in ("limit", "percentile", "map_draws"):
        # Whether a limit of 0 or less is valid depends on the fit's transform, which is not known yet.
        make_plan(FigureOptions(**{key.removeprefix("map_"): value}), "none")
    elif key == "resolution" and value <= 0:
        raise InputError(f"Give the cells' side in km, above 0, not {value:g}.")
    elif key == "rule" and not value.lower().endswith(".toml"):
        get_rule(value)
    elif key in (reading := keys_of(ReadOptions)) and key not in _PAIRED:
        ReadOptions(**{reading[key].name: value})


def _items(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _texts(value: Any) -> tuple[str, ...]:
    for item in _items(value):
        if isinstance(item, bool) or not isinstance(item, str | int | float | os.PathLike):
            raise InputError(f"Give text in quotes, or a list of texts, not {item!r}.")
    return tuple(map(str, _items(value)))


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
