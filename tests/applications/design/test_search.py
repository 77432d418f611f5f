"""Each loss and gain against dense Gaussian algebra on every reading."""

from functools import cache

import numpy as np
import oracles
import pytest
import xarray as xr
from scipy.special import ndtr, ndtri
from synthetic import TRUTH, fixed_fit, simulated_network

import airkrige as ak
from airkrige.applications.design.opening import doubt_settled

DAYS = 48
# With no correlation between days but a lasting one, the cosines diagonalise the covariance exactly.
LASTING = (
    ak.Field("day") + ak.Field("site", time="constant") + ak.Field("station", "independent", "constant"),
    lambda p, h, lag, same: 0.3 * np.exp(-0.02 * h) * (lag == 0) + 0.1 * np.exp(-0.05 * h) + 0.02 * same,
    {"sigma2_day": 0.3, "theta_day": 0.02, "sigma2_site": 0.1, "theta_site": 0.05, "sigma2_station": 0.02}
    | {"sigma2_eps": 0.03},
)
CASES = {"lasting": LASTING} | {name: (name, name, TRUTH[name]) for name in ("D", "A3-1")}


def parts(gaps=0.0, seed=0):
    """Return all 19 places, the 8 stations among them, 6 sites and 5 candidates."""
    whole = simulated_network("D", 19, DAYS, gaps=0, seed=seed)
    missing = np.random.default_rng(seed).random((DAYS, 8)) < gaps * np.linspace(0, 2, 8)
    whole["value"].values[:, :8][missing] = np.nan
    sites, candidates = (whole.isel(station=rows).drop_vars("value") for rows in (slice(8, 14), slice(14, None)))
    return whole, whole.isel(station=slice(8)), sites, candidates


def dense_variances(kernel, values, whole, names, sites):
    """Return the sites' mean variance of each figure given these stations, at the first 8 stations' concentration."""
    network = whole.isel(station=slice(8))
    given = oracles.Gaussian(kernel, values, whole.sel(station=list(names)), names=("height",), scaled_on=network)
    covariance, readings = given.predict(sites)[1].reshape(DAYS, -1, DAYS, sites.sizes["station"]), network["value"]
    return {
        "daily": np.einsum("tsts->ts", covariance).mean() * float((readings**2).mean()),
        "period": covariance.mean((0, 2)).diagonal().mean() * float(readings.mean()) ** 2,
    }


@cache
def dense_sds(name, gaps, names):
    """Both figures share one dense solution, which is most of the tests' time."""
    (_, kernel, values), (whole, _, sites, _) = CASES[name], parts(gaps)
    variances = dense_variances(kernel, values, whole, sorted(names), sites)
    return {figure: np.sqrt(variance) for figure, variance in variances.items()}


@pytest.mark.parametrize("figure", ["period", "daily"])
@pytest.mark.parametrize(
    ("name", "gaps", "tolerance"), [("lasting", 0, 1e-4), ("D", 0, 0.01), ("A3-1", 0, 0.02), ("D", 0.1, 0.15)]
)
def test_each_step_is_the_best_by_a_dense_calculation_and_has_its_value(name, gaps, tolerance, figure):
    (model, _, values), (_, network, sites, candidates) = CASES[name], parts(gaps)
    fit = fixed_fit(model, network, values, trend="height")
    found = fit.design(sites=sites, candidates=candidates, close=4, add=3, figure=figure, seed=1, cores=1)

    def sd(names):
        return dense_sds(name, gaps, frozenset(names))[figure]

    now = set(network.station.values)
    assert found.curve["uncertainty"][0] == pytest.approx(sd(now), rel=min(tolerance, 0.003))
    for table, column, change in ((found.close, "station", "loss"), (found.add, "candidate", "gain")):
        for row in table.to_dict("records"):
            choices = now if change == "loss" else set(candidates.station.values) - now
            before, after = sd(now), {choice: sd(now ^ {choice}) for choice in choices}
            assert row[change] == pytest.approx(
                abs(after[row[column]] - before), rel=tolerance, abs=before * tolerance / 100
            )
            assert after[row[column]] <= min(after.values()) + tolerance * row[change]
            now ^= {row[column]}
    assert len(now) == 7


def test_each_mode_counts_by_its_weight():
    (model, kernel, values), (whole, network, sites, _) = LASTING, parts()
    fit = fixed_fit(model, network, values, trend="height")
    # One draw in 32 is of a mode with far more noise, which four evenly spaced draws would miss or overrate.
    minor = xr.DataArray(np.arange(32).reshape(4, 8) == 0, dims=("chain", "draw"))
    groups = fit.internal.groups
    groups["posterior"]["sigma2_eps"] = groups["posterior"]["sigma2_eps"].where(~minor, 3.0)
    groups["sample_stats"] = xr.Dataset({"mode": minor.astype(int)}, groups["posterior"]["sigma2_eps"].coords)
    names = network.station.values
    each = [dense_variances(kernel, values | {"sigma2_eps": v}, whole, names, sites)["period"] for v in (0.03, 3.0)]
    found = fit.design(sites=sites, close=1, cores=1).curve["uncertainty"][0]
    assert found**2 == pytest.approx(np.average(each, weights=[31, 1]), rel=1e-4)


def test_a_stack_mixes_its_members():
    _, network, sites, _ = parts()
    fits = [fixed_fit("D", network, trend="height"), fixed_fit("A1", network, transform="sqrt", trend="1")]
    own = [fit.design(sites=sites, close=1, cores=1).curve["uncertainty"][0] for fit in fits]
    mixed = ak.Stack(fits, {"D": 0.7, "A1": 0.3}).design(sites=sites, close=1, cores=1)
    assert mixed.curve["uncertainty"][0] ** 2 == pytest.approx(np.square(own) @ [0.7, 0.3])


def test_height_as_distance_agrees_with_the_fits_own_predictions():
    (model, _, values), (_, network, sites, _) = LASTING, parts()
    fit = fixed_fit(model, network, values | {"kappa_height": 30.0}, trend="height", similar=["height"])
    found = fit.design(sites=sites, close=1, figure="daily", noise=False, cores=1).curve["uncertainty"][0]
    variance = float((fit.predict(sites, noise=False, components=1)["transformed_sd"] ** 2).mean())
    assert found**2 == pytest.approx(variance * float((network["value"] ** 2).mean()), rel=1e-4)


@pytest.mark.parametrize(("chance", "explained"), [(0.5, 0.3), (0.1, 0.6), (0.8, 0.95), (0.3, 0.0), (1.0, 0.5)])
def test_the_doubt_settled_is_that_of_a_simulation(chance, explained):
    news = np.sqrt(explained) * np.random.default_rng(0).standard_normal(200_000)
    later = ndtr((ndtri(chance) + news) / np.sqrt(1 - explained))
    expected = min(chance, 1 - chance) - np.minimum(later, 1 - later).mean()
    assert doubt_settled(np.array(chance), np.array(explained)) == pytest.approx(expected, abs=2e-3)
