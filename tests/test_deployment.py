"""Containers and batch systems: their limits on memory and cores, and folders that cannot be written."""

import os
import runpy
import subprocess
import sys
from pathlib import Path

import numba
import pyro
import pyro.distributions as dist
import pytest
import torch

import ppl_bss
from ppl_bss import _cores
from ppl_bss._errors import describe
from ppl_bss._memory import memory_limit
from ppl_bss.inference import SMC

MIB = 2**20
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Stands in for /proc/self and the control groups, for a process that holds 100 MiB."""

    def system(groups, mounts, files):
        files = {
            "self/cgroup": groups,
            "self/mountinfo": mounts.format(tmp_path),
            "self/status": "VmSize:\t 307200 kB\nVmRSS:\t 102400 kB\n",
            **files,
        }
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        _cores._quotas.cache_clear()

    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr("ppl_bss._cgroups.PROCESS", tmp_path / "self")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16))
    yield system
    _cores._quotas.cache_clear()


VERSION_2 = "1 0 0:1 / {0}/groups rw shared:4 - cgroup2 cgroup2 rw"
VERSION_1 = (
    "1 0 0:1 /box {0}/memory rw - cgroup cgroup rw,memory\n"
    "2 0 0:2 /box {0}/cpu rw - cgroup cgroup rw,cpu,cpuacct"
)


@pytest.mark.parametrize(
    "layout",
    [
        ("0::/", VERSION_2, {"groups/memory.max": 600 * MIB, "groups/cpu.max": "250000 100000"}),
        (
            "0::/job/step",
            VERSION_2,
            {
                "groups/job/memory.max": 600 * MIB,
                "groups/job/cpu.max": "300000 100000",
                "groups/job/step/memory.max": "max",
                "groups/job/step/cpu.max": "max 100000",
                "groups/other/memory.max": MIB,
            },
        ),
        (
            "4:memory:/box/job\n2:cpu,cpuacct:/box/job",
            VERSION_1,
            {
                "memory/memory.limit_in_bytes": 2**63 - 4096,
                "memory/job/memory.limit_in_bytes": 600 * MIB,
                "cpu/cpu.cfs_quota_us": 150000,
                "cpu/cpu.cfs_period_us": 50000,
                "cpu/job/cpu.cfs_quota_us": -1,
                "cpu/job/cpu.cfs_period_us": 100000,
            },
        ),
    ],
    ids=["container", "limit on a parent", "version 1"],
)
def test_control_groups_limit_memory_and_cores(system, layout):
    system(*layout)
    assert (memory_limit(), _cores.usable_cores()) == (500 * MIB, 3)


def test_affinity_slurm_and_ulimit_limit_them_too(system, monkeypatch):
    import resource

    system("0::/", VERSION_2, {})
    assert _cores.usable_cores() == 16
    for name, value in {"MEM_PER_CPU": 200, "CPUS_ON_NODE": 4, "CPUS_PER_TASK": 4, "MEM_PER_NODE": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert (memory_limit(), _cores.usable_cores()) == (700 * MIB, 4)
    limits = {resource.RLIMIT_AS: 500 * MIB}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, resource.RLIM_INFINITY),) * 2)
    assert memory_limit() == 200 * MIB


def test_a_filter_too_large_for_the_memory_stops_before_it_allocates(system):
    class Wide:
        def init(self, state):
            state["x"] = pyro.sample("x0", dist.Laplace(torch.zeros(200), 1.0).to_event(1))

        def step(self, state, y=None):
            pyro.sample("y", dist.Normal(state["x"].sum(-1), 1.0), obs=y)

    system("0::/", VERSION_2, {"groups/memory.max": 200 * MIB})
    SMC(Wide(), num_particles=10, backend="torch").init()
    with pytest.raises(MemoryError, match=r"needs 0\.[3-6] GiB more, and there is 0\.1 GiB") as refusal:
        SMC(Wide(), num_particles=100_000, backend="torch").init()
    assert "--particles" in describe(refusal.value)


@pytest.mark.parametrize("has_own_cache", [False, True])
def test_numba_code_runs_where_its_usual_caches_cannot_be_written(tmp_path, monkeypatch, has_own_cache):
    # Root can write to any folder, so files stand where the folders would go.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setenv("PPL_BSS_CACHE", str(tmp_path / "own") if has_own_cache else "")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    source = "from ppl_bss._jit import compiled\n@compiled()\ndef double(x):\n    return 2 * x\n"
    (tmp_path / "kernel.py").write_text(source)
    assert runpy.run_path(str(tmp_path / "kernel.py"))["double"](21) == 42
    assert any(tmp_path.rglob("*.nbi")) == has_own_cache


def test_only_that_decorator_asks_numba_for_a_cache():
    files = Path(ppl_bss.__file__).parent.rglob("*.py")
    assert [path.name for path in files if "cache=True" in path.read_text()] == ["_jit.py"]


def test_arviz_data_can_be_made_without_a_home_folder(tmp_path):
    (tmp_path / "home").touch()
    homeless = os.environ | dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    program = "from ppl_bss import _archive, _arviz; _arviz.to_arviz(_archive.Archive())"
    subprocess.run([sys.executable, "-c", program], env=homeless, check=True)
