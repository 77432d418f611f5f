"""The keys of a job file and the values that each takes. Settings come from the commands' own dataclasses."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import fields
from types import NoneType, UnionType
from typing import Any, Literal, get_args, get_origin, get_type_hints

from airkrige.batch.periods import parse_period
from airkrige.data.errors import InputError
from airkrige.data.options import ReadOptions
from airkrige.data.steps import parse_step
from airkrige.evaluation.fairmode import parse_uncertainty
from airkrige.inference.model import check_sampling
from airkrige.models.catalogue import canonical_name
from airkrige.settings import FitSettings, ScoreSettings

_GROUPS = (FitSettings, ScoreSettings, ReadOptions)
_HINTS = {name: hint for group in _GROUPS for name, hint in get_type_hints(group).items()}
DEFAULTS = {field.name: field.default for group in _GROUPS for field in fields(group)}
# Where and how a data set is fitted can be said at any level of the file.
SHARED = (*_HINTS, "models", "periods")

# The command line takes these as text with commas, where TOML has lists and numbers.
_JOINED = ("holdout", "time", "fairmode", "crs")
_LEAST = {"folds": 2, "forecast": 1, "lead": 1}
_PAIRED = ("x", "y", "lon", "lat")
_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


def checked(key: str, value: Any) -> Any:
    """Return a known key's value in the form that the settings take, or say what is wrong with it."""
    if key == "models":
        names = [name for text in _texts(value) for name in text.split(",")]
        return _each(canonical_name, names)
    if key == "periods":
        return _each(parse_period, _items(value))
    if key in ("data", "files"):
        return _each(str, _texts(value))
    if key == "select" and isinstance(value, Mapping):
        value = [f"{column}={','.join(_texts(wanted))}" for column, wanted in value.items()]
    value = ",".join(_texts(value)) if key in _JOINED else _typed(value, _HINTS.get(key, str))
    _check_range(key, value)
    return value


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
    elif key == "fairmode":
        parse_uncertainty(value)
    elif key == "step":
        parse_step(value)
    elif key in ReadOptions.__dataclass_fields__ and key not in _PAIRED:
        ReadOptions(**{key: value})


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
