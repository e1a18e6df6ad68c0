"""Control groups, laid out in a folder as Linux shows them to a job."""

import os

import numba
import pytest

import lindflow as lf
from lindflow import _cgroups, _limits
from lindflow._kernels.threads import thread_count

GIB = 2**30
JOB = "slurm/uid_7/job_42"
LAYOUTS = {
    "Slurm, version 2": (
        f"0::/{JOB}/step_0",
        ["/ {}/unified rw shared:4 - cgroup2 cgroup2 rw"],
        {
            f"unified/{JOB}/step_0/memory.max": "max",
            f"unified/{JOB}/step_0/cpu.max": "max 100000",
            f"unified/{JOB}/memory.max": GIB,
            f"unified/{JOB}/cpu.max": "250000 100000",
            "unified/slurm/memory.max": 2 * GIB,
            "unified/slurm/uid_7/job_43/memory.max": 1,
        },
    ),
    "Slurm, version 1": (
        f"5:cpuset:/other\n4:memory:/{JOB}/step_0\n3:cpu,cpuacct:/{JOB}\n0::/",
        ["/ {}/memory rw - cgroup cgroup rw,memory", "/ {}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct"],
        {
            f"memory/{JOB}/step_0/memory.limit_in_bytes": 9223372036854771712,
            f"memory/{JOB}/memory.limit_in_bytes": GIB,
            "memory/other/memory.limit_in_bytes": 1,
            f"cpu,cpuacct/{JOB}/cpu.cfs_quota_us": 150000,
            f"cpu,cpuacct/{JOB}/cpu.cfs_period_us": 50000,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
        },
    ),
    "a container that sees its own part": (
        "0::/docker/abc/inner",
        ["/ / rw - ext4 /dev/sda rw", r"/docker/abc {}/my\040groups rw - cgroup2 none rw"],
        {"my groups/memory.max": GIB, "my groups/inner/cpu.max": "300000 100000"},
    ),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(_cgroups, "PROCESS", tmp_path)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 64)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    _limits.memory_limit.cache_clear(), _limits.core_limit.cache_clear()
    yield tmp_path
    _limits.memory_limit.cache_clear(), _limits.core_limit.cache_clear()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_job_keeps_to_its_share(machine, monkeypatch, layout):
    membership, mounts, files = LAYOUTS[layout]
    table = "\n".join(f"30 20 0:26 {mount.format(machine)}" for mount in mounts)
    for name, content in {"cgroup": membership, "mountinfo": table, **files}.items():
        (machine / name).parent.mkdir(parents=True, exist_ok=True)
        (machine / name).write_text(f"{content}\n")
    with pytest.raises(lf.TooLargeError, match=r"there are 1\.0 GiB"):
        lf.chain(30_000_000)
    assert thread_count() == 3
    monkeypatch.setenv("NUMBA_NUM_THREADS", "64")
    assert thread_count() == 64


def test_a_system_without_control_groups_has_it_all(machine):
    assert thread_count() == 64
    assert not list(_cgroups.memory_limits())
