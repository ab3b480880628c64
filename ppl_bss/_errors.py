"""What is raised, or warned of, when the fault lies in the user's data."""

FAILED = "separation probably failed: "
"""Opens a warning that makes the verdict on a run a failure."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and what to do."""


def describe(error: BaseException) -> str:
    """One message for a person, in place of a traceback."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory: use fewer particles, taps, channels or jobs"
    if isinstance(error, ValueError | OSError | RuntimeError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error} (set PPL_BSS_TRACEBACK=1 to see where)"
