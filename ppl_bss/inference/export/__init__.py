"""Turns the estimates of a run into ArviZ's groups. docs/diagnostics.md describes them."""

from ppl_bss.inference.export.assembly import export, new_archive

__all__ = ["export", "new_archive"]
