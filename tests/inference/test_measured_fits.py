"""A fit knows its readings as they were measured, whatever its model made of them."""

from pathlib import Path

import numpy as np
import pytest
from synthetic import fixed_fit

import airkrige as ak
from airkrige.data.measured import as_measured, with_history
from airkrige.data.network import screen
from airkrige.inference.readings import measured_of
from tests.data.test_measured import assert_same, awkward

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
STORED = Path(__file__).parent / "storage" / "stored"


def test_no_transform_or_suspect_changes_them(tmp_path):
    frame = awkward("1D")
    frame.loc[frame.index[40], "NO2 (ppb)"] = "90000"
    network = ak.read_network(frame.assign(wind=frame["wind"].where(frame["station"] != "D", 2)), covariates="wind")
    fit = ak.Model("A1", network, transform="log", suspects="drop").fit(seed=1, min_ess=50, progress=False)
    assert fit.network.value.max() < 90000
    fit.save(tmp_path / "fit.nc")
    for each in (fit, ak.load_fit(tmp_path / "fit.nc"), fit.update(network)):
        assert_same(measured_of(each), as_measured(ak.read_network(frame)))


@pytest.mark.parametrize("step", ["1D", "1h"])
def test_a_stack_keeps_them_with_their_history_through_an_update(step, tmp_path):
    frame = awkward(step)
    whole = ak.read_network(frame, end="2023-01-16")
    network = with_history(whole.isel(time=slice(1, None)), whole)
    fits = [fixed_fit(name, screen(network, scale), transform=scale) for name, scale in (("A1", "log"), ("B", "sqrt"))]
    # The newer readings repeat two days, and revise one of them.
    frame.loc[frame["time"].dt.day == 16, "NO2 (ppb)"] = "<60"
    ak.Stack(fits, {"A1": 1, "B": 1}).update(frame[frame["time"] >= "2023-01-15"]).save(tmp_path / "stack.nc")
    assert_same(measured_of(ak.load_fit(tmp_path / "stack.nc")), as_measured(ak.read_network(frame)))


@pytest.mark.parametrize("name", ["format1-pymc5.nc", "format2-stack.nc", "format3.nc"])
def test_an_older_format_gives_what_it_holds(name):
    fit = ak.load_fit(STORED / name)
    held = fit.internal.groups["readings"] if name == "format3.nc" else fit.network
    np.testing.assert_array_equal(measured_of(fit).steps["low"], held["value"])
