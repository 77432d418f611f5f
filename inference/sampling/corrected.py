"""The corrected sampler: the quick sampler on the rough likelihood plus a learnt correction, checked afterwards.

The exact log-likelihood less the rough one is smooth and nearly quadratic, so a regression learns it from few exact
values. To first order, errors of standard deviation s in a log-likelihood move no posterior mean by more than s of its
own standard deviations.
"""

from typing import NamedTuple

import numpy as np

from airkrige.base.runtime.progress import Bar
from airkrige.inference.sampling.chains import Chains
from airkrige.inference.sampling.limits import Deadline, fine_bands, mostly_gaps, small_groups_will_do
from airkrige.inference.sampling.modes import Search
from airkrige.inference.sampling.proposal import TEMPERED, Proposal, efficiency
from airkrige.inference.sampling.quick import sample_quickly
from airkrige.inference.sampling.regression import Coordinates, Regression
from airkrige.inference.sampling.target import GroupedTarget, RoughTarget, Target
from airkrige.models.ops.evidence import Evidence

MAX_ERROR = 0.2
# The check uses this many posterior draws at random, and this many points from the tails and beyond them.
_BULK, _TAILS, _BEYOND = 32, 6, 6
# The points beyond the tails are this many times as far from their mode as a draw in the tails is.
_STRETCH = 1.5
# There the corrected log-likelihood may be this much too low.
_MAX_MISSED = 1.0
_CHECKS, _POOL = 3, 300
# An exact value is cheap if it takes less than this many seconds.
_CHEAP = 0.03


class Errors(NamedTuple):
    """The corrected log-likelihood less the exact one at some points, and the worst error of a coefficient.

    That is the root mean square error of its conditional mean or sd, as a share of that sd.
    """

    likelihood: np.ndarray
    coefficients: float


class Correction:
    """Learns from the `rough` and `exact` evidence at `points`. A `pool` of likely points sets the scales."""

    def __init__(
        self, target: Target, pool: np.ndarray, points: np.ndarray, rough: list[Evidence], exact: list[Evidence]
    ) -> None:
        self._space, self._coordinates = target.space, Coordinates(target, pool)
        log_prior, values = target.space.describe(points)
        self._reach = [
            max(2 * np.sqrt(target.size) + 4, np.linalg.norm(each, axis=1).max())
            for each in self._coordinates(points, values)
        ]
        ours, theirs = (np.array([each.log_likelihood for each in side]) for side in (rough, exact))
        self._level = ours.max()
        inputs = self.inputs(points, rough)
        self.regression = Regression(inputs, theirs - ours, log_prior + theirs)
        # The coefficients' mean and the root of their covariance are corrected by lines.
        line = np.column_stack([np.ones(len(points)), inputs[0]])
        solution = np.linalg.solve(line.T @ line + np.diag(np.r_[1e-9, np.ones(line.shape[1] - 1)]), line.T)
        pairs = list(zip(rough, exact, strict=True))
        self._shifts = solution @ np.array([e.mean - r.mean for r, e in pairs])
        self._factors = np.tensordot(solution, np.array([np.linalg.solve(r.root, e.root) for r, e in pairs]), 1)

    def inputs(self, points: np.ndarray, rough: list[Evidence]) -> list[np.ndarray]:
        """Far points are drawn in, so that a quadratic cannot outgrow the rough likelihood's fall."""
        sets = self._coordinates(points, self._space.describe(points)[1])
        lengths = [np.linalg.norm(each, axis=1, keepdims=True) for each in sets]
        near = [
            each / np.maximum(length / reach, 1) for each, length, reach in zip(sets, lengths, self._reach, strict=True)
        ]
        fall = np.clip([[each.log_likelihood - self._level] for each in rough], -60, 60)
        return [*near, fall / 10]

    def __call__(self, points: np.ndarray, rough: list[Evidence], cautious: bool) -> list[Evidence]:
        """Return the corrected evidence. If `cautious`, it is lowered by 3 sds where the sd is well over 1."""
        inputs = self.inputs(points, rough)
        added, sd = self.regression(inputs)
        added -= cautious * 3 * sd**3 / (1 + sd**2)
        line = np.column_stack([np.ones(len(points)), inputs[0]])
        shifts, factors = line @ self._shifts, np.tensordot(line, self._factors, 1)
        return [
            Evidence(each.log_likelihood + more, each.mean + shift, each.root @ factor)
            for each, more, shift, factor in zip(rough, added, shifts, factors, strict=True)
        ]


