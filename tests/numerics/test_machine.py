import os

import psutil
import pytest

from xtvstarma._numerics import checks, machine


@pytest.fixture
def groups(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    return tmp_path


def test_memory_is_known_without_sysconf_or_control_groups(groups, monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert machine.memory_bytes() == psutil.virtual_memory().total


@pytest.mark.parametrize(
    "limit",
    ["memory.max", "job/memory.high", "job/memory.max", "memory/job/step/memory.limit_in_bytes"],
)
def test_a_containers_or_a_jobs_limit_counts(groups, limit):
    files = {"own": "0::/job/step\n", "job/step/memory.max": "max\n", limit: "500000000\n"}
    for name, text in files.items():
        (groups / name).parent.mkdir(parents=True, exist_ok=True)
        (groups / name).write_text(text, encoding="utf-8")
    checks.require_memory(2e8, "This", "")
    with pytest.raises(MemoryError, match=r"this machine has 0\.5 GB"):
        checks.require_memory(3e8, "This", "")


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="ulimit is not enforced here")
def test_the_room_that_ulimit_leaves_counts(groups):
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 10**9, before[1]))
    try:
        assert machine.memory_bytes() == pytest.approx(1e9, rel=0.05)
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)
