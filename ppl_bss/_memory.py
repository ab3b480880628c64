"""How much memory a run may count on."""

import os
from contextlib import suppress
from pathlib import Path


def memory_limit() -> int:
    """Bytes of memory in this machine, or in its container if that is less."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=16 * 2**30)
