import subprocess
import sys

import pytest
from cyclopts import App

from airkrige.base.errors import InputError
from airkrige.cli.explore import explore as command
from airkrige.evaluation.exploration.findings import findings
from airkrige.evaluation.report.explore import explore


@pytest.mark.parametrize(
    ("fields", "advice"),
    [
        ([(0.5, 80, 0)], "A1 may be enough"),
        ([(0.5, 80, 0.7)], "separable C or A2"),
        ([(0.4, 1000, 0.8), (0.4, 40, 0)], "wide patterns outlast local ones, which B, A3-1, A3-2, D and E allow"),
        ([(0.4, 1000, 0), (0.4, 40, 0.8)], "local patterns outlast wide ones, which of the named models only D and E"),
        ([(0.5, 80, 0.7), (0.5, 1e-3, 1)], "site effect (E, D"),
        ([], "barely correlated"),
    ],
)
def test_the_advice_follows_the_simulated_structure(simulated, fields, advice):
    models = findings(simulated(15, 200, fields=fields))[-1]
    assert advice in models
    assert "For period figures, such as a yearly mean, try E or D" in models


def test_the_command_writes_every_figure_and_will_not_overwrite_unasked(tmp_path, capsys):
    App(default_command=command, result_action="return_value")(["lombardy", "--out", str(tmp_path), "--limit", "50"])
    pictures = sorted(tmp_path.glob("*.png"))
    assert (len(pictures), len(list(tmp_path.iterdir()))) == (7, 8)
    assert all(picture.read_bytes().startswith(b"\x89PNG") for picture in pictures)
    assert (tmp_path / "findings.txt").read_text(encoding="utf-8") in capsys.readouterr().out
    with pytest.raises(InputError, match="`overwrite=True`"):
        command(["lombardy"], out=tmp_path)


@pytest.mark.filterwarnings("error")
def test_too_little_data_leaves_figures_out_and_says_why(simulated, tmp_path):
    (tmp_path / "correlation_cloud.png").write_text("from an earlier run")
    text = explore(simulated(1, 6), tmp_path)
    assert {path.stem for path in tmp_path.iterdir()} == {"findings", "gap_chart", "station_boxplots", "station_map"}
    assert text.count("Not drawn") == 4
    assert "too few to suggest" in text


def test_a_file_in_place_of_the_folder_is_refused(simulated, tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="cannot be written"):
        explore(simulated(3, 12), tmp_path / "taken")


def test_exploring_and_scoring_import_nothing_slow():
    modules = ("report.explore", "scoring.scores", "scoring.fairmode", "comparison.ranking", "validation.schemes")
    code = f"import sys, {', '.join(f'airkrige.evaluation.{name}' for name in modules)}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pymc", "scipy.stats", "statsmodels", "scoringrules", "matplotlib.pyplot"} & set(loaded)
