"""Independent proposals that are close to the posterior, with exact importance weights.

Candidates come from a Student-t mixture g. Of each few dozen, one is picked with chance proportional to
w = q/g + ε, where q is the surrogate posterior, and only that one has its likelihood computed. Its weight,
mean(w)·p/(w·g), is unbiased for the exact posterior p whatever the surrogate's error (nested importance sampling:
Naesseth, Lindsten and Schön 2015). The floor ε keeps the mixture's heavy tails in play where the surrogate is too low.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from airkrige.inference.sampling.limits import Deadline
from airkrige.inference.sampling.modes import Search
from airkrige.inference.sampling.student import StudentMixture
from airkrige.inference.sampling.surrogate import Surrogate
from airkrige.inference.sampling.target import Target
from airkrige.models.ops.evidence import Evidence

# Trials aim at the posterior raised to this power. It is wider, so they reach its tails, ridges and minor modes.
TEMPERED = 0.6
_FLOOR, _GOOD_ENOUGH, _LEAST_TRIALS = 0.08, 0.75, 2
# The surrogate learns from at most so many points.
_POINTS = 600
# A weight of this many times the median shows a region that the proposal neglects.
_SURPRISING = 8
_MOST_COMPONENTS, _POPULATION, _STEPS = 16, 3000, 4
# In case the fitted components are too thin or leave a mode, these shares of the candidates come from a stretched
# component for each mode, and from the modes as they were found.
_STRETCHED, _AS_FOUND = 0.3, 0.04
_AT_LEAST = 48


class Proposed(NamedTuple):
    """Points with their log posteriors, likelihoods, and `shifts` that turn the first into log importance weights."""

    points: np.ndarray
    log_density: np.ndarray
    evidence: list[Evidence]
    shifts: np.ndarray
    # The power of the posterior that they were drawn for.
    power: float = 1.0

    def log_weights(self, power: float = 1.0) -> np.ndarray:
        """Return the log weights for the posterior raised to a power."""
        return power * self.log_density + self.shifts


def efficiency(log_weights: np.ndarray) -> float:
    """Return the effective sample size of importance weights, as a share of their number."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.mean() ** 2 / (weights**2).mean())


