"""Runs and reruns of real fits, in this process so that PyMC is imported once."""

import errno
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from batches import MONTHLY, Here, contents, pretend, readings, reasons, run, write_batch

import airkrige as ak
from airkrige.batch import store
from airkrige.cli import main
from airkrige.data.formats.writing import unprotect
from airkrige.data.network import data_hash

JANUARY, FEBRUARY = "town/2024-01/fit-a1", "town/2024-02/fit-a1"


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = write_batch(tmp_path_factory.mktemp("first")).parent
    return folder, run(folder)[0]


@pytest.fixture
def folder(first, tmp_path):
    """A finished batch, moved to another place."""
    return shutil.copytree(first[0], tmp_path / "moved")


def test_a_result_carries_its_record_and_is_what_the_fit_command_gives(first, tmp_path):
    folder, table = first
    job, january = folder / "out/jobs" / JANUARY, tmp_path / "january.csv"
    record = json.loads((job / "job.json").read_text())
    readings(31).to_csv(january, index=False)
    assert list(table["status"]) == ["done", "done"]
    assert record["format"] == 1 and record["seed"] == table.loc[JANUARY, "seed"]
    assert record["settings"].items() >= {"min_ess": 20, "transform": "log", "models": ["A1"]}.items()
    assert record["data_hash"] == {"network": data_hash(ak.read_network(january))}
    assert {"airkrige", "pymc", "numpy"} <= set(record["versions"])
    flags = f"--model A1 --min-ess 20 --holdout s0,s1 --seed {record['seed']}".split()
    assert main(["fit", str(january), "--out", str(tmp_path), *flags]) == 0
    for name in ("A1/summary.csv", "A1/predictions.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name), pd.read_csv(job / name))
    assert ak.load_fit(job / "A1/fit.nc").seed == record["seed"]


def test_a_rerun_skips_finished_jobs_and_gives_the_same_table(first, folder, capsys):
    before = contents(folder / "out/jobs")
    table, sent = run(folder)
    assert sent == [] and contents(folder / "out/jobs") == before
    pd.testing.assert_frame_equal(table, first[1])
    assert main(["batch", str(folder / "jobs.toml"), "--out", str(folder / "out")]) == 0
    assert "2 jobs: 2 done" in capsys.readouterr().out
    assert len(run(folder, pretend, redo=True)[1]) == 2


def test_new_readings_redo_only_their_period(folder):
    longer = readings(50)
    opened = longer[(longer["station"] == "s6") & (longer["time"] > "2024-02-10")].assign(station="s7", x=450.0)
    pd.concat([longer, opened]).to_csv(folder / "readings.csv", index=False)
    assert reasons(folder) == ["finished", "data changed"]
    (job,) = run(folder, pretend)[1]
    assert dict(job.network.sizes) == {"time": 19, "station": 8}
    assert reasons(folder) == ["finished", "finished"]


def test_a_changed_setting_or_a_damaged_file_redoes_a_job(folder):
    (folder / "jobs.toml").write_text(MONTHLY + "transform = 'log'")
    assert reasons(folder) == ["finished"] * 2
    (folder / "out/jobs" / JANUARY / "A1/fit.nc").write_bytes(b"\x89HDF")
    assert reasons(folder) == ["A1/fit.nc is missing or altered", "finished"]
    (folder / "jobs.toml").write_text(MONTHLY + "transform = 'sqrt'")
    assert reasons(folder) == ["transform changed"] * 2


def test_a_redo_that_fails_keeps_the_earlier_result(folder):
    before = contents(folder / "out/jobs")
    (folder / "jobs.toml").write_text(MONTHLY + "trend = 'rain'")
    for answer in (None, lambda job: pretend(job, "failed", "No rain.", b"unscored")):
        table, _ = run(folder, answer)
        assert set(table["status"]) == {"failed"} and table["rmse"].isna().all()
        assert "rain" in table.loc[JANUARY, "cause"] and "earlier result" in table.loc[JANUARY, "cause"]
        assert contents(folder / "out/jobs") == before


def test_a_failed_write_fails_its_job_alone(folder, monkeypatch):
    before, write = contents(folder / "out/jobs" / JANUARY), store.write_bytes

    def fill_the_disk(path, content):
        if JANUARY.encode() in content:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    monkeypatch.setattr(store, "write_bytes", fill_the_disk)
    table, _ = run(folder, pretend, redo=True)
    assert list(table["status"]) == ["failed", "done"] and "No space left" in table.loc[JANUARY, "cause"]
    assert contents(folder / "out/jobs" / JANUARY) == before
    assert not list((folder / "out").rglob("*.partial"))


def test_data_that_cannot_be_read_fails_only_its_own_jobs(folder, capsys):
    (folder / "bad.csv").write_text("a,b\n1,2\n")
    (folder / "jobs.toml").write_text(MONTHLY + "[data.bad]\nfiles = 'bad.csv'")
    assert main(["batch", str(folder / "jobs.toml"), "--out", str(folder / "out")]) == 1
    table = pd.read_csv(folder / "out/results.csv")
    assert list(table["status"]) == ["done", "done", "failed"] and "bad.csv" in table["cause"][2]
    assert "FAILED 'bad/monthly/fit-a1'" in capsys.readouterr().err


def test_an_unconverged_job_is_kept_and_exits_1_and_a_failed_one_is_tried_again(tmp_path):
    jobs = write_batch(tmp_path)
    run(tmp_path, lambda job: pretend(job, "failed", "Bad luck.", b"unscored"))
    assert reasons(tmp_path) == ["it failed before"] * 2
    run(tmp_path, lambda job: pretend(job, "unconverged", "R-hat is 2."))
    assert reasons(tmp_path) == ["finished"] * 2
    assert main(["batch", str(jobs), "--out", str(tmp_path / "out")]) == 1


def test_a_users_table_is_replaced_only_when_asked(folder):
    (folder / "out/results.csv").write_text("my notes")
    arguments = ["batch", str(folder / "jobs.toml"), "--out", str(folder / "out")]
    assert main(arguments) == 2 and (folder / "out/results.csv").read_text() == "my notes"
    assert main([*arguments, "--overwrite"]) == 0 and len(pd.read_csv(folder / "out/results.csv")) == 2


def test_the_table_grows_as_jobs_finish_and_few_are_in_flight(tmp_path):
    days = [f"{day:%F}/{day:%F}" for day in pd.date_range("2024-01-01", periods=6)]
    write_batch(tmp_path, MONTHLY.replace('"monthly"', json.dumps(days)).replace('holdout = "s0,s1"', ""))
    seen = []

    def look(job):
        seen.append(int((pd.read_csv(tmp_path / "out/results.csv")["status"] == "done").sum()))
        return pretend(job)

    one_worker = Here(look)
    one_worker.status, one_worker.nthreads = "running", lambda: {"worker": 1}
    ak.run_batch(tmp_path / "jobs.toml", tmp_path / "out", executor=one_worker)
    assert seen == [0, 0, 0, 1, 2, 3]


def test_names_stay_text(tmp_path):
    names = ["../x", "=1+1", "Town", "town", "con"]
    sets = "".join(f'data."{name}".files = "readings.csv"\n' for name in names)
    period = '{name = "/tmp/..", start = 2024-01-01, end = 2024-01-31}'
    write_batch(tmp_path, f'{sets}[[fit]]\nname = "../../.."\nperiods = {period}')
    run(tmp_path, pretend)
    written = pd.read_csv(tmp_path / "out/results.csv")
    assert list(written["data"].map(unprotect)) == names and written["data"][1] == "'=1+1"
    assert set(tmp_path.rglob("job.json")) == {tmp_path / "out/jobs" / job / "job.json" for job in written["job"]}
    assert len({job.lower() for job in written["job"]}) == 5 and all(job.count("/") == 2 for job in written["job"])


def test_folds_are_pooled_over_their_readings_and_workers_need_no_file(tmp_path):
    write_batch(tmp_path, MONTHLY.replace('"monthly"', '"2024-02"\nfolds = 2'))

    class Elsewhere(Here):
        def submit(self, function, job):
            (tmp_path / "readings.csv").unlink(missing_ok=True)
            return super().submit(function, job)

    table = ak.run_batch(tmp_path / "jobs.toml", tmp_path / "out", executor=Elsewhere())
    predicted = pd.concat(map(pd.read_csv, tmp_path.rglob("predictions.csv"))).dropna()
    assert list(table["fold"]) == [1, 2] and predicted["station"].nunique() == 7
    np.testing.assert_allclose(table["cv_rmse"], np.sqrt(((predicted["observed"] - predicted["mean"]) ** 2).mean()))
