"""A review's approximate uncertainty, against the spread of the whole model's draws.

Usage: python benchmarks/design_draws.py FIT

Every fifth station of FIT is moved by 3 km, keeping its covariates, to serve as a target.
"""

import sys

import numpy as np

import airkrige as ak
from airkrige.applications.design.search import variance_scale

if __name__ == "__main__":
    fit = ak.load_fit(sys.argv[1])
    sites = fit.network.isel(station=slice(None, None, 5))
    sites = sites.assign_coords(x=sites.x + 3, station=[f"near {name}" for name in sites.station.values])
    problem = fit.internal.posterior.problem
    draws = problem.transform.forward(fit.sample(sites, 1000, seed=1, cores=1).values)
    for figure, values in (("period", draws.mean(1)), ("daily", draws)):
        whole = np.sqrt(variance_scale(problem, figure == "daily") * np.nanmean(values.var(0, ddof=1)))
        ours = fit.design(sites=sites, close=1, figure=figure, cores=1).curve["uncertainty"][0]
        print(f"{figure}: {ours:.3g} against {whole:.3g}, {ours / whole - 1:+.1%}")
