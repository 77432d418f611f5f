import io
import shlex
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from synthetic import simulated_network

import airkrige as ak
from airkrige.cli import main
from airkrige.cli.app import app
from airkrige.data.formats.writing import clean_table, write_table
from airkrige.data.options import ReadOptions
from airkrige.runs import command_line
from airkrige.settings import FitSettings, ScoreSettings

QUICK = ["--covariates", "wind,height", "--min-ess", "100", "--cores", "1"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, network = tmp_path_factory.mktemp("network"), simulated_network(stations=9)
    for name, part in zip(("fit.csv", "held.csv"), ak.split_stations(network, "s6,s7,s8"), strict=True):
        write_table(clean_table(part), folder / name)
    return folder


@pytest.fixture(scope="module")
def fitted(files):
    line = ["fit", files / "fit.csv", "--model", "a1", "--validation", files / "held.csv", "--out", files / "out"]
    assert main([*map(str, line), *QUICK]) == 0
    return files / "out" / "A1"


def test_fit_writes_the_same_folder_as_compare(files, fitted, tmp_path, capsys):
    line = ["compare", files / "fit.csv", "--models", "A1", "--validation", files / "held.csv", "--out", tmp_path]
    assert main([*map(str, line), *QUICK]) == 0
    assert ak.load_fit(fitted / "fit.nc").period_stations == 9
    for name in ("summary.csv", "predictions.csv", "suspects.csv"):
        assert (tmp_path / "A1" / name).read_text() == (fitted / name).read_text()
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "--validation held.csv" in report and str(tmp_path.parent) not in report
    printed = capsys.readouterr().out
    assert "RMSE" in printed
    assert "Use model A1" in printed


def test_fit_prints_what_it_learnt_and_how_it_scored(files, tmp_path, capsys):
    flags = "--model A1 --transform boxcox --similar height --sampler corrected --suspects drop --budget 10m"
    assert main(["fit", str(files / "fit.csv"), "--out", str(tmp_path), *flags.split(), *QUICK]) == 0
    fit, printed = ak.load_fit(tmp_path / "A1" / "fit.nc"), " ".join(capsys.readouterr().out.split())
    assert f"power was estimated as {fit.power:g}" in printed and f"sd {fit.likelihood_error:.2g}" in printed
    assert fit.similar == ["height"] and "height counts as" in printed
    assert "period" in printed and "--fairmode" in printed


def test_ctrl_c_keeps_the_earlier_run_and_the_finished_models_apart(files, tmp_path, monkeypatch, capsys):
    fit = ak.Model.fit

    def interrupted(model, **sampling):
        if model.name == "D":
            raise KeyboardInterrupt
        return fit(model, **sampling)

    monkeypatch.setattr(ak.Model, "fit", interrupted)
    (tmp_path / "report.html").write_text("an earlier run")
    line = ["compare", str(files / "fit.csv"), "--models", "D,A1", "--out", str(tmp_path), "--overwrite"]
    with pytest.raises(SystemExit, match="130"):
        main([*line, *QUICK])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["report.html", "unfinished-1"]
    assert (tmp_path / "report.html").read_text() == "an earlier run"
    assert ak.load_fit(tmp_path / "unfinished-1" / "A1" / "fit.nc").period_stations == 6
    assert "unfinished-1: A1" in capsys.readouterr().err


def test_predict_repeats_the_fits_own_predictions(files, fitted, tmp_path):
    out = tmp_path / "predicted.csv"
    assert main(["predict", str(fitted / "fit.nc"), str(files / "held.csv"), "--out", str(out)]) == 0
    measured = pd.read_csv(out)
    pd.testing.assert_frame_equal(measured.iloc[:, :-2], pd.read_csv(fitted / "predictions.csv"))
    assert list(measured.columns[-2:]) == ["extrapolated", "steps_ahead"] and not measured["steps_ahead"].any()
    line = ["predict", str(fitted / "fit.nc"), str(files / "held.csv"), "--out", str(out), "--no-noise"]
    assert main(line) == 2
    assert main([*line, "--overwrite"]) == 0
    true = pd.read_csv(out)
    assert np.all(true["transformed_sd"] < measured["transformed_sd"])
    assert main([*line, "--overwrite", "--limit", str(true["upper"].max())]) == 0
    assert pd.read_csv(out)["prob_exceed"].max() == pytest.approx(0.025, abs=1e-4)


def test_predict_never_replaces_its_own_input(files, fitted, capsys):
    sites = files / "held.csv"
    before = sites.read_bytes()
    assert main(["predict", str(fitted / "fit.nc"), str(sites), "--out", str(sites), "--overwrite"]) == 2
    assert "being read" in capsys.readouterr().err
    assert sites.read_bytes() == before


def test_an_unconverged_fit_is_written_and_exits_1(files, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        "airkrige.inference.sampling.diagnostics.shortcomings", lambda *given: ["R-hat of theta is 1.2"]
    )
    monkeypatch.setattr("airkrige.inference.sampling.quick._RESTARTS", 0)
    assert main(["fit", str(files / "fit.csv"), "--model", "A1", "--out", str(tmp_path), *QUICK]) == 1
    assert "NOT CONVERGED" in capsys.readouterr().out
    assert not ak.load_fit(tmp_path / "A1" / "fit.nc").converged


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv --out {out}", "absent.csv"),
        ("fit lombardy --model Z --out {out}", "no model 'Z'"),
        ("fit lombardy --similar wind --out {out}", "wind"),
        ("fit lombardy --budget 0.1s --out {out}", "budget"),
        ("fit lombardy --transform cube --out {out}", "cube"),
        ("fit lombardy --seed=-1 --out {out}", "seed"),
        ("fit lombardy --cores 0 --out {out}", "cores"),
        ("fit lombardy --value PM10 --folds 1 --out {out}", "Error: --folds must be 2 or more, not 1."),
        ("fit {files}/fit.csv --model A1 --out {files}/out", "--overwrite"),
        ("compare lombardy --out {files}/fit.csv", "not a folder"),
        ("compare lombardy --folds 99 --out {out}", "99"),
        ("compare lombardy", "--out"),
        ("predict {files}/fit.csv lombardy --out {out}/p.csv", "not a saved fit"),
    ],
)
def test_bad_input_exits_2_with_a_message(files, fitted, tmp_path, capsys, line, message):
    assert main([word.format(out=tmp_path, files=files) for word in line.split()]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_the_command_that_is_shown_gives_the_same_settings_again():
    fitting = FitSettings(trend="`wind speed` + log(EMI)", priors="paper", min_ess=50.0, similar=("a",), budget="5m")
    scoring = ScoreSettings(folds=3, spatial_folds=True)
    reading = ReadOptions(covariates=("a b", "c"), missing=("-1", "n/a"), dayfirst=False, select=("Site=A,B",))
    reading = replace(reading, layers=("altitude=dem.tif",), hour_ending=False)
    line = command_line(["compare", "my file.csv", "--out", "x"], fitting, scoring, reading)
    arguments = app.parse_args(shlex.split(line)[1:])[1].arguments
    assert [arguments[name] for name in ("data", "fitting", "scoring", "reading")] == [
        *(["my file.csv"], fitting, scoring, reading)
    ]


def test_help_imports_no_heavy_library():
    code = "import sys, airkrige.cli as c; c.main(['--help']); print(sorted({'numpy', 'pandas'} & set(sys.modules)))"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "compare" in printed
    assert printed.splitlines()[-1] == "[]"


def test_a_console_without_the_letters_of_a_unit_stops_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert main(["check", "lombardy"]) == 0
    assert rb"\xb5g/m\xb3" in console.buffer.getvalue()
