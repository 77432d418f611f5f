import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

from airkrige.base.errors import InputError
from airkrige.data.transforms import get_transform
from airkrige.inference.prediction.distribution import Distribution

TRANSFORMS = {name: get_transform(name) for name in ("log", "sqrt", "none", "0.2")}


def random_mixture(seed, components, cells, separation, unevenness=0.3):
    rng = np.random.default_rng(seed)
    shape = (components, *cells)
    sds = 0.4 * np.exp(unevenness * rng.normal(size=shape))
    return Distribution(1 + separation * rng.normal(size=shape), sds, rng.random(components) + 0.01)


def root(mixture, cell, p):
    m, s, w = mixture.means[:, cell], mixture.sds[:, cell], mixture.weights

    def excess(z):
        return w @ special.ndtr((z - m) / s) - p if p <= 0.5 else 1 - p - w @ special.ndtr((m - z) / s)

    return optimize.brentq(excess, (m - 40 * s).min(), (m + 40 * s).max(), xtol=1e-13, maxiter=500)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**31),
    components=st.sampled_from([1, 2, 3, 32, 200]),
    separation=st.sampled_from([0, 0.02, 0.5, 5, 1000]),
    unevenness=st.sampled_from([0, 0.03, 0.5, 3]),
    p=st.sampled_from([1e-12, 0.025, 0.3, 0.5, 0.975, 1 - 1e-9]),
)
def test_quantiles_match_a_bracketed_root(seed, components, separation, unevenness, p):
    mixture = random_mixture(seed, components, (4,), separation, unevenness)
    error = mixture.quantile(p) - [root(mixture, cell, p) for cell in range(4)]
    assert (np.abs(error) <= 2e-8 * mixture.transformed_sd).all()


def test_density_cdf_and_moments_match_scipy():
    mixture = random_mixture(0, 5, (3, 2), 1)
    z, w = np.linspace(-1, 2, 6).reshape(3, 2), mixture.weights
    parts = stats.norm(mixture.means, mixture.sds)
    np.testing.assert_allclose(mixture.cdf(z), np.tensordot(w, parts.cdf(z), 1))
    np.testing.assert_allclose(mixture.logpdf(z), np.log(np.tensordot(w, parts.pdf(z), 1)))
    np.testing.assert_allclose(mixture.transformed_mean, np.tensordot(w, parts.mean(), 1))
    np.testing.assert_allclose(
        mixture.transformed_sd**2, np.tensordot(w, parts.moment(2), 1) - mixture.transformed_mean**2
    )


def test_log_density_is_finite_far_into_the_tail():
    assert Distribution([0, 0], [1, 1], [1, 3]).logpdf(100) == pytest.approx(stats.norm.logpdf(100))


def test_a_median_between_distant_components_splits_the_mass():
    mixture = Distribution([-100, 100], [0.1, 1], [1, 1])
    assert mixture.cdf(mixture.quantile(0.5)) == pytest.approx(0.5)


def test_point_masses():
    mixture = Distribution([1, 2, 3], [0, 0, 0], [1, 1, 1])
    assert [mixture.quantile(p) for p in (0.1, 0.5, 0.9)] == pytest.approx([1, 2, 3], abs=1e-9)


def test_a_component_of_no_weight_has_no_effect_even_if_nan():
    mixture = Distribution([2, np.nan], [3, np.nan], [5, 0])
    assert mixture.quantile(0.975) == pytest.approx(stats.norm.ppf(0.975, 2, 3))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_nan_cells_stay_nan_and_spare_the_rest(transform):
    mixture = Distribution([[1, np.nan, 1], [2, 2, 2]], [[1, 1, 1], [1, 1, np.nan]], [1, 1])
    for values in (
        *Distribution(mixture.means, mixture.sds, mixture.weights, transform).summary().values(),
        mixture.cdf(1),
        mixture.logpdf(1),
    ):
        assert np.isnan(values).tolist() == [False, True, True]


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_summaries_are_those_of_the_back_transformed_distribution(transform):
    mixture = random_mixture(1, 3, (), 0.3)
    summary = Distribution(mixture.means, mixture.sds, mixture.weights, transform).summary()
    mean, _ = integrate.quad(lambda z: transform.inverse(z) * np.exp(mixture.logpdf(z)), -8, 10, points=[0])
    assert summary["mean"] == pytest.approx(mean)
    assert mixture.cdf(transform.forward(summary["median"])) == pytest.approx(0.5)
    assert mixture.cdf(transform.forward(summary["upper"])) == pytest.approx(0.975)


def test_a_prediction_gives_its_mixture_back_in_any_order_of_dims():
    mixture = random_mixture(2, 4, (3, 2), 1)
    coords = {"time": pd.date_range("2020-01-01", periods=3), "station": ["a", "b"], "x": ("station", [0.0, 1.0])}
    prediction = Distribution(mixture.means, mixture.sds, mixture.weights, TRANSFORMS["log"]).dataset(
        coords, {"units": "ppb"}
    )
    assert prediction.attrs == {"units": "ppb", "transform": "log"}
    np.testing.assert_allclose(
        Distribution.of(prediction.transpose()).transformed.quantile(0.5), np.log(prediction["median"])
    )
    with pytest.raises(InputError, match="lacks component_sd"):
        Distribution.of(prediction.drop_vars("component_sd"))


def test_no_cells():
    assert Distribution(np.empty((2, 0, 3)), np.empty((2, 0, 3)), [1, 1]).quantile(0.5).shape == (0, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1], [1, 1]), "do not match"),
        (([0, 1], [1, 1], [1, -1]), "weights must"),
        (([0, 1], [1, 1], [0, 0]), "weights must"),
        (([0, 1], [1, -1], [1, 1]), "standard deviations"),
    ],
)
def test_bad_mixtures_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Distribution(*arguments)


def test_a_component_of_no_weight_takes_its_power_with_it():
    found = Distribution([[2.0], [1.0]], [[0.3], [0.3]], [0, 1], [[0.5], [0.0]])
    assert found.transform == TRANSFORMS["log"]
    assert found.quantile(0.5) == pytest.approx([np.e])


def test_a_probability_outside_the_unit_interval_is_refused():
    with pytest.raises(InputError, match="between 0 and 1"):
        Distribution([0], [1], [1]).quantile(95)
