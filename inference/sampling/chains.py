"""What a sampler hands back: its chains as a labelled posterior, with the coefficients drawn and the checks made."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from airkrige.inference.sampling.diagnostics import check_posterior
from airkrige.inference.sampling.space import Space
from airkrige.models.ops.evidence import Evidence


class Chains(NamedTuple):
    """`points` is (chain, draw, size). `shortcomings` are the draws' failed checks, and `problems` the sampler's."""

    sampler: str
    points: np.ndarray
    posterior: xr.Dataset
    sample_stats: xr.Dataset
    shortcomings: list[str]
    problems: list[str]

    @property
    def converged(self) -> bool:
        return not (self.shortcomings or self.problems)


def draw_coefficients(space: Space, evidence: list[Evidence], rng: np.random.Generator) -> np.ndarray:
    """Draw the coefficients from their conditional at each point, as (n, k); k is 0 if they were sampled."""
    if space.normal_beta is None:
        return np.empty((len(evidence), 0))
    mean, spread = space.normal_beta
    return mean + spread * np.array([e.mean + e.root @ rng.standard_normal(len(mean)) for e in evidence])


def assemble(
    sampler: str, space: Space, points: np.ndarray, beta: np.ndarray, stats: dict[str, np.ndarray], min_ess: float
) -> Chains:
    """Label and check chains. `points` and `beta` are (chain, draw, ·), and each statistic is (chain, draw)."""
    shape, model = points.shape[:2], space.model
    coords = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    posterior = xr.Dataset(coords=coords)
    named = space.named(np.concatenate(points), np.concatenate(beta))
    for name in dict.fromkeys([*space.names, *named]):
        values = named[name]
        given = model.named_vars_to_dims.get(name) or [None] * (values.ndim - 1)
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given)]
        labels = {dim: np.array(model.coords[dim]) for dim in dims if model.coords.get(dim) is not None}
        posterior[name] = xr.DataArray(values.reshape(*shape, *values.shape[1:]), labels, ["chain", "draw", *dims])
    sample_stats = xr.Dataset({name: (("chain", "draw"), values) for name, values in stats.items()}, coords)
    return Chains(sampler, points, posterior, sample_stats, check_posterior(posterior, space.names, min_ess)[1], [])
