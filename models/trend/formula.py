"""Parsing a trend formula, and refusing one that is more than arithmetic.

A formula is stored in a saved fit and evaluated when the fit is opened, so it must never be able to run code.
"""

import ast
import difflib
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from airkrige.base.errors import InputError

FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos", "abs", "minimum", "maximum")}
_CALLABLE = {*FUNCTIONS, "log", "log10", "exp", "C", "I", "poly", "bs", "cr", "cc"}
_ARITHMETIC = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load),
)
_ALIAS = re.compile(r"_quoted\d+_")


class Parsed(NamedTuple):
    """The right-hand side of a formula, the `variables` that it uses, and those that `C(name)` makes categories.

    In `formula`, each name that was in backticks is replaced by one of the `aliases`, which Python can always read.
    """

    formula: SimpleFormula
    variables: list[str]
    categories: list[str]
    aliases: dict[str, str]


def restore_names(text: str, aliases: dict[str, str]) -> str:
    """Return `text` with each alias replaced by the name that it stands for."""
    return _ALIAS.sub(lambda found: aliases.get(found[0], found[0]), text)


def parse(text: str, available: Collection[str]) -> Parsed:
    """Read a formula, and check that it is arithmetic on the `available` variables."""
    if not isinstance(text, str):
        raise InputError(f"The trend is {text!r}. Give a formula as text, such as 'A + WS'.")
    quoted = {name: f"_quoted{i}_" for i, name in enumerate(re.findall(r"`([^`]*)`", text))}
    aliases = {alias: name for name, alias in quoted.items()}
    plain = re.sub(r"`([^`]*)`", lambda found: quoted[found[1]], text)
    if "`" in plain:
        raise InputError(f"The trend {text!r} cannot be read: a backtick is not closed.")
    try:
        formula = Formula(re.sub(r"^\s*(value\s*)?~", "", plain))
    except (FormulaicError, SyntaxError) as error:
        reason = restore_names(str(error).splitlines()[0], aliases)
        raise InputError(f"The trend {text!r} cannot be read: {reason}") from None
    if not isinstance(formula, SimpleFormula):
        raise InputError(f"The trend {text!r} has several parts. Give the right-hand side alone, as in 'A + WS'.")
    used: list[str] = []
    categories: list[str] = []
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            used.append(factor.expr)
        elif factor.eval_method.value == "python":
            used += _variables(factor.expr, text, aliases)
            categories += re.findall(r"^C\(\s*(\w+)\s*[,)]", factor.expr)
    used, categories = ([aliases.get(name, name) for name in names] for names in (used, categories))
    for name in used:
        if name not in available:
            hint = "".join(f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, available, 1))
            raise InputError(
                f"The trend {text!r} uses {name!r}, which is not among {', '.join(available)}.{hint}"
                " Name every covariate when reading the data, and put a name with spaces in `backticks`."
            )
    return Parsed(formula, list(dict.fromkeys(used)), categories, aliases)


def _variables(expression: str, text: str, aliases: dict[str, str]) -> list[str]:
    nodes = list(ast.walk(ast.parse(expression.strip(), mode="eval")))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    arithmetic = all(isinstance(node, (*_ARITHMETIC, ast.Name, ast.Call)) for node in nodes)
    known = all(isinstance(function, ast.Name) and function.id in _CALLABLE for function in called)
    # An escape in a string can turn into a backtick, which would make the evaluated text differ from the checked one.
    if not (arithmetic and known) or "`" in expression:
        raise InputError(
            f"The trend {text!r} holds {restore_names(expression, aliases)!r}. A trend may use arithmetic and "
            f"{', '.join(sorted(_CALLABLE))}; compute anything else as a covariate."
        )
    return [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