class Proposal:
    """Starts as a Student-t at each mode, and `adapt` makes it fit. `batches` has every point that it computed."""

    def __init__(self, target: Target, search: Search, rng: np.random.Generator, deadline: Deadline) -> None:
        self.target, self.search, self.rng, self.deadline = target, search, rng, deadline
        self._as_found = search.mixture(power=0.25)
        self._at_modes = self._fitted = self._mixture = self._as_found
        self._surrogate: Surrogate | None = None
        self._candidates, self._log_totals = 1, {1.0: 0.0, TEMPERED: 0.0}
        # A candidate costs about 20 microseconds. With an expensive likelihood, more make up for a thin mixture.
        self._fewest, self._most = (int(np.clip(target.seconds / 2e-4, least, 256)) for least in (8, 32))
        self.batches: list[Proposed] = []
        # The first batch comes from no surrogate, so its weights show nothing about one.
        self._covered = 1
        self.draw(30 + target.size * (target.size + 2) + 20 * len(search.modes), TEMPERED)

    def _screen(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return log g and log q at some candidates."""
        return self._mixture.log_density(points), self._surrogate(points) if self._surrogate else np.zeros(len(points))

    def _pick(self, n: int, power: float, given: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return n points, or the `given` ones, and what to add to the log posterior to get each one's log weight."""
        points, picked = self._mixture.draw(n * self._candidates, self.rng), np.arange(n) * self._candidates
        if given is not None:
            points[picked] = given
        log_g, log_q = self._screen(points)
        log_w = np.logaddexp(power * log_q - log_g - self._log_totals[power], np.log(_FLOOR))
        if given is None:
            picked += (log_w + self.rng.gumbel(size=len(log_w))).reshape(n, -1).argmax(1)
        mean = logsumexp(log_w.reshape(n, -1), 1) - np.log(self._candidates)
        return points[picked], mean - log_w[picked] - log_g[picked]

    def draw(self, n: int, power: float = 1.0) -> Proposed:
        """Propose n points, at the cost of n likelihoods. Past the deadline it stops at a multiple of `_AT_LEAST`."""
        step = max(1, 2 * _POPULATION // self._candidates)
        parts = [self._pick(min(step, n - i), power) for i in range(0, n, step)]
        points, shifts = map(np.concatenate, zip(*parts, strict=True))
        density, evidence = np.empty(0), list[Evidence]()
        while len(evidence) < n and not (evidence and self.deadline.passed):
            more, found = self.target.evaluate(points[len(evidence) :][:_AT_LEAST])
            density, evidence = np.r_[density, more], evidence + found
        self.batches.append(Proposed(points[: len(evidence)], density, evidence, shifts[: len(evidence)], power))
        return self.batches[-1]

    def weigh(self, points: np.ndarray) -> Proposed:
        """Return points that came from elsewhere, with the weights that they would have had if proposed."""
        self.batches.append(Proposed(points, *self.target.evaluate(points), self._pick(len(points), 1.0, points)[1]))
        return self.batches[-1]

    def reweigh(self) -> None:
        """Weigh every earlier point again, now that the target's likelihood has been corrected."""
        self.batches = [Proposed(each.points, *self.target.evaluate(each.points), *each[3:]) for each in self.batches]

    def adapt(self, most: int) -> None:
        """In rounds: learn the surrogate, fit the mixture to it, and try them. Stop when a trial's weights are even."""
        for _ in range(most):
            if self.deadline.passed:
                return
            self._learn()
            trial = self.draw(30 + 6 * self.target.size, TEMPERED)
            if len(self.batches) > _LEAST_TRIALS and efficiency(trial.log_weights(TEMPERED)) >= _GOOD_ENOUGH:
                break
        self._learn()

    def _learn(self) -> None:
        """Fit the surrogate to the points so far, and then the mixture to it."""
        points = np.concatenate([batch.points for batch in self.batches])
        density = np.concatenate([batch.log_density for batch in self.batches])
        # Of too many points, those teach most that are probable and lie where the mixture is thin.
        worth = 0.5 * density - self._fitted.log_density(points) + self.rng.gumbel(size=len(points))
        order = np.argsort(np.nan_to_num(worth, nan=-np.inf))
        self._surrogate = Surrogate(self.target, points[order], density[order], _POINTS)
        self._cover(self.batches[self._covered :])
        self._covered = len(self.batches)
        self._follow_surrogate()

    def _cover(self, batches: list[Proposed]) -> None:
        """Add a component at the heaviest point of some batches, if its weight shows a region that was neglected."""
        weights = np.concatenate([np.empty(0), *(each.log_weights(each.power) for each in batches)])
        room = len(self._at_modes.weights) < _MOST_COMPONENTS // 2
        if room and len(weights) and weights.max() > np.median(weights) + np.log(_SURPRISING):
            centre = np.concatenate([each.points for each in batches])[[weights.argmax()]]
            added = StudentMixture(np.ones(1), centre, self._at_modes.scales[self._at_modes.likeliest(centre)])
            self._fitted, self._at_modes = (each.blended(added, 0.1) for each in (self._fitted, self._at_modes))

    def _follow_surrogate(self) -> None:
        """Fit the mixture to the tempered surrogate, and split its components for as long as that helps."""
        points, weights, before = np.empty((0, self.target.size)), np.empty(0), 0.0
        for step in range(_STEPS + 1):
            defensive = StudentMixture(self._at_modes.weights**0.5, self._at_modes.centres, self._at_modes.scales)
            self._mixture = self._fitted.blended(defensive.stretched(), _STRETCHED)
            self._mixture = self._mixture.blended(self._as_found, _AS_FOUND)
            candidates = self._mixture.draw(_POPULATION, self.rng)
            log_g, guess = self._screen(candidates)
            self._log_totals = {p: logsumexp(p * guess - log_g) - np.log(_POPULATION) for p in self._log_totals}
            log_ratio = TEMPERED * guess - log_g - self._log_totals[TEMPERED]
            fit = efficiency(log_ratio)
            self._candidates = int(np.clip(6 / fit, self._fewest, self._most))
            if step == _STEPS or (step and fit > 0.4) or (step > 1 and 0.15 < fit < 1.2 * before):
                return
            # Truncation keeps one lucky candidate from drawing a whole component to itself.
            new, before = np.exp(np.minimum(log_ratio, np.log(_POPULATION) / 2)), fit
            points, weights = np.r_[points, candidates[new > 0.02]], np.r_[weights, fit * new[new > 0.02]]
            # Each component needs enough effective points to fit its covariance.
            enough = weights.sum() ** 2 / (weights**2).sum() > 10 * self.target.size * len(self._fitted.weights)
            if step and enough and len(self._fitted.weights) < _MOST_COMPONENTS:
                self._fitted = self._fitted.split()
            for _ in range(3):
                self._fitted, self._at_modes = (each.refit(points, weights) for each in (self._fitted, self._at_modes))
