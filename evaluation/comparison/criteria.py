"""The criteria table: the one list of its columns, which the CSV files, the terminal and the report read; its rows."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from airkrige.evaluation.comparison.running import ModelRun
from airkrige.evaluation.comparison.scorecard import Scorecard
from airkrige.evaluation.scoring.periods import PERIOD_SCORES, pooled_periods
from airkrige.evaluation.scoring.scores import pooled
from airkrige.evaluation.validation.stacking import STACK
from airkrige.inference.fit import Fit
from airkrige.inference.stack import Stack
from airkrige.models.catalogue import Named, recognise


class Criterion(NamedTuple):
    """One column.

    `heading` is the terminal's, in two lines, where {} stands for the set of stations. `title` is the report's.
    `form` is the format of its numbers. A column with the `units` of the daily or of the period scores has none,
    since its decimals follow the data. `stack` is how the stack's figure is made from those of its members. A
    `relative` column means something only beside other models.
    """

    heading: str = ""
    title: str = ""
    form: str = ""
    dtype: Any = float
    units: Literal["daily", "period"] | None = None
    stack: Literal["sum", "min", "max"] | None = None
    relative: bool = False


# In the order of the CSV file.
CRITERIA = {
    "kind": Criterion(dtype=str),
    "parameters": Criterion("\nparams", "Para\xadmeters", ",.0f", "Int64", stack="sum"),
    "non_conjugate": Criterion("not\nconjugate", "Hard to sample", ",.0f", "Int64", stack="sum"),
    "largest_matrix": Criterion("largest\nmatrix", "Largest matrix", ",.0f", "Int64", stack="max"),
    "fit_seconds": Criterion("fit\ns", "Time to fit", ".1f", stack="sum"),
    "predict_seconds": Criterion("predict\ns", "Time to predict", ".1f", stack="sum"),
    "min_ess": Criterion("min\nESS", "Fewest effective draws", ",.0f", stack="min"),
    "max_r_hat": Criterion(title="Highest R-hat", form=".3f", stack="max"),
    "converged": Criterion(title="Converged", dtype=bool),
    "n": Criterion(title="Readings", form=",.0f", dtype="Int64"),
    "rmse": Criterion("{}\nRMSE", "Typical error", units="daily"),
    "correlation": Criterion(title="Correlation", form=".2f"),
    "nmbf": Criterion(title="Bias", form="+.2f"),
    "wnnr": Criterion(title="WNNR", form=".3f"),
    "nnr": Criterion(title="NNR", form=".3f"),
    "coverage": Criterion("{}\ncovers", "In interval", ".1%"),
    "crps": Criterion("{}\nCRPS", "CRPS", units="daily"),
    **dict.fromkeys(("log_score", "interval_score", "transformed_rmse", "transformed_crps"), Criterion()),
    "mqi_share": Criterion("MQI\n<= 1", "Stations with MQI\xa0≤\xa01", ".0%"),
    "stack_weight": Criterion(relative=True),
    "stars": Criterion("\nstars", "Stars", dtype="Int64", relative=True),
    "behind_best": Criterion("behind best\n% (95% interval)", "Behind the best", "z.1f", relative=True),
    **dict.fromkeys(("behind_best_lower", "behind_best_upper"), Criterion(relative=True)),
    "p_best": Criterion("chance\nof best", form=".0%", relative=True),
    "stations": Criterion(dtype="Int64"),
    "period_rmse": Criterion("period\nRMSE", "Error of the mean", units="period"),
    "period_coverage": Criterion("period\ncovers", "In interval", ".0%"),
    "period_crps": Criterion(title="CRPS", units="period"),
    "days_above_rmse": Criterion("days above\nRMSE", "Days above", ".1f"),
    "mqi_90": Criterion("MQI\n90th", "MQI", ".2f"),
    "mqi_year_90": Criterion("yearly\nMQI 90th", "Yearly MQI", ".2f"),
    "power": Criterion("\npower", "Power", ".2g"),
    "likelihood_error": Criterion("likelihood\nerror", "Likelihood error", ".3f", stack="max"),
    "composite": Criterion(stack="max", dtype="Int64"),
    "estimated_seconds": Criterion(stack="sum"),
}
DAILY_SCORES = ("rmse", "crps", "coverage")
# These are also given for the fitted stations left out, and for all stations together.
_MAIN_SCORES = ("stations", "n", "rmse", "coverage", "crps", *PERIOD_SCORES)
CRITERIA |= {prefix + score: CRITERIA[score] for prefix in ("left_out_", "all_") for score in _MAIN_SCORES}
CRITERIA |= {
    "episodes": Criterion("\nepisodes", "Episodes", ",.0f", "Int64"),
    "episodes_caught": Criterion("\ncaught", "Caught", ",.0f", "Int64"),
    "false_alarms": Criterion("false\nalarms", "False alarms", ",.0f", "Int64"),
}
# At the stations that measure a secondary pollutant, given their readings of it.
PAIRED_SCORES = [f"paired_{score}" for score in DAILY_SCORES]
CRITERIA |= {f"paired_{score}": CRITERIA[score] for score in ("stations", *DAILY_SCORES)}


def number_format(criteria: pd.DataFrame, column: str) -> str:
    """Return a column's format. Scores in the same units share one, which shows the best score to three figures."""
    if (units := CRITERIA[column].units) is None:
        return CRITERIA[column].form
    best = criteria["all_crps" if units == "daily" else "all_period_rmse"].min()
    return f",.{int(np.clip(2 - np.floor(np.log10(best or 1)), 0, 8))}f"


