"""The slow level that D and E have over a long period."""

import numpy as np
import pytest
from synthetic import simulated_network

import airkrige as ak
from airkrige.models.catalogue import MODELS, recognise, resolve, restore
from airkrige.models.covariance.parameters import DataScale


@pytest.mark.parametrize("name", MODELS)
def test_only_d_and_e_have_it_and_only_above_400_days(name):
    assert resolve(name, 400) is resolve(name, 9000, 1 / 24) is MODELS[name].covariance
    assert ("sigma2_slow" in resolve(name, 401).names) == (name in ("D", "E"))
    named = recognise([term.definition() for term in resolve(name, 401).terms])
    assert named.covariance is MODELS[name].covariance


def test_its_memory_is_a_year_whatever_the_step_and_it_is_stored():
    stored = restore([term.definition() for term in resolve("E", 100, 7).terms])
    assert stored.terms[-1].parameters[-1].default(DataScale(0, 1, 1, 100)).typical == pytest.approx(7 / 365)
    assert "memory" not in stored.terms[0].definition()
    with pytest.raises(ak.InputError, match="memory"):
        ak.Field("level", time="ar1", memory=30)


def test_it_lets_all_stations_be_high_for_a_year():
    network = simulated_network("A1", stations=3, days=730, gaps=0)
    stepped = network.assign(value=network["value"] * np.where(np.arange(730) < 365, 1, 3)[:, None])
    model = ak.Model("D", stepped, trend="1")
    values = dict.fromkeys(model.covariance.names, 0.05) | {"decay_slow": 1 / 365}
    with_it, without = (model.log_likelihood(values | {"sigma2_slow": each}, [3.0]) for each in (0.3, 1e-9))
    assert with_it > without + 100
