"""A secondary pollutant from the command line and in a batch."""

import pandas as pd
import pytest
from batches import pretend, reasons, run
from pollutants import two_pollutants

import airkrige as ak
from airkrige.cli import main

JOBS = """
min_ess = 20
holdout = "s0,s1"

[data.town]
files = "export.csv"
value = "PM2.5"

[[fit]]
model = "A1"
periods = "monthly"
secondary = "{}"
"""


@pytest.fixture
def export():
    """Both pollutants in one table of 36 days, with PM2.5 at the first 6 of 10 stations."""
    pm25, pm10 = two_pollutants(10, 36)
    both = pm10.rename(value="PM10").assign({"PM2.5": pm25.value.where(pm25.station.isin(pm25.station[:6]))})
    return both.to_dataframe().reset_index().drop(columns=["wind", "height"])


def test_fit_makes_one_model_of_both_and_predict_takes_in_both(export, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    early = export["time"] < "2024-01-13"
    export[early].to_csv("early.csv", index=False)
    export[~early].to_csv("late.csv", index=False)
    export[["station", "time", "x", "y"]].to_csv("sites.csv", index=False)
    fit = "fit early.csv --value PM2.5 --secondary PM10 --model A1 --holdout s0,s1 --min-ess 20 --cores 1 --out out"
    assert main(fit.split()) == 0
    assert "stations that measure the secondary" in capsys.readouterr().out
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["A1"]
    predict = "predict out/A1/fit.nc sites.csv --newer late.csv --cores 1 --out predicted.csv"
    assert main(predict.split()) == 2
    assert "Give --secondary readings of those steps" in " ".join(capsys.readouterr().err.split())
    assert main([*predict.split(), "--secondary", "PM10"]) == 0
    found = pd.read_csv("predicted.csv", parse_dates=["time"]).merge(export[~early], on=["station", "time"])
    only_pm10 = found.query("station == 's9'")
    assert only_pm10["mean"].corr(only_pm10["PM10"]) > 0.95


@pytest.mark.parametrize("secondary", ["PM10", "pm10.csv"])
def test_a_batch_sends_each_period_its_secondary_and_redoes_one_that_changed(export, tmp_path, secondary):
    def write():
        export.to_csv(tmp_path / "export.csv", index=False)
        export.drop(columns="PM2.5").to_csv(tmp_path / "pm10.csv", index=False)

    (tmp_path / "jobs.toml").write_text(JOBS.format(secondary), encoding="utf-8")
    write()
    jobs = run(tmp_path, pretend)[1]
    assert sorted(job.arguments["secondary"].value.shape for job in jobs) == [(5, 10), (31, 10)]
    export.loc[export["time"] == "2024-02-02", "PM10"] += 1
    write()
    assert [reason == "data changed" for reason in reasons(tmp_path)] == [False, True]
    if secondary == "PM10":
        run(tmp_path)
        fit = ak.load_fit(tmp_path / "out/jobs/town/2024-02/fit-a1/A1/fit.nc")
        assert fit.secondary.network.sizes == {"time": 5, "station": 8}
