"""`run_batch`: run the jobs of a job file that have no result yet, and gather one table."""

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing
from airkrige.base.runtime.executors import as_executor
from airkrige.base.runtime.progress import Bar, progress_bar
from airkrige.base.runtime.scheduler import DONE, FAILED, Result, Task, explain, run_tasks
from airkrige.base.threads import thread_count
from airkrige.batch.jobfile import read_jobs, refuse
from airkrige.batch.jobs import Job, duplicates
from airkrige.batch.planning import Planned, Planner, estimate
from airkrige.batch.records import make_record, result_in, why_run
from airkrige.batch.store import Store
from airkrige.batch.table import TableFile, gather, identity
from airkrige.batch.worker import JobInput, JobOutput, run_job
from airkrige.cluster import advice_on, connect
from airkrige.data.options import shareable
from airkrige.models.ops.solver import Cost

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
        bytes of `memory`.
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

        def survey() -> _Batch:
            bar.stage("reading")
            planned = Planner(bar.say, command).plan(asked)
            refuse(jobs, duplicates(each.job for each in planned))
            batch = _Batch([each.job for each in planned], store, bar)
            for each in planned:
                try:
                    batch.check(each, redo)
                except (InputError, OSError) as error:
                    batch.results[each.job.id] = Result(FAILED, str(error))
            return batch

        if dry_run:
            return survey().preview()
        with connect(executor) as given, store.locked() as scratch:
            table = TableFile(store.out, scratch, overwrite)
            batch = survey()
            table.write(gather(batch.jobs, batch.results))
            batch.run(table, given, cores)
            table.write(gathered := gather(batch.jobs, batch.results))
            return gathered


class _Due(NamedTuple):
    """A job to run, and why. `refusal` is the error that it would meet here; a worker may have more memory."""

    job: Job
    input: JobInput
    hashes: dict[str, str]
    reason: str
    cost: Cost
    refusal: str | None


class _Batch:
    """Where each job stands. `results` has the jobs that need no more work, and `due` the others."""

    def __init__(self, jobs: Sequence[Job], store: Store, bar: Bar) -> None:
        self.jobs, self.store, self.bar = jobs, store, bar
        self.results: dict[str, Result[JobOutput]] = {}
        self.due: dict[str, _Due] = {}
        # The jobs whose folders hold a result that a failure must not replace.
        self._earlier: set[str] = set()

    def check(self, planned: Planned, redo: bool) -> None:
        """Set a job against its folder, and note it as finished, failed or due."""
        job = planned.job
        record = self.store.record(job.id)
        if record and record["status"] != FAILED:
            self._earlier.add(job.id)
        if planned.input is None or planned.hashes is None:
            self.results[job.id] = self._unsaved(job.id, Result(FAILED, planned.cause))
            return
        reason = why_run(job, planned.hashes, self.store.jobs / job.id, record)
        if record and not reason and not redo:
            self.results[job.id] = result_in(record)
            return
        try:
            cost, refusal = estimate(planned.input), None
        except Exception as error:
            cost, refusal = Cost(0.0, 0.0), explain(error)
        self.due[job.id] = _Due(job, planned.input, planned.hashes, reason or "asked to redo", cost, refusal)

    def _unsaved(self, job: str, result: Result[JobOutput]) -> Result[JobOutput]:
        kept = " Its folder still holds the earlier result." if job in self._earlier else ""
        return replace(result, cause=result.cause + kept, value=None)

    def run(self, table: TableFile, executor: Any, cores: int) -> None:
        """Run the due jobs, and bring the table up to date after each."""
        self._announce()
        if not self.due:
            return
        # The longest go first, so that the workers finish together.
        due = sorted(self.due.values(), key=lambda each: -each.cost.seconds)
        processes = min(cores, len(due)) if executor is None else 0
        where = f" on {counted(processes, 'core')}" if processes else ""
        self.bar.say(f"Running {counted(len(due), 'job')}{where}.")
        if advice := advice_on(executor):
            self.bar.say(advice)
        tasks = [Task(each.job.id, run_job, each.input.packed, each.cost.memory) for each in due]
        run_tasks(tasks, partial(self._finish, table), self.bar, executor=executor, processes=processes)

    def _announce(self) -> None:
        """Say what will not be run, and what will be run again."""
        say = self.bar.say
        if skipped := sum(result.status != FAILED for result in self.results.values()):
            say(f"Skipping {counted(skipped, 'finished job')}.")
        for job, due in self.due.items():
            if due.reason != "new":
                say(f"{job} will be redone: {due.reason}.")
        if others := sorted(self.store.saved() - {job.id for job in self.jobs}):
            say(f"Not among today's jobs, and left as they are: {listing(others)}.")

    def _finish(self, table: TableFile, job: str, result: Result[JobOutput]) -> None:
        result = self.results[job] = self._save(self.due.pop(job), result)
        took = f" in {result.seconds:.1f} s" if result.status == DONE else ""
        self.bar.say(f"[{len(self.results)}/{len(self.jobs)}] {job}: {result.status}{took}")
        for warning in result.warnings:
            self.bar.say(f"  Warning: {warning}")
        try:
            table.write(gather(self.jobs, self.results))
        except (OSError, InputError) as error:  # On Windows, a spreadsheet that has it open is enough.
            self.bar.say(f"The table could not be brought up to date, and the jobs go on: {error}")

    def _save(self, due: _Due, result: Result[JobOutput]) -> Result[JobOutput]:
        """Write a job's folder, and return its result without the files. A failure replaces no earlier result."""
        job, output = due.job.id, result.value
        if output is None or (result.status == FAILED and (not output.files or job in self._earlier)):
            return self._unsaved(job, result)
        try:
            self.store.commit(job, output.files, make_record(due.job, due.hashes, result, output))
        except (OSError, InputError) as error:
            return self._unsaved(job, Result(FAILED, f"Its result could not be written. {error}"))
        return replace(result, value=JobOutput(output.rows))

    def preview(self) -> pd.DataFrame:
        """Return a row for each job with what a run would do about it."""
        rows = [identity(job) | self._action(job.id) for job in self.jobs]
        columns = [*identity(self.jobs[0]), "action", "reason", "memory"]
        return pd.DataFrame(rows, columns=columns).astype({"fold": "Int64"})

    def _action(self, job: str) -> dict[str, Any]:
        if due := self.due.get(job):
            if due.refusal:
                return {"action": "fail", "reason": due.refusal}
            return {"action": "run", "reason": due.reason, "memory": due.cost.memory}
        if self.results[job].status == FAILED:
            return {"action": "fail", "reason": self.results[job].cause}
        return {"action": "skip", "reason": "finished"}
