"""Small grids over the networks of `synthetic`."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri
from synthetic import fixed_fit

from airkrige.applications.maps.draws import paired_draws


def small_grid(days=12, start="2024-01-01", shape=(3, 4), freq="D"):
    """Return wind (daily) and height (fixed) on cells in km, both well inside the stations' range."""
    rng = np.random.default_rng(5)
    return xr.Dataset(
        {
            "wind": (("time", "y", "x"), rng.uniform(-1, 1, (days, *shape))),
            "height": (("y", "x"), rng.uniform(-0.3, 0.3, shape)),
        },
        {
            "time": pd.date_range(start, periods=days, freq=freq),
            "y": np.linspace(5010, 5090, shape[0]),
            "x": np.linspace(410, 485, shape[1]),
        },
    )


def as_sites(grid):
    """Return a grid's cells as sites, row by row."""
    sites = grid.stack(station=("y", "x")).reset_index("station")
    return sites.assign_coords(station=[f"cell{i}" for i in range(sites.sizes["station"])])


def flat(variable):
    """Return a map's variable with its cells on one axis, in the order of `as_sites`."""
    return variable.values.reshape(*variable.shape[:-2], -1)


def quick_fit(model, network, **options):
    """Return `fixed_fit` with two of its alike draws, which predicts the same in less time."""
    fit = fixed_fit(model, network, **options)
    fit.internal.groups["posterior"] = fit.internal.groups["posterior"].isel(chain=[0], draw=[0, 1])
    return fit


def multiplied_out(engine, sites, n, joint, noise):
    """Return the first of each of a map's n pairs, as (pair, time, site) on the model's scale, and its mean."""
    parts = [pairs for _, pairs in paired_draws(engine, sites, 2 * n, 1, joint, noise)]
    errors = [each.make(slice(0, len(each.offsets))) + each.offsets[..., None] for each in parts]
    means = np.concatenate([np.broadcast_to(each.mean, own.shape) for each, own in zip(parts, errors, strict=True)])
    return (means + np.concatenate(errors)).mT, means.mT


def even_levels(n):
    """Return the sizes of the standardised levels of n stratified pairs."""
    return ndtri(np.arange(1, 2 * n + 1) / (2 * n + 1))[n:]
