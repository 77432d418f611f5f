import subprocess
import sys

import pytest

from airkrige.cli import main

READINGS = """Site;Date;UTMX;UTMY;PM10;Wind;Remark
=1+1;13/01/2024;469452;4972848;28,5;1,5;
=1+1;15/01/2024;469452;4972848;0;2;
007;13/01/2024;423480;4950690;-999;0,5;off
007;14/01/2024;423480;4950690;31;1;
"""
CLEAN = """station,time,x,y,value,Wind,value_name,value_left_out
007,2024-01-14,423.48,4950.69,31.0,1.0,PM10,
'=1+1,2024-01-13,469.452,4972.848,28.5,1.5,PM10,2024-01-15=0.0
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "pm10.csv").write_text(READINGS)
    return tmp_path / "pm10.csv"


def check(*arguments):
    return main(["check", *map(str, arguments)])


def test_the_account_is_printed_and_the_clean_table_written(path, capsys):
    out = path.with_name("clean.csv")
    assert check(path, "--covariates", "Wind", "--out", out) == 0
    assert out.read_text() == CLEAN
    printed = capsys.readouterr()
    for part in ("2 stations x 3 times", "day first", "1 (marked as missing by '-999')", "1 (zero or negative"):
        assert part in printed.out
    assert printed.err == ""


def test_reading_options_are_flags(path, capsys):
    flags = ["--covariates", "Wind,UTMX", "--select", "Site!=007", "--dayfirst", "--detection-limit", "2"]
    assert check(path, *flags) == 0
    printed = capsys.readouterr().out
    assert "2 usable, 1 gap; from 1 to 28.5" in printed
    assert "Covariates: Wind, UTMX (fixed)" in printed


def test_a_named_data_set(capsys):
    assert check("lombardy") == 0
    assert "24 stations x 90 times" in capsys.readouterr().out


def test_an_output_is_replaced_only_when_asked(path, capsys):
    out = path.with_name("clean.csv")
    out.write_text("kept")
    assert (check(path, "--out", out), out.read_text()) == (2, "kept")
    assert "--overwrite" in capsys.readouterr().err
    assert check(path, "--out", out, "--overwrite") == 0
    assert out.read_text().startswith("station,time")


def test_an_input_is_never_replaced(path, capsys):
    link = path.with_name("link.csv")
    link.symlink_to(path)
    for arguments in ([path], [link], [path.parent], ["lombardy", "--stations", path]):
        assert check(*arguments, "--out", path, "--overwrite") == 2
        assert "never overwritten" in capsys.readouterr().err
    assert path.read_text() == READINGS


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--value", "PM1"], "Did you mean 'PM10'"),
        (["--transform", "ln"], "no transform 'ln'"),
        (["--min-coverage", "75"], "Error: --min-coverage must be 1 or less, not 75"),
        (["--valeu", "PM10"], "--valeu"),
        (["--out", "clean.xlsx"], "CSV file"),
    ],
)
def test_bad_input_exits_2_with_a_message(flags, message, path, capsys):
    assert check(path, *flags) == 2
    assert message in capsys.readouterr().err


def test_the_sampling_libraries_are_not_loaded(path):
    script = (
        "import sys; from airkrige.cli import main; assert 'pandas' not in sys.modules;"
        "assert main(['check', sys.argv[1]]) == 0;"
        "print([name for name in ('pymc', 'numba', 'scipy.stats') if name in sys.modules])"
    )
    run = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, check=True)
    assert run.stdout.splitlines()[-1] == "[]"


def test_a_command_runs_without_a_standard_output(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.stdout", None)
    assert main(["check", "lombardy", "--out", str(tmp_path / "clean.csv")]) == 0
    assert (tmp_path / "clean.csv").read_text().startswith("station,time,x,y,value")
