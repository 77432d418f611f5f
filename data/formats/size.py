"""How much input can be read. A few megabytes of gzip can hold more rows than any machine has room for."""

from typing import IO

from airkrige.base.errors import InputError
from airkrige.base.machine import require_memory

# The largest national networks make about 20 million hourly readings of all their pollutants in a year.
MOST_ROWS = 30_000_000
MOST_TEXT_BYTES = 8_000_000_000
# Workbooks, NetCDF, UTF-16 and nested archives cannot be read a block at a time.
MOST_WHOLE_BYTES = 1_000_000_000
BLOCK_BYTES = 1 << 24
# The least memory that a row takes at the peak of reading. The benchmarks' check-* rows measure it.
_BYTES_A_ROW = 100
_CURE = "Export one year, one pollutant or fewer stations at a time, or daily values in place of hourly ones."


def require_rows(count: int, name: str, what: str = "rows") -> None:
    """Refuse more rows, or cells of a wide table, than can be read."""
    if count > MOST_ROWS:
        raise InputError(f"{name} has more than {MOST_ROWS:,} {what}, which is the most that can be read. {_CURE}")


def require_bytes(count: int, most: int, name: str) -> None:
    """Refuse a file that unpacks to more than `most` bytes."""
    if count > most:
        raise InputError(f"{name} holds more than {most / 1e9:g} GB, which is the most for its kind of file. {_CURE}")


def require_lines(stream: IO[bytes], name: str) -> None:
    """Count the lines of a text file, which takes seconds where parsing them would take minutes, and rewind it."""
    lines = 0
    while block := stream.read(BLOCK_BYTES):
        lines += block.count(b"\n")
        # A header and titles do not count against a file that is just at the limit.
        require_rows(lines - 100, name)
        require_bytes(stream.tell(), MOST_TEXT_BYTES, name)
    require_memory(lines * _BYTES_A_ROW, f"Reading the {lines:,} lines of {name}", _CURE)
    stream.seek(0)


def read_whole(stream: IO[bytes], name: str) -> bytes:
    """Return the rest of a stream, unless it is too long."""
    blocks = []
    while block := stream.read(BLOCK_BYTES):
        blocks.append(block)
        require_bytes(stream.tell(), MOST_WHOLE_BYTES, name)
    return b"".join(blocks)


def out_of_memory(name: str) -> InputError:
    """Return the error for a source that is within the limits, but too large for this machine."""
    return InputError(f"There is not enough memory to read {name}. {_CURE}")
