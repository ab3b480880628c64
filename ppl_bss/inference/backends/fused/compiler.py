"""Compiles a program to machine code, through a cache on disk that processes can share.

A cache file is named by a hash of the program, of the code generator's source, and of the compiler and
processor, so stale code is never found. It is written under another name and then renamed, and it starts
with a checksum, so a reader never loads a partial or damaged one.
"""

import hashlib
import logging
import os
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import platformdirs
from numba.core.compiler_lock import global_compiler_lock

from ppl_bss.inference.backends.fused import codegen
from ppl_bss.inference.planning.program import Program

CACHE_VARIABLE = "PPL_BSS_CACHE"
_CHECKSUM_BYTES, _COUNT_BYTES = 32, 8


class Kernel(NamedTuple):
    address: int
    scratch_rows: int
    engine: Any  # owns the code at `address`


_loaded: dict[str, Kernel] = {}


def cache_folder() -> Path:
    return Path(os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_path("ppl-bss")) / "kernels"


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
def source_digest() -> str:
    """Changes whenever this back end's own code does."""
    folder = Path(__file__).parent
    files = [*sorted(folder.glob("*.py")), folder.parent / "interface.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _toolchain() -> bytes:
    return repr((source_digest(), llvmlite.__version__, llvm.get_process_triple(), _host())).encode()


def _machine() -> Any:
    cpu, features = _host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu, features, opt=2, jit=True)


def _compile(program: Program) -> bytes:
    generator = codegen.Generator(program)
    module = llvm.parse_assembly(str(generator.module))
    module.triple = llvm.get_process_triple()
    module.verify()
    return generator.scratch_rows.to_bytes(_COUNT_BYTES, "little") + _machine().emit_object(module)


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


def kernel_for(program: Program) -> Kernel:
    with global_compiler_lock:  # LLVM's context is shared with Numba, and is not thread-safe
        if program.digest not in _loaded:
            path = cache_folder() / hashlib.sha256(_toolchain() + program.digest.encode()).hexdigest()
            compiled = _read(path)
            if compiled is None:
                print("ppl-bss: compiling this model; later runs load it from the cache.", file=sys.stderr)
                compiled = _compile(program)
                _write(path, compiled)
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(compiled[_COUNT_BYTES:]))
            engine.finalize_object()
            scratch_rows = int.from_bytes(compiled[:_COUNT_BYTES], "little")
            _loaded[program.digest] = Kernel(
                engine.get_function_address(codegen.FUNCTION), scratch_rows, engine
            )
        return _loaded[program.digest]
