from itertools import combinations

import numpy as np
import pytest

from airkrige.base.errors import DataWarning, InputError
from airkrige.data.coordinates.geometry import distances
from airkrige.evaluation.exploration import empirical


@pytest.fixture
def residuals(simulated):
    return empirical.trend_residuals(simulated(6, 40, gaps=0.2))


def pearson(a, b):
    both = np.isfinite(a + b)
    return np.corrcoef(a[both], b[both])[0, 1]


def test_residuals_are_free_of_every_kind_of_covariate(simulated):
    network, rng = simulated(6, 40), np.random.default_rng(0)
    network["wind"] = (("time", "station"), rng.normal(size=(40, 6)))
    network["kind"], network["constant"] = ("station", list("aabbcc")), ("station", np.ones(6))
    shifted = network.assign(value=network["value"] * np.exp(2 * network["wind"] + (network["kind"] == "b")))
    residuals = empirical.trend_residuals(network)
    np.testing.assert_allclose(empirical.trend_residuals(shifted), residuals, atol=1e-10)
    assert float((residuals * network["wind"]).sum()) == pytest.approx(0, abs=1e-9)
    assert residuals.isnull().equals(network["value"].isnull())


def test_zeros_are_set_aside_aloud_and_constant_data_refused(simulated, network_of):
    network = simulated()
    network["value"][0, 0] = 0
    with pytest.warns(DataWarning, match="1 reading"):
        assert empirical.trend_residuals(network)[0, 0].isnull()
    with pytest.raises(InputError, match="exactly"):
        empirical.trend_residuals(network_of(np.full((5, 3), 7)))


def test_correlations_match_a_loop(residuals):
    r, apart = residuals.values, distances(residuals, residuals)
    expected = [(apart[i, j], pearson(r[:, i], r[:, j])) for i, j in combinations(range(6), 2)]
    np.testing.assert_allclose(empirical.pair_correlations(residuals), expected)
    table = empirical.autocorrelations(residuals, 45)
    expected = [[pearson(r[lag:, i], r[:-lag, i]) for lag in (1, 2, 3)] for i in range(6)]
    np.testing.assert_allclose(table[[1, 2, 3]], expected)
    assert table.loc[:, 31:].isna().all(axis=None)


def test_class_correlations_and_variograms_match_a_loop(residuals):
    r, (apart, masks) = residuals.values, empirical.distance_classes(residuals)
    assert (masks.sum(axis=0) == 1 - np.eye(6)).all()
    assert (np.diff(apart) > 0).all()
    correlations, variograms = empirical.class_correlations(residuals, masks, [2]), empirical.variograms(residuals)
    for place, mask in enumerate(masks):
        pairs = np.array([(r[t, i], r[t + 2, j]) for i, j in np.argwhere(mask) for t in range(38)])
        a, b = pairs[np.isfinite(pairs).all(axis=1)].T
        assert correlations[0, place] == pytest.approx(a @ b / np.sqrt((a @ a) * (b @ b)))
        halves = np.ma.masked_invalid([(r[:, i] - r[:, j]) ** 2 / 2 for i, j in np.argwhere(mask)])
        np.testing.assert_allclose(variograms[:, place], halves.mean(axis=0).filled(np.nan))


@pytest.mark.parametrize("site_sd", [0, 0.4])
def test_the_lasting_share_finds_site_effects(simulated, site_sd):
    network = simulated(60, 200, fields=[(0.4, 300, 0.3), (site_sd, 1e-3, 1)], noise=0.2, gaps=0.5)
    expected = site_sd**2 / (site_sd**2 + 0.2)
    assert empirical.lasting_share(empirical.trend_residuals(network)) == pytest.approx(
        expected, abs=0.01 + site_sd / 4
    )
