"""Arrays as one compressed attribute, which xarray carries through slicing, pickling and NetCDF."""

import io
from collections.abc import Mapping
from zipfile import BadZipFile

import numpy as np
import pyarrow as pa

from airkrige.base.errors import InputError


def pack(arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the arrays as a NumPy archive, compressed by Zstandard. Its bytes are signed, as NetCDF 3 needs."""
    sink = pa.BufferOutputStream()
    with pa.CompressedOutputStream(sink, "zstd") as stream:
        np.savez(stream, **arrays)  # type: ignore[arg-type]
    return np.frombuffer(sink.getvalue().to_pybytes(), np.int8)


def unpack(packed: np.ndarray, source: str) -> dict[str, np.ndarray]:
    """Undo `pack`."""
    try:
        archive = pa.CompressedInputStream(pa.BufferReader(np.asarray(packed, np.int8).tobytes()), "zstd").read()
        return dict(np.load(io.BytesIO(archive)))
    except (OSError, ValueError, EOFError, BadZipFile):
        raise InputError(f"{source}: its record of the readings is damaged. Read the original files again.") from None
