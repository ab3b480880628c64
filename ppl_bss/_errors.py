"""What is raised, or warned of, when the fault lies in the user's data."""

import difflib
from collections.abc import Iterable

FAILED = "separation probably failed: "
"""Opens a warning that makes the verdict on a run a failure."""
NOTE = "note: "
"""Opens a warning of something that was put right, which does not count against the run."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and what to do."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that names the choice nearest to `word`, and then all of them."""
    choices = sorted(choices)
    nearest = difflib.get_close_matches(word, choices, n=1, cutoff=0.0)
    return f"Did you mean {nearest[0]!r}? Choices: {', '.join(choices)}." if nearest else "There are none."


def unknown(what: str, name: object, choices: Iterable[str]) -> str:
    return f"Unknown {what} {name!r}. {suggest(str(name), choices)}"


def describe(error: BaseException) -> str:
    """One message for a person, in place of a traceback."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    # PyTorch raises RuntimeError when it has no memory.
    if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
        detail = f" ({error})" if type(error) is MemoryError and error.args else ""
        return f"out of memory{detail}: lower --particles, --taps, --channels or --jobs"
    if isinstance(error, ValueError | OSError | RuntimeError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error} (set PPL_BSS_TRACEBACK=1 to see where)"
