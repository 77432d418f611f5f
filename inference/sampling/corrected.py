"""The corrected sampler: the quick sampler on the rough likelihood plus a learnt correction, checked afterwards.

To first order, errors of standard deviation s in a log-likelihood move no posterior mean by more than s of its own
standard deviations.
"""

import numpy as np

from airkrige.base.threads import Mapper
from airkrige.inference.runtime.progress import Bar
from airkrige.inference.sampling.chains import Chains
from airkrige.inference.sampling.correction import Correction, Inputs
from airkrige.inference.sampling.limits import Deadline
from airkrige.inference.sampling.proposal import Proposal, Proposed, efficiency
from airkrige.inference.sampling.quick import sample_quickly
from airkrige.inference.sampling.rough import RoughTarget
from airkrige.inference.sampling.surrogate import Signature
from airkrige.inference.sampling.target import Target
from airkrige.models.ops.evidence import Evidence
from airkrige.models.rough import FINE

MAX_ERROR = 0.2
# The check uses this many posterior draws at random, and this many more from the tails.
_BULK, _TAILS = 16, 8
_ATTEMPTS = 3
_POOL = 300
_CHEAP_TURN = 1.5


class Corrected(RoughTarget):
    """`exact` is the target that it stands in for."""

    def __init__(self, exact: Target, seed: int) -> None:
        self.correction: Correction | None = None
        self._signature, self.exact = Signature(exact.structure), exact
        # Exact evidence at the points learnt from, by their bytes.
        self.learnt: dict[bytes, Evidence] = {}
        super().__init__(exact, seed)

    def use_bands(self, bands: int) -> None:
        super().use_bands(bands)
        self._rough: dict[bytes, Evidence] = {}

    def fill(self, point: np.ndarray) -> None:
        super().fill(point)
        self._rough = {}

    def rough_at(self, points: np.ndarray, mapper: Mapper) -> list[Evidence]:
        """Return the rough evidence, which is remembered since each new correction weighs the same points again."""
        if new := [i for i, point in enumerate(points) if point.tobytes() not in self._rough]:
            found = super().evidence(points[new], mapper)
            self._rough |= {points[i].tobytes(): each for i, each in zip(new, found, strict=True)}
        return [self._rough[point.tobytes()] for point in points]

    def inputs(self, points: np.ndarray, mapper: Mapper) -> Inputs:
        values, rough = self.describe(points)[1], [each.log_likelihood for each in self.rough_at(points, mapper)]
        signature = np.column_stack([self._signature(values), points[:, self.beyond_covariance]])
        return self.straightened(points, values), signature, np.array(rough)

    def evidence(self, points: np.ndarray, mapper: Mapper) -> list[Evidence]:
        rough = self.rough_at(points, mapper)
        return self.correction(self.inputs(points, mapper), rough) if self.correction else rough

    def errors_at(self, points: np.ndarray, mapper: Mapper) -> tuple[float, float]:
        """Compute exact values, and keep them to learn from.

        Return the sd of the log-likelihood's errors there, and the largest root mean square error of a
        coefficient's conditional mean or sd, as a share of that sd.
        """
        ours, exact = self.evidence(points, mapper), self.exact.evidence(points, mapper)
        errors = np.array([a.log_likelihood - b.log_likelihood for a, b in zip(ours, exact, strict=True)])
        self.learnt |= {p.tobytes(): e for p, e, error in zip(points, exact, errors, strict=True) if np.isfinite(error)}
        if not np.isfinite(errors).all():
            return np.inf, np.inf
        sds = np.array([[np.linalg.norm(each.root, axis=1) for each in side] for side in (ours, exact)])
        shifts = np.array([a.mean - b.mean for a, b in zip(ours, exact, strict=True)]) / sds[1]
        coefficients = np.sqrt(np.mean(np.array([shifts, sds[0] / sds[1] - 1]) ** 2, 1)).max(initial=0)
        return float(errors.std(ddof=1)), float(coefficients)

    def learn(self, draws: np.ndarray, mapper: Mapper) -> Correction:
        """Fit the correction to every exact value so far."""
        points = np.frombuffer(b"".join(self.learnt)).reshape(-1, self.size)
        scales = self.inputs(draws, mapper)
        inputs = self.inputs(points, mapper) if len(points) else (scales[0][:0], scales[1][:0], scales[2][:0])
        self.correction = Correction(scales, inputs, self.rough_at(points, mapper), list(self.learnt.values()))
        return self.correction


