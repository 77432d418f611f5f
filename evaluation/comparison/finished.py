"""One model, once all its trials have ended."""

import os
from collections.abc import Sequence

import pandas as pd

from airkrige.evaluation.comparison.outputs import write_model
from airkrige.evaluation.scoring.periods import period_table
from airkrige.evaluation.validation.held_out import Predicted, join
from airkrige.evaluation.validation.schemes import Scheme
from airkrige.evaluation.validation.trials import Outcome
from airkrige.inference.stack import with_period_coverage


class Finished:
    """A model's `fit`, its predictions of the `held_out` readings and of those `in_sample`, and any `failure`.

    The fit remembers its period coverage. `problems` lists the convergence checks that failed in any fold.
    """

    def __init__(self, name: str, scheme: Scheme, outcomes: Sequence[Outcome]) -> None:
        first, self.name, self._readings = outcomes[0], name, scheme.held_out
        self.fit, self.suspects, self.outcomes = first.fit, first.suspects, outcomes
        self.failure = next((outcome.failure for outcome in outcomes if outcome.failure), None)
        self.problems = [
            f"in fold {number}, {problem}" if number else problem
            for number, outcome in enumerate(outcomes)
            for problem in (outcome.fit.problems if outcome.fit else [])
        ]
        self.held_out: Predicted | None = None
        self.in_sample: Predicted | None = None
        if self.failure or self.fit is None:
            return
        if scheme.kind == "leave-one-out":
            self.held_out = first.in_sample
        else:
            self.held_out = join([each.test for each in outcomes if each.test is not None], scheme.held_out)
            self.in_sample = first.in_sample
        tables = [
            period_table(part.prediction, readings.value.values, part.period_means)
            for part, readings in ((self.held_out, scheme.held_out), (self.in_sample, scheme.network))
            if part is not None and part.period_means is not None
        ]
        if tables and len(covered := pd.concat(tables)["covered"]):
            self.fit = with_period_coverage(self.fit, covered.mean(), len(covered))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the model's own folder inside `folder`, if it has a fit."""
        if self.fit is not None:
            write_model(folder, self.fit, self.held_out and self.held_out.prediction, self._readings, self.suspects)
