import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airkrige.data.transforms import get_transform
from airkrige.evaluation.scoring.scores import pointwise
from airkrige.evaluation.validation.predicting import Predicted
from airkrige.evaluation.validation.stacking import SLOTS, best_weights, crps_forms, mix, stack_weights
from airkrige.inference.prediction.distribution import Distribution


@pytest.fixture(scope="module")
def members(network_of):
    """Three predictions that differ in power, level and spread, and the readings."""
    rng = np.random.default_rng(0)
    held_out = network_of(rng.gamma(9, 5, (12, 3)))
    held_out["value"][0, 1] = np.nan

    def member(number, name):
        transform, centre = get_transform(name), rng.uniform(35, 60, (1, 12, 3))
        mixture = Distribution(
            transform.forward(centre), transform.slope(centre) * rng.uniform(5, 14, centre.shape), [1.0], transform
        )
        return Predicted(mixture.dataset(held_out.coords, {}), np.full((40, 3), number))

    return [member(*each) for each in enumerate(["log", 0.3, "none"])], held_out


@pytest.mark.parametrize("by_step", [False, True])
@pytest.mark.parametrize(("scale", "transform"), [("concentration", "none"), ("transformed", "sqrt")])
def test_the_quadratic_form_gives_the_crps_of_the_mixture(members, scale, transform, by_step):
    members, held_out = members

    def crps(each):
        return pointwise(each.prediction, held_out, scale=scale, transform=transform)["crps"]

    forms = crps_forms(members, np.array([crps(each) for each in members]), get_transform(transform), by_step)
    weights = np.array([0.5, 0.2, 0.3])
    exact = crps(mix(members, weights)).sum("station" if by_step else "time")
    np.testing.assert_allclose(weights @ forms @ weights, exact, rtol=2e-3)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**31), models=st.integers(1, 8), spread=st.sampled_from([0.01, 1, 300]))
def test_weights_meet_the_conditions_for_the_minimum(seed, models, spread):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=30) + spread * rng.normal(size=(models, 30))
    weights = best_weights(form := errors @ errors.T)
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    # The score is convex, so these are the best weights if moving toward no one member lowers it.
    assert (form @ weights).min() >= (1 - 1e-6) * (weights @ form @ weights)


def test_twins_share_equally():
    assert best_weights(np.ones((2, 2))) == pytest.approx([0.5, 0.5], abs=1e-4)


def test_weights_are_spread_with_few_stations_and_not_with_many():
    def forms(first, second):
        return [[first, (first + second) / 2 - 0.001], [(first + second) / 2 - 0.001, second]]

    three = np.array([forms(1.0, 1.2), forms(1.0, 1.2), forms(1.3, 1.0)])
    assert best_weights(three.sum(axis=0)).tolist() == [1, 0]
    assert 0.5 < stack_weights(three, 0)[0][0] < 0.8
    assert stack_weights(np.tile(three, (300, 1, 1)), 0)[0].tolist() == [1, 0]


def test_a_stations_own_scores_do_not_weight_its_stack():
    # Only station 0 speaks for the second model, and it does so overwhelmingly. Station 4 has no readings.
    forms = np.array([[[90.0, 45], [45, 1]], *[[[1, 1.5], [1.5, 2]]] * 3, np.zeros((2, 2))])
    weights, without = stack_weights(forms, 0)
    assert weights[1] > 0.5 and without[0].tolist() == [1, 0] and (without[1:, 1] > 0.5).all()


def test_weights_by_station_give_each_station_its_own_exact_mixture(members):
    members, _ = members
    weights = np.array([[16, 0, 0], [4, 7, 5], [0, 8, 8]]) / SLOTS
    stack = mix(members, weights)
    for station, own in enumerate(weights):
        exact = mix(members, own)
        for name in ("mean", "lower", "upper"):
            np.testing.assert_allclose(
                stack.prediction[name][:, station], exact.prediction[name][:, station], rtol=1e-6
            )
        assert np.bincount(stack.period_means[:, station], minlength=3) / 40 == pytest.approx(own, abs=1 / 40)
