"""From a declared model to ArviZ's groups. Each sampler hands over to a dearer one if it fails its checks."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.machine import within_memory
from airkrige.base.threads import Mapper, thread_map
from airkrige.inference.runtime.progress import Bar
from airkrige.inference.runtime.resources import as_duration
from airkrige.inference.sampling.chains import Chains
from airkrige.inference.sampling.corrected import sample_corrected
from airkrige.inference.sampling.limits import MOST_PARAMETERS, NUTS_MULTIPLE, Deadline, choose_sampler, sampler_seconds
from airkrige.inference.sampling.mode import Laplace, climb, curvature, starting_point
from airkrige.inference.sampling.nuts import sample_nuts
from airkrige.inference.sampling.proposal import Proposal
from airkrige.inference.sampling.quick import sample_quickly
from airkrige.inference.sampling.target import Target
from airkrige.models.declaration import Declaration

# A dearer sampler is not started unasked if it could take longer than this many seconds on one core.
_LONGEST_FALLBACK = 1800


def sample(
    declaration: Declaration,
    typical: Mapping[str, float],
    sampler: str,
    draws: int | None,
    min_ess: float,
    seed: int,
    threads: int,
    bar: Bar,
    deadline: Deadline,
) -> dict[str, xr.Dataset]:
    """Return the posterior and the sample statistics, whose attributes name the sampler and its own failed checks.

    The search for the mode starts near the `typical` values of the parameters.
    """
    target, rng = Target(declaration), np.random.default_rng(seed)
    if target.size > MOST_PARAMETERS and sampler in ("quick", "corrected"):
        raise InputError(
            f"The {sampler} sampler takes at most {MOST_PARAMETERS} parameters, and this model has {target.size}. "
            "Choose the sampler auto or nuts."
        )
    first = "nuts" if target.size > MOST_PARAMETERS else sampler
    first = choose_sampler(target.structure, target.columns.shape[2], first)
    with thread_map(within_memory(threads, target.structure.solver.cost().memory), bar.advance) as mapper:
        chains = _in_turn(target, starting_point(target, typical), first, draws, min_ess, mapper, rng, bar, deadline)
    problems = chains.problems + ["the budget ran out"] * (deadline.passed and not chains.converged)
    chains.sample_stats.attrs.update(sampler=chains.sampler, seed=seed, problems=json.dumps(problems))
    return {"posterior": chains.posterior, "sample_stats": chains.sample_stats}


def _in_turn(
    target: Target,
    start: np.ndarray,
    first: str,
    draws: int | None,
    min_ess: float,
    mapper: Mapper,
    rng: np.random.Generator,
    bar: Bar,
    deadline: Deadline,
) -> Chains:
    nuts_draws, chains = draws or max(100, int(min_ess)), None

    def changes_to(sampler: str, failed: Chains) -> bool:
        seconds = sampler_seconds(target.structure, target.columns.shape[2], sampler, nuts_draws)
        if seconds * (NUTS_MULTIPLE if sampler == "nuts" else 1) > _LONGEST_FALLBACK or seconds > deadline.left:
            failed.problems.append(f"the sampler {sampler!r} may do better, in about {as_duration(seconds)}")
            return False
        name = "NUTS" if sampler == "nuts" else "the exact likelihood"
        cause = (failed.shortcomings + failed.problems)[0]
        bar.say(f"{bar.title}: {cause}. Changing to {name}, about {as_duration(seconds)}.")
        return True

    bar.stage("finding the mode")
    if first == "corrected":
        chains = sample_corrected(target, start, draws, min_ess, mapper, rng, bar, deadline)
        if chains.converged or not changes_to("quick", chains):
            return chains
    laplace: Laplace = curvature(target, climb(target, start, mapper, deadline=deadline), mapper)
    if first != "nuts":
        chains, _ = sample_quickly(Proposal(target, laplace, mapper, rng, deadline), draws, min_ess, bar)
        if chains.converged or not changes_to("nuts", chains):
            return chains
        laplace = laplace.updated(chains.points)
    return sample_nuts(target, laplace, nuts_draws, min_ess, mapper, rng, bar, deadline)
