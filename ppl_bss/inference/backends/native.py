"""Whether this process can run native code. Nothing here imports LLVM, which may be what fails."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_failures: list[str] = []


class NativeUnavailable(RuntimeError):
    """Native code cannot be made or loaded here."""


def obstacle() -> str | None:
    """The reason that an earlier attempt found, if it failed."""
    return _failures[0] if _failures else None


@contextmanager
def attempt() -> Iterator[None]:
    """Turns any failure to import, compile or load into `NativeUnavailable`."""
    try:
        yield
    except (NativeUnavailable, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise NativeUnavailable(
            f"native code cannot be used here ({type(error).__name__}: {cause})"
        ) from error


def give_up(error: NativeUnavailable, backend: str) -> None:
    """Leaves native code alone from now on, with one warning; or refuses, if it was asked for by name."""
    if backend == "fused":
        raise ValueError(f"backend='fused' is not possible, because {error}. Use backend='auto'.") from error
    if not _failures:
        _failures.append(str(error))
        warnings.warn(f"The slower PyTorch back end is used, because {error}.", stacklevel=2)
