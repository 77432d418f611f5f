"""Fit D and E to real subsets, and hold each fit to the slow reference of `slow_posterior.py`.

python benchmarks/modes.py --cache FOLDER [--cases D0,E3] [--seed 1]

A reference takes a minute or more, so it is kept in the cache. Needs `$AIRKRIGE_DATA/networks`.
"""

import argparse
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measuring import Figure
from slow_posterior import ENOUGH, effective_size, reference, regions
from subsets import subset

import airkrige as ak
from airkrige.base.threads import thread_map
from airkrige.inference.sampling.chains import assemble, draw_coefficients
from airkrige.inference.sampling.climbing import starting_point
from airkrige.inference.sampling.space import Space
from airkrige.inference.sampling.target import Target
from airkrige.models.compat import group

CASES = [f"{model}{number}" for number in range(20) for model in "DE"]
# A fit disagrees if a region's share differs by more than this, or a prediction's mean or sd by so many sds.
MOST_SHARE, MOST_SHIFT = 0.08, 0.1
DRAWS = 40


def cached_reference(model: ak.Model, space: Space, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the reference's points and log weights.

    If the model's power or suspects have changed since it was kept, its points are weighed again for them.
    """
    setup = model._fitter.prepared()
    start, identity = starting_point(space, setup.typical), str(setup.problem.identity())
    kept = dict(np.load(path)) if path.exists() else {}
    with thread_map(1) as mapper:
        if kept and kept["identity"] != identity:
            density = Target(space, mapper).log_density(start + kept["steps"])
            with np.errstate(invalid="ignore"):
                log_weights = np.nan_to_num(kept["log_weights"] - kept["density"] + density, nan=-np.inf)
            kept |= {"log_weights": log_weights, "density": density}
            kept = kept if effective_size(log_weights) >= ENOUGH else {}
        if not kept:
            points, density, log_weights = reference(Target(space, mapper), seed=0)
            kept = {"steps": points - start, "log_weights": log_weights, "density": density}
    np.savez(path, **kept | {"identity": identity})
    return start + kept["steps"], kept["log_weights"]


def predict(model: ak.Model, space: Space, points: np.ndarray, weights: np.ndarray, sites: xr.Dataset, n: int):
    """Predict from n of some weighted points, all of which are mixed."""
    rng = np.random.default_rng(0)
    order = np.argsort(regions(space.describe(points)[1]), kind="stable")
    chosen = points[order[np.searchsorted(np.cumsum(weights[order]) / weights.sum(), (np.arange(n) + 0.5) / n)]]
    with thread_map(1) as mapper:
        beta = draw_coefficients(space, Target(space, mapper).evaluate(chosen)[1], rng)
    chains = assemble("reference", space, chosen.reshape(4, n // 4, -1), beta.reshape(4, n // 4, -1), {}, 1)
    return model.from_idata({"posterior": chains.posterior}).predict(sites, components=n, cores=1)


def shift(ours: xr.Dataset, theirs: xr.Dataset) -> float:
    """Return the larger root mean square difference, of the means or of the sds, as a share of the sd."""
    moves = [(ours[name] - theirs[name]) / theirs["transformed_sd"] for name in ("transformed_mean", "transformed_sd")]
    return max(float(np.sqrt((move**2).mean())) for move in moves)


def measure_case(case: str, cache: Path, seed: int) -> dict:
    source, network, sites = subset(int(case[1:]))
    model, started = ak.Model(case[0], network), time.process_time()
    fit = model.fit(seed=seed, cores=1, progress=False)
    seconds, space = time.process_time() - started, Space(model._declaration)
    points, log_weights = cached_reference(model, space, cache / f"{case}.npz")
    weights, region = np.exp(log_weights - log_weights.max()), regions(space.describe(points)[1])
    theirs = np.bincount(region, weights, 4) / weights.sum()
    ours = np.bincount(regions(group(fit.idata, "posterior")).ravel(), minlength=4)
    slow, ranked = predict(model, space, points, weights, sites, DRAWS), np.argsort(-theirs)
    row = {"case": case, "source": source, **network.sizes, "sampler": fit.sampler, "converged": fit.converged}
    row |= {"seconds": seconds, "estimate": model.estimate().seconds, "reference ESS": effective_size(log_weights)}
    row |= {"says modes": any("modes" in note for note in fit.notes), "largest share": theirs.max()}
    row |= {"share off": np.abs(ours / ours.sum() - theirs).max(), "shift": shift(fit.predict(sites, cores=1), slow)}
    if theirs[ranked[1]] > 0.01:
        row["second alone"] = shift(predict(model, space, points, weights * (region == ranked[1]), sites, 16), slow)
    return row


def measure(cache: Path, cases: Sequence[str] = CASES, seed: int = 1) -> Iterator[Figure]:
    """Yield a figure for each case, and then those of docs/accuracy.md. The whole table is left in the cache."""
    cache.mkdir(parents=True, exist_ok=True)
    rows = []
    for case in cases:
        with warnings.catch_warnings(action="ignore"):
            rows.append(row := measure_case(case, cache, seed))
        measured = "converged {converged}, share {share off:.3f}, shift {shift:.3f}".format(**row)
        met = row["converged"] and row["share off"] <= MOST_SHARE and row["shift"] <= MOST_SHIFT
        yield Figure(f"{case} against the slow reference", measured, f"≤ {MOST_SHARE}, ≤ {MOST_SHIFT}", met)
    table = pd.DataFrame(rows)
    table["time over estimate"] = table["seconds"] / table["estimate"]
    table.to_csv(cache / f"results-{cases[0]}-{seed}.csv", index=False)
    for name in table.columns.intersection(["time over estimate", "share off", "shift", "second alone"]):
        yield Figure(f"{name}: median and worst", f"{table[name].median():.3g}, {table[name].max():.3g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--cases", type=lambda text: text.split(","), default=CASES)
    parser.add_argument("--seed", type=int, default=1)
    verdicts = []
    for what, measured, _, met in measure(**vars(parser.parse_args())):
        print(f"{what}: {measured}", flush=True)
        verdicts += [] if met is None else [met]
    print(f"Converged and agree: {sum(verdicts)} of {len(verdicts)}.")


if __name__ == "__main__":
    main()
