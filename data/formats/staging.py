"""Writing a set of files so that its folder holds one run's files, never some of each, and has one writer at a time."""

import hashlib
import itertools
import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock, Timeout

from airkrige.base.errors import InputError, WriteError
from airkrige.data.formats.atomic import check_outputs, write_bytes, writing_to

SCRATCH = ".airkrige-"
_JOURNAL = "arriving.json"


@dataclass
class FileSet:
    """The `paths` that a run may write in `folder`. It writes them under `stage`, which mirrors that folder."""

    folder: Path
    stage: Path
    overwrite: bool
    inputs: list[str | Path | None]
    paths: list[Path] = field(default_factory=list)

    def add(self, paths: Iterable[Path]) -> None:
        """Check more files and add them to the set, once their names are known."""
        self.paths = list(dict.fromkeys([*self.paths, *paths]))
        check_outputs(self.paths, self.overwrite, self.inputs)

    def staged(self, path: Path) -> Path:
        """Return where to write the file that is to end at `path`."""
        return self.stage / path.relative_to(self.folder)


@contextmanager
def file_set(
    folder: str | os.PathLike[str],
    paths: Iterable[Path],
    *,
    overwrite: bool,
    inputs: Iterable[str | Path | None] = (),
    keep_unfinished: bool = False,
) -> Iterator[FileSet]:
    """Check and lock `paths`, which lie in `folder`, and put what the block staged in their place if it ends well.

    An earlier file at one of the paths is removed if the block wrote none. The `inputs` are never replaced. The
    first path leaves first and arrives last, so the set is whole whenever that file is there.

    `keep_unfinished` is for files that are expensive to make: those that were written outlive a failure or a kill.
    They are then in place if there was no earlier run, and otherwise in a new folder such as `unfinished-1`.
    """
    folder, paths, inputs = Path(folder), list(paths), list(inputs)
    check_outputs(paths, overwrite=True, inputs=inputs)
    with locked(folder, paths) as scratch:
        files = FileSet(folder, scratch / "new", overwrite, inputs)
        files.add(paths)
        if keep_unfinished and not any(map(os.path.lexists, paths)):
            files.stage = folder
            yield files
            return
        if keep_unfinished:
            files.stage = _new_folder(folder, "unfinished")
        try:
            yield files
        except WriteError as error:
            if not (path := Path(error.filename)).is_relative_to(files.stage):
                raise
            raise WriteError(error.errno, error.strerror, str(folder / path.relative_to(files.stage))) from error
        else:
            _swap(files, scratch / "swap")
        finally:
            _prune(files.stage)


@contextmanager
def locked(folder: Path, paths: list[Path]) -> Iterator[Path]:
    """Lock the entries of `folder` that hold these paths, undo what a killed run left, and yield a scratch folder.

    Runs that share no entry, such as the fits of two models, can share a folder. The locks are the system's, so they
    end when this process does.
    """
    entries = dict.fromkeys(path.relative_to(folder).parts[0] for path in paths)
    scratches = [folder / f"{SCRATCH}{hashlib.sha256(os.fsencode(name)).hexdigest()[:12]}" for name in entries]
    with ExitStack() as cleanup:
        for parent in reversed([folder, *folder.parents]):
            if not parent.exists():
                cleanup.callback(_remove_if_empty, parent)
        for scratch in scratches:
            lock = scratch.with_suffix(".lock")
            with writing_to(folder):
                folder.mkdir(parents=True, exist_ok=True)
                try:
                    cleanup.enter_context(FileLock(lock, timeout=0))
                except Timeout:
                    raise InputError(
                        f"Another run is writing these files in {folder}. Wait for it to end, or choose another `out`."
                    ) from None
                cleanup.callback(_remove_lock, lock)
                cleanup.callback(_recover, folder, scratch, paths[0])
                _recover(folder, scratch, paths[0])
        yield scratches[0]


def _swap(files: FileSet, swap: Path) -> None:
    """Move every earlier file aside, and only then the new ones in. Until `swap` is renamed, `_recover` undoes this."""
    names = [str(path.relative_to(files.stage)) for path in _files_in(files.stage)]
    names.sort(key=lambda name: files.folder / name == files.paths[0])
    files.add(files.folder / name for name in names)
    for path in files.paths:
        with writing_to(path):
            _move(path, swap / "old" / path.relative_to(files.folder))
    with writing_to(files.folder):
        arriving = {"stage": str(files.stage.relative_to(files.folder)), "names": names}
        write_bytes(swap / _JOURNAL, json.dumps(arriving).encode())
        for name in names:
            _move(files.stage / name, files.folder / name)
        swap.rename(swap.with_name("done"))
    for parent in {path.parent for path in files.paths} - {files.folder}:
        _remove_if_empty(parent)


def _recover(folder: Path, scratch: Path, first: Path) -> None:
    """Undo a swap that this run or a killed one did not finish, and remove its scratch folder."""
    journal, old = scratch / "swap" / _JOURNAL, scratch / "swap" / "old"
    if journal.exists():
        arriving = json.loads(journal.read_text())
        for name in reversed(arriving["names"]):
            _move(folder / name, folder / arriving["stage"] / name)
        journal.unlink()
    for path in sorted(_files_in(old), key=lambda path: folder / path.relative_to(old) == first):
        _move(path, folder / path.relative_to(old))
    shutil.rmtree(scratch, ignore_errors=True)


def _move(source: Path, target: Path) -> None:
    """Move a file unless that is done already, so that every step can be repeated."""
    if os.path.lexists(source) and not os.path.lexists(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source, target)


def _files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if not path.is_dir())


def _new_folder(parent: Path, name: str) -> Path:
    number = itertools.count(1)
    while True:
        folder = parent / f"{name}-{next(number)}"
        with writing_to(parent), suppress(FileExistsError):
            folder.mkdir()
            return folder


def _prune(folder: Path) -> None:
    for path in sorted([folder, *folder.rglob("*/")], reverse=True):
        _remove_if_empty(path)


def _remove_if_empty(path: Path) -> None:
    with suppress(OSError):
        path.rmdir()


def _remove_lock(path: Path) -> None:
    with suppress(OSError):  # Windows removes it on release, and not before.
        path.unlink()
