"""Prediction from neighbourhoods, against dense Gaussian algebra."""

import numpy as np
import oracles
import pytest
from cases import case
from synthetic import BETA, TRUTH, fixed_fit, simulated_network

from airkrige.base.errors import DataWarning
from airkrige.inference.prediction.kriging import Kriging
from airkrige.inference.prediction.leave_out import conditional_log_densities, leave_stations_out
from airkrige.models import simulate
from airkrige.models.partition import partition

WIDTH = 15


@pytest.fixture(scope="module")
def whole():
    return simulated_network("D", stations=48, days=4, gaps=0.1)


@pytest.fixture(scope="module")
def network(whole):
    return whole.isel(station=slice(40))


@pytest.fixture(scope="module")
def sites(whole):
    """Two of the stations, and eight other places."""
    return whole.isel(station=slice(38, None))


def posterior_of(name, network, beta=BETA, width=WIDTH):
    covariance, _, p, _ = case(name)
    return fixed_fit(covariance, network, p, beta).internal.posterior.thinned(1).on(neighbours=width)


def predictor_of(name, network, beta=BETA, width=WIDTH, cores=1, whole=False):
    kriging = Kriging(posterior_of(name, network, beta, width), cores=cores)
    return kriging if whole else from_neighbourhoods_alone(kriging)


def from_neighbourhoods_alone(kriging):
    kriging.whole_means = []
    return kriging


def dense_given(name, network, stations, beta=BETA):
    _, kernel, p, _ = case(name)
    return oracles.Gaussian(kernel, p, network.isel(station=stations), beta, scaled_on=network)


