"""The secondary as a step around a fitter that does not know of it."""

from dataclasses import replace

import pytest
import xarray as xr
from pollutants import informed_fit, two_pollutants
from synthetic import fixed_fit

import airkrige as ak
from airkrige.inference.secondary import with_covariate
from airkrige.inference.stack import with_period_coverage

QUICK = {"seed": 1, "min_ess": 50, "cores": 1, "progress": False}


def test_the_primary_is_the_plain_model_with_one_more_covariate_and_names_its_secondarys_problems():
    pm25, pm10 = two_pollutants(6, 10)
    state = fixed_fit("C", pm10).internal
    first = ak.Fit(replace(state.record, problems=["R-hat is 2"]), state.groups, state.covariance)
    model = ak.Model("A1", pm25, secondary=first)
    with pytest.warns(ak.ConvergenceWarning, match="A1 has not converged: in its secondary, R-hat is 2") as caught:
        fit = model.fit(**QUICK)
    assert sum(each.category is ak.ConvergenceWarning for each in caught) == 1
    assert "PM10" not in model.network and "PM10" not in fit.network
    plain = ak.Model("A1", with_covariate(pm25, "PM10", fit.secondary.internal.posterior)).fit(**QUICK)
    xr.testing.assert_equal(fit.internal.groups["posterior"], plain.internal.groups["posterior"])


def test_a_copy_of_a_fit_keeps_its_secondary_and_an_update_needs_readings():
    fit = with_period_coverage(informed_fit(*two_pollutants(4, 5)), 0.9, 4)
    assert isinstance(fit, ak.Fit) and fit.secondary.network.attrs["value_name"] == "PM10"
    for secondary in (None, "PM10"):
        with pytest.raises(ak.InputError, match="no readings to take in"):
            fit.update(None, secondary=secondary)
