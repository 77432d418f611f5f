"""The output folder: one run at a time, and each job's folder whole or absent, whenever the process dies.

A result is written to a hidden folder and renamed into place. An earlier one is first renamed aside, and taken apart
only afterwards. Every step can be repeated, so the next run finishes or undoes whatever a killed one left.
"""

import itertools
import json
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from airkrige.base.errors import InputError, warn
from airkrige.batch.records import RECORD, digest_of, read_record
from airkrige.data.formats.atomic import PARTIAL_SUFFIX, check_outputs, writing_to

_ASIDE = ".replaced"


class Store:
    """`jobs/` holds the results, and `.airkrige/` the lock and whatever is half written."""

    def __init__(self, out: Path) -> None:
        self.out, self.jobs, self.own = out, out / "jobs", out / ".airkrige"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder against other runs. The lock is the system's, so it ends when this process does."""
        check_outputs([self.own / "lock", self.jobs / RECORD], overwrite=True)
        self.own.mkdir(parents=True, exist_ok=True)
        try:
            held = FileLock(self.own / "lock").acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another batch is writing to {self.out}. Wait for it to end, or choose another folder."
            ) from None
        with held:
            self._recover()
            yield

    def scratch(self) -> Path:
        """Return a new path on the same disk, which the next run removes if this one cannot."""
        return self.own / f"{uuid.uuid4().hex}{PARTIAL_SUFFIX}"

    def _recover(self) -> None:
        for left in self.own.glob(f"*{PARTIAL_SUFFIX}"):
            shutil.rmtree(left) if left.is_dir() else left.unlink()
        for aside in list(self.jobs.glob(f"*/*/.*{_ASIDE}")):
            _settle(aside.with_name(aside.name[1:].removesuffix(_ASIDE)))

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
        """Put a job's folder in place. If this raises, the earlier folder or the new one is there, whole."""
        staged, folder = self.scratch(), self.jobs / job
        try:
            for name, content in {**files, RECORD: json.dumps(record, indent=2).encode()}.items():
                with writing_to(folder / name):
                    write_durably(staged / name, content)
            folder.parent.mkdir(parents=True, exist_ok=True)
            if folder.exists():
                folder.rename(_aside(folder))
            staged.rename(folder)
        finally:
            shutil.rmtree(staged, ignore_errors=True)
            _settle(folder)


def write_durably(path: Path, content: bytes) -> None:
    """Write a file through to the disk, so that a power cut after its renaming cannot leave it empty."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _aside(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}{_ASIDE}")


def _settle(folder: Path) -> None:
    """Bring back the earlier folder if no new one took its place. Otherwise keep only the user's files from it."""
    earlier = _aside(folder)
    if not earlier.exists():
        return
    if not folder.exists():
        earlier.rename(folder)
        return
    record = read_record(earlier)
    for path in sorted(earlier.rglob("*")):
        name = path.relative_to(earlier).as_posix()
        if record and name in record["files"] and digest_of(path) == record["files"][name]:
            path.unlink()
            with suppress(OSError):  # It still holds other files.
                path.parent.rmdir()
    _hand_over(earlier, folder, {earlier / RECORD} if record else set())


def _hand_over(source: Path, target: Path, ours: set[Path]) -> None:
    # Those whose names are free go first, so that no other is renamed to one of them.
    for path in sorted(set(source.iterdir()) - ours, key=lambda path: os.path.lexists(target / path.name)):
        place = target / path.name
        if path.is_dir() and not path.is_symlink() and place.is_dir():
            _hand_over(path, place, set())
        elif os.path.lexists(place):
            names = (place.with_name(f"{place.stem}.kept-{number}{place.suffix}") for number in itertools.count(1))
            kept = path.rename(next(name for name in names if not os.path.lexists(name)))
            warn(f"{place} was not as a batch left it. It is kept as {kept.name}.")
        else:
            path.rename(place)
    for path in ours:
        path.unlink()
    source.rmdir()
