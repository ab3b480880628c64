"""Tells of a long run's progress."""

import sys
import time
from collections.abc import Callable

Progress = Callable[[str, float, float], object]
_SECONDS_BETWEEN_LINES = 10.0


def reporter(progress: Progress | bool) -> Progress:
    """The user's own function; or, for True, one that now and then writes a line to standard error."""
    if callable(progress):
        return progress
    due = time.monotonic() + _SECONDS_BETWEEN_LINES

    def report(stage: str, done: float, total: float) -> None:
        nonlocal due
        if progress and time.monotonic() > due:
            print(f"ppl-bss: {stage}, {done:.0f} of {total:.0f}", file=sys.stderr)
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    return report
