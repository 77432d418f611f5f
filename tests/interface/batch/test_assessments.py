"""A batch's assessment is given what the command's is."""

import numpy as np
import pandas as pd
import pytest
from batches import pretend, reasons, run, write_batch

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


def test_without_a_region_the_stations_are_judged_and_nothing_is_fitted(tmp_path):
    write(tmp_path, "", 60)
    (tmp_path / "jobs.toml").write_text(JOBS.replace('outline = "outline.csv"\nresolution = 50', ""), encoding="utf-8")
    table = run(tmp_path)[0]
    folder = tmp_path / "out" / "jobs" / table.index.item()
    rows = pd.read_csv(folder / "objectives.csv").query("objective == 'daily' and station == 'A'")
    assert table["status"].item() == "done" and rows["value"].tolist() == [60, 30] and not (folder / "E").exists()


def test_too_many_draws_are_refused_before_the_fit(tmp_path, monkeypatch):
    write_batch(tmp_path, 'data = "readings.csv"\n[[map]]\nresolution = 50\nmap_draws = 1000000000000')
    monkeypatch.setattr("airkrige.batch.worker.compare", None)
    assert "`map_draws`" in reasons(tmp_path)[0] and "`map_draws`" in run(tmp_path)[0]["cause"].item()
