"""From a declared model to ArviZ's groups. Every sampler starts from the same search for modes."""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.machine import within_memory
from airkrige.base.runtime.progress import Bar, as_duration, pace
from airkrige.base.threads import thread_map
from airkrige.inference.sampling.chains import Chains
from airkrige.inference.sampling.climbing import starting_point
from airkrige.inference.sampling.corrected import sample_corrected
from airkrige.inference.sampling.limits import MOST_PARAMETERS, Deadline, choose_sampler, sampler_seconds
from airkrige.inference.sampling.modes import find_modes
from airkrige.inference.sampling.nuts import sample_nuts
from airkrige.inference.sampling.proposal import Proposal
from airkrige.inference.sampling.quick import sample_quickly
from airkrige.inference.sampling.space import Space
from airkrige.inference.sampling.target import Target
from airkrige.models.declaration import Declaration

# The exact likelihood is not taken up unasked if it could take longer than this many seconds on one core.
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
    scouted: Sequence[np.ndarray] = (),
) -> dict[str, xr.Dataset]:
    """Return the posterior and the sample statistics, whose attributes name the sampler and its own failed checks.

    The search for modes starts around the `typical` values of the parameters. It goes on from any modes that were
    `scouted` while the model was prepared, which are given as steps from the typical point.
    """
    space, rng = Space(declaration), np.random.default_rng(seed)
    if space.size > MOST_PARAMETERS and sampler in ("quick", "corrected"):
        raise InputError(
            f"The {sampler} sampler takes at most {MOST_PARAMETERS} parameters, and this model has {space.size}. "
            "Choose the sampler auto or nuts."
        )
    sampler = choose_sampler(space.structure, space.columns.shape[2], sampler, space.size)
    with thread_map(within_memory(threads, space.structure.solver.cost().memory), bar.advance) as mapper:
        target = Target(space, mapper)
        bar.stage("searching for modes")
        start = starting_point(space, typical)
        known = [start + step for step in scouted if len(step) == space.size]
        search = find_modes(target, start, rng, deadline, roughly=sampler == "corrected", known=known)
        if sampler == "nuts":
            chains = sample_nuts(target, search, draws or max(100, int(min_ess)), min_ess, rng, bar, deadline)
        elif sampler == "corrected":
            chains = sample_corrected(target, search, draws, min_ess, rng, bar, deadline)
        if sampler == "quick" or (sampler == "corrected" and _changes_to_exact(target, chains, bar, deadline)):
            chains = sample_quickly(Proposal(target, search, rng, deadline), draws, min_ess, bar)
    problems = list(chains.problems)
    if search.unfinished:
        problems.append(f"the search for modes was still finding new ones after {search.starts} starts")
    if deadline.passed and (problems or chains.shortcomings):
        problems.append("the budget ran out")
    stats = chains.sample_stats.assign(mode=(("chain", "draw"), search.modes_of(chains.points)))
    stats.attrs.update(sampler=chains.sampler, seed=seed, starts=search.starts, problems=json.dumps(problems))
    return {"posterior": chains.posterior, "sample_stats": stats}


def _changes_to_exact(target: Target, chains: Chains, bar: Bar, deadline: Deadline) -> bool:
    """Tell whether corrected chains failed, and the exact likelihood is affordable. If it is not, they suggest it."""
    if chains.converged:
        return False
    estimate = sampler_seconds(target.structure, target.columns.shape[2], "quick")
    # Without a budget, the choice must be the same on every machine.
    if (seconds := estimate * pace()) > deadline.left or estimate > _LONGEST_FALLBACK:
        chains.problems.append(f"the sampler 'quick' may do better, in about {as_duration(seconds)}")
        return False
    cause = (chains.shortcomings + chains.problems)[0]
    bar.say(f"{bar.title}: {cause}. Changing to the exact likelihood, about {as_duration(seconds)}.")
    return True
