"""Turns LLVM IR into machine code, through a cache on disk that processes can share.

A cache file is named by a hash of what it holds, of this back end's source, and of the compiler and
processor, so stale code is never found. It is written under another name and then renamed, and it starts
with a checksum, so a reader never loads a partial or damaged one.
"""

import hashlib
import logging
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import platformdirs

from ppl_bss.inference.backends import native

CACHE_VARIABLE = "PPL_BSS_CACHE"
ENTRY = "entry"
"""The name of the function that a module is loaded for."""

_CHECKSUM_BYTES, _COUNT_BYTES = 32, 8
_LOCK = threading.Lock()


class ModuleText(NamedTuple):
    """Code that is not `self_contained` calls into this process's libraries, so it cannot be stored."""

    ir: str
    scratch_rows: int = 0
    self_contained: bool = True


class Code(NamedTuple):
    address: int
    scratch_rows: int
    engine: Any  # owns the code at `address`


_loaded: dict[str, Code] = {}


@cache
def _host() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


@cache
def has_wide_vectors() -> bool:
    with native.attempt():
        return "+avx512f" in _host()[1]


@cache
def _toolchain() -> bytes:
    folder = Path(__file__).parent
    sources = [path.read_bytes() for path in (*sorted(folder.glob("*.py")), folder.parent / "interface.py")]
    return b"".join(sources) + repr((llvmlite.__version__, llvm.get_process_triple(), _host())).encode()


def _machine() -> Any:
    cpu, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=2, jit=True)


def parse(ir: str) -> Any:
    """In a context of its own, since Numba may be using the global one on another thread."""
    return llvm.parse_assembly(ir, llvm.create_context())


def _compile(source: ModuleText) -> bytes:
    module = parse(source.ir)
    module.triple = llvm.get_process_triple()
    module.verify()
    return source.scratch_rows.to_bytes(_COUNT_BYTES, "little") + _machine().emit_object(module)


def _read(path: Path) -> bytes | None:
    with suppress(OSError):
        contents = path.read_bytes()
        if hashlib.sha256(contents[_CHECKSUM_BYTES:]).digest() == contents[:_CHECKSUM_BYTES]:
            return contents[_CHECKSUM_BYTES:]
    return None


def _write(path: Path, compiled: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(compiled).digest() + compiled)
        os.replace(file.name, path)
    except OSError as error:
        logging.getLogger("ppl_bss").warning(
            "Compiled code is not cached (%s); set %s.", error, CACHE_VARIABLE
        )


def load(shelf: str, key: str, what: str, generate: Callable[[], ModuleText]) -> Code:
    """The code that `key` stands for, from the cache's folder `shelf`. `what` names it to the user.

    Raises:
        NativeUnavailable: if it cannot be made, or if this process may not run it.
    """
    if code := _loaded.get(key):
        return code
    with _LOCK, native.attempt():
        if key not in _loaded:
            llvm.check_jit_execution()
            root = Path(os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_path("ppl-bss"))
            path = root / shelf / hashlib.sha256(_toolchain() + key.encode()).hexdigest()
            compiled = _read(path)
            if compiled is None:
                print(f"ppl-bss: compiling {what}; later runs load it from the cache.", file=sys.stderr)
                source = generate()
                compiled = _compile(source)
                if source.self_contained:
                    _write(path, compiled)
            engine = llvm.create_mcjit_compiler(parse(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(compiled[_COUNT_BYTES:]))
            engine.finalize_object()
            scratch_rows = int.from_bytes(compiled[:_COUNT_BYTES], "little")
            _loaded[key] = Code(engine.get_function_address(ENTRY), scratch_rows, engine)
        return _loaded[key]
