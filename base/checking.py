"""Checking options against their type annotations, with pydantic.

State a range with `annotated_types`, as in `Annotated[int, Ge(2)]`. pydantic itself is imported only when a value is
checked, so that `airkrige --help` is quick.
"""

import os
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import fields
from functools import cache
from typing import Any, get_type_hints

from airkrige.base.errors import InputError

# What an option must be, for each of pydantic's kinds of error. Other kinds keep pydantic's words.
_WANTED = {
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "string_type": "text in quotes",
    "dict_type": "a table of names and values",
    "greater_than": "above {gt:g}",
    "greater_than_equal": "{ge:.10g} or more",
    "less_than": "below {lt:.10g}",
    "less_than_equal": "{le:.10g} or less",
}


def checked(name: str, value: Any, hint: Any) -> Any:
    """Return the value of the option `name` as the type `hint`, or raise an `InputError` that says what to give.

    Text is never taken for a number, nor a number for true or false, and a number must be finite. A NumPy scalar or a
    path counts as its plain value. A tuple may be given as any collection, or as its only item.

    >>> checked("keep", "S1", tuple[str, ...])
    ('S1',)
    """
    if hint is Any:
        return value
    from pydantic import ValidationError

    try:
        return _adapter(hint).validate_python((_plain(value),), strict=True)[0]
    except ValidationError as error:
        faults = error.errors()
    if faults[0]["type"] == "tuple_type" and not isinstance(value, tuple):
        many = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
        return checked(name, tuple(value) if many else (value,), hint)
    given = faults[0]["input"]
    wanted = dict.fromkeys(_wanted(fault) for fault in faults if fault["input"] is given)
    raise InputError(f"`{name}` must be {' or '.join(wanted)}, not {reprlib.repr(given)}.")


def check_fields(options: Any) -> None:
    """Replace each field of a dataclass by its `checked` value. Call this from `__post_init__`."""
    kind: type = type(options)
    for field in fields(options):
        if (value := getattr(options, field.name)) is not field.default:
            object.__setattr__(options, field.name, checked(field.name, value, hints_of(kind)[field.name]))


@cache
def hints_of(kind: type) -> dict[str, Any]:
    """Return the types of a dataclass's fields, with their ranges."""
    return get_type_hints(kind, include_extras=True)


@cache
def _adapter(hint: Any) -> Any:
    from pydantic import ConfigDict, TypeAdapter

    # pydantic refuses a configuration for a bare dataclass, so the value travels in a tuple.
    return TypeAdapter(tuple[hint], config=ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False))


def _plain(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_plain, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _wanted(fault: Mapping[str, Any]) -> str:
    if fault["type"] in _WANTED:
        return _WANTED[fault["type"]].format(**fault.get("ctx", {}))
    return fault["msg"].removeprefix("Input should be ")
