"""Small simulated networks, and fits made without sampling."""

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.data.network import check_network
from airkrige.inference.fit import Fit
from airkrige.inference.sampling.diagnostics import scalars, summarise
from airkrige.inference.storage import Record
from airkrige.models.catalogue import resolve
from airkrige.models.covariance.terms import Covariance
from airkrige.models.problem import Problem
from airkrige.models.simulate import simulate
from airkrige.models.structure import Structure
from airkrige.models.trend.design import Trend

_GNEITING = {"sigma2_omega": 0.3, "a": 0.6, "alpha": 0.7, "c": 0.04, "gamma": 0.45}
TRUTH = {
    name: values | {"sigma2_eps": 0.03}
    for name, values in {
        "A1": {"sigma2_omega": 0.3, "theta": 0.02},
        "A2": {"sigma2_omega": 0.3, "theta1": 0.5, "theta2": 0.02},
        "A3-1": _GNEITING | {"b": 0.3},
        "A3-2": _GNEITING | {"nu": 1.5, "tau": 0.6},
        "B": {"sigma2_omega": 0.15, "theta": 0.03, "sigma2_eta": 0.08, "rho": 0.7},
        "B-static": {"sigma2_omega": 0.15, "theta": 0.03, "sigma2_eta": 0.08, "rho": 0.7},
        "C": {"sigma2_omega": 0.15, "theta": 0.02, "rho": 0.7},
        "D": {
            **{"sigma2_regional": 0.2, "theta_regional": 0.01, "rho_regional": 0.6},
            **{"sigma2_local": 0.05, "theta_local": 0.08, "rho_local": 0.8},
            **{"sigma2_site": 0.04, "theta_site": 0.1},
        },
    }.items()
}
# The intercept, then the coefficients of wind and height.
BETA = np.array([3.5, -0.2, -0.1])


def simulated_network(model="C", stations=8, days=30, gaps=0.1, seed=0, values=None):
    """Return log-normal readings over 100 km, with the covariates wind (daily) and height (fixed)."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (stations, 2)) + np.array([400, 5000])
    wind, height = rng.normal(size=(days, stations)), rng.normal(size=stations)
    structure = Structure(resolve(model), places, np.ones((days, stations), bool))
    z = BETA[0] + BETA[1] * wind + BETA[2] * height + simulate(structure, values or TRUTH[model], rng)
    z[rng.random(z.shape) < gaps] = np.nan
    network = xr.Dataset(
        {"value": (("time", "station"), np.exp(z)), "wind": (("time", "station"), wind), "height": ("station", height)},
        {
            "time": pd.date_range("2024-01-01", periods=days),
            "station": [f"s{i}" for i in range(stations)],
            "x": ("station", places[:, 0]),
            "y": ("station", places[:, 1]),
        },
        {"value_name": "PM10", "units": "µg/m³", "crs": "EPSG:32632"},
    )
    return check_network(network)


def fixed_fit(model, network, values=None, beta=None, transform="log", trend=None, similar=()):
    """Return a fit whose every draw has these covariance parameters, by default the true ones.

    Predictions hold the coefficients at `beta`, or without it integrate them under N(0, 10²).
    """
    covariance, values = Covariance(*resolve(model).terms, similar=similar), values or TRUTH[model]
    problem = Problem(covariance, network, Trend(network, trend), transform)
    names, shape = problem.trend.names, (4, 8)
    posterior = xr.Dataset(
        {name: (("chain", "draw"), np.full(shape, values[name])) for name in covariance.names},
        {"chain": range(shape[0]), "draw": range(shape[1]), "coefficient": names},
    )
    held = np.zeros(len(names)) if beta is None else np.asarray(beta, float)
    posterior["beta"] = ("chain", "draw", "coefficient"), np.tile(held, (*shape, 1))
    record = Record(
        name=model if isinstance(model, str) else "custom",
        terms=[term.definition() for term in covariance.terms],
        covariance=repr(covariance),
        trend=problem.trend.formula,
        own_mean=False,
        transform=transform,
        prior_set="default",
        priors={},
        normal_beta=[[0.0] * len(names), [10.0] * len(names)] if beta is None else None,
        solver=problem.structure.solver.name,
        largest_matrix=problem.structure.solver.largest_matrix(),
        sampler="quick",
        seed=0,
        seconds=0.0,
        problems=[],
        notes=[],
        versions={},
        similar=list(similar),
    )
    groups = {
        "posterior": posterior,
        "sample_stats": xr.Dataset({"lp": (("chain", "draw"), np.zeros(shape))}),
        "observed_data": problem.observed_data(),
        "summary": summarise(dict(scalars(posterior))).to_xarray(),
        "network": network,
    }
    return Fit(record, groups, covariance)
