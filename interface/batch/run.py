"""`run_batch`: run the jobs of a job file that have no result yet, and gather one table."""

import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.names import counted
from airkrige.base.threads import thread_count
from airkrige.batch.jobfile import read_jobs, refuse
from airkrige.batch.jobs import duplicates
from airkrige.batch.ledger import Ledger
from airkrige.batch.orders import carry_out
from airkrige.batch.planning import Planner
from airkrige.batch.store import Store
from airkrige.batch.table import TableFile
from airkrige.cluster import advice_on, connect
from airkrige.data.options import shareable
from airkrige.inference.runtime import resources
from airkrige.inference.runtime.executors import as_executor
from airkrige.inference.runtime.progress import Bar, progress_bar
from airkrige.inference.runtime.scheduler import Task, schedule

Jobs = str | os.PathLike[str] | Mapping[str, Any]


def run_batch(
    jobs: Jobs,
    out: str | os.PathLike[str],
    *,
    executor: Any = None,
    cores: int | None = None,
    dry_run: bool = False,
    redo: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Run a batch of fits, comparisons and maps. Finished jobs are skipped, and a job that fails stops no other.

    Parameters
    ----------
    jobs
        A TOML job file, or a mapping of the same content, whose paths are relative to the working folder.
    out
        Folder for `results.csv`, and for each job's own folder under `jobs/`.
    executor
        A Dask `Client`, a Dask scheduler's address or a `concurrent.futures.Executor`. By default, processes on
        this machine.
    cores
        The most processes to start on this machine; by default one a core.
    dry_run
        Write and fit nothing. Return a row a job: its `action` (run, skip or fail), the `reason`, and its estimated
        `seconds` on one core and bytes of `memory`.
    redo
        Run finished jobs again too, as after an upgrade.
    overwrite
        Replace a `results.csv` that was edited, or that no batch wrote.
    progress
        Say what was read and how each job ended.

    Returns
    -------
    pandas.DataFrame
        The content of `results.csv`. Each row's `status` is done, unconverged, failed or skipped, with its `cause`.

    Raises
    ------
    InputError
        Before any job runs, if the job file has mistakes or another batch is writing to `out`.
    """
    cores, store = thread_count(cores, float("inf")), Store(Path(out).expanduser())
    if not isinstance(executor, str):
        as_executor(executor)
    asked = read_jobs(jobs)
    command = None
    if not isinstance(jobs, Mapping):
        command = shlex.join(["airkrige", "batch", shareable(jobs), "--out", shareable(out)])
    with progress_bar("Batch", progress) as bar:

        def survey() -> Ledger:
            bar.stage("reading")
            planned = Planner(bar.say, command).plan(asked)
            refuse(jobs, duplicates(each.job for each in planned))
            return Ledger(planned, store, redo, bar.say)

        if dry_run:
            return survey().preview()
        with connect(executor) as given, store.locked():
            table = TableFile(store, overwrite)
            ledger = survey()
            table.write(ledger.table())
            _work(ledger, table, given, cores, bar)
            table.write(gathered := ledger.table())
            return gathered


def _work(ledger: Ledger, table: TableFile, given: Any, cores: int, bar: Bar) -> None:
    ledger.announce()
    if not ledger.due:
        return
    # The longest go first, so that the workers finish together.
    due = sorted(ledger.due.values(), key=lambda each: -each.cost.seconds)
    seconds = sum(each.cost.seconds for each in due)
    if given is None:
        count = min(cores, len(due))
        wall = resources.as_duration(max(seconds / count, due[0].cost.seconds) + resources.START_UP)
        bar.say(f"Running {counted(len(due), 'job')} on {counted(count, 'core')}, for about {wall}.")
    else:
        bar.say(f"Running {counted(len(due), 'job')}, for about {resources.as_duration(seconds)} of the workers' time.")
        if advice := advice_on(given):
            bar.say(advice)
    bar.stage("running", len(due))
    tasks = [Task(each.job.id, carry_out, each.order.packed, each.cost.memory) for each in due]
    with schedule(tasks, executor=given, processes=cores) as ended:
        for job, outcome in ended:
            ledger.finish(job, outcome)
            bar.advance()
            try:
                table.write(ledger.table())
            except (OSError, InputError) as error:  # On Windows, a spreadsheet that has it open is enough.
                bar.say(f"The table could not be brought up to date, and the jobs go on: {error}")
