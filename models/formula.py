"""Parsing a trend formula, and refusing one that is more than arithmetic.

A formula is stored in a saved fit and evaluated when the fit is opened, so it must never be able to run code.
"""

import ast
import difflib
import re
from collections.abc import Collection

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from airkrige.data.errors import InputError

FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos", "abs", "minimum", "maximum")}
_CALLABLE = {*FUNCTIONS, "log", "log10", "exp", "C", "I", "poly", "bs", "cr", "cc"}
_ARITHMETIC = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
    *(ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load),
)


def parse(text: str, available: Collection[str]) -> tuple[SimpleFormula, list[str]]:
    """Return the right-hand side of a formula, and the variables that it uses."""
    try:
        formula = Formula(re.sub(r"^\s*(value\s*)?~", "", text))
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"The trend {text!r} cannot be read: {str(error).splitlines()[0]}") from None
    if not isinstance(formula, SimpleFormula):
        raise InputError(f"The trend {text!r} has several parts. Give the right-hand side alone, as in 'A + WS'.")
    used: list[str] = []
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value == "lookup":
            used.append(factor.expr)
        elif factor.eval_method.value == "python":
            used += _variables(factor.expr, text)
    for name in used:
        if name not in available:
            hint = "".join(f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, available, 1))
            raise InputError(
                f"The trend {text!r} uses {name!r}, which is not among {', '.join(available)}.{hint}"
                " Name every covariate when reading the data, and put a name with spaces in `backticks`."
            )
    return formula, list(dict.fromkeys(used))


def _variables(expression: str, text: str) -> list[str]:
    nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", " 0 ", expression).strip(), mode="eval")))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    safe = (
        all(isinstance(node, (*_ARITHMETIC, ast.Name, ast.Call)) for node in nodes)
        and all(isinstance(function, ast.Name) and function.id in _CALLABLE for function in called)
        # A backtick inside a string would make the evaluated text differ from the checked one.
        and not ("`" in expression and re.search("['\"#]", expression))
    )
    if not safe:
        raise InputError(
            f"The trend {text!r} holds {expression!r}. A trend may use arithmetic and {', '.join(sorted(_CALLABLE))};"
            " compute anything else as a covariate."
        )
    names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    return names + re.findall(r"`([^`]*)`", expression)
