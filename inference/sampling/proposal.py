"""Independent proposals that are close to the posterior, with exact importance weights.

Candidates come from a Student-t mixture g. Of each few dozen, one is picked with chance proportional to
w = q/g + ε, where q is the prior times the surrogate likelihood, and only that one has its likelihood computed.
Its weight, mean(w)·p/(w·g), is unbiased for the exact posterior p whatever the surrogate's error (nested
importance sampling: Naesseth, Lindsten and Schön 2015). The floor ε keeps the mixture's heavy tails in play where
the surrogate is too low.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from airkrige.base.threads import Mapper
from airkrige.inference.sampling.limits import Deadline
from airkrige.inference.sampling.mode import Laplace
from airkrige.inference.sampling.student import StudentMixture
from airkrige.inference.sampling.surrogate import Signature, Surrogate
from airkrige.inference.sampling.target import Target
from airkrige.models.ops.evidence import Evidence

# The floor, and the points that the surrogate learns from, at an `effort` of 1.
_FLOOR, _POINTS = 0.08, 450
_ROUNDS, _GOOD_ENOUGH = 7, 0.8
_MOST_COMPONENTS = 16
_POPULATION = 5000
_SURPRISES = 120
_AT_LEAST = 48
# With this many candidates for each pick, some can be spent far out, where a fitted mixture may be too thin.
_ENOUGH_TO_WASTE = 32


class Proposed(NamedTuple):
    """Points with their likelihoods, log posteriors, and the `shifts` that turn those into log importance weights."""

    points: np.ndarray
    evidence: list[Evidence]
    log_density: np.ndarray
    shifts: np.ndarray

    @property
    def log_weights(self) -> np.ndarray:
        return self.log_density + self.shifts


def efficiency(log_weights: np.ndarray) -> float:
    """Return the effective sample size of importance weights, as a share of their number."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / (weights**2).mean())


def _training_set(trials: list[Proposed], surprises: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the points and their log-likelihoods, with those last that teach the surrogate most.

    Later points are nearer to draws from the posterior, and the heaviest show where the proposal was too thin.
    """
    heaviness = np.concatenate([trial.log_weights for trial in trials])
    order = np.argsort(np.isin(np.arange(len(heaviness)), np.argsort(heaviness)[-surprises:]), kind="stable")
    log_likelihood = np.array([found.log_likelihood for trial in trials for found in trial.evidence])
    return np.concatenate([trial.points for trial in trials])[order], log_likelihood[order]


class Proposal:
    """Starts as one Student-t at the mode; `adapt` makes it fit. With more `effort` it is dearer and safer."""

    effort = 1

    def __init__(
        self, target: Target, laplace: Laplace, mapper: Mapper, rng: np.random.Generator, deadline: Deadline
    ) -> None:
        self.target, self.mapper, self.rng, self.deadline = target, mapper, rng, deadline
        self.mixture = StudentMixture.around(*laplace)
        self.surrogate: Surrogate | None = None
        self.candidates, self.log_total = 1, 0.0
        # A candidate costs about 20 microseconds. With a dear likelihood, more make up for a thin mixture.
        affordable = target.seconds / 2e-4
        self.fewest_candidates, self.most_candidates = (int(np.clip(affordable, least, 256)) for least in (8, 32))

    def _screen(self, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return n candidates, with log g and log q/g."""
        points = self.mixture.draw(n, self.rng)
        log_mixture = self.mixture.log_density(points)
        if self.surrogate is None:
            return points, log_mixture, np.zeros(n)
        log_prior, values = self.target.describe(points)
        guess = self.surrogate(self.target.straightened(points, values), values)
        return points, log_mixture, log_prior + guess - log_mixture

    def _pick(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Return n points, and what to add to the log posterior to get each one's log weight."""
        points, log_mixture, log_ratio = self._screen(n * self.candidates)
        log_w = np.logaddexp(log_ratio - self.log_total, np.log(_FLOOR * self.effort)).reshape(n, -1)
        picked = (log_w + self.rng.gumbel(size=log_w.shape)).argmax(1) + np.arange(n) * self.candidates
        mean = logsumexp(log_w, 1) - np.log(self.candidates)
        return points[picked], mean - log_w.ravel()[picked] - log_mixture[picked]

    def draw(self, n: int) -> Proposed:
        """Propose n points, at the cost of n likelihoods. Past the deadline it stops at a multiple of `_AT_LEAST`."""
        step = max(1, 2 * _POPULATION // self.candidates)
        points, shifts = map(
            np.concatenate, zip(*(self._pick(min(step, n - i)) for i in range(0, n, step)), strict=True)
        )
        evidence: list[Evidence] = []
        while len(evidence) < n and not (evidence and self.deadline.passed):
            evidence += self.target.evidence(points[len(evidence) :][:_AT_LEAST], self.mapper)
        return self._weighed(points[: len(evidence)], evidence, shifts[: len(evidence)])

    def _weighed(self, points: np.ndarray, evidence: list[Evidence], shifts: np.ndarray) -> Proposed:
        density = self.target.describe(points)[0] + [found.log_likelihood for found in evidence]
        return Proposed(points, evidence, density, shifts)

    def reweighed(self, batch: Proposed) -> Proposed:
        """Return earlier points as they stand now that the target's likelihood has been corrected."""
        return self._weighed(batch.points, self.target.evidence(batch.points, self.mapper), batch.shifts)

    def adapt(self, earlier: list[Proposed], rounds: int = _ROUNDS) -> list[Proposed]:
        """Alternate between learning the surrogate and fitting the mixture to it, starting from `earlier` draws.

        Return those and the new trial draws. The last come from the proposal as it is left.
        """
        size, signature = self.target.size, Signature(self.target.structure)
        trials = list(earlier) or [self.draw(min(40 + size * (size + 3), 400))]
        for _ in range(rounds):
            if self.deadline.passed:
                break
            points, log_likelihood = _training_set(trials, _SURPRISES * self.effort)
            log_prior, values = self.target.describe(points)
            beyond, most = self.target.beyond_covariance, _POINTS * self.effort
            points = self.target.straightened(points, values)
            self.surrogate = Surrogate(signature, beyond, points, values, log_likelihood, log_prior, most)
            self._follow_surrogate()
            if self.fewest_candidates >= _ENOUGH_TO_WASTE or self.effort > 1:
                self.mixture = self.mixture.with_wide_component()
            trials.append(self.draw(40 + 6 * size))
            if efficiency(trials[-1].log_weights) >= _GOOD_ENOUGH and len(trials) > 2:
                break
        return trials

    def _follow_surrogate(self) -> None:
        """Fit the mixture to the surrogate posterior, splitting its components while it fits badly."""
        for step in range(8):
            points, _, log_ratio = self._screen(_POPULATION)
            fit = efficiency(log_ratio)
            self.log_total = float(logsumexp(log_ratio) - np.log(_POPULATION))
            self.candidates = int(np.clip(8 / fit**1.5, self.fewest_candidates, self.most_candidates))
            if step == 7 or (step and fit > 0.55):
                return
            if step and len(self.mixture.weights) < _MOST_COMPONENTS:
                self.mixture = self.mixture.split()
            # Truncation keeps one lucky candidate from drawing a whole component to itself.
            weights = np.exp(np.minimum(log_ratio - self.log_total, np.log(_POPULATION) / 2))
            points, weights = points[weights > 0.01], weights[weights > 0.01]
            for _ in range(3):
                self.mixture = self.mixture.refit(points, weights)
