"""The one table that gathers every job's state and scores."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from airkrige.base.errors import InputError
from airkrige.base.runtime.scheduler import Result
from airkrige.batch.jobs import Job
from airkrige.batch.records import digest_of
from airkrige.batch.worker import JobOutput
from airkrige.data.formats.atomic import check_outputs, write_bytes, writing_to
from airkrige.data.formats.writing import write_table
from airkrige.evaluation.comparison.criteria import CRITERIA

TABLE = "results.csv"

_IDENTITY = ["job", "task", "data", "period", "name", "model", "fold"]
_SCORES = ["n", "rmse", "crps", "coverage", "cv_rmse", "cv_crps", "cv_coverage"]
_FIRST = [*_IDENTITY, "status", *_SCORES, "parameters", "fit_seconds", "predict_seconds", "min_ess", "max_r_hat"]
_LAST = ["seed", "job_seconds", "cause", "warnings"]
_WHOLE = ["fold", *(column for column, each in CRITERIA.items() if each.dtype == "Int64")]


def identity(job: Job) -> dict[str, Any]:
    """Return the columns that say which job a row is of."""
    values = job.id, job.task, job.data, job.period.name, job.name, ",".join(job.models), job.fold
    return dict(zip(_IDENTITY, values, strict=True))


def gather(jobs: Sequence[Job], results: Mapping[str, Result[JobOutput]]) -> pd.DataFrame:
    """Return a row for each job in the file's order, and for a comparison one for each row of its criteria."""
    rows = []
    for job in jobs:
        result = results.get(job.id, Result("waiting"))
        state = {"status": result.status, "seed": job.seed, "job_seconds": result.seconds, "cause": result.cause}
        state["warnings"] = " ".join(result.warnings)
        output = result.value or JobOutput()
        rows += [identity(job) | row | state for row in output.rows or [{}]]
    table = pd.DataFrame(rows)
    table = table.reindex(columns=[*_FIRST, *(name for name in table if name not in _FIRST + _LAST), *_LAST])
    return _pool_folds(table).astype({name: "Int64" for name in _WHOLE if name in table})


def _pool_folds(table: pd.DataFrame) -> pd.DataFrame:
    """Give each fold its model's scores over the readings of all folds, once every one has been scored."""
    for _, folds in table[table["fold"].notna()].groupby(["data", "period", "name", "model"], dropna=False):
        if folds["n"].notna().all() and folds["n"].sum():
            for score, power in (("rmse", 2), ("crps", 1), ("coverage", 1)):
                mean = np.average(folds[score].fillna(0) ** power, weights=folds["n"])
                table.loc[folds.index, f"cv_{score}"] = mean ** (1 / power)
    return table


class TableFile:
    """`results.csv`, which is replaced without `overwrite` only if it is still as a batch left it."""

    def __init__(self, out: Path, scratch: Path, overwrite: bool) -> None:
        self.path, self._known = out / TABLE, out / ".airkrige" / "table.sha256"
        self._staged, self._overwrite = scratch / TABLE, overwrite
        check_outputs([self.path, self._known], overwrite=True)
        self._check()

    def _check(self) -> None:
        known = self._known.read_text().split() if self._known.exists() else []
        if not self._overwrite and os.path.lexists(self.path) and digest_of(self.path) not in known:
            raise InputError(
                f"{self.path} was edited, or not written by a batch. Move it, or give `overwrite=True` to replace it."
            )

    def write(self, table: pd.DataFrame) -> None:
        """Replace the table in one step, since it is read while the batch runs."""
        self._check()
        with writing_to(self.path):
            write_table(table, self._staged)
            # Both digests are noted first, so that a kill leaves a known file.
            write_bytes(self._known, f"{digest_of(self._staged)}\n{digest_of(self.path) or ''}".encode())
            self._staged.replace(self.path)