class Corrected(Target):
    """Stands in for the `exact` target. `learnt` has the exact evidence at the points learnt from, by their bytes."""

    def __init__(self, exact: Target, rough: Target, learnt: dict[bytes, Evidence]) -> None:
        super().__init__(exact.space, exact.mapper)
        self.exact, self.rough = exact, rough
        self.seconds, self.learnt, self.cautious = self.rough.seconds, learnt, False
        self._remembered: dict[bytes, Evidence] = {}
        self._correction: Correction | None = None

    def _rough_at(self, points: np.ndarray) -> list[Evidence]:
        """The rough evidence is remembered, since each new correction weighs the same points again."""
        if new := [i for i, point in enumerate(points) if point.tobytes() not in self._remembered]:
            found = self.rough.evaluate(points[new])[1]
            self._remembered |= {points[i].tobytes(): each for i, each in zip(new, found, strict=True)}
        return [self._remembered[point.tobytes()] for point in points]

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, list[Evidence]]:
        rough = self._rough_at(points)
        found = self._correction(points, rough, self.cautious) if self._correction else rough
        return self.space.describe(points)[0] + [each.log_likelihood for each in found], found

    def errors_at(self, points: np.ndarray) -> Errors:
        """Compute exact values, and keep them to learn from."""
        ours, exact = self.evaluate(points)[1], self.exact.evaluate(points)[1]
        with np.errstate(invalid="ignore"):
            errors = np.array([a.log_likelihood - b.log_likelihood for a, b in zip(ours, exact, strict=True)])
        self.learnt |= {p.tobytes(): e for p, e, error in zip(points, exact, errors, strict=True) if np.isfinite(error)}
        if not np.isfinite(errors).all():
            return Errors(np.where(np.isfinite(errors), errors, 1e3), np.inf)
        sds = np.array([[np.linalg.norm(each.root, axis=1) for each in side] for side in (ours, exact)])
        shifts = np.array([a.mean - b.mean for a, b in zip(ours, exact, strict=True)]) / sds[1]
        return Errors(errors, float(np.sqrt(np.mean(np.array([shifts, sds[0] / sds[1] - 1]) ** 2, 1)).max(initial=0)))

    def learn(self, pool: np.ndarray) -> None:
        """Fit the correction to every exact value so far."""
        points = np.frombuffer(b"".join(self.learnt)).reshape(-1, self.size)
        self._correction = Correction(self, pool, points, self._rough_at(points), list(self.learnt.values()))

    def most_uncertain(self, pool: np.ndarray, n: int) -> np.ndarray:
        assert self._correction is not None
        return pool[self._correction.regression.most_uncertain(self._correction.inputs(pool, self._rough_at(pool)), n)]


def sample_corrected(
    exact: Target,
    search: Search,
    draws: int | None,
    min_ess: float,
    rng: np.random.Generator,
    bar: Bar,
    deadline: Deadline,
) -> Chains:
    """Return checked chains. If the check fails, add exact values, and bands or small groups, and sample again."""
    filled_at, learnt = search.modes[0].point, dict[bytes, Evidence]()
    may_group, is_sparse = small_groups_will_do(exact.structure), mostly_gaps(exact.structure)
    bands = fine_bands(exact.structure)
    for check in range(_CHECKS):
        seed, grouped = int(rng.integers(2**31)), may_group and (is_sparse or check > 0)
        rough = GroupedTarget(exact) if grouped else RoughTarget(exact, bands * 3**check, filled_at, seed, linked=True)
        target = Corrected(exact, rough, learnt)
        proposal = Proposal(target, search, rng, deadline)
        _correct(target, proposal, bar)
        chains = sample_quickly(proposal, draws, min_ess, bar)
        bar.stage("checking against the exact likelihood", _BULK + _TAILS + _BEYOND)
        problems = _check(target, chains, proposal)
        # More bands cannot mend a table that is mostly filled in.
        if not problems or deadline.passed or (is_sparse and not grouped):
            break
        # The gaps were filled at the rough mode, which the corrections may have left behind.
        filled_at = proposal.batches[-1].points[proposal.batches[-1].log_density.argmax()]
    chains.sample_stats.attrs.update(exact_values=len(learnt))
    if isinstance(rough, RoughTarget):
        chains.sample_stats.attrs.update(bands=len(rough.rough.cosines.bands))
    return chains._replace(sampler="corrected", problems=chains.problems + problems)


