"""The report's tables as plain text, before any markup: scores and costs, each fit's estimates, and suspects."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from airkrige.base.runtime.progress import as_duration
from airkrige.data.coordinates.steps import format_time
from airkrige.evaluation.comparison.criteria import (
    CRITERIA,
    DAILY_SCORES,
    PAIRED_SCORES,
    likelihood_in_words,
    named_model,
    number_format,
)
from airkrige.evaluation.comparison.scorecard import EPISODES
from airkrige.evaluation.comparison.verdict import Verdict
from airkrige.evaluation.report.frame import MISSING, Cell, Row, Table, number
from airkrige.evaluation.scoring.coverage import clearly_fails
from airkrige.inference.effects import change_in_words
from airkrige.inference.fit import Fit

_UNDER_HEADING = {"behind_best": "%", "nmbf": "NMBF", "mqi_90": "90th percentile", "mqi_year_90": "90th percentile"}
_PAPER_TERMS = {"omega": "the field", "eta": "the regional level"}
_MOST_SUSPECTS = 20


def significant(value: float, figures: int = 3) -> str:
    """Format a number to so many figures, with no exponent unless it is tiny."""
    if not np.isfinite(value) or abs(value) < 1e-5:
        return number(value, f".{figures}g")
    decimals = figures - 1 - np.floor(np.log10(abs(value)))
    return number(value, f",.{int(np.clip(decimals, 0, 12))}f")


def criteria(verdict: Verdict) -> Table:
    """Return the stars and the scores at all stations, with a row for each failed or skipped model too."""
    return _table(verdict, ["stars", "behind_best", *(f"all_{score}" for score in DAILY_SCORES)], verdict.recommended)


def by_station_set(verdict: Verdict) -> Table:
    """Return the scores at the validation stations beside those at the fitted stations left out."""
    sets = {"": "validation", "left_out_": "left out"}
    columns = {prefix + score: label for prefix, label in sets.items() for score in DAILY_SCORES}
    headings = [Cell(CRITERIA[column].title, label) for column, label in columns.items()]
    return _table(verdict, list(columns))._replace(headings=["Model", *headings])


def paired(verdict: Verdict) -> Table | None:
    """Return the scores at the stations that measure a secondary pollutant, or None if there are none."""
    return _table(verdict, PAIRED_SCORES) if verdict.criteria["paired_crps"].notna().any() else None


def periods(verdict: Verdict) -> Table | None:
    """Return the scores of stations' figures over the period, or None for forecasts."""
    if verdict.criteria["all_period_coverage"].isna().all():
        return None
    columns = ["all_period_rmse", "all_period_crps", "all_period_coverage", "all_days_above_rmse"]
    return _table(verdict, columns, verdict.recommended_period)


def episodes(verdict: Verdict) -> Table:
    """Return the episodes that each forecast caught, and its false alarms."""
    return _table(verdict, EPISODES)


def costs(verdict: Verdict) -> Table:
    """Return each model's size and times."""
    columns = ["fit_seconds", "predict_seconds", "parameters", "non_conjugate", "largest_matrix", "power"]
    table = _table(verdict, columns)
    return table._replace(rows=[row for row in table.rows if row.detail != "baseline"])


def fairmode(verdict: Verdict) -> Table | None:
    """Return how many stations meet FAIRMODE's objective in each of its forms that applies, or None if none does."""
    columns = [column for column in ("mqi_share", "mqi_90", "mqi_year_90") if verdict.criteria[column].notna().any()]
    return _table(verdict, columns) if columns else None


def convergence(verdict: Verdict) -> Table:
    """Return each model's worst checks over all its fits, or why it has none."""
    columns = ["converged", "min_ess", "max_r_hat", "likelihood_error"]
    rows = [
        Row(str(name), [*(_cell(verdict, row, column) for column in columns), verdict.fits[str(name)].sampler])
        for name, row in verdict.criteria.query("kind == 'model'").iterrows()
    ]
    failed = [Row(name, [], note=why) for name, why in verdict.failures.items()]
    return Table(["Model", *(_heading(verdict, column) for column in columns), "Sampler"], rows + failed)


def _table(verdict: Verdict, columns: Sequence[str], advised: str | None = None) -> Table:
    """Return these columns of the criteria."""
    rows = _rows(verdict, verdict.criteria, lambda row: [_cell(verdict, row, column) for column in columns])
    return Table(["Model", *(_heading(verdict, column) for column in columns)], rows, advised)