@pytest.mark.parametrize("seed", range(5))
def test_parts_are_even_and_cover_every_place_once(seed):
    rng = np.random.default_rng(seed)
    places, most = rng.integers(0, 6, (rng.integers(1, 300), 2)).astype(float), rng.integers(1, 40)
    parts = partition(places, most)
    assert sorted(np.concatenate(parts)) == list(range(len(places)))
    assert len(parts) == -(-len(places) // most)
    assert max(map(len, parts)) <= min(most, min(map(len, parts)) + 1)


@pytest.mark.parametrize("height", [8.0, -8.0])
def test_a_far_station_joins_every_neighbourhood_if_its_height_is_rare(height, network):
    corner = int(np.argmax(network.x.values + network.y.values))
    network = network.assign(height=network.height.where(network.station != network.station[corner], height))
    joined = []
    for similar in ([], ["height"]):
        fit = fixed_fit("A1", network, TRUTH["A1"] | {f"kappa_{name}": 1.0 for name in similar}, similar=similar)
        members = fit.internal.posterior.on(neighbours=2 * WIDTH).problem.neighbourhoods.members
        joined.append([corner in each for each in members])
    assert not all(joined[0]) and all(joined[1])


@pytest.mark.parametrize("name", ["E", "B", "A3-1"])
def test_a_site_is_predicted_exactly_from_its_neighbourhood(name, network, sites):
    predictor = predictor_of(name, network)
    found, parts = predictor.distribution(sites), predictor.split(sites)[0]
    assert len(parts) > 2
    for number, which, _ in parts:
        members = predictor.neighbourhoods.members[number]
        assert len(members) == WIDTH
        mean, covariance = dense_given(name, network, members).predict(sites.isel(station=which))
        np.testing.assert_allclose(found.means[0][:, which].ravel(), mean, rtol=1e-8)
        np.testing.assert_allclose(found.sds[0][:, which].ravel() ** 2, covariance.diagonal(), rtol=1e-6)


@pytest.mark.parametrize("name", ["E", "B", "A1"])
@pytest.mark.parametrize("beta", [None, BETA], ids=["integrated", "fixed"])
def test_a_whole_predictor_has_the_mean_of_every_station_and_the_spread_of_a_neighbourhood(name, beta, whole):
    # The last step is a forecast.
    network, sites = whole.isel(station=slice(40), time=slice(3)), whole.isel(station=slice(38, None), time=[0, 2, 3])
    posterior, through = posterior_of(name, network, beta), sites.time.values[-1]
    found = Kriging(posterior, through, 1).distribution(sites)
    local = from_neighbourhoods_alone(Kriging(posterior, through, 1)).distribution(sites)
    mean, covariance = dense_given(name, network, slice(None), beta).predict(sites)
    errors = [np.abs(each.means.ravel() - mean) / np.sqrt(covariance.diagonal()) for each in (found, local)]
    assert errors[0].max() < 0.005 and errors[1].max() > 0.02
    np.testing.assert_array_equal(found.sds, local.sds)


@pytest.mark.parametrize("joint", ["time", "both"])
def test_draws_centre_on_the_mean_of_every_station(joint, network, sites):
    predictors = [predictor_of("E", network, None, whole=each) for each in (True, False)]
    ours, local = (
        each.sample(sites, 3, np.random.default_rng(0), joint) - each.distribution(sites).means for each in predictors
    )
    np.testing.assert_allclose(ours, local, atol=1e-9)


def test_a_solve_that_does_not_converge_is_not_used(network, sites, monkeypatch):
    monkeypatch.setattr("airkrige.models.kriging.whole._MOST_ITERATIONS", 1)
    with pytest.warns(DataWarning, match="from its neighbourhood alone"):
        found = predictor_of("E", network, whole=True).distribution(sites)
    np.testing.assert_array_equal(found.means, predictor_of("E", network).distribution(sites).means)


@pytest.mark.parametrize("name", ["E", "A3-1"])
def test_a_draw_has_one_effect_of_a_covariate_in_every_neighbourhood(name, network, sites):
    predictor, (mean, covariance) = (
        predictor_of(name, network, None),
        dense_given(name, network, slice(None), None).coefficients(),
    )
    higher = sites.assign(height=sites.height + 1)
    change = (predictor.problem.trend.design(higher) - predictor.problem.trend.design(sites))[0, 0]
    after, before = (predictor.sample(each, 2000, np.random.default_rng(0)) for each in (higher, sites))
    assert len(predictor.split(sites)[0]) > 2
    # The mean over the sites is as uncertain as the one coefficient.
    effect = (after - before).mean((1, 2))[:, None]
    oracles.assert_draws_match(effect, [change @ mean], np.array([[change @ covariance @ change]]))


def test_every_neighbourhood_has_the_whole_networks_coefficients(network):
    predictor = predictor_of("E", network, None)
    mean, covariance = dense_given("E", network, slice(None), None).coefficients()
    for number in range(len(predictor.neighbourhoods)):
        trend = predictor.conditional(0, number).trend
        np.testing.assert_allclose(trend[:, 0], mean, rtol=1e-7)
        np.testing.assert_allclose(trend[:, 1:] @ trend[:, 1:].T, covariance, rtol=1e-6)


@pytest.mark.parametrize("name", ["E", "B"])
def test_joint_draws_have_the_covariance_of_the_errors_across_neighbourhoods(name, network, sites):
    predictor, (_, kernel, p, _) = predictor_of(name, network), case(name)
    everything, cells = dense_given(name, network, slice(None)), oracles.cells_of(sites, network.time.values[0])
    cross, index = oracles.covariance(kernel, p, cells, everything.cells), np.arange(40).reshape(4, 10)
    weights = np.zeros(cross.shape)
    for number, which, _ in predictor.split(sites)[0]:
        used = np.isin(everything.cells.station, network.station.values[predictor.neighbourhoods.members[number]])
        block = np.ix_(index[:, which].ravel(), used)
        weights[block] = np.linalg.solve(everything.sigma[np.ix_(used, used)], cross[block].T).T
    own = oracles.covariance(kernel, p, cells, cells)
    errors = own - weights @ cross.T - cross @ weights.T + weights @ everything.sigma @ weights.T
    draws = predictor.sample(sites, 6000, np.random.default_rng(0), "both", noise=False)
    oracles.assert_draws_match(draws.reshape(6000, -1), predictor.distribution(sites).means[0].ravel(), errors)


@pytest.mark.parametrize("name", ["E", "A3-1"])
def test_joint_draws_from_wide_neighbourhoods_are_those_of_the_whole_network(name, network, sites):
    predictor = predictor_of(name, network, None, width=39)
    assert len(predictor.split(sites)[0]) > 1
    draws = predictor.sample(sites, 4000, np.random.default_rng(0), "both")
    oracles.assert_draws_match(draws.reshape(4000, -1), *dense_given(name, network, slice(None), None).predict(sites))


@pytest.mark.parametrize("joint", ["time", "both", "common"])
def test_draws_do_not_depend_on_the_threads(joint, network, sites):
    one, two = (
        predictor_of("E", network, cores=cores).sample(sites, 5, np.random.default_rng(0), joint) for cores in (1, 2)
    )
    np.testing.assert_array_equal(one, two)


def test_fields_that_are_drawn_in_blocks_have_the_models_covariance(monkeypatch):
    for name, value in {"_FIRST": 10, "_BLOCK": 8, "_GIVEN": 32}.items():
        monkeypatch.setattr(simulate, name, value)
    (covariance, kernel, p, _), rng = case("E"), np.random.default_rng(0)
    places = rng.uniform(0, 300, (100, 2))
    places[-1] = places[0]
    draws = simulate.PriorFields(covariance, p, places).draw(2, 8000, rng).transpose(2, 0, 1)
    cells = oracles.table(range(2), places)
    oracles.assert_draws_match(draws.reshape(8000, -1), 0, oracles.covariance(kernel, p, cells, cells))


@pytest.mark.parametrize("name", ["E", "A3-1"])
@pytest.mark.parametrize("afresh", [False, True], ids=["precision", "afresh"])
@pytest.mark.parametrize("beta", [None, BETA], ids=["integrated", "fixed"])
def test_each_station_is_left_out_alone(name, afresh, beta, network, monkeypatch):
    if afresh:
        monkeypatch.setattr("airkrige.inference.prediction.leave_out._BLOCK", 0)
    posterior = posterior_of(name, network, beta)
    left, hoods = leave_stations_out(posterior), posterior.problem.neighbourhoods
    for station in range(0, 40, 3):
        others = np.setdiff1d(hoods.members[hoods.core_of[station]], station)
        mean, covariance = dense_given(name, network, others, beta).predict(network.isel(station=[station]))
        seen = posterior.problem.observed[:, station]
        np.testing.assert_allclose(left.distribution.means[0][seen, station], mean[seen], rtol=1e-6)
        np.testing.assert_allclose(left.distribution.sds[0][seen, station] ** 2, covariance.diagonal()[seen], rtol=1e-5)


def test_a_left_out_stations_readings_do_not_reach_it_through_the_coefficients(network, monkeypatch):
    monkeypatch.setattr("airkrige.models.structure.GROUP", 8)
    changed = network.assign(value=network.value * np.where(np.arange(40) == 7, 50, 1))
    before, after = (
        leave_stations_out(posterior_of("E", each, None)).distribution.means[0] for each in (network, changed)
    )
    np.testing.assert_allclose(after[:, 7], before[:, 7], rtol=1e-7)
    assert (np.nanmax(np.abs(after - before), 0) > 1e-6).sum() == 39


def test_a_reading_is_conditional_on_the_rest_of_its_neighbourhood(network):
    posterior = posterior_of("E", network)
    found, hoods = conditional_log_densities(posterior)[0], posterior.problem.neighbourhoods
    names = network.station.values[np.nonzero(posterior.problem.observed)[1]]
    for core, members in zip(hoods.cores, hoods.members, strict=True):
        dense, own = dense_given("E", network, members), network.station.values[core]
        precision = np.linalg.inv(dense.sigma)
        a, q = precision @ (dense.z - dense.X @ BETA), precision.diagonal()
        expected = (np.log(q / (2 * np.pi)) - a**2 / q) / 2
        np.testing.assert_allclose(found[np.isin(names, own)], expected[np.isin(dense.cells.station, own)], atol=1e-7)
