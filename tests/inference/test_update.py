"""`update` takes in what is new or revised, and treats the rest as the fit did."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from synthetic import fixed_fit, simulated_network

import airkrige as ak
from airkrige.data.account import Account
from airkrige.inference.readings import Status
from airkrige.inference.suspects import DROPPED

STORED = Path(__file__).parent / "storage" / "stored" / "format3.nc"


@pytest.fixture
def whole():
    network = simulated_network("C", 6, 24, gaps=0, seed=4)
    network["value"][7, 2], network["value"][3, 0], network["value"][5, 4] = 1e5, 0, np.nan
    return network


@pytest.fixture
def fit():
    """Model C on the first 20 days of `whole`, with suspects="drop". The file is never made again."""
    return ak.load_fit(STORED)


def updated(fit, newer):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return fit.update(newer), [str(each.message) for each in caught if each.category is ak.DataWarning]


def set_aside(fit):
    status = fit.internal.groups["readings"].status.values
    return {(t, i): status[t, i] for t, i in np.argwhere(status)}


def test_a_fit_keeps_its_raw_readings_and_why_it_set_some_aside(whole, fit):
    with pytest.warns(ak.DataWarning):
        model = ak.Model("C", whole.isel(time=slice(20)), trend="1", suspects="drop")
        again = model.from_idata({"posterior": fit.internal.groups["posterior"]}, min_ess=1)
    for each, zero in ((fit, Status.UNUSABLE), (again, Status.REPLACED)):
        np.testing.assert_allclose(each.internal.groups["readings"].value, whole.value[:20])
        assert set_aside(each) == {(3, 0): zero, (7, 2): Status.SUSPECT}


def test_a_cumulative_file_adds_only_its_new_readings(whole, fit):
    newer, said = updated(fit, whole)
    newer, said_again = updated(newer, whole)
    assert not said + said_again and set_aside(newer) == set_aside(fit)
    np.testing.assert_allclose(newer.network.value, np.vstack([fit.network.value, whole.value[20:]]))
    assert Account.of(newer.network).set_aside == Account.of(fit.network).set_aside


def test_revised_readings_are_taken_and_counted(whole, fit, tmp_path):
    # A suspect and a zero are corrected, one reading changes, one becomes zero, and one arrives late.
    for cell, value in {(7, 2): 30, (3, 0): 20, (1, 1): 44, (2, 2): 0, (5, 4): 25}.items():
        whole["value"][cell] = value
    newer, said = updated(fit, whole)
    assert len(said) == 2 and "1 reading: censored" in said[0] and "4 readings: revised" in said[1]
    newer.save(tmp_path / "fit.nc")
    newer = ak.load_fit(tmp_path / "fit.nc")
    np.testing.assert_allclose(newer.network.value.where(whole.value > 0), whole.value.where(whole.value > 0))
    assert set_aside(newer) == {(2, 2): Status.REPLACED} and 0 < newer.network.value[2, 2] < 5
    assert newer.internal.fitted.problem.network.value.equals(fit.network.value)


def test_a_fit_without_raw_readings_takes_a_value_that_it_replaced(whole):
    whole["value"][3, 0] = -2
    fit = fixed_fit("C", whole.assign(value=whole.value.clip(0)), transform="sqrt")
    newer, said = updated(fit, whole)
    assert newer.network.value.equals(fit.network.value) and not any("revised" in each for each in said)


def test_a_fit_without_raw_readings_warns_that_its_suspects_may_return(whole):
    network = whole.assign(value=whole.value.where((whole.value > 0) & (whole.value < 1e5)))
    fit = fixed_fit("C", Account(set_aside={DROPPED: 1}).attach(network))
    assert any("2 readings at the fit's gaps" in each for each in updated(fit, whole)[1])
    assert not updated(fit, network)[1]
