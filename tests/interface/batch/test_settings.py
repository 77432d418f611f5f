"""The commands' settings reach a batch's jobs."""

import json

import pytest
from batches import MONTHLY, pretend, reasons, run, write_batch

from airkrige.cli import main


def test_settings_reach_the_comparison(tmp_path):
    write_batch(tmp_path, MONTHLY + 'transform = 0.2\nbudget = 90\nsuspects = "drop"\nsimilar = "none"\nlimit = 30')
    job = run(tmp_path, pretend)[1][0]
    assert job.command == "airkrige batch jobs.toml --out out"
    given = job.arguments
    assert [given[key] for key in ("transform", "budget", "suspects", "similar", "limit")] == [
        "0.2",
        "90",
        "drop",
        [],
        30,
    ]


@pytest.mark.parametrize("task", ["fit", "compare", "map", "assess"])
def test_a_job_is_redone_when_any_field_of_its_rule_changes(tmp_path, task):
    text = f'data = "readings.csv"\nmodel = "A1"\noutline = "outline.csv"\nrule = "rule.toml"\n[[{task}]]'
    (tmp_path / "outline.csv").write_text("x,y\n400,5000\n500,5000\n500,5100\n400,5100")
    write_batch(tmp_path, text)
    (tmp_path / "rule.toml").write_text("daily_limit = 50")
    run(tmp_path, pretend)
    assert reasons(tmp_path) == ["finished"]
    for more in (".5", "\nnext_rank = true", "\nmin_coverage = 0.6", "\nallowed_days = 3"):
        (tmp_path / "rule.toml").write_text("daily_limit = 50" + more)
        assert reasons(tmp_path) == ["data changed"], more


def test_a_fit_is_redone_for_another_named_rule(tmp_path):
    write_batch(tmp_path, MONTHLY + 'rule = "eu-pm10"')
    run(tmp_path, pretend)
    write_batch(tmp_path, MONTHLY + 'rule = "who-pm10"')
    assert reasons(tmp_path) == ["data changed"] * 2


def test_a_record_keeps_the_names_of_its_format(tmp_path):
    text = 'data = "readings.csv"\n[[map]]\nresolution = 30\ndaily = "mean"\nmap_daily = false'
    write_batch(tmp_path, text)
    run(tmp_path, pretend)
    stored = json.loads(next(tmp_path.rglob("job.json")).read_text())["settings"]
    assert (stored["daily_statistic"], stored["daily"]) == ("mean", False) and reasons(tmp_path) == ["finished"]
    write_batch(tmp_path, text.replace("false", "true"))
    assert reasons(tmp_path) == ["map_daily changed"]


def test_a_job_over_its_budget_is_skipped_and_stays_due(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("AIRKRIGE_PACE", "1000")
    jobs = write_batch(tmp_path, MONTHLY + 'budget = "1s"', days=20)
    assert main(["batch", str(jobs), "--out", str(tmp_path / "out"), "--cores", "1"]) == 0
    assert "SKIPPED 'town/2024-01/fit-a1': The budget is too small" in capsys.readouterr().err
    assert reasons(tmp_path) == ["new"]
