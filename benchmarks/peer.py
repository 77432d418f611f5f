"""Model E beside GPBoost: whole processes that each fit a network without one fold of stations, and predict that fold.

Usage: python benchmarks/run.py --only gpboost [--names NETWORK] [--fold 0] [--turns 1]

The networks are those of networks.py. The two run in turns on all the cores, and the median times are compared. Ours
reads the network's file, while GPBoost is handed its arrays. It needs `pip install gpboost`.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

# How many times as fast as GPBoost E should be.
TARGETS = {"lombardy-pm10-2019": 5, "italy-pm10-2023": 6, "us-ozone-2005": 2.5}


def gpboost(names: tuple[str, ...] = tuple(TARGETS), fold: int = 0, turns: int = 1) -> Iterator:
    # Each timed process runs this file, and must import only what it needs.
    from measuring import Figure, run
    from networks import load, split

    for name in names:
        network, sites = split(load(name), name, fold)
        with tempfile.TemporaryDirectory() as folder:
            np.savez(Path(folder, "arrays.npz"), *_arrays(network, network), *_arrays(sites, network))
            runs = [[run(side, folder, name, fold, program=[__file__]) for side in SIDES] for _ in range(turns)]
            errors = [np.load(Path(folder, f"{side}.npy")).ravel() - sites.value.values.ravel() for side in SIDES]
        ours, theirs = np.median([[each.seconds for each in turn] for turn in runs], axis=0)
        rmse, target = np.sqrt(np.nanmean(np.square(errors), axis=1)), TARGETS.get(name, 1)
        yield Figure(
            f"E against GPBoost on {name}",
            f"{theirs / ours:.1f} times ({ours:.1f} s, {theirs:.1f} s); RMSE {rmse[0]:.2f} against {rmse[1]:.2f}",
            f"≥ {target:g} times, and the lower RMSE",
            theirs / ours >= target and rmse[0] < rmse[1],
        )


def _arrays(data, fitted) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each cell's day and place, its covariates on the scale of the `fitted` stations', and its reading."""
    from airkrige.data.layout import covariate_names, in_cells

    day, station = (index.ravel() for index in np.indices(data.value.shape))
    scaled = [
        (in_cells(data, name).ravel() - float(fitted[name].mean())) / float(fitted[name].std())
        for name in covariate_names(fitted)
    ]
    where = np.column_stack([day, data.x.values[station], data.y.values[station]])
    return where, np.column_stack([np.ones(len(day)), *scaled]), data.value.values.ravel()


def _ours(folder: str, name: str, fold: str) -> np.ndarray:
    from networks import load, split

    import airkrige as ak

    network, sites = split(load(name), name, int(fold))
    fit = ak.Model("E", network).fit(seed=1, progress=False)
    if not fit.converged:
        raise RuntimeError(f"The fit did not converge: {fit.problems}")
    return fit.predict(sites)["mean"].values


def _gpboost(folder: str, *_: str) -> np.ndarray:
    """Predict from cube roots, with an exponential covariance in space and time and 20 Vecchia neighbours."""
    import gpboost

    where, X, y, new_where, new_X, _ = np.load(Path(folder, "arrays.npz")).values()
    seen = ~np.isnan(y)
    model = gpboost.GPModel(
        gp_coords=where[seen],
        cov_function="matern_space_time",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=20,
        num_parallel_threads=os.cpu_count(),
    )
    model.fit(y=np.cbrt(y[seen]), X=X[seen])
    found = model.predict(gp_coords_pred=new_where, X_pred=new_X, predict_var=True)
    return found["mu"] ** 3 + 3 * found["mu"] * found["var"]


SIDES = {"ours": _ours, "gpboost": _gpboost}


if __name__ == "__main__":
    np.save(Path(sys.argv[2], sys.argv[1]), SIDES[sys.argv[1]](*sys.argv[2:]))
