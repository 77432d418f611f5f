"""Independence Metropolis-Hastings with an adapted proposal, which needs no gradient and jumps between modes.

The proposal is frozen before any draw is kept, so the chains have the target as their exact distribution. They start
in different modes: one that the proposal neglects holds its chain, and R-hat shows it. They are lengthened until they
pass the checks. If they stick, they count as warm-up: the proposal learns from them, and they start again.
"""

import numpy as np

from airkrige.base.runtime.progress import Bar
from airkrige.inference.sampling.chains import Chains, assemble, draw_coefficients
from airkrige.inference.sampling.limits import CHAINS
from airkrige.inference.sampling.proposal import Proposal, efficiency
from airkrige.models.compat import pareto_k

_RESTARTS, _WARM_UP = 3, 5
_MAX_PARETO_K = 0.7
# With a weight of over this many times the mean, a better proposal is worth more than longer chains.
_HEAVY = 12
# R-hat needs about this effective size to settle below its limit, however low `min_ess` is set.
_FOR_R_HAT = 400


def sample_quickly(proposal: Proposal, draws: int | None, min_ess: float, bar: Bar) -> Chains:
    """Return chains of at least `draws` draws, and more if the checks need them."""
    # Cheap likelihoods get draws to spare, which costs less than the start-up does.
    draws = draws or max(100, int(min_ess if proposal.target.seconds < 2e-3 else 0.75 * min_ess))
    for restart in range(_RESTARTS + 1):
        bar.stage("adapting")
        proposal.adapt(most=3 if restart else 8)
        walk, more = _Walk(proposal), draws + _WARM_UP
        longest = max(2 * draws, int(2.5 * (restart + 1) * max(min_ess, _FOR_R_HAT)))
        while True:
            bar.stage("sampling", CHAINS * more)
            walk.extend(more)
            chains, length = walk.chains(min_ess), len(walk.states)
            if chains.converged or proposal.deadline.passed:
                return chains
            weights = np.exp(walk.log_weights() - walk.log_weights().max())
            # The last chains go on unless even their longest would fall short.
            hopeless = efficiency(walk.log_weights()) < min_ess / (CHAINS * longest)
            if length >= longest or hopeless or (restart < _RESTARTS and _HEAVY * weights.mean() < 1):
                break
            more = max(25, length // 4)
    return chains


class _Walk:
    """Chains that move in step. A state is an index into the points of `batches`, which begin with the starts."""

    def __init__(self, proposal: Proposal) -> None:
        self.proposal, self.rng = proposal, proposal.rng
        self.batches = [proposal.weigh(proposal.search.chain_starts(self.rng))]
        self.states: list[np.ndarray] = [np.arange(CHAINS)]
        self.acceptance: list[np.ndarray] = [np.ones(CHAINS)]

    def log_weights(self) -> np.ndarray:
        return np.concatenate([batch.log_weights() for batch in self.batches])

    def extend(self, draws: int) -> None:
        self.batches.append(self.proposal.draw(CHAINS * draws))
        draws = len(self.batches[-1].points) // CHAINS
        log_weights = self.log_weights()
        for proposed in np.arange(len(log_weights) - CHAINS * draws, len(log_weights)).reshape(draws, CHAINS):
            with np.errstate(invalid="ignore"):
                chance = np.nan_to_num(np.exp(np.minimum(log_weights[proposed] - log_weights[self.states[-1]], 0)))
            self.states.append(np.where(self.rng.random(CHAINS) < chance, proposed, self.states[-1]))
            self.acceptance.append(chance)

    def chains(self, min_ess: float) -> Chains:
        states, acceptance = (np.array(each[1 + _WARM_UP :]).T for each in (self.states, self.acceptance))
        space, log_weights = self.proposal.target.space, self.log_weights()
        evidence = [found for batch in self.batches for found in batch.evidence]
        beta = np.array([draw_coefficients(space, [evidence[i] for i in chain], self.rng) for chain in states])
        points = np.concatenate([batch.points for batch in self.batches])[states]
        density = np.concatenate([batch.log_density for batch in self.batches])
        stats = {"lp": density[states], "acceptance_rate": acceptance}
        chains = assemble("quick", space, points, beta, stats, min_ess)
        k, weights = pareto_k(log_weights[np.isfinite(log_weights)]), np.exp(log_weights - log_weights.max())
        chains.sample_stats.attrs.update(pareto_k=k, efficiency=efficiency(log_weights))
        # k measures shape and not size: among nearly equal weights it can be high and harmless.
        if k > _MAX_PARETO_K and weights.max() > 0.01 * weights.sum():
            chains.problems.append(f"Pareto k of the proposal's weights is {k:.2f}, so a tail may have been missed")
        return chains