def _correct(target: Corrected, proposal: Proposal, bar: Bar) -> None:
    """Add exact values until they are foreseen well. They are taken where that is hardest, so the test is severe."""
    few, first = target.size // 2 + 3, proposal.batches[0]
    # Where exact values are cheap, more of them cost less than a failed check would.
    aim, count = (0.6, 2 * few) if target.exact.seconds < _CHEAP else (1.25, few)
    # The rough likelihood may slight a mode, so the first exact values are at each mode and near it.
    nearest = proposal.search.mixture(power=0).likeliest(first.points)
    for index, mode in enumerate(proposal.search.modes):
        order = np.argsort(-np.where(nearest == index, first.log_density, -np.inf))
        target.errors_at(np.vstack([mode.point, first.points[order[: 3 if index else 2 * few]]]))
    for turn in range(target.size + 8):
        target.learn(pool := _pool(proposal))
        proposal.reweigh()
        if efficiency(proposal.batches[-1].log_weights(TEMPERED)) < 0.5:
            bar.stage("adapting")
            proposal.adapt(most=1)
            pool = _pool(proposal)
        bar.stage("learning from exact values", count)
        errors = target.errors_at(target.most_uncertain(pool, count)).likelihood
        if proposal.deadline.passed or (turn > 0 and errors.std(ddof=1) < aim * MAX_ERROR):
            break
    # Until now, an unsure correction had to be free to draw the proposal away from the rough mode.
    target.cautious = True
    target.learn(pool)
    proposal.reweigh()


def _pool(proposal: Proposal) -> np.ndarray:
    """Return distinct points from the latest batches, drawn from a somewhat wider posterior."""
    recent = proposal.batches[-4:]
    points = np.concatenate([batch.points for batch in recent])
    # Each batch counts for its own effective size, since they come from different proposals.
    weights = [np.exp(each - each.max()) for each in (batch.log_weights(0.85) for batch in recent)]
    with np.errstate(divide="ignore"):
        worth = np.log(np.concatenate([w * w.sum() / (w**2).sum() for w in weights]))
    count = int(np.clip((worth > -2).sum(), 3 * points.shape[1] + 6, _POOL))
    order = np.argsort(-worth - proposal.rng.gumbel(size=len(worth)))
    return points[order[np.isfinite(worth[order])][:count]]


def _check(target: Corrected, chains: Chains, proposal: Proposal) -> list[str]:
    """Compare the corrected likelihood with fresh exact values, note its errors on the chains, and return the failures.

    Draws cannot show that a posterior is too narrow, since they stay where it is. So it is also checked at every
    mode, and beyond the tails.
    """
    draws, rng, search = np.concatenate(chains.points), proposal.rng, proposal.search
    ends = rng.permutation(np.tile(np.arange(2 * target.size), _TAILS))
    ends = ends[np.sort(np.unique(ends, return_index=True)[1])]
    tails = np.array([draws[np.argsort(draws[:, end // 2])[int(len(draws) * (0.01, 0.99)[end % 2])]] for end in ends])
    # Chains that were cut short may hold too few distinct points.
    spare = proposal.batches[-1].points[np.isfinite(proposal.batches[-1].log_density)]
    fresh = {
        point.tobytes(): point for point in (*rng.permutation(draws), *spare) if point.tobytes() not in target.learnt
    }
    inside = target.errors_at(np.vstack([*list(fresh.values())[:_BULK], *tails[:_TAILS]]))
    bulk = inside.likelihood[: min(_BULK, len(fresh))]
    error = max(bulk.std(ddof=1), inside.likelihood.std(ddof=1))
    peaks = np.array([mode.point for mode in search.modes])
    centres = peaks[search.mixture().likeliest(tails)]
    beyond = np.vstack([peaks, target.most_uncertain(centres + _STRETCH * (tails - centres), _BEYOND)])
    ours = target.log_density(beyond)
    too_low = bulk.mean() - target.errors_at(beyond).likelihood
    # Only a point that is really as probable as some of the draws shows that mass was missed.
    missed = too_low[ours + too_low > np.quantile(chains.sample_stats["lp"], 0.01) - 1].max(initial=0)
    chains.sample_stats.attrs.update(likelihood_error=error, coefficient_error=inside.coefficients)
    if not error <= MAX_ERROR:
        return [f"the corrected likelihood's errors have sd {error:.2f}, above {MAX_ERROR}"]
    if not inside.coefficients <= MAX_ERROR:
        return [f"the corrected coefficients are off by {inside.coefficients:.2f} sd, above {MAX_ERROR}"]
    if missed > _MAX_MISSED:
        return [f"the corrected log-likelihood is {missed:.1f} too low away from the draws, so they may miss mass"]
    return []
