import shutil
import subprocess
import sys

import pytest

from airkrige.base.errors import InputError, WriteError
from airkrige.data.formats.atomic import atomic
from airkrige.data.formats.staging import file_set

NAMES = ("table.csv", "A/fit.nc", "B/fit.nc", "report.html")
OLD = {"table.csv": "old", "A/fit.nc": "old", "B/fit.nc": "old", "mine.txt": "old"}
NEW = {"table.csv": "new", "A/fit.nc": "new", "report.html": "new"}


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_text() for path in folder.rglob("*") if path.is_file()}


def write(folder, texts):
    for name, text in texts.items():
        with atomic(folder / name) as scratch:
            scratch.write_text(text)


def opened(folder, names=NAMES, **options):
    return file_set(folder, [folder / name for name in names], **{"overwrite": True} | options)


@pytest.mark.parametrize("keep", [False, True])
def test_a_set_replaces_all_of_an_earlier_one_and_nothing_else(tmp_path, keep):
    write(tmp_path, OLD)
    with opened(tmp_path, keep_unfinished=keep) as files:
        write(files.stage, NEW)
        assert contents(tmp_path).items() >= OLD.items()
    assert contents(tmp_path) == NEW | {"mine.txt": "old"}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["A", "mine.txt", "report.html", "table.csv"]


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(28, "No space left on device")])
@pytest.mark.parametrize("moves", range(6))
def test_a_failure_at_any_move_leaves_the_earlier_set_and_never_a_mixture(tmp_path, monkeypatch, error, moves):
    write(tmp_path, OLD)
    move, calls = shutil.move, []

    def failing(source, target):
        move(source, target)
        calls.append({text for name, text in contents(tmp_path).items() if name in NAMES})
        if len(calls) == moves + 1:
            raise error

    monkeypatch.setattr(shutil, "move", failing)
    with pytest.raises(type(error)), opened(tmp_path) as files:
        write(files.stage, NEW)
    assert contents(tmp_path) == OLD and max(map(len, calls)) == 1


def test_the_next_run_brings_back_the_set_that_a_killed_one_was_replacing(tmp_path):
    write(tmp_path, OLD)
    code = f"""
import os, pathlib, shutil
from airkrige.data.formats.staging import file_set
move = shutil.move
shutil.move = lambda source, target: os._exit(9) if target.name == "report.html" else move(source, target)
with file_set(".", map(pathlib.Path, {NAMES}), overwrite=True) as files:
    files.stage.mkdir(parents=True)
    for name in ("a.txt", "report.html"):
        (files.stage / name).write_text("new")
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=False).returncode == 9
    with pytest.raises(InputError, match="exists"), opened(tmp_path, overwrite=False):
        pass
    assert contents(tmp_path) == OLD


def test_a_failed_write_names_the_real_file_and_leaves_no_folder(tmp_path):
    out = tmp_path / "a" / "b"
    with pytest.raises(WriteError) as caught, opened(out) as files, atomic(files.staged(out / "table.csv")):
        raise OSError(28, "No space left on device")
    assert caught.value.filename == str(out / "table.csv") and not any(tmp_path.iterdir())


@pytest.mark.parametrize(("earlier", "place"), [({}, ""), (OLD, "unfinished-1/")])
def test_expensive_files_outlive_an_interruption_apart_from_an_earlier_run(tmp_path, earlier, place):
    write(tmp_path, earlier)
    with pytest.raises(KeyboardInterrupt), opened(tmp_path, keep_unfinished=True) as files:
        write(files.stage, {"A/fit.nc": "new"})
        raise KeyboardInterrupt
    assert contents(tmp_path) == earlier | {f"{place}A/fit.nc": "new"}


def test_two_runs_share_a_folder_only_if_they_share_no_file(tmp_path):
    with opened(tmp_path, ["A/fit.nc"]) as first:
        for _ in range(2):
            with pytest.raises(InputError, match="Another run"), opened(tmp_path):
                pass
        with opened(tmp_path, ["B/fit.nc"]) as second:
            write(second.stage, {"B/fit.nc": "second"})
        write(first.stage, {"A/fit.nc": "first"})
    assert contents(tmp_path) == {"A/fit.nc": "first", "B/fit.nc": "second"}
