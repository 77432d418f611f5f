"""The record in a job's folder, and whether that folder still holds what the job file asks for."""

import hashlib
import json
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from typing import Any

from airkrige.base.errors import InputError
from airkrige.base.runtime.scheduler import FAILED, Result
from airkrige.batch.jobs import MAP_TASKS, Job
from airkrige.batch.keys import DEFAULTS, MAP_DEFAULTS
from airkrige.batch.worker import JobOutput

FORMAT_VERSION = 1
RECORD = "job.json"

_FIELDS = {"format": int, "settings": dict, "data_hash": dict, "seed": int, "status": str, "rows": list, "files": dict}
# These settings are paths. Data is compared by its hash instead, so that a new file redoes no earlier period.
_PATHS = ("files", "stations", "validation", "grid", "outline", "zones", "population", "rule", "layers")
# A record's format has its own names for these keys.
_STORED_AS = {"daily": "daily_statistic", "map_daily": "daily"}


def settings_of(job: Job) -> dict[str, Any]:
    """Return all that a job was asked to do, defaults included, as JSON gives it back."""
    dates = {key: day and str(day) for key, day in asdict(job.period).items() if key != "name"}
    asked = {"files": job.files, "models": job.models, "period": dates}
    settings: dict[str, Any] = dict(asked)
    settings |= DEFAULTS | (MAP_DEFAULTS if job.task in MAP_TASKS else {}) | dict(job.settings)
    if settings["transform"] is None and "E" not in job.models:  # Every other model takes the log by default.
        settings["transform"] = "log"
    # The format's name for the default is "keep", though D and E drop suspects by default.
    settings["suspects"] = {None: "keep", "keep": "keep all", "drop": "drop"}[settings["suspects"]]
    return json.loads(json.dumps(settings))


def make_record(job: Job, hashes: dict[str, str], result: Result[JobOutput], output: JobOutput) -> dict[str, Any]:
    """Return what is saved beside a job's files."""
    return {
        "format": FORMAT_VERSION,
        "job": job.id,
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "status": result.status,
        "cause": result.cause,
        "warnings": result.warnings,
        "seconds": result.seconds,
        "seed": job.seed,
        "settings": {_STORED_AS.get(key, key): value for key, value in settings_of(job).items()},
        "data_hash": hashes,
        "versions": output.versions,
        "rows": output.rows,
        "files": {name: hashlib.sha256(content).hexdigest() for name, content in output.files.items()},
    }


def read_record(folder: Path) -> dict[str, Any] | None:
    """Return a folder's record, or None if it has none that we could have written."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    if not isinstance(record, dict) or "job" not in record:
        return None
    if isinstance(record.get("format"), int) and record["format"] > FORMAT_VERSION:
        raise InputError(
            f"{folder / RECORD} has format {record['format']}, and this airkrige reads up to {FORMAT_VERSION}. "
            "Upgrade airkrige, or write to another folder."
        )
    return record if all(isinstance(record.get(name), kind) for name, kind in _FIELDS.items()) else None


def result_in(record: dict[str, Any]) -> Result[JobOutput]:
    """Return what the gathered table needs of a saved result."""
    rest = {key: record[key] for key in ("cause", "warnings", "seconds") if key in record}
    return Result(record["status"], value=JobOutput(record["rows"]), **rest)


def why_run(job: Job, hashes: dict[str, str], folder: Path, record: dict[str, Any] | None) -> str | None:
    """Return why a job must run, or None if its folder holds the whole of its result."""
    if record is None:
        return "new"
    # A setting that the record lacks came with a later version, and had its default.
    defaults, now = json.loads(json.dumps(DEFAULTS | MAP_DEFAULTS | {"suspects": "keep"})), settings_of(job)
    then = {key: record["settings"].get(_STORED_AS.get(key, key), defaults.get(key)) for key in now}
    if changed := [key for key in now if key not in _PATHS and then[key] != now[key]]:
        return f"{', '.join(changed)} changed"
    if record["data_hash"] != hashes:
        return "data changed"
    if record["seed"] != job.seed:
        return "it is another job's result"
    if record["status"] == FAILED:
        return "it failed before"
    for name, digest in record["files"].items():
        if digest_of(folder / PurePosixPath(name)) != digest:
            return f"{name} is missing or altered"
    return None


def digest_of(path: Path) -> str | None:
    """Return the SHA-256 of a file, or None if there is no plain file there."""
    if path.is_symlink() or not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