def _heading(verdict: Verdict, column: str) -> Cell:
    title, units = CRITERIA[column].title, CRITERIA[column].units
    if units is None:
        return Cell(title, _UNDER_HEADING.get(column, ""))
    transformed = units == "daily" and verdict.scale == "transformed" and verdict.transform != "none"
    return Cell(title, f"{verdict.transform} scale" if transformed else verdict.network.attrs["units"])


def _cell(verdict: Verdict, row: pd.Series, column: str) -> Cell | str:
    value, form = row[column], number_format(verdict.criteria, column)
    if pd.isna(value):
        return MISSING
    match column:
        case "stars":
            return Cell("★" * value + "☆" * (3 - value), style="stars")
        case "behind_best":
            interval = _interval(row["behind_best_lower"], row["behind_best_upper"], form)
            return Cell(number(value, form), interval) if value else "0"
        case "all_period_coverage":
            held = f"{round(value * row['all_stations'])} of {row['all_stations']}"
            return Cell(held, "fails", "marked") if clearly_fails(value, row["all_stations"]) else held
        case "mqi_share":
            indicator = verdict.scores.loc[row.name, "mqi"].dropna()
            return f"{(indicator <= 1).sum()} of {len(indicator)}"
        case "mqi_90" | "mqi_year_90":
            return Cell(number(value, form), "met") if value <= 1 else Cell(number(value, form), "not met", "strong")
        case "fit_seconds" | "predict_seconds":
            return as_duration(value) if value >= 1 else "< 1 s"
        case "converged":
            return "Yes" if value else Cell("No", style="strong")
        case "likelihood_error":
            return likelihood_in_words(row)
    return number(value, form)


def differences(verdict: Verdict) -> Table | None:
    """Return each other row's scores less those of the featured model, or None if there is no other row."""
    others, scores = verdict.criteria.drop(verdict.internal.featured), ("crps", "rmse")
    if others.empty:
        return None
    form, pairs = "+" + number_format(verdict.criteria, "crps"), verdict.differences.to_dict("index")

    def cells(row: pd.Series) -> list[Cell | str]:
        gaps = [pairs[score, row.name, verdict.internal.featured] for score in scores]
        finding = Cell("Cannot tell")
        if gaps[0]["all_distinct"]:
            finding = Cell("Worse" if gaps[0]["all_difference"] > 0 else "Better", style="strong")
        sizes = (
            Cell(number(gap["all_difference"], form), _interval(gap["all_lower"], gap["all_upper"], form))
            for gap in gaps
        )
        return [finding, *sizes]

    return Table(["Model", "Verdict", *(_heading(verdict, score) for score in scores)], _rows(verdict, others, cells))


def station_errors(verdict: Verdict) -> Table:
    """Return every row's typical error at each station, with the lowest marked."""
    names = list(verdict.criteria.index)
    errors = pd.DataFrame({name: verdict.scores.loc[name, "rmse"] for name in names})
    form = number_format(verdict.criteria, "rmse")
    rows = [
        Row(str(station), [Cell(number(error, form), style="strong" if error == row.min() else "") for error in row])
        for station, row in errors.iterrows()
    ]
    return Table(["Station", *(_model_heading(name, name in verdict.problems) for name in names)], rows)


def _model_heading(model: str, unconverged: bool) -> Cell:
    # Long names may break in the middle of a word, so that every column fits on paper.
    wrap = "wrap" if len(model) > 6 else ""
    return Cell(model, "NOT CONVERGED", f"{wrap} marked".strip()) if unconverged else Cell(model, style=wrap)


def station_scores(verdict: Verdict) -> Table:
    """Return the featured model's scores at each station."""
    columns = ["n", *DAILY_SCORES, "correlation", "nmbf", "wnnr", "nnr"]
    headings = [_heading(verdict, column) for column in columns]
    forms = {column: number_format(verdict.criteria, column) for column in columns}
    if verdict.criteria["mqi_90"].notna().any():
        headings.append(Cell("MQI"))
        forms["mqi"] = CRITERIA["mqi_90"].form
    rows = [
        Row(str(station), [number(row[column], form) for column, form in forms.items()])
        for station, row in verdict.scores.loc[verdict.internal.featured].iterrows()
    ]
    return Table(["Station", *headings], rows)


