"""`ppl-bss diagnose`: whether to trust a run, and what to change."""

from pathlib import Path
from typing import Annotated

import typer

from ppl_bss.cli._common import Json, print_json, printable

_FAILED_CHECK = 3


def diagnose(
    posterior: Annotated[Path, typer.Argument(help="A posterior.nc, or the folder that holds it.")],
    strict: Annotated[bool, typer.Option("--strict", help="Exit with status 3 if a check fails.")] = False,
    json: Json = False,
) -> None:
    """Say whether to trust a run, and what to change."""
    from ppl_bss import diagnostics

    diagnosis = diagnostics.diagnose(posterior)
    if json:
        print_json(diagnosis.to_dict())
    else:
        print(printable(str(diagnosis)))
    if strict and diagnosis.status == "fail":
        raise typer.Exit(_FAILED_CHECK)
