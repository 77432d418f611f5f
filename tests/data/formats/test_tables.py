import csv

import numpy as np
import pandas as pd
import pytest

from airkrige.base.names import safe_name
from airkrige.data.formats.writing import clean_table, write_table
from airkrige.data.reading import read_network

NAMES = ["=1+1", "+A", "-x", "@SUM(A1)", "<b>", "../x", "'=2", "-5", "# 12", 'a "b", c']


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", "-5", None], "n": [-1.5, np.nan, 2], "mixed": [-3, "@x", "a\r=b"]})
    write_table(table, tmp_path / "new" / "table.csv")
    with (tmp_path / "new" / "table.csv").open(newline="") as file:
        rows = list(csv.reader(file))
    assert rows == [["'=name", "n", "mixed"], ["'=1+1", "-1.5", "-3"], ["-5", "", "'@x"], ["", "2.0", "a\n=b"]]


def test_a_named_index_is_written_and_times_are_iso(tmp_path):
    times = pd.to_datetime(["2024-01-01 00:00", "2024-01-01 06:00"])
    write_table(pd.DataFrame({"day": times.normalize()}, index=times.rename("time")), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text().splitlines()[:2] == ["time,day", "2024-01-01T00:00:00,2024-01-01"]


def test_awkward_names_read_back(tmp_path):
    table = pd.DataFrame({"station": NAMES, "date": "2024-01-01", "x": range(10), "y": 0, "PM10": 5, "zone": NAMES})
    write_table(clean_table(read_network(table, covariates="zone")), tmp_path / "clean.csv")
    read = read_network(tmp_path / "clean.csv").sortby("x")
    assert list(read["station"].values) == list(read["zone"].values) == NAMES


@pytest.mark.parametrize("text", [*NAMES, "", ".", "..", "con", "NUL.txt", "a/b", "a\\b", "x" * 300, "job."])
def test_a_safe_name_is_one_folder_inside_its_parent(text, tmp_path):
    folder = tmp_path / safe_name(text)
    folder.mkdir()
    assert folder.resolve().parent == tmp_path.resolve()
    assert folder.name != text


def test_safe_names_do_not_collide_even_where_case_is_ignored():
    texts = ["a/b", "a_b", "a b", "job", "Job", "JOB", safe_name("a/b")]
    assert len({safe_name(text).lower() for text in texts}) == len(texts)
    assert safe_name("pm10-2019") == "pm10-2019"


def test_a_table_reads_back_as_one_that_pandas_wrote(tmp_path, monkeypatch):
    monkeypatch.setattr("airkrige.data.formats.writing._ROWS_AT_ONCE", 7)
    rng = np.random.default_rng(0)
    choices = {
        "whole": [1.0, -3.0, 0.0],
        "odd": [np.nan, np.inf, -np.inf, 1e-7, 1e22, 0.1],
        "single": np.float32([0.1, 2, np.nan]),
        "count": [1, -2],
        "flag": [True, False],
        "a, b": np.array(['say "no"', "a,b", "two\nlines", "µ", "", None], object),
        "nothing": np.array([None], object),
    }
    table = pd.DataFrame({name: rng.choice(each, 40) for name, each in choices.items()}).assign(any=rng.normal(size=40))
    write_table(table, tmp_path / "ours.csv")
    table.to_csv(tmp_path / "theirs.csv", index=False)
    ours, theirs = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("ours", "theirs"))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-12, atol=0)
