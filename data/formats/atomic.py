"""Writing files so that a reader sees the whole of one or nothing."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from airkrige.base.errors import InputError, WriteError


@contextmanager
def writing_to(path: str | os.PathLike[str]) -> Iterator[None]:
    """Report any failure of the system as one to write `path`. Its own error names a scratch file, or none."""
    try:
        yield
    except OSError as error:
        raise WriteError(error.errno, error.strerror or str(error), os.fspath(path)) from error


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block ends without error."""
    target = Path(path)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial")
    with writing_to(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def write_bytes(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a file atomically."""
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def check_outputs(paths: Iterable[Path], overwrite: bool, inputs: Iterable[str | Path | None] = ()) -> None:
    """Refuse, before any work is done, outputs that cannot be written, or would replace an input or a file unasked."""
    read = [Path(name) for name in inputs if name is not None and Path(name).exists()]
    for path in paths:
        if path.exists() and any(map(path.samefile, read)):
            raise InputError(f"{path} is one of the files being read, and is never overwritten. Choose another `out`.")
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a file is to be written. Choose another name.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another place, or give `overwrite=True` to replace it.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"{path} cannot be written: {folder} is not a folder that you may write in.")
