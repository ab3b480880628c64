"""How many processor cores a run may use."""

import math
import os
from functools import cache

from ppl_bss import _cgroups


@cache
def _quotas() -> list[int]:
    files = (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    return [math.ceil(quota / period) for names in files for quota, period in _cgroups.limits("cpu", *names)]


def usable_cores() -> int:
    """The fewest cores that this process's affinity, its control groups' quotas and Slurm allow."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    if (given := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdecimal():
        counts.append(int(given))
    return max(min(counts + _quotas()), 1)
