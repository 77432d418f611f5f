"""Real worker processes, and what killing them or their parent leaves behind."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pandas as pd
import psutil
import pytest
from batches import MONTHLY, PATIENCE, alive, contents, stop, wait_for, write_batch

import airkrige as ak

posix = pytest.mark.skipif(os.name != "posix", reason="It needs POSIX signals.")


# The second job takes days, so the batch is certain to be at work when the signal comes.
ENDLESS = MONTHLY.replace('"monthly"', '"2024-02"') + '[[fit]]\nmodel = "A1"\nsampler = "nuts"\ndraws = 1000000'
COMMAND = """
import os, signal, sys
from airkrige.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)  # A test runner in the background has it ignored.
{}
status = main(["batch", "jobs.toml", "--out", "out", "--cores", "{}"])
assert "pymc" not in sys.modules
sys.exit(status)
"""
# Stops dead when the second job's first file is half written.
FREEZE = """
from airkrige.batch import store
write, fits = store.write_bytes, []
def freeze(path, content):
    fits.extend([path] * (path.name == "fit.nc"))
    write(path, content[: len(content) // 2] if len(fits) == 2 else content)
    if len(fits) == 2:
        os.kill(os.getpid(), signal.SIGSTOP)
store.write_bytes = freeze
"""


@contextmanager
def batch_process(folder, cores, prelude=""):
    command = [sys.executable, "-c", COMMAND.format(prelude, cores)]
    process = psutil.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True, start_new_session=True)
    try:
        yield process
    finally:
        stop(process)


@posix
@pytest.mark.slow
def test_ctrl_c_keeps_finished_jobs_and_leaves_no_process(tmp_path):
    write_batch(tmp_path, ENDLESS)
    table = tmp_path / "out/results.csv"
    with batch_process(tmp_path, cores=2) as process:
        wait_for(lambda: not alive(process) or (table.exists() and pd.read_csv(table)["status"][0] != "waiting"))
        family = process.children(recursive=True)
        os.killpg(process.pid, signal.SIGINT)  # As a terminal does: to the batch and its workers.
        _, said = process.communicate(timeout=PATIENCE)
        assert process.returncode == 130 and "Stopped" in said and "Traceback" not in said
        assert len(family) >= 2 and wait_for(lambda: not any(map(alive, family)))
    assert list(pd.read_csv(table)["status"]) == ["done", "waiting"]


@posix
@pytest.mark.slow
def test_a_batch_killed_in_mid_write_loses_no_result_and_frees_its_folder(tmp_path):
    jobs, out = write_batch(tmp_path), tmp_path / "out"
    with batch_process(tmp_path, cores=1, prelude=FREEZE) as process:
        wait_for(lambda: not alive(process) or process.status() == psutil.STATUS_STOPPED)
        with pytest.raises(ak.InputError, match="Another run is writing"):
            ak.run_batch(jobs, out)
        family = process.children(recursive=True)
        process.kill()
        assert family and wait_for(lambda: not any(map(alive, family)))
    finished = {name: content for name, content in contents(out / "jobs").items() if "/." not in name}
    assert len({name.split("/")[1] for name in finished}) == 1 and list(out.rglob(".airkrige-*"))
    assert sorted(ak.run_batch(jobs, out, dry_run=True)["action"]) == ["run", "skip"]
    with ThreadPoolExecutor(1) as executor:
        assert list(ak.run_batch(jobs, out, executor=executor)["status"]) == ["done", "done"]
    assert contents(out / "jobs").items() >= finished.items() and not list(out.rglob(".airkrige-*"))
