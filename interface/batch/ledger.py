"""Where each job of a run stands: finished before, due, or ended in this run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.names import counted, listing
from airkrige.batch.jobs import Job
from airkrige.batch.orders import DONE, FAILED, SKIPPED, Order, Result, explain
from airkrige.batch.planning import Planned, estimate
from airkrige.batch.receipts import make_record, result_in, upgrades, why_run
from airkrige.batch.store import Store
from airkrige.batch.table import gather, identity
from airkrige.models.ops.solver import Cost


@dataclass(frozen=True)
class Due:
    """A job to run, and why. `refusal` is the error that it would meet here; a worker may have more memory."""

    job: Job
    order: Order
    hashes: dict[str, str]
    reason: str
    cost: Cost
    refusal: str | None


class Ledger:
    """`results` has the jobs that need no more work, and `due` the others."""

    def __init__(self, planned: Sequence[Planned], store: Store, redo: bool, say: Callable[[str], None]) -> None:
        self._jobs, self._store, self._say = [each.job for each in planned], store, say
        self.results: dict[str, Result] = {}
        self.due: dict[str, Due] = {}
        # The jobs whose folders hold a result that a failure must not replace.
        self._earlier: set[str] = set()
        self._dated: dict[str, list[str]] = {}
        for each in planned:
            try:
                self._enter(each, redo)
            except (InputError, OSError) as error:
                self.results[each.job.id] = Result(FAILED, str(error))

    def _enter(self, planned: Planned, redo: bool) -> None:
        job = planned.job
        record = self._store.record(job.id)
        if record and record["status"] != FAILED:
            self._earlier.add(job.id)
        if planned.order is None or planned.hashes is None:
            self.results[job.id] = self._failure(job.id, planned.cause)
            return
        reason = why_run(job, planned.hashes, self._store.jobs / job.id, record)
        if record and not reason and not redo:
            self.results[job.id] = result_in(record)
            if newer := upgrades(job, record):
                self._dated[job.id] = newer
            return
        try:
            cost, refusal = estimate(planned.order), None
        except Exception as error:
            cost, refusal = Cost(0.0, 0.0), explain(error)
        self.due[job.id] = Due(job, planned.order, planned.hashes, reason or "asked to redo", cost, refusal)

    def _failure(self, job: str, cause: str) -> Result:
        return Result(FAILED, cause + " Its folder still holds the earlier result." * (job in self._earlier))

    def announce(self) -> None:
        """Say what will not be run, and what will be run again."""
        if skipped := sum(result.status != FAILED for result in self.results.values()):
            self._say(f"Skipping {counted(skipped, 'finished job')}.")
        if self._dated:
            keys = " and ".join(sorted({key for newer in self._dated.values() for key in newer}))
            self._say(f"An earlier version ran {listing(self._dated)} without today's {keys}. --redo runs them anew.")
        for job, due in self.due.items():
            if due.reason != "new":
                self._say(f"{job} will be redone: {due.reason}.")
        if others := sorted(self._store.saved() - {job.id for job in self._jobs}):
            self._say(f"Not among today's jobs, and left as they are: {listing(others)}.")

    def finish(self, job: str, outcome: Result | BaseException) -> None:
        """Save what a worker returned, or note why there is nothing to save."""
        due = self.due.pop(job)
        if isinstance(outcome, BaseException):
            result = self._failure(job, explain(outcome))
        elif outcome.status in (FAILED, SKIPPED) and (not outcome.files or job in self._earlier):
            result = replace(outcome, cause=self._failure(job, outcome.cause).cause, rows=[], files={})
        else:
            try:
                self._store.commit(job, outcome.files, make_record(due.job, due.hashes, outcome))
                result = replace(outcome, files={})
            except OSError as error:
                result = self._failure(job, f"Its result could not be written. {error}")
        self.results[job] = result
        took = f" in {result.seconds:.1f} s" if result.status == DONE else ""
        self._say(f"[{len(self.results)}/{len(self._jobs)}] {job}: {result.status}{took}")
        for warning in result.warnings:
            self._say(f"  Warning: {warning}")

    def table(self) -> pd.DataFrame:
        return gather(self._jobs, self.results)

    def preview(self) -> pd.DataFrame:
        """Return a row for each job with what a run would do about it."""
        rows = []
        for job in self._jobs:
            row = identity(job)
            if (due := self.due.get(job.id)) is None:
                failed = self.results[job.id].status == FAILED
                row |= {"action": "fail", "reason": self.results[job.id].cause} if failed else {"action": "skip"}
            elif due.refusal:
                row |= {"action": "fail", "reason": due.refusal}
            else:
                row |= {"action": "run", "reason": due.reason, "seconds": due.cost.seconds, "memory": due.cost.memory}
            rows.append({"reason": "finished"} | row)
        columns = [*identity(self._jobs[0]), "action", "reason", "seconds", "memory"]
        return pd.DataFrame(rows, columns=columns).astype({"fold": "Int64"})
