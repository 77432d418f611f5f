"""The memory and cores that this process may use, which in a container are fewer than the host's."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

from airkrige.base.errors import InputError

_PROCESS = Path("/proc/self")
# For cgroup v2 and v1: the files of the limit and the usage, and the prefix of the totals in memory.stat.
_MEMORY_FILES = (("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"))


def available_memory() -> float:
    """Return the bytes that this process could still allocate, within its control groups' limits and `ulimit`."""
    left = [psutil.virtual_memory().available, *_left_by_ulimit()]
    for group in _control_groups(_PROCESS, "memory"):
        for limit, usage, prefix in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # This group sets no such limit.
                left.append(int((group / limit).read_text()) - _held(group, usage, prefix))
    return float(max(0, min(left)))


def available_cores() -> int:
    """Return how many cores this process may keep busy, given its affinity and its control groups' CPU quotas."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _control_groups(_PROCESS, "cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in files for word in (group / name).read_text().split())
                if quota > 0:
                    cores = min(cores, math.ceil(quota / period))
    return cores


def require_memory(needed: float, job: str, advice: str) -> None:
    """Refuse `job` if it needs more bytes than are free."""
    if needed > (available := available_memory()):
        raise InputError(f"{job} needs about {as_size(needed)} of memory, and {as_size(available)} is free. {advice}")


def within_memory(workers: int, each: float) -> int:
    """Return how many of `workers` that take `each` bytes can run at once; at least one."""
    return max(1, min(workers, int(available_memory() // max(each, 1.0))))


def as_size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def _left_by_ulimit() -> Iterator[int]:
    """Yield what `ulimit -v` and `ulimit -d` leave. Only Linux enforces them."""
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken


def _held(group: Path, usage: str, prefix: str) -> int:
    """Return the bytes that a group uses, less the cache of files, which the kernel frees before it kills a process."""
    try:
        used = int((group / usage).read_text())
        stat = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
    except (OSError, ValueError):  # Some sandboxes show the limit alone.
        return psutil.Process().memory_info().rss
    return max(0, used - sum(int(stat.get(prefix + name, 0)) for name in ("active_file", "inactive_file")))


@cache
def _control_groups(process: Path, controller: str) -> list[Path]:
    """Return the folders of the process's own group and of those above it, since each one's limit applies."""
    try:
        memberships, mounts = (os.fsdecode((process / name).read_bytes()) for name in ("cgroup", "mountinfo"))
    except OSError:
        return []
    # Version 2 has one hierarchy, which names no controller.
    lines = (line.split(":", 2) for line in memberships.splitlines())
    own = {name: PurePosixPath(path) for _, names, path in lines for name in names.split(",")}
    folders = []
    for line in mounts.splitlines():
        place, _, system = (part.split(" ") for part in line.partition(" - "))
        if system[0] == "cgroup2" or (system[0] == "cgroup" and controller in system[-1].split(",")):
            root, point = (re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), text) for text in place[3:5])
            path = own.get("" if system[0] == "cgroup2" else controller, PurePosixPath(root))
            below = path.relative_to(root) if path.is_relative_to(root) and ".." not in path.parts else PurePosixPath()
            folders += [Path(point, part) for part in (below, *below.parents)]
    return folders
