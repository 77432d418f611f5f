"""Showing an object's facts in a terminal and in Jupyter."""

from collections.abc import Mapping
from html import escape

import pandas as pd


def as_text(title: str, facts: Mapping[str, str], table: pd.DataFrame | None = None, alert: str = "") -> str:
    """Return a title, an alert, aligned facts and a table as plain text."""
    width = max(map(len, facts), default=0) + 2
    lines = [f"  {name:<{width}}" + fact.replace("\n", "\n  " + " " * width) for name, fact in facts.items()]
    rows = [] if table is None else ["", table.to_string(float_format=_number)]
    return "\n".join([title, *([alert] if alert else []), *lines, *rows])


def as_html(title: str, facts: Mapping[str, str], table: pd.DataFrame | None = None, alert: str = "") -> str:
    """Return the same as HTML, with all text escaped."""
    cell = 'style="text-align:left;vertical-align:top;white-space:pre-line"'
    rows = "".join(
        f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(fact)}</td></tr>" for name, fact in facts.items()
    )
    warning = f'<p style="background:#b3261e;color:#fff;padding:.5em">{escape(alert)}</p>' if alert else ""
    body = "" if table is None else table.to_html(float_format=_number, border=0)
    return f"<div><p><strong>{escape(title)}</strong></p>{warning}<table>{rows}</table>{body}</div>"


def _number(value: float) -> str:
    return f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"
