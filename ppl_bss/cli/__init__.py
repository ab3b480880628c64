"""The `ppl-bss` command line: one module per command.

Command modules import the numerical libraries inside their function, so `--help` answers at once.
"""

import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

import typer

from ppl_bss._errors import describe
from ppl_bss.cli._common import print_json, say

__all__ = ["main"]

# Each name is a module of this package and the function in it.
COMMANDS: tuple[str, ...] = (
    "demo",
    "separate",
    "clean",
    "images",
    "score",
    "simulate",
    "explain",
    "reproduce",
    "diagnose",
    "compare",
    "fit",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ppl-bss {version('ppl-bss')}")
        raise typer.Exit


def _root(
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Recover unknown sources from a multichannel recording. Start with: ppl-bss demo"""


def _build_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    for name in COMMANDS:
        command = getattr(importlib.import_module(f"{__name__}.{name}"), name)
        app.command(name, short_help=(command.__doc__ or "").partition("\n")[0])(command)
    return app


def run(arguments: Sequence[str]) -> int:
    """Runs one command line and returns its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A file's name need not be in the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            _build_app()(list(arguments), prog_name="ppl-bss", obj=list(arguments))
    except SystemExit as stop:
        return int(stop.code or 0)
    except Exception as error:
        if os.environ.get("PPL_BSS_TRACEBACK"):
            raise
        say(f"error: {describe(error)}")
        if "--json" in arguments:
            print_json({"status": "failed", "error": describe(error)})
        return 1
    return 0


def main() -> None:
    status = run(sys.argv[1:])
    gc.freeze()  # The collector's last pass over PyTorch's modules would delay the exit.
    sys.exit(status)
