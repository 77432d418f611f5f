"""The output folder: one run at a time, and each job's files replaced together, with none of the user's lost."""

import itertools
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from airkrige.base.errors import InputError, warn
from airkrige.batch.records import RECORD, digest_of, read_record
from airkrige.data.formats.atomic import check_outputs, write_bytes
from airkrige.data.formats.staging import SCRATCH, file_set, locked


class Store:
    """The folder `out`, whose `jobs/` holds a folder for each job."""

    def __init__(self, out: Path) -> None:
        self.out, self.jobs = out, out / "jobs"

    @contextmanager
    def locked(self) -> Iterator[Path]:
        """Hold the folder against other runs, and yield a scratch folder in it."""
        check_outputs([self.jobs / RECORD], overwrite=True)
        with locked(self.out, [self.jobs]) as scratch:
            for folder in {left.parent for left in self.jobs.glob(f"*/*/*/{SCRATCH}*")}:
                with locked(folder, [folder / RECORD]):
                    pass  # Taking the lock brings back the result that a killed run was replacing.
            yield scratch

    def record(self, job: str) -> dict[str, Any] | None:
        """Return a job's record, if it has one. Refuse a file or a link that is in the place of its folder."""
        folder = self.jobs / job
        if folder.is_symlink() or (folder.exists() and not folder.is_dir()):
            raise InputError(f"{folder} is a file or a link, where the job's folder is to be. Move it away.")
        return read_record(folder)

    def saved(self) -> set[str]:
        """Return the jobs that have a folder here."""
        return {path.parent.relative_to(self.jobs).as_posix() for path in self.jobs.glob(f"*/*/[!.]*/{RECORD}")}

    def commit(self, job: str, files: Mapping[str, bytes], record: Mapping[str, Any]) -> None:
        """Put a job's files in place. If this raises, the earlier files or the new ones are there, whole."""
        folder, contents = self.jobs / job, {**files, RECORD: json.dumps(record, indent=2).encode()}
        ours = _as_recorded(folder)
        if folder / RECORD not in ours:
            _keep(folder / RECORD)
        with file_set(folder, [folder / RECORD], overwrite=True) as written:
            for name, content in contents.items():
                write_bytes(written.stage / name, content)
            for path in {folder / name for name in files} - ours:
                _keep(path)
            written.add(sorted(ours))


def _as_recorded(folder: Path) -> set[Path]:
    """Return the files of a job's folder that are still as a batch left them. All others are the user's."""
    if (record := read_record(folder)) is None:
        return set()
    digests = {folder / name: digest for name, digest in record["files"].items()}
    listed = digests.keys() & folder.rglob("*")
    return {folder / RECORD, *(path for path in listed if digest_of(path) == digests[path])}


def _keep(path: Path) -> None:
    """Give a user's file, if there is one here, a name that the job does not need."""
    if os.path.lexists(path):
        names = (path.with_name(f"{path.stem}.kept-{number}{path.suffix}") for number in itertools.count(1))
        kept = path.rename(next(name for name in names if not os.path.lexists(name)))
        warn(f"{path} was not as a batch left it. It is kept as {kept.name}.")
