"""Stations with no reading cost nothing, and change no result. The tests of prediction have such a station too."""

import numpy as np
import oracles
import pymc as pm
import pytest
from cases import case
from synthetic import BETA, fixed_fit, simulated_network

import airkrige as ak
from airkrige.inference.prediction.leave_out import leave_out_memory
from airkrige.models.graphs import compile_quickly, no_compiler

EMPTY = [0, 3, 4]


@pytest.fixture(scope="module")
def whole():
    return simulated_network(stations=8, days=9, gaps=0.1)


@pytest.fixture(scope="module")
def padded(whole):
    network = whole.isel(time=slice(7)).copy(deep=True)
    network["value"][:, EMPTY] = np.nan
    return network


@pytest.mark.parametrize("name", ["A1", "C", "D", "A3-1"])
def test_empty_stations_add_nothing_to_the_cost(padded, name):
    with_empty, without = ak.Model(name, padded), ak.Model(name, padded.drop_isel(station=EMPTY))
    assert with_empty.internal.problem.structure.solver.stations == 5
    assert with_empty.estimate() == without.estimate()
    assert leave_out_memory(with_empty.internal.problem) == leave_out_memory(without.internal.problem)


@pytest.mark.parametrize("name", ["A1", "C", "D", "A3-1"])
def test_the_likelihood_with_empty_stations(padded, name):
    covariance, kernel, p, _ = case(name)
    expected = oracles.Gaussian(kernel, p, padded, BETA).log_likelihood()
    assert ak.Model(covariance, padded).log_likelihood(p, BETA) == pytest.approx(expected, rel=1e-9)


def test_a_users_mean_lines_up_with_the_readings(padded):
    def by_station(sites):
        return pm.Normal("slope") * sites["x"].values / 100

    model, p = ak.Model("C", padded, mean=by_station).pymc, case("C").values
    given = p | {"beta": BETA, "slope": 0.7}
    with no_compiler():
        density = pm.logp(model["z"], model.rvs_to_values[model["z"]])
    found = compile_quickly([model[name] for name in given], [density])(*map(np.asarray, given.values()))[0]
    shifted = padded.assign(value=padded.value * np.exp(-0.7 * padded.x / 100))
    assert found == pytest.approx(oracles.Gaussian("C", p, shifted, BETA).log_likelihood(), rel=1e-9)


@pytest.mark.parametrize("name", ["E", "A3-1"])
def test_a_stored_fit_predicts_empty_stations_and_takes_their_first_readings(whole, padded, name, tmp_path):
    covariance, kernel, p, _ = case(name)
    fixed_fit(covariance, padded, p).save(tmp_path / "fit.nc")
    stored, later = ak.load_fit(tmp_path / "fit.nc"), whole.copy(deep=True)
    later["value"][:7, EMPTY] = np.nan
    for fit, network in ((stored, padded), (stored.update(later.isel(time=slice(7, None))), later)):
        mean, spread = oracles.Gaussian(kernel, p, network, scaled_on=padded).predict(whole)
        found = fit.predict(whole, components=1)
        np.testing.assert_allclose(found["transformed_mean"].values.ravel(), mean, rtol=1e-8)
        np.testing.assert_allclose(found["transformed_sd"].values.ravel() ** 2, spread.diagonal(), rtol=1e-7)
        np.testing.assert_array_equal(fit.residuals().isnull(), network.value.isnull())


def test_a_rough_fit_finds_the_same_power_and_suspects_with_empty_stations():
    network = simulated_network("A1", stations=12, days=40).copy(deep=True)
    network["value"][:, EMPTY], network["value"][20, 9] = np.nan, 1e5
    options = {"trend": "1", "transform": "boxcox", "suspects": "drop"}
    with pytest.warns(ak.DataWarning, match="suspect"):
        models = [ak.Model("A1", each, **options) for each in (network, network.drop_isel(station=EMPTY))]
        fits = [model.fit(seed=1, min_ess=100, cores=1, progress=False) for model in models]
    assert fits[0].power == fits[1].power
    assert fits[0].network.value[20, 9].isnull()
    np.testing.assert_allclose(fits[0].summary()["mean"], fits[1].summary()["mean"], rtol=1e-6)
