"""Back-transformed mixtures, with one power or several, against numerical integration."""

from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from airkrige.base.errors import InputError
from airkrige.data.transforms import Transform, check_transform, get_transform
from airkrige.evaluation.scoring.crps import crps
from airkrige.evaluation.scoring.scores import pointwise
from airkrige.inference.prediction.distribution import Distribution

POWERS = [0.0, 0.01, 0.07, 0.2, 0.5, 0.8, 1.0]


def around(power, level, spread):
    """The mean and sd of a component at about `level`, with that relative spread."""
    transform = Transform(power)
    return float(transform.forward(level)), float(spread * level * transform.slope(level))


def plain_cdf(parts, weights):
    def cdf(y):
        total = 0.0
        for (power, m, s), weight in zip(parts, weights, strict=True):
            if y >= 0 or power == 1:
                z = y if power == 1 else np.sqrt(y) if power == 0.5 else special.boxcox(y, power)
                total += weight * special.ndtr((z - m) / s)
        return total

    return cdf


def integral(function, low, high):
    cuts = np.unique(np.clip(np.r_[-np.geomspace(1e-3, 1e4, 12), 0, np.geomspace(1e-6, 1e6, 40), low, high], low, high))
    return sum(integrate.quad(function, a, b, epsabs=1e-11)[0] for a, b in pairwise(cuts))


@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.sampled_from(POWERS), st.floats(2, 60), st.floats(0.1, 1.0)), min_size=1, max_size=3),
    st.floats(0.5, 90),
)
@example([(0.8, 2.0, 1.0)], 2.0)
@example([(0.8, 60.0, 1.0)], 0.5)
@example([(0.01, 2.0, 0.5), (0.8, 2.0, 1.0)], 2.0)
@example([(0.01, 60.0, 0.1), (0.8, 60.0, 0.5), (0.8, 35.0, 0.5)], 90.0)
def test_every_figure_agrees_with_integration(components, y):
    parts = [(power, *around(power, level, spread)) for power, level, spread in components]
    weights = np.arange(1, len(parts) + 1) / sum(range(len(parts) + 1))
    powers, means, sds = np.array(parts).T[..., None]
    found, cdf = Distribution(means, sds, weights, powers), plain_cdf(parts, weights)
    assert found.cdf(y)[0] == pytest.approx(cdf(y), abs=1e-12)
    mean = integral(lambda v: 1 - cdf(v), 0, 1e6) - integral(cdf, -1e4, 0)
    assert found.mean[0] == pytest.approx(mean, rel=1e-6)
    assert np.exp(found.logpdf(y)[0]) == pytest.approx((cdf(y + 1e-5) - cdf(y - 1e-5)) / 2e-5, rel=1e-4, abs=1e-9)
    for p in (0.025, 0.5, 0.975):
        q = found.quantile(p)[0]
        assert cdf(q - 1e-9) - 1e-6 <= p <= cdf(q + 1e-9) + 1e-6
    expected = integral(lambda v: cdf(v) ** 2, -1e4, y) + integral(lambda v: (1 - cdf(v)) ** 2, y, 1e6)
    assert crps(found, np.array([y]))[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("power", POWERS)
def test_the_back_transform_in_single_precision_is_that_in_double(power):
    z = np.r_[np.linspace(-3, 6, 50), np.nan].astype(np.float32)
    found = Transform(power).inverse(z)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, Transform(power).inverse(z.astype(float)), rtol=2e-5, atol=1e-6)


@pytest.mark.parametrize("ratio", [-8.0, -1.0, 0.0, 2.0, 50.0, 1e9])
def test_the_mean_of_a_square_has_its_closed_form(ratio):
    s = 0.7
    expected = s**2 * ((ratio**2 + 1) * special.ndtr(ratio) + ratio * stats.norm.pdf(ratio))
    assert Transform(0.5).mean(np.array(ratio * s), np.array(s)) == pytest.approx(expected, rel=1e-8)


def two_stations():
    """Each station has its own power, as under cross-validation."""
    coords = {"time": np.array(["2020-01-01"], "M8[ns]"), "station": ["a", "b"]}
    means, sds = np.array([around(0.1, 30, 0.3), around(0.3, 20, 0.4)]).T[:, None, None]
    prediction = Distribution(means, sds, [1.0], [[[0.1, 0.3]]]).dataset(coords, {})
    return prediction, xr.Dataset({"value": (("time", "station"), [[25.0, 33.0]])}, coords)


def test_a_prediction_keeps_each_stations_power():
    prediction, _ = two_stations()
    assert prediction.attrs["transform"] == "mixed"
    np.testing.assert_allclose(Distribution.of(prediction.isel(station=[1, 0])).quantile(0.5), [[20, 30]])
    assert Distribution.of(prediction.sel(station=["b"])).transform == Transform(0.3)


def test_scores_on_another_scale_are_those_of_transformed_draws():
    prediction, held_out = two_stations()
    cells = pointwise(prediction, held_out, scale="transformed", transform="log").isel(time=0, station=1)
    m, s = around(0.3, 20, 0.4)
    z = np.log(special.inv_boxcox(m + s * special.ndtri((np.arange(40_000) + 0.5) / 40_000), 0.3))
    spread = (z * (2 * np.arange(len(z)) + 1 - len(z))).sum() / len(z) ** 2
    assert cells.predicted == pytest.approx(z.mean(), abs=1e-4)
    assert cells.crps == pytest.approx(np.abs(z - np.log(33)).mean() - spread, abs=1e-4)


def test_names_and_numbers_give_the_same_transforms():
    assert [check_transform(x) for x in (0, "0.5", 1, 0.2, "power 0.2", "boxcox")] == [
        *("log", "sqrt", "none", "power 0.2", "power 0.2", "boxcox")
    ]
    for bad in (-0.1, 2, "cube", None, float("nan"), True):
        with pytest.raises(InputError, match="transform"):
            get_transform(bad)
