"""Which model to use for daily values and which for period figures, in words that follow from the figures."""

from collections.abc import Mapping
from typing import NamedTuple

import pandas as pd

from airkrige.base.names import counted
from airkrige.base.runtime.progress import as_duration
from airkrige.evaluation.comparison.ranking import NEAR, ties
from airkrige.evaluation.scoring.coverage import LOW_COVERAGE, clearly_fails
from airkrige.evaluation.validation.baselines import describe_baseline
from airkrige.evaluation.validation.stacking import STACK

# A model is of no use for period figures if it errs by more than this multiple of another row's RMSE.
_USELESS = 1.5


class Advice(NamedTuple):
    """The models for `daily` values and for `period` figures, or None where there is none to offer.

    `on_periods` is the part of the `text` that is about period figures.
    """

    daily: str | None
    period: str | None
    text: str
    on_periods: str = ""


def period_candidates(criteria: pd.DataFrame) -> list[str]:
    """Return the converged models whose period intervals were tested and hold, and not just by being huge."""
    tested = _usable(criteria).dropna(subset="all_period_coverage")
    # The CRPS of a sound distribution is about half its RMSE, so it reaches this only if the intervals are huge.
    most = _USELESS * criteria.loc[criteria["converged"], "all_period_rmse"].min()
    useless = tested[["all_period_rmse", "all_period_crps"]].max(axis=1) > most
    return [str(name) for name, row in tested[~useless].iterrows() if not _fails(row)]


def advise(
    criteria: pd.DataFrame,
    period_behind: pd.DataFrame | None,
    units: str,
    period_units: str,
    problems: Mapping[str, list[str]],
) -> Advice:
    """Choose the models, and say why.

    `period_behind` sets the period CRPS of each of the `period_candidates` against the best one's, as
    `Resampled.behind` does. `units` are those of the daily scores. `problems` holds each model's failed checks.
    """
    models = _usable(criteria)
    if models.empty:
        cure = "see each fit's problems, and try `sampler='nuts'`, which is much slower"
        if any("budget" in problem for own in problems.values() for problem in own):
            cure = "the time ran out. Give a larger `budget`"
        return Advice(None, None, f"No model converged, so none can be recommended: {cure}.")
    near = models.index[models["behind_best"] <= NEAR]
    daily, period = _cheapest(models, near), None
    if period_behind is not None:
        best = period_behind["percent"] <= NEAR
        # One model for both spares the user a second map, so a tie with the best will do if its intervals hold.
        tied = ties(period_behind) & (models.loc[period_behind.index, "all_period_coverage"] >= LOW_COVERAGE)
        both = near.intersection(period_behind.index[best | tied])
        period = _cheapest(models, both if len(both) else period_behind.index[best])
        daily = period if len(both) else daily
    sentences = [_on_daily(models, daily, daily == period, units), _on_periods(criteria, daily, period, period_units)]
    plain = criteria.loc[criteria["kind"] == "baseline", "all_rmse"]
    if len(plain) and plain.min() <= criteria.loc[daily, "all_rmse"]:
        lowest = describe_baseline(str(plain.idxmin()))
        sentences.append(f"But a plain baseline, {lowest}, has an error of only {plain.min():.3g}.")
    if STACK in criteria.index:
        gain, sure = -criteria.loc[STACK, "behind_best"], criteria.loc[STACK, "behind_best_upper"] < 0
        if gain > NEAR and sure:
            sentences.append(f"The stack scores {gain:.1f}% better than any one model on daily values.")
    return Advice(daily, period, " ".join(filter(None, sentences)), sentences[1])


def on_reuse(criteria: pd.DataFrame, differences: pd.DataFrame, daily: str) -> str:
    """Qualify a ranking that counts stations which the parameters had seen, and set any unseen ones beside it."""
    row, others = criteria.loc[daily], _usable(criteria).drop(daily)
    if others.empty:
        return ""
    text = (
        "The ranking and the chance of being best count fitted stations that were left out with no refit, which "
        "flatters some models more than others; `folds=6` refits them."
    )
    if pd.isna(row["left_out_crps"]):
        return text
    rival = others.loc[others["crps"].idxmin()]
    gap = 100 * (row["crps"] / rival["crps"] - 1)
    sure = "a clear" if differences.loc[("crps", daily, rival.name), "distinct"] else "no clear"
    return (
        f"{text} At the {counted(row['stations'], 'validation station')} alone, the CRPS of {daily} is {abs(gap):.1f}% "
        f"{'above' if gap > 0 else 'below'} that of {rival.name}, which is {sure} difference, and its typical error is "
        f"{row['rmse']:.3g} against {rival['rmse']:.3g}."
    )


