"""Whatever stops a write, a job's folder is whole and a user's files are kept."""

import errno
import hashlib
import itertools
import os
import shutil

import pandas as pd
import pytest
from batches import contents

import airkrige as ak
from airkrige.batch.store import Store
from airkrige.batch.table import TableFile

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")

JOB = "town/all/fit-a1"
OLD = {"A1/fit.nc": b"old fit", "A1/summary.csv": b"old summary", "B/fit.nc": b"only in the old"}
NEW = {"A1/fit.nc": b"new fit", "A1/summary.csv": b"new summary"}
USERS = {"notes.txt": b"mine", "A1/plots/figure.png": b"mine too"}


def commit(store, files):
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    record = {"format": 1, "job": JOB, "settings": {}, "data_hash": {}, "seed": 0, "status": "done", "rows": []}
    store.commit(JOB, files, record | {"files": digests})


def held(store):
    return {
        name: content for name, content in contents(store.jobs / JOB).items() if name != "job.json" and name[0] != "."
    }


def used_store(out):
    """Return a store with an old result, to which a user has added files."""
    with (store := Store(out)).locked():
        commit(store, OLD)
    for name, content in USERS.items():
        (store.jobs / JOB / name).parent.mkdir(exist_ok=True)
        (store.jobs / JOB / name).write_bytes(content)
    return store


def before_each_step(patch, action):
    """Call `action` before every change to the disk, except those that it makes itself."""
    busy = []

    def watched(change):
        def step(*arguments, **keywords):
            if not busy:
                busy.append(True)
                try:
                    action()
                finally:
                    busy.clear()
            return change(*arguments, **keywords)

        return step

    for name in ("mkdir", "fsync", "rename", "replace", "unlink", "rmdir"):
        patch.setattr(os, name, watched(getattr(os, name)))


def states_during(work, out, monkeypatch):
    """Return copies of the folder as a kill at each step of the work would leave it."""
    copies = []
    with monkeypatch.context() as patch:
        before_each_step(patch, lambda: copies.append(shutil.copytree(out, out.with_name(f"killed-{len(copies)}"))))
        work()
    return [Store(copy) for copy in copies]


def check_recovery(store):
    """Check that the next run finds one whole result with the user's files, and return which."""
    if record := store.record(JOB):
        assert all(hashlib.sha256(held(store)[name]).hexdigest() == digest for name, digest in record["files"].items())
    with store.locked():
        assert held(store) in (OLD | USERS, NEW | USERS)
        assert list((store.jobs / JOB).parent.iterdir()) == [store.jobs / JOB]
        assert not list(store.jobs.rglob(".*"))
    return held(store)["A1/fit.nc"]


def test_a_kill_at_any_step_of_a_redo_loses_nothing(tmp_path, monkeypatch):
    store = used_store(tmp_path / "out")
    found = [check_recovery(state) for state in states_during(lambda: commit(store, NEW), store.out, monkeypatch)]
    assert [fit for fit, _ in itertools.groupby(found)] == [b"old fit", b"new fit"]
    assert held(store) == NEW | USERS


def test_a_failure_at_any_step_of_a_redo_loses_nothing(tmp_path, monkeypatch):
    for step in itertools.count():
        store, steps = used_store(tmp_path / str(step)), itertools.count()

        def fail(step=step, steps=steps):
            if next(steps) == step:
                raise OSError(errno.ENOSPC, "No space left on device")

        with monkeypatch.context() as patch:
            before_each_step(patch, fail)
            try:
                commit(store, NEW)
            except OSError:
                assert store.record(JOB) is not None
        check_recovery(store)
        if next(steps) <= step:
            break
    assert step > 10


def test_an_edited_file_is_kept_under_another_name(tmp_path):
    store = used_store(tmp_path)
    for number in (1, 2):
        (store.jobs / JOB / "A1/summary.csv").write_text(f"edit {number}")
        with pytest.warns(ak.DataWarning, match=f"kept as summary.kept-{number}.csv"):
            commit(store, NEW)
    assert held(store) == NEW | USERS | {"A1/summary.kept-1.csv": b"edit 1", "A1/summary.kept-2.csv": b"edit 2"}


def test_a_folder_with_no_record_is_all_the_users(tmp_path):
    store = used_store(tmp_path)
    (store.jobs / JOB / "job.json").write_text("[1]")
    commit(store, NEW)
    assert set(held(store).values()) == {*OLD.values(), *NEW.values(), *USERS.values(), b"[1]"}


def test_a_later_format_and_a_file_in_the_way_are_refused(tmp_path):
    store = used_store(tmp_path)
    (store.jobs / JOB / "job.json").write_text('{"job": "x", "format": 99}')
    with pytest.raises(ak.InputError, match="Upgrade airkrige"):
        store.record(JOB)
    with pytest.raises(ak.InputError, match="Move it away"):
        store.record(f"{JOB}/notes.txt")


def test_a_folder_takes_one_run_at_a_time(tmp_path):
    with Store(tmp_path).locked(), pytest.raises(ak.InputError, match="Another run"), Store(tmp_path).locked():
        pytest.fail("Both runs hold the folder.")


def test_a_kill_at_any_step_leaves_a_whole_table_that_the_next_run_replaces(tmp_path, monkeypatch):
    with (store := Store(tmp_path / "out")).locked() as scratch:
        table = TableFile(store.out, scratch, overwrite=False)
        table.write(pd.DataFrame({"a": [1]}))
        states = states_during(lambda: table.write(pd.DataFrame({"a": [2]})), store.out, monkeypatch)
    states.append(store)
    assert {(state.out / "results.csv").read_text() for state in states} == {"a\n1\n", "a\n2\n"}
    for state in states:
        with state.locked() as scratch:
            TableFile(state.out, scratch, overwrite=False).write(pd.DataFrame({"a": [3]}))
        assert (state.out / "results.csv").read_text() == "a\n3\n"


def test_a_table_that_is_edited_during_a_run_is_not_replaced(tmp_path):
    with Store(tmp_path).locked() as scratch:
        table = TableFile(tmp_path, scratch, overwrite=False)
        table.path.write_text("mine")
        with pytest.raises(ak.InputError, match="`overwrite=True`"):
            table.write(pd.DataFrame({"a": [1]}))
    assert table.path.read_text() == "mine"
