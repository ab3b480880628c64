"""Turns a `Posterior` or a `Refined` into ArviZ's groups. docs/diagnostics.md describes them."""

from ppl_bss.inference.export.assembly import export, new_archive
from ppl_bss.inference.export.paths import export_paths

__all__ = ["export", "export_paths", "new_archive"]
