"""Limits are found in every group from the process's own up to the root, in both versions of control groups."""

import importlib

import pytest

from chaosfem import _core
from chaosfem._base import control_groups, memory, threads


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lays out what Linux would show."""
    monkeypatch.setattr(control_groups, "_PROCESS", tmp_path)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    mount = tmp_path / "sys fs"

    def lay_out(groups, mounts, files):
        escaped = mount.as_posix().replace(" ", "\\040")
        lines = [
            f"36 27 0:32 {root} {escaped}/{name} rw shared:9 - {kind} none {options}"
            for root, name, kind, options in mounts
        ]
        (tmp_path / "mountinfo").write_text("\n".join(["22 1 8:1 / / rw - ext4 /dev/sda1 rw", *lines]))
        (tmp_path / "cgroup").write_text(groups)
        for name, text in files.items():
            (mount / name).parent.mkdir(parents=True, exist_ok=True)
            (mount / name).write_text(f"{text}\n", newline="\n")
        memory._pools_in.cache_clear()

    yield lay_out
    monkeypatch.undo()
    memory._pools_in.cache_clear()
    importlib.reload(threads)


def test_a_slurm_job_limits_the_steps_below_it(system):
    system(
        "0::/slurm/job_7/step_0/task_0\n",
        [("/", "unified", "cgroup2", "rw,nsdelegate")],
        {
            "unified/slurm/memory.max": "max",
            "unified/slurm/job_7/memory.max": 900_000_000,
            "unified/slurm/job_7/memory.stat": "anon 850000000\nfile 40000000\nshmem 10000000",
            "unified/slurm/job_7/cpu.max": "150000 100000",
            "unified/slurm/job_7/step_0/memory.max": 2_000_000_000,
            "unified/slurm/job_7/step_0/task_0/memory.max": "max",
            "unified/slurm/job_7/step_0/task_0/cpu.max": "max 100000",
        },
    )
    assert memory.machine_memory() == 900_000_000
    # The job's other processes hold all but 40 MB.
    assert memory.usable_memory() == pytest.approx(min(_core.resident_bytes() + 40e6, 9e8), abs=5e6)
    assert list(control_groups.processor_quotas().values()) == [1.5]


def test_a_throttle_of_systemd_counts_as_a_limit(system):
    files = {"unified/user.slice/memory.max": "max", "unified/user.slice/memory.high": 700_000_000}
    system("0::/user.slice/run.scope\n", [("/", "unified", "cgroup2", "rw")], files)
    assert memory.machine_memory() == 700_000_000


def test_a_container_of_the_first_version_sees_its_own_group_as_the_root(system):
    system(
        "5:cpu,cpuacct:/docker/1f3\n4:memory:/docker/1f3/inner\n0::/\n",
        [("/docker/1f3", "cpu", "cgroup", "rw,cpu,cpuacct"), ("/docker/1f3", "memory", "cgroup", "rw,memory")],
        {
            "memory/memory.limit_in_bytes": 800_000_000,
            "memory/memory.stat": "rss 5\nshmem 7\ntotal_rss 300\ntotal_shmem 20",
            "memory/inner/memory.limit_in_bytes": 9223372036854771712,
            "cpu/cpu.cfs_quota_us": 50_000,
            "cpu/cpu.cfs_period_us": 100_000,
        },
    )
    assert list(control_groups.memory_groups().values()) == [(800_000_000, 320)]
    importlib.reload(threads)
    assert _core.thread_count() == 1


def test_a_container_of_the_first_version_keeps_to_the_limit_of_a_parent_that_it_cannot_see(system):
    system(
        "4:memory:/pod/worker\n",
        [("/pod/worker", "memory", "cgroup", "rw,memory")],
        {
            "memory/memory.limit_in_bytes": 900_000_000,
            "memory/memory.stat": "rss 5\nhierarchical_memory_limit 600000000\ntotal_rss 300",
        },
    )
    assert memory.machine_memory() == 600_000_000


def test_a_system_without_limits_has_none(system):
    files = {"cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100_000}
    system("1:cpu:/\n", [("/", "cpu", "cgroup", "rw,cpu")], files)
    assert control_groups.processor_quotas() == control_groups.memory_groups() == {}
