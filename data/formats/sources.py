"""From files, DataFrames and Datasets to tables. A file's kind is told by its content, not its name."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import nearest
from airkrige.data.account import Account
from airkrige.data.formats import frames, workbooks
from airkrige.data.formats.cells import Table, Text, Workbook, damaged
from airkrige.data.formats.size import MOST_TEXT_BYTES, read_whole, require_bytes
from airkrige.data.formats.text import text_blocks
from airkrige.data.options import ReadOptions

Part: TypeAlias = Path | pd.DataFrame | xr.Dataset
Raw: TypeAlias = Table | Text | Workbook
Single: TypeAlias = str | os.PathLike[str] | pd.DataFrame | xr.Dataset
Source: TypeAlias = Single | Sequence[Single]

_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_SUFFIXES = {
    ".csv", ".tsv", ".txt", ".gz", ".bz2", ".xz", ".zip", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".nc",
    ".rdata", ".rda", ".rds",
}  # fmt: skip


def expand(source: Source) -> list[Part]:
    """Return the parts of a source, with folders and patterns replaced by their files."""
    parts: list[Part] = []
    for part in source if isinstance(source, list | tuple) else [source]:
        if isinstance(part, pd.DataFrame | xr.Dataset):
            parts.append(part)
        elif isinstance(part, str | os.PathLike):
            parts += _files(Path(part).expanduser())
        else:
            raise InputError(f"Cannot read a {type(part).__name__}. Give a path, a DataFrame or a Dataset.")
    if not parts:
        raise InputError("There is nothing to read. Give at least one file.")
    return parts


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        files = list(filter(_is_data, path.iterdir())) or list(filter(_is_data, path.rglob("*")))
        if not files:
            raise InputError(f"The folder {path} holds no data files. Give the path of a file.")
        return sorted(files)
    if path.exists():
        return [path]
    # Windows shells and batch files leave patterns to the program.
    if matches := sorted(glob.glob(str(path), recursive=True)):  # noqa: PTH207
        return [Path(match) for match in matches]
    beside = [file.name for file in path.parent.glob("*")] + ["lombardy", "piemonte"]
    hint = nearest(path.name, beside)
    raise InputError(f"There is no file {path}. {hint if hint.endswith('?') else 'Check the path.'}")


def _is_data(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith((".", "~$")) and path.is_file()


def short_names(parts: Sequence[Part]) -> list[str]:
    """Return a name for each part. A file gets the shortest end of its path that tells it from the others."""
    files = list(dict.fromkeys(part.absolute() for part in parts if isinstance(part, Path)))
    depth = 1
    while len({file.parts[-depth:] for file in files}) < len(files):
        depth += 1
    return [
        "/".join(part.absolute().parts[1:][-depth:])
        if isinstance(part, Path)
        else str(part.attrs.get("source", "the Dataset"))
        if isinstance(part, xr.Dataset)
        else "the DataFrame"
        for part in parts
    ]


def open_netcdf(path: Path) -> xr.Dataset | None:
    """Return the content of a NetCDF file, or None for any other file."""
    if not path.is_file():
        return None
    with open_binary(path) as stream:
        start = stream.read(4)
        if start not in frames.NETCDF_ENGINES:
            return None
        return frames.read_netcdf(start + read_whole(stream, path.name), path.name)


def load_raw(part: Part, name: str, options: ReadOptions, account: Account) -> Iterator[Raw]:
    """Yield the files or tables in one part of a source. Finish reading a `Text` before asking for the next."""
    if isinstance(part, pd.DataFrame):
        yield frames.from_frame(part, name)
    elif isinstance(part, xr.Dataset):
        yield frames.from_dataset(part, name)
    else:
        with open_binary(part) as stream:
            yield from _from_stream(stream, name, options, account, depth=0)


@contextmanager
def open_binary(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file as a stream that can seek, even if it is a pipe."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions, and close it.") from error
    with file:
        yield file if file.seekable() else io.BytesIO(file.read())


@contextmanager
def _unpacking(name: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise damaged(name, "a compressed file or a workbook") from error


def _from_stream(stream: IO[bytes], name: str, options: ReadOptions, account: Account, depth: int) -> Iterator[Raw]:
    if depth > 4:
        raise InputError(f"{name} is an archive inside several others. Unpack it first.")
    with _unpacking(name):
        start = stream.read(16)
        stream.seek(0)
        if unpack := next((unpack for magic, unpack in _COMPRESSIONS.items() if re.match(magic, start)), None):
            with unpack(stream) as inner:
                yield from _from_stream(inner, name, options, account, depth + 1)
        elif start.startswith(b"PK\x03\x04"):
            # Seeking in a compressed stream starts it again, and a ZIP archive is read by seeking.
            yield from _from_zip(
                io.BytesIO(read_whole(stream, name)) if depth else stream, name, options, account, depth
            )
        elif start.startswith(b"PAR1"):
            yield frames.from_frame(frames.read_parquet(read_whole(stream, name), name), name)
        elif start[:4] in frames.NETCDF_ENGINES:
            yield frames.from_dataset(frames.read_netcdf(read_whole(stream, name), name), name)
        elif start.startswith((b"RDX2\n", b"RDX3\n", b"X\n\x00\x00\x00")):
            yield frames.from_frame(frames.read_r(read_whole(stream, name), name, options.sheet, account), name)
        elif start.startswith(b"\xd0\xcf\x11\xe0"):
            yield workbooks.read_workbook(read_whole(stream, name), name)
        else:
            yield Text(name, _blocks(stream, name, options))


def _blocks(stream: IO[bytes], name: str, options: ReadOptions) -> Iterator[bytes]:
    with _unpacking(name):
        yield from text_blocks(stream, name, options.encoding)


def _from_zip(stream: IO[bytes], name: str, options: ReadOptions, account: Account, depth: int) -> Iterator[Raw]:
    with zipfile.ZipFile(stream) as archive:
        if workbooks.is_workbook(archive):
            workbooks.check_extent(archive, name)
            stream.seek(0)
            yield workbooks.read_workbook(read_whole(stream, name), name)
            return
        members = sorted(archive.namelist())
        data = [m for m in members if Path(m).suffix.lower() in _SUFFIXES - {".zip"} and "__MACOSX" not in m]
        # Beside other data, a .txt file is a read-me.
        data = [member for member in data if not member.lower().endswith(".txt")] or data
        if not data:
            raise InputError(f"{name} holds no table that can be read. Save the data as CSV or .xlsx.")
        require_bytes(sum(archive.getinfo(member).file_size for member in data), MOST_TEXT_BYTES, name)
        for member in data:
            with archive.open(member) as inner:
                yield from _from_stream(inner, f"{name}/{member}", options, account, depth + 1)