def likelihood_in_words(row: pd.Series) -> str:
    """Return a model's likelihood error, and whether that is measured against a composite likelihood."""
    error = f"{row['likelihood_error']:.3f}" if row["likelihood_error"] else ""
    return f"composite {error}".strip() if row["composite"] else error or "exact"


def criteria_table(
    runs: Mapping[str, ModelRun],
    cards: Sequence[Scorecard],
    stack: Stack | None,
    estimates: Mapping[str, float],
    more: pd.DataFrame,
) -> pd.DataFrame:
    """Return a row for each row of the scorecards, with a gap wherever it has no such figure.

    The first scorecard is of the held-out readings, and any second of the fitted stations left out. `more` holds
    columns that were worked out elsewhere.
    """
    rows = {name: _model_row(run) for name, run in runs.items() if name in cards[0].cells}
    for name, row in rows.items():
        row["estimated_seconds"] = estimates[name]
        if stack is not None and not runs[name].problems:
            row["stack_weight"] = stack.weights.get(name, 0.0)
    if stack is not None:
        members = pd.DataFrame([rows[name] for name in stack.fits])
        combined = members.agg({column: each.stack for column, each in CRITERIA.items() if each.stack})
        rows[STACK] = {"kind": "stack", "converged": True, **combined}
    for name, cells in cards[0].on_scale("transformed").items():
        row = rows.setdefault(name, {"kind": "baseline", "converged": True})
        row |= _score_row(name, cards) | more.loc[name].to_dict()
        row["transformed_rmse"] = float(cells["squared_error"].mean()) ** 0.5
        row["transformed_crps"] = float(cells["crps"].mean())
    table = pd.DataFrame(list(rows.values()), list(rows), list(CRITERIA)).rename_axis("model")
    return table.astype({column: each.dtype for column, each in CRITERIA.items()})


def _model_row(run: ModelRun) -> dict[str, Any]:
    """Return a model's size, cost and convergence. Its time is that of one fit, and its checks cover every fold."""
    fits = [split.fit for split in run.splits]
    kept, summaries = fits[0], pd.concat([fit.summary() for fit in fits])
    parameters, non_conjugate = _parameter_counts(kept)
    return {
        "kind": "model",
        "parameters": parameters,
        "non_conjugate": non_conjugate,
        "largest_matrix": kept.internal.record.largest_matrix,
        "fit_seconds": kept.seconds,
        "predict_seconds": sum(split.predict_seconds for split in run.splits),
        "min_ess": summaries["ess_bulk"].min(),
        "max_r_hat": summaries["r_hat"].max(),
        "converged": not run.problems,
        "power": kept.power,
        "likelihood_error": max(fit.likelihood_error for fit in fits),
        "composite": max(int(fit.internal.record.solver == "composite") for fit in fits),
    }


def named_model(fit: Fit) -> Named | None:
    """Return the catalogue's model that has this fit's terms, whatever the fit is called."""
    return recognise(fit.internal.record.terms)


def _parameter_counts(fit: Fit) -> tuple[int, int]:
    """Count the covariance's parameters, and those that a Gibbs sampler could not draw directly.

    For the paper's models the second count is the paper's. For another sum of separable fields, a sampler that draws
    the fields has a conjugate update for each variance.
    """
    covariance = fit.internal.posterior.problem.covariance
    count = len(covariance.names)
    if named := named_model(fit):
        return count, named.non_conjugate
    variances = len(covariance.terms) + 1 if covariance.separable else 0
    return count, count - variances


def _score_row(name: str, cards: Sequence[Scorecard]) -> dict[str, Any]:
    """Return a row's scores on the held-out readings, on the fitted stations left out, and on both together."""

    def scores(*parts: Scorecard) -> dict[str, Any]:
        periods = pd.concat([part.periods[name] for part in parts])
        daily = pooled(*(part.cells[name] for part in parts), least=cards[0].least)
        return {"stations": len(periods), **daily, **pooled_periods(periods)}

    row = scores(cards[0])
    more = {"all_": row} if len(cards) == 1 else {"left_out_": scores(cards[1]), "all_": scores(*cards)}
    return row | {prefix + score: each[score] for prefix, each in more.items() for score in _MAIN_SCORES}
