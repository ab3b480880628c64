"""Audio, table and array files."""

from ppl_bss.io.atomic import atomic_path

__all__ = ["atomic_path"]
