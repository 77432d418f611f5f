"""The scores of several models on the same held-out readings, and what follows from them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import DataWarning, InputError, collect_warnings
from airkrige.base.names import counted
from airkrige.data.network import screen
from airkrige.data.transforms import get_transform
from airkrige.evaluation.comparison.advice import advise, on_baseline, on_episodes, on_reuse, period_candidates
from airkrige.evaluation.comparison.criteria import criteria_table
from airkrige.evaluation.comparison.ranking import Resampled, standings
from airkrige.evaluation.comparison.running import ModelRun
from airkrige.evaluation.comparison.scorecard import Scorecard
from airkrige.evaluation.comparison.secondary import on_secondary, paired_scores
from airkrige.evaluation.scoring.fairmode import Uncertainty, assess, pooled_indicators
from airkrige.evaluation.scoring.scores import ScoreScale
from airkrige.evaluation.validation.baselines import covariate_baseline, held_out_baselines, left_out_baselines
from airkrige.evaluation.validation.schemes import Scheme, how_left_out
from airkrige.evaluation.validation.stacking import STACK, crps_forms, mix, stack_weights
from airkrige.inference.fit import Fit
from airkrige.inference.stack import Stack, with_period_coverage

# With no limit given, steps above this quantile of the fitted readings are counted.
_HIGH = 0.9


@dataclass(frozen=True, eq=False)
class VerdictState:
    """What the report and the terminal's text need beyond the public values.

    `featured` is the model that the report shows in full, and `screened_by` the one whose `suspects` are listed.
    `period_advice` is the part of the `advice` that is about period figures.
    """

    scheme: Scheme
    runs: Mapping[str, ModelRun]
    featured: str
    screened_by: str
    period_advice: str


@dataclass(kw_only=True, eq=False, repr=False)
class Verdict:
    """The values of a `Comparison`, which documents them. Users may assign to them, so this is not frozen."""

    internal: VerdictState
    network: xr.Dataset
    held_out: xr.Dataset
    fits: dict[str, Fit]
    failures: dict[str, str]
    problems: dict[str, list[str]]
    suspects: pd.DataFrame | None
    skipped: dict[str, str]
    method: str
    notes: list[str]
    seed: int
    scale: ScoreScale
    transform: str
    limit: float
    stack: Stack | None
    predictions: dict[str, xr.Dataset]
    pointwise: dict[str, xr.Dataset]
    criteria: pd.DataFrame
    scores: pd.DataFrame
    left_out_scores: pd.DataFrame | None
    periods: pd.DataFrame
    differences: pd.DataFrame
    recommended: str | None
    recommended_period: str | None
    advice: str


def judge(
    scheme: Scheme,
    runs: Mapping[str, ModelRun],
    *,
    transform: str,
    trend: str | None,
    scale: ScoreScale,
    uncertainty: Uncertainty | None,
    seed: int,
    estimates: Mapping[str, float],
    limit: float | None = None,
    skipped: Mapping[str, str] | None = None,
    rule_notes: Sequence[str] = (),
    baseline: str | None = None,
) -> Verdict:
    """Score the models, add the stack and the baselines, rank them all, and advise.

    `transform` is the scale of the transformed scores, and as a rule of the baselines. The cheapest model is the one
    with the lowest `estimates`.
    """
    network, units = scheme.network, scheme.network.attrs["units"]
    origin = ""
    if limit is None:
        limit = float(f"{np.nanquantile(network.value, _HIGH):.3g}")
        origin = f", the {100 * _HIGH:g}th percentile of the readings; `limit` or `rule` sets another"

    held_out, in_sample = _score_models(scheme, runs, scale, transform, limit)
    # Forecasts of readings that were fitted give the stack its weights, and do not count in the ranking.
    cards = [held_out, in_sample] if in_sample is not None and scheme.kind == "validation" else [held_out]
    notes = [note for card in cards for note in card.notes]
    converged = {name: run.fit for name, run in runs.items() if run.held_out and run.fit and not run.problems}
    training = in_sample if scheme.kind in ("validation", "forecast") else held_out
    stack = None
    with collect_warnings(DataWarning):  # The models gave the same ones.
        if len(converged) > 1 and training is not None:
            stack, cards = _add_stack(converged, training, cards, scheme.kind == "forecast", seed)
            notes.append(_stack_note(stack))
        try:
            plain = _baseline_transform(scheme, runs, held_out)
            cards = _add_baselines(scheme, trend, plain, cards)
            if plain != transform:
                notes.append(f"The baselines take the {plain} transform, to keep readings of zero or below.")
        except InputError as error:
            notes.append(f"There are no baselines: {error}")
        if baseline is not None:
            cards = [card.with_rows({baseline: covariate_baseline(network, card.readings, baseline)}) for card in cards]

    indicators, fairmode_note = assess(cards[0].on_scale("concentration"), network, uncertainty)
    scores, periods = _station_tables(cards, indicators, scheme.kind != "validation")
    differences, places = _rank(cards, list(converged or held_out.cells), scheme.kind == "forecast", seed)
    more = places if indicators is None else places.join(pooled_indicators(indicators))
    if scheme.kind == "forecast":
        more = more.join(cards[0].episodes())
    criteria = criteria_table(runs, cards, stack, estimates, more.join(paired_scores(cards)))

    daily_units = units if scale == "concentration" else f"on the {transform} scale"
    problems = {name: run.problems for name, run in runs.items() if run.problems}
    advice = advise(criteria, _period_gaps(criteria, cards, seed), daily_units, units, problems)
    remarks = []
    if advice.daily and scheme.kind == "forecast":
        remarks.append(on_episodes(criteria, advice.daily, f"{limit:g} {units}".strip()))
    elif advice.daily and (scheme.kind == "leave-one-out" or len(cards) > 1):
        remarks.append(on_reuse(criteria, differences, advice.daily))
    fits = {name: run.fit for name, run in runs.items() if run.fit is not None}
    remarks.append(on_secondary(criteria, differences, fits))
    if advice.daily and baseline is not None:
        remarks.append(on_baseline(criteria, advice.daily, baseline, daily_units))
    featured = advice.daily or str(criteria.query("kind == 'model'")["behind_best"].idxmin())
    # A lasting difference between sites is not suspect, and the model for period figures allows for it.
    screened_by = advice.period or featured

    method = scheme.description
    if len(cards) > 1:
        fitted = counted(int(criteria["left_out_stations"].max()), "fitted station")
        method += f" The ranking also counts {fitted}, leaving out {how_left_out(network)}, with no refit."
    if any(fit.secondary for fit in fits.values()):
        method += " A station's readings of the secondary are held out with it."
    limit_note = f"Days above the limit are those above {limit:g} {units}".strip() + f"{origin}."
    return Verdict(
        internal=VerdictState(scheme, runs, featured, screened_by, advice.on_periods),
        network=network,
        held_out=scheme.held_out,
        fits=fits,
        failures={name: run.failure for name, run in runs.items() if run.failure},
        problems=problems,
        suspects=runs[screened_by].suspects,
        skipped=dict(skipped or {}),
        method=method,
        notes=[*notes, fairmode_note, limit_note, *_model_notes(runs, screened_by), *rule_notes],
        seed=seed,
        scale=scale,
        transform=transform,
        limit=limit,
        stack=stack,
        predictions={name: each.prediction for name, each in cards[0].predicted.items()},
        pointwise=cards[0].cells,
        criteria=criteria,
        scores=scores,
        left_out_scores=cards[1].by_station() if len(cards) > 1 else None,
        periods=periods,
        differences=differences,
        recommended=advice.daily,
        recommended_period=advice.period,
        advice=" ".join(filter(None, [advice.text, *remarks])),
    )


def _score_models(
    scheme: Scheme, runs: Mapping[str, ModelRun], scale: ScoreScale, transform: str, limit: float
) -> tuple[Scorecard, Scorecard | None]:
    """Score the models on the held-out readings, and on the in-sample ones if every model predicted those."""
    held_out = {name: run.held_out for name, run in runs.items() if run.held_out}
    in_sample = {name: run.in_sample for name, run in runs.items() if run.in_sample}
    first = Scorecard.of(scheme.held_out, held_out, scale, transform, limit)
    readings = scheme.in_sample(stacking=True)
    if readings is None or len(in_sample) < len(held_out):
        return first, None
    with collect_warnings(DataWarning):
        return first, Scorecard.of(readings, in_sample, scale, transform, limit)


def _add_stack(
    fits: Mapping[str, Fit], training: Scorecard, cards: Sequence[Scorecard], by_step: bool, seed: int
) -> tuple[Stack, list[Scorecard]]:
    """Weight the fits by their scores on `training`, and return the stack and the scorecards with its row.

    On `training` itself, each station is scored with weights that were chosen without it.
    """
    crps = np.array([training.cells[name]["crps"].values for name in fits])
    scale = get_transform("none" if training.scale == "concentration" else training.transform)
    forms = crps_forms([training.predicted[name] for name in fits], crps, scale, by_step)
    weights, without = stack_weights(forms, seed)
    cards = [
        card.with_rows({STACK: mix([card.predicted[name] for name in fits], without if card is training else weights)})
        for card in cards
    ]
    stack = Stack(list(fits.values()), pd.Series(weights, list(fits)))
    covered = pd.concat([card.periods[STACK]["covered"] for card in cards]).dropna()
    return with_period_coverage(stack, covered.mean(), len(covered)) if len(covered) else stack, cards


def _baseline_transform(scheme: Scheme, runs: Mapping[str, ModelRun], card: Scorecard) -> str:
    """Return the common transform, or if that drops readings which some models keep, that of the best of those."""

    def kept(transform: str) -> int:
        return sum(int(screen(part, transform).value.count()) for part in (scheme.network, scheme.held_out))

    ranked = sorted(card.cells, key=lambda name: float(card.cells[name]["crps"].mean()))
    return max([card.transform, *(runs[name].splits[0].fit.transform for name in ranked)], key=kept)


def _add_baselines(scheme: Scheme, trend: str | None, transform: str, cards: Sequence[Scorecard]) -> list[Scorecard]:
    held_out, *left_out = cards
    return [
        held_out.with_rows(held_out_baselines(scheme, trend, transform)),
        *(card.with_rows(left_out_baselines(scheme.network, trend, transform)) for card in left_out),
    ]


def _station_tables(
    cards: Sequence[Scorecard], indicators: pd.DataFrame | None, fitted: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the daily and the period scores by station. `fitted` says whether the held-out stations were fitted."""
    scores, periods = cards[0].by_station(), pd.concat(cards[0].periods, names=["model"]).assign(fitted=fitted)
    if indicators is not None:
        scores["mqi"], periods["mqi_year"] = indicators["mqi"], indicators["mqi_year"]
    left_out = [pd.concat(card.periods, names=["model"]).assign(fitted=True) for card in cards[1:]]
    return scores, pd.concat([periods, *left_out])


