import numpy as np
import pytest

from airkrige.base.errors import InputError
from airkrige.evaluation.exploration.empirical import trend_residuals
from airkrige.evaluation.exploration.separability import separability

SEPARABLE = [(0.5, 80, 0.7)]
WIDE_PATTERNS_LAST = [(0.4, 1000, 0.8), (0.4, 40, 0)]
LOCAL_PATTERNS_LAST = [(0.4, 1000, 0), (0.4, 40, 0.8)]


def checks(simulated, fields, count, **options):
    networks = (simulated(15, 180, fields=fields, seed=seed, **options) for seed in range(count))
    return [separability(trend_residuals(network)) for network in networks]


def test_separable_data_are_seldom_rejected_despite_noise_gaps_and_site_effects(simulated):
    found = checks(simulated, [*SEPARABLE, (0.3, 1e-3, 1)], 60, noise=0.3, gaps=0.3)
    assert np.mean([check.rejected for check in found]) <= 0.1
    assert abs(np.mean([check.excess for check in found])) < 0.005


@pytest.mark.parametrize(("fields", "sign"), [(WIDE_PATTERNS_LAST, 1), (LOCAL_PATTERNS_LAST, -1)])
def test_nonseparable_data_are_mostly_rejected_with_the_right_sign(simulated, fields, sign):
    found = checks(simulated, fields, 15)
    assert all(np.sign(check.excess) == sign for check in found)
    assert np.mean([check.rejected for check in found]) >= 0.7


def test_sampling_every_third_day_is_checked_at_lag_three(simulated):
    network = simulated(10, 300).isel(time=slice(None, None, 3))
    check = separability(trend_residuals(network), seed=2)
    assert check.lag == 3
    assert check == separability(trend_residuals(network), seed=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"stations": 2}, "3 stations"), ({"times": 20}, "30 times"), ({"fields": []}, "not clearly correlated")],
)
def test_data_that_cannot_show_it_are_refused(simulated, options, message):
    with pytest.raises(InputError, match=message):
        separability(trend_residuals(simulated(**options)))
