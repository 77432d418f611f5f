"""One entry of `METHODS` is all that a new solver needs."""

import numpy as np
import oracles
import pytest
from synthetic import BETA, TRUTH, fixed_fit, simulated_network

import airkrige as ak
from airkrige.inference.prediction.leave_out import leave_stations_out
from airkrige.models.kriging.nonseparable import Nonseparable
from airkrige.models.ops.dense import Dense
from airkrige.models.ops.solver import Cost
from airkrige.models.structure import METHODS, Method


def test_a_new_entry_computes_likelihoods_predicts_and_leaves_out(monkeypatch):
    calls = []

    class Free(Dense):
        name = "free"

        def cost(self):
            return Cost(1e-9, 1.0)

    class Recorded(Nonseparable):
        suits = staticmethod(lambda covariance: True)

        def moments(self, sites):
            calls.append("moments")
            return super().moments(sites)

        @staticmethod
        def leave_out(*arguments):
            calls.append("leave_out")
            return Nonseparable.leave_out(*arguments)

    entry = Method(lambda s: True, lambda s: Free(s.observed), lambda s, values: [s.by_lag(values)], Recorded)
    monkeypatch.setitem(METHODS, "free", entry)
    whole = simulated_network(stations=6, days=5, gaps=0.1)
    network = whole.isel(station=slice(5))
    model = ak.Model("C", network, solver="free")
    expected = oracles.Gaussian("C", TRUTH["C"], network, BETA).log_likelihood()
    assert model.log_likelihood(TRUTH["C"], BETA) == pytest.approx(expected)
    fit = fixed_fit("C", network)
    mean, _ = oracles.Gaussian("C", TRUTH["C"], network).predict(whole)
    np.testing.assert_allclose(fit.predict(whole, components=1)["transformed_mean"].values.ravel(), mean)
    leave_stations_out(fit.internal.posterior.thinned(1))
    assert calls == ["moments", "leave_out"]
