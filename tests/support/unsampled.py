"""A stand-in for the sampler, for tests in which a command must fit a model and the posterior is not the subject."""

import numpy as np

from airkrige.inference.power import RoughMode
from airkrige.inference.sampling.chains import assemble, draw_coefficients
from airkrige.inference.sampling.climbing import starting_point
from airkrige.inference.sampling.space import Space
from airkrige.inference.sampling.target import Target

SHAPE = 4, 400


def rough_modes(setup, *_):
    """Take the typical values for the only mode."""
    return [RoughMode(setup.typical)]


def sample(declaration, typical, *_):
    """Return independent draws close around the typical values, which pass every check of convergence."""
    space, rng = Space(declaration), np.random.default_rng(0)
    centre = starting_point(space, typical)
    (density,), evidence = Target(space, in_turn).evaluate(centre[None])
    points = centre + 0.01 * rng.normal(size=(*SHAPE, space.size))
    beta = np.array([draw_coefficients(space, evidence * SHAPE[1], rng) for _ in points])
    chains = assemble("quick", space, points, beta, {"lp": np.full(SHAPE, density)}, 20)
    chains.sample_stats.attrs.update(sampler="quick", seed=0, problems="[]")
    return {"posterior": chains.posterior, "sample_stats": chains.sample_stats}


def in_turn(*given, counts=()):
    """A mapper with no threads."""
    return list(map(*given))
