"""How options are named to users: in messages, and in `help`.

A message names an option by its Python keyword in backticks, as in `min_coverage` or `crs='EPSG:32632'`. While a
command runs, `as_flags` rewrites those as the command's flags. Nothing heavy is imported here.
"""

import ast
import inspect
import re
import shlex
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar, get_type_hints

Function = TypeVar("Function", bound=Callable[..., Any])

_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
# Users' text is quoted, and is matched only so that it is passed over. An apostrophe follows a letter.
_MENTION = re.compile(rf"""(?<!\w)(?:{_QUOTED})(?!\w)|`(?P<keyword>\w+)(?:=(?P<value>(?:{_QUOTED}|[^`'"\n])+))?`""")
_flags: dict[str, tuple[str, str]] = {}


@contextmanager
def naming_flags(flags: Mapping[str, tuple[str, str]]) -> Iterator[None]:
    """Make `as_flags` use a command's flags. Each keyword maps to its flag, and to the flag that turns it off."""
    _flags.update(flags)
    try:
        yield
    finally:
        _flags.clear()


def as_flags(text: str) -> str:
    """Rewrite the keywords in a message as the running command's flags. Without a command, nothing changes.

    >>> with naming_flags({"missing": ("--missing", ""), "dayfirst": ("--dayfirst", "--no-dayfirst")}):
    ...     print(as_flags("Give `missing=['n/a', '?']` or `dayfirst=False` for '`missing`'."))
    Give --missing n/a --missing '?' or --no-dayfirst for '`missing`'.
    """
    return _MENTION.sub(_as_flag, text) if "`" in text else text


def _as_flag(mention: re.Match[str]) -> str:
    if mention["keyword"] not in _flags:
        return mention[0]
    flag, negative = _flags[mention["keyword"]]
    if mention["value"] in (None, "True"):
        return flag
    if mention["value"] == "False":
        return negative or mention[0]
    try:
        value = ast.literal_eval(mention["value"])
    except (ValueError, SyntaxError):
        return f"{flag} {mention['value']}"
    if isinstance(value, dict):
        value = [f"{key}={item}" for key, item in value.items()]
    items = value if isinstance(value, list | tuple) else [value]
    return " ".join(f"{flag} {shlex.quote(str(item))}" for item in items)


def takes_options(*classes: type, without: Collection[str] = ()) -> Callable[[Function], Function]:
    """Return a decorator that shows a function's `**options` to `help` as the fields of these dataclasses.

    Each field joins the signature, and its description joins the docstring's parameters. A field is left out if it is
    in `without`, or if the function or an earlier class has that name.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        shown = {name: each for name, each in signature.parameters.items() if each.kind is not each.VAR_KEYWORD}
        added = ""
        for options in classes:
            types = get_type_hints(options)
            described = dict(re.findall(r"(?m)^(\w+)\n((?: {4}.*\n)+)", f"{inspect.getdoc(options)}\n"))
            for name, field in inspect.signature(options).parameters.items():
                if name not in shown and name not in without:
                    shown[name] = field.replace(kind=field.KEYWORD_ONLY, annotation=types[name])
                    added += f"{name}\n{described[name]}" if name in described else ""
        function.__signature__ = signature.replace(parameters=list(shown.values()))  # type: ignore[attr-defined]
        section = r"(?m)^Parameters\n-+\n(?:.+\n)+"
        function.__doc__ = re.sub(section, lambda own: own[0] + added, f"{inspect.getdoc(function) or ''}\n", count=1)
        return function

    return decorate
