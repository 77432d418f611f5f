"""The commands' settings reach a batch's jobs."""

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


def test_a_fit_is_redone_when_its_rule_changes(tmp_path):
    write_batch(tmp_path, MONTHLY + 'rule = "rule.toml"')
    (tmp_path / "rule.toml").write_text("daily_limit = 50")
    run(tmp_path, pretend)
    assert reasons(tmp_path) == ["finished"] * 2
    (tmp_path / "rule.toml").write_text("daily_limit = 45")
    assert reasons(tmp_path) == ["data changed"] * 2


def test_a_job_over_its_budget_is_skipped_and_stays_due(tmp_path, capsys):
    jobs = write_batch(tmp_path, MONTHLY + 'budget = "0.001s"', days=20)
    assert main(["batch", str(jobs), "--out", str(tmp_path / "out"), "--cores", "1"]) == 0
    assert "SKIPPED 'town/2024-01/fit-a1': The budget is too small" in capsys.readouterr().err
    assert reasons(tmp_path) == ["new"]
