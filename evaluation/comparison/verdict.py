"""The scores of several models on the same held-out readings, and what follows from them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from airkrige.base.errors import DataWarning, InputError, collect_warnings
from airkrige.base.names import counted
from airkrige.evaluation.comparison.advice import advise, period_candidates
from airkrige.evaluation.comparison.criteria import criteria_table, model_row, score_row, stack_row
from airkrige.evaluation.comparison.evidence import Evidence
from airkrige.evaluation.comparison.finished import Finished
from airkrige.evaluation.comparison.quality import assess
from airkrige.evaluation.comparison.ranking import Resampled, standings
from airkrige.evaluation.scoring.fairmode import Uncertainty
from airkrige.evaluation.scoring.scores import Scale
from airkrige.evaluation.validation.baselines import held_out_baselines, left_out_baselines
from airkrige.evaluation.validation.schemes import Scheme, how_left_out
from airkrige.evaluation.validation.stacking import STACK, mix, stack_weights
from airkrige.evaluation.validation.trials import Outcome
from airkrige.inference.stack import Stack, with_period_coverage

# With no limit given, steps above this quantile of the fitted readings are counted.
_HIGH = 0.9


class Verdict:
    """All that a `Comparison` knows, which documents the attributes. The report and the terminal's text read this.

    `transform` is the one scale of the baselines and of the transformed scores. `estimates` are the seconds by which
    the cheapest model is chosen; by default, the measured ones.
    """

    def __init__(
        self,
        scheme: Scheme,
        outcomes: Mapping[str, Sequence[Outcome]],
        *,
        transform: str,
        trend: str | None,
        scale: Scale,
        uncertainty: Uncertainty | None,
        seed: int,
        limit: float | None = None,
        estimates: Mapping[str, float] | None = None,
        skipped: Mapping[str, str] | None = None,
    ) -> None:
        self.network, self.held_out, self.method = scheme.network, scheme.held_out, scheme.description
        self.seed, self.scale, self.transform, self._kind = seed, scale, transform, scheme.kind
        self._finished = {name: Finished(name, scheme, each) for name, each in outcomes.items()}
        self.fits = {name: each.fit for name, each in self._finished.items() if each.fit is not None}
        self.failures = {name: each.failure for name, each in self._finished.items() if each.failure}
        self.problems = {name: each.problems for name, each in self._finished.items() if each.problems}
        self.skipped, self.notes = dict(skipped or {}), list[str]()
        self.limit = float(f"{np.nanquantile(self.network.value, _HIGH):.3g}") if limit is None else limit
        held_out, in_sample = self._gather(scheme)
        models = list(held_out.cells)
        rows = {name: model_row(outcomes[name]) for name in models}
        for name, row in rows.items():
            row["estimated_seconds"] = row["fit_seconds"] if estimates is None else estimates[name]
        converged = [name for name in models if name not in self.problems]
        # Forecasts of readings that were fitted weight the stack, but are no evidence.
        left_out = in_sample if scheme.kind == "validation" else None
        parts = [held_out] if left_out is None else [held_out, left_out]
        self.notes += [note for part in parts for note in part.notes]
        with collect_warnings(DataWarning):  # The models gave the same ones.
            self.stack = self._stack(converged, held_out, in_sample, parts)
            self._add_baselines(scheme, trend, held_out, left_out)
        if self.stack is not None:
            rows[STACK] = stack_row([rows[name] for name in self.stack.fits])
            for name in converged:
                rows[name]["stack_weight"] = self.stack.weights.get(name, 0.0)
        self._score(rows, held_out, left_out, uncertainty)
        self._rank(rows, parts, converged or models)
        self._advise(parts)
        self._add_notes(left_out, limit is None)

    def _gather(self, scheme: Scheme) -> tuple[Evidence, Evidence | None]:
        """Score the models on the held-out readings, and on the fitted ones if all the models predicted those."""
        held_out = {name: each.held_out for name, each in self._finished.items() if each.held_out}
        in_sample = {name: each.in_sample for name, each in self._finished.items() if each.in_sample}
        settings, readings = (self.scale, self.transform, self.limit), scheme.in_sample(stacking=True)
        first = Evidence(scheme.held_out, held_out, *settings)
        if readings is None or len(in_sample) < len(held_out):
            return first, None
        with collect_warnings(DataWarning):
            return first, Evidence(readings, in_sample, *settings)

    def _stack(
        self, members: list[str], held_out: Evidence, in_sample: Evidence | None, parts: list[Evidence]
    ) -> Stack | None:
        """Add the stack's row. No reading is scored with weights that its own station's scores helped to choose."""
        teacher = in_sample if self._kind in ("validation", "forecast") else held_out
        if len(members) < 2 or teacher is None:
            return None
        weights, without = stack_weights(teacher.crps_forms(members, self._kind == "forecast"), self.seed)
        for part in parts:
            part.add({STACK: mix([part.predicted[name] for name in members], without if part is teacher else weights)})
        stack = Stack([self.fits[name] for name in members], pd.Series(weights, members))
        shares = ", ".join(f"{name} {weight:.0%}" for name, weight in stack.weights.items())
        alone = f"The stack is {stack.weights.index[0]} alone: no other model adds to it."
        self.notes.append(f"The stack mixes {shares}." if len(stack.fits) > 1 else alone)
        covered = pd.concat([part.periods[STACK]["covered"] for part in parts]).dropna()
        return with_period_coverage(stack, covered.mean(), len(covered)) if len(covered) else stack

    def _add_baselines(self, scheme: Scheme, trend: str | None, held_out: Evidence, left_out: Evidence | None) -> None:
        try:
            found = held_out_baselines(scheme, trend, self.transform)
            if left_out is not None:
                left_out.add(left_out_baselines(scheme.network, trend, self.transform))
            held_out.add(found)
        except InputError as error:
            self.notes.append(f"There are no baselines: {error}")

    def _score(
        self, rows: dict[str, dict[str, Any]], held_out: Evidence, left_out: Evidence | None, given: Uncertainty | None
    ) -> None:
        """Make the tables by station, and add the pooled scores to `rows`."""
        self.predictions = {name: each.prediction for name, each in held_out.predicted.items()}
        self.pointwise, self.scores = held_out.cells, held_out.by_station()
        self.left_out_scores = None if left_out is None else left_out.by_station()
        self.periods = pd.concat(held_out.periods, names=["model"]).assign(fitted=self._kind != "validation")
        quality = assess(held_out.on_scale("concentration"), self.network, given)
        self.notes.append(quality.note)
        if quality.stations is not None:
            self.scores["mqi"], self.periods["mqi_year"] = quality.stations["mqi"], quality.stations["mqi_year"]
        if left_out is not None:
            self.periods = pd.concat([self.periods, pd.concat(left_out.periods, names=["model"]).assign(fitted=True)])
        for name, cells in held_out.on_scale("transformed").items():
            row = rows.setdefault(name, {"kind": "baseline", "converged": True})
            row |= score_row(name, held_out, left_out) | quality.row(name)
            row["transformed_rmse"] = float(cells["squared_error"].mean()) ** 0.5
            row["transformed_crps"] = float(cells["crps"].mean())

    def _rank(self, rows: dict[str, dict[str, Any]], parts: list[Evidence], rivals: list[str]) -> None:
        forecast, cells, gaps = self._kind == "forecast", [part.cells for part in parts], {}
        for score in ("crps", "rmse", "log_score"):
            on_all = Resampled.of(cells, score, self.seed, forecast)
            first = on_all if len(cells) == 1 else Resampled.of(cells[:1], score, self.seed)
            gaps[score] = first.differences().join(on_all.differences().add_prefix("all_"))
            if score == "crps":
                places = standings(on_all, rivals, "persistence" if forecast else "idw")
        self.differences = pd.concat(gaps, names=["score"])
        self.criteria = criteria_table({name: row | places.loc[name].to_dict() for name, row in rows.items()})

    def _advise(self, parts: list[Evidence]) -> None:
        behind = None
        if names := period_candidates(self.criteria):
            tables = [pd.DataFrame({name: part.periods[name]["crps"] for name in names}) for part in parts]
            totals = pd.concat(tables).dropna()
            crps = Resampled(totals, np.ones(len(totals)), self.seed)
            behind = crps.behind(str(crps.scores.idxmin()))
        units = self.network.attrs["units"]
        daily_units = units if self.scale == "concentration" else f"on the {self.transform} scale"
        advice = advise(self.criteria, behind, daily_units, units)
        self.recommended, self.recommended_period, self.advice, self._period_advice = advice
        self._shown = self.recommended or str(self.criteria.query("kind == 'model'")["behind_best"].idxmin())
        # Lasting differences between sites are not suspect, and the model for period figures allows for them.
        self._screening = self.recommended_period or self._shown
        self.suspects = self._finished[self._screening].suspects

    def _add_notes(self, left_out: Evidence | None, own_limit: bool) -> None:
        if left_out is not None:
            fitted = counted(int(self.criteria["left_out_stations"].max()), "fitted station")
            self.method += f" The ranking also counts {fitted}, leaving out {how_left_out(self.network)}."
        limit = f"{self.limit:g} {self.network.attrs['units']}".strip()
        origin = f", the {100 * _HIGH:g}th percentile of the readings; --limit or --rule sets another" * own_limit
        self.notes.append(f"Days above the limit are those above {limit}{origin}.")
        for note in dict.fromkeys(note for fit in self.fits.values() for note in fit.notes):
            names = [name for name, fit in self.fits.items() if note in fit.notes]
            self.notes.append(f"Model{'s' * (len(names) > 1)} {', '.join(names)}: {note}")
        if self.suspects is not None and len(self.suspects):
            stations = counted(self.suspects["station"].nunique(), "station")
            self.notes.append(
                f"Model {self._screening} finds {counted(len(self.suspects), 'suspect')} at {stations}: see "
                "suspects.csv. Held-out readings are scored whether suspect or not."
            )
