"""What a worker is sent, and what it sends back. A worker opens no file of the user's: it may be on another machine."""

import tempfile
import threading
import time
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from airkrige.base.errors import DataWarning, FitError, InputError, OverBudget, collect_warnings
from airkrige.batch.grids import MapOrder
from airkrige.evaluation.compare import compare
from airkrige.evaluation.validation.trials import describe_failure
from airkrige.inference.storage.record import package_versions

DONE, UNCONVERGED, FAILED, SKIPPED = "done", "unconverged", "failed", "skipped"

# A Dask worker may have several threads, and a job's memory is checked as if it had the process to itself.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Order:
    """`arguments` are those of `compare`, and `command` is what a report shows as the way to repeat it."""

    task: str
    models: tuple[str, ...]
    network: xr.Dataset
    arguments: Mapping[str, Any]
    command: str | None = None
    map: MapOrder | None = None

    def packed(self) -> "Order":
        """Return the order as it is sent, with any grid read in."""
        return self if self.map is None else replace(self, map=self.map.packed())


@dataclass
class Result:
    """`rows` go into the gathered table, and `files` holds the content of the job's folder by relative path."""

    status: str
    cause: str = ""
    rows: list[dict[str, Any]] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    seconds: float | None = None
    versions: dict[str, str] = field(default_factory=dict)


def carry_out(order: Order) -> Result:
    """Do one job. An error comes back as text, which needs none of the worker's classes to unpickle."""
    with _ONE_AT_A_TIME, collect_warnings() as caught:
        started = time.perf_counter()
        try:
            with tempfile.TemporaryDirectory(prefix="airkrige-") as scratch:
                folder = Path(scratch)
                result = (_compare if order.task == "compare" else _fit)(order, folder)
                written = sorted(path for path in folder.rglob("*") if path.is_file())
                result.files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in written}
        except Exception as error:
            result = Result(SKIPPED if isinstance(error, OverBudget) else FAILED, explain(error))
    # The status stands for any warning about convergence.
    result.warnings = list(dict.fromkeys(str(each) for each in caught if isinstance(each, DataWarning)))
    result.seconds, result.versions = time.perf_counter() - started, package_versions()
    return result


def explain(error: BaseException) -> str:
    """Return an error as a job's cause. One that we did not foresee also says where it was raised."""
    if isinstance(error, InputError | FitError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    where = f" (at {Path(frames[-1].filename).name}:{frames[-1].lineno})" if frames else ""
    return describe_failure(error) + where


def _fit(order: Order, folder: Path) -> Result:
    (model,) = order.models
    settings = {"cores": 1, "progress": False, **order.arguments}
    try:
        scored = compare(order.network, models=[model], on_finish=lambda done: done.save(folder), **settings)
    except FitError as error:  # A fit that could not be scored is in the folder, and is kept.
        return Result(FAILED, str(error))
    troubles = list(scored.problems.get(model, []))
    status = UNCONVERGED if troubles else DONE
    if order.map is not None:
        try:
            order.map.write(scored.fits[model], folder)
        except Exception as error:  # The fit is still worth keeping.
            status, troubles = FAILED, [*troubles, f"The map failed: {explain(error)}"]
    row = scored.criteria.loc[model].filter(regex="^(?!stars|behind_best|p_best|stack_weight)")
    return Result(status, "; ".join(troubles), [_plain({"model": model, **row})])


def _compare(order: Order, folder: Path) -> Result:
    comparison = compare(order.network, models=order.models, cores=1, progress=False, **order.arguments)
    comparison.save(folder, command=order.command)
    criteria = comparison.criteria.assign(recommended=comparison.criteria.index == comparison.recommended)
    rows = [_plain(row) for row in criteria.reset_index().to_dict("records")]
    causes = [f"Model {name} failed: {why}" for name, why in comparison.failures.items()]
    causes += [f"Model {name} has not converged: {'; '.join(why)}." for name, why in comparison.problems.items()]
    causes += [f"Model {name} was skipped: {why}" for name, why in comparison.skipped.items()]
    status = FAILED if comparison.failures else UNCONVERGED if comparison.problems else DONE
    return Result(status, " ".join(causes), rows + [{"model": name} for name in comparison.failures])


def _plain(row: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the values that are there, as types that JSON has."""
    return {key: value.item() if hasattr(value, "item") else value for key, value in row.items() if pd.notna(value)}
