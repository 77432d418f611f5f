"""Doing one job on a worker. It opens no file of the user's, since it may be on another machine."""

import tempfile
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from airkrige.applications.assessment.files import write_assessment
from airkrige.applications.assessment.measured import StationAssessment
from airkrige.applications.maps.options import MapFiles
from airkrige.base.errors import FitError
from airkrige.base.runtime.scheduler import DONE, FAILED, UNCONVERGED, Result, attempt, explain
from airkrige.batch.grids import MapInput
from airkrige.evaluation.compare import compare
from airkrige.evaluation.comparison.criteria import CRITERIA
from airkrige.evaluation.comparison.plan import one_model_alone
from airkrige.inference.storage import package_versions

# A Dask worker may have several threads, and a job's memory is checked as if it had the process to itself.
_ONE_AT_A_TIME = threading.Lock()

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class JobInput:
    """`arguments` are the keywords of `compare`, and `command` is what a report shows as the way to repeat it.

    A job with `verdicts` judges the stations alone, and fits nothing.
    """

    task: str
    models: tuple[str, ...]
    network: xr.Dataset
    arguments: Mapping[str, Any]
    command: str | None = None
    map: MapInput | None = None
    verdicts: StationAssessment | None = None

    def packed(self) -> "JobInput":
        """Return this as it is sent to a worker, with any grid read in."""
        return self if self.map is None else replace(self, map=self.map.sized().packed())


@dataclass(frozen=True)
class JobOutput:
    """`rows` go into the gathered table, and `files` holds the content of the job's folder by relative path."""

    rows: Rows = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)


def run_job(job: JobInput) -> Result[JobOutput]:
    """Do one job, and return its files or its failure."""
    with _ONE_AT_A_TIME:
        return attempt(partial(_run_in_scratch, job))


def _run_in_scratch(job: JobInput) -> Result[JobOutput]:
    with tempfile.TemporaryDirectory(prefix="airkrige-") as scratch:
        folder = Path(scratch)
        status, cause, rows = (_judge if job.verdicts else _compare if job.task == "compare" else _fit)(job, folder)
        written = sorted(path for path in folder.rglob("*") if path.is_file())
        files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in written}
    return Result(status, cause, JobOutput(rows, files, package_versions()))


def _judge(job: JobInput, folder: Path) -> tuple[str, str, Rows]:
    assert job.verdicts is not None
    write_assessment(job.verdicts.marked(), folder, MapFiles())
    return DONE, "", [{"model": None}]


def _fit(job: JobInput, folder: Path) -> tuple[str, str, Rows]:
    (model,) = job.models
    if job.map is not None:
        job.map.check_draws()
    settings = {"cores": 1, "progress": False, **one_model_alone(model, job.arguments)}
    try:
        scored = compare(job.network, on_finish=lambda run: run.save(folder), **settings)
    except FitError as error:  # A fit that could not be scored is in the folder, and is kept.
        return FAILED, str(error), []
    causes = list(scored.problems.get(model, []))
    status = UNCONVERGED if causes else DONE
    if job.map is not None:
        try:
            job.map.write(scored.fits[model], folder)
        except Exception as error:  # The fit is still worth keeping.
            status = FAILED
            causes.append(f"The map failed: {explain(error)}")
    row = scored.criteria.loc[model].drop([column for column, each in CRITERIA.items() if each.relative])
    return status, "; ".join(causes), [_plain({"model": model, **row})]


def _compare(job: JobInput, folder: Path) -> tuple[str, str, Rows]:
    comparison = compare(job.network, models=job.models, cores=1, progress=False, **job.arguments)
    comparison.save(folder, command=job.command)
    criteria = comparison.criteria.assign(recommended=comparison.criteria.index == comparison.recommended)
    rows = [_plain(row) for row in criteria.reset_index().to_dict("records")]
    causes = [f"Model {name} failed: {why}" for name, why in comparison.failures.items()]
    causes += [f"Model {name} has not converged: {'; '.join(why)}." for name, why in comparison.problems.items()]
    causes += [f"Model {name} was skipped: {why}" for name, why in comparison.skipped.items()]
    status = FAILED if comparison.failures else UNCONVERGED if comparison.problems else DONE
    return status, " ".join(causes), rows + [{"model": name} for name in comparison.failures]


def _plain(row: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the values that are not missing, as types that JSON has."""
    return {key: value.item() if hasattr(value, "item") else value for key, value in row.items() if pd.notna(value)}
