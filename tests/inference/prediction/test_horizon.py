import numpy as np
import pytest
from synthetic import BETA, TRUTH, fixed_fit, simulated_network

import airkrige as ak
from airkrige.base.errors import collect_warnings


@pytest.fixture(scope="module")
def network():
    return simulated_network("C", stations=5, days=40)


def stale(action):
    with collect_warnings() as caught:
        action()
    return [str(each) for each in caught if "memory" in str(each)]


def test_a_forecast_says_how_far_ahead_it_is_and_warns_beyond_the_models_memory(network):
    values = TRUTH["C"] | {"rho": 0.5, "sigma2_eps": 1e-4}
    # The last two steps have no reading, so they are forecasts too.
    fitted = network.assign(value=network.value.where(network.time < network.time[18])).isel(time=slice(20))
    fit, near, far = fixed_fit("C", fitted, values, BETA), network.isel(time=[5, 17, 20]), network.isel(time=[21, 39])
    assert fit.predict(near)["steps_ahead"].values.tolist() == [0, 0, 3]
    assert not stale(lambda: fit.predict(near))
    for action in (lambda: fit.predict(far), lambda: fit.sample(far, 2)):
        (message,) = stale(action)
        assert "reaches 22 steps" in message and "From step 4 on" in message


def test_a_lasting_difference_between_sites_is_no_memory_of_the_weather(network):
    values = {"sigma2_site": 1.0, "sigma2_eps": 0.1}
    fit = fixed_fit(ak.Field("site", "independent", "constant"), network.isel(time=slice(20)), values, BETA)
    assert stale(lambda: fit.predict(network.isel(time=[20])))


def test_the_probability_of_passing_a_limit_agrees_with_draws(network):
    fit, sites = fixed_fit("C", network.isel(time=slice(20)), beta=BETA), network.isel(time=[20])
    limit = float(fit.predict(sites)["mean"].mean())
    drawn = (fit.sample(sites, 4000, seed=0) > limit).mean("draw")
    np.testing.assert_allclose(fit.predict(sites, limit=limit)["prob_exceed"], drawn, atol=0.03)
    with pytest.raises(ak.InputError, match="`limit` must be a finite number"):
        fit.predict(sites, limit=np.nan)
