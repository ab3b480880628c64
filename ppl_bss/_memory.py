"""How much memory a run may count on."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress

from ppl_bss import _cgroups

_ASSUMED_BYTES = 16 * 2**30


def _held(measure: str) -> int:
    """The bytes that this process already counts for under a measure of /proc/self/status."""
    with suppress(OSError):
        if found := re.search(rf"^{measure}:\s*(\d+) kB", (_cgroups.PROCESS / "status").read_text(), re.M):
            return 1024 * int(found[1])
    return 0


def _resident_limits() -> Iterator[int]:
    with suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in ("memory.max", "memory.limit_in_bytes"):
        yield from (limit for limit, *_ in _cgroups.limits("memory", name))
    # Slurm may watch a job and kill it, with no limit that the kernel knows of. 0 means the whole node.
    for names in (["SLURM_MEM_PER_NODE"], ["SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"]):
        with suppress(KeyError, ValueError):
            mebibytes, *cores = (int(os.environ[name]) for name in names)
            if mebibytes > 0:
                yield 2**20 * mebibytes * max(cores, default=1)


def _room_under_ulimits() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    measures = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData", resource.RLIMIT_RSS: "VmRSS"}
    for kind, measure in measures.items():
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - _held(measure)


def memory_limit() -> int:
    """The bytes that this process can still allocate.

    That is the least that the machine, its control groups, `ulimit` and Slurm allow, less what the process
    holds. What other processes hold is not counted, so that a run is refused or not whatever the load.
    """
    resident = min(_resident_limits(), default=_ASSUMED_BYTES) - _held("VmRSS")
    return max(min([resident, *_room_under_ulimits()]), 0)
