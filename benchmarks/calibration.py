"""Simulation-based calibration of `fit()` (Talts and others, 2018).

Usage: python benchmarks/calibration.py [--networks 100] [--models A1,C] [--sampler corrected]

Parameters are drawn from the prior, readings from the model, and the model is fitted. If the fit is right, the
truth's rank among the posterior draws is uniform. The log-likelihood is ranked too, since it reacts to errors that
no single parameter shows (Modrák and others, 2023).
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from measuring import markdown
from scipy.stats import kstest

import airkrige as ak
from airkrige.base.runtime.executors import local_pool
from airkrige.base.threads import available_cores
from airkrige.inference.sampling.diagnostics import scalars
from airkrige.models.catalogue import MODELS
from airkrige.models.covariance.parameters import DataScale, Prior
from airkrige.models.simulate import simulate

STATIONS, DAYS, GAPS = 6, 16, 0.1
# The default priors follow the data. Calibration needs them fixed, so they are those of data of this scale.
SCALE = DataScale(mean=0.0, variance=1.0, extent=100.0, length=DAYS)
RANKED = 100


def _draw(prior: Prior, rng: np.random.Generator) -> float:
    return getattr(rng, prior.distribution.lower())(*prior.arguments.values())


def replicate(name: str, number: int, sampler: str) -> dict:
    """Return the truth's rank in (0, 1) for each quantity, on one simulated network."""
    from airkrige.inference.sampling import run as sampling

    # A corrected fit that fails its check is kept and counted, and does not change to the exact likelihood.
    sampling._LONGEST_FALLBACK = 0
    rng = np.random.default_rng([list(MODELS).index(name), number])
    parameters = MODELS[name].covariance.parameters
    priors = {parameter.name: parameter.default(SCALE).prior for parameter in parameters}
    truth: dict[str, float] = {}
    for parameter in parameters:
        truth[parameter.name] = _draw(priors[parameter.name], rng) + truth.get(parameter.above, 0.0)
    priors["beta"], beta, cells = Prior("Normal", {"mu": 0, "sigma": 1}), rng.normal(size=2), ("time", "station")
    network = xr.Dataset(
        {
            "value": (cells, np.where(rng.random((DAYS, STATIONS)) < GAPS, np.nan, 0.0)),
            "wind": (cells, rng.normal(size=(DAYS, STATIONS))),
        },
        {"time": pd.date_range("2024-01-01", periods=DAYS), "station": list("abcdefghijklmnop"[:STATIONS])},
    ).assign_coords({axis: ("station", rng.uniform(0, 100, STATIONS)) for axis in "xy"})
    problem = ak.Model(name, network, transform="none", priors=priors).internal.problem
    network["value"] += problem.X @ beta + simulate(problem.structure, truth, rng)
    model = ak.Model(name, network, transform="none", priors=priors)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ak.ConvergenceWarning)  # They are counted below.
        fit = model.fit(seed=number, sampler=sampler, cores=1, progress=False)
    posterior = fit.internal.posterior.thinned(RANKED)
    draws = {key: values.ravel() for key, values in scalars(fit.internal.groups["posterior"])}
    draws["log-likelihood"] = np.array(list(map(model.log_likelihood, posterior.values, posterior.beta)))
    truth |= {"beta[Intercept]": beta[0], "beta[wind]": beta[1], "log-likelihood": model.log_likelihood(truth, beta)}
    ranks = {key: ((values < truth[key]).sum() + rng.random()) / (len(values) + 1) for key, values in draws.items()}
    return ranks | {"converged": fit.converged}


def summary(name: str, results: pd.DataFrame) -> list:
    ranks = results.drop(columns=["converged"])
    p = ranks.apply(lambda column: kstest(column, "uniform").pvalue)
    inside = [f"{(np.abs(ranks.to_numpy() - 0.5) < level / 2).mean():.1%}" for level in (0.5, 0.95)]
    least = f"{p.min():.3f} (`{p.idxmin()}`)"
    counts = [len(results), results["converged"].sum()]
    return [name, *counts, *inside, least, f"{min(1, p.min() * len(p)):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description="Simulation-based calibration of fit().")
    parser.add_argument("--networks", type=int, default=100)
    parser.add_argument("--models", default=",".join(MODELS))
    parser.add_argument("--sampler", default="auto")
    parser.add_argument("--workers", type=int, default=available_cores())
    arguments = parser.parse_args()
    numbers = range(arguments.networks)
    header = ["model", "networks", "converged", "in 50%", "in 95%", "least p", "times the quantities"]
    print(markdown(header, []), flush=True)
    with local_pool(arguments.workers) as pool:
        for name in arguments.models.split(","):
            results = pd.DataFrame(pool.map(partial(replicate, name, sampler=arguments.sampler), numbers))
            print(markdown(header, [summary(name, results)]).splitlines()[-1], flush=True)


if __name__ == "__main__":
    main()