def on_baseline(criteria: pd.DataFrame, daily: str, baseline: str, units: str) -> str:
    """Set the advised model's error beside that of the covariate which it corrects."""
    raw, ours = criteria.loc[baseline], criteria.loc[daily]
    error = f"{raw['all_rmse']:.3g} {units}".strip()
    text = f"As it stands, {baseline} has a typical error of {error}, against {ours['all_rmse']:.3g} for {daily}"
    if pd.isna(raw["mqi_90"]):
        return f"{text}."
    return f"{text}, and FAIRMODE's indicator is {raw['mqi_90']:.2f} against {ours['mqi_90']:.2f}."


def on_episodes(criteria: pd.DataFrame, daily: str, limit: str) -> str:
    """Say how many readings above the `limit` the advised forecast caught, and how many persistence did."""
    if not (episodes := criteria.loc[daily, "episodes"]):
        return f"No reading was above {limit}, so no episode was tested."
    caught, false = criteria["episodes_caught"], criteria["false_alarms"]
    text = (
        f"Of {counted(episodes, 'reading')} above {limit}, its mean caught {caught[daily]}, with "
        f"{counted(false[daily], 'false alarm')}."
    )
    if "persistence" in criteria.index:
        text += f" Persistence caught {caught['persistence']}, with {false['persistence']}."
    if caught[daily] < episodes:
        text += " For alerts, use the probability of passing the limit, which `predict` gives."
    return text


def _usable(criteria: pd.DataFrame) -> pd.DataFrame:
    return criteria[(criteria["kind"] == "model") & criteria["converged"]]


def _fails(row: pd.Series) -> bool:
    return clearly_fails(row["all_period_coverage"], row["all_stations"])


def _cheapest(models: pd.DataFrame, names: pd.Index) -> str:
    """Choose by estimated time, so that the same seed gives the same advice however busy the machine is."""
    return str(models.loc[names].sort_values(["estimated_seconds", "behind_best"]).index[0])


def _on_daily(models: pd.DataFrame, name: str, both: bool, units: str) -> str:
    row, best = models.loc[name], models["behind_best"].idxmin()
    if len(models) == 1:
        merit = "is the only usable model here"
    elif name == best:
        tied = list(models.index[models["stars"] == 3].drop(name))
        merit = "scores best" + (f", though {_and(tied)} {'is' if len(tied) == 1 else 'are'} close" if tied else "")
    else:
        merit = f"is within {NEAR:g}% of the best, {best} ({_fit_time(models.loc[best])} to fit)"
    use = ""
    if pd.notna(row["all_period_coverage"]):
        use = " for daily values and for period figures" if both else " for daily values"
    error = f"{row['all_rmse']:.3g} {units}".strip()
    only = "only " if row["all_coverage"] < LOW_COVERAGE else ""
    return (
        f"Use model {name}{use}. It {merit}, and takes {_fit_time(row)} to fit. Its typical error is "
        f"{error}, and its 95% intervals hold {only}{row['all_coverage']:.0%} of readings."
    )


def _on_periods(criteria: pd.DataFrame, daily: str, period: str | None, units: str) -> str:
    models = _usable(criteria)

    def held(name: str) -> str:
        stations = models.loc[name, "all_stations"]
        return f"{round(models.loc[name, 'all_period_coverage'] * stations)} of {stations}"

    if models["all_period_coverage"].isna().all():
        return ""
    if period is None:
        best, untried = str(models["all_period_coverage"].idxmax()), [n for n in "DE" if n not in models.index]
        cure = f" Try model {' or '.join(untried)}, for the lasting differences between sites." if untried else ""
        subject = "No model here can" if len(models) > 1 else f"Model {best} cannot"
        whose = f"at best, with {best}, the" if len(models) > 1 else "its"
        cause = f"{whose} 95% interval holds the mean of {held(best)} stations"
        if not _fails(models.loc[best]):
            errors = criteria.loc[criteria["converged"], "all_period_rmse"]
            cause = (
                f"the intervals of {best} hold only because they are wide. Its RMSE there is {errors[best]:.3g} and "
                f"its CRPS {models.loc[best, 'all_period_crps']:.3g}, where {errors.idxmin()} has an RMSE of "
                f"{errors.min():.3g} {units}"
            )
        return f"{subject} be trusted for period figures, such as a yearly mean: {cause.strip()}.{cure}"
    error = f"{models.loc[period, 'all_period_rmse']:.3g} {units}".strip()
    figures = f"its typical error is {error}, and its interval holds at {held(period)} stations"
    if period == daily:
        return f"For a station's mean over the period, {figures}."
    against = f", where that of {daily} holds at {held(daily)}" if _fails(models.loc[daily]) else ""
    return f"Use model {period} for period figures, such as a yearly mean: there {figures}{against}."


def _fit_time(row: pd.Series) -> str:
    return as_duration(max(row["fit_seconds"], 1))


def _and(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"