def _interval(lower: float, upper: float, form: str) -> str:
    return MISSING if pd.isna(lower) else f"{number(lower, form)} to {number(upper, form)}"


def _rows(verdict: Verdict, table: pd.DataFrame, cells: Callable[[pd.Series], list[Cell | str]]) -> list[Row]:
    """Return the models' rows, those that failed or were skipped, and then the stack and the baselines."""
    rows = {
        name: Row(str(name), cells(row), "baseline" if row["kind"] == "baseline" else "")
        for name, row in table.iterrows()
    }
    models = [rows.pop(name) for name in table.index[table["kind"] == "model"]]
    absent = dict.fromkeys(verdict.failures, "No result") | dict.fromkeys(verdict.skipped, "Skipped")
    return [*models, *(Row(name, [], note=note) for name, note in absent.items()), *rows.values()]


def meaning(fit: Fit) -> str:
    """Return what a model assumes: in words if it is a named one under any name, or else as its formula."""
    named = named_model(fit)
    text = named.meaning if named else f"a covariance of the author's own: {fit.internal.record.covariance}"
    return (
        f"{text}; with {name} as a covariate, estimated where it is not measured"
        if (name := fit.internal.record.secondary)
        else text
    )


def ranges(fit: Fit) -> Table:
    """Return each term's size, and its reach in km and days."""
    found = fit.ranges().to_dict("index")
    glosses = _PAPER_TERMS if named_model(fit) else {}
    rows = [
        Row(term, [_extent(found.get((term, key))) for key in ("sd", "range_km", "range_days")], glosses.get(term, ""))
        for term in dict.fromkeys(term for term, _ in found)
    ]
    scale = fit.network.attrs["units"] if fit.transform == "none" else f"{fit.transform} scale"
    return Table(["Part", Cell("Size", scale), Cell("Reaches", "km"), Cell("Lasts", "days")], rows)


def _extent(figures: dict[str, float] | None) -> Cell:
    if figures is None:
        return Cell(MISSING)
    median, lower, upper = (
        "no limit" if np.isinf(value) else significant(value, 2 + (value >= 100))
        for value in (figures[key] for key in ("median", "lower", "upper"))
    )
    return Cell(median, "" if lower == upper else f"{lower} to {upper}")


def effects(fit: Fit) -> Table:
    """Return each covariate's effect for a stated change, in percent and in the readings' unit."""
    rows = []
    for name, row in fit.effects().iterrows():
        percent = Cell(number(row["percent"], "+.1f"), _interval(row["percent_lower"], row["percent_upper"], "+.1f"))
        size, lower, upper = (significant(row[f"difference{end}"]) for end in ("", "_lower", "_upper"))
        rows.append(Row(str(name), [percent, Cell(size, f"{lower} to {upper}")], change_in_words(row)))
    return Table(["Covariate", Cell("Effect", "%"), Cell("Effect", fit.network.attrs["units"])], rows)


def parameters(fit: Fit) -> Table:
    """Return each parameter's estimate and checks."""
    rows = [
        Row(
            str(name),
            [
                significant(row["mean"]),
                f"{significant(row['lower'])} to {significant(row['upper'])}",
                number(row["ess_bulk"], ",.0f"),
                number(row["r_hat"], ".3f"),
            ],
        )
        for name, row in fit.summary().iterrows()
    ]
    return Table(["Parameter", "Mean", "95% interval", "Effective draws", "R-hat"], rows)


def most_extreme(suspects: pd.DataFrame) -> Table:
    """Return each station's most extreme suspect for each reason, with their count."""
    ranked = suspects.iloc[np.argsort(-suspects["z"].abs().to_numpy(), kind="stable")]
    groups = list(ranked.groupby(["station", "reason"], sort=False))[:_MOST_SUSPECTS]
    rows = []
    for _, group in groups:
        worst = group.iloc[0]
        when = MISSING if pd.isna(worst["time"]) else format_time(worst["time"])
        figures = significant(worst["observed"]), significant(worst["expected"]), number(worst["z"], "+.1f")
        rows.append(
            Row(str(worst["station"]), [Cell(worst["reason"], style="note"), f"{len(group):,}", when, *figures])
        )
    return Table(["Station", Cell("Reason", style="note"), "Count", "Most extreme", "Observed", "Expected", "z"], rows)
