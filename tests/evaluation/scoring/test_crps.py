from itertools import pairwise

import numpy as np
import pytest
import scoringrules
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special

from airkrige.data.transforms import get_transform
from airkrige.evaluation.scoring.crps import crps
from airkrige.inference.prediction.distribution import Distribution


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**31),
    components=st.sampled_from([1, 2, 32]),
    separation=st.sampled_from([0, 0.3, 50]),
    unevenness=st.sampled_from([0, 0.3, 3]),
    miss=st.sampled_from([1, 1000]),
)
def test_a_plain_mixture_matches_the_closed_form(seed, components, separation, unevenness, miss):
    rng = np.random.default_rng(seed)
    means, sds = separation * rng.normal(size=(components, 5)), np.exp(unevenness * rng.normal(size=(components, 5)))
    mixture, observed = Distribution(means, sds, rng.random(components) + 0.01), miss * rng.normal(size=5)
    expected = scoringrules.crps_mixnorm(observed, means.T, sds.T, np.tile(mixture.weights, (5, 1)))
    np.testing.assert_allclose(crps(mixture, observed), expected, rtol=1e-6)


@pytest.mark.parametrize("sd", [0.01, 0.3, 1, 2])
def test_one_component_under_log_matches_the_lognormal(sd):
    observed = np.geomspace(1e-3, 1e5, 60_000)
    mixture = Distribution(np.full((1, len(observed)), 3.0), np.full((1, len(observed)), sd), [1], get_transform("log"))
    expected = scoringrules.crps_lognormal(observed, 3.0, sd)
    np.testing.assert_allclose(crps(mixture, observed), expected, rtol=1e-5)


@pytest.mark.parametrize("name", ["log", "sqrt"])
@pytest.mark.parametrize("observed", [-2.0, 0.0, 0.4, 3.0, 90.0])
@pytest.mark.parametrize("means", [(-0.3, 0.5, 1.0), (-9.0, -8.0, -7.0), (-5.0, 1.0, 4.0)])
def test_a_transformed_mixture_matches_the_definition(name, observed, means):
    transform, mixture = get_transform(name), Distribution(means, [0.6, 0.3, 0.1], [0.2, 0.5, 0.3])

    def integrand(v):
        cdf = mixture.weights @ special.ndtr((transform.forward(v) - mixture.means) / mixture.sds) if v > 0 else 0
        return (cdf - (v >= observed)) ** 2

    edges = np.unique([observed, 0, *transform.inverse(np.arange(-14.0, 7))])
    expected = sum(integrate.quad(integrand, a, b, epsabs=1e-13)[0] for a, b in pairwise(edges))
    assert crps(
        Distribution(mixture.means, mixture.sds, mixture.weights, transform), np.array(observed)
    ) == pytest.approx(expected, rel=1e-6, abs=1e-12)


def test_point_masses_score_their_absolute_error():
    assert crps(Distribution([2], [0], [1], get_transform("sqrt")), np.array(7.0)) == pytest.approx(3)
    assert crps(Distribution([0, 2], [0, 0], [1, 1], get_transform("none")), np.array(1.0)) == pytest.approx(0.5)
