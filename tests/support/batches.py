"""Tiny batches, and waiting on the processes that run them."""

import pickle
import time
from concurrent.futures import Executor, Future
from contextlib import suppress

import psutil
from synthetic import simulated_network

import airkrige as ak
from airkrige.base.runtime.scheduler import Result
from airkrige.batch.worker import JobOutput
from airkrige.data.formats.writing import clean_table, write_table

PATIENCE = 300
TIMINGS = ["fit_seconds", "predict_seconds", "job_seconds"]
# Two jobs, for January and February 2024.
MONTHLY = """
min_ess = 20
holdout = "s0,s1"

[data.town]
files = "readings.csv"

[[fit]]
model = "A1"
periods = "monthly"
"""


def readings(days=45):
    return clean_table(simulated_network("A1", stations=7, days=60).isel(time=slice(days)))


def write_batch(folder, text=MONTHLY, days=45):
    """Write readings and a job file, and return the job file's path."""
    write_table(readings(days), folder / "readings.csv")
    (folder / "jobs.toml").write_text(text, encoding="utf-8")
    return folder / "jobs.toml"


class Here(Executor):
    """Does each job at once, from a copy as a worker would; or gives it the `answer`."""

    def __init__(self, answer=None):
        self.answer, self.jobs = answer, []

    def submit(self, function, job):
        self.jobs.append(job)
        future = Future()
        future.set_result((self.answer or function)(pickle.loads(pickle.dumps(job))))
        return future


def pretend(job, status="done", cause="", content=b"fit"):
    return Result(status, cause, JobOutput(files={"A1/fit.nc": content}), seconds=0.0)


def run(folder, answer=None, **options):
    executor = Here(answer)
    table = ak.run_batch(folder / "jobs.toml", folder / "out", executor=executor, **options)
    return table.set_index("job"), executor.jobs


def reasons(folder):
    return list(run(folder, dry_run=True)[0]["reason"])


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def wait_for(condition):
    """Return the condition's first true value."""
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "The condition never held."
        time.sleep(0.02)
    return found


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def stop(process):
    """Kill a process that a test started, and its children."""
    family = [*process.children(recursive=True), process] if alive(process) else []
    for member in family:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    process.communicate()
    wait_for(lambda: not any(map(alive, family)))
