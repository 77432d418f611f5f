"""NUTS, by nutpie, on the same target as the quick sampler and with its analytic gradient."""

from typing import Any

import numpy as np

from airkrige.base.runtime.progress import LONG, Bar, as_duration, pace
from airkrige.inference.sampling.chains import Chains, assemble, draw_coefficients
from airkrige.inference.sampling.limits import CHAINS, GRADIENTS_A_DRAW, NUTS_MULTIPLE, TUNE, Deadline, sampler_seconds
from airkrige.inference.sampling.modes import Search
from airkrige.inference.sampling.target import Target
from airkrige.models.compat import group

_FEWEST = 10
# Our names for nutpie's statistics, which are those that ArviZ's plots look for.
_STATISTICS = {
    "lp": "logp",
    "diverging": "diverging",
    "energy": "energy",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
}


def sample_nuts(
    target: Target,
    search: Search,
    draws: int,
    min_ess: float,
    rng: np.random.Generator,
    bar: Bar,
    deadline: Deadline,
) -> Chains:
    """Run NUTS. If it fails the checks, run it once more: longer, with smaller steps, and from what it learnt.

    NUTS seldom leaves a mode, so its chains start in different ones, and fail the checks if several matter.
    Its limit is counted in gradients and not in seconds, so that a seed gives the same fit on any machine.
    """
    allowed, seconds = (
        NUTS_MULTIPLE * (TUNE + draws) * GRADIENTS_A_DRAW,
        sampler_seconds(target.structure, 0, "nuts", draws) * pace(),
    )
    if seconds >= LONG:
        bar.say(f"{bar.title}: NUTS will stop at {NUTS_MULTIPLE} times its estimate of {as_duration(seconds)}.")
    starts, covariance = search.chain_starts(rng), search.modes[0].covariance
    for length, acceptance in ((draws, 0.8), (3 * draws, 0.95)):
        bar.stage("NUTS gradients")
        runs = [
            _run(target, start, covariance, length, acceptance, rng, bar, allowed, Deadline(deadline.left / left))
            for start, left in zip(starts, range(CHAINS, 0, -1), strict=True)
        ]
        # Chains that were stopped give their last draws, even if those were still tuning.
        done = min(len(points) for points, _, _ in runs)
        kept = slice(-(done - TUNE if done >= TUNE + _FEWEST else max(done // 2, _FEWEST)), None)
        points = np.array([points[kept] for points, _, _ in runs])
        stats = {name: np.array([each[name][kept] for _, each, _ in runs]) for name in _STATISTICS}
        bar.stage("drawing the coefficients", points[..., 0].size)
        beta = np.array([draw_coefficients(target.space, target.evaluate(chain)[1], rng) for chain in points])
        chains, used = assemble("nuts", target.space, points, beta, stats, min_ess), max(count for _, _, count in runs)
        if divergent := int(stats["diverging"].sum()):
            chains.shortcomings.append(f"{divergent} of NUTS's transitions diverged")
        if done < TUNE + length:
            cause = f"{NUTS_MULTIPLE} times its estimate" if used >= allowed else "the end of its budget"
            chains.problems.append(f"NUTS was stopped at {cause}, after {done} of {TUNE + length} steps of a chain")
        allowed -= used
        if chains.converged or chains.problems or allowed < used * (TUNE + 3 * draws) / (TUNE + draws):
            break
        # A little of the mode's covariance stays, in case the draws hardly moved.
        covariance = np.cov(np.concatenate(points).T) + 0.05 * covariance
    return chains


def _run(
    target: Target,
    start: np.ndarray,
    covariance: np.ndarray,
    draws: int,
    acceptance: float,
    rng: np.random.Generator,
    bar: Bar,
    allowed: int,
    deadline: Deadline,
) -> tuple[np.ndarray, dict[str, np.ndarray], int]:
    """Run one chain. Return its points and statistics up to where it stopped, tuning included, and its gradients."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    # NUTS moves in coordinates that are uncorrelated at the mode, so a diagonal mass matrix is enough.
    root, used, done, stopped = np.linalg.cholesky(covariance), 0, 0, False

    def density(white: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal used, stopped
        # nutpie cannot be stopped from here, but it runs through its remaining draws at once if each is refused.
        if stopped := stopped or (done >= _FEWEST and (used >= allowed or deadline.passed)):
            return -np.inf, np.zeros(target.size)
        value, gradient = target.space.with_gradient(start + root @ white)
        used += 1
        bar.advance()
        return value, gradient @ root

    def expand(white: np.ndarray) -> dict[str, Any]:
        nonlocal done
        done += not stopped
        return {"point": start + root @ white}

    compiled = from_pyfunc(
        target.size,
        lambda: density,
        lambda *seeds: expand,
        [np.dtype(float)],
        [(target.size,)],
        ["point"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).standard_normal(target.size),
    )
    seed = int(rng.integers(2**31))
    trace = nutpie.sample(
        compiled, draws=draws, tune=TUNE, chains=1, cores=1, seed=seed, target_accept=acceptance, progress_bar=False
    )

    def whole(kind: str, name: str) -> np.ndarray:
        return np.concatenate([group(trace, part + kind)[name].values[0] for part in ("warmup_", "")])[:done]

    return whole("posterior", "point"), {ours: whole("sample_stats", its) for ours, its in _STATISTICS.items()}, used
