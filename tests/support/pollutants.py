"""Two pollutants, of which the primary is linear in the secondary on the log scale, and their fit without sampling."""

from dataclasses import replace

import numpy as np
from synthetic import fixed_fit, simulated_network

from airkrige.inference.fit import Fit
from airkrige.inference.informed_fit import informed_by
from airkrige.inference.secondary import with_covariate
from airkrige.models.trend.design import Trend

SLOPE = 0.9
# The primary's own part is a field of model C with these parameters, and this intercept and effect of wind.
OWN = {"sigma2_omega": 0.01, "theta": 0.03, "rho": 0.5, "sigma2_eps": 0.005}
INTERCEPT, WIND = -0.2, 0.05


def two_pollutants(stations=10, days=12, seed=0):
    """Return PM2.5 and PM10 at the same stations, with no gaps."""
    pm10 = simulated_network("C", stations, days, gaps=0, seed=seed)
    rng, where = np.random.default_rng([seed, 1]), np.column_stack([pm10.x, pm10.y])
    in_space = OWN["sigma2_omega"] * np.exp(-OWN["theta"] * np.linalg.norm(where[:, None] - where, axis=2))
    in_time = OWN["rho"] ** np.abs(np.subtract.outer(range(days), range(days))) / (1 - OWN["rho"] ** 2)
    own = np.linalg.cholesky(in_time) @ rng.normal(size=(days, stations)) @ np.linalg.cholesky(in_space).T
    own += np.sqrt(OWN["sigma2_eps"]) * rng.normal(size=own.shape)
    value = np.exp(SLOPE * np.log(pm10.value) + INTERCEPT + WIND * pm10.wind + own)
    return pm10.assign(value=value).assign_attrs(value_name="PM2.5"), pm10


def informed_fit(pm25, pm10, integrated=False):
    """Return the fit of both at their true parameters. The primary's coefficients are true too, or `integrated`."""
    first = fixed_fit("C", pm10)
    network = with_covariate(pm25, "PM10", first.internal.posterior)
    trend, slopes = Trend(network), np.array([0, WIND, 0, SLOPE])
    beta = slopes * trend.spread + np.eye(4)[0] * (INTERCEPT + slopes @ trend.centre)
    state = fixed_fit("C", network, OWN, beta).internal
    record = replace(state.record, normal_beta=[[0.0] * 4, [10.0] * 4]) if integrated else state.record
    return informed_by(first, "PM10", Fit(record, state.groups, state.covariance))
