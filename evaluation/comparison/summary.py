"""A verdict as text for a terminal, and as HTML for a notebook."""

import textwrap
from collections.abc import Sequence
from html import escape

import numpy as np
import pandas as pd

from airkrige.base.keywords import as_flags
from airkrige.base.runtime.display import html_alert
from airkrige.evaluation.comparison.criteria import (
    CRITERIA,
    DAILY_SCORES,
    PAIRED_SCORES,
    likelihood_in_words,
    number_format,
)
from airkrige.evaluation.comparison.scorecard import EPISODES
from airkrige.evaluation.comparison.verdict import Verdict

WIDTH = 100
_LONGEST_NAME = 24
_MAIN = ["stars", "behind_best", "p_best", *(f"all_{score}" for score in DAILY_SCORES)]
_MAIN += ["all_period_rmse", "all_period_coverage", "all_days_above_rmse"]
_FAIRMODE = ["mqi_share", "mqi_90", "mqi_year_90"]
_COSTS = ["parameters", "non_conjugate", "largest_matrix", "fit_seconds", "predict_seconds"]
_COSTS += ["min_ess", "power", "likelihood_error"]


def as_text(verdict: Verdict) -> str:
    """Return the advice, any alerts, the tables and the small print, within `WIDTH` columns."""
    tables = [f"{title}\n{_lay_out(table)}" for title, table in _tables(verdict).items()]
    small_print = "\n".join(map(_fill, _small_print(verdict)))
    return "\n\n".join([_fill(verdict.advice), *map(_fill, _alerts(verdict) + _skipped(verdict)), *tables, small_print])


def as_html(verdict: Verdict) -> str:
    """Return the same for a notebook."""
    parts = [*map(html_alert, _alerts(verdict)), f"<p><strong>{escape(verdict.advice)}</strong></p>"]
    for title, table in _tables(verdict).items():
        shown = table.rename(columns=lambda heading: heading.replace("\n", " ")).replace({r"\*": "★"}, regex=True)
        parts.append(f"<p>{escape(title)}</p>{shown.to_html(border=0)}")
    return f"<div>{''.join(parts)}<p>{'<br>'.join(map(escape, _skipped(verdict) + _small_print(verdict)))}</p></div>"


def one_model(verdict: Verdict) -> str:
    """Return the fit and the scores of a comparison's only model."""
    ((name, fit),) = verdict.fits.items()
    *tables, _costs = (f"{title}\n{_lay_out(table)}" for title, table in _tables(verdict, ranked=False).items())
    remarks = _alerts(verdict) + ([] if verdict.recommended_period else [verdict.internal.period_advice])
    notes = [line for line in _small_print(verdict) if not line.startswith(f"Model {name}: ")]
    return "\n\n".join([repr(fit), *tables, *map(_fill, filter(None, remarks)), "\n".join(map(_fill, notes))])


def _tables(verdict: Verdict, ranked: bool = True) -> dict[str, pd.DataFrame]:
    """Return each table by its title, as text."""
    criteria = verdict.criteria
    main = [column for column in _MAIN if ranked or not CRITERIA[column].relative]
    tables = {f"At {criteria['all_stations'].max()} stations:": _table(criteria, main)}
    if verdict.left_out_scores is not None:
        counts = (criteria[column].max() for column in ("stations", "left_out_stations"))
        title = "At the {} validation stations, and at the {} fitted stations left out:".format(*counts)
        tables[title] = _table(criteria, [*DAILY_SCORES, *(f"left_out_{score}" for score in DAILY_SCORES), *_FAIRMODE])
    elif not (found := _table(criteria, _FAIRMODE)).empty:
        tables["FAIRMODE's indicator:"] = found
    if not (found := _table(criteria, PAIRED_SCORES)).empty:
        count = criteria["paired_stations"].max()
        tables[f"At the {count} stations that measure the secondary, given their readings of it:"] = found
    if not (found := _table(criteria, EPISODES)).empty:
        tables[f"Readings above {verdict.limit:g}, and whether the forecast's mean was above it:"] = found
    return tables | {"Size, cost and checks:": _table(criteria, _COSTS)}


def _table(criteria: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """Return these columns as text under their headings, without any row or column that has no figure."""
    names = [name if converged else f"{name} (NOT CONVERGED)" for name, converged in criteria["converged"].items()]
    table = pd.DataFrame({_heading(column): _cells(criteria, column) for column in columns}, names)
    filled = table != ""
    return table.loc[filled.any(axis=1).to_numpy(), filled.any(axis=0)]


def _heading(column: str) -> str:
    stations = {"all": "daily", "paired": "daily", "left": "left out"}.get(column.partition("_")[0], "valid.")
    return CRITERIA[column].heading.format(stations)


def _cells(criteria: pd.DataFrame, column: str) -> list[str]:
    if column == "stars":
        return ["*" * count for count in criteria[column]]
    if column == "likelihood_error":
        return ["" if pd.isna(row[column]) else likelihood_in_words(row) for _, row in criteria.iterrows()]
    if column == "behind_best":
        return [_gap(*gap) for gap in criteria[[column, f"{column}_lower", f"{column}_upper"]].to_numpy()]
    form = number_format(criteria, column).replace(",", "")
    return ["" if pd.isna(value) else format(value, form) for value in criteria[column]]


def _gap(percent: float, lower: float, upper: float) -> str:
    form = "z.0f" if abs(percent) >= 10 else "z.1f"
    if percent == 0:
        return "0"
    return f"{percent:{form}}" + ("" if np.isnan(lower) else f" ({lower:{form}} to {upper:{form}})")


def _lay_out(table: pd.DataFrame) -> str:
    """Give each heading two lines. Columns that do not fit go in a further block below."""
    shown = table.rename(index=_shorten).set_axis(table.columns.str.split("\n", expand=True), axis=1)
    # With only pandas' one space between them, two headings would read as one phrase.
    widths = [max(map(len, lines)) + 1 for lines in shown.columns]
    return shown.to_string(col_space=widths, line_width=WIDTH, sparsify=False)


def _shorten(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 18]}...{name[-15:]}"


def _fill(text: str) -> str:
    return textwrap.fill(as_flags(text), WIDTH, break_on_hyphens=False)


def _alerts(verdict: Verdict) -> list[str]:
    alerts = [f"Model {name} FAILED: {why}" for name, why in verdict.failures.items()]
    return alerts + [f"Model {name} has NOT CONVERGED: {'; '.join(why)}." for name, why in verdict.problems.items()]


def _skipped(verdict: Verdict) -> list[str]:
    return [f"Model {name} was skipped. {why}" for name, why in verdict.skipped.items()]


def _small_print(verdict: Verdict) -> list[str]:
    units = verdict.network.attrs["units"]
    scale = f" Daily RMSE and CRPS are on the {verdict.transform} scale."
    if verdict.scale == "concentration":
        scale = f" RMSE and CRPS are in {units}." if units else ""
    return [f"{verdict.method}{scale} 'Covers' is the share inside the 95% interval.", *verdict.notes]
