import numpy as np
import pandas as pd
import pytest
import xarray as xr

from airkrige.data.transforms import get_transform
from airkrige.inference.prediction.distribution import Distribution


@pytest.fixture(scope="session")
def network_of():
    """Label (time, station) values as a network, at given or random points."""

    def build(values, points=None):
        values = np.array(values, dtype=float)
        times, count = values.shape
        x, y = np.transpose(np.random.default_rng(0).uniform(0, 100, (count, 2)) if points is None else points)
        coords = {
            "time": pd.date_range("2020-01-01", periods=times),
            "station": [f"s{i}" for i in range(count)],
            "x": ("station", x.astype(float)),
            "y": ("station", y.astype(float)),
        }
        return xr.Dataset({"value": (("time", "station"), values)}, coords, {"value_name": "PM10", "units": "µg/m³"})

    return build


@pytest.fixture(scope="session")
def simulated(network_of):
    """Simulate a network whose logarithm is noise plus AR(1) fields, each given as (sd, range in km, rho)."""

    def build(stations=12, times=120, *, fields=((0.5, 80, 0.6),), noise=0.15, gaps=0.1, seed=0):
        rng = np.random.default_rng(seed)
        points = rng.uniform(0, 100, (stations, 2))
        apart = np.linalg.norm(points[:, None] - points, axis=-1)
        z = 3.5 + noise * rng.normal(size=(times, stations))
        for sd, reach, rho in fields:
            field = rng.normal(size=z.shape) @ np.linalg.cholesky(np.exp(-apart / reach)).T
            for t in range(1, times):
                field[t] = rho * field[t - 1] + np.sqrt(1 - rho**2) * field[t]
            z += sd * field
        return network_of(np.where(rng.random(z.shape) < gaps, np.nan, np.exp(z)), points)

    return build


@pytest.fixture(scope="session")
def predicted(network_of):
    """Return a random prediction, and held-out readings drawn from it."""

    def build(times=20, stations=3, components=4, *, transform="log", seed=0):
        rng = np.random.default_rng(seed)
        shape = (components, times, stations)
        means = 4 + 0.3 * rng.normal(size=shape[1:]) + 0.2 * rng.normal(size=shape)
        mixture = Distribution(means, rng.uniform(0.2, 0.5, shape), rng.uniform(0.5, 1, components))
        chosen = rng.choice(components, (1, times, stations), p=mixture.weights)
        z = np.take_along_axis(rng.normal(mixture.means, mixture.sds), chosen, axis=0)[0]
        held_out = network_of(get_transform(transform).inverse(z))
        return Distribution(mixture.means, mixture.sds, mixture.weights, get_transform(transform)).dataset(
            held_out.coords, held_out.attrs
        ), held_out

    return build