def sample_corrected(
    exact: Target,
    start: np.ndarray,
    draws: int | None,
    min_ess: float,
    mapper: Mapper,
    rng: np.random.Generator,
    bar: Bar,
    deadline: Deadline,
) -> Chains:
    """Return checked chains. If the check fails, add bands and exact values and try again."""
    target = Corrected(exact, int(rng.integers(2**31)))
    laplace = target.find_mode(start, mapper)
    target.use_bands(FINE)
    laplace = target.find_mode(laplace.mean, mapper, laplace)
    proposal = Proposal(target, laplace, mapper, rng, deadline)
    batches = proposal.adapt([], rounds=1)
    for attempt in range(1, _ATTEMPTS + 1):
        batches = _correct(target, proposal, batches, bar)
        chains, batches = sample_quickly(proposal, draws, min_ess, bar, batches)
        bar.stage("checking against the exact likelihood", _BULK + _TAILS)
        error, coefficients = target.errors_at(_fresh_points(target, chains.points, batches, rng), mapper)
        if max(error, coefficients) <= MAX_ERROR or attempt == _ATTEMPTS or deadline.passed:
            break
        # The gaps were filled at the rough mode, which the corrections may have left behind.
        target.use_bands(2 * target.bands)
        target.fill(batches[-1].points[batches[-1].log_density.argmax()])
        pool = _pool(batches, rng)
        target.learn(pool, mapper)
        batches = [proposal.draw(40 + target.size * (target.size + 3))]
    problems = list(chains.problems)
    if not error <= MAX_ERROR:
        problems.append(f"the corrected likelihood's errors have sd {error:.2f}, above {MAX_ERROR}")
    elif not coefficients <= MAX_ERROR:
        problems.append(f"the corrected coefficients are off by {coefficients:.2f} sd, above {MAX_ERROR}")
    facts = {"likelihood_error": error, "coefficient_error": coefficients, "exact_values": len(target.learnt)}
    chains.sample_stats.attrs.update(facts, bands=len(target.rough.cosines.bands))
    return chains._replace(sampler="corrected", problems=problems)


def _correct(target: Corrected, proposal: Proposal, batches: list[Proposed], bar: Bar) -> list[Proposed]:
    """Add exact values until they are foreseen well. They are taken where that is hardest, so the test is severe."""
    mapper, size = proposal.mapper, target.size
    count = 2 * (size // 2 + 3)
    # Where exact values are cheap, more of them cost less than a failed check would.
    aim, turns = (0.6, size + 2) if count * target.exact.seconds < _CHEAP_TURN else (1.25, 3 + size // 2)
    for turn in range(turns):
        pool = _pool(batches, proposal.rng)
        chosen = target.learn(pool, mapper).most_telling(target.inputs(pool, mapper), count)
        bar.stage("learning from exact values", len(chosen))
        error, _ = target.errors_at(pool[chosen], mapper)
        done = proposal.deadline.passed or turn == turns - 1 or (turn > 0 and error < aim * MAX_ERROR)
        # Until then, an unsure correction must be free to draw the search away from the rough mode.
        target.learn(pool, mapper).cautious = done
        batches = [proposal.reweighed(batch) for batch in batches]
        if done:
            break
        if efficiency(batches[-1].log_weights) < 0.6:
            bar.stage("adapting")
            batches = proposal.adapt(batches, rounds=1)
    return batches


def _pool(batches: list[Proposed], rng: np.random.Generator) -> np.ndarray:
    """Return distinct points from about the posterior, a little overdispersed, from the latest batches."""
    recent = batches[-4:]
    points = np.concatenate([batch.points for batch in recent])
    # Each batch counts for its own effective size, since they come from different proposals.
    weights = [np.exp(batch.log_weights - batch.log_weights.max()) for batch in recent]
    with np.errstate(divide="ignore"):
        worth = np.log(np.concatenate([w * w.sum() / (w**2).sum() for w in weights]))
    count = int(np.clip((worth > -3).sum(), 3 * points.shape[1] + 6, _POOL))
    order = np.argsort(-worth - rng.gumbel(size=len(worth)))
    return points[order[np.isfinite(worth[order])][:count]]


def _fresh_points(
    target: Corrected, chains: np.ndarray, batches: list[Proposed], rng: np.random.Generator
) -> np.ndarray:
    """Return posterior draws that were not learnt from: some at random, and some at the 1% tails of the parameters."""
    draws = np.concatenate(chains)
    # Chains that were cut short may hold too few distinct points.
    spare = np.concatenate([batch.points[np.isfinite(batch.log_weights)] for batch in batches[::-1]])
    ends = rng.permutation(2 * target.size)[:_TAILS]
    tails = [draws[np.argsort(draws[:, end // 2])[int(len(draws) * (0.01, 0.99)[end % 2])]] for end in ends]
    distinct = {point.tobytes(): point for point in (*tails, *rng.permutation(draws), *spare)}
    return np.array([point for key, point in distinct.items() if key not in target.learnt][: _BULK + _TAILS])
