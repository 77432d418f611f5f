"""Limits are read from invented control groups, laid out as Linux shows them."""

import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from airkrige.base import machine
from airkrige.base.errors import InputError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The limits are Linux's.")

V2 = [("/", "my groups", "cgroup2 cgroup2 rw")]
V1 = [("/", "memory", "cgroup cgroup rw,memory"), ("/", "cpu", "cgroup cgroup rw,cpu,cpuacct")]


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A host of 64 GB and 16 cores."""
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "_left_by_ulimit", list)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64e9))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16))

    def lay_out(membership, mounts, groups):
        lines = ["22 1 8:1 / / rw - ext4 /dev/root rw"]
        for root, point, system in mounts:
            escaped = str(tmp_path / point).replace(" ", r"\040")
            lines.append(f"30 22 0:26 {root} {escaped} rw,nosuid shared:4 - {system}")
        (tmp_path / "mountinfo").write_text("\n".join(lines))
        (tmp_path / "cgroup").write_text(membership)
        for group, files in groups.items():
            (tmp_path / group).mkdir(parents=True, exist_ok=True)
            for name, content in files.items():
                (tmp_path / group / name).write_text(f"{content}\n")
        return machine.available_memory(), machine.available_cores()

    return lay_out


def v2(limit, used, cached, cpu):
    stat = f"anon 5\nactive_file {cached // 2}\ninactive_file {cached // 2}"
    return {"memory.max": limit, "memory.current": used, "memory.stat": stat, "cpu.max": f"{cpu} 100000"}


def v1(limit, used, cached):
    stat = f"inactive_file 1\ntotal_inactive_file {cached}"
    return {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": used, "memory.stat": stat}


def quota(microseconds):
    return {"cpu.cfs_quota_us": microseconds, "cpu.cfs_period_us": 100000}


def test_with_no_control_groups_the_host_counts(host):
    assert (machine.available_memory(), machine.available_cores()) == (64e9, 16)


def test_groups_without_limits(host):
    assert host("0::/job", V2, {"my groups/job": v2("max", 10, 0, "max")}) == (64e9, 16)


def test_the_tightest_of_nested_groups_counts_and_cached_files_are_free(host):
    groups = {
        "my groups/pod": v2(6000, 5000, 2000, 250000),
        "my groups/pod/job": v2(5000, 100, 0, "max"),
        "my groups/other": v2(1, 1, 0, 1000),
    }
    assert host("0::/pod/job", V2, groups) == (3000, 3)


def test_version_1_has_a_hierarchy_for_each_controller(host):
    groups = {
        "memory": v1(2**63 - 4096, 9, 0),
        "memory/a": v1(6000, 1500, 500),
        "cpu": quota(-1),
        "cpu/b": quota(50000),
    }
    assert host("4:memory:/a\n3:cpu,cpuacct:/b\n0::/", V1, groups) == (5000, 1)


def test_a_container_sees_its_own_group_as_the_top(host):
    mounts = [("/docker/abc", point, system) for _, point, system in V1]
    groups = {"memory": v1(6000, 1000, 0), "cpu": quota(400000), "cpu/inner": quota(200000)}
    assert host("4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc/inner", mounts, groups) == (5000, 2)


def test_a_job_beyond_the_limit_is_refused_and_workers_are_capped(host):
    assert host("0::/", V2, {"my groups": v2(6 * 10**9, 10**9, 0, 6400000)}) == (5e9, 16)
    assert [machine.within_memory(8, each) for each in (0, 2e9, 9e9)] == [8, 2, 1]
    with pytest.raises(InputError, match=r"A map needs about 7\.0 GB of memory, and 5\.0 GB is free\. Shrink it\."):
        machine.require_memory(7e9, "A map", "Shrink it.")


@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_ulimit(flag):
    script = "from airkrige.base.machine import available_memory; print(available_memory())"
    command = ["sh", "-c", f'ulimit {flag} 500000; exec "$0" -c "$1"', sys.executable, script]
    assert 0 < float(subprocess.run(command, capture_output=True, check=True).stdout) < 500000 * 1024
