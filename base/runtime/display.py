"""Showing an object's facts in a terminal and in Jupyter."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from html import escape
from typing import NamedTuple

import pandas as pd

_FORMATS = {"r_hat": "{:.3f}".format, "ess_bulk": "{:.0f}".format}


class Facts(NamedTuple):
    """What an object shows of itself: a title, labelled `lines`, a table and a warning."""

    title: str
    lines: Mapping[str, str]
    table: pd.DataFrame | None = None
    alert: str = ""


class Displayed(ABC):
    """Shows its `Facts` as plain text, and as HTML with all text escaped."""

    @abstractmethod
    def _facts(self) -> Facts: ...

    def __repr__(self) -> str:
        title, facts, table, alert = self._facts()
        width = max(map(len, facts), default=0) + 2
        lines = [f"  {name:<{width}}" + fact.replace("\n", "\n  " + " " * width) for name, fact in facts.items()]
        rows = [] if table is None else ["", table.to_string(float_format=_number, formatters=_FORMATS)]
        return "\n".join([title, *([alert] if alert else []), *lines, *rows])

    def _repr_html_(self) -> str:
        title, facts, table, alert = self._facts()
        cell = 'style="text-align:left;vertical-align:top;white-space:pre-line"'
        rows = "".join(
            f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(fact)}</td></tr>" for name, fact in facts.items()
        )
        warning = html_alert(alert) if alert else ""
        body = "" if table is None else table.to_html(float_format=_number, formatters=_FORMATS, border=0)
        return f"<div><p><strong>{escape(title)}</strong></p>{warning}<table>{rows}</table>{body}</div>"


def html_alert(text: str) -> str:
    """Return a warning that cannot be missed."""
    return f'<p style="background:#b3261e;color:#fff;padding:.5em">{escape(text)}</p>'


def _number(value: float) -> str:
    return f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"
