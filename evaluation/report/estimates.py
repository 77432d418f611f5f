"""The tables of what each fit found, and of whether its sampler can be trusted."""

import numpy as np

from airkrige.evaluation.comparison.verdict import Verdict
from airkrige.evaluation.report.table import MISSING, Cell, Row, Table, number, significant
from airkrige.inference.fit import Fit
from airkrige.models.catalogue import MODELS, Named

_PAPER_TERMS = {"omega": "the field", "eta": "the regional level"}


def meaning(fit: Fit) -> str:
    """Return what a model assumes: in words if it is a named one under any name, or else as its formula."""
    named = _named(fit)
    return named.meaning if named else f"a covariance of the author's own: {fit.internal.record.covariance}"


def _named(fit: Fit) -> Named | None:
    terms = fit.internal.record.terms
    return next((each for each in MODELS.values() if [t.definition() for t in each.covariance.terms] == terms), None)


def ranges(fit: Fit) -> Table:
    """Return each term's size, and its reach in km and days."""
    found = fit.ranges().to_dict("index")
    glosses = _PAPER_TERMS if _named(fit) else {}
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


def convergence(comparison: Verdict) -> Table:
    """Return each model's worst checks over all its fits, or why it has none."""
    rows = []
    for name, row in comparison.criteria.query("kind == 'model'").iterrows():
        verdict = Cell("Yes") if row["converged"] else Cell("No", style="strong")
        checks = number(row["min_ess"], ",.0f"), number(row["max_r_hat"], ".3f")
        error = number(row["likelihood_error"], ".2f") if row["likelihood_error"] > 0 else "exact"
        rows.append(Row(name, [verdict, *checks, comparison.fits[name].sampler, error]))
    rows += [Row(name, [], note=why) for name, why in comparison.failures.items()]
    return Table(["Model", "Converged", "Fewest effective draws", "Highest R-hat", "Sampler", "Likelihood error"], rows)
