"""A batch's assessment is given what the command's is."""

import numpy as np
import pandas as pd
import pytest
from batches import pretend, reasons, run

import airkrige as ak

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")

JOBS = """
data = "air.csv"
units = "µg/m³"
rule = "eu-o3"
outline = "outline.csv"
resolution = 50
[[assess]]
"""


def write(folder, more, high_days):
    """Write two years of ozone's hours, with so many high days in the first. Station C is a cheap sensor."""
    hours = pd.date_range("2022-01-01", "2023-12-31 23:00", freq="h")
    ozone = np.where((hours.year == 2022) & (hours.day_of_year <= high_days) & (hours.hour // 8 == 1), 150, 50)
    places = {"station": list("ABC"), "x": [410, 450, 490], "y": [5020, 5080, 5040]}
    places["instrument"] = ["reference", "reference", "low-cost sensor"]
    readings = pd.DataFrame(places).merge(pd.DataFrame({"time": hours, "O3": ozone}), how="cross")
    readings.to_csv(folder / "air.csv", index=False)
    (folder / "outline.csv").write_text("x,y\n400,5000\n500,5000\n500,5100\n400,5100")
    (folder / "jobs.toml").write_text(JOBS + more, encoding="utf-8")


@pytest.mark.parametrize("more", ["", "year = 2023"])
def test_one_year_is_fitted_as_the_rule_needs_and_earlier_years_count(tmp_path, more):
    write(tmp_path, more, 60)
    (job,) = run(tmp_path, pretend)[1]
    assert job.network.sizes["time"] == 365 and job.network.attrs["daily"] == "max8h"
    assert job.network["indicative"].values.tolist() == [0, 0, 1]
    rows = ak.assess_stations(job.network, "eu-o3", year=2023).objectives.query("objective == 'daily'")
    assert rows["value"].tolist() == [30] * 3 and reasons(tmp_path) == ["finished"]
    write(tmp_path, more, 40)
    assert reasons(tmp_path) == ["data changed"]
