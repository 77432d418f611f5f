"""The criteria table: the paper's measures of size and cost, and the pooled scores."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from airkrige.evaluation.comparison.evidence import Evidence
from airkrige.evaluation.scoring.periods import PERIOD_SCORES, pooled_periods
from airkrige.evaluation.scoring.scores import SCORES, pooled
from airkrige.evaluation.validation.trials import Outcome
from airkrige.inference.fit import Fit
from airkrige.models.catalogue import MODELS

_MAIN_SCORES = ("stations", "n", "rmse", "coverage", "crps", *PERIOD_SCORES)
_PREFIXES = ("left_out_", "all_")
_COLUMNS = [
    *("kind", "parameters", "non_conjugate", "largest_matrix", "fit_seconds", "predict_seconds"),
    *("min_ess", "max_r_hat", "converged", "n", *SCORES),
    *("transformed_rmse", "transformed_crps", "mqi_share", "stack_weight", "stars"),
    *("behind_best", "behind_best_lower", "behind_best_upper", "p_best", "stations", *PERIOD_SCORES),
    *("mqi_90", "mqi_year_90", "power", "likelihood_error", "estimated_seconds"),
    *(prefix + score for prefix in _PREFIXES for score in _MAIN_SCORES),
]
_WHOLE = ["parameters", "non_conjugate", "largest_matrix", "stars"]
_WHOLE += [prefix + count for prefix in ("", *_PREFIXES) for count in ("stations", "n")]


def model_row(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """Return a model's size, cost and convergence. Its time is that of one fit, and its checks cover every fold."""
    fits = [outcome.fit for outcome in outcomes if outcome.fit is not None]
    summaries, kept = pd.concat([fit.summary() for fit in fits]), fits[0]
    parameters, non_conjugate = _parameter_counts(kept)
    return {
        "kind": "model",
        "parameters": parameters,
        "non_conjugate": non_conjugate,
        "largest_matrix": kept.internal.record.largest_matrix,
        "fit_seconds": kept.seconds,
        "predict_seconds": sum(outcome.predict_seconds for outcome in outcomes),
        "min_ess": summaries["ess_bulk"].min(),
        "max_r_hat": summaries["r_hat"].max(),
        "converged": all(fit.converged for fit in fits),
        "power": kept.power,
        "likelihood_error": max(fit.likelihood_error for fit in fits),
    }


def stack_row(members: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return the sum of the members' costs, and the worst of their checks."""
    table = pd.DataFrame(members)
    sums = table[["parameters", "non_conjugate", "fit_seconds", "predict_seconds", "estimated_seconds"]].sum()
    worst = table[["largest_matrix", "max_r_hat", "likelihood_error"]].max()
    return {"kind": "stack", **sums, **worst, "min_ess": table["min_ess"].min(), "converged": True}


def _parameter_counts(fit: Fit) -> tuple[int, int]:
    """Count the covariance's parameters, and those that a Gibbs sampler could not draw directly.

    The second is the paper's figure for its models. For another sum of separable fields, a sampler that draws the
    fields has a conjugate update for each variance.
    """
    covariance, terms = fit.internal.posterior.problem.covariance, fit.internal.record.terms
    for named in MODELS.values():
        if [term.definition() for term in named.covariance.terms] == terms:
            return len(covariance.names), named.non_conjugate
    variances = len(terms) + 1 if covariance.separable else 0
    return len(covariance.names), len(covariance.names) - variances


def score_row(name: str, held_out: Evidence, left_out: Evidence | None) -> dict[str, Any]:
    """Return a row's scores on the held-out readings, on the fitted stations left out, and on both together."""

    def scores(*parts: Evidence) -> dict[str, Any]:
        periods = pd.concat([part.periods[name] for part in parts])
        daily = pooled(*(part.cells[name] for part in parts), least=held_out.least)
        return {"stations": len(periods), **daily, **pooled_periods(periods)}

    row = scores(held_out)
    more = {"all_": row} if left_out is None else {"left_out_": scores(left_out), "all_": scores(held_out, left_out)}
    return row | {prefix + score: each[score] for prefix, each in more.items() for score in _MAIN_SCORES}


def criteria_table(rows: dict[str, dict[str, Any]]) -> pd.DataFrame:
    """Put the columns in their order, with a gap wherever a row has no such figure."""
    frame = pd.DataFrame(list(rows.values()), list(rows), _COLUMNS).rename_axis("model")
    types: dict[str, Any] = dict.fromkeys(_COLUMNS[1:], float) | dict.fromkeys(_WHOLE, "Int64")
    return frame.astype(types | {"converged": bool})
