"""Numba's compiler, with a cache on disk wherever one can be written."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

CACHE_VARIABLE = "PPL_BSS_CACHE"


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit(cache=True, **options)`, which also works for a user who cannot write Numba's folders.

    The cache then goes under $PPL_BSS_CACHE. Without that, the function is compiled anew in each process.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        usual, own = numba.config.CACHE_DIR, os.environ.get(CACHE_VARIABLE)
        try:
            for folder in [usual, os.path.join(own, "numba")] if own else [usual]:
                numba.config.CACHE_DIR = folder
                with suppress(RuntimeError):  # Numba found no folder.
                    return numba.njit(cache=True, **options)(function)
        finally:
            numba.config.CACHE_DIR = usual
        return numba.njit(**options)(function)

    return decorate