def _rank(
    cards: Sequence[Scorecard], rivals: list[str], forecast: bool, seed: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the differences between each pair of rows, and each row's standing against the best of the `rivals`."""
    cells, gaps = [card.cells for card in cards], {}
    on_all = {score: Resampled.of(cells, score, seed, forecast) for score in ("crps", "rmse", "log_score")}
    for score, together in on_all.items():
        held_out = together if len(cells) == 1 else Resampled.of(cells[:1], score, seed)
        gaps[score] = held_out.differences().join(together.differences().add_prefix("all_"))
    return pd.concat(gaps, names=["score"]), standings(on_all["crps"], rivals, "persistence" if forecast else "idw")


def _period_gaps(criteria: pd.DataFrame, cards: Sequence[Scorecard], seed: int) -> pd.DataFrame | None:
    """Return how far the period CRPS of each of the `period_candidates` lies above the best one's."""
    if not (names := period_candidates(criteria)):
        return None
    totals = pd.concat([pd.DataFrame({name: card.periods[name]["crps"] for name in names}) for card in cards]).dropna()
    crps = Resampled(totals, np.ones(len(totals)), seed)
    return crps.behind(str(crps.scores.idxmin()))


def _stack_note(stack: Stack) -> str:
    if len(stack.fits) == 1:
        return f"The stack is {stack.weights.index[0]} alone: no other model adds to it."
    return f"The stack mixes {', '.join(f'{name} {weight:.0%}' for name, weight in stack.weights.items())}."


def _model_notes(runs: Mapping[str, ModelRun], screened_by: str) -> Iterator[str]:
    """Yield each of the fits' own notes once, and then a count of the suspect readings."""
    notes = {name: run.fit.notes for name, run in runs.items() if run.fit is not None}
    for note in dict.fromkeys(note for own in notes.values() for note in own):
        names = [name for name, own in notes.items() if note in own]
        yield f"{'Models' if len(names) > 1 else 'Model'} {', '.join(names)}: {note}"
    if (suspects := runs[screened_by].suspects) is not None and len(suspects):
        stations = counted(suspects["station"].nunique(), "station")
        yield (
            f"Model {screened_by} finds {counted(len(suspects), 'suspect')} at {stations}: see suspects.csv. "
            "Held-out readings are scored whether suspect or not."
        )
